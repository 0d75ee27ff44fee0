"""The operations of a formula, for NumPy on constants and JAX on everything else."""

import functools
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from .distributions import draw

RELATIONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
LOGICAL = frozenset({"and", "or", "xor", "not"})

_FOLDS: dict[str, Callable] = {
    "add": operator.add,
    "mul": operator.mul,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}
_OPERATORS: dict[str, Callable] = {
    "sub": operator.sub,
    "div": operator.truediv,
    "neg": operator.neg,
    "not": operator.invert,
    **{name: getattr(operator, name) for name in RELATIONS},
}


def apply(
    xp: ModuleType, dtype: DTypeLike, op: str, value: Any, operands: Sequence
) -> Any:
    """Compute `op`. One with no case here names a function that NumPy and JAX share."""
    if op == "draw":
        key, *own = operands
        return draw(value, key, [xp.asarray(x, dtype) for x in own])
    if op == "where":
        test, *choices = operands
        return xp.where(test, *(xp.asarray(x, dtype) for x in choices))
    args = [xp.asarray(x, bool if op in LOGICAL else dtype) for x in operands]
    if op in _FOLDS:
        return functools.reduce(_FOLDS[op], args)
    if op in ("minimum", "maximum"):
        return functools.reduce(getattr(xp, op), args)
    if op in _OPERATORS:
        return _OPERATORS[op](*args)
    if op == "integer_power":
        return args[0] ** value
    if op == "power":
        return _power(xp, *args)
    if op == "amount_power":
        # Rounding can take an amount just below zero, where it has no root.
        base, exponent = args
        return _power(xp, xp.where((base < 0) & (exponent % 1 != 0), 0, base), exponent)
    if op == "factorial":
        return _factorial(xp, *args)
    return getattr(xp, op)(*args)


def _power(xp: ModuleType, base: ArrayLike, exponent: Any) -> ArrayLike:
    # Amounts are often exactly zero, where the derivative of a power is not finite.
    zero = (base == 0) & (exponent > 0)
    return xp.where(zero, base * (exponent == 1), xp.where(zero, 1, base) ** exponent)


def _factorial(xp: ModuleType, n: Any) -> ArrayLike:
    if xp is np:
        return np.where(n >= 0, scipy.special.gamma(n + 1), np.nan)
    value = xp.exp(jax.scipy.special.gammaln(n + 1))
    return xp.where(n < 0, np.nan, xp.where(n % 1 == 0, xp.round(value), value))
