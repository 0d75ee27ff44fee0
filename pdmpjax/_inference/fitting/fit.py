from collections.abc import Callable
from typing import Literal

import numpy.typing as npt
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from pdmpjax._api import checks
from pdmpjax._api.arguments import OMITTED, as_parameters, run_options
from pdmpjax._api.resuming import Earlier, inherited
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.problem import Method
from pdmpjax._engine.gradients.differences import Differences, check_gradient
from pdmpjax._inference.data.observe import Observe
from pdmpjax._inference.losses.targets import Loss
from pdmpjax._model.pdmp import PDMP

from .conditions import prepare
from .descent import first_iterate
from .design import Condition
from .optimizers.gradient import Optax, checked_optimizer
from .parameters import Bounds, Train, Vary, choose, without_covariates
from .result import LEAST_PATHS, FitResult, run
from .setup import Setup


@entry_point
def fit(
    model: PDMP,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    ts: npt.ArrayLike | None = None,
    data: object = None,
    observe: Observe = None,
    loss: Loss | Callable | None = None,
    train: Train = None,
    bounds: Bounds | None = None,
    optimizer: Optax | None = None,
    gradient: Differences | Literal["exact"] | None = None,
    steps: int = 300,
    n_paths: int = 2048,
    progress: bool = True,
    t0: ArrayLike = 0.0,
    method: Method | None = None,
    max_jumps: int | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    vary: Vary = None,
    start: Earlier | None = None,
    throw: bool = False,
) -> FitResult:
    """Fit a model's parameters to snapshots of a population, or to time series.

    Each step simulates fresh paths and follows the gradient of the loss. If a
    step fails, or on Ctrl-C, it warns and returns the last good model with the reason.

    Args:
        model: The process, with its parameters at their starting values.
        xc0: As for `simulate`, like `xd0`, `method` and the three limits.
        key: A JAX random key.
        ts: The sorted times of the snapshots, with inf for the steady state. A table
            brings its own.
        data: An array of shape `(samples, len(ts), ...)` with NaN where a value is
            missing; a list with an array for each time; a dict of either; a DataFrame,
            Dataset or CSV file with a column `time`; a `Histogram`; a `TimeSeries`;
            `Events`; or a list of `Condition`. All but `TimeSeries` and `Events` are
            snapshots.
        observe: `observe(t, xc, xd)` gives what was measured: an array, its law from
            `px.noise`, or a dict of them. It also gets `key`, `model` and, in a series,
            `previous`, if it has arguments of those names. Or names of the model's
            `observables`. Default: all of those, else `xc`, else `xd`.
        loss: `EnergyDistance()`, `MMD()`, `Moments()`, or a function of `(simulated,
            weights, data)` that takes its means with `weights`. Default: the
            likelihood if `observe` gives a law, else the energy distance.
        train: Names of parameters, or an equinox filter. Default: every float that no
            covariate sets.
        bounds: `(low, high)` by name, with `None` for an open end. Without an entry, a
            parameter that starts positive stays so, unless it is in an `eqx.nn` layer.
        optimizer: An optax optimiser whose update needs only the gradient, the
            parameters and the loss, such as `adam` or `sgd`. Any other is refused. It
            sees a dict of the parameters on an unbounded scale, such as the logarithm
            of a positive one.
        gradient: By default it is exact, but for any parameter whose exact gradient is
            refused, which gets differences. `Differences()` takes them for all, and
            `"exact"` for none.
        steps: The number of steps. A likelihood pools later ones into fewer updates.
        n_paths: The number of paths for each step and condition. Up to four series
            share them, and each further series gets as many as one of those four.
        progress: Show a progress bar once the fit has lasted a few seconds.
        t0: The start, or `-inf` for a process that is at rest until the model first
            depends on the time.
        vary: Names of parameters of which each individual has its own value. It is
            normal on the unbounded scale, around the model's, with a spread that is
            fitted. A dict gives the spreads to start from.
        start: As for `ensemble`. It is held fixed as the parameters move.
        throw: If a step fails, raise `SimulationError` in place of the warning. Its
            `solution` is then the result so far. A fit that cannot start always raises.
    """
    if not isinstance(model, PDMP):
        hint = " Call the class to make one." if isinstance(model, type) else ""
        raise TypeError(f"`model` must be an instance of px.PDMP, got {model!r}.{hint}")
    key = checks.random_key(key)
    steps = checks.count("steps", steps, 0)
    n_paths = checks.count("n_paths", n_paths, LEAST_PATHS)
    check_gradient(gradient)
    parameters = choose(as_parameters(model), train, bounds, vary)
    shared = Condition(data, ts=ts, xc0=xc0, xd0=xd0, observe=observe)
    options = run_options(t0, start, method, max_jumps, max_pending, max_history)
    experiments = prepare(
        parameters.template, shared, loss, options, bool(parameters.varied)
    )
    parameters = without_covariates(
        parameters, [inherited(model, start) | x.design.covariates for x in experiments]
    )
    free = parameters.start()
    optimizer = checked_optimizer(optimizer, free)
    differenced = tuple(sorted(free)) if isinstance(gradient, Differences) else ()
    setup = Setup(
        parameters,
        experiments,
        optimizer,
        key,
        n_paths,
        0,
        steps,
        gradient,
        differenced,
    )
    return run(setup, first_iterate(setup, free), progress, throw)
