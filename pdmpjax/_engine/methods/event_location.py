import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import PyTree

from pdmpjax._engine.core.parts import Scalar, select
from pdmpjax._engine.core.problem import Method
from pdmpjax._engine.core.steps import Point

from .chv import CHV


class EventLocation(Method):
    """The true jump method by root finding: the baseline that CHV is measured against.

    It integrates in time until the accumulated rate passes the draw, and lets diffrax's
    `Event` find that moment on the solver's interpolant. The keywords are the solver
    settings of `CHV`.
    """

    _locates_events: ClassVar[bool] = True

    def _event(self, left: Scalar) -> diffrax.Event:
        precision = 4 * float(jnp.finfo(left.dtype).eps)
        return diffrax.Event(_past_draw, _BracketedNewton(precision, 0.0))

    def _for_derivative(self) -> Method:
        """Differentiate CHV instead, which finds the same jumps on the same draws."""
        names = [field.name for field in dataclasses.fields(Method)]
        return CHV(**{name: getattr(self, name) for name in names})


def _past_draw(t: Scalar, y: Point, args: PyTree, **_: object) -> Scalar:
    _, path, _ = args
    return y.dependent - path.hazard_left


class _Bracket(NamedTuple):
    lower: Scalar
    upper: Scalar
    change: Scalar
    count: Any


class _BracketedNewton(optx.AbstractRootFinder):
    """Newton's method on a rising function, bisecting where it leaves the step.

    `optimistix.Newton` fails where the rate is zero, and `Bisection` needs ten times
    the evaluations.
    """

    rtol: float
    atol: float
    norm: ClassVar[Callable] = staticmethod(jnp.abs)  # pyright: ignore[reportIncompatibleVariableOverride]

    def init(
        self,
        fn: Any,
        y: Scalar,
        args: PyTree,
        options: dict[str, Scalar],
        *_: object,
        **__: object,
    ) -> _Bracket:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _Bracket(options["lower"], options["upper"], y + jnp.inf, jnp.int32(0))

    def step(
        self,
        fn: Any,
        y: Scalar,
        args: PyTree,
        options: dict[str, Scalar],
        state: _Bracket,
        tags: Any,
    ) -> PyTree:
        value, slope, aux = jax.jvp(
            lambda t: fn(t, args), (y,), (jnp.ones_like(y),), has_aux=True
        )
        lower, upper = select(value < 0, (y, state.upper), (state.lower, y))
        newton = jnp.where(value == 0, y, y - value / slope)
        new = jnp.where(
            (newton >= lower) & (newton <= upper), newton, (lower + upper) / 2
        )
        return new, _Bracket(lower, upper, jnp.abs(new - y), state.count + 1), aux

    def terminate(
        self,
        fn: Any,
        y: Scalar,
        args: PyTree,
        options: dict[str, Scalar],
        state: _Bracket,
        tags: Any,
    ) -> PyTree:
        # Rounding in the interpolant can keep the last digits moving for ever.
        digits = self.rtol * 2.0 ** jnp.maximum(state.count - 6, 0)
        return state.change <= digits * jnp.abs(y), optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Scalar, aux: PyTree, *_: object, **__: object
    ) -> PyTree:  # pyright: ignore[reportIncompatibleMethodOverride]
        return y, aux, {}
