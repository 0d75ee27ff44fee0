"""Integrals and running maxima of the user's functions along a path.

Both kinds of function are integrated beside the state and watched as the flow is. So no
step passes over a switch or a pulse in them, and a maximum's function is resolved too.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from pdmpjax._engine.core.move import end_time
from pdmpjax._engine.core.outputs import Functional
from pdmpjax._engine.core.parts import Flag, Scalar, all_finite, constant
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, StepReviewer
from pdmpjax._engine.core.steps import Instant, Move, Review, StepPlan
from pdmpjax._engine.core.system import System
from pdmpjax._engine.ode import tolerance
from pdmpjax._engine.ode.crossing import Course, Locator
from pdmpjax._engine.ode.dense_output import Quintic
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._engine.ode.watching.switches import measured
from pdmpjax._model.leaves import leaf_keys
from pdmpjax._model.status import Status

Values = Float[Array, " values"]

# A cubic may understate a peak, so its rise above the step's ends counts this many
# times. A smaller factor could miss a record, and a larger one cuts steps at peaks that
# set none.
_DOUBT = 1.5
# A hop across a switch is excused its error if it is at most this share of a usual
# step. A path that rests on a switch takes longer steps, which are not excused.
_HOP = 0.01


class Integrals(Feature, Functional, FlowObserver, StepReviewer):
    """The integrals along the path of each entry of `System.integrands`."""

    totals: Values
    carries: Values  # what rounding has dropped from the totals
    sizes: Values  # about the integrals of the absolute values

    has_tangent = True

    @classmethod
    def used_by(cls, system: System) -> bool:
        return bool(system.functionals)

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        totals = jnp.hstack(
            [
                _earlier(problem, name, 0)
                if name == "integrals"
                else jnp.zeros(layout.size, path.t.dtype)
                for name, layout in problem.signature.functionals
            ]
        )
        zeros = jnp.zeros_like(totals)
        return path.put(cls(totals, zeros, zeros))

    def integrands(self, at: Instant) -> dict[str, Array]:
        return {"functionals": at.system.integrands(at.t, at.xc, at.xd)}

    def step_error(self, problem: Problem, path: Path, move: Move) -> Scalar | None:
        """The tolerance is a share of what a usual step adds. A share of the whole
        integral would grow with the length of the run."""
        if not problem.signature.functionals_drift:
            return None
        own, problem, path, move = constant((self, problem, path, move))
        h, recent = move.elapsed, path.get(Stepper).recent_dt
        error, height = own._error_and_height(problem, path, move)
        (noise,) = tolerance.noise_of("functionals", problem, path, path.t, path.xc)
        limit = problem.method.rtol * jnp.maximum(h, recent) * height + h * noise
        # Growth from zero like t**6 has the same relative error at any step size.
        gap = jnp.where(move.stop < jnp.inf, move.stop - path.t, recent)
        is_instant = h <= tolerance.negligible_share(problem) * gap
        is_instant &= own.sizes == 0
        if move.switches is not None:  # no shorter step could cross a switch better
            _, _, across = measured(move)
            hops = (across.is_hop & (across.course.d0 != 0)).any()
            is_instant |= hops & (h <= _HOP * path.get(Stepper).dt)
        is_moot = (error == 0) | (is_instant & jnp.isfinite(error))
        return jnp.square(jnp.where(is_moot, 0, error / limit)).sum()

    def short_step_error(
        self, problem: Problem, path: Path, move: Move
    ) -> Scalar | None:
        """If the integrand changes by a share x in the step, the cubic term is about x²
        of the gain, and the error that it leaves is x³."""
        if not problem.signature.functionals_drift:
            return None
        error, height = self._error_and_height(problem, path, move)
        share = jnp.where(error == 0, 0, jnp.abs(error) / (move.elapsed * height))
        return (share**3).sum() / problem.method.rtol**2

    def _error_and_height(
        self, problem: Problem, path: Path, move: Move
    ) -> tuple[Values, Values]:
        """The step's error of each integral, and the integrand's height: its mean size
        in this step or in the run so far, whichever is larger."""
        assert move.integral_errors is not None
        gain = jnp.abs(move.integrals["functionals"])
        span = jnp.where(move.elapsed > 0, move.elapsed, 1)
        usual = (self.sizes + gain) / (path.t - problem.t0 + span)
        return move.integral_errors["functionals"], jnp.maximum(gain / span, usual)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        """The totals use Kahan's compensated summation, as the path's time does."""
        gain = jnp.where(moved & (move.elapsed > 0), move.integrals["functionals"], 0)
        added = jnp.where(before.is_counting, gain, 0) + self.carries
        totals = self.totals + added
        carries = lax.stop_gradient(added - (totals - self.totals))
        sizes = self.sizes + lax.stop_gradient(jnp.abs(gain))
        path = path.fail_if(~all_finite([gain]), Status.FLOW_NOT_FINITE)
        return path.put(Integrals(totals, carries, sizes))

    def report(self, problem: Problem, path: Path) -> dict[str, PyTree]:
        """The integrals of a maximum's function come first, and are left out."""
        layout = dict(problem.signature.functionals).get("integrals")
        if layout is None:
            return {}
        return {"integrals": layout.unravel(self.totals[-layout.size :])}


class Highest(Locator, Functional, FlowObserver):
    """A step that may hold a new record inside it is cut, to end on that peak."""

    records: Values

    has_tangent = needs_usual_steps = True

    @classmethod
    def used_by(cls, system: System) -> bool:
        return "highest" in (system.functionals or ())

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        far = jnp.full_like(path.t, jnp.inf)
        return path.put(cls(far, _earlier(problem, "highest", -jnp.inf)))

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review | None:
        if not problem.signature.functionals_drift:
            return None
        records, problem, path, move = constant((self.records, problem, path, move))
        h, (g0, slope0), (g1, slope1) = move.elapsed, *_ends(problem, path, move)
        course, ends = Course(g0, h * slope0, g1, h * slope1), jnp.maximum(g0, g1)
        peak = course.cubic.turns()[1]
        rise = Quintic.through(*course).at(peak) - ends
        least = tolerance.negligible_share(problem) * (jnp.abs(g0) + jnp.abs(g1))
        matters = (rise > least) & (ends + _DOUBT * rise > records)
        cut = jnp.where(matters, peak, jnp.inf).min()
        is_cut = (cut < 1) & (h > path.get(Stepper).instant(problem))
        is_cut &= lax.stop_gradient(plan.active) & path.is_counting

        def conclude(path: Path, move: Move, good: Flag, accepted: Flag) -> tuple:
            onward = path.get(Highest).after_discontinuity(accepted)
            return path.put(onward.cut_to(cut * h, is_cut & good)), move

        return Review(~is_cut, conclude)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        first, last = _values(problem, before), _values(problem, path)
        is_higher = first > self.records
        if problem.derivative.is_taken and move.flows is not None:
            ends = _ends(*constant((problem, before, move)))
            first, last, is_corner = _at_corner(
                move, first, last, ends[0][1], ends[1][1]
            )
            is_higher |= is_corner & (first == self.records)
        records = _higher(jnp.where(is_higher, first, self.records), last)
        counts = moved & before.is_counting
        path = path.fail_if(counts & jnp.isnan(last).any(), Status.FLOW_NOT_FINITE)
        return path.put(self.replace(records=jnp.where(counts, records, self.records)))

    def report(self, problem: Problem, path: Path) -> dict[str, PyTree]:
        records = _higher(self.records, _values(problem, path))
        layout = dict(problem.signature.functionals)["highest"]
        return {"highest": layout.unravel(records)}


def _at_corner(
    move: Move, first: Values, last: Values, rise: Values, fall: Values
) -> tuple[Values, Values, Array]:
    """The values at a step's ends, with the tangent of a peak at a switch between them.

    Such a peak moves with the time of the switch. At a discontinuity, `move.crossing`
    holds that delay. At a kink the peak is where the two sides meet, which have the
    slopes `rise` and `fall`. The third result says which entries have such a corner.
    """
    crosses, delay = move.crossing or (False, 0)
    turns = (rise > 0) & (fall < 0) & jnp.logical_not(crosses)
    share = jnp.where(turns, rise, 0) / jnp.where(turns, rise - fall, 1)
    apart = jnp.where(turns, last - first, 0)
    apart -= lax.stop_gradient(apart)
    first += share * apart + jnp.where(crosses, rise, 0) * delay
    last += (share - 1) * apart + jnp.where(crosses, fall, 0) * delay
    return first, last, turns | crosses


def _higher(records: Values, values: Values) -> Values:
    """Not `maximum`, which would share a derivative between values that tie."""
    return jnp.where(values <= records, records, values)


def _values(problem: Problem, path: Path) -> Values:
    return problem.system.functional("highest", path.t, path.xc, path.xd)


def _ends(problem: Problem, path: Path, move: Move) -> list[tuple[Values, Values]]:
    """A maximum's function and its slope in time, at the two ends of a step."""
    assert move.flows is not None

    def values(t: Scalar, xc: tuple) -> Values:
        return _values(problem, path._replace(t=t, xc=xc))

    points = (path.t, path.xc), (end_time(path, move), move.xc)
    pairs = zip(points, move.flows, strict=True)
    return [jax.jvp(values, at, (jnp.ones_like(path.t), flow)) for at, flow in pairs]


def _earlier(problem: Problem, name: str, otherwise: float) -> Values:
    """What the run before this one had reached, entry by entry."""
    shapes, pause = (
        dict(problem.signature.functionals)[name].shapes,
        problem.start.pause,
    )
    memory, parts = {} if pause is None else pause.memory, []
    for key, like in leaf_keys(name, shapes).items():
        old = memory.get(key, jnp.full(like.shape, otherwise, like.dtype))
        if old.shape != like.shape:
            raise ValueError(
                f"`start` has `{key}` of the shape {old.shape}, and this run of "
                f"{like.shape}. To begin anew, return a dict with another name."
            )
        parts.append(old.astype(like.dtype).ravel())
    return jnp.hstack(parts)
