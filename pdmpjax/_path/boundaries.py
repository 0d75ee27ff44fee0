"""Forced jumps where an entry of `boundaries` falls to zero.

Over a step each entry is modelled by the cubic through its values and slopes at the two
ends. A step in which one crosses, or turns close to zero, is cut there and tried again,
so the crossing is found by real solver steps and the earliest comes first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.status import Status
from . import clocks, history, rates
from .clocks import Plan
from .cubic import Cubic
from .move import Move
from .parts import Parts, add_up, select
from .problem import Count, Flag, Path, Problem, Scalar

Values = Float[Array, " boundaries"]
Flags = Bool[Array, " boundaries"]

_RESOLUTION = 1e-4
_LONGEST_CASCADE = 1000


class Boundaries(NamedTuple):
    armed: Flags  # has been positive since it last fired
    due: Flags
    returning: Flags  # on its boundary and heading back inside
    last_hit: Values
    aim: Scalar  # the longest that the next step may last
    bracket: Scalar  # the time left to a point known to lie outside
    streak: Count  # firings since the path last flowed or jumped otherwise
    leeway: Scalar  # grows while rounding keeps a step from getting any closer


def _measure(
    problem: Problem, t: Scalar, xc: Parts, xd: Parts, flow: Parts
) -> tuple[Values, Values]:
    value, slope = clocks.measure_boundaries(problem, t, xc, xd, flow)
    return jnp.clip(value, -_large(t), _large(t)), slope  # inf switches an entry off


def squared_error(problem: Problem, path: Path, change: Parts, error: Parts) -> Scalar:
    """Without this, steps under a quiet flow would outgrow the cycles of an entry."""
    sizes = jnp.abs(problem.system.boundaries(path.t, path.xc, path.xd))
    scale = _RESOLUTION * (sizes + jnp.abs(jnp.hstack(change))) + problem.method.atol
    return lax.stop_gradient(jnp.square(jnp.hstack(error) / scale).max())


def _large(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.5


def _measure_here(problem: Problem, path: Path) -> tuple[Values, Values]:
    past = history.past(problem, path, path.t)
    flow = problem.system.flow(path.t, path.xc, path.xd, past)
    return _measure(problem, path.t, path.xc, path.xd, flow)


def start(problem: Problem, path: Path) -> Path:
    value, slope = _measure_here(problem, path)
    due = (value < 0) | ((value == 0) & (slope < 0))
    never = jnp.full_like(value, -jnp.inf)
    far, one = jnp.full_like(path.t, jnp.inf), jnp.ones_like(path.t)
    state = Boundaries(
        value > 0, due, (value == 0) & ~due, never, far, far, jnp.int32(0), one
    )
    path = path._replace(boundaries=state)
    return path.fail_if(jnp.isnan(value).any(), Status.BOUNDARY_NOT_FINITE)


def after_jump(
    problem: Problem, before: Path, path: Path, jumped: Flag, fired: Count
) -> Path:
    """A jump from inside that lands on or past a boundary makes it fire next."""
    old = path.boundaries
    old_value, old_slope = _measure_here(problem, before)
    value, slope = _measure_here(problem, path)
    own = jnp.arange(value.size) == fired
    outside = value <= 0
    unchanged = (value == old_value) & (slope == old_slope)
    returning = select(
        own, (slope > 0) & (value >= old_value), old.returning & unchanged
    )
    new = old._replace(
        armed=~outside,
        due=(old.armed | old.due) & outside & ~own,
        returning=returning & outside,
        aim=old.aim + jnp.inf,
        bracket=old.bracket + jnp.inf,
        streak=jnp.where(own.any(), old.streak + 1, 0),
    )
    path = path._replace(boundaries=select(jumped, new, old))
    endless = new.streak > _LONGEST_CASCADE + 10 * value.size
    path = path.fail_if(jumped & endless, Status.JUMPS_PILE_UP)
    return path.fail_if(jumped & jnp.isnan(value).any(), Status.BOUNDARY_NOT_FINITE)


class _Step(NamedTuple):
    """The entries and their slopes at the two ends of a step."""

    dt: Scalar
    g0: Values
    slope0: Values
    g1: Values
    slope1: Values

    @property
    def switches(self) -> Flags:
        """Which entries are switched on or off on the way."""
        return (self.g0 == _large(self.dt)) != (self.g1 == _large(self.dt))


def review(
    problem: Problem, path: Path, plan: Plan, move: Move, good: Flag
) -> tuple[Path, Move, Flag]:
    """Whether a step that is good by its error stands, or is to be cut short."""
    old, dt = path.boundaries, lax.stop_gradient(move.elapsed)

    def measure(elapsed: Scalar, xc: Parts) -> tuple[Values, Values]:
        flow = clocks.flow_within(problem, path, plan, elapsed, xc)
        # At the very time that the path will have, or its jump might see it inside.
        t = jnp.minimum(path.t + (elapsed + path.t_carry), plan.stop)
        return _measure(problem, t, xc, path.xd, flow)

    step = _Step(dt, *measure(0 * dt, path.xc), *measure(dt, move.xc))
    hit = old.armed & (step.g1 <= 0)
    cut = jnp.where(good, _first_cut(problem, path, step, hit), 1)
    stands = plan.active & good & (cut >= 1)
    if problem.method._locates_events:  # such a step is undone back to the jump
        stands &= move.used < path.left

    t = lax.stop_gradient(path.t) + dt
    again = hit & (t - old.last_hit <= 8 * problem.eps * jnp.abs(t))
    sinks = old.returning & (step.g1 <= 0) & (step.slope1 < 0)
    path = path.fail_if(stands & (again | sinks).any(), Status.JUMPS_PILE_UP)
    path = path.fail_if(stands & jnp.isnan(step.g1).any(), Status.BOUNDARY_NOT_FINITE)
    bracket = jnp.where((hit | step.switches).any(), dt, old.bracket)
    retry = select(
        plan.active & (cut < 1), old._replace(aim=cut * dt, bracket=bracket), old
    )
    new = select(stands, _after_step(old, step, hit, t), retry)
    if problem.derivative == "pathwise":
        move = _follow_crossing(problem, path, plan, move, hit, step.slope1)
    return path._replace(boundaries=new), move, good & (cut >= 1)


def _first_cut(problem: Problem, path: Path, step: _Step, hit: Flags) -> Scalar:
    """The fraction of the step that may stand."""
    old, (dt, g0, slope0, g1, slope1) = path.boundaries, step
    relative = jnp.maximum(0.01 * problem.method.rtol, 4 * problem.eps)
    since = path.stepper.age + problem.eps * path.stepper.dt
    margin = relative * old.leeway * (1 + since / dt)
    cubic = Cubic.through(g0, slope0 * dt, g1, slope1 * dt)
    cuts = _cuts(cubic, old.armed, g1 <= 0, margin)
    # Where an entry is discontinuous the cubic says nothing, so bisect.
    abrupt = jnp.abs(g1 - g0) > 8 * dt * (jnp.abs(slope0) + jnp.abs(slope1))
    cuts = jnp.where(step.switches | (hit & abrupt), 0.5, cuts)
    return jnp.where(margin < 1, cuts.min(), 1)


def _after_step(old: Boundaries, step: _Step, hit: Flags, t: Scalar) -> Boundaries:
    dt, g0, slope0, g1, _ = step
    armed = g1 > 0
    near = jnp.where(old.armed, g0 + 4 * dt * slope0 <= 0, slope0 > 0)
    no_closer = jnp.isfinite(old.aim) & (near & (g1 == g0)).any()
    leeway = jnp.where(no_closer, 8 * old.leeway, old.leeway)
    bracket = jnp.where((old.bracket > dt) & ~hit.any(), old.bracket - dt, jnp.inf)
    return Boundaries(
        armed=armed,
        due=hit,
        returning=old.returning & (g1 <= 0),
        last_hit=jnp.where(hit, t, old.last_hit),
        aim=bracket,
        bracket=bracket,
        streak=jnp.zeros_like(old.streak),
        leeway=jnp.where((armed != old.armed).any(), 1, leeway),
    )


def _cuts(cubic: Cubic, armed: Flags, outside: Flags, margin: Scalar) -> Values:
    """Where each boundary would have the step end, as a fraction of it."""
    low, high = cubic.turns()
    dips = cubic.at(low) <= 0
    after = jnp.where(dips, low, 1)
    root = cubic.root(jnp.where(high < after, high, 0), after)
    # Aim just past the root, so that the jump sees a state that has arrived.
    crossing = jnp.where(1 - root <= margin, 1, jnp.minimum(root + margin / 2, after))
    # The cubic is not exact, so stand on a near miss and look.
    ends = jnp.maximum(cubic.c0, cubic.at(jnp.ones_like(low)))
    grazes = (cubic.at(low) < 0.5 * ends) & (jnp.abs(low - 0.5) < 0.45)
    inside_cut = jnp.where(dips | outside, crossing, jnp.where(grazes, low, 1))
    # An entry that comes inside and leaves again has to be armed on the way.
    visits = (cubic.at(high) > 0) & (high > margin) & (outside | (high < low))
    return jnp.where(armed, inside_cut, jnp.where(visits, high, 1))


def _follow_crossing(
    problem: Problem, path: Path, plan: Plan, move: Move, hit: Flags, slope: Values
) -> Move:
    """Give the time of a crossing its derivative, by the implicit function theorem."""
    t = clocks.time_within(problem, path, plan, move.elapsed)
    index = jnp.argmax(hit)
    crosses = hit.any() & (slope[index] != 0)
    value = jnp.where(crosses, problem.system.boundaries(t, move.xc, path.xd)[index], 0)
    shift = (lax.stop_gradient(value) - value) / jnp.where(crosses, slope[index], 1)
    past = history.past(problem, path, t)
    flow = problem.system.flow(t, move.xc, path.xd, past)
    total = add_up(rates.clipped(problem.system.rates(t, move.xc, path.xd, past)))
    flow, rate = lax.stop_gradient((flow, rates.intensity(problem, path, total)))
    return move._replace(
        xc=tuple(x + f * shift for x, f in zip(move.xc, flow, strict=True)),
        elapsed=move.elapsed + shift,
        used=move.used + rate * shift,
    )
