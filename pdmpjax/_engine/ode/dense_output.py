"""Dense output: saves that are read from a polynomial, so that no step ends on them.

A path normally stops at every save. Where the saves lie much closer than the steps
would, a step passes over them and leaves a `SaveSegment`. Its saves are written after
the round, by a loop as long as their number. Only native code runs such a loop well.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from pdmpjax._compilers.trace.probes import UNREADABLE
from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._compilers.xla.sums import entry, for_range
from pdmpjax._engine.core import stops
from pdmpjax._engine.core.move import end_time
from pdmpjax._engine.core.outputs import Saved, checked_save, saved_state
from pdmpjax._engine.core.parts import Count, Flag, Parts, Scalar
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, StepReviewer
from pdmpjax._engine.core.steps import Move, StepPlan
from pdmpjax._engine.core.system import JUMP_METHODS

# Dense output needs this many saves. Stopping at fewer costs less time than this code
# takes to compile, unless there are millions of paths.
_FEWEST_SAVES = 128
# A step passes over saves if it would reach more than this many. The polynomial adds to
# the cost of a step, and wastes the step if it is rejected, so with fewer saves there
# is little to gain.
_LEAST_PASSED = 3
# On [0, 1], `_ODD_PEAK` is the maximum of |u - 1/2| u^2 (1 - u)^2, and `_EVEN_PEAK`
# that of u^2 (1 - u)^2.
_ODD_PEAK, _EVEN_PEAK = 0.00895, 1 / 16


class Quintic(NamedTuple):
    """One part of the state over a step: c0 + c1 u + ... + c5 u^5, for u in [0, 1]."""

    c0: Array
    c1: Array
    c2: Array
    c3: Array
    c4: Array
    c5: Array

    @classmethod
    def through(cls, x0: Array, d0: Array, x1: Array, d1: Array) -> "Quintic":
        """Hermite's cubic, with these values and slopes at the two ends."""
        rise, zero = x1 - x0, jnp.zeros_like(x0)
        return cls(x0, d0, 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise, zero, zero)

    def bent(self, even: Array, odd: Array | float = 0) -> "Quintic":
        """Add u^2 (1 - u)^2 (even + odd (u - 1/2)), which changes neither end."""
        c = even - odd / 2
        more = 0, 0, c, odd - 2 * c, c - 2 * odd, odd
        return Quintic(*(a + b for a, b in zip(self, more, strict=True)))

    def at(self, u: Scalar | float) -> Array:
        return functools.reduce(lambda total, c: total * u + c, reversed(self))

    def slope(self, u: float) -> Array:
        return functools.reduce(
            operator.add, (k * u ** (k - 1) * self[k] for k in range(1, 6))
        )


class SaveSegment(NamedTuple):
    """The interpolant of one step, which passes the saves `first` to `end - 1`."""

    first: Count
    end: Count
    t: Scalar
    t_carry: Scalar
    elapsed: Scalar
    xc: tuple[Quintic, ...]
    xd: Parts


class DenseOutput(Feature, StepReviewer, FlowObserver):
    segment: SaveSegment  # of the last step

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Whether the run can use dense output.

        The flow is evaluated off the solver's stages, so it must accept any state and
        not be stiff. In code that cannot be read, only the stops at saves may keep
        steps from missing a pulse.
        """
        signature, method = problem.signature, problem.method
        is_opaque = any(kind in UNREADABLE for _, kind, _ in signature.probes)
        return (
            is_native()
            and problem.n_saves >= _FEWEST_SAVES
            and not signature.functionals
            and not (problem.may_advance_exactly or method._locates_events)
            and not (problem.derivative.is_taken or problem.derivative.has_score)
            and issubclass(type(method.solver), diffrax.AbstractERK)
            and not (is_opaque or signature.needs_valid_states)
            and signature.unreadable <= {*JUMP_METHODS.values()}
            and signature.xc.is_scalars
            and signature.xd.is_scalars
        )

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        flat = tuple(Quintic.through(x, x, x, x) for x in path.xc)
        times = path.t, path.t_carry, path.t
        return path.put(
            cls(SaveSegment(path.n_saved, path.n_saved, *times, flat, path.xd))
        )

    @staticmethod
    def passes_saves(problem: Problem, path: Path, dt: Scalar) -> Flag:
        return stops.save_time(problem, path.n_saved + _LEAST_PASSED) < path.t + dt

    @staticmethod
    def stop(problem: Problem, path: Path, dt: Scalar) -> Scalar:
        """Where a step of about `dt` must end at the latest."""
        last = stops.save_time(problem, jnp.int32(problem.n_saves - 1))
        passes = DenseOutput.passes_saves(problem, path, dt)
        save = jnp.where(passes, last, path.next_save)
        return stops.next_stop(problem, path._replace(next_save=save))

    def refine(self, problem: Problem, path: Path, move: Move) -> Move:
        if move.flows is None:
            return move
        h, (first, last) = move.elapsed, move.flows

        def change(u: Scalar, xc: Parts) -> Parts:
            t = path.t + (u * h + path.t_carry)
            flow = problem.system.flow(t, xc, path.xd, path.past(problem, t))
            return tuple(h * part for part in flow)

        ends = zip(path.xc, first, move.xc, last, strict=True)
        cubic = tuple(Quintic.through(a, h * f, b, h * g) for a, f, b, g in ends)
        passes = _passes_a_save(problem, path, move)
        curve, errors = if_any(passes, lambda: _bootstrap(jax.jit(change), cubic, h))
        errors = tuple(jnp.where(passes, error, 0) for error in errors)
        return move._replace(interpolant=(curve, errors))

    def state_error(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Parts:
        return move.interpolant[1]

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        """Keep the step's segment. A save at its very end waits for any jump there."""
        if plan is None:
            return path
        passes, first = moved & _passes_a_save(problem, before, move), before.n_saved
        end = if_any(
            passes,
            lambda: _n_earlier(problem, _short_of(problem, path.t, move), passes),
        )
        path = checked_save(problem, path, passes)
        end = jnp.where(passes & path.running, end, first)
        times = before.t, before.t_carry, move.elapsed
        segment = SaveSegment(first, end, *times, move.interpolant[0], before.xd)
        path = path._replace(
            n_saved=end,
            next_save=stops.save_time(problem, end),
            # Each save excuses a step from `max_steps`, as if one had ended on it.
            idle_steps=jnp.maximum(path.idle_steps - (end - first), -1),
        )
        return path.put(DenseOutput(segment))


def _passes_a_save(problem: Problem, path: Path, move: Move) -> Flag:
    return path.next_save < _short_of(problem, end_time(path, move), move)


def _short_of(problem: Problem, t: Scalar, move: Move) -> Scalar:
    """The time before which a move to `t` passes saves. A save that only rounding puts
    before a scheduled jump must wait for that jump."""
    return jnp.where(move.reaches_jump, t, t - stops.rounding(problem, t))


def _n_earlier(problem: Problem, t: Scalar, is_wanted: Flag) -> Count:
    """How many saves lie before `t`. Evenly spaced ones need no search."""
    ts, last = problem.ts, problem.n_saves - 1
    assert ts is not None
    guess = jnp.ceil((t - ts[0]) * (last / (ts[last] - ts[0])))
    guess = jnp.clip(guess.astype(jnp.int32), 1, last)
    is_right = (entry(ts, guess - 1) < t) & (t <= entry(ts, guess))
    return if_any(
        is_wanted & ~is_right,
        lambda: jnp.searchsorted(ts, t).astype(jnp.int32),
        lambda: guess,
    )


def _bootstrap(
    change: Callable[[Scalar, Parts], Parts], cubic: tuple[Quintic, ...], h: Scalar
) -> tuple[tuple[Quintic, ...], Parts]:
    """Raise the order of the cubic twice, and estimate the error.

    The defect of a curve p is h F(p(u)) - p'(u). An error in p enters the first term
    with a factor of h, so a curve that is given the slope h F(p(u)) at an inner point
    gains an order. This is known as bootstrapping (Enright, Jackson, Nørsett and
    Thomsen 1986, ACM TOMS 12:193, build such interpolants). The quintic is kept, and
    its distance from the quartic is the error, as in an embedded pair. A step whose
    error is too large is rejected, until it is so short that it ends on the next save.
    """

    def defects(curve: tuple[Quintic, ...], u: float) -> list[Array]:
        wanted = change(jnp.full_like(h, u), tuple(p.at(u) for p in curve))
        return [x - p.slope(u) for x, p in zip(wanted, curve, strict=True)]

    # At u = 1/4 and 3/4 the even term has the slopes +-3/16, and the odd one -3/256.
    pairs = zip(cubic, defects(cubic, 0.25), strict=True)
    quartic = tuple(p.bent(16 / 3 * defect) for p, defect in pairs)
    quintic, errors = [], []
    for p, early, late in zip(
        quartic, defects(quartic, 0.25), defects(quartic, 0.75), strict=True
    ):
        even, odd = 8 / 3 * (early - late), -128 / 3 * (early + late)
        quintic.append(p.bent(even, odd))
        errors.append(_EVEN_PEAK * jnp.abs(even) + _ODD_PEAK * jnp.abs(odd))
    return tuple(quintic), tuple(errors)


def write_segments(
    problem: Problem,
    saves: Saved,
    segments: SaveSegment,
    rows: Int[Array, " lanes"] | None = None,
) -> Saved:
    """Store the saves of a round's segments, whose axes are passes and lanes. Without
    `rows` there is one segment, of the one path that `saves` belongs to."""
    if rows is None:
        return _write_segment(problem, segments, (), saves)
    n_passes, n_lanes = segments.first.shape

    def of_pass(lane: Count, turn: Count, saves: Saved) -> Saved:
        def own(x: Array) -> Array:
            return entry(entry(x, turn), lane)

        def write(saves: Saved) -> Saved:
            segment = jax.tree.map(own, segments)
            return _write_segment(problem, segment, (entry(rows, lane),), saves)

        has_saves = own(segments.end) > own(segments.first)
        return lax.cond(has_saves, write, lambda same: same, saves)

    def of_lane(lane: Count, saves: Saved) -> Saved:
        return lax.fori_loop(0, n_passes, lambda k, x: of_pass(lane, k, x), saves)

    return lax.fori_loop(0, n_lanes, of_lane, saves)


def _write_segment(
    problem: Problem, segment: SaveSegment, row: tuple[Count, ...], saves: Saved
) -> Saved:
    per_time = 1 / segment.elapsed

    def one(i: Count, saves: Saved) -> Saved:
        t = entry(problem.ts, i)
        u = ((t - segment.t) - segment.t_carry) * per_time
        xc = tuple(part.at(u) for part in segment.xc)
        saved, place = saved_state(problem, t, xc, segment.xd), (*row, i.astype("i4"))
        return jax.tree.map(lambda x, y: _put(x, place, y), saves, saved)

    first, end = (x.astype(jnp.uint32) for x in segment[:2])
    return for_range(first, jnp.minimum(end, problem.n_saves), one, saves)


def _put(saves: Array, place: tuple[Count, ...], value: Array) -> Array:
    corner = *place, *[jnp.int32(0)] * value.ndim
    update = jnp.expand_dims(value, range(len(place))).astype(saves.dtype)
    return lax.dynamic_update_slice(saves, update, corner, allow_negative_indices=False)
