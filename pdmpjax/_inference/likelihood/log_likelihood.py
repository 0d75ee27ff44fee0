"""The likelihood of a sequence of jumps."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from pdmpjax._api import checks
from pdmpjax._api.arguments import OMITTED, make_problem
from pdmpjax._api.guards import raise_on_failure, require
from pdmpjax._api.simulate import simulate
from pdmpjax._compilers.trace.walk import depends_on_first
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.problem import Method, Problem
from pdmpjax._engine.core.system import System
from pdmpjax._engine.gradients.curvature import twice_differentiable
from pdmpjax._engine.gradients.hoist import hoist
from pdmpjax._engine.gradients.refusal import Pathwise
from pdmpjax._engine.run.describe import example_arguments
from pdmpjax._model.names import renumbered
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.solution import JumpKind, Jumps, Solution
from pdmpjax._model.status import Status
from pdmpjax._model.structure import names_of

from .replay import Replay

_MOST_FORCED_JUMPS = 1_000_000
_PARTIAL = (
    "This record leaves out jumps. Run it without px.Record's `only`. If it has every "
    "random jump, give those as times and `channels`."
)
_KEEP_GOING = "\nWith throw=False the log-likelihood is NaN instead."


@entry_point
def log_likelihood(
    model: PDMP,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    jumps: Solution | Jumps | ArrayLike | list,
    channels: ArrayLike | list | None = None,
    t0: ArrayLike = 0.0,
    t1: ArrayLike | None = None,
    method: Method | None = None,
    throw: bool = True,
) -> Float[Array, "..."]:
    """The log-density of exactly these random jumps from `t0` to `t1`.

    That is the sum of log r_k at the jumps, minus the integral of the total rate. It
    has first and second derivatives, and works under `jax.jit` and `jax.vmap`. Jumps
    that cannot happen give -inf. Leading axes of `jumps` hold separate records, each
    with its own result.

    Args:
        model: The process. Its jumps must not use their key.
        xc0: The continuous state at `t0`. Leave out both to use `initial_state()`.
        xd0: The discrete state at `t0`.
        jumps: A `Solution` with a record, its `Jumps`, or sorted times padded with NaN.
        channels: The channel at each of those times, unless the model has only one.
        t0: The start of the observation. Left at 0, it is that of a `Solution`.
        t1: The end of the observation. A `Solution` brings its own.
        method: `CHV(...)`, to choose the solver and its tolerances.
        throw: Raise `SimulationError` if the flow fails. With `False`, return NaN.
    """
    checks.unitless("`jumps`", jumps)
    checks.unitless("`t1`", t1)
    times, channels, end = _events(jumps, channels, t1)
    t0 = _start_of(jumps) if isinstance(t0, float | int) and t0 == 0 else t0
    if (old := getattr(jumps, "_names", None)) and (new := names_of(model)):
        channels = renumbered(channels, old, new, old.channels)
    if callable(xc0) or callable(xd0):
        raise TypeError(
            "px.log_likelihood needs a known initial state, not a function."
        )
    problem = make_problem(model, xc0, xd0, None, t0=t0, n_jumps=0)
    if problem.starts_at_rest:
        raise ValueError(
            "px.log_likelihood needs a known state at a finite `t0`, which a start at "
            "rest does not give."
        )
    _check_model(problem.system)
    times, channels, end = _checked(problem, t0, times, channels, end)
    run = functools.partial(compiled(_scored, outermost=False), hoist(problem), method)
    for _ in range(times.ndim - 1):
        run = jax.vmap(run)
    value, solution = run(times, channels, end)
    return raise_on_failure(value, solution, model, _KEEP_GOING) if throw else value


def _start_of(jumps: Any) -> ArrayLike:
    if not isinstance(jumps, Solution) or jumps._t0 is None:
        return 0.0
    xp: Any = jnp if is_tracer(jumps._t0) else np
    times = xp.ravel(xp.asarray(jumps._t0))
    unshared = "These paths began at different times. Score each with its own `t0`."
    return require(times[0], times == times[0], unshared)


def _events(
    jumps: Any, channels: npt.ArrayLike | None, t1: ArrayLike | None
) -> tuple[Any, Any, Any]:
    if isinstance(jumps, Solution):
        if jumps.jumps is None:
            raise ValueError(
                "This solution has no record. Run it with save_jumps=True."
            )
        failed = "A recorded path failed, so its record is incomplete."
        t_final = require(jumps.t_final, jumps.ok, failed)
        t_final = require(t_final, jumps.jumps._count() == jumps.n_jumps, _PARTIAL)
        jumps, t1 = jumps.jumps, t_final if t1 is None else t1
    elif isinstance(jumps, Jumps) and jumps._is_selection:
        raise ValueError(_PARTIAL)
    if t1 is None:
        raise TypeError(
            "Give `t1`, the end of the observation: the time without a jump counts too."
        )
    if not isinstance(jumps, Jumps):
        return jumps, channels, t1
    if channels is not None:
        raise TypeError("A record has its own channels, so leave `channels` out.")
    times = jnp.where(jumps.kind == int(JumpKind.RANDOM), jumps.t, jnp.nan)
    return times, jumps.channel, t1


def _check_model(system: System) -> None:
    name = type(system.model).__name__
    if not system.has("rates"):
        raise TypeError(f"{name} has no `rates`, so it has no random jumps to score.")
    for method in ("delay", "lags"):
        if system.has(method):
            raise TypeError(
                f"px.log_likelihood does not take a model with `{method}`. px.fit does."
            )
    examples = example_arguments(system.signature)
    for method in filter(system.has, ("jump", "boundary_jump", "scheduled_jump")):
        *state, key = examples[method]
        if depends_on_first(lambda k, m=method, s=state: system.apply(m, *s, k), key):
            raise TypeError(
                f"`{name}.{method}` uses its key, so times and channels do not fix the "
                "path. Give each outcome a channel of its own, or use px.fit."
            )


def _checked(
    problem: Problem, t0: Any, times: Any, channels: Any, t1: Any
) -> tuple[Array, Array, Array]:
    """Concrete arguments are checked in NumPy, so that `jit` delays no error."""
    xp: Any = jnp if is_tracer((t0, times, channels, t1)) else np
    n_channels, dtype = problem.signature.n_channels, problem.signature.dtype
    if not is_tracer(times) and np.ndim(times) and np.size(times):
        start = [] if is_tracer(t0) else [t0]
        for record in np.asarray(times).reshape(-1, np.shape(times)[-1]):
            checks.clock_times("`jumps`", np.append(start, record), dtype, 0.02)
    times, t1 = xp.asarray(times, dtype), xp.asarray(t1, dtype)
    if xp is jnp:  # or XLA would check constant times while it compiles, and slowly
        times = lax.optimization_barrier(times)
    if channels is None and n_channels != 1:
        raise TypeError(f"The model has {n_channels} channels, so give `channels`.")
    channels = xp.zeros(times.shape, int) if channels is None else xp.asarray(channels)
    if (
        not times.ndim
        or channels.shape != times.shape
        or t1.shape not in ((), times.shape[:-1])
    ):
        raise ValueError(
            "`jumps` and `channels` must have one shape (..., n), and `t1` shape () or "
            f"(...); got {times.shape}, {channels.shape} and {t1.shape}."
        )
    t1, unused = xp.broadcast_to(t1, times.shape[:-1]), xp.isnan(times)
    filled = xp.where(unused, -np.inf, times)
    accumulate = np.maximum.accumulate if xp is np else lax.cummax
    latest = accumulate(filled, axis=times.ndim - 1)
    t0 = xp.asarray(t0, dtype)
    conditions = {
        "`t1` must be finite and at least `t0`.": xp.isfinite(t1) & (t1 >= t0),
        "The times in `jumps` must be sorted.": unused | (filled >= latest),
        "The times in `jumps` must lie within [t0, t1]. Pad them with NaN.": unused
        | ((times >= t0) & (times <= t1[..., None])),
        f"`channels` must be whole numbers from 0 to {n_channels - 1}.": unused
        | ((channels >= 0) & (channels < n_channels) & (channels == channels // 1)),
    }
    for message, ok in conditions.items():
        t1 = require(t1, ok, message)
    channels = xp.where(unused, 0, channels).astype(np.int32)
    times = xp.where(unused, np.inf, times)
    return jnp.asarray(times, dtype), jnp.asarray(channels), jnp.asarray(t1)


def _scored(*inputs: PyTree) -> tuple[Array, Solution]:
    return twice_differentiable(_replay, inputs, lambda x: x[0].method.rtol)


def _replay(
    inputs: tuple[Problem, Method | None, Array, Array, Array],
) -> tuple[Array, Solution]:
    problem, method, times, channels, t1 = inputs
    # Without the barrier XLA would sort a constant while it compiles, which is slow.
    times, channels = lax.optimization_barrier((times, channels))
    system, n_events = problem.system, jnp.isfinite(times).sum()
    # One stop that never comes, so that there is one even without events.
    own = jnp.full(1, jnp.inf, times.dtype)
    if system.has("scheduled_times"):
        own = jnp.concatenate([system.times("scheduled_times"), own])
    labels = jnp.concatenate([channels, -1 - jnp.arange(len(own), dtype=jnp.int32)])
    times = jnp.concatenate([times, own])
    order = jnp.argsort(times, stable=True)
    replay = Replay(system, times[order], labels[order])
    xc, xd = problem.start.draw(system.method, (jnp.uint32(0), jnp.uint32(0)))
    xc = jax.tree.map(lambda leaf: leaf.astype(system.signature.dtype), xc)
    solution = simulate(
        replay,
        *replay.wrap(problem.t0, xc, xd),
        key=jax.random.key(0),
        t0=problem.t0,
        t1=t1,
        max_jumps=len(times) + _MOST_FORCED_JUMPS,
        method=method,
        gradient=Pathwise(),
        throw=False,
    )
    flowing, resting = solution.xc_final, solution.xd_final
    # A solver's trial points may stray just below a rate of zero.
    negative = solution.ok & (flowing.deficit > 100 * problem.method.rtol)
    status = jnp.where(negative, int(Status.NEGATIVE_RATE), solution.status)
    possible = ~resting.impossible & (resting.n_events == n_events)
    # A failed path keeps its value's derivative, so that the NaN reaches that too.
    ok = status == int(Status.OK)
    value = jnp.where(possible | ~ok, resting.log_likelihood - flowing.hazard, -jnp.inf)
    value *= jnp.where(ok, 1, jnp.nan)
    return value, dataclasses.replace(solution, status=status)
