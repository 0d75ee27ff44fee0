"""The ODE between two jumps, and the plan for its next step.

With F the flow, R the rate of draws and H its integral, the unknowns are xc and one of
t and H. The other is the clock. A step in time can end exactly on the next stop (a
save, a forced jump or `t1`), and a step in H exactly on the next jump. The method
chooses.
"""

import jax
import jax.numpy as jnp
from jax import lax

from pdmpjax._engine.core import move, rates, stops
from pdmpjax._engine.core.parts import Parts, Scalar, add_up, select
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import (
    EventSource,
    FlowObserver,
    MovingTimes,
    Singular,
    StepReviewer,
)
from pdmpjax._engine.core.steps import Point, StepPlan

from .dense_output import DenseOutput
from .stepper import Stepper
from .stiffness import Stiffness

# A step is taken in time if the present rate needs more steps than this to reach the
# jump, since 1 / R is then large and steep. A value near 1 halves the steps of a hazard
# that rises from zero, but places the jumps of a steeply falling rate less well.
_SIGHT = 1000
# A step in H aims at this share of `dtmax`, since its duration is only known
# afterwards. Nearer to 1, more steps would outlast `dtmax` and be rejected.
_SHARE_OF_DTMAX = 0.9

# What diffrax hands to the field as its `args`.
FieldArgs = tuple[Problem, Path, StepPlan]


def field(s: Scalar, y: Point, args: FieldArgs) -> Point:
    """The right-hand side of the change of variable, by the step's clock s.

        d(xc)/ds = F / w,    dt/ds = 1 / w,    dH/ds = R / w.

    With w = R the clock is H, which is Theorem 1 of Veltz (arXiv:1504.06873), and with
    w = 1 it is the time. Only the one of t and H that is not the clock is an unknown.
    """
    problem, path, plan = args
    t = time_within(problem, path, plan, jnp.where(plan.chv, y.dependent, s))
    past = path.past(problem, t)
    channels = rates.usable_at(problem, path, t, y.xc, past)
    total = add_up(channels)
    rate = problem.derivative.timing(rates.intensity(problem, path, total))
    dt_ds, dependent = problem.method._speeds(plan, rate)
    if plan.stretch is not None:
        dt_ds *= plan.stretch
    flow = problem.system.flow(t, y.xc, path.xd, past)
    integrands = move.integrands(problem, path, t, y.xc, channels, total)
    xc, integrals = jax.tree.map(lambda slope: slope * dt_ds, (flow, integrands))
    return Point(xc, dependent, integrals)


def origin(problem: Problem, path: Path) -> Point:
    zero = jnp.zeros((), path.t.dtype)
    channels = (jnp.zeros(problem.signature.n_channels, zero.dtype),)
    like = move.integrands(problem, path, path.t, path.xc, channels, zero)
    return Point(path.xc, zero, {name: jnp.zeros_like(x) for name, x in like.items()})


def time_within(
    problem: Problem, path: Path, plan: StepPlan, elapsed: Scalar
) -> Scalar:
    elapsed = problem.derivative.timing(elapsed)
    if plan.stretch is not None:
        elapsed *= plan.stretch
    return time_before(problem, path, plan.stop, elapsed)


def time_before(problem: Problem, path: Path, stop: Scalar, elapsed: Scalar) -> Scalar:
    """The time of a stage, kept inside the step: the model may be undefined beyond."""
    t = path.t + (elapsed + path.t_carry)
    inside = jnp.clip(t, path.t, stop)
    if any(feature.has_discontinuities for feature in path.each(EventSource)):
        # Stay on this side of a discontinuity, whether it was written with < or <=.
        start, stop = lax.stop_gradient((path.t, stop))
        inside = jnp.clip(t, jnp.nextafter(start, stop), jnp.nextafter(stop, start))
    return problem.derivative.stage_time(t, inside)


def flow_within(
    problem: Problem, path: Path, plan: StepPlan, elapsed: Scalar, xc: Parts
) -> Parts:
    t = time_within(problem, path, plan, elapsed)
    return problem.system.flow(t, xc, path.xd, path.past(problem, t))


def plan_step(problem: Problem, path: Path) -> tuple[Path, StepPlan]:
    """Check the rates where the path stands, and choose the clock and the step.

    At the present rate R the jump is `hazard_left` / R away. If that is in sight, and
    before the next stop, the step is taken in H, where it can end exactly on the jump.
    The choice only affects the cost: a step that overshoots its other target is
    rejected, and the next try is in time.
    """
    path, (_, _, rate) = rates.checked(problem, path)
    path = path.tell(
        FlowObserver, lambda each, path: each.before_step(problem, path, rate)
    )
    stop, stepper = stops.next_stop(problem, path), path.get(Stepper)
    active = stops.can_flow(problem, path, stop) & ~move.advances_exactly(problem, path)
    if dense := path.find(DenseOutput):
        stop = dense.stop(problem, path, stepper.dt)
    gap = stops.time_to(path, stop)
    dt, horizon = stepper.dt, jnp.minimum(gap, _SIGHT * stepper.dt)
    for limit in path.ask(StepReviewer, lambda each: each.step_limit()):
        dt, horizon = jnp.minimum(dt, limit), jnp.minimum(horizon, limit)
    chv = (
        problem.method._takes_chv_clock(rate, horizon, path.hazard_left)
        & ~stepper.forces_time_clock
    )
    for is_at_zero in path.ask(Singular, lambda each: each.is_at_zero()):
        chv &= ~is_at_zero
    if (dtmax := longest_step(problem, path)) is not None:
        dt = jnp.minimum(dt, dtmax * select(chv, _SHARE_OF_DTMAX, 1.0))
    span, dependent_span = select(chv, (path.hazard_left, gap), (gap, path.hazard_left))
    size = lax.stop_gradient(jnp.where(chv, dt * rate, dt))
    size = jnp.where(active, jnp.where(size >= span, span, size), 0)
    stiffness = path.find(Stiffness)
    implicit = stiffness and stiffness.implicit
    plan = StepPlan(active, chv, implicit, size, span, dependent_span, rate, stop)
    plan = problem.derivative.timing(plan)
    stretch = path.ask_one(MovingTimes, lambda each: each.stretch())
    return path, plan._replace(stretch=stretch)


def longest_step(problem: Problem, path: Path) -> Scalar | None:
    longest = problem.method.dtmax
    for limit in path.ask(StepReviewer, lambda each: each.longest_step(problem)):
        longest = limit if longest is None else jnp.minimum(longest, limit)
    return longest
