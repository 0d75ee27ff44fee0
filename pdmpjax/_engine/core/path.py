"""The state of one path, with the features that only some runs add to it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp

from pdmpjax._model.status import Status

from .draws import Seed
from .parts import Count, Flag, Parts, Scalar
from .problem import Problem
from .system import Past, System

F = TypeVar("F", bound="Feature")
R = TypeVar("R")
T = TypeVar("T")

# Statuses that a user never sees. `failures.inspect` resolves all but RUNNING.
# SUSPECT: a rate looks out of range. STUCK: the steps get nowhere. PAUSED: a check for
# stiffness or for a brief pulse is due.
RUNNING, SUSPECT, STUCK, PAUSED = -1, -2, -3, -4
# The path sits out a part of one pass.
HELD = -5
# The run starts again with a solver for stiff flows.
STIFF = 99


class Path(NamedTuple):
    t: Scalar
    t_carry: Scalar  # what rounding has dropped from t
    xc: Parts
    xd: Parts
    hazard_left: Scalar  # what is left of the draw S_n; the jump is due at zero
    status: Count
    seed: Seed
    n_draws: Count
    n_jumps: Count
    n_saved: Count
    next_save: Scalar
    rate_noise: Scalar  # how far solver error was seen to push a rate out of range
    idle_steps: Count  # the steps since the last jump, which `max_steps` limits
    features: tuple["Feature", ...] = ()

    @property
    def running(self) -> Flag:
        return self.status == RUNNING

    @property
    def is_counting(self) -> Flag:
        """False during a burn-in, of which nothing is kept."""
        return self.n_jumps >= 0

    def fail_if(self, condition: Flag | bool, status: Status | int) -> "Path":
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

    def each(self, role: type[R]) -> list[R]:
        """The features that have this role, in their order."""
        return [each for each in self.features if isinstance(each, role)]

    def ask(self, role: type[R], hook: Callable[[R], T | None]) -> list[T]:
        """The answers to `hook` from the features in this role, without any None."""
        return [x for each in self.each(role) if (x := hook(each)) is not None]

    def ask_one(self, role: type[R], hook: Callable[[R], T | None]) -> T | None:
        """The answer, or None, to a `hook` that at most one feature answers."""
        return next(iter(self.ask(role, hook)), None)

    def tell(self, role: type[R], hook: Callable[[R, "Path"], "Path"]) -> "Path":
        """Let each feature in this role change the path in turn."""
        path = self
        for i in range(len(self.features)):
            if isinstance(feature := path.features[i], role):
                path = hook(feature, path)
        return path

    def past(self, problem: Problem, t: Scalar) -> Past | None:
        return self.ask_one(History, lambda each: each.past(problem, t))


class History:
    """The role of a feature whose state the flow reads, and each step changes."""

    def origin_time(self) -> Scalar:
        """When the path's first run began, before which its `history` holds."""
        raise NotImplementedError

    def past(self, problem: Problem, t: Scalar) -> Past:
        """The last argument of `flow` and `rates`."""
        raise NotImplementedError


class Feature(eqx.Module):
    """Something that only some runs need. An instance is its state on one path.

    A run holds only the features that it uses, so the others are never traced. This
    class covers how one begins and what it reports. To take part in the flow or the
    jumps, it also inherits some of the interfaces in `roles.py`.
    """

    # The flow must be solved in steps, even if the model has an `exact_flow`.
    needs_solver: ClassVar[bool] = False
    # Each step must be one of the solver's, and none a short step.
    needs_usual_steps: ClassVar[bool] = False
    # The floats of the state have derivatives.
    has_tangent: ClassVar[bool] = False

    def replace(self: F, **changes: Any) -> F:
        return dataclasses.replace(self, **changes)

    @classmethod
    def used_by(cls, system: System) -> bool:
        """Whether the model needs this feature. Methods list their own features."""
        return False

    @classmethod
    def numbers_per_path(cls, problem: Problem) -> int:
        """About how many of the feature's numbers a step touches, or 0 if few."""
        return 0

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        """Add the feature's initial state. `path` holds the earlier features."""
        raise NotImplementedError

    def taking_over(self: F, old: F) -> F:
        """The initial state for a path that replaces a finished one, whose state `old`
        may hold buffers to reuse."""
        return self

    def counts(self) -> dict[str, Count]:
        """The feature's counters, keyed by the names of their fields in `Solution`."""
        return {}
