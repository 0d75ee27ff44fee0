"""Forced jumps, or mere discontinuities, at times that are known in advance."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pdmpjax._engine.core.initial import Memory
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import EventSource, JumpObserver, Remembered
from pdmpjax._engine.core.steps import Outcome, PendingEvent
from pdmpjax._engine.core.stops import entry_or_inf, rounding
from pdmpjax._engine.core.system import System
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status


class Schedule(Feature, EventSource, JumpObserver, Remembered):
    n_passed: Count

    has_discontinuities: ClassVar[bool] = True
    remembers: ClassVar[str | None] = "scheduled_times"

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.signature.n_scheduled > 0

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        times = problem.system.times("scheduled_times")
        # A fresh run also takes the entries that rounding puts just before its start.
        # If this run resumes another, the earlier run has taken them.
        first = path.t - (problem.start.pause is None) * rounding(problem, path.t)
        path = path.put(cls(jnp.sum(times < first, dtype=jnp.int32)))
        ordered = jnp.all(times[1:] >= times[:-1]) & ~jnp.isnan(times[0])
        return path.fail_if(~ordered, Status.BAD_SCHEDULE)

    def memory(self, problem: Problem, path: Path) -> Memory:
        """How many of the entries at this very time have been taken."""
        times = problem.system.times("scheduled_times")
        return {"n_taken": self.n_passed - jnp.sum(times < path.t, dtype=jnp.int32)}

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        times = problem.system.times("scheduled_times")
        now = jnp.sum(_drawn_back(problem, times, path.t) == path.t, dtype=jnp.int32)
        # A run that stopped short has also left the entries that rounding puts just
        # before.
        is_near = (times < path.t) & (times >= path.t - rounding(problem, path.t))
        taken = jnp.clip(memory.get("n_taken", 0), -is_near.sum(dtype=jnp.int32), now)
        return path.put(Schedule(self.n_passed + taken))

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        time = entry_or_inf(problem.system.times("scheduled_times"), self.n_passed)
        if problem.stops_short:
            is_left = time >= problem.t1 - rounding(problem, problem.t1)
            time = jnp.where(is_left, jnp.inf, time)
        if problem.n_saves:
            time = _drawn_back(problem, time, path.next_save)
        return _drawn_back(problem, time, problem.t1)

    def is_due(self, problem: Problem, path: Path) -> Flag:
        return self.next_stop(problem, path) <= path.t

    def event(
        self, problem: Problem, path: Path, free: Flag, unfired: Flag
    ) -> PendingEvent:
        happens = free & self.is_due(problem, path)
        if not problem.system.has("scheduled_jump"):
            return PendingEvent(JumpKind.NONE, happens, jnp.int32(-1))
        index = jnp.minimum(self.n_passed, problem.signature.n_scheduled - 1)
        return PendingEvent(JumpKind.SCHEDULED, happens, index)

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        passed = outcome.kind == JumpKind.SCHEDULED
        passed |= outcome.discontinuous & ~outcome.jumped
        return path.put(Schedule(self.n_passed + passed))


def _drawn_back(problem: Problem, times: Array, stop: Scalar) -> Array:
    """`times`, with `stop` in place of any time that only rounding puts after it, as
    9 * 0.1 is after 0.9."""
    late = lax.stop_gradient(times - stop)
    is_same = (late > 0) & (late <= rounding(problem, stop))
    return times - jnp.where(is_same, late, 0)
