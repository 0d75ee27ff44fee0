"""Noticing integers that wrap or saturate, by doing the same arithmetic in floats."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from pdmpjax._compilers.xla.private import apply_equation

from .plain import is_float
from .suspects import Suspect, Suspecting, either, is_sampler
from .walk import Marks

_PRODUCTS = frozenset(
    ("mul", "integer_pow", "square", "reduce_prod", "cumprod", "shift_left")
)
_SUMS = frozenset(("add", "sub", "reduce_sum", "cumsum", "scatter-add", "dot_general"))


def overflows(fn: Callable, *args: PyTree) -> Bool[Array, ""] | None:
    """Whether `fn(*args)` overflows, or None if it holds nothing that could."""
    return _Overflows().finds(fn, *args)


class _Overflows(Suspecting):
    """A product may wrap around and then be thrown away, as in JAX's own `2**count`. So
    an overflow flag follows its value through products, selections and casts, and
    counts only where another operation uses the value."""

    def apply(self, eqn: Any, operands: list, marks: Marks) -> list:
        arrays, flags = self.released(operands)
        results = super().apply(eqn, arrays, marks)
        if not _hands_on(eqn):
            return results
        if eqn.primitive.name == "select_n" and flags:
            none = jnp.zeros(results[0].shape, bool)
            cases = (none | getattr(x, "is_wrong", False) for x in operands[1:])
            flags = [lax.select_n(arrays[0], *cases), *self.released(operands[:1])[1]]
        flags += _wraps(eqn, arrays, results, marks)
        return [Suspect(results[0], either(flags))] if flags else results

    def notes(self, eqn: Any, operands: list, results: list, marks: Marks) -> list:
        if _hands_on(eqn):
            return []
        if eqn.primitive.name == "random_fold_in":  # any 32 bits will do
            return []
        arrays, flags = self.released(operands)
        if is_sampler(eqn):
            return flags + _saturated(eqn, results)
        return flags + _wraps(eqn, arrays, results, marks)


def _hands_on(eqn: Any) -> bool:
    return eqn.primitive.name in ("mul", "select_n", "convert_element_type")


def _saturated(eqn: Any, results: list) -> list[Array]:
    """Flags for sampled counts that equal the largest integer. A count too large for
    its dtype, as from a Poisson law with a huge mean, comes out as that integer."""
    if not any(map(is_float, eqn.invars)):
        return []
    counts = (x for x in results if x.dtype in (jnp.int8, jnp.int16, jnp.int32))
    return [x == jnp.iinfo(x.dtype).max for x in counts]


def _wraps(eqn: Any, operands: list, results: list, marks: Marks) -> list[Array]:
    """Where this equation overflows, or nothing if it cannot."""
    name = eqn.primitive.name
    if not _can_overflow(eqn, marks):
        return []
    limits = jnp.iinfo(results[0].dtype)
    if is_float(eqn.invars[0]):  # a cast, which saturates
        x = jnp.trunc(operands[0])
        return [(x < float(limits.min)) | (x >= float(limits.max + 1))]
    floats = [jnp.asarray(x).astype(jnp.float32) for x in operands]
    if name == "convert_element_type":
        (true,) = floats
    elif name == "shift_left":
        true = floats[0] * 2.0 ** jnp.minimum(floats[1], 2 * limits.bits - 1)
    elif name == "dot_general":
        true = lax.dot_general(floats[0], floats[1], eqn.params["dimension_numbers"])
    elif name == "scatter-add":
        true = lax.scatter_add(
            floats[0], operands[1], floats[2], eqn.params["dimension_numbers"]
        )
    else:
        (true,) = apply_equation(eqn, floats)
    # Wrapping takes off a multiple of 2**bits, which dwarfs a float's rounding.
    half = 2.0 ** (limits.bits - 1)
    return [jnp.abs(true - results[0].astype(jnp.float32)) > half]


def _can_overflow(eqn: Any, marks: Marks) -> bool:
    name = eqn.primitive.name
    if name not in _PRODUCTS | _SUMS | {"convert_element_type"}:
        return False
    given, made = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
    if made.kind not in "iu" or given.kind not in "iuf":
        return False
    if name == "convert_element_type":
        is_lossy = given.kind == "f" or not np.can_cast(given, made)
        return is_lossy and (any(marks) or made.itemsize < 4)
    if made.kind == "u":
        # Words that the state does not reach are random bits, which wrap on purpose.
        return any(marks) or (made.itemsize < 4 and name in _PRODUCTS)
    if name == "shift_left":
        return any(marks)
    # No run is long enough for sums to pass 2**63.
    return made.itemsize < 8 or (name in _PRODUCTS and all(marks))
