"""The log-likelihood of data as a pure function, for optimisers and samplers."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from pdmpjax._api import checks
from pdmpjax._api.arguments import OMITTED, as_parameters, run_options
from pdmpjax._api.resuming import Earlier
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.problem import Method
from pdmpjax._engine.run.population import Effects
from pdmpjax._inference.data.observe import Observe
from pdmpjax._model.leaves import find, named_leaves
from pdmpjax._model.pdmp import PDMP

from .conditions import prepare
from .design import Condition
from .objectives.experiment import Likelihood
from .parameters import Bounds, Parameters, Vary, choose, without_covariates
from .steady import with_span

_PARTICLES, _PATHS = 1024, 16_384


@entry_point
def likelihood(
    model: PDMP,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    data: object,
    ts: npt.ArrayLike | None = None,
    observe: Observe = None,
    n_paths: int | None = None,
    vary: Vary = None,
    bounds: Bounds | None = None,
    t0: ArrayLike = 0.0,
    method: Method | None = None,
    max_jumps: int | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    throw: bool = True,
    start: Earlier | None = None,
) -> Callable[..., Float[Array, ""]]:
    """Give a function `f(model, key)` that estimates the log-likelihood of the data.

    It is pure, so it works under `jax.jit`, `jax.grad` and `jax.vmap`. For a
    `TimeSeries` its exponential is unbiased, as particle MCMC needs. For snapshots it
    has a bias that falls with `n_paths`.

    Args:
        model: A model like those that `f` will get. Unlisted arguments are as in `fit`.
        n_paths: The particles for each individual of a series, by default 1,024, or the
            paths for snapshots, by default 16,384.
        vary: As for `fit`. The spreads are then a third argument of `f`, as a dict,
            unless they are given here.
        bounds: They set the scale on which the parameters in `vary` are normal.
        throw: Raise an error when a path fails. With `False`, `f` gives NaN.
    """
    if not isinstance(model, PDMP):
        raise TypeError(f"`model` must be an instance of px.PDMP, got {model!r}.")
    count = None if n_paths is None else checks.count("n_paths", n_paths, 2, 2**24)
    model = as_parameters(model)
    parameters = choose(model, (), bounds, vary) if vary else None
    shared = Condition(data, ts=ts, xc0=xc0, xd0=xd0, observe=observe)
    options = run_options(t0, start, method, max_jumps, max_pending, max_history)
    prepared = prepare(model, shared, None, options, bool(vary))
    experiments = [each for each in prepared if isinstance(each, Likelihood)]
    if not experiments:
        raise TypeError(
            "A likelihood of snapshots needs samples, and an `observe` that returns a "
            "law, as in px.noise.Normal(xc, 0.1)."
        )
    if parameters is not None:
        without_covariates(parameters, [each.design.covariates for each in experiments])
    stated = parameters.spreads if parameters and isinstance(vary, Mapping) else {}

    @entry_point
    def log_likelihood(
        model: PDMP, key: PRNGKeyArray, spread: Mapping[str, Any] | None = None
    ) -> Float[Array, ""]:
        if not isinstance(model, PDMP):
            raise TypeError(f"The arguments are (model, key), got {model!r} first.")
        model, key = as_parameters(model), checks.random_key(key)
        effects = _effects(model, parameters, stated, spread or {})
        experiments[0].refresh()
        total = jnp.zeros(())
        for i, each in enumerate(experiments):
            own, everyone = (
                jax.random.fold_in(key, i),
                each.design.population(model, effects),
            )
            size = count or (_PARTICLES if each.is_series else _PATHS)
            total += with_span(each, everyone, own).total(everyone, own, size, throw)
        return total

    return log_likelihood


def _effects(
    model: PDMP, parameters: Parameters | None, stated: dict, given: Mapping[str, Any]
) -> Effects | None:
    if parameters is None:
        if given:
            raise TypeError("`spread` needs px.likelihood(..., vary=...).")
        return None
    spreads = stated | {
        name: value
        for wanted, value in given.items()
        for name in find("spread", wanted, parameters.varied)
    }
    if lacking := sorted(parameters.varied.keys() - spreads.keys()):
        raise TypeError(
            f"Give the spread of each parameter that varies, as in f(model, key, "
            f"{{{lacking[0]!r}: 0.3}})."
        )
    leaves = named_leaves(model)
    spreads = {
        name: jnp.abs(
            jnp.broadcast_to(x, leaves[name].shape).astype(leaves[name].dtype)
        )
        for name, x in spreads.items()
    }
    return Effects.around(model, parameters.varied, spreads)
