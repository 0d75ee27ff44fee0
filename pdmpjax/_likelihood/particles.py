"""The loop of a bootstrap filter: run every particle to the next time, and resample.

A particle is a whole `Path`, so its pending delays, its past and its schedule go with
it. A copy gets a new seed and a new wait, which is exact since waits have no memory.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core import draws
from .._core.draws import Seed, Stream
from .._core.outputs import Outputs
from .._core.parts import Count, Flag, Scalar
from .._core.path import RUNNING, Path
from .._core.problem import Problem
from .._gradients.tangents import Dual
from .._model.status import Status
from .._native.call import natively, side_by_side
from .._run.lanes import Kernel, over_lanes, start_lanes
from .._run.run import is_eager
from .._run.threads import Job
from .._run.width import why_large
from .._xla.compile import compiled
from .._xla.private import any_in_batch, is_tracer

# The particles are checked for their end after so many passes.
_PASSES = 4


class Resampling(eqx.Module):
    """Runs a job. Its saves are the particles before resampling, and its record says
    which of them each next particle is a copy of."""

    log_weight: Callable  # of (index of the time, xc, xd, key)

    def __call__(self, job: Job) -> Any:
        run = compiled(_filter, outermost=is_eager(job) and not is_tracer(self))
        return run(self, job.kernel, job.problem, job.seed, job.n_paths)


def noise_keys(seed: Seed, time: Count, count: int) -> PRNGKeyArray:
    return jax.random.split(draws.key_for(seed, Stream.NOISE, time), count)


def _value(tree: Any) -> Any:
    return tree.value if isinstance(tree, Dual) else tree


def _filter(
    loop: Resampling, kernel: Kernel, problem: Problem, seed: Seed, count: int
) -> Any:
    return natively(
        lambda: _all_times(loop, kernel, problem, seed, count), why_large(problem)
    )


def _all_times(
    loop: Resampling, kernel: Kernel, problem: Problem, seed: Seed, count: int
) -> Any:
    assert problem.ts is not None
    ts, index = problem.ts, jnp.arange(count, dtype=jnp.int32)

    def until(time: Count) -> Problem:
        return dataclasses.replace(problem, ts=None, t1=ts[time])

    def one_time(lanes: Any, time: Count) -> tuple[Any, tuple]:
        lanes, final = over_lanes(
            functools.partial(_run_to_end, kernel, until(time)), index, lanes
        )
        state, sound = _value(final).state, ~_value(final).status.any()
        logs = side_by_side(functools.partial(loop.log_weight, time))(
            state.xc, state.xd, noise_keys(seed, time, count)
        )
        u = draws.uniform(draws.derive(seed, Stream.CHANNEL, time), ts.dtype)
        # After a failure nothing moves, so that its cause stays in sight.
        parents = jnp.where(sound, _systematic(logs, u), index)
        onward = draws.derive(seed, Stream.WAIT, time)
        return _renewed(kernel.take(lanes, parents), onward, sound), (final, parents)

    lanes = over_lanes(
        functools.partial(start_lanes, kernel, until(jnp.int32(0)), seed), index
    )
    _, (finals, parents) = lax.scan(
        one_time, lanes, jnp.arange(len(ts), dtype=jnp.int32)
    )

    def outputs(finals: Any, parents: Any) -> Outputs:
        saves = jax.tree.map(lambda x: x.swapaxes(0, 1), finals.state)
        return Outputs(saves, parents, jax.tree.map(lambda x: x[-1], finals))

    value = outputs(_value(finals), parents.T)
    return (
        Dual(value, outputs(finals.tangent, None))
        if isinstance(finals, Dual)
        else value
    )


def _run_to_end(kernel: Kernel, problem: Problem, index: Array, lanes: Any) -> tuple:
    def some_passes(lanes: Any) -> Any:
        lanes = lax.fori_loop(
            0, _PASSES, lambda _, x: kernel.advance(problem, index, x)[0], lanes
        )
        return kernel.finish(problem, index, lanes)[0]

    lanes = lax.while_loop(
        lambda x: any_in_batch(jnp.any(kernel.status(x) < 0)), some_passes, lanes
    )
    return lanes, kernel.final(problem, index, lanes)


def _systematic(
    logs: Float[Array, " particles"], u: Scalar
) -> Int[Array, " particles"]:
    """Each particle gets its expected number of copies, rounded up or down."""
    top, count = logs.max(), len(logs)
    weights = jnp.where(jnp.isfinite(top), jnp.exp(logs - top), 1)
    # A parallel sum may rise by a rounding at a particle of no weight.
    sums = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    places = (jnp.arange(count) + u) / count * sums[-1]
    return jnp.searchsorted(sums, jnp.minimum(places, sums[-1])).astype(jnp.int32)


def _renewed(lanes: Any, seed: Seed, goes_on: Flag) -> Any:
    def renewed(path: Path, index: Count) -> Path:
        own = draws.derive(seed, Stream.PATH, index)
        wait = draws.exponential(
            draws.derive(own, Stream.WAIT, path.n_draws), path.t.dtype
        )
        status = jnp.where(
            goes_on & (path.status == int(Status.OK)), RUNNING, path.status
        )
        return path._replace(
            seed=own, left=wait, status=status, idle_steps=0 * path.idle_steps
        )

    paths = jax.vmap(renewed)(_value(lanes), jnp.arange(len(_value(lanes).t)))
    return lanes._replace(value=paths) if isinstance(lanes, Dual) else paths
