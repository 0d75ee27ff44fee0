"""Moving a path along its flow, once the way is known."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from pdmpjax._engine.core.roles import EventSource, FlowObserver, MovingTimes
from pdmpjax._model.status import Status

from . import rates, stops
from .parts import Flag, Parts, Scalar, all_finite, select
from .path import STUCK, Path
from .problem import Problem
from .steps import Instant, Move, StepPlan


def make_move(
    problem: Problem, path: Path, plan: StepPlan | None, move: Move, where: Flag
) -> Path:
    """Apply `move` to the path if `where` is set, and tell each `FlowObserver`.

    The time is a compensated sum (Kahan's), so that a long run in float32 does not
    drift. A move that reaches its stop or its jump lands on it exactly.
    """
    elapsed = move.elapsed + path.t_carry
    t = path.t + elapsed
    carry = lax.stop_gradient(elapsed - (t - path.t))
    at_stop = move.reaches_stop | (t > move.stop)
    beyond = path.ask_one(EventSource, lambda each: each.beyond_stop(move.stop))
    moved = path._replace(
        t=jnp.where(at_stop, move.stop, t),
        t_carry=jnp.where(at_stop, 0 if beyond is None else beyond, carry),
        xc=move.xc,
        hazard_left=jnp.where(move.reaches_jump, 0, path.hazard_left - move.used),
    )
    return select(where, moved, path).tell(
        FlowObserver,
        lambda each, new: each.after_move(problem, path, new, plan, move, where),
    )


def end_time(path: Path, move: Move) -> Scalar:
    """The time that `make_move` will give the path, to the last bit."""
    t = path.t + (move.elapsed + path.t_carry)
    return jnp.where(move.reaches_stop | (t > move.stop), move.stop, t)


def stretched(move: Move, stretch: Scalar | None) -> Move:
    if stretch is None:
        return move
    return move._replace(elapsed=move.elapsed * stretch)


def refined(problem: Problem, path: Path, move: Move) -> Move:
    for feature in path.each(FlowObserver):
        move = feature.refine(problem, path, move)
    return move


def integrands(
    problem: Problem,
    path: Path,
    t: Scalar,
    xc: Parts,
    channels: Parts,
    total: ArrayLike,
) -> dict[str, Array]:
    if not (observers := path.each(FlowObserver)):
        return {}
    rates = channels, jnp.asarray(total, path.t.dtype)
    at = Instant(problem.system, t, xc, path.xd, path.past(problem, t), *rates)
    return {name: x for each in observers for name, x in each.integrands(at).items()}


def count_idle(problem: Problem, path: Path, counts: Flag) -> Path:
    path = path._replace(idle_steps=path.idle_steps + counts)
    return path.fail_if(path.idle_steps > problem.method.max_steps, STUCK)


def advances_exactly(problem: Problem, path: Path) -> Flag:
    """Whether the way to the next jump is known in closed form."""
    if problem.may_advance_exactly and problem.may_solve:
        return problem.method._rate_is_constant(path)
    return jnp.array(problem.may_advance_exactly)


def advance_exactly(problem: Problem, path: Path) -> tuple[Path, rates.Rates]:
    """Go straight to the next jump or stop, under a constant rate or a bound.

    At a constant rate R the draw S is used up after a time S / R. Without a flow this
    is Gillespie's direct method, and with a bound and an `exact_flow` it is thinning.
    Returns the moved path, and the rates at the start of the move.
    """
    path, first = rates.checked(problem, path)
    rate, stop = problem.derivative.timing(
        (first.intensity, stops.next_stop(problem, path))
    )
    path = path.tell(
        FlowObserver, lambda each, path: each.before_step(problem, path, rate)
    )
    active = stops.can_flow(problem, path, stop) & advances_exactly(problem, path)
    gap = stops.time_to(path, stop)
    wait = jnp.where(rate > 0, path.hazard_left / jnp.where(rate > 0, rate, 1), jnp.inf)
    jumps = path.t + (wait + path.t_carry) <= stop
    if path.ask(EventSource, lambda each: each.beyond_stop(stop)):
        jumps = wait <= gap
    elapsed = jnp.where(jumps, wait, gap)
    path = path.fail_if(active & jnp.isinf(elapsed), Status.NO_NEXT_JUMP)
    elapsed = jnp.where(active & path.running, elapsed, 0)
    xc = path.xc
    if problem.signature.xc.size:
        xc = problem.system.exact_flow(path.t, path.xc, path.xd, elapsed)
        path = path.fail_if(active & ~all_finite(xc), Status.FLOW_NOT_FINITE)
    if not problem.signature.is_constant or problem.method._has_constant_rate:
        path = count_idle(problem, path, active & (jumps | (stop != path.next_save)))
    steady = integrands(problem, path, path.t, path.xc, first.channels, first.total)
    move = Move(xc, elapsed, rate * elapsed, {}, jumps, ~jumps, stop)
    move = stretched(move, path.ask_one(MovingTimes, lambda each: each.stretch()))
    integrals = jax.tree.map(lambda value: value * move.elapsed, steady)
    move = refined(problem, path, move._replace(integrals=integrals))
    return make_move(problem, path, None, move, active & path.running), first
