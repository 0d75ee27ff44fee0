"""A path whose random jumps are those of a record, and no others.

The filter runs such a path from one row of the record to the next. A row's term of the
log-likelihood is log r_k - H, where H integrates the total rate since the row before.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pdmpjax._engine.core.parts import Count, Flag, Parts, Scalar, add_up
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.rates import rate_of
from pdmpjax._engine.core.roles import (
    FlowObserver,
    JumpObserver,
    StepReviewer,
    Tilting,
)
from pdmpjax._engine.core.steps import Instant, Move, Outcome, StepPlan
from pdmpjax._engine.core.stops import has_ended

# A step's error of H must stay below `rtol` times the sum of its gain of H and this
# constant. H has no unit, and a usual wait gains 1.
_LEAST_HAZARD = 0.1


class Recorded(Feature, Tilting, FlowObserver, JumpObserver, StepReviewer):
    hazard: Scalar  # H
    pending: Count  # the channel that is to fire when the path goes on, or -1

    has_tangent = needs_solver = needs_usual_steps = True

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(jnp.zeros_like(path.t), jnp.int32(-1)))

    def tilted(self, channels: Parts) -> Parts:
        """The rate 1 for the pending channel and 0 for the others. A rate that is not
        finite becomes NaN, and fails the path."""
        is_whole = channels[0].ndim > 0
        which = [lax.iota(jnp.int32, channels[0].size)] * is_whole
        pairs = zip(channels, which or range(len(channels)), strict=True)
        return tuple(0 * lax.stop_gradient(x) + (k == self.pending) for x, k in pairs)

    def integrands(self, at: Instant) -> dict[str, Array]:
        channels = at.system.rates(at.t, at.xc, at.xd, at.past)
        return {"recorded": add_up(jnp.where(x < 0, 0, x) for x in channels)}

    def step_error(self, problem: Problem, path: Path, move: Move) -> Scalar:
        assert move.integral_errors is not None
        size = jnp.abs(move.integrals["recorded"]) + _LEAST_HAZARD
        return jnp.square(move.integral_errors["recorded"] / problem.method.rtol / size)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        gain = jnp.where(moved, move.integrals["recorded"], 0)
        return path.put(self.replace(hazard=self.hazard + gain))

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        return path.put(
            self.replace(pending=jnp.where(outcome.drawn, -1, self.pending))
        )

    def rate(self, problem: Problem, path: Path, channel: Count) -> Scalar:
        """The model's own rate of `channel`, or 1 for a row without an event."""
        inputs = problem, path.t, path.xc, path.xd
        own, t, xc, xd = problem.derivative.only_if(channel >= 0, inputs)
        channels = own.system.rates(t, xc, xd, path.past(problem, t))
        rate = rate_of(channels, jnp.maximum(channel, 0))
        return jnp.where(channel < 0, 1, jnp.where(has_ended(problem, path), 0, rate))

    def scored(
        self, problem: Problem, path: Path, channel: Count
    ) -> tuple[Path, Scalar]:
        """The path with the row's jump pending, and the row's term. A jump that cannot
        happen is not made, since the model may fail in the state that it leads to."""
        rate = self.rate(problem, path, channel)
        is_impossible = rate <= 0
        term = jnp.log(jnp.where(is_impossible, 1, rate)) - self.hazard
        onward = Recorded(jnp.zeros_like(term), jnp.where(is_impossible, -1, channel))
        return path.put(onward), jnp.where(is_impossible, -jnp.inf, term)
