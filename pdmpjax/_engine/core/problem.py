"""What a run is asked to do: the model, the times, the method and the derivative."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from pdmpjax._model.solution import Record

from .parts import Count, Flag, Scalar
from .steps import StepPlan
from .system import Signature, System


class DefaultSolver(diffrax.Tsit5):
    """Tsit5 as the default and not the user's choice, so a stiff run may replace it."""


class Method(eqx.Module):
    """A way to find the next jump, and the settings of its ODE solver."""

    solver: Any = eqx.field(default_factory=DefaultSolver, kw_only=True)
    rtol: Any = eqx.field(default=None, kw_only=True)
    atol: Any = eqx.field(default=None, kw_only=True)
    dtmax: Any = eqx.field(default=None, kw_only=True)
    max_steps: Any = eqx.field(default=100_000, kw_only=True)

    # Whether some states draw at a constant rate, and whether some at a varying rate.
    _has_constant_rate: ClassVar[bool] = False
    _has_varying_rate: ClassVar[bool] = True
    # A step may pass the jump, which `_event` then finds.
    _locates_events: ClassVar[bool] = False

    def _check(self, system: System) -> None:
        """Refuse a model that lacks what the method needs."""

    def _features(self) -> tuple[type, ...]:
        """The `Feature` classes that hold the method's own state."""
        return ()

    def _extra_rows(self) -> int:
        """How many rows the record needs for events that are not jumps."""
        return 0

    def _rate_is_constant(self, path: Any) -> Flag:
        """Whether `path` now draws at a constant rate, if the method has both kinds."""
        raise NotImplementedError

    def _takes_chv_clock(self, rate: Scalar, horizon: Scalar, left: Scalar) -> Flag:
        """Whether the next step's clock is the integrated rate H, not the time."""
        return jnp.array(False)

    def _speeds(self, plan: StepPlan, rate: Scalar) -> tuple[Any, Scalar]:
        """The derivatives, by the step's clock, of the time and of the other clock."""
        return 1, rate

    def _event(self, left: Scalar) -> diffrax.Event | None:
        """What ends a solve at the next jump, if the clock does not."""
        return None

    def _for_derivative(self) -> "Method":
        """The method to differentiate instead. It has the same leaves."""
        return self


@dataclasses.dataclass(frozen=True)
class Derivative:
    """What a run holds fixed while it is differentiated. This base takes none."""

    is_taken: ClassVar[bool] = False
    # The times of jumps have derivatives.
    moves_times: ClassVar[bool] = False
    has_score: ClassVar[bool] = False

    def features(self, problem: "Problem") -> tuple[type, ...]:
        """The `Feature` classes that this derivative adds to a path."""
        return ()

    def timing(self, value: PyTree) -> PyTree:
        """Marks a value that sets the times of jumps."""
        return value

    def stage_time(self, t: Scalar, inside: Scalar) -> Scalar:
        """The time at which a stage calls the model. `inside` is `t` clipped to the
        step."""
        return inside

    def only_if(self, happens: Flag, inputs: PyTree) -> PyTree:
        """Marks the inputs of a jump that may not happen."""
        return inputs

    def score(self, path: Any) -> Scalar | None:
        return None


class Problem(eqx.Module):
    system: System
    method: Method
    start: Any
    t0: Scalar
    t1: Scalar
    ts: Float[Array, " saves"] | None
    exponentials: Any  # a table of draws, and the row that this path reads
    n_jumps: Count | None
    max_jumps: Count
    record: Record | None  # with its size filled in
    save: Callable | None  # of (t, xc, xd), to keep at `ts` in place of the state
    max_pending: int = eqx.field(static=True)
    max_history: int = eqx.field(static=True)
    # The times and the tolerances were known on entry, and have been checked.
    is_checked: bool = eqx.field(static=True)
    # Paths are checked for stiffness now and then, since the run can start again.
    may_restart: bool = eqx.field(static=True, default=False)
    # The name and the shape of each part of a path's memory that the outputs hold.
    memory: tuple[tuple[str, Any], ...] | None = eqx.field(static=True, default=None)
    is_resumable: bool = eqx.field(static=True, default=False)  # `memory` is whole
    derivative: Derivative = eqx.field(static=True, default=Derivative())
    # `t0` is the start of a burn-in, and the run itself begins at the time 0.
    starts_at_rest: bool = eqx.field(static=True, default=False)
    # A path that makes steady progress may pass `max_jumps`.
    is_limit_open: bool = eqx.field(static=True, default=False)
    # The jumps that are scheduled at `t1` are left for the run that goes on.
    stops_short: bool = eqx.field(static=True, default=False)

    @property
    def signature(self) -> Signature:
        return self.system.signature

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.signature.dtype).eps)

    @property
    def n_saves(self) -> int:
        return 0 if self.ts is None else self.ts.shape[0]

    @property
    def may_advance_exactly(self) -> bool:
        """Whether the way to the next jump can be known in closed form."""
        signature = self.signature
        exact = self.system.has("exact_flow") or signature.xc.size == 0
        stepped = any(feature.needs_solver for feature in signature.features)
        stepped |= signature.functionals_drift
        usable = exact and not (stepped or self.derivative.is_taken)
        return signature.is_constant or (usable and self.method._has_constant_rate)

    @property
    def may_solve(self) -> bool:
        """Whether the way to the next jump can need an ODE solver."""
        if self.signature.is_constant:
            return False
        return self.method._has_varying_rate or not self.may_advance_exactly
