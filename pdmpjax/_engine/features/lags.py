"""The past of a path, for flows and rates with lags.

Accepted steps go into a ring of cubic Hermite segments. A jump at T comes back as a
discontinuity at T + lag, and a smoother one at each further lag. A second ring holds a
mark for each discontinuity. The path stops at each mark's echo, one lag later, which is
the usual breakpoint of a delay equation.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from pdmpjax._engine.core.initial import Memory
from pdmpjax._engine.core.parts import Count, Flag, Parts, Scalar, select
from pdmpjax._engine.core.path import Feature, History, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import (
    EventSource,
    FlowObserver,
    JumpObserver,
    MovingTimes,
    Remembered,
    StepReviewer,
)
from pdmpjax._engine.core.steps import Move, Outcome, StepPlan
from pdmpjax._engine.core.system import Past, System
from pdmpjax._engine.ode.clocks import flow_within
from pdmpjax._model.status import Status

# A discontinuity is followed through this many lags. Later echoes lie in the fourth
# derivative or above, where the error control copes.
_GENERATIONS = 3
_NO_MARK = _GENERATIONS


class Segment(NamedTuple):
    start: Scalar
    duration: Scalar
    xc_start: Parts
    flow_start: Parts
    xc_end: Parts
    flow_end: Parts
    xd: Parts


class Rings(NamedTuple):
    segments: Segment
    mark_times: Array
    mark_generations: Array


class Lags(
    Feature,
    History,
    EventSource,
    StepReviewer,
    FlowObserver,
    JumpObserver,
    Remembered,
    MovingTimes,
):
    rings: Rings
    n_segments: Count
    n_marks: Count
    next_marks: Int[Array, " lags"]  # the first mark that each lag has not echoed
    pending: Count  # the generation of a mark to be set at the present time
    origin: Scalar
    is_recalled: bool = eqx.field(static=True, default=False)

    needs_solver: ClassVar[bool] = True
    needs_usual_steps: ClassVar[bool] = True
    has_discontinuities: ClassVar[bool] = True
    has_tangent: ClassVar[bool] = True
    remembers: ClassVar[str | None] = "lags"

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.signature.n_lags > 0

    @classmethod
    def numbers_per_path(cls, problem: Problem) -> int:
        return problem.max_history // 2

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        size, zero = problem.max_history, jnp.int32(0)
        blank = Segment(path.t, path.t, path.xc, path.xc, path.xc, path.xc, path.xd)
        rings = jax.tree.map(
            lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype),
            Rings(blank, path.t, zero),
        )
        next_marks = jnp.zeros(problem.signature.n_lags, jnp.int32)
        path = path.put(cls(rings, zero, zero, next_marks, zero, path.t))
        lags = problem.system.times("lags")
        usable = jnp.all((lags > 0) & (lags < jnp.inf))
        return path.fail_if(~usable, Status.BAD_SCHEDULE)

    def taking_over(self, old: Any) -> "Lags":
        """Reuse the rings of the lane's old path. They are too large to clear, and a
        slot is read only after it has been written."""
        return self if self.is_recalled else self.replace(rings=old.rings)

    def memory(self, problem: Problem, path: Path) -> Memory:
        """The segments and the marks, each with the oldest first."""
        size, (segments, *marks) = problem.max_history, self.rings
        memory = {
            "past_origin": self.origin,
            "past_n_segments": jnp.minimum(self.n_segments, size),
            "past_n_marks": jnp.minimum(self.n_marks, size),
        }
        whole = jax.vmap(functools.partial(_joined, problem))(segments)
        for name, rings, count in (
            ("past_segments", whole, self.n_segments),
            ("past_marks", marks, self.n_marks),
        ):
            order = (jnp.maximum(count - size, 0) + jnp.arange(size)) % size
            leaves = enumerate(jax.tree.leaves(rings))
            memory |= {f"{name}_{i}": ring[order] for i, ring in leaves}
        return memory

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        if "past_origin" not in memory:
            return path
        size, lags = problem.max_history, problem.system.times("lags")

        def newest(name: str, like: PyTree) -> tuple[Any, Count]:
            count, structure = memory[f"past_n_{name}"], jax.tree.structure(like)
            rows = jnp.maximum(count - size, 0) + jnp.arange(size)
            rings = (memory[f"past_{name}_{i}"] for i in range(structure.num_leaves))
            kept = [ring.at[rows].get(mode="clip") for ring in rings]
            return structure.unflatten(kept), jnp.minimum(count, size)

        first = jax.tree.map(lambda ring: ring[0], self.rings.segments)
        whole, n_segments = newest("segments", _joined(problem, first))
        segments = jax.vmap(functools.partial(_split, problem))(whole)
        (times, generations), n_marks = newest("marks", self.rings[1:])
        is_echoed = (times + lags[:, None] <= path.t) & (jnp.arange(size) < n_marks)
        rings, origin = Rings(segments, times, generations), memory["past_origin"]
        next_marks = is_echoed.sum(1, dtype=jnp.int32)
        new = Lags(rings, n_segments, n_marks, next_marks, self.pending, origin, True)
        # A longer lag, or a smaller ring, may reach for what has been dropped.
        oldest = segments.start[0]
        is_lost = (n_segments > 0) & (oldest > origin) & (oldest + lags.max() > path.t)
        is_lost |= (n_marks == size) & (next_marks.min() == 0)
        return path.put(new).fail_if(is_lost, Status.MAX_HISTORY)

    def origin_time(self) -> Scalar:
        return self.origin

    def past(self, problem: Problem, t: Scalar) -> Past:
        signature = problem.signature

        def at_lag(lag: Scalar) -> Past:
            xc, xd = self._state_at(problem, t, lag)
            return Past(signature.xc.join(xc), signature.xd.join(xd))

        return jax.vmap(at_lag)(problem.system.times("lags"))

    def _state_at(self, problem: Problem, t: Scalar, lag: Scalar) -> PyTree:
        size, count = problem.max_history, self.n_segments
        segments, n_halvings = self.rings.segments, size.bit_length()

        # Compare start + lag with t, as the breakpoints do, so that both round alike.
        def halve(i: Array, found: Count) -> Count:
            later = found + (jnp.int32(1 << (n_halvings - 1)) >> i.astype(jnp.int32))
            begun = (later < count) & (segments.start[later % size] + lag <= t)
            return jnp.where(begun, later, found)

        oldest = jnp.maximum(count - size, 0)
        found = lax.fori_loop(jnp.int32(0), n_halvings, halve, oldest)
        segment = jax.tree.map(lambda ring: ring[found % size], segments)
        recorded = _interpolate(segment, t - lag - segment.start), segment.xd
        initial = problem.system.initial_history(jnp.minimum(t - lag, self.origin))
        return select((count > 0) & (self.origin + lag <= t), recorded, initial)

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        return jnp.where(self.pending < _NO_MARK, path.t, self._echoes(problem).min())

    def _echoes(self, problem: Problem) -> Array:
        times = self.rings.mark_times[self.next_marks % problem.max_history]
        waiting = self.next_marks < self.n_marks
        return jnp.where(waiting, times + problem.system.times("lags"), jnp.inf)

    def longest_step(self, problem: Problem) -> Scalar:
        """A step must not read its own future."""
        return lax.stop_gradient(problem.system.times("lags").min())

    def state_error(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Parts:
        """The interpolant's largest error, which is h/3 times its defect (its slope
        less the flow) at a quarter of the step h."""
        segment, quarter = _segment(problem, path, plan, move), move.elapsed / 4
        xc, slope = jax.jvp(
            lambda s: _interpolate(segment, s), (quarter,), (jnp.ones_like(quarter),)
        )
        pairs = zip(slope, flow_within(problem, path, plan, quarter, xc), strict=True)
        return tuple((a - b) * segment.duration / 3 for a, b in pairs)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: Any,
        move: Move,
        moved: Flag,
    ) -> Path:
        size = problem.max_history
        slot = jnp.where(moved, self.n_segments % size, size)
        segments = jax.tree.map(
            lambda ring, value: ring.at[slot].set(value, mode="drop"),
            self.rings.segments,
            _segment(problem, before, plan, move),
        )
        count = self.n_segments + moved
        reach = segments.start[count % size] + problem.system.times("lags").max()
        full = moved & (count > size) & (reach > path.t)
        rings = self.rings._replace(segments=segments)
        path = path.put(self.replace(rings=rings, n_segments=count))
        return path.fail_if(full, Status.MAX_HISTORY)

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        """Pass the breakpoints that the path stands on, and mark a discontinuity."""
        rings, size = self.rings, problem.max_history
        reached = path.running & (self._echoes(problem) <= path.t)
        echoed = rings.mark_generations[self.next_marks % size] + 1
        generation = jnp.where(reached, echoed, self.pending).min()
        generation = jnp.where(outcome.discontinuous, 0, generation)
        marks = path.running & (generation < _NO_MARK)
        slot = jnp.where(marks, self.n_marks % size, size)
        new = Lags(
            Rings(
                rings.segments,
                rings.mark_times.at[slot].set(path.t, mode="drop"),
                rings.mark_generations.at[slot].set(generation, mode="drop"),
            ),
            self.n_segments,
            self.n_marks + marks,
            self.next_marks + reached,
            jnp.where(marks, _NO_MARK, self.pending),
            self.origin,
            self.is_recalled,
        )
        full = new.n_marks - new.next_marks.min() > size
        return path.put(new).fail_if(full, Status.MAX_HISTORY)

    def timing(self, problem: Problem, path: Path) -> list[Array]:
        return [problem.system.times("lags"), path.t]


def _joined(problem: Problem, segment: Segment) -> Segment:
    """The segment with its states joined from parts into the user's pytrees."""
    xc, xd = problem.signature.xc, problem.signature.xd
    return Segment._make(
        (*segment[:2], *map(xc.join, segment[2:6]), xd.join(segment.xd))
    )


def _split(problem: Problem, segment: Segment) -> Segment:
    xc, xd = problem.signature.xc, problem.signature.xd
    return Segment._make(
        (*segment[:2], *map(xc.split, segment[2:6]), xd.split(segment.xd))
    )


def _segment(problem: Problem, path: Path, plan: StepPlan, move: Move) -> Segment:
    first = flow_within(problem, path, plan, jnp.zeros_like(move.elapsed), path.xc)
    last = flow_within(problem, path, plan, move.elapsed, move.xc)
    return Segment(path.t, move.elapsed, path.xc, first, move.xc, last, path.xd)


def _interpolate(segment: Segment, elapsed: Scalar) -> Parts:
    h = segment.duration
    u = elapsed / jnp.where(h > 0, h, 1)
    # Only rounding or a rejected step reads outside the segment. Clip the value of u,
    # and keep its derivative.
    u += lax.stop_gradient(jnp.clip(u, 0, 1) - u)

    def cubic(a: Array, da: Array, b: Array, db: Array) -> Array:
        bend = (1 - 2 * u) * (b - a) + (u - 1) * h * da + u * h * db
        return a + u * (b - a) + u * (u - 1) * bend

    return tuple(map(cubic, *segment[2:6]))
