"""A pass of every loop, and its step-size control: accept a step or not, land on
targets, and size the next."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pdmpjax._compilers.trace.probes import CURVES, SWITCHES
from pdmpjax._compilers.xla.elementary import rough_power
from pdmpjax._engine.core import events, rates
from pdmpjax._engine.core.move import (
    advance_exactly,
    count_idle,
    make_move,
    refined,
    stretched,
)
from pdmpjax._engine.core.outputs import Rows
from pdmpjax._engine.core.parts import Flag, Parts, Scalar, any_of, select
from pdmpjax._engine.core.path import PAUSED, STUCK, Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import ExtraDraws, StepReviewer
from pdmpjax._engine.core.steps import Move, Point, Review, StepPlan, Trial
from pdmpjax._model.status import Status

from . import clocks, decay, solvers, tolerance
from .short_steps import ShortSteps, short_or_usual
from .stepper import Stepper
from .stiffness import Stiffness
from .watching.curves import Curves
from .watching.onset import Onset
from .watching.reading import watched
from .watching.switches import Switches
from .watching.underflow import Underflow

TERM = diffrax.ODETerm(cast(Any, clocks.field))

# As in diffrax's PIDController.
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 10.0
# The largest growth of a step, for a model that must not be tried far from its path.
# With more, the model's checks trip on wild stages. With less, the step takes longer to
# reach its usual size.
_CAUTIOUS_GROWTH = 2.0
# The error assigned to a step that outlasts `dtmax`. It about halves the next try.
_TOO_LONG = 17.0
# The tolerance of the time grows with the time since the last jump, up to this many
# mean waits at the present rate. At a steady rate few waits are longer.
_LONGEST_WAIT = 4
# The largest factor by which the rate R may change over a step in H. With more, steps
# come so near to a pole of 1/R that the error estimate fails.
_MOST_RATE_CHANGE = 2.0
# `recent_dt` fades by the factor `_MEMORY` at an accepted step, and by `_DOUBT` at a
# rejected step.
_MEMORY, _DOUBT = 0.95, 0.5
# After this many rejections in a row, a component that leaves zero is excused its
# error. Closing in on a true onset takes fewer than half as many rejections.
_MOST_HELD_AT_ZERO = 128
# The steps between two checks cost about as much as compiling another solver. The
# number must be a power of two, since it is used as a bit mask.
_STEPS_BETWEEN_STIFFNESS_CHECKS = 1024


def solver_features(problem: Problem) -> tuple[type[Feature], ...]:
    wanted = {
        Stepper: True,
        Onset: Onset.is_needed(problem),
        Curves: watched(problem, CURVES),
        Switches: watched(problem, SWITCHES),
        Underflow: Underflow.is_needed(problem),
        ShortSteps: ShortSteps.suits(problem),
        Stiffness: isinstance(problem.method.solver, solvers.AutoStiff),
    }
    return tuple(each for each in wanted if wanted[each] and problem.may_solve)


def attempt(problem: Problem, path: Path, plan: StepPlan) -> Trial:
    start, size = clocks.origin(problem, path), plan.size
    end, estimates, _ = solvers.prepare(problem).attempt(
        TERM, jnp.zeros_like(size), size, start, (problem, path, plan)
    )
    trial = Trial(size, plan.size >= plan.span, end, estimates)
    return decay.shortcut(problem, path, plan, trial)


def step(problem: Problem, path: Path) -> Path:
    """One solver step."""
    path, plan = clocks.plan_step(problem, path)
    return review(problem, path, plan, attempt(problem, path, plan))[0]


class _StepVerdict(NamedTuple):
    error: Scalar  # in units of the tolerance; NaN if the step gave NaN
    is_accurate: Flag
    is_cut: Flag  # the step passes something that a feature must land on
    keeps_size: Flag  # the step was short by choice, so the usual size still holds


def review(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    other_error: Scalar | None = None,
) -> tuple[Path, Flag]:
    """Move the path if the trial is good, and choose its next step size either way.

    This is adaptive step-size control. A step is accepted if its error e, in units of
    the tolerance, is at most 1, and the next is 0.9 e^(-1/order) times as long. A
    feature may also cut an accurate step short, to have it tried up to a crossing.

    `other_error` is a further squared error, relative to its tolerance.
    """
    move, error = _judge(problem, path, plan, trial, other_error)
    path, plan = _postponed(problem, path, plan, move, error)
    reviews = path.ask(
        StepReviewer, lambda each: each.review(problem, path, plan, move)
    )
    verdict = _verdict(problem, path, plan, trial, move, error, reviews)
    is_good = plan.active & verdict.is_accurate & ~verdict.is_cut

    # Each reviewer hears the verdict, and may yet fail the path.
    stands = is_good
    if problem.method._locates_events:  # such a step is undone back to the jump
        stands &= move.used < path.hazard_left
    for each in reviews:
        path, move = each.conclude(path, move, verdict.is_accurate, stands)
    accepted = is_good & path.running

    path = path.put(_next_stepper(problem, path, plan, trial, move, verdict, accepted))
    path = make_move(problem, path, plan, move, accepted)
    return _check_progress(problem, path, plan, move, verdict.error, accepted), accepted


def _postponed(
    problem: Problem, path: Path, plan: StepPlan, move: Move, error: Scalar
) -> tuple[Path, StepPlan]:
    """A step that some feature cannot judge yet counts as not taken."""
    is_accurate = plan.active & (error <= 1)
    answers = path.ask(
        StepReviewer, lambda each: each.postpone(problem, path, move, is_accurate)
    )
    for feature, waits in answers:
        path, plan = path.put(feature), plan._replace(active=plan.active & ~waits)
    return path, plan


def _verdict(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    move: Move,
    error: Scalar,
    reviews: list[Review],
) -> _StepVerdict:
    excused = any_of(each.excuses_error for each in reviews) & (error < jnp.inf)
    error = jnp.where(excused, 0, error) if reviews else error
    is_accurate = (error <= 1) & ~_dependent_clock_fails(problem, path, plan, trial)
    if (dtmax := clocks.longest_step(problem, path)) is not None:
        too_long = plan.chv & (move.elapsed > dtmax)
        error = jnp.where(too_long, jnp.maximum(error, _TOO_LONG), error)
        is_accurate &= ~too_long
    is_cut = any_of(~each.stands for each in reviews)
    limits = path.ask(StepReviewer, lambda each: each.step_limit())
    was_limited = (limit < path.get(Stepper).dt for limit in limits)
    keeps_size = is_accurate & any_of([trial.lands, is_cut, *was_limited])
    keeps_size |= any_of(each.explains_error for each in reviews)
    return _StepVerdict(error, is_accurate, is_cut, keeps_size)


def _next_stepper(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    move: Move,
    verdict: _StepVerdict,
    accepted: Flag,
) -> Stepper:
    """The `Stepper` for the next step: its size, its clock and the counters."""
    old, is_cut = path.get(Stepper), verdict.is_cut
    new = _resize(problem, path, plan, trial, verdict.error, verdict.keeps_size)
    # In the CHV clock a step cannot be cut to a time: it might repeat for ever.
    new = new.replace(forces_time_clock=new.forces_time_clock | is_cut)
    for limit in path.ask(StepReviewer, lambda each: each.step_limit()):
        # The first guess at a step may have been out by any factor.
        proven = jnp.minimum(new.recent_dt, jnp.maximum(old.age, limit))
        new = new.replace(recent_dt=select(is_cut, proven, new.recent_dt))
    if problem.method.atol is None:
        pairs = zip(path.xc, move.xc, strict=True)
        leaves_zero = any_of(jnp.any((a == 0) & (b != 0)) for a, b in pairs) & ~is_cut
        held = old.n_held_at_zero + leaves_zero
        held = jnp.where(leaves_zero & verdict.is_accurate, 0, held)
        new = new.replace(n_held_at_zero=held)
    elapsed = lax.stop_gradient(move.elapsed)
    recent = jnp.maximum(_MEMORY * old.recent_dt, elapsed)
    new = new.replace(
        recent_dt=jnp.where(accepted, recent, _DOUBT * new.recent_dt),
        forces_time_clock=new.forces_time_clock | (old.forces_time_clock & ~accepted),
    )
    return select(plan.active, new, old).counted(elapsed, plan.active, accepted)


def as_move(problem: Problem, plan: StepPlan, trial: Trial) -> Move:
    dependent = problem.derivative.timing(trial.end.dependent)
    meets = dependent >= plan.dependent_span * (1 - _slack(problem))
    if problem.derivative.moves_times and not problem.method._locates_events:
        trial = _held_on_target(plan, trial, meets & ~trial.lands)
        dependent = trial.end.dependent
    # Where both targets are met, the jump comes first and the save sees its result.
    elapsed, used = select(plan.chv, (dependent, trial.size), (trial.size, dependent))
    jump, stop = select(plan.chv, (trial.lands, meets), (meets, trial.lands))
    move = Move(trial.end.xc, elapsed, used, trial.end.integrals, jump, stop, plan.stop)
    return stretched(move, plan.stretch)


def _held_on_target(plan: StepPlan, trial: Trial, meets: Flag) -> Trial:
    """Give a step that meets the dependent clock's target by chance the derivative of
    that target.

    The step's values do not change.
    """
    slope, miss = (
        lax.stop_gradient(trial.estimates.last),
        plan.dependent_span - trial.end.dependent,
    )
    meets &= slope.dependent > 0
    miss = jnp.where(meets, miss, 0) / jnp.where(meets, slope.dependent, 1)
    more = miss - lax.stop_gradient(miss)
    end = jax.tree.map(
        lambda x, dx: x + more * jnp.where(meets, dx, 0), trial.end, slope
    )
    return trial._replace(size=trial.size + more, end=end)


def _slack(problem: Problem) -> Scalar:
    """Within this relative distance, the dependent clock counts as on its target."""
    return jnp.clip(problem.method.rtol, 8 * problem.eps, 1e-6)


def _dependent_clock_fails(
    problem: Problem, path: Path, plan: StepPlan, trial: Trial
) -> Flag:
    """Whether the dependent clock passed its target, or ran so unevenly that the error
    estimate cannot be trusted.

    In H the slope of the time is 1 / R. Where R heads for zero that has a pole, which
    the solver's stages can miss.
    """
    dependent = trial.end.dependent
    overshoots = dependent > plan.dependent_span * (1 + _slack(problem))
    if problem.method._locates_events:  # no root can be sought inside an onset's step
        onset = path.find(Onset)
        return overshoots & onset.is_on if onset else jnp.array(False)
    first, last = trial.estimates.first.dependent, trial.estimates.last.dependent
    is_steep = jnp.maximum(first, last) > _MOST_RATE_CHANGE * jnp.minimum(first, last)
    return (plan.chv & ((dependent < 0) | is_steep)) | overshoots


def _judge(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    other_error: Array | None,
) -> tuple[Move, Scalar]:
    """The move, and its error in units of the tolerance; NaN if the step gave NaN.

    The error is the root mean square of the embedded estimate over atol + rtol |x|, as
    in diffrax's `PIDController`. The dependent clock counts as one more component, and
    any feature may hold the step to an error of its own.
    """

    def flow(slope: Point) -> Parts:
        per_time = 1 / jnp.where(plan.chv, slope.dependent, 1)
        return lax.stop_gradient(tuple(part * per_time for part in slope.xc))

    def rate(slope: Point) -> Scalar:
        per_time = 1 / jnp.where(plan.chv, slope.dependent, 1)
        return jnp.where(plan.chv, per_time, slope.dependent)

    estimates = trial.estimates
    move, errors = as_move(problem, plan, trial), estimates.error.xc
    move = move._replace(
        flows=(flow(estimates.damped_first), flow(estimates.last)),
        rates=(rate(estimates.first), rate(estimates.last)),
        integral_errors=estimates.error.integrals,
    )
    move = refined(problem, path, move)
    of_state = _state_error(problem, path, plan, trial, move, errors)
    of_clock = jnp.square(
        estimates.error.dependent / _clock_tolerance(problem, path, plan, trial, move)
    )
    error = tolerance.norm(problem, of_state, of_clock)
    for own in path.ask(
        StepReviewer, lambda each: each.step_error(problem, path, move)
    ):
        error = jnp.maximum(error, own)
    if other_error is not None:
        error = jnp.maximum(error, other_error)
    # The term 0 * dependent makes the error NaN if the dependent clock is not finite.
    return move, jnp.sqrt(lax.stop_gradient(error + 0 * trial.end.dependent))


def _state_error(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    move: Move,
    errors: Parts,
) -> Scalar:
    """The sum of the squared errors of `xc`, each over its own tolerance."""
    pairs = zip(path.xc, move.xc, strict=True)
    sizes = tuple(jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in pairs)
    noise = trial.estimates.flow_noise
    limits = tolerance.allowed(problem, sizes, noise, move.elapsed)
    if problem.method.atol is None:
        # Growth from zero like t**6 has the same relative error at any step size.
        stepper = path.get(Stepper)
        instant = move.elapsed <= stepper.instant(problem, plan.stop - path.t)
        # Rounding noise may move a component off zero, and a shorter step then leaves
        # it at zero and gets no further.
        instant |= stepper.n_held_at_zero >= _MOST_HELD_AT_ZERO
        # The limit of a component at zero includes a share of its own error. Without
        # that, error / limit could overflow, and be mistaken for a flow that is NaN.
        share = jnp.where(instant, 2, problem.eps).astype(path.t.dtype)
        limits = tuple(
            jnp.where(x == 0, limit + share * jnp.abs(error), limit)
            for x, limit, error in zip(path.xc, limits, errors, strict=True)
        )
    more = path.ask(
        StepReviewer, lambda each: each.state_error(problem, path, plan, move)
    )
    total = sum(tolerance.squares(each, limits) for each in (errors, *more))
    return jnp.asarray(total, path.t.dtype)


def _clock_tolerance(
    problem: Problem, path: Path, plan: StepPlan, trial: Trial, move: Move
) -> Scalar:
    unit = jnp.where(
        plan.chv, jnp.fmin(1 / plan.rate, trial.estimates.last.dependent), 1
    )
    # In a brief burst after a long wait, a small error of the time is a large one of H.
    wait = jnp.minimum(path.get(Stepper).age, _LONGEST_WAIT * unit) + move.elapsed
    size = jnp.where(plan.chv, wait, path.hazard_left)
    return problem.method.rtol * size + tolerance.of_clock(problem, unit)


def _resize(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    trial: Trial,
    error: Scalar,
    keep: Flag,
) -> Stepper:
    """The next step size, by an I-controller: h is multiplied by 0.9 e^(-1/order).

    The size is stored as a time, so a step in H is divided by the rate. With `keep`,
    this step was short by choice, so the size from before it is not lowered.
    """
    old, (plan, trial) = path.get(Stepper), lax.stop_gradient((plan, trial))
    clock_fails = _dependent_clock_fails(problem, path, plan, trial)
    order = solvers.prepare(problem).error_order(TERM)
    bounded = jnp.where(error < 1e10, jnp.maximum(error, 1e-10), 1e10)
    factor = _SAFETY * rough_power(bounded, -1 / order)
    most = _CAUTIOUS_GROWTH if problem.signature.needs_valid_states else _MOST_GROWTH
    factor = jnp.clip(factor, _MOST_SHRINK, most).astype(old.dt.dtype)
    fraction = jnp.clip(
        _SAFETY * plan.dependent_span / trial.end.dependent, 0.1, _SAFETY
    )
    factor = jnp.where(clock_fails & ~plan.chv, jnp.minimum(factor, fraction), factor)
    dt = trial.size * factor / jnp.where(plan.chv, plan.rate, 1)
    dt = jnp.where(keep, jnp.maximum(dt, old.dt), dt)
    dt = jnp.where(plan.chv & clock_fails, jnp.maximum(dt, _MOST_SHRINK * old.dt), dt)
    if (dtmax := clocks.longest_step(problem, path)) is not None:
        dt = jnp.minimum(dt, dtmax)
    return old.replace(
        dt=dt, forces_time_clock=plan.chv & (clock_fails | ~(error < jnp.inf))
    )


def _check_progress(
    problem: Problem,
    path: Path,
    plan: StepPlan,
    move: Move,
    error: Scalar,
    accepted: Flag,
) -> Path:
    """Stop a path that gets nowhere. `failures.inspect` finds out why."""
    stepper, limits = path.get(Stepper), jnp.finfo(path.t.dtype)
    # Time is compensated, so a step below the precision of t still makes progress. Only
    # where the model gives NaN does so small a step count as a stall.
    at_wall = ~plan.chv & jnp.isnan(error)
    shortest = stepper.age * select(at_wall, problem.eps, problem.eps**2)
    stalls = ~(stepper.dt > jnp.maximum(shortest, 1e3 * float(limits.tiny)))
    path = path.fail_if(plan.active & stalls, STUCK)
    endless = jnp.isinf(plan.stop) & (stepper.dt > 1e-6 * float(limits.max))
    path = path.fail_if(plan.active & endless, Status.NO_NEXT_JUMP)
    # Steps that the user asked for, by `ts` or `dtmax`, are no sign of trouble.
    asked = move.reaches_stop & (plan.stop == path.next_save)
    if problem.method.dtmax is not None:
        asked |= (stepper.dt >= problem.method.dtmax) & jnp.isfinite(problem.t1)
    path = count_idle(problem, path, plan.active & ~(accepted & asked))
    if not problem.may_restart:
        return path
    is_time = stepper.n_steps & (_STEPS_BETWEEN_STIFFNESS_CHECKS - 1) == 0
    return path.fail_if(plan.active & is_time, PAUSED)


class Pass(NamedTuple):
    flowed: Path
    settled: Path
    rows: Rows


def one_pass(
    problem: Problem, path: Path, follow_flow: Callable[[Problem, Path], Path]
) -> Pass:
    """Move towards the next jump or stop, and then do what is due there.

    The loops differ only in `follow_flow`: one step of the solver, a whole solve, or
    the review of a step that was tried with its tangents.
    """
    if problem.may_advance_exactly:
        path, now = advance_exactly(problem, path)
        if problem.signature.is_constant and not path.each(ExtraDraws):
            return Pass(path, *events.settle(problem, path, now))
    if path.find(ShortSteps):
        path, now = short_or_usual(problem, path, follow_flow)
        return Pass(path, *events.settle(problem, path, now))
    if problem.may_solve:
        path = follow_flow(problem, path)
    return Pass(path, *events.settle(problem, *rates.checked(problem, path)))
