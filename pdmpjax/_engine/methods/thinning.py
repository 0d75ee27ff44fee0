"""Thinning: draws come at a bound on the rate, and the surplus fires nothing."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from pdmpjax._engine.core.parts import Count, Flag, Parts, Scalar, add_up, select
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import EventSource, ExtraDraws, JumpObserver
from pdmpjax._engine.core.steps import Outcome
from pdmpjax._engine.core.system import System
from pdmpjax._engine.features.schedule import Schedule
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status

from .chv import ChangeOfVariable


class Thinning(ChangeOfVariable):
    """The fictitious jump method: candidates come at a bound, and some are turned down.

    With the model's `exact_flow` it solves no ODE. The solver settings are those of
    `CHV`.

    Attributes:
        bound: A constant bound on the total rate. Without it the model's `rate_bound`
            is used, and renewed at every candidate and whenever it runs out.
    """

    bound: Any = eqx.field(default=None, kw_only=True)

    _has_constant_rate: ClassVar[bool] = True
    _has_varying_rate: ClassVar[bool] = False

    def _features(self) -> tuple[type, ...]:
        return (Bound,)

    def _thins(self, system: System, xd: Parts) -> Flag:
        """Whether the method thins in the discrete state `xd`."""
        return jnp.array(True)

    def _rate_is_constant(self, path: Path) -> Flag:
        return path.get(Bound).on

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
        """The bound on the total rate, and for how long it holds."""
        given = (
            system.call("rate_bound", t, xc, xd) if self.bound is None else self.bound
        )
        bound, valid_for = given if isinstance(given, tuple) else (given, jnp.inf)
        return system.scalar("rate_bound", bound), system.scalar(
            "rate_bound", valid_for
        )


class Bound(Feature, ExtraDraws, EventSource, JumpObserver):
    on: Flag
    rate: Scalar
    until: Scalar
    n_fictitious: Count

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        none = cls(jnp.array(False), jnp.zeros_like(path.t), path.t, jnp.int32(0))
        return none._renew(problem, path, jnp.array(True))

    def intensity(self, problem: Problem, rate: Scalar) -> Scalar:
        return jnp.where(self.on, self.rate, rate)

    def excess(self, path: Path, channels: Parts) -> Scalar:
        applies = self.on & (path.t < self.until)
        return jnp.where(applies, add_up(channels) - self.rate, -jnp.inf)

    def next_stop(self, problem: Problem, path: Path) -> Scalar:
        return self.until

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        fictitious = outcome.drawn & (outcome.kind != JumpKind.RANDOM)
        counted = self.replace(n_fictitious=self.n_fictitious + fictitious)
        return counted._renew(problem, path, outcome.drawn | outcome.jumped)

    def counts(self) -> dict[str, Count]:
        return {"n_fictitious": self.n_fictitious}

    def _renew(self, problem: Problem, path: Path, wanted: Flag) -> Path:
        """Ask for a new bound where `wanted`, and wherever the old one has run out."""
        method: Any = problem.method
        on = method._thins(problem.system, path.xd)
        rate, valid_for = method._bound(problem.system, path.t, path.xc, path.xd)
        t, rate, valid_for = lax.stop_gradient((path.t, rate, valid_for))
        until = jnp.maximum(t + valid_for, jnp.nextafter(t, jnp.inf))
        if schedule := path.find(Schedule):  # the rates may step up there
            until = jnp.minimum(until, schedule.next_stop(problem, path))
        new = Bound(on, rate, jnp.where(on, until, jnp.inf), self.n_fictitious)
        renews = path.running & (wanted | (path.t >= self.until))
        usable = (rate >= 0) & (rate < jnp.inf) & (valid_for > 0)
        path = path.fail_if(renews & on & ~usable & (t < problem.t1), Status.BAD_BOUND)
        return path.put(select(renews, new, self))
