"""The rounding errors of a model's own arithmetic.

Both readers here hand a sum an error of its own as its tangent, and let `jax.jvp` carry
the errors on to the results. Those tangents are not linear, so neither has a reverse
mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from pdmpjax._compilers.xla.private import Equation, apply_equation

from .plain import Plain, is_float
from .probes import Prober
from .walk import Marks

# A sum can cancel, and so be far less precise than its terms.
_SUMS = frozenset(
    "add sub reduce_sum cumsum dot_general conv_general_dilated scatter-add".split()  # noqa: SIM905
)


def _with_tangent(
    eqn: Equation, operands: list[ArrayLike], tangent: Callable
) -> list[Array]:
    """The equation's result, whose tangent is `tangent(operands, their tangents)`."""

    @jax.custom_jvp
    def result(*xs: Array) -> Array:
        return apply_equation(eqn, xs)[0]

    result.defjvp(lambda xs, dxs: (result(*xs), tangent(xs, dxs)))
    return [result(*map(jnp.asarray, operands))]


def _of_product(name: str, xs: tuple[Array, ...], dxs: tuple[Array, ...]) -> Array:
    """The error bound of a product or a quotient. The operands' errors add in absolute
    value, so that they cannot cancel."""
    (a, b), (da, db) = xs, dxs
    if name == "mul":
        return jnp.abs(da * b) + jnp.abs(a * db)
    return (jnp.abs(da) + jnp.abs(a / b * db)) / jnp.abs(b)


class Noise(Prober):
    """A reader whose tangents bound the rounding errors, in units of `eps`."""

    def apply(self, eqn: Equation, operands: list[ArrayLike], marks: Marks) -> list:
        name = eqn.primitive.name
        is_product = name in ("mul", "div") and all(marks)
        if is_product and is_float(eqn.outvars[0]):
            return _with_tangent(eqn, operands, functools.partial(_of_product, name))
        if name not in _SUMS or not any(marks) or not is_float(eqn.outvars[0]):
            return super().apply(eqn, operands, marks)

        def bound(xs: tuple[Array, ...], dxs: tuple[Array, ...]) -> Array:
            sizes = [
                jnp.maximum(jnp.abs(x), jnp.abs(dx)) if is_float(var) else x
                for var, x, dx in zip(eqn.invars, xs, dxs, strict=True)
            ]
            return jnp.add(*sizes) if name == "sub" else apply_equation(eqn, sizes)[0]

        return _with_tangent(eqn, operands, bound)


def typical_errors(values: PyTree) -> PyTree:
    """Tangents for the inputs of `Noise`. Their signs alternate, as roundings do."""

    def error(x: Array) -> Array:
        return (
            jnp.where(jnp.arange(x.size).reshape(x.shape) % 2, -x, x) if x.ndim else x
        )

    return jax.tree.map(error, values)


class DroppedDigits(Plain):
    """A reader whose tangents are the digits that additions in float32 have dropped. It
    gives one note for each such addition."""

    def _loses(self, eqn: Any, marks: Marks) -> bool:
        adds = eqn.primitive.name in ("add", "sub", "scatter-add") and any(marks)
        return adds and eqn.outvars[0].aval.dtype == jnp.float32

    def apply(self, eqn: Equation, operands: list[ArrayLike], marks: Marks) -> list:
        if not self._loses(eqn, marks):
            return super().apply(eqn, operands, marks)

        def dropped(xs: tuple[Array, ...], dxs: tuple[Array, ...]) -> Array:
            (total,) = apply_equation(eqn, xs)
            first = xs[0]
            (second,) = apply_equation(eqn, (jnp.zeros_like(first), *xs[1:]))
            share = total - first  # Knuth's TwoSum: `own` is the exact rounding error
            own = (first - (total - share)) + (second - share)
            return own + apply_equation(eqn, (dxs[0], *xs[1:-1], dxs[-1]))[0]

        return _with_tangent(eqn, operands, dropped)

    def notes(self, eqn: Any, operands: list, results: list, marks: Marks) -> list:
        return [jnp.array(True)] if self._loses(eqn, marks) else []
