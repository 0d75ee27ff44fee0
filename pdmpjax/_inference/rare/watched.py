"""The user's model, with a score to watch and with a way to steer its paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from pdmpjax._engine.core.parts import Scalar
from pdmpjax._model.faults import nan_at_fault
from pdmpjax._model.pdmp import PDMP, defines
from pdmpjax._model.structure import has_users_code

from .guide import Guide, Place, place_of


def _passed_on(name: str) -> Any:
    """The inner model's method, or None, which counts as not defined."""
    return property(lambda self: self._inner(name))


class Steering(NamedTuple):
    """How a stage runs. Some fields may differ between the particles."""

    target: Scalar  # a level at which to pause, or inf
    follows: Bool[Array, "*particles"]  # use the guide's factors, and not `factors`
    factors: Float[Array, "*particles channels"]
    until: Float[Array, "*particles"]  # a time at which to pause, or inf
    # Where `pace` is positive, the open channels share at least this total rate
    # equally, and the stage ends at the first jump.
    pace: Float[Array, "*particles"]
    rise: Scalar  # of the score, from its usual start to the level
    guide: Guide | None  # None if the model has too many channels for one


class ScoredModel(PDMP):
    inner: PDMP
    score: Callable | str  # or the name of an observable
    level: Scalar
    steering: Steering
    drifts: bool = eqx.field(static=True)  # whether the flow can change the score
    has_burn_in: bool = eqx.field(static=True)  # the score counts from the time 0 on

    initial_state = _passed_on("initial_state")
    flow = _passed_on("flow")
    rates = _passed_on("rates")
    jump = _passed_on("jump")
    boundary_jump = _passed_on("boundary_jump")
    scheduled_times = _passed_on("scheduled_times")
    scheduled_jump = _passed_on("scheduled_jump")
    delay = _passed_on("delay")
    complete = _passed_on("complete")
    ends = _passed_on("ends")
    lags = _passed_on("lags")
    history = _passed_on("history")

    def _inner(self, name: str) -> Callable | None:
        return getattr(self.inner, name) if defines(self.inner, name) else None

    @property
    def _stop(self) -> Scalar:
        target = self.steering.target
        return jnp.where(target < self.level, target, self.level)

    def _score(self, t: Array, xc: PyTree, xd: PyTree) -> Scalar:
        score = score_of(self.score, self.inner, t, xc, xd)
        return jnp.where(t < 0, -jnp.inf, score) if self.has_burn_in else score

    def _place(self, t1: Array, xc: PyTree, xd: PyTree) -> Place:
        """Where a state lies, by the score that it would have at `t1`. The score of an
        event at that time says nothing before it."""
        return place_of((self._score(t1, xc, xd) - self.level) / self.steering.rise, xd)

    @property
    def boundaries(self) -> Callable | None:
        """The model's boundaries and, if the flow can change the score, one more at the
        target. That last one never fires, since the path ends as soon as it gets there.
        """
        own = self._inner("boundaries")
        if not self.drifts:
            return own

        def with_level(*state: PyTree) -> Array:
            others = [jnp.asarray(own(*state))] if own else []
            return jnp.hstack([*others, self._stop - self._score(*state)])

        return with_level


def score_of(score: Callable | str, model: Any, t: Array, xc: Any, xd: Any) -> Scalar:
    def read(*state: PyTree) -> Array:
        return score(*state) if callable(score) else model.observables(*state)[score]

    value = jnp.asarray(read(t, xc, xd)).astype(t.dtype).reshape(())
    is_users = callable(score) or has_users_code(model)
    return nan_at_fault(value, read, t, xc, xd) if is_users else value
