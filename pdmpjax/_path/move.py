"""Moving a path along its flow, once the way is known."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._model.status import Status
from . import rates, stops
from .clocks import hold_times, is_closed_form
from .parts import Parts, all_finite, select
from .problem import STUCK, Flag, Path, Problem, Scalar


class Move(NamedTuple):
    """A stretch of flow that has been accepted."""

    xc: Parts
    elapsed: Scalar
    used: Scalar  # of the draw
    hazard: Scalar | None
    reaches_jump: Flag
    reaches_stop: Flag
    stop: Scalar


def apply_move(path: Path, move: Move) -> Path:
    # Kahan's sum, so that a long run in float32 does not drift.
    elapsed = move.elapsed + path.t_carry
    t = path.t + elapsed
    carry = lax.stop_gradient(elapsed - (t - path.t))
    at_stop = move.reaches_stop | (t > move.stop)
    if move.hazard is not None:
        path = path._replace(log_likelihood=path.log_likelihood - move.hazard)
    return path._replace(
        t=jnp.where(at_stop, move.stop, t),
        t_carry=jnp.where(at_stop, 0, carry),
        xc=move.xc,
        left=jnp.where(move.reaches_jump, 0, path.left - move.used),
    )


def count_idle(problem: Problem, path: Path, counts: Flag) -> Path:
    path = path._replace(idle_steps=path.idle_steps + counts)
    return path.fail_if(path.idle_steps > problem.method.max_steps, STUCK)


def leap(problem: Problem, path: Path) -> Path:
    """Go straight to the next jump or stop, under a constant rate or a bound.

    Without a flow this is Gillespie's algorithm.
    """
    before = path
    path, (_, total, rate) = rates.checked(problem, path)
    stop = stops.next_stop(problem, path)
    rate, stop = hold_times(problem, (rate, stop))
    active = path.running & ~stops.is_due(path, stop) & is_closed_form(problem, path)
    gap = (stop - path.t) - path.t_carry
    wait = jnp.where(rate > 0, path.left / jnp.where(rate > 0, rate, 1), jnp.inf)
    jumps = path.t + (wait + path.t_carry) <= stop
    elapsed = jnp.where(jumps, wait, gap)
    path = path.fail_if(active & jnp.isinf(elapsed), Status.NO_NEXT_JUMP)
    elapsed = jnp.where(active & path.running, elapsed, 0)
    xc = path.xc
    if problem.signature.xc.size:
        xc = problem.system.exact_flow(path.t, path.xc, path.xd, elapsed)
        path = path.fail_if(active & ~all_finite(xc), Status.FLOW_NOT_FINITE)
    if not problem.signature.is_constant or path.thinning is not None:
        path = count_idle(problem, path, active & (jumps | (stop != path.next_save)))
    hazard = total * elapsed if problem.derivative == "score" else None
    move = Move(xc, elapsed, rate * elapsed, hazard, jumps, ~jumps, stop)
    return select(active & path.running, apply_move(path, move), path).pinned(before)
