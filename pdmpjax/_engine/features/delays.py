"""The queue of firings that have started and not yet completed.

In float32 a brief delay late in a run would be rounded to a few digits of the time, or
to none. So `carries` keeps what rounding has dropped from each time of completion, as
`Path.t_carry` does for the path's time.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pdmpjax._engine.core import draws
from pdmpjax._engine.core.events import call_jump, jump_key
from pdmpjax._engine.core.initial import Memory
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import (
    EventSource,
    JumpObserver,
    MovingTimes,
    Remembered,
)
from pdmpjax._engine.core.steps import Outcome, PendingEvent
from pdmpjax._engine.core.system import System
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status


class Delays(Feature, EventSource, JumpObserver, Remembered, MovingTimes):
    times: Float[Array, " slots"]  # inf marks a free slot
    channels: Int[Array, " slots"]
    next_time: Scalar
    next_slot: Count
    carries: Float[Array, " slots"] | None
    next_carry: Scalar | None

    has_tangent: ClassVar[bool] = True
    remembers: ClassVar[str | None] = "delay"

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.has("delay")

    @classmethod
    def numbers_per_path(cls, problem: Problem) -> int:
        return 2 * problem.max_pending

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        times = jnp.full(problem.max_pending, jnp.inf, problem.signature.dtype)
        channels = jnp.zeros(times.shape, jnp.int32)
        carries = jnp.zeros_like(times) if times.dtype == jnp.float32 else None
        carry = None if carries is None else carries[0]
        return path.put(cls(times, channels, times[0], jnp.int32(0), carries, carry))

    def memory(self, problem: Problem, path: Path) -> Memory:
        return {"pending_times": self.times, "pending_channels": self.channels}

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        if "pending_times" not in memory:
            return path
        times, channels = memory["pending_times"], memory["pending_channels"]
        if (more := problem.max_pending - len(times)) < 0:
            times, channels = lax.sort((times, channels), num_keys=1)
            path = path.fail_if(times[more] < jnp.inf, Status.MAX_PENDING)
            times, channels = times[:more], channels[:more]
        elif more:
            times = jnp.concatenate([times, self.times[:more]])
            channels = jnp.concatenate([channels, self.channels[:more]])
        first = _first(times == times.min())
        return path.put(
            self.replace(
                times=times, channels=channels, next_time=times[first], next_slot=first
            )
        )

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        return self.next_time

    def beyond_stop(self, stop: Scalar) -> Scalar | None:
        if self.next_carry is None:
            return None
        return jnp.where(stop == self.next_time, self.next_carry, 0)

    def is_due(self, problem: Problem, path: Path) -> Flag:
        is_due = self.next_time <= path.t
        if self.next_carry is None:
            return is_due
        is_shared = (path.t >= problem.t1) | (path.t >= path.next_save)
        is_early = (self.next_time == path.t) & (path.t_carry < self.next_carry)
        return is_due & (is_shared | ~is_early)

    def event(
        self, problem: Problem, path: Path, free: Flag, unfired: Flag
    ) -> PendingEvent:
        happens = free & self.is_due(problem, path)
        return PendingEvent(JumpKind.COMPLETION, happens, self.channels[self.next_slot])

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        """Queue a firing, from the state before it, or drop the one that completes."""
        system, size = problem.system, problem.max_pending
        starts = outcome.kind == JumpKind.RANDOM
        completes = outcome.kind == JumpKind.COMPLETION
        channel = jnp.maximum(outcome.which, 0)
        key = jump_key(path, JumpKind.RANDOM, draws.Stream.DELAY)
        firing = path.t, path.xc, path.xd, channel, key
        delay = call_jump(
            problem,
            starts,
            lambda: system.scalar("delay", system.call("delay", *firing)),
        )
        path = path.fail_if(starts & ~(delay >= 0), Status.BAD_DELAY)
        starts &= delay < jnp.inf
        free = _first(jnp.isinf(self.times))
        path = path.fail_if(starts & (free == size), Status.MAX_PENDING)
        slot = jnp.where(starts, free, jnp.where(completes, self.next_slot, size))
        ahead = delay if self.carries is None else delay + path.t_carry
        time = jnp.where(starts, path.t + ahead, jnp.inf)
        times = self.times.at[slot].set(time, mode="drop")
        channels = self.channels.at[slot].set(channel, mode="drop")
        is_next, carries = times == times.min(), self.carries
        if carries is not None:
            carry = lax.stop_gradient(jnp.where(starts, ahead - (time - path.t), 0))
            carries = carries.at[slot].set(carry, mode="drop")
            is_next &= carries == jnp.where(is_next, carries, jnp.inf).min()
        first = _first(is_next)
        carry = None if carries is None else carries[first]
        return path.put(Delays(times, channels, times[first], first, carries, carry))

    def timing(self, problem: Problem, path: Path) -> list[Array]:
        return [self.next_time]


def _first(flags: Array) -> Count:
    """The index of the first true flag, or `flags.size` if there is none. `argmax` is
    much slower on a CPU."""
    return jnp.where(flags, jnp.arange(flags.size, dtype=jnp.int32), flags.size).min()
