"""The loop of a bootstrap filter: run every particle to the next time, and resample.

A particle is a whole `Path`, so its pending delays, its past and its schedule go with
it. A copy gets a new seed and a new wait, which is exact since waits have no memory.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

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

Weights = Float[Array, " particles"]

# The particles are checked for their end after so many passes.
_PASSES = 4


class Generations(NamedTuple):
    """What resampling found at each time."""

    parents: Int[Array, "times particles"]  # the particle that each next one copies
    log_mean: Float[Array, " times"]  # of the weights
    ess: Float[Array, " times"]


class Resampling(eqx.Module):
    """Runs a job. Its saves are the particles before resampling, and its record is
    their `Generations`."""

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
        weights, log_mean, ess = _weights(logs)
        # After a failure nothing moves, so that its cause stays in sight.
        parents = jnp.where(sound, _systematic(weights, u), index)
        onward = draws.derive(seed, Stream.WAIT, time)
        lanes = _renewed(kernel.take(lanes, parents), onward, sound)
        return lanes, (final, Generations(parents, log_mean, ess))

    lanes = over_lanes(
        functools.partial(start_lanes, kernel, until(jnp.int32(0)), seed), index
    )
    times = jnp.arange(len(ts), dtype=jnp.int32)
    _, (finals, generations) = lax.scan(one_time, lanes, times)

    def outputs(finals: Any, record: Any) -> Outputs:
        saves = jax.tree.map(lambda x: x.swapaxes(0, 1), finals.state)
        return Outputs(saves, record, jax.tree.map(lambda x: x[-1], finals))

    if not isinstance(finals, Dual):
        return outputs(finals, generations)
    still = jnp.zeros((len(ts), kernel.n_tangents), ts.dtype)
    return Dual(
        outputs(finals.value, generations),
        outputs(finals.tangent, generations._make((None, still, still))),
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


def _weights(logs: Weights) -> tuple[Weights, Scalar, Scalar]:
    """Over the largest, and equal if none is a number. Also `log_mean` and `ess`."""
    top = logs.max()
    weights = jnp.where(jnp.isfinite(top), jnp.exp(logs - top), 1)
    total = weights.sum()
    ess = jnp.where(top == -jnp.inf, 0, total**2 / jnp.square(weights).sum() + 0 * top)
    return weights, top + jnp.log(total / len(logs)), ess


def _systematic(weights: Weights, u: Scalar) -> Int[Array, " particles"]:
    """Each particle gets its expected number of copies, rounded up or down.

    Copy j is of the particle whose share of the total holds (j + u) / count. So each
    particle marks its first copy, and the marks are filled forward.
    """
    count = len(weights)
    # A parallel sum may rise by a rounding at a particle of no weight.
    sums = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    ends = jnp.floor(sums / sums[-1] * count - u).astype(jnp.int32) + 1
    firsts = jnp.where(sums[:-1] == sums[-1], count, ends[:-1])
    marks = jnp.zeros(count, jnp.int32).at[firsts]
    return lax.cummax(marks.max(jnp.arange(1, count, dtype=jnp.int32), mode="drop"))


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
