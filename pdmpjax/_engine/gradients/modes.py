"""The two derivatives of a run, which differ in what they hold fixed."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from pdmpjax._compilers.trace.probes import DISCONTINUOUS, Prober
from pdmpjax._compilers.trace.walk import depends_on_first
from pdmpjax._engine.core import rates
from pdmpjax._engine.core.draws import seed_of
from pdmpjax._engine.core.parts import Flag, Scalar, select
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Derivative, Problem
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver
from pdmpjax._engine.core.steps import Instant, Move, Outcome, StepPlan, Trial
from pdmpjax._engine.ode.stepper import Stepper
from pdmpjax._engine.ode.watching.reading import between_jumps, read_method, watched
from pdmpjax._engine.run.describe import example_arguments, methods_in_use
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status

from .chosen import ChosenLeaves
from .moving import blind_spots
from .moving.crossings import Crossings
from .moving.stretch import Stretch


class HeldFixed(NamedTuple):
    """Values whose tangents are checked, listed under the status to fail with."""

    still: dict[int, list[Array]]  # their tangents must be zero
    slow: dict[int, list[Array]]  # their tangents may be up to 1 in size


class Mode(Derivative):
    is_taken: ClassVar[bool] = True
    # The tolerance of the tangents is never tighter than this.
    least_rtol: ClassVar[float]
    moves_state: ClassVar[bool] = True

    def features(self, problem: Problem) -> tuple[type, ...]:
        return (
            (Crossings,)
            if watched(problem, DISCONTINUOUS) and problem.may_solve
            else ()
        )

    def stage_time(self, t: Scalar, inside: Scalar) -> Scalar:
        return lax.stop_gradient(inside) + (t - lax.stop_gradient(t))

    def only_if(self, happens: Flag, inputs: PyTree) -> PyTree:
        """A jump that does not happen may be NaN, and must not reach the gradient."""
        floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
        return eqx.combine(select(happens, floats, lax.stop_gradient(floats)), rest)

    def moving_fields(self, path: Path) -> set[str]:
        """The fields of a path that have derivatives."""
        if self.moves_times:
            return {"xc", "xd", "t", "hazard_left", "next_save"}
        return {"xc", "xd", "t"} if path.find(Stretch) else {"xc", "xd"}

    def check_argument(self, name: str) -> None:
        """Refuse to differentiate this field of a `Problem`."""

    def clock_error(
        self, path: Path, plan: StepPlan, trial: Trial, d_trial: Trial
    ) -> Array:
        """The step's relative error in the tangent of the integrated rate, or of the
        time if the step's clock is that integral."""
        raise NotImplementedError

    def watched(self, problem: Problem, first: Path, *paths: Path) -> HeldFixed:
        """The values to check at the start, or after a pass. In a pass `first` has
        flowed to `paths[0]`, which has jumped to `paths[1]`."""
        last, found = (first, *paths)[-1], HeldFixed({}, {})
        if crossings := last.find(Crossings):
            found.still[Status.MOVING_SWITCH] = [crossings.unseen]
            found.slow[Status.MOVING_SWITCH] = [crossings.drift]
        found.still[Status.UNREADABLE_GRADIENT] = blind_spots.unread(problem, last)
        return found


class FixedDraws(Mode):
    """The pathwise derivative, or reparameterisation: the draws S_n stay as they are.

    The time T of a jump solves H(T) = S, so it moves by dT = -dH / R. That is exact for
    one path. In a mean it misses the paths on which another channel would have fired,
    or on which a jump would pass a save.
    """

    moves_times: ClassVar[bool] = True
    least_rtol = 0.0

    def clock_error(
        self, path: Path, plan: StepPlan, trial: Trial, d_trial: Trial
    ) -> Array:
        size = jnp.where(plan.chv, path.get(Stepper).age + trial.end.dependent, 1)
        return d_trial.estimates.error.dependent / (
            size + jnp.abs(d_trial.end.dependent)
        )


class LogLikelihood(Feature, FlowObserver, JumpObserver):
    """The sum of log r_k over the jumps so far, less the integral of the total rate."""

    value: Scalar

    has_tangent: ClassVar[bool] = True

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(jnp.zeros_like(path.t)))

    def integrands(self, at: Instant) -> dict[str, Array]:
        return {"hazard": at.total_rate}

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        value = jnp.where(moved, self.value - move.integrals["hazard"], self.value)
        return path.put(LogLikelihood(value))

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        if not outcome.channels:
            return path
        rate = rates.rate_of(outcome.channels, outcome.which)
        if stretch := path.find(Stretch):
            rate *= stretch.pace
        rate = jnp.where(outcome.kind == JumpKind.RANDOM, rate, 1)
        return path.put(LogLikelihood(self.value + jnp.log(rate)))


class FixedTimes(Mode):
    """The likelihood-ratio, or score-function, derivative: the jumps stay as they are.

    With L the path's `LogLikelihood`, and df the change of f at fixed jumps,

        d E[f] = E[df + (f - b) dL]

    for any b that does not depend on the path, since E[dL] = 0.
    """

    has_score: ClassVar[bool] = True
    # Sampling noise hides any finer error in the gradient of a mean.
    least_rtol = 1e-4

    def features(self, problem: Problem) -> tuple[type, ...]:
        stretch = (Stretch,) if Stretch.is_needed(problem) else ()
        return LogLikelihood, *stretch, *super().features(problem)

    def timing(self, value: PyTree) -> PyTree:
        return lax.stop_gradient(value)

    def score(self, path: Path) -> Scalar:
        return path.get(LogLikelihood).value

    def check_argument(self, name: str) -> None:
        if name not in ("system", "start", "method", "save"):
            raise TypeError(
                f"px.expectation cannot be differentiated with respect to `{name}`. "
                "Pass gradient=px.Differences(), or rescale time inside the model."
            )

    def clock_error(
        self, path: Path, plan: StepPlan, trial: Trial, d_trial: Trial
    ) -> Array:
        end, error = (
            x.integrals["hazard"] for x in (d_trial.end, d_trial.estimates.error)
        )
        return error / (1 + jnp.abs(end))

    def watched(self, problem: Problem, first: Path, *paths: Path) -> HeldFixed:
        still, slow = super().watched(problem, first, *paths)
        still[Status.MOVING_FORCED_JUMP] = blind_spots.timing(
            problem, *paths or [first]
        )
        if paths:
            zeros = blind_spots.zero_rates(problem, first, paths[0])
            still[Status.ZERO_RATE_GRADIENT] = zeros
        return HeldFixed(still, slow)


class FixedPaths(FixedTimes):
    """`FixedTimes` for parameters that enter only the rates. With its jumps held fixed
    the whole path then stands still, so only the score needs tangents."""

    moves_state: ClassVar[bool] = False

    @staticmethod
    def suits(problem: Problem, chosen: ChosenLeaves) -> bool:
        signature = problem.signature
        if not all(name.startswith("system.model.") for name in chosen.names):
            return False
        if signature.n_lags or signature.functionals or signature.unreadable:
            return False

        def all_but_the_rates(parameters: list[Array]) -> list:
            own = for_path(chosen.put(problem, parameters), 0)
            system, examples = own.system, example_arguments(signature)
            (t, xc, xd), key = examples["ends"], examples["jump"][-1]
            results = [own.start.draw(system.method, seed_of(key))]
            results += [own.save and own.save(t, xc, xd)]
            for name, arguments in methods_in_use(system, own.start, examples).items():
                if name not in ("rates", "rate_bound"):
                    results.append(system.apply(name, *arguments))
            if system.has("rates"):  # the parameters must not move a step of the rates
                state = signature.xc.split(xc), None, signature.xd.split(xd)
                rates = between_jumps(system)["rates"]
                results += read_method(Prober(DISCONTINUOUS), rates, t, *state)[1]
            return eqx.filter(results, eqx.is_array)

        return not depends_on_first(all_but_the_rates, chosen.get(problem))

    def moving_fields(self, path: Path) -> set[str]:
        return set()


def mode_of(problem: Problem) -> Mode:
    assert isinstance(problem.derivative, Mode)
    return problem.derivative
