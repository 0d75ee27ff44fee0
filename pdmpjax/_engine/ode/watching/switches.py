"""Landing on the switches of a model: comparisons, kinks and stairs.

No step may span a switch, or a window could open and close unseen inside it. Around
each switch lies a zone as wide as the rounding error of its gap. A path lands just
short of the zone, and then takes a hop: a step too short to matter, which ends just
beyond it. The gap's slope and curvature say how far away the zone is, so that most
landings need no rejected step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pdmpjax._compilers.trace.probes import DISCONTINUOUS, SWITCHES, TIME
from pdmpjax._engine.core.move import end_time
from pdmpjax._engine.core.parts import Count, Flag, Scalar, constant, select
from pdmpjax._engine.core.path import PAUSED, STUCK, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver
from pdmpjax._engine.core.steps import Move, Outcome, Review, StepPlan
from pdmpjax._engine.ode.crossing import Course, Locator
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._engine.ode.tolerance import negligible_share

from .gaps import Flags, Gaps, Values, gauge
from .reading import at_both_ends, watched

# Distances from a switch, in widths of its zone.
_LANDING = 2.5  # where a landing aims
_TAKE_OFF = 4.0  # from here the next step is a hop
_BEYOND = 2.5  # where a hop aims
_LONGEST_HOP = 8.0  # a step is a hop if both its ends lie within this
# A step that is cut again keeps at most this share of its length.
_SECOND_CUT = 0.9
# The share of the step over which each end's tangent is followed where a gap turns. A
# convex gap lies above its tangents, and these two then reach past mid-step.
_PAST_MIDDLE = 0.55
# A pulse of fewer roundings of the time than this is wrong by several per cent.
CROWDED = 16
# A path slides while bounces come more often than one step in this many. With more, a
# relay that switches often would pass for sliding.
_SLIDING_STEPS = 16
# A path crawls if `max_steps` steps of its recent size would cover less than this share
# of the time since its last jump.
_CRAWL = 0.1


class Switches(Locator, FlowObserver, JumpObserver):
    # The zones, where a path that rests on a switch or slides along it has widened
    # them. Error control then follows the path instead.
    widened: Values
    is_leaving: Flag  # the next step has been cut to leave a tie
    is_crowded: Flag  # a pulse here may be too short for the time's precision
    bounce_score: Count  # a fading count of hops across a step that pushed back

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        measure = gauge(problem, path, SWITCHES, watched(problem, SWITCHES))
        gaps = jax.eval_shape(measure, path.t, path.xc, path.xc)
        zeros = jnp.zeros(gaps.level.shape, path.t.dtype)
        far, no = jnp.full_like(path.t, jnp.inf), jnp.array(False)
        return path.put(cls(far, zeros, no, no, jnp.int32(0)))

    @property
    def slides(self) -> Flag:
        return self.bounce_score > 2 * _SLIDING_STEPS

    def refine(self, problem: Problem, path: Path, move: Move) -> Move:
        """Adds the gaps at both ends of a step, and their course between."""
        if move.flows is None:
            return move
        return move._replace(switches=self._measure(*constant((problem, path, move))))

    def _measure(
        self, problem: Problem, path: Path, move: Move
    ) -> tuple[Gaps, Gaps, "Span"]:
        assert move.flows is not None
        measure = gauge(problem, path, SWITCHES, watched(problem, SWITCHES))
        first = path.t, path.xc, move.flows[0]
        last = end_time(path, move), move.xc, move.flows[1]
        start, end = at_both_ends(problem, measure, first, last)
        side, h = start.side, move.elapsed
        course = Course(
            side * start.gap,
            side * h * start.slope,
            side * (end.level - start.edge),
            side * h * end.slope,
        )
        zone = jnp.maximum(_zone(problem, path, start), self.widened)
        return start, end, Span(course, zone)

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review:
        """Cut a step that meets the zone of a switch, and else size the next one.

        A step that stands leaves `onward`, whose limit aims at the nearest zone ahead.
        One that is cut leaves `again`. A hop that is pushed back is a bounce. It widens
        the zone, and many in a row mean that the path slides along the switch.
        """
        problem, path, plan, move = constant((problem, path, plan, move))
        stepper, h = path.get(Stepper), move.elapsed
        start, end, span = measured(move)
        g0, d0, g1, _ = span.course
        too_long = span.crosses & ~(span.is_tie & self.is_leaving)
        cuts = jnp.where(span.is_tie, negligible_share(problem), span.cuts())
        was_cut = stepper.forces_time_clock & (self.longest_next_step <= 1.01 * h)
        cuts = jnp.minimum(cuts, select(was_cut, _SECOND_CUT, 1.0))

        fading = jnp.where(span.is_hop, self.widened / 2, 0)
        widest = _LONGEST_HOP * jnp.maximum(g0, jnp.abs(g1))
        widened = jnp.where(span.bounces, jnp.minimum(4 * span.zone, widest), fading)
        # Across a switch the change of slope is no curvature.
        hopped = (span.is_hop & (d0 != 0)).any()
        bend = jnp.where(hopped, 0, h * (end.slope - start.slope) / 2)
        gap, slope, bend = (end.side * x for x in (end.gap, h * end.slope, bend))
        ahead = _reach(
            gap, slope, bend, jnp.maximum(_zone(problem, path, end), widened)
        )

        instant = _instant(problem, stepper)
        near = _LONGEST_HOP * span.zone + instant * jnp.abs(start.slope)
        cut, ahead = jnp.where(too_long, cuts, jnp.inf).min(), ahead.min() * h
        is_crowded = (
            _are_crowded(start) if has_timed_steps(problem) else jnp.array(False)
        )
        touches = ((g0 <= near) & (d0 != 0)).any()
        bounces = (span.bounces & start.is_step).any()
        leaves = (too_long & span.is_tie).any()
        stays = (span.is_tie & (g1 == 0)).any()
        is_cut = plan.active & (cut < 1) & (h > 0) & (h < jnp.inf)
        score = self.bounce_score + select(bounces, _SLIDING_STEPS, -1)
        onward = Switches(
            jnp.where(ahead > 0, ahead, jnp.inf),
            widened,
            # A gap can underflow in so short a step. Then the next is not cut.
            self.is_leaving & was_cut & stays,
            is_crowded,
            jnp.clip(score, 0, 8 * _SLIDING_STEPS),
        )
        again = self.cut_to(cut * h, is_cut)
        again = again.replace(is_leaving=self.is_leaving | (is_cut & leaves))

        def conclude(path: Path, move: Move, good: Flag, accepted: Flag) -> tuple:
            return path.put(select(accepted, onward, again)), move

        return Review(~is_cut, conclude, is_cut, touches & (h <= instant))

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        # At this pace a path would use up `max_steps` and get nowhere.
        stepper = path.get(Stepper)
        crawls = stepper.recent_dt * problem.method.max_steps < _CRAWL * stepper.age
        is_stuck = crawls & (self.bounce_score > 4 * _SLIDING_STEPS)
        path = path.fail_if(moved & is_stuck, STUCK)
        if not has_timed_steps(problem):
            return path
        return path.fail_if(moved & self.is_crowded, PAUSED)

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        return path.put(self.after_discontinuity(outcome.jumped))


class Span(NamedTuple):
    """Each gap over one step, positive at the start, and the width of its zone."""

    course: Course
    zone: Values

    @property
    def is_hop(self) -> Flags:
        return (
            jnp.maximum(self.course.g0, jnp.abs(self.course.g1))
            <= _LONGEST_HOP * self.zone
        )

    @property
    def is_tie(self) -> Flags:
        """Whether the step starts exactly on the switch, with no zone to size a hop."""
        return (self.course.g0 == 0) & (self.zone == 0)

    @property
    def bounces(self) -> Flags:
        """Whether a hop that should have crossed ends up heading for the switch
        again."""
        g0, d0, g1, d1 = self.course
        return self.is_hop & (jnp.sign(g1) * d1 < 0) & (jnp.minimum(g1, g0 + d0) < 0)

    @property
    def crosses(self) -> Flags:
        """Whether the step may meet the zone, though it is no hop.

        A cubic stays within its Bezier points, which lie a third of the way along the
        tangents. Where the gap turns, it may be sharper than a cubic.
        """
        (g0, d0, g1, d1), zone = self
        along = jnp.where((d0 < 0) & (d1 > 0), _PAST_MIDDLE, 1 / 3)
        inner = jnp.minimum(g0 + along * d0, g1 - along * d1)
        is_clear = (jnp.minimum(g0, g1) > zone) & (inner > 0)
        # Such a gap was moved by another switch, which is the one to land on.
        is_abrupt = self.course.is_abrupt
        # If the step's end is not finite, only its start can tell.
        is_due = (g0 > _LONGEST_HOP * zone) & (g0 + d0 < 0)
        known = jnp.isfinite(g0 + g1 + d1)
        return jnp.where(known, ~(self.is_hop | is_abrupt | is_clear), is_due)

    def cuts(self) -> Values:
        """Where each gap would have the step end, as a fraction of it."""
        (g0, d0, g1, _), zone = self
        cuts = _reach(g0, d0, g1 - g0 - d0, zone)
        # A switch inside the step spoils its end, so doubt a cut far short of the line.
        line = jnp.minimum(_reach(g0, d0, 0 * d0, zone), 1)
        cuts = jnp.where(jnp.isfinite(g1), cuts, line)
        cuts = jnp.where(g0 > _TAKE_OFF * zone, jnp.maximum(cuts, 0.1 * line), cuts)
        return jnp.where(cuts < 1, cuts, 0.5)


def measured(move: Move) -> tuple[Gaps, Gaps, Span]:
    """The gaps at both ends of a step and their course, as `Switches` left them."""
    return lax.stop_gradient(move.switches)


def _zone(problem: Problem, path: Path, gaps: Gaps) -> Values:
    """The width of each zone: the gap's rounding error, plus its change over one
    rounding of the step size. A gap between values near zero is no sharper than
    that."""
    return gaps.noise + problem.eps * path.get(Stepper).proven_dt * jnp.abs(gaps.slope)


def has_timed_steps(problem: Problem) -> bool:
    probes = problem.signature.probes
    return any(kind in DISCONTINUOUS and marks == TIME for _, kind, marks in probes)


def _are_crowded(gaps: Gaps) -> Flag:
    """Whether two switches in time are distinct, yet only a few roundings apart."""
    waits, rounding = -gaps.gap / gaps.slope, gaps.noise / jnp.abs(gaps.slope)
    near = gaps.is_timed & gaps.is_step & (jnp.abs(waits) < CROWDED * rounding)
    first = jnp.where(near, waits + rounding / 2, jnp.inf).min()
    return jnp.where(near, waits - rounding / 2, -jnp.inf).max() > first


def _instant(problem: Problem, stepper: Stepper) -> Scalar:
    """The duration up to which a step on a switch stands, whatever its error.

    A state that is zero there has a relative error that no step size lowers. It may
    also get there in ever shorter steps, as a tank runs dry.
    """
    of_hop = _LONGEST_HOP * negligible_share(problem) * stepper.proven_dt
    return jnp.maximum(of_hop, problem.eps**1.5 * stepper.age)


def _reach(gap: Values, slope: Values, bend: Values, width: Values) -> Values:
    """The u at which the next landing or hop should end, or inf. The gap at u is gap +
    slope u + bend u²."""
    hops = (gap <= width) | ((gap <= _TAKE_OFF * width) & (slope < 0))
    hop = (_BEYOND * width + jnp.where(slope < 0, gap, 0)) / jnp.abs(slope)
    left = gap - _LANDING * width
    slope, bend = slope / left, bend / left
    root = 2 / (jnp.sqrt(slope**2 - 4 * bend) - slope)
    # Stay short by more than the parabola is likely to be wrong.
    landing = root * (1 - jnp.minimum(0.25 * jnp.abs(bend) * root**2, 0.5))
    reach = jnp.where(hops, hop, jnp.where(left > 0, landing, jnp.inf))
    return jnp.where(reach > 0, reach, jnp.inf)
