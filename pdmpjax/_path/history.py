"""The past of a path, for flows and rates with lags.

Accepted steps go into a ring of cubic Hermite segments. A jump at T comes back as a
discontinuity at T + lag, and a smoother one at each further lag. These breakpoints are
stops, kept in a second ring.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._model.status import Status
from .parts import Parts, select
from .problem import Count, Flag, Path, Problem, Scalar
from .system import Past

# A discontinuity is followed through this many lags. Later ones lie in the fourth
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


class History(NamedTuple):
    rings: Rings  # a slot is read only once written, so a new path may reuse them
    n_segments: Count
    n_marks: Count
    next_marks: Int[Array, " lags"]  # the first mark that each lag has not echoed
    pending: Count  # the generation of a mark to be set at the present time


def start(problem: Problem, path: Path) -> Path:
    size, zero = problem.max_history, jnp.int32(0)
    blank = Segment(path.t, path.t, path.xc, path.xc, path.xc, path.xc, path.xd)
    rings = jax.tree.map(
        lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype),
        Rings(blank, path.t, zero),
    )
    next_marks = jnp.zeros(problem.signature.n_lags, jnp.int32)
    path = path._replace(history=History(rings, zero, zero, next_marks, zero))
    lags = problem.system.times("lags")
    return path.fail_if(~jnp.all((lags > 0) & (lags < jnp.inf)), Status.BAD_SCHEDULE)


def past(problem: Problem, path: Path, t: Scalar) -> Past | None:
    if path.history is None:
        return None
    signature = problem.signature

    def at_lag(lag: Scalar) -> Past:
        xc, xd = _state_at(problem, path, t, lag)
        return Past(signature.xc.join(xc), signature.xd.join(xd))

    return jax.vmap(at_lag)(problem.system.times("lags"))


def _state_at(problem: Problem, path: Path, t: Scalar, lag: Scalar) -> Any:
    size, count = problem.max_history, path.history.n_segments
    segments = path.history.rings.segments

    # Compare start + lag with t, as the breakpoints do, so that both round alike.
    def halve(i: Any, found: Count) -> Count:
        later = found + (jnp.int32(1 << (size.bit_length() - 1)) >> i.astype(jnp.int32))
        begun = (later < count) & (segments.start[later % size] + lag <= t)
        return jnp.where(begun, later, found)

    oldest = jnp.maximum(count - size, 0)
    found = jax.lax.fori_loop(jnp.int32(0), size.bit_length(), halve, oldest)
    segment = jax.tree.map(lambda ring: ring[found % size], segments)
    recorded = _interpolate(segment, t - lag - segment.start), segment.xd
    before = jnp.minimum(t - lag, problem.t0)
    initial = problem.system.initial_history(before)
    return select((count > 0) & (problem.t0 + lag <= t), recorded, initial)


def _interpolate(segment: Segment, elapsed: Scalar) -> Parts:
    h = segment.duration
    u = elapsed / jnp.where(h > 0, h, 1)
    # Only rounding or a rejected step reads outside; the derivative is kept.
    u += jax.lax.stop_gradient(jnp.clip(u, 0, 1) - u)

    def cubic(a: Array, da: Array, b: Array, db: Array) -> Array:
        bend = (1 - 2 * u) * (b - a) + (u - 1) * h * da + u * h * db
        return a + u * (b - a) + u * (u - 1) * bend

    return tuple(map(cubic, *segment[2:6]))


def fit_error(segment: Segment, flow_at: Callable[[Scalar, Parts], Parts]) -> Parts:
    """The largest error of the cubic, which is h/3 times its defect a quarter in."""
    quarter = segment.duration / 4
    xc, slope = jax.jvp(
        lambda s: _interpolate(segment, s), (quarter,), (jnp.ones_like(quarter),)
    )
    pairs = zip(slope, flow_at(quarter, xc), strict=True)
    return tuple((a - b) * segment.duration / 3 for a, b in pairs)


def record_step(problem: Problem, path: Path, segment: Segment, where: Flag) -> Path:
    history, size = path.history, problem.max_history
    slot = jnp.where(where, history.n_segments % size, size)
    segments = jax.tree.map(
        lambda ring, value: ring.at[slot].set(value, mode="drop"),
        history.rings.segments,
        segment,
    )
    count = history.n_segments + where
    reach = segments.start[count % size] + problem.system.times("lags").max()
    full = where & (count > size) & (reach > path.t)
    history = history._replace(
        rings=history.rings._replace(segments=segments), n_segments=count
    )
    return path._replace(history=history).fail_if(full, Status.MAX_HISTORY)


def _echoes(problem: Problem, history: History) -> Array:
    times = history.rings.mark_times[history.next_marks % problem.max_history]
    waiting = history.next_marks < history.n_marks
    return jnp.where(waiting, times + problem.system.times("lags"), jnp.inf)


def next_breakpoint(problem: Problem, path: Path) -> Scalar:
    echo = _echoes(problem, path.history).min()
    return jnp.where(path.history.pending < _NO_MARK, path.t, echo)


def mark(problem: Problem, path: Path, jumped: Flag) -> Path:
    """Pass the breakpoints that the path stands on, and note a discontinuity here."""
    history, size = path.history, problem.max_history
    rings = history.rings
    reached = path.running & (_echoes(problem, history) <= path.t)
    echoed = rings.mark_generations[history.next_marks % size] + 1
    generation = jnp.where(reached, echoed, history.pending).min()
    generation = jnp.where(jumped, 0, generation)
    marks = path.running & (generation < _NO_MARK)
    slot = jnp.where(marks, history.n_marks % size, size)
    history = History(
        rings._replace(
            mark_times=rings.mark_times.at[slot].set(path.t, mode="drop"),
            mark_generations=rings.mark_generations.at[slot].set(
                generation, mode="drop"
            ),
        ),
        history.n_segments,
        history.n_marks + marks,
        history.next_marks + reached,
        jnp.where(marks, _NO_MARK, history.pending),
    )
    full = history.n_marks - history.next_marks.min() > size
    return path._replace(history=history).fail_if(full, Status.MAX_HISTORY)
