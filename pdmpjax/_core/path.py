"""The state of one path, and the hooks through which a feature joins in."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._model.solution import JumpKind
from .._model.status import Status
from .draws import Seed
from .initial import Memory
from .parts import Count, Flag, Parts, Scalar
from .problem import Problem
from .steps import Event, Move, Outcome, Review, StepPlan
from .system import Past, System

F = TypeVar("F", bound="Feature")

# Statuses that a user never sees. `failures.inspect` resolves all but the first.
RUNNING, SUSPECT, STUCK, PAUSED = -1, -2, -3, -4
# Nor this one: the run starts again with a solver for stiff flows.
STIFF = 99


class Path(NamedTuple):
    t: Scalar
    t_carry: Scalar  # what rounding has dropped from t
    xc: Parts
    xd: Parts
    left: Scalar  # of the draw S_n; the jump is due at zero
    status: Count
    seed: Seed
    n_draws: Count
    n_jumps: Count
    n_saved: Count
    next_save: Scalar
    rate_noise: Scalar  # how far solver error was seen to push a rate out of range
    idle_steps: Count  # since the last jump
    features: tuple["Feature", ...] = ()

    @property
    def running(self) -> Flag:
        return self.status == RUNNING

    def fail_if(self, condition: Any, status: Status | int) -> "Path":
        """Stop a running path with this status. The first cause found is kept."""
        code = jnp.where(self.running & condition, int(status), self.status)
        return self._replace(status=code)

    def find(self, kind: type[F]) -> F | None:
        return next((each for each in self.features if isinstance(each, kind)), None)

    def get(self, kind: type[F]) -> F:
        (feature,) = (each for each in self.features if isinstance(each, kind))
        return feature

    def put(self, new: "Feature") -> "Path":
        """Replace the feature of this type, or add it."""
        features = {type(each): each for each in (*self.features, new)}
        return self._replace(features=tuple(features.values()))

    def ask(self, hook: Callable[["Feature"], Any]) -> list:
        """The answers of the features that have one."""
        return [answer for each in self.features if (answer := hook(each)) is not None]

    def tell(self, hook: Callable[["Feature", "Path"], "Path"]) -> "Path":
        """Let each feature change the path in turn."""
        path = self
        for i in range(len(self.features)):
            path = hook(path.features[i], path)
        return path

    def ask_one(self, hook: Callable[["Feature"], Any]) -> Any:
        """For a hook that at most one feature answers."""
        return next(iter(self.ask(hook)), None)

    def past(self, problem: Problem, t: Scalar) -> Past | None:
        return self.ask_one(lambda each: each.past(problem, t))


class Feature(eqx.Module):
    """Something that only some runs need. An instance is its state on one path.

    Each hook does nothing until it is overridden. A run holds only the features that it
    uses, so the others are never traced.
    """

    # The flow must be solved in steps, even if the model has an `exact_flow`.
    needs_solver: ClassVar[bool] = False
    # The model may be discontinuous at a stop, so stages keep to their own side of it.
    has_discontinuities: ClassVar[bool] = False
    # Some draws fire no channel.
    adds_candidates: ClassVar[bool] = False
    # The flow reads the feature's state, which each step changes.
    feeds_the_flow: ClassVar[bool] = False
    # If a run cannot go on without its `memory`, the method of the model that needs it.
    remembers: ClassVar[str | None] = None
    # The floats of the state have derivatives.
    has_tangent: ClassVar[bool] = False

    def replace(self: F, **changes: Any) -> F:
        return dataclasses.replace(self, **changes)

    # Starting

    @classmethod
    def used_by(cls, system: System) -> bool:
        """For the features that a model, not a method, asks for."""
        return False

    @classmethod
    def numbers_per_path(cls, problem: Problem) -> int:
        """About how many numbers of its state a step touches, if they are many."""
        return 0

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        """Put the first state into the path, which holds the features before it."""
        raise NotImplementedError

    def taking_over(self: F, old: F) -> F:
        """This first state, for a path that takes the place of a finished one."""
        return self

    def memory(self, problem: Problem, path: Path) -> Memory:
        """What a later run needs of it, and cannot tell from the state.

        Files keep these arrays, so their names and meanings never change.
        """
        return {}

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        """A path that has just started, made to go on from one that left this memory.

        The model's parameters may have changed, and the memory may lack its entries.
        """
        return path

    # Flowing

    def origin_time(self) -> Scalar | None:
        """When the path's first run began, before which its `history` holds."""

    def past(self, problem: Problem, t: Scalar) -> Past | None:
        """The last argument of `flow` and `rates`."""

    def intensity(self, problem: Problem, rate: Scalar) -> Scalar:
        """The rate of draws, given the model's total rate."""
        return rate

    def excess(self, path: Path, channels: Parts) -> Scalar | None:
        """How far the rates are above what the feature relies on."""

    def next_stop(self, problem: Problem, path: Path) -> Scalar | None:
        """A time that the path must land on."""

    def beyond_stop(self, stop: Scalar) -> Scalar | None:
        """What rounding has dropped from this time, if it is the feature's stop."""

    def longest_step(self, problem: Problem) -> Scalar | None:
        """A duration that no step may exceed."""

    def step_limit(self) -> Scalar | None:
        """How long the next step should be at most, or inf."""

    def before_step(self, problem: Problem, path: Path, rate: Scalar) -> Path:
        return path

    def stretch(self) -> Scalar | None:
        """A factor on the pace of time. It is 1, and only its derivative matters."""

    def integrands(self, channels: Parts, total_rate: Scalar) -> dict[str, Array]:
        """The derivatives in time of further unknowns of the ODE, by name."""
        return {}

    def refine(self, problem: Problem, path: Path, move: Move) -> Move:
        """Improve on where a move ends."""
        return move

    def state_error(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Parts | None:
        """A further error of `xc`, to be held to its tolerance."""

    def step_error(self, problem: Problem, path: Path, move: Move) -> Scalar | None:
        """A squared error of its own. Above 1 the step is rejected."""

    def review(
        self, problem: Problem, path: Path, plan: StepPlan, move: Move
    ) -> Review | None:
        """Whether a step may stand, apart from its error."""

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: Any,
        move: Move,
        moved: Flag,
    ) -> Path:
        """`plan` is None if the way was known in closed form."""
        return path

    # Jumping

    def is_due(self, problem: Problem, path: Path) -> Flag | None:
        """Whether it has an event that must happen before the path flows on."""

    def event(
        self, problem: Problem, path: Path, free: Flag, unfired: Flag
    ) -> Event | None:
        """Its event, for a path that is `free` of others or whose draw is `unfired`."""

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        """The state is still the old one, and failing the path calls off the jump."""
        return path

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        return path

    def key_counter(self, kind: JumpKind) -> Count | None:
        """What picks the key of such a jump, if not the number of all jumps."""

    def has_ended(self) -> Flag | None:
        """Whether the last jump has been made."""

    # Reporting

    def counts(self) -> dict[str, Count]:
        """Its entries of a `Solution`."""
        return {}

    def timing(self, problem: Problem, path: Path) -> list[Array]:
        """Values that move if, and only if, the times of its events do."""
        return []
