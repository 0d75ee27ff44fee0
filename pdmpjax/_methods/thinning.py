from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._path.parts import Parts
from .._path.problem import Method, Scalar
from .._path.system import System


class Thinning(Method):
    """The fictitious jump method: candidates come at a bound, and some are turned down.

    With the model's `exact_flow` it solves no ODE. The solver settings are those of
    `CHV`.

    Attributes:
        bound: A constant bound on the total rate. Without it the model's `rate_bound`
            is used, and renewed at every candidate and whenever it runs out.
    """

    bound: Any = eqx.field(default=None, kw_only=True)

    _thinning: ClassVar[str] = "always"

    def _check(self, system: System) -> None:
        if self.bound is None and not system.has("rate_bound"):
            raise TypeError(
                f"{type(self).__name__} needs a bound on the total rate. Pass a "
                f"constant as `bound`, or give {type(system.model).__name__} a method "
                "`rate_bound(t, xc, xd)` that returns a bound valid until the next "
                "jump, or (bound, valid_for). px.CHV() needs no bound."
            )

    def _bound(
        self, system: System, t: Scalar, xc: Parts, xd: Parts
    ) -> tuple[Scalar, Scalar]:
        given = (
            system.call("rate_bound", t, xc, xd) if self.bound is None else self.bound
        )
        bound, valid_for = given if isinstance(given, tuple) else (given, jnp.inf)
        return system.scalar("rate_bound", bound), system.scalar(
            "rate_bound", valid_for
        )
