"""Forced jumps where an entry of `boundaries` falls to zero.

Over a step each entry is modelled by the cubic of its `Course` (see `ode/crossing.py`).
A step in which one crosses, or turns close to zero, is cut there, so the earliest
crossing comes first. The cubic can be trusted because the files of `ode/watching` read
`boundaries` too.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core import rates
from pdmpjax._engine.core.initial import Memory
from pdmpjax._engine.core.move import end_time
from pdmpjax._engine.core.parts import Count, Flag, Parts, Scalar, constant, select
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import (
    EventSource,
    JumpObserver,
    MovingTimes,
    Remembered,
)
from pdmpjax._engine.core.steps import Move, Outcome, PendingEvent, Review, StepPlan
from pdmpjax._engine.core.system import System
from pdmpjax._engine.ode import clocks
from pdmpjax._engine.ode.crossing import Course, Cubic, Locator
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status

Values = Float[Array, " boundaries"]
Flags = Bool[Array, " boundaries"]

# A path fails if boundaries fire in a row, with no flow in between, more than this many
# times plus ten for each entry.
_LONGEST_CASCADE = 1000
# Two hits of an entry within this many roundings of the time cannot be told apart, and
# fail the path as jumps that pile up.
_SAME_TIME = 8
# An entry is near if it would reach zero within this many steps.
_NEAR = 4
# If rounding kept a step from moving a near entry, the crossing may be placed late by
# this many such steps.
_WIDENING = 8
# A cubic strays beyond its ends by at most this share of its two slopes.
_BULGE = 4 / 27


class Boundaries(Locator, EventSource, JumpObserver, Remembered, MovingTimes):
    armed: Flags  # has been positive since it last fired
    due: Flags
    returning: Flags  # on its boundary and heading back inside
    last_hit: Values
    bracket: Scalar  # the time left to a point known to lie outside
    streak: Count  # firings since the path last flowed or jumped otherwise
    slack: Values  # how much later than its root rounding may make a crossing

    needs_solver: ClassVar[bool] = True
    remembers: ClassVar[str | None] = "boundaries"

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.signature.n_boundaries > 0

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        value, slope = _measure_here(problem, path)
        due = (value < 0) | ((value == 0) & (slope < 0))
        never = jnp.full_like(value, -jnp.inf)
        far, slack = jnp.full_like(path.t, jnp.inf), jnp.zeros_like(value)
        returning = (value == 0) & ~due
        path = path.put(
            cls(far, value > 0, due, returning, never, far, jnp.int32(0), slack)
        )
        return path.fail_if(jnp.isnan(value).any(), Status.BOUNDARY_NOT_FINITE)

    def memory(self, problem: Problem, path: Path) -> Memory:
        return {
            "boundary_is_live": self.armed | self.due,
            "boundary_returns": self.returning,
            "boundary_last_hit": self.last_hit,
        }

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        """A boundary fires at once if the paused path was inside it and now is not."""
        if "boundary_is_live" not in memory:
            return path
        count = min(len(memory["boundary_is_live"]), len(self.due))

        def old(name: str, fresh: Array) -> Array:
            return jnp.concatenate([memory[name][:count], fresh[count:]])

        new = self.replace(
            due=old("boundary_is_live", self.due) & ~self.armed,
            returning=old("boundary_returns", self.returning) & ~self.armed,
            last_hit=old("boundary_last_hit", self.last_hit),
        )
        return path.put(new)

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review:
        """Cut the step short where an entry crosses zero or turns close to it."""
        assert move.flows is not None
        dt = lax.stop_gradient(move.elapsed)
        # Measure at exactly the time that the path will have. If the two times rounded
        # differently, the jump might find the path still inside.
        t = lax.stop_gradient(end_time(path, move))
        g0, slope0 = _measure(problem, path.t, path.xc, path.xd, move.flows[0])
        g1, slope1 = _measure(problem, t, move.xc, path.xd, move.flows[1])
        step = Course(g0, dt * slope0, g1, dt * slope1)
        hit = self.armed & (step.g1 <= 0)
        is_near = ~_is_clear(step, self.armed).all()
        # The cubic is most of what a boundary costs, and a far one does not need it.
        cut = if_any(
            is_near,
            lambda: _first_cut(*constant((problem, path)), dt, step, hit),
            lambda: jnp.ones_like(dt),
        )
        again = hit & (t - self.last_hit <= _SAME_TIME * problem.eps * jnp.abs(t))
        # The bounce was too small to see, and the path is on its way out again.
        falls_through = self.returning & (step.g1 <= 0) & (slope1 < 0)
        piles_up, is_nan = (again | falls_through).any(), jnp.isnan(step.g1).any()

        def conclude(path: Path, move: Move, good: Flag, accepted: Flag) -> tuple:
            path = path.fail_if(accepted & piles_up, Status.JUMPS_PILE_UP)
            path = path.fail_if(accepted & is_nan, Status.BOUNDARY_NOT_FINITE)
            bracket = jnp.where((hit | _is_switched(step)).any(), dt, self.bracket)
            shorter = self.cut_to(cut * dt).replace(bracket=bracket)
            retry = select(plan.active & good & (cut < 1), shorter, self)
            new = select(accepted, _after_step(self, dt, step, hit, t), retry)
            if problem.derivative.moves_times:
                move = _follow_crossing(problem, path, plan, move, hit, slope1)
            return path.put(new), move

        return Review(~(cut < 1), conclude)

    def is_due(self, problem: Problem, path: Path) -> Flag:
        return self.due.any()

    def event(
        self, problem: Problem, path: Path, free: Flag, unfired: Flag
    ) -> PendingEvent:
        index = jnp.argmax(self.due).astype(jnp.int32)
        return PendingEvent(JumpKind.BOUNDARY, free & self.due.any(), index)

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        """A jump from inside that lands on or past a boundary makes it fire next."""
        jumped = outcome.jumped
        value, _ = _measure_here(problem, path)
        fired = jnp.where(outcome.kind == JumpKind.BOUNDARY, outcome.which, -1)
        own, outside = jnp.arange(value.size) == fired, value <= 0

        def heads_back() -> Flags:
            old, old_slope = _measure_here(*constant((problem, before)))
            new, slope = _measure_here(*constant((problem, path)))
            unchanged = (new == old) & (slope == old_slope)
            return select(own, (slope > 0) & (new >= old), self.returning & unchanged)

        # Slopes take two calls of the flow, so they wait until a boundary has fired.
        may_return = (own | self.returning).any()
        returning = if_any(may_return, heads_back, lambda: self.returning)
        new = self.after_discontinuity().replace(
            armed=~outside,
            due=(self.armed | self.due) & outside & ~own,
            returning=returning & outside,
            # Any other jump may rightly send the path straight back.
            last_hit=jnp.where(own.any(), self.last_hit, -jnp.inf),
            bracket=self.bracket + jnp.inf,
            streak=jnp.where(own.any(), self.streak + 1, 0),
            slack=jnp.zeros_like(self.slack),
        )
        path = path.put(select(jumped, new, self))
        endless = new.streak > _LONGEST_CASCADE + 10 * value.size
        path = path.fail_if(jumped & endless, Status.JUMPS_PILE_UP)
        return path.fail_if(jumped & jnp.isnan(value).any(), Status.BOUNDARY_NOT_FINITE)

    def timing(self, problem: Problem, path: Path) -> list[Array]:
        values = problem.system.boundaries(path.t, path.xc, path.xd)
        return [jnp.where(self.due, values, 0)]


def _measure(
    problem: Problem, t: Scalar, xc: Parts, xd: Parts, flow: Parts
) -> tuple[Values, Values]:
    """Each entry of `boundaries`, and its slope in time."""
    system, t, xc, xd, flow = constant((problem.system, t, xc, xd, flow))
    value, slope = jax.jvp(
        lambda t, xc: system.boundaries(t, xc, xd), (t, xc), (jnp.ones_like(t), flow)
    )
    return jnp.clip(value, -_large(t), _large(t)), slope  # inf switches an entry off


def _measure_here(problem: Problem, path: Path) -> tuple[Values, Values]:
    flow = problem.system.flow(path.t, path.xc, path.xd, path.past(problem, path.t))
    return _measure(problem, path.t, path.xc, path.xd, flow)


def _large(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.5


def _is_switched(step: Course) -> Flags:
    """Which entries change between inf (switched off) and finite in the step."""
    return (step.g0 == _large(step.g0)) != (step.g1 == _large(step.g0))


def _is_clear(step: Course, armed: Flags) -> Flags:
    """Which entries stay so far on their own side that nothing need be cut."""
    a, b = (jnp.where(armed, g, -g) for g in (step.g0, step.g1))
    bulge = _BULGE * (jnp.abs(step.d0) + jnp.abs(step.d1))
    return jnp.minimum(a, b) - bulge > 0.5 * jnp.maximum(a, b)


def _first_cut(
    problem: Problem, path: Path, dt: Scalar, step: Course, hit: Flags
) -> Scalar:
    """The fraction of the step that may stand."""
    old, stepper = path.get(Boundaries), path.get(Stepper)
    # A crossing is placed a hundred times finer than the tolerance, if rounding allows.
    relative = jnp.maximum(0.01 * problem.method.rtol, 4 * problem.eps)
    since = stepper.age + problem.eps * stepper.dt
    margin = relative * (1 + since / dt) + old.slack / dt
    cuts = _cuts(step.cubic, old.armed, step.g1 <= 0, margin)
    # Where an entry is discontinuous the cubic says nothing, so bisect.
    cuts = jnp.where(_is_switched(step) | (hit & step.is_abrupt), 0.5, cuts)
    return jnp.where(margin < 1, cuts, 1).min()


def _after_step(
    old: Boundaries, dt: Scalar, step: Course, hit: Flags, t: Scalar
) -> Boundaries:
    g0, d0, g1, _ = step
    armed = g1 > 0
    near = jnp.where(old.armed, g0 + _NEAR * d0 <= 0, d0 > 0)
    no_closer = jnp.isfinite(old.longest_next_step) & near & (g1 == g0)
    slack = jnp.maximum(old.slack, jnp.where(no_closer, _WIDENING * dt, 0))
    bracket = jnp.where((old.bracket > dt) & ~hit.any(), old.bracket - dt, jnp.inf)
    return Boundaries(
        armed=armed,
        due=hit,
        returning=old.returning & (g1 <= 0),
        last_hit=jnp.where(hit, t, old.last_hit),
        longest_next_step=bracket,
        bracket=bracket,
        streak=jnp.zeros_like(old.streak),
        slack=jnp.where(armed == old.armed, slack, 0),
    )


def _cuts(cubic: Cubic, armed: Flags, outside: Flags, margin: Values) -> Values:
    """Where each boundary would have the step end, as a fraction of it."""
    low, high = cubic.turns()
    dips = cubic.at(low) <= 0
    after = jnp.where(dips, low, 1)
    bracket = jnp.where(high < after, high, 0), after
    crosses = (armed & (dips | outside)).any()
    root = if_any(crosses, lambda: cubic.root(*bracket), lambda: after)
    # End just past the root, so that the jump sees a state that has arrived.
    crossing = jnp.where(1 - root <= margin, 1, jnp.minimum(root + margin / 2, after))
    # The cubic is not exact, so end the step on a near miss and measure there. A near
    # miss is a dip below half of the higher end. One in the first or last twentieth of
    # the step is left alone, since the ends are measured anyway.
    ends = jnp.maximum(cubic.c0, cubic.at(jnp.ones_like(low)))
    grazes = (cubic.at(low) < 0.5 * ends) & (jnp.abs(low - 0.5) < 0.45)
    inside_cut = jnp.where(dips | outside, crossing, jnp.where(grazes, low, 1))
    # An entry that comes inside and leaves again has to be armed on the way.
    visits = (cubic.at(high) > 0) & (high > margin) & (outside | (high < low))
    return jnp.where(armed, inside_cut, jnp.where(visits, high, 1))


def _follow_crossing(
    problem: Problem, path: Path, plan: StepPlan, move: Move, hit: Flags, slope: Values
) -> Move:
    """Give the time of a crossing its derivative, by the implicit function theorem.

    Where g(t, x) = 0, a change dg at fixed time moves the crossing by dt = -dg / g',
    with g' the slope along the path. The state and the hazard move along by F dt and R
    dt. The shift is zero, and only its tangent matters.
    """
    t = clocks.time_within(problem, path, plan, move.elapsed)
    index = jnp.argmax(hit)
    crosses = hit.any() & (slope[index] != 0)
    value = jnp.where(crosses, problem.system.boundaries(t, move.xc, path.xd)[index], 0)
    shift = (lax.stop_gradient(value) - value) / jnp.where(crosses, slope[index], 1)
    past = path.past(problem, t)
    flow = problem.system.flow(t, move.xc, path.xd, past)
    total = rates.total_at(problem, path, t, move.xc, past)
    flow, rate = lax.stop_gradient((flow, rates.intensity(problem, path, total)))
    return move._replace(
        xc=tuple(x + f * shift for x, f in zip(move.xc, flow, strict=True)),
        elapsed=move.elapsed + shift,
        used=move.used + rate * shift,
    )
