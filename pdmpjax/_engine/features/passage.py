"""Stopping a path when a score first reaches a level, and tracking its weight.

Only the model that `px.probability` wraps around the user's has such a score.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core import rates, stops
from pdmpjax._engine.core.initial import Memory
from pdmpjax._engine.core.outputs import whole_state
from pdmpjax._engine.core.parts import Flag, Parts, Scalar, constant
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import (
    EventSource,
    FlowObserver,
    JumpObserver,
    Remembered,
    Terminal,
    Tilting,
)
from pdmpjax._engine.core.steps import Instant, Move, Outcome, StepPlan
from pdmpjax._engine.core.system import System
from pdmpjax._model.solution import JumpKind

from .boundaries import Boundaries


class Passage(Feature, Terminal, EventSource, FlowObserver, JumpObserver, Remembered):
    """Ends a path when its score reaches the level. If the flow can move the score, an
    extra boundary makes a step end exactly there."""

    best: Scalar  # the highest score so far
    is_over: Flag  # the level is reached, or the stage has ended in another way

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.has("_score")

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        model: Any = problem.system.model
        if model.drifts:  # the last boundary is the level itself, and must never fire
            own = path.get(Boundaries)
            path = path.put(own.replace(due=own.due.at[-1].set(False)))
        return cls(path.t - jnp.inf, jnp.array(False))._looking(problem, path)

    def _looking(self, problem: Problem, path: Path) -> Path:
        setting, now = constant((problem, path))
        model: Any = setting.system.model
        score = model._score(now.t, *whole_state(setting, now))
        counts = path.running & ~_waits_for_first_jump(problem, path)
        best = jnp.where(counts, jnp.maximum(self.best, score), self.best)
        is_over = self.is_over | (best >= model._stop) | (now.t >= model.steering.until)
        return path.put(Passage(best, is_over))

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        model: Any = problem.system.model
        until = model.steering.until
        if not model.has_burn_in:
            return until
        return jnp.where(path.t < 0, jnp.minimum(until, 0), until)

    def memory(self, problem: Problem, path: Path) -> Memory:
        return {"best": self.best, "n_saved": path.n_saved, "n_jumps": path.n_jumps}

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        """The stages are parts of one run, so the counts of saves and jumps go on."""
        if "best" not in memory:
            return path
        n_saved, n_jumps = memory["n_saved"], memory["n_jumps"]
        next_save = stops.save_time(problem, n_saved)
        path = path._replace(n_saved=n_saved, next_save=next_save, n_jumps=n_jumps)
        return self._looking(problem, path)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        model: Any = problem.system.model
        may_change = model.drifts or model.has_burn_in
        return self._looking(problem, path) if may_change else path

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        model: Any = problem.system.model
        is_over = self.is_over | (outcome.jumped & (model.steering.pace > 0))
        return self.replace(is_over=is_over)._looking(problem, path)

    def has_ended(self) -> Flag:
        return self.is_over


def _waits_for_first_jump(problem: Problem, path: Path) -> Flag:
    """Like a save, the score waits for a jump at the very start, which may draw the
    state."""
    waits = (path.t <= problem.t0) & (path.n_jumps == 0)
    return waits & stops.jump_is_due(problem, path)


class Firings(Feature, Tilting, EventSource, FlowObserver, JumpObserver, Remembered):
    """Importance sampling: multiplies the rates by `factors`, and keeps the counts and
    integrals that give the path's likelihood under the model's own rates.

    The factors are constant over a stage, or come from a guide. A guide's factors are
    looked up again after each pass and at the edge of each bin of time.
    """

    fired: Int[Array, " channels"]
    exposures: Float[Array, " channels"]  # the integrals of the model's own rates
    log_ratio: Scalar  # of the model's likelihood to the one with the guide's factors
    guided: Float[Array, " channels"]  # the guide's factors
    factors: Float[Array, " channels"]  # those in use
    edge: Scalar  # the time at which the guide's present bin ends
    origin: Any  # the place from which the path last jumped, in an exploration

    has_tangent: ClassVar[bool] = True

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.has("_score") and system.signature.n_channels > 0

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        problem, now = constant((problem, path))
        steering, own = _steering(problem), _place(problem, now)
        zeros = jnp.zeros(problem.signature.n_channels, path.t.dtype)

        def level() -> Array:
            """The factors that share the pace equally among the open channels."""
            channels = jnp.hstack(rates.checked(problem, now)[1].channels)
            each = jnp.maximum(steering.pace, channels.sum()) / (channels > 0).sum()
            return jnp.where(channels > 0, jnp.minimum(each / channels, 1e30), 1)

        factors = if_any(steering.pace > 0, level, lambda: steering.factors)
        facts = zeros + 1, factors, now.t + jnp.inf, own
        first = cls(zeros.astype(jnp.int32), zeros, zeros[0], *facts)
        return path.put(first._guided(problem, now))

    def _guided(self, problem: Problem, path: Path) -> "Firings":
        steering = _steering(problem)
        if (guide := steering.guide) is None:
            return self

        def looked_up() -> tuple:
            time, cell = guide.bin_at(path.t), guide.cells.find(_place(problem, path))
            return guide.factors[time, cell], guide.edges[time]

        guided, edge = if_any(guide.is_on, looked_up, lambda: (self.guided, self.edge))
        factors = jnp.where(guide.is_on & steering.follows, guided, self.factors)
        return self.replace(guided=guided, factors=factors, edge=edge)

    def tilted(self, channels: Parts) -> Parts:
        factors = jnp.unstack(self.factors) if channels[0].ndim == 0 else [self.factors]
        return tuple(map(jnp.multiply, channels, factors))

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        return lax.stop_gradient(self.edge)

    def memory(self, problem: Problem, path: Path) -> Memory:
        names = "fired", "exposures", "log_ratio"
        own = dict(zip(("key_before", "band_before"), self.origin, strict=True))
        return own | {name: getattr(self, name) for name in names}

    def integrands(self, at: Instant) -> dict[str, Array]:
        return {"exposures": jnp.hstack(at.channels)}

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        more = jnp.where(moved, move.integrals["exposures"], 0) / self.factors
        exposures = self.exposures + more
        log_ratio = self.log_ratio + (more * (self.guided - 1)).sum()
        return path.put(self.replace(exposures=exposures, log_ratio=log_ratio))

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        problem, before, now = constant((problem, before, path))
        fires = outcome.jumped & (outcome.kind == JumpKind.RANDOM)
        fired = fires & (lax.iota(jnp.int32, len(self.fired)) == outcome.which)
        is_noted = fires & (_steering(problem).pace > 0)
        origin = if_any(is_noted, lambda: _place(problem, before), lambda: self.origin)
        factor = jnp.where(fires, jnp.where(fired, self.guided, 0).sum(), 1)
        new = self.replace(
            fired=self.fired + fired,
            log_ratio=self.log_ratio - jnp.log(factor),
            origin=origin,
        )
        return path.put(new._guided(problem, now))


def _steering(problem: Problem) -> Any:
    model: Any = problem.system.model
    return model.steering


def _place(problem: Problem, path: Path) -> Any:
    model: Any = problem.system.model
    return model._place(problem.t1, *whole_state(problem, path))
