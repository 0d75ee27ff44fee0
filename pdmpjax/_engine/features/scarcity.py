"""Failing a network's path when a species that reactions use up runs short."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._engine.core.outputs import whole_state
from pdmpjax._engine.core.parts import Flag, constant, largest
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver
from pdmpjax._engine.core.steps import Move, Outcome, StepPlan
from pdmpjax._engine.core.system import System
from pdmpjax._engine.ode import tolerance
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status
from pdmpjax._model.structure import Reactants, reactants_of

# A path fails if its scarce species have held back over this share of some reaction's
# expected firings. A species that merely starts at zero holds back far fewer.
_MOST_HELD_BACK = 0.1
# Fewer held-back firings than _NEGLIGIBLE_AT_END never fail a path. Before its end the
# limit is _NEGLIGIBLE, since many firings that are not held back may still come.
_NEGLIGIBLE_AT_END, _NEGLIGIBLE = 0.01, 10.0
# A step's true error may be this many times its tolerance.
_ERROR_GROWTH = 10


class Scarcity(Feature, FlowObserver, JumpObserver):
    # For each jump that takes from a continuous species, the integrals of its whole
    # rate and of the part that a lack of that species has held back.
    firings: Float[Array, "2 reactions"] | None

    @classmethod
    def used_by(cls, system: System) -> bool:
        """A model that wraps a network in a state of its own is not checked."""
        is_plain = isinstance(system.signature.xc.shapes, jax.ShapeDtypeStruct | None)
        return is_plain and reactants_of(system.model) is not None

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        count = _reactants(problem).n_limited
        return path.put(cls(jnp.zeros((2, count), path.t.dtype) if count else None))

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        path = _fail_if_overdrawn(problem, before, path, moved)
        if self.firings is None:
            return path
        setting, old, new, h = constant((problem, before, path, move.elapsed))
        middle = tuple((a + b) / 2 for a, b in zip(old.xc, new.xc, strict=True))
        state = whole_state(setting, old._replace(xc=middle))
        rates = scalarised(_reactants(setting).demands, old.t + h / 2, *state)
        whole, held = firings = self.firings + jnp.where(moved, h * rates, 0)
        least = jnp.where(path.t >= problem.t1, _NEGLIGIBLE_AT_END, _NEGLIGIBLE)
        is_scarce = (held > jnp.maximum(least, _MOST_HELD_BACK * whole)).any()
        return path.put(Scarcity(firings)).fail_if(is_scarce, Status.SCARCE_SPECIES)

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        """A completion cannot be held back, so check that it overdraws no species."""
        if not problem.system.has("complete"):
            return path
        is_completion = outcome.kind == JumpKind.COMPLETION
        return _fail_if_overdrawn(problem, before, path, is_completion)


def _reactants(problem: Problem) -> Reactants:
    found = reactants_of(problem.system.model)
    assert found is not None
    return found


def _fail_if_overdrawn(problem: Problem, before: Path, path: Path, when: Flag) -> Path:
    reactants = _reactants(problem)
    old, new = (
        reactants.amounts(*constant(whole_state(problem, x))) for x in (before, path)
    )
    if new.size == 0:
        return path
    atol = largest([0.0, *tolerance.absolute(problem)])
    error = _ERROR_GROWTH * (atol + problem.method.rtol * jnp.abs(old))
    least = -(np.array(reactants.slack, new.dtype) + jnp.minimum(error, 0.5))
    return path.fail_if(
        when & ((new < least) & (new < old)).any(), Status.SCARCE_SPECIES
    )
