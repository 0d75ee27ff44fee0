"""What a run is asked to do, and the state of a path while it does it."""

from typing import Any, ClassVar, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.status import Status
from .draws import Seed
from .fusion import pin
from .parts import Parts
from .system import Signature, System

Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]

# Statuses that a user never sees. `failures.inspect` resolves the last two.
RUNNING, SUSPECT, STUCK = -1, -2, -3


class Method(eqx.Module):
    """A way to find the next jump, and the settings of its ODE solver."""

    solver: Any = eqx.field(default_factory=diffrax.Tsit5, kw_only=True)
    rtol: Any = eqx.field(default=None, kw_only=True)
    atol: Any = eqx.field(default=None, kw_only=True)
    dtmax: Any = eqx.field(default=None, kw_only=True)
    max_steps: Any = eqx.field(default=100_000, kw_only=True)

    # Whether candidate jumps come at the rate's bound: always, sometimes or never.
    _thinning: ClassVar[str] = "never"
    _locates_events: ClassVar[bool] = False

    def _check(self, system: System) -> None:
        """Refuse a model that lacks what the method needs."""

    def _thins(self, system: System, xd: Parts) -> bool | Flag:
        """Whether it thins in this discrete state."""
        return self._thinning == "always"

    def _bound(self, system: System, t: Scalar, xc: Parts, xd: Parts) -> Any:
        """The bound on the total rate, and for how long it holds."""
        raise NotImplementedError

    def _event(self, left: Scalar) -> diffrax.Event | None:
        """What ends a solve at the next jump, if the clock does not."""
        return None

    def _sampling(self) -> tuple[Any, int]:
        """The rate of an added channel that only samples, and its rows of record."""
        return None, 0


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
    record_size: int | None = eqx.field(static=True)
    max_pending: int = eqx.field(static=True)
    max_history: int = eqx.field(static=True)
    # The times and the tolerances were known on entry, and have been checked.
    is_checked: bool = eqx.field(static=True)
    # "pathwise" holds the draws fixed; "score" holds the jump times fixed.
    derivative: Literal["pathwise", "score"] | None = eqx.field(
        static=True, default=None
    )

    @property
    def signature(self) -> Signature:
        return self.system.signature

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.signature.dtype).eps)

    @property
    def n_saves(self) -> int:
        return 0 if self.ts is None else self.ts.shape[0]


class Path(NamedTuple):
    """The state of one path. A field for a feature that is not in use is `None`."""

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
    stepper: Any = None
    thinning: Any = None
    n_samples: Any = None
    boundaries: Any = None
    n_scheduled: Any = None
    queue: Any = None
    history: Any = None
    ended: Any = None
    log_likelihood: Any = None

    @property
    def running(self) -> Flag:
        return self.status == RUNNING

    def fail_if(self, condition: Any, status: Status | int) -> "Path":
        """Stop a running path with this status. The first cause found is kept."""
        code = jnp.where(self.running & condition, int(status), self.status)
        return self._replace(status=code)

    def pinned(self, old: "Path") -> "Path":
        """Compute all that has changed in one kernel. Buffers are updated in place."""
        return pin(self, unless_in=(old, self.queue, self.history))
