"""Step-size control: accept a step or not, land on targets, and size the next."""

import functools
from typing import Any, NamedTuple, cast

import diffrax
import jax.numpy as jnp
from jax import lax

from .._model.status import Status
from . import boundaries, clocks, history, solvers, stiffness
from .clocks import Plan, Point
from .elementary import rough_power
from .move import Move, apply_move, count_idle
from .parts import Parts, add_up, select
from .problem import STUCK, Count, Flag, Path, Problem, Scalar
from .stiffness import Stiffness

TERM = diffrax.ODETerm(cast(Any, clocks.field))

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 10.0
_QUIET_SHARE = 0.2
# The error assigned to a step that outlasts `dtmax`, which about halves it.
_TOO_LONG = 17.0


class Caution(NamedTuple):
    """Keeps steps from outgrowing the quiet stretches of a model that reads the time.

    Where nothing changes the error is zero, and a step ten times the last would pass
    over the whole of the next day or dose.
    """

    quiet: Scalar  # the time since a step was last rejected
    ceiling: Scalar  # on the step: a share of the longest such stretch


class Stepper(NamedTuple):
    dt: Scalar  # always a time, so that it carries over jumps and changes of clock
    age: Scalar  # the time since the last jump
    in_time: Flag  # the last CHV step went astray, so take one step in time
    n_steps: Count
    n_rejected: Count
    stiffness: Stiffness | None
    caution: Caution | None


class Trial(NamedTuple):
    """A step that has been tried. `end.other` and `end.hazard` count from its start."""

    size: Scalar
    lands: Flag
    end: Point
    error: Point


def first_stepper(problem: Problem, path: Path, rate: Scalar) -> Stepper:
    """Start with a hundredth of the shortest time scale in sight."""
    past = history.past(problem, path, path.t)
    flow = problem.system.flow(path.t, path.xc, path.xd, past)
    size, speed = _squares(problem, path.xc, path.xc), _squares(problem, flow, path.xc)
    drift = jnp.where(size > 1e-10, jnp.sqrt(jnp.divide(size, speed)), jnp.inf)
    cautious = problem.signature.reads_time
    span = (1e-3 if cautious else 0.1) * (problem.t1 - path.t)
    dt = 0.01 * jnp.fmin(jnp.fmin(drift, 1 / rate), span)
    dt = jnp.where((dt > 0) & (dt < jnp.inf), dt, 1e-6).astype(path.t.dtype)
    dt, no_time, zero = lax.stop_gradient(dt), jnp.zeros_like(dt), jnp.int32(0)
    auto = isinstance(problem.method.solver, solvers.AutoStiff)
    stiff = stiffness.start(path) if auto else None
    caution = Caution(no_time, 10 * dt) if cautious else None
    return Stepper(dt, no_time, jnp.array(False), zero, zero, stiff, caution)


def attempt(problem: Problem, path: Path, plan: Plan) -> Trial:
    start, size = clocks.origin(problem, path), plan.size
    end, error, _ = solvers.prepare(problem).attempt(
        TERM, jnp.zeros_like(size), size, start, (problem, path, plan)
    )
    return Trial(size, plan.size >= plan.span, end, error)


def step(problem: Problem, path: Path) -> Path:
    """One solver step."""
    path, plan = clocks.plan_step(problem, path)
    new, _ = review(problem, path, plan, attempt(problem, path, plan))
    return new.pinned(path)


def review(
    problem: Problem, path: Path, plan: Plan, trial: Trial, other_error: Any = None
) -> tuple[Path, Flag]:
    """Move the path if the trial is good, and choose its next step size either way.

    `other_error` is a further squared error, relative to its tolerance.
    """
    move = as_move(problem, plan, trial)
    error = _squared_error(problem, path, plan, trial, move)
    if other_error is not None:
        error = jnp.maximum(error, other_error)
    error = jnp.sqrt(error)  # XLA copies no root, so all of the above is one kernel
    astray = _overshoots(problem, plan, trial)
    good, shortened = (error <= 1) & ~astray, trial.lands
    if (dtmax := clocks.longest_step(problem)) is not None:
        too_long = plan.chv & (move.elapsed > dtmax)
        error = jnp.where(too_long, jnp.maximum(error, _TOO_LONG), error)
        good &= ~too_long
    stands = good
    if path.boundaries is not None:
        shortened |= jnp.isfinite(path.boundaries.aim)
        path, move, stands = boundaries.review(problem, path, plan, move, good)
    accepted = plan.active & stands & path.running
    stepper = _resize(problem, path.stepper, plan, trial, error, good & shortened)
    stepper = _count(stepper, path.stepper, move, accepted, error)
    path = accept(problem, path, plan, move, accepted)
    path = path._replace(stepper=select(plan.active, stepper, path.stepper))
    if stepper.stiffness is not None:
        path = stiffness.watch(problem, path, plan, accepted)
    return _check_progress(problem, path, plan, move, error, accepted), accepted


def accept(problem: Problem, path: Path, plan: Plan, move: Move, where: Flag) -> Path:
    moved = select(where, apply_move(path, move), path)
    if path.history is None:
        return moved
    return history.record_step(
        problem, moved, _segment(problem, path, plan, move), where
    )


def as_move(problem: Problem, plan: Plan, trial: Trial) -> Move:
    other = clocks.hold_times(problem, trial.end.other)
    meets = other >= plan.other_span * (1 - _slack(problem))
    # Where both targets are met, the jump comes first and the save sees its result.
    elapsed, used = select(plan.chv, (other, trial.size), (trial.size, other))
    jump, stop = select(plan.chv, (trial.lands, meets), (meets, trial.lands))
    return Move(trial.end.xc, elapsed, used, trial.end.hazard, jump, stop, plan.stop)


def _slack(problem: Problem) -> Scalar:
    """The relative distance within which a step counts as on the other target."""
    return jnp.clip(problem.method.rtol, 8 * problem.eps, 1e-6)


def _overshoots(problem: Problem, plan: Plan, trial: Trial) -> Flag:
    if problem.method._locates_events:
        return jnp.array(False)
    other = trial.end.other
    backwards = plan.chv & (other < 0)
    return backwards | (other > plan.other_span * (1 + _slack(problem)))


def _squares(problem: Problem, values: Parts, sizes: Parts) -> Any:
    rtol, atol = problem.method.rtol, problem.method.atol
    pairs = zip(values, sizes, strict=True)
    # With 0 * x, a size that is not finite makes the sum NaN.
    return add_up(jnp.square(v / (atol + rtol * jnp.abs(x))) + 0 * x for v, x in pairs)


def _segment(problem: Problem, path: Path, plan: Plan, move: Move) -> history.Segment:
    def flow_at(elapsed: Scalar, xc: Parts) -> Parts:
        return clocks.flow_within(problem, path, plan, elapsed, xc)

    first = flow_at(jnp.zeros_like(move.elapsed), path.xc)
    last = flow_at(move.elapsed, move.xc)
    return history.Segment(path.t, move.elapsed, path.xc, first, move.xc, last, path.xd)


def _squared_error(
    problem: Problem, path: Path, plan: Plan, trial: Trial, move: Move
) -> Scalar:
    """The mean squared error over its tolerance; NaN if the step is no number."""
    rtol, atol = problem.method.rtol, problem.method.atol
    pairs = zip(path.xc, move.xc, strict=True)
    sizes = tuple(jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in pairs)
    squares = _squares(problem, trial.error.xc, sizes)
    if path.history is not None:
        segment = _segment(problem, path, plan, move)
        flow_at = functools.partial(clocks.flow_within, problem, path, plan)
        squares += _squares(problem, history.fit_error(segment, flow_at), sizes)
    # `atol` is in the units of xc, so it may only tighten the other clock's tolerance.
    scale = jnp.where(
        plan.chv,
        rtol * (path.stepper.age + move.elapsed) + jnp.minimum(atol, rtol / plan.rate),
        rtol * path.left + jnp.minimum(atol, rtol),
    )
    clock = jnp.square(trial.error.other / scale)
    size = problem.signature.xc.size
    # In a large state a plain mean would drown the error of the clock.
    error = jnp.maximum((squares + clock) / (size + 1), clock / 4)
    if path.boundaries is not None:
        edges = trial.end.edges, trial.error.edges
        error = jnp.maximum(error, boundaries.squared_error(problem, path, *edges))
    return lax.stop_gradient(error + 0 * trial.end.other)


def _resize(
    problem: Problem, old: Stepper, plan: Plan, trial: Trial, error: Scalar, keep: Flag
) -> Stepper:
    """The next step size. With `keep`, this step was short by choice."""
    plan, trial = lax.stop_gradient((plan, trial))
    astray = _overshoots(problem, plan, trial)
    order = solvers.prepare(problem).error_order(TERM)
    bounded = jnp.where(error < 1e10, jnp.maximum(error, 1e-10), 1e10)
    factor = _SAFETY * rough_power(bounded, -1 / order)
    factor = jnp.clip(factor, _MOST_SHRINK, _MOST_GROWTH).astype(old.dt.dtype)
    fraction = jnp.clip(_SAFETY * plan.other_span / trial.end.other, 0.1, _SAFETY)
    factor = jnp.where(astray & ~plan.chv, jnp.minimum(factor, fraction), factor)
    dt = trial.size * factor / jnp.where(plan.chv, plan.rate, 1)
    dt = jnp.where(keep, jnp.maximum(dt, old.dt), dt)
    dt = jnp.where(plan.chv & astray, jnp.maximum(dt, _MOST_SHRINK * old.dt), dt)
    if (dtmax := clocks.longest_step(problem)) is not None:
        dt = jnp.minimum(dt, dtmax)
    return old._replace(dt=dt, in_time=plan.chv & (astray | ~(error < jnp.inf)))


def _count(
    stepper: Stepper, old: Stepper, move: Move, accepted: Flag, error: Scalar
) -> Stepper:
    elapsed = jnp.where(accepted, lax.stop_gradient(move.elapsed), 0)
    if old.caution is not None:
        quiet = jnp.where(error > 1, 0, old.caution.quiet + elapsed)
        ceiling = jnp.maximum(old.caution.ceiling, _QUIET_SHARE * quiet)
        dt = jnp.minimum(stepper.dt, ceiling)
        stepper = stepper._replace(dt=dt, caution=Caution(quiet, ceiling))
    return stepper._replace(
        age=old.age + elapsed,
        in_time=stepper.in_time | (old.in_time & ~accepted),
        n_steps=old.n_steps + 1,
        n_rejected=old.n_rejected + ~accepted,
    )


def _check_progress(
    problem: Problem, path: Path, plan: Plan, move: Move, error: Scalar, accepted: Flag
) -> Path:
    """Stop a path that gets nowhere. `failures.inspect` finds out why."""
    stepper, limits = path.stepper, jnp.finfo(path.t.dtype)
    # Time is compensated, so only a wall of NaN rules out steps below its precision.
    at_wall = ~plan.chv & ~(error < jnp.inf)
    shortest = stepper.age * select(at_wall, problem.eps, problem.eps**2)
    stalls = ~(stepper.dt > jnp.maximum(shortest, 1e3 * float(limits.tiny)))
    path = path.fail_if(plan.active & stalls, STUCK)
    endless = jnp.isinf(plan.stop) & (stepper.dt > 1e-6 * float(limits.max))
    path = path.fail_if(plan.active & endless, Status.NO_NEXT_JUMP)
    # Steps that the user asked for, by `ts` or `dtmax`, are no sign of trouble.
    asked = move.reaches_stop & (plan.stop == path.next_save)
    if problem.method.dtmax is not None:
        asked |= (stepper.dt >= problem.method.dtmax) & jnp.isfinite(problem.t1)
    return count_idle(problem, path, plan.active & ~(accepted & asked))
