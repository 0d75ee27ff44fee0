"""Short steps, for a path whose jumps come faster than its flow changes.

A Runge-Kutta step calls the model seven times, which is wasted on so brief a wait. A
short step calls it twice. It is a Hermite-Taylor step in time, for y = (xc, H):

1. The slope f and its derivative f' along the flow give the parabola

       y(h) = y + h f + h² f' / 2.

   The parabola of H reaches the draw at the wait, which is a root in closed form.
2. The slope f1 at the parabola's end adds the cubic term h (f1 - f - h f') / 3. That
   term is also the error estimate, and the rates there serve the choice of a channel.

A short step never lands on a boundary or a switch. The step is accepted only if it
stays far from all of them. Otherwise the path hands over: it takes the usual
Runge-Kutta steps until its next jump.

Paths side by side gain only if nearly all take the same kind of step. So a path does
not choose afresh at each step. It keeps a tally of how well short steps do, or would
have done, and takes them while the tally is positive.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pdmpjax._compilers.trace.probes import (
    CURVES,
    SWITCHES,
    UNREADABLE,
    Kind,
    Probe,
    Prober,
)
from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.elementary import rough_power
from pdmpjax._compilers.xla.private import any_in_batch, sum_in_batch
from pdmpjax._engine.core import rates, stops
from pdmpjax._engine.core.move import integrands, make_move, refined
from pdmpjax._engine.core.parts import (
    Count,
    Flag,
    Layout,
    Parts,
    Scalar,
    pairwise,
    select,
)
from pdmpjax._engine.core.path import HELD, RUNNING, Feature, Path
from pdmpjax._engine.core.problem import DefaultSolver, Problem
from pdmpjax._engine.core.rates import Rates
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver, StepReviewer
from pdmpjax._engine.core.steps import Move, Outcome, StepPlan
from pdmpjax._engine.core.system import JUMP_METHODS

from . import clocks, tolerance
from .stepper import Stepper
from .watching.reading import between_jumps, read_method
from .watching.underflow import Underflow

# A usual step takes 3 off the tally unless a short step could have spanned this many
# mean waits. If it could, and the usual step reaches a jump, the tally gains 1. With a
# lower bar, the paths of one ensemble would disagree, and each pass would take both
# kinds of step.
_LEAST_WAITS = 0.9
# What a short step takes off the tally if it hands over. Any other short step adds 2 if
# it reaches a jump and else takes off 1, since three cost as much as a usual step.
_HANDOVER = 8
# The tally starts at -`_CREDIT`, and is raised to `_CREDIT` on turning positive. Short
# steps cap it at `_MOST_TALLY`, and usual steps do not lower it past -`_MOST_TALLY`.
# That range must outlast a spike or another brief phase of the flow.
_CREDIT, _MOST_TALLY = 64, 2**14
# A path hands over if a short step would span fewer mean waits than this.
_HOPELESS = 0.05
# `reach` is this share of the step whose error would just meet the tolerance. With
# more, many steps are rejected.
_SAFETY = 0.85
# A usual step is put off until the lanes that want one have together idled for this
# many passes per lane that takes a short step. With fewer, nearly every pass takes
# both kinds of step, and with more, too many lanes idle.
_PATIENCE = 2
# In one step an angle may change by `_SMALL_CHANGE`, any other probe by `_SHARE` of its
# distance from zero, and an exponent by the sum of both. That share keeps a parabola
# far from zero.
_SMALL_CHANGE, _SHARE = 0.5, 0.5
# For a 0/0: the divisor counts as a line if it bends by at most this share of its rise.
# A quotient that bends by at most `_STRAIGHT`² of its value has no pole, or a pole
# within that share of a step from a zero of its numerator.
_STRAIGHT = 0.02


class Slopes(NamedTuple):
    """The derivatives in time of the unknowns."""

    xc: Parts
    hazard: Scalar
    integrals: dict[str, Array]


class ShortSteps(Feature, FlowObserver, JumpObserver):
    reach: Scalar  # the longest short step that is likely to be accurate
    tally: Count
    is_on: Flag
    n_idle: Count  # passes for which the path has waited for its kind of step

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        """Whether the run can take short steps. They need native code, since XLA would
        compute both kinds of step for every path."""
        signature, method = problem.signature, problem.method
        return (
            is_native()
            and type(method.solver) is DefaultSolver
            and signature.n_channels > 0
            and not (method._has_constant_rate or method._locates_events)
            and not (problem.derivative.is_taken or signature.needs_valid_states)
            and not any(kind in UNREADABLE for _, kind, _ in signature.probes)
            and not any(each.needs_usual_steps for each in signature.features)
            and signature.unreadable <= {*JUMP_METHODS.values()}
        )

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        far, tally = jnp.full_like(path.t, jnp.inf), jnp.int32(-_CREDIT)
        return path.put(cls(far, tally, jnp.array(False), jnp.int32(0)))

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        """Update the tally after a usual step. The cubic term that a short step would
        have had in H is twice the error of the trapezoid rule."""
        if plan is None:
            return path
        assert move.rates is not None
        cubic = jnp.abs(2 * move.used - move.elapsed * sum(move.rates))
        most = _draw_tolerance(problem, before) * (move.used * (1 / _LEAST_WAITS)) ** 3
        vote = jnp.where(cubic < most, move.reaches_jump.astype(jnp.int32), -3)
        tally = jnp.where((self.tally == 0) & (vote > 0), _CREDIT, self.tally + vote)
        tally = jnp.maximum(tally, jnp.minimum(self.tally, -_MOST_TALLY))
        return path.put(self.replace(tally=jnp.where(moved, tally, self.tally)))

    def _after_short_step(
        self, path: Path, reach: Scalar, goes_on: Flag, jumps: Flag
    ) -> "ShortSteps":
        """Update the tally and `reach`. A tally that runs out drops to minus the number
        of all steps so far, so that the path tries short steps ever more rarely."""
        vote = jnp.where(jumps, 2, jnp.where(goes_on, -1, -_HANDOVER))
        tally = jnp.minimum(self.tally + vote.astype(jnp.int32), _MOST_TALLY)
        return self.replace(
            reach=jnp.where(goes_on, reach, jnp.inf),
            tally=jnp.where(tally > 0, tally, -path.get(Stepper).n_steps),
            is_on=goes_on & (tally > 0),
        )

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        """Choose the kind of step, only at draws, so `simulate` and ensembles agree."""
        is_on = self.tally > 0
        if underflow := path.find(Underflow):
            is_on &= ~underflow.has_lost
        return path.put(self.replace(is_on=jnp.where(outcome.drawn, is_on, self.is_on)))


def short_or_usual(
    problem: Problem, path: Path, usual: Callable[[Problem, Path], Path]
) -> tuple[Path, Rates]:
    """The path after a short step or a `usual` one, and the rates for a jump there.

    A path that wants a usual step may instead idle for this pass. Its steps do not
    depend on how long it idles, so neither does its result.
    """
    zeros = jnp.zeros(problem.signature.n_channels, path.t.dtype)
    blank = Rates(Layout.of(zeros).split(zeros), zeros[0], zeros[0])
    is_on, yes = path.running & path.get(ShortSteps).is_on, jnp.array(True)

    def short_step() -> tuple[Path, Rates, Flag, Flag]:
        own, stop = path.get(ShortSteps), stops.next_stop(problem, path)
        flows = stops.can_flow(problem, path, stop)
        takes_short, wants_usual = flows & is_on, flows & ~is_on
        idled = sum_in_batch(jnp.where(wants_usual, own.n_idle + 1, 0))
        is_due = idled >= _PATIENCE * sum_in_batch(takes_short.astype(jnp.int32))
        # A path that stands still has its rates checked, as if no lane were on.
        takes_usual = (wants_usual & is_due) | (path.running & ~flows)
        n_idle = jnp.where(wants_usual & ~is_due, own.n_idle + 1, 0)
        waited = path.put(own.replace(n_idle=n_idle))
        moved, now, is_known = _short_step(problem, waited, stop, takes_short)
        lacks_rates = moved.running & (moved.hazard_left <= 0) & ~is_known
        return moved, now, takes_usual, takes_usual | lacks_rates

    moved, now, takes_usual, needs_rates = lax.cond(
        any_in_batch(is_on), short_step, lambda: (path, blank, yes, yes)
    )

    def usual_step() -> tuple[Path, Rates]:
        new = _released(usual(problem, moved.fail_if(~takes_usual, HELD)))
        new, fresh = rates.checked(problem, new.fail_if(~needs_rates, HELD))
        return _released(new), select(needs_rates, fresh, now)

    return lax.cond(any_in_batch(needs_rates), usual_step, lambda: (moved, now))


def _released(path: Path) -> Path:
    return path._replace(status=jnp.where(path.status == HELD, RUNNING, path.status))


def _short_step(
    problem: Problem, path: Path, stop: Scalar, active: Flag
) -> tuple[Path, Rates, Flag]:
    """Try one short step. Returns the path, the rates at the step's end, and whether a
    jump there can use those rates."""
    own, left, gap = path.get(ShortSteps), path.hazard_left, stops.time_to(path, stop)
    model_at = functools.partial(_model_at, problem, path)
    t = clocks.time_before(problem, path, stop, jnp.zeros_like(gap))
    along = jnp.ones_like(t), problem.system.flow(t, path.xc, path.xd)
    (f, probes), (df, speeds), first = jax.jvp(model_at, (t, path.xc), along, True)
    root = jnp.sqrt(jnp.square(f.hazard) + 2 * df.hazard * left)
    wait = 2 * left / (f.hazard + root)  # NaN if the parabola never reaches the draw
    longest = own.reach
    if (dtmax := clocks.longest_step(problem, path)) is not None:
        longest = jnp.minimum(longest, dtmax)
    longest = jnp.where(gap < longest, gap, longest)
    lands = wait <= longest
    h = jnp.where(lands, wait, longest)
    gain = jax.tree.map(lambda a, b: h * (a + h / 2 * b), f, df)
    guess = tuple(map(jnp.add, path.xc, gain.xc))
    (f1, ends), last = model_at(clocks.time_before(problem, path, stop, h), guess)
    cubic = jax.tree.map(lambda a, b, c: h * (1 / 3) * (c - a - h * b), f, df, f1)
    # The cubic term has put H past the draw, or short of it, by this much time.
    excess = jnp.where(lands, cubic.hazard / f1.hazard, 0)
    gain = jax.tree.map(lambda a, b, c: a + (b - excess * c), gain, cubic, f1)
    xc, at_stop = tuple(map(jnp.add, path.xc, gain.xc)), ~lands & (h == gap)
    move = Move(xc, h - excess, gain.hazard, gain.integrals, lands, at_stop, stop)
    move = move._replace(integral_errors=cubic.integrals)
    error = _error(problem, path, move, guess, cubic)

    faults = [x < 0 for x in (*first.channels, *last.channels)]
    for probe, speed, end in zip(probes, speeds, ends, strict=True):
        faults.append(_is_near(probe, jax.tree.map(lambda x: h * x, speed), end))
    is_clear = ~pairwise(operator.or_, [x.any() for x in faults])
    is_clear &= (f1.hazard < 2 * f.hazard) & (f.hazard < 2 * f1.hazard)
    accepted, reach = active & is_clear & (error <= 1), _reach(h, error)
    goes_on = is_clear & (reach * f.hazard > _HOPELESS)

    onward = own._after_short_step(path, reach, goes_on, accepted & lands)
    stepper = path.get(Stepper).counted(move.elapsed, active, accepted)
    moved = path.put(select(active, onward, own)).put(stepper)
    moved = make_move(problem, moved, None, refined(problem, path, move), accepted)
    return moved, last, accepted & (moved.t < stop)


def _model_at(
    problem: Problem, path: Path, t: Scalar, xc: Parts
) -> tuple[tuple[Slopes, list[Probe]], Rates]:
    """The slopes, the probes with each boundary among them, and the rates."""
    values, probes, reader = {}, [], Prober(CURVES | SWITCHES)
    for name, method in between_jumps(problem.system).items():
        values[name], own = read_method(reader, method, t, xc, None, path.xd)
        probes += own
    large = float(jnp.finfo(t.dtype).max) ** 0.5  # inf switches a boundary off
    for edge in values.get("boundaries", ()):
        level = jnp.where(edge == edge, jnp.clip(edge, -large, large), 4 * large)
        probes.append(Probe(level, Kind.STEP, 0))
    channels = rates.tilted(path, values["rates"])
    total = pairwise(operator.add, [x.sum() for x in channels])
    now = Rates(channels, total, rates.intensity(problem, path, total))
    integrals = integrands(problem, path, t, xc, channels, total)
    return (Slopes(values.get("flow", xc), now.intensity, integrals), probes), now


def _is_near(start: Probe, slope: Probe, end: Probe) -> Array:
    """Whether a probe changes too much for a short step. `slope` is per step."""
    v0, dv, v1 = start.value, slope.value, end.value
    # A root of a state that rests at zero has no slope, and must not hide the rise.
    change = jnp.abs(jnp.where(dv == dv, dv, v1 - v0)) + jnp.abs(v1 - v0)
    if start.kind is Kind.ANGLE:
        return change > _SMALL_CHANGE
    if start.kind is Kind.EXPONENT:  # that of a power is infinite at a base of zero
        return (change > _SMALL_CHANGE + _SHARE * jnp.abs(v0)) & (change < jnp.inf)
    distance = v0 - jnp.round(v0) if start.kind is Kind.STAIRS else v0
    is_near = change > _SHARE * jnp.abs(distance)
    if start.numerator is None or slope.numerator is None or end.numerator is None:
        return is_near
    # A step may pass a 0/0 if the divisor v is a line, and the quotient n / v keeps to
    # its tangent. `miss` is the gap to that tangent times v0² v1, to spare divisions.
    n0, dn, n1 = start.numerator, slope.numerator, end.numerator
    miss = n1 * v0 * v0 - ((n0 + dn) * v0 - n0 * dv) * v1
    is_line = jnp.abs(v1 - v0 - dv) < _STRAIGHT * jnp.abs(dv)
    return is_near & ~(is_line & (jnp.abs(miss) < _STRAIGHT**2 * jnp.abs(n0 * v0 * v1)))


def _error(
    problem: Problem, path: Path, move: Move, xc: Parts, cubic: Slopes
) -> Scalar:
    """The square of the error over the tolerance, in the norm of the usual steps."""
    pairs = zip(path.xc, xc, strict=True)
    sizes = tuple(jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in pairs)
    limits = tolerance.allowed(problem, sizes, None, path.t)
    of_draw = jnp.square(cubic.hazard / _draw_tolerance(problem, path))
    error = tolerance.norm(problem, tolerance.squares(cubic.xc, limits), of_draw)
    more = path.ask(StepReviewer, lambda x: x.short_step_error(problem, path, move))
    return functools.reduce(jnp.maximum, more, error)


def _draw_tolerance(problem: Problem, path: Path) -> Scalar:
    """The tolerance of H. Its absolute part is `rtol`, since a draw has the mean 1."""
    return problem.method.rtol * (1 + path.hazard_left)


def _reach(h: Scalar, squared_error: Scalar) -> Scalar:
    """The next `reach`, given that the error grows as the cube of the step. An error of
    NaN gives almost zero."""
    bounded = jnp.where(squared_error < 1e30, jnp.maximum(squared_error, 1e-30), 1e30)
    return _SAFETY * h * rough_power(bounded, -1 / 6).astype(h.dtype)
