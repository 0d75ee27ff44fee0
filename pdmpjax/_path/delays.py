"""The queue of firings that have started and not yet completed."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model.status import Status
from . import draws
from .problem import Count, Flag, Path, Problem, Scalar


class Queue(NamedTuple):
    times: Float[Array, " slots"]  # inf marks a free slot
    channels: Int[Array, " slots"]
    next_time: Scalar
    next_slot: Count


def empty(problem: Problem) -> Queue:
    times = jnp.full(problem.max_pending, jnp.inf, problem.signature.dtype)
    return Queue(times, jnp.zeros(times.shape, jnp.int32), times[0], jnp.int32(0))


def _first(flags: Array) -> Count:
    """The first true entry, else their number. `argmax` is much slower on CPU."""
    return jnp.where(flags, jnp.arange(flags.size, dtype=jnp.int32), flags.size).min()


def update(
    problem: Problem, path: Path, channel: Count, starts: Flag, completes: Flag
) -> Path:
    """Queue a firing, from the state before it, or drop the one that completes."""
    system, queue, size = problem.system, path.queue, problem.max_pending
    key = draws.key_for(path.seed, draws.Stream.DELAY, path.n_jumps)
    delay = system.call("delay", path.t, path.xc, path.xd, channel, key)
    delay = system.scalar("delay", delay)
    path = path.fail_if(starts & ~(delay >= 0), Status.BAD_DELAY)
    starts &= delay < jnp.inf
    free = _first(jnp.isinf(queue.times))
    path = path.fail_if(starts & (free == size), Status.MAX_PENDING)
    slot = jnp.where(starts, free, jnp.where(completes, queue.next_slot, size))
    time = jnp.where(starts, path.t + delay, jnp.inf)
    times = queue.times.at[slot].set(time, mode="drop")
    channels = queue.channels.at[slot].set(channel, mode="drop")
    next_slot = _first(times == times.min())
    return path._replace(queue=Queue(times, channels, times[next_slot], next_slot))
