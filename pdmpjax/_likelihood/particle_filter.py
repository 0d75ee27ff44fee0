"""The likelihood of one noisy time series.

The gradient follows each final particle back through its ancestors, and adds up the
derivatives of their jumps' likelihood and of their weights. By Fisher's identity the
weighted mean of that tends to the gradient of the log-likelihood (Poyiadjis, Doucet and
Singh 2011).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._api import checks
from .._api.arguments import OMITTED
from .._api.ensemble import check_size, make_job
from .._api.expectation import (
    Scored,
    mark_lost_slopes,
    scored_paths,
    status_if_differentiated,
)
from .._api.guards import raise_on_failure, require
from .._core.draws import Seed
from .._core.parts import Count, constant, missing
from .._core.problem import Method, Problem
from .._data import samples
from .._data.observe import (
    LAW_GAVE_NAN,
    Observe,
    Observer,
    describe,
    make_observer,
)
from .._data.series import as_series
from .._gradients.finite import lacks_slope
from .._gradients.hoist import as_module, hoist
from .._model.pdmp import PDMP
from .._model.solution import Solution
from .._model.status import Status
from .._run.describe import any_key, example_arguments
from .._run.lanes import Kernel
from .._run.sweep import is_per_path
from .._run.threads import Job
from .._steady.burn_in import find_window
from .._steady.stationary import watcher
from .._xla.compile import compiled
from .._xla.private import is_traced, is_tracer
from .._xla.settings import entry_point
from .particles import Resampling, noise_keys

_KEEP_GOING = (
    "\nWith throw=False the log-likelihood is NaN instead. For a gradient that is "
    "refused, take differences of the log-likelihood over many keys."
)


class FilterResult(eqx.Module):
    """What `particle_filter` found.

    Attributes:
        log_likelihood: Its exponential is an unbiased estimate of the likelihood. It
            is -inf if no particle could give some observation, and NaN if one failed.
        ts: The times.
        xc: Equally weighted draws of the state at each time, given the data up to it.
            Like `xd`, it has the leading axes `(n_particles, len(ts))`.
        xd: The discrete part of those states.
        ess: The effective sample size of the weights at each time. Where it is zero,
            the filter has passed over that observation.
        status: The `Status` of each particle.
    """

    log_likelihood: Float[Array, ""]
    ts: Float[Array, " times"]
    xc: Any
    xd: Any
    ess: Float[Array, " times"]
    status: Int[Array, " particles"]

    def __repr__(self) -> str:
        if is_tracer(self) or getattr(self.status, "ndim", 0) != 1:
            return eqx.tree_pformat(self)
        worst = self.ess.argmin()
        return (
            f"FilterResult: {self.status.size:,} particles, {self.ts.size:,} times\n"
            f"  log_likelihood  {self.log_likelihood:.6g}\n"
            f"  least ess       {self.ess[worst]:.4g}, at t = {self.ts[worst]:g}"
        )


@entry_point
def particle_filter(
    model: PDMP,
    xc0: Any = OMITTED,
    xd0: Any = OMITTED,
    *,
    key: PRNGKeyArray,
    data: Any,
    ts: Any = None,
    observe: Observe = None,
    n_particles: int = 1024,
    t0: ArrayLike = 0.0,
    method: Method | None = None,
    max_jumps: int | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    throw: bool = True,
) -> FilterResult:
    """Follow one individual through noisy measurements, and give their likelihood.

    It works under `jax.jit` and `jax.vmap`. `jax.grad` of `log_likelihood` is a noisy
    estimate of the gradient, whose bias falls with the number of particles.

    Args:
        model: As for `simulate`, like the other arguments not listed here.
        data: An array of shape `(len(ts), ...)` with NaN where a value is missing, a
            dict of those, or a table as for `fit` with one row for each time.
        ts: The sorted times of the measurements. A table brings its own.
        observe: As for `fit`. It gives a law from `px.noise`, or a dict of them. A
            whole number counts as measured without noise.
        n_particles: The number of paths that are followed side by side.
        t0: The start, or `-inf` for a process that is at rest until the model first
            depends on the time.
    """
    count = checks.count("n_particles", n_particles, 2, 2**24)
    limits = {
        "max_jumps": max_jumps,
        "max_pending": max_pending,
        "max_history": max_history,
    }

    def job_for(**times: Any) -> Job:
        options: Any = limits | times | {"method": method}
        return make_job(model, xc0, xd0, key, count, None, options)

    problem = job_for(t1=0.0).problem
    if any(map(is_per_path, jax.tree.leaves(model, is_leaf=is_per_path))):
        raise TypeError("Particles share one model. For a sweep, use jax.vmap.")
    own, state = problem.system.model, example_arguments(problem.signature)["ends"]
    observer, observed, _ = describe(make_observer(observe), own, state)
    ts, series = as_series(data, ts, observed)
    observer = observer.only(series) if isinstance(series, dict) else observer
    t0 = checks.real("t0", t0, 0)
    if not is_tracer(t0) and t0 == -np.inf:
        job, reads = job_for(t1=0.0), watcher(observer, constant(own))
        anchor, burn_in = find_window(
            job, ts[0], is_backward=True, reads=reads, most_work=max_jumps
        )
        t0 = anchor - burn_in
    job = job_for(t0=t0, t1=ts[-1], ts=ts)
    check_size(job)
    if is_tracer(series):
        rows = samples.filled(series, 1, jnp)
    else:
        rows = jax.device_put(samples.filled(jax.device_get(series), 1))
    inputs = observer, own, job.problem.ts, rows
    example = np.int32(0), *state[1:], any_key()

    def bound(fn: Callable) -> Any:
        """`observe` may close over values that are being differentiated."""
        opened = as_module(fn, *inputs, *example)
        return eqx.Partial(opened if is_tracer(opened) else fn, *inputs)

    arguments = (
        hoist(job.problem),
        job.seed,
        bound(_log_weight),
        bound(_breakable),
        count,
    )
    run = compiled(_run, outermost=False) if is_traced(arguments) else _run
    result, ends = run(*arguments)
    if not throw:
        return result
    result = raise_on_failure(result, ends, _KEEP_GOING)
    value = result.log_likelihood
    value = value if is_tracer(value) else np.asarray(value)
    return require(result, value == value, LAW_GAVE_NAN)


def _at_time(
    method: Callable,
    observer: Observer,
    model: PDMP,
    ts: Array,
    rows: tuple,
    *particle: Any,
) -> Any:
    time, *state, key = particle
    row = jax.tree.map(lambda x: x[time], rows)
    return method(observer, model, (ts[time], *state), key, row)


_log_weight = functools.partial(_at_time, Observer.log_prob)
_breakable = functools.partial(_at_time, Observer.breakable)


def _run(
    problem: Problem, seed: Seed, log_weight: Any, breakable: Any, count: int
) -> tuple[FilterResult, Solution]:
    """The solution holds only how each particle ended."""
    job = Job(Kernel(), problem, seed, count, None)
    scored = scored_paths(job, loop=Resampling(constant(log_weight)))
    times = np.arange(problem.n_saves, dtype=np.int32)

    def checked(path: Solution) -> Any:
        key = any_key()
        return jax.vmap(breakable, (0, 0, 0, None))(times, path.xc, path.xd, key)

    paths, drift = (
        dataclasses.replace(x, jumps=None) for x in (scored.paths, scored.drift)
    )
    status = status_if_differentiated(
        checked, scored._replace(paths=paths, drift=drift)
    )
    status = mark_lost_slopes(status, _lacks_slope(log_weight, paths))
    result = compiled(_weigh, outermost=False)(scored, log_weight, seed, status)
    ends = dataclasses.replace(scored.paths, status=status, n_jumps=None)
    return result, ends


def _lacks_slope(log_weight: Any, paths: Solution) -> Array | None:
    """For each particle, whether a weight above zero has none at some time."""
    if not is_tracer((log_weight, paths)):
        return None
    assert paths.ts is not None
    shape = len(paths.status), len(paths.ts)
    times = jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape)
    rows = jax.tree.map(
        lambda x: x.reshape(math.prod(shape), *x.shape[2:]), (times, paths.xc, paths.xd)
    )
    found = lacks_slope(eqx.Partial(_on_row, log_weight), rows)
    return None if found is None else found.reshape(shape).any(1)


def _on_row(log_weight: Callable, row: tuple) -> Array:
    return log_weight(*row, any_key())


@jax.custom_jvp
def _slope_of(x: Array) -> Array:
    """Zero, with the derivative of `x`. Unless that is taken, `x` is never computed."""
    return jnp.zeros_like(x)


_slope_of.defjvps(lambda dx, _, x: dx)


def _weigh(scored: Scored, log_weight: Any, seed: Seed, status: Array) -> FilterResult:
    paths, count = scored.paths, len(status)
    assert paths.ts is not None
    record: Any = paths.jumps
    parents, log_means, ess = constant(record)
    times = jnp.arange(len(paths.ts), dtype=jnp.int32)
    state = jax.tree.map(lambda x: x[parents.T, times], (paths.xc, paths.xd))

    def one_time(inherited: Array, time: Count) -> tuple[Array, None]:
        """Add this time's log-weight to those of each particle's ancestors."""
        # Only the particles that go on are differentiated: the others may give NaN.
        chosen, now = parents[time], jax.tree.map(lambda x: x[:, time], state)
        keys = noise_keys(seed, time, count)[chosen]
        kept = jax.vmap(log_weight, (None, 0, 0, 0))(time, *now, keys)
        return inherited[chosen] + jnp.where(jnp.isfinite(kept), kept, 0), None

    inherited, _ = lax.scan(one_time, jnp.zeros_like(paths.t_final), times)
    slope = _slope_of(jnp.mean(inherited + scored.final_score[parents[-1]]))
    sound = jnp.all(status == int(Status.OK))
    value, ess, (xc, xd) = jax.tree.map(
        lambda x: jnp.where(sound, x, missing(x.dtype)),
        (log_means.sum() + slope, ess, constant(state)),
    )
    return FilterResult(
        value * jnp.where(sound, 1, jnp.nan), paths.ts, xc, xd, ess, status
    )
