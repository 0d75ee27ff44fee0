"""`exp`, `log` and `pow` in float64 as plain arithmetic, which a CPU vectorises.

XLA calls the C library for each element of a power, and before jax 0.12 of a logarithm.
Its `exp` divides, and it turns `a / exp(x)` into one more. Here `exp` and `log` are
right to 2 units in the last place, and `power` to about 2 |log(result)| units more.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .backend import on_cpu

Reals = Float[Array, "..."]

_MANTISSA = 52
# log(2) as head + tail. The head has so few digits that its multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.1219444005469057e-4


def polynomial(coefficients: Sequence[float], x: Any) -> PyTree:
    """The sum of `coefficients[n] * x**n`, by Horner's rule in x**2.

    Even and odd powers are summed apart, so that neither sum waits for the other. `x`
    is an array, or a value of the native compiler.
    """
    square, sums = x * x, []
    for *lower, total in (coefficients[::2], coefficients[1::2]):
        for coefficient in reversed(lower):
            total = total * square + coefficient
        sums.append(total)
    return sums[0] + x * sums[1]


def _split(x: Reals) -> tuple[Reals, Reals]:
    """For x = k log(2) + rest: 2**(k - 1), and 2 (exp(rest) - 1)."""
    # Beyond these ends `exp` is 0 or inf.
    x = jnp.where(x < -708.5, -708.5, jnp.where(x > 710, 710, x))
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = (x - k * _LOG_2_HEAD) - k * _LOG_2_TAIL
    excess = rest * polynomial([2 / math.factorial(n) for n in range(1, 14)], rest)
    # Adding 2**52 puts the exponent of 2**(k - 1) into the lowest bits.
    exponent = lax.bitcast_convert_type(k + (2.0**_MANTISSA + 1022), np.int64)
    return lax.bitcast_convert_type(exponent << _MANTISSA, np.float64), excess


@jax.custom_jvp
@jax.jit
def exp(x: Reals) -> Reals:
    half, excess = _split(x)
    return (2 + excess) * half


@jax.custom_jvp
@jax.jit
def expm1(x: Reals) -> Reals:
    half, excess = _split(x)
    return 2 * (0.5 * excess * half + (half - 0.5))


def log_of_normal(x: Reals) -> Reals:
    """The logarithm of a positive and finite number."""
    bits = lax.bitcast_convert_type(x, np.int64)
    # x = m * 2**k, with m within a factor sqrt(2) of one.
    k = (bits - np.float64(0.5**0.5).view(np.int64)) >> _MANTISSA
    m = lax.bitcast_convert_type(bits - (k << _MANTISSA), np.float64)
    s = (m - 1) / (m + 1)
    artanh_tail = polynomial([2 / n for n in range(3, 23, 2)], s * s)
    return k.astype(np.int32).astype(x.dtype) * math.log(2) + (
        2 * s + s * s * s * artanh_tail
    )


@jax.custom_jvp
@jax.jit
def log(x: Reals) -> Reals:
    otherwise = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), log_of_normal(x), otherwise)


@jax.custom_jvp
@jax.jit
def power(x: Reals, y: Reals) -> Reals:
    size = jnp.where((jnp.abs(x) == 1) | (y == 0), 1, exp(y * log(jnp.abs(x))))
    whole, even = jnp.floor(y) == y, jnp.floor(y / 2) == y / 2
    signed = jnp.where(jnp.signbit(x) & whole & ~even, -size, size)
    return jnp.where((x < 0) & (x > -jnp.inf) & ~whole, jnp.nan, signed)


def rough_power(x: Reals, y: float) -> Reals:
    """`x**y` to a few per cent, for a positive float32 `x` and a small `y`."""
    # Read as an integer, a float is nearly its own logarithm.
    bits = lax.bitcast_convert_type(x.astype(np.float32), np.int32)
    log2 = (bits.astype(np.float32) * 2.0**-23 - 127) * y
    fraction = log2 - jnp.floor(log2)
    # 2**f - 1 is close to f - 0.344 f (1 - f) for f from 0 to 1.
    bits = (log2 - 0.344 * fraction * (1 - fraction) + 127) * 2.0**23
    return lax.bitcast_convert_type(bits.astype(np.int32), np.float32)


@jax.custom_jvp
def rough_log(x: Reals) -> Reals:
    """`log(x)` to 0.006, for `x` of zero or more. Its slope is exact."""
    digits = jnp.finfo(x.dtype).nmant
    bits = lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
    whole = (bits >> digits).astype(np.int32) + jnp.finfo(x.dtype).minexp - 1
    one = np.ones((), x.dtype).view(bits.dtype)
    fraction = lax.bitcast_convert_type(bits & (2**digits - 1) | one, x.dtype) - 1
    log2 = whole.astype(x.dtype) + fraction + 0.344 * fraction * (1 - fraction)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < jnp.inf, log2 * math.log(2), x))


exp.defjvps(lambda dx, value, x: dx * value)
expm1.defjvps(lambda dx, value, x: dx * exp(x))
log.defjvps(lambda dx, value, x: dx / x)
rough_log.defjvps(lambda dx, value, x: dx / x)


def _power_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Reals, Reals]:
    (x, y), (dx, dy) = primals, tangents
    value, terms = power(x, y), []
    if not isinstance(dx, jax.custom_derivatives.SymbolicZero):
        terms.append(dx * (y * power(x, y - 1)))
    if not isinstance(dy, jax.custom_derivatives.SymbolicZero):
        terms.append(dy * (log(jnp.where(x == 0, 1, x)) * value))
    return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)


power.defjvp(_power_jvp, symbolic_zeros=True)

_STAND_INS = {"exp": exp, "expm1": expm1, "log": log, "pow": power}


def stand_in_for(eqn: Any) -> Callable | None:
    """The function here that does the work of this equation of a jaxpr faster."""
    fast = _STAND_INS.get(eqn.primitive.name)
    suits = fast and all(var.aval.dtype == np.float64 for var in eqn.invars)
    return fast if suits and on_cpu() else None
