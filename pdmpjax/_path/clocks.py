"""Veltz's change of variable, generalised to two clocks.

With R the total rate and H its integral, a path between jumps solves

    d(xc, t, H)/ds = (F, 1, R) / w.

Theorem 1 of the paper is w = R: then s is H, and the solve over s in [0, S_n] ends
exactly on the next jump. With w = 1, s is the time, and the solve ends exactly on the
next stop (a save, a forced jump or `t1`) and passes through R = 0. Each step takes the
clock whose target looks nearer, so that no root is ever searched for.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import history, rates, stops
from .fusion import pin
from .parts import Layout, Parts, add_up, constant, select
from .problem import Flag, Path, Problem, Scalar

# A jump is out of sight if the present rate needs more steps than this to reach it.
# 1/R is then so large and so steep that time is the better clock.
_SIGHT = 1000


class Point(NamedTuple):
    """The unknowns of the ODE. All but `xc` count from the start of the solve."""

    xc: Parts
    other: Scalar  # whichever of t and H is not the clock
    hazard: Scalar | None  # the integral of the model's own rates, for the score
    edges: Parts  # the change in `boundaries`, so that the steps resolve them


class Plan(NamedTuple):
    """The next step."""

    active: Flag
    chv: Any  # the clock is H, not t
    implicit: Any  # `AutoStiff` has switched
    size: Scalar
    span: Scalar  # to this clock's target
    other_span: Scalar  # to the other clock's target
    rate: Scalar
    stop: Scalar


def field(s: Scalar, y: Point, args: tuple[Problem, Path, Plan]) -> Point:
    problem, path, plan = args
    t = time_within(problem, path, plan, jnp.where(plan.chv, y.other, s))
    past = history.past(problem, path, t)
    total = add_up(rates.clipped(problem.system.rates(t, y.xc, path.xd, past)))
    rate = hold_times(problem, rates.intensity(problem, path, total))
    # 1/R or R. XLA ends a kernel at a division, so that comes last.
    other = jnp.where(plan.chv, 1, rate) / jnp.where(plan.chv, rate, 1)
    per_w = jnp.where(plan.chv, other, 1)
    flow = problem.system.flow(t, y.xc, path.xd, past)
    slopes = ()
    if y.edges:
        _, slope = measure_boundaries(problem, t, y.xc, path.xd, flow)
        slope = jnp.where(jnp.isfinite(slope), slope, 0) * lax.stop_gradient(per_w)
        slopes = Layout.of(slope).split(slope)
    return Point(
        xc=tuple(f * per_w for f in flow),
        other=other,
        hazard=None if y.hazard is None else total * per_w,
        edges=slopes,
    )


def origin(problem: Problem, path: Path) -> Point:
    zero = jnp.zeros((), path.t.dtype)
    edges = jnp.zeros(problem.signature.n_boundaries, zero.dtype)
    hazard = zero if problem.derivative == "score" else None
    return Point(
        path.xc, zero, hazard, Layout.of(edges).split(edges) if edges.size else ()
    )


def measure_boundaries(
    problem: Problem, t: Scalar, xc: Parts, xd: Parts, flow: Parts
) -> tuple[Array, Array]:
    """Each entry of `boundaries`, and its slope in time."""
    system, t, xc, xd, flow = constant((problem.system, t, xc, xd, flow))
    return jax.jvp(
        lambda t, xc: system.boundaries(t, xc, xd), (t, xc), (jnp.ones_like(t), flow)
    )


def time_within(problem: Problem, path: Path, plan: Plan, elapsed: Scalar) -> Scalar:
    """The time of a stage, kept inside the step: the model may be undefined beyond."""
    t = path.t + (elapsed + path.t_carry)
    inside = jnp.clip(t, path.t, plan.stop)
    if problem.signature.n_scheduled or problem.signature.n_lags:
        # Stay on this side of a discontinuity, whether it was written with < or <=.
        start, stop = lax.stop_gradient((path.t, plan.stop))
        inside = jnp.clip(t, jnp.nextafter(start, stop), jnp.nextafter(stop, start))
    if problem.derivative == "pathwise":
        return lax.stop_gradient(inside) + (t - lax.stop_gradient(t))
    return hold_times(problem, inside)


def flow_within(
    problem: Problem, path: Path, plan: Plan, elapsed: Scalar, xc: Parts
) -> Parts:
    t = time_within(problem, path, plan, elapsed)
    return problem.system.flow(t, xc, path.xd, history.past(problem, path, t))


def hold_times(problem: Problem, value: Any) -> Any:
    """Mark a value that sets the timing of jumps, which the score holds fixed."""
    return lax.stop_gradient(value) if problem.derivative == "score" else value


def plan_step(problem: Problem, path: Path) -> tuple[Path, Plan]:
    """Check the rates where the path stands, and choose the clock and the step."""
    path, (_, _, rate) = rates.checked(problem, path)
    stop = stops.next_stop(problem, path)
    gap = (stop - path.t) - path.t_carry
    active = path.running & ~stops.is_due(path, stop) & ~is_closed_form(problem, path)
    dt = path.stepper.dt
    reach = jnp.minimum(gap, _SIGHT * dt)
    if path.boundaries is not None:
        dt, reach = (jnp.minimum(x, path.boundaries.aim) for x in (dt, reach))
    chv = (rate * reach > path.left) & ~path.stepper.in_time
    chv &= not problem.method._locates_events
    if (dtmax := longest_step(problem)) is not None:
        # In the CHV clock a step's duration is only known afterwards.
        dt = jnp.minimum(dt, dtmax * select(chv, 0.9, 1.0))
    span, other_span = select(chv, (path.left, gap), (gap, path.left))
    size = lax.stop_gradient(jnp.where(chv, dt * rate, dt))
    size = jnp.where(active, jnp.where(size >= span, span, size), 0)
    implicit = path.stepper.stiffness and path.stepper.stiffness.implicit
    plan = Plan(active, chv, implicit, size, span, other_span, rate, stop)
    status, plan = pin((path.status, plan), unless_in=problem)
    return path._replace(status=status), hold_times(problem, plan)


def longest_step(problem: Problem) -> Scalar | None:
    dtmax = problem.method.dtmax
    if problem.signature.n_lags:  # a step must not read its own future
        shortest = lax.stop_gradient(problem.system.times("lags").min())
        return shortest if dtmax is None else jnp.minimum(dtmax, shortest)
    return dtmax


def closed_form(problem: Problem) -> str:
    """Whether the way to the next jump needs no ODE: always, sometimes or never."""
    signature, system = problem.signature, problem.system
    if signature.is_constant:
        return "always"
    exact = system.has("exact_flow") or signature.xc.size == 0
    if not exact or signature.n_boundaries or signature.n_lags or problem.derivative:
        return "never"
    return problem.method._thinning


def is_closed_form(problem: Problem, path: Path) -> Flag:
    when = closed_form(problem)
    return path.thinning.on if when == "sometimes" else jnp.array(when == "always")
