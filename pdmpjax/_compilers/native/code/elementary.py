"""Elementary functions as arithmetic on all lanes at once.

Each reduces its argument to a short interval, and sums a short series there (Cody and
Waite's method). They are right to about two units in the last place.
"""

import functools
import math

import numpy as np

from pdmpjax._compilers.xla.elementary import polynomial

from .conversions import convert
from .flow import when
from .lanes import any_lane
from .library import library, subroutine
from .values import (
    INDEX,
    Operand,
    Value,
    binary,
    bitcast,
    constant,
    equal,
    intrinsic,
    maximum,
    minimum,
    select,
    unequal,
)

_DOUBLE = np.dtype(np.float64)
# log(2) as head + tail, by the bytes of the float. The head has so few digits that its
# multiples are exact.
_LOG_2 = {
    8: (0.6931471803691238, 1.9082149292705877e-10),
    4: (0.693359375, -2.12194440e-4),
}
_HALF_PI = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
# For a larger angle the three parts of `_HALF_PI` have too few digits, so the C library
# computes the sine.
_LARGEST_ANGLE = 2.0**30


def _fma(x: Operand, y: Operand, z: Operand) -> Value:
    return intrinsic("fma", x, y, z)


def _bits(x: Value) -> Value:
    return bitcast(x, np.dtype(f"u{x.dtype.itemsize}"))


def _digits(x: Value) -> int:
    return int(np.finfo(x.dtype).nmant)


def _bias(x: Value) -> int:
    return int(np.finfo(x.dtype).maxexp) - 1


@functools.cache
def _economised(
    series: tuple[float, ...], low: float, high: float, n_terms: int
) -> list[float]:
    """Chebyshev economisation: a polynomial of `n_terms` terms that is close to the
    power series `series` between `low` and `high`."""
    whole = np.polynomial.Polynomial(series)
    short = whole.convert([low, high], np.polynomial.Chebyshev).truncate(n_terms)
    return short.convert(kind=np.polynomial.Polynomial).coef.tolist()


def _nearest(x: Value, factor: float, offset: int = 0) -> tuple[Value, Value]:
    """The whole number k nearest to `x * factor`, and bits that end in `k + offset`."""
    # A float this large has no fraction, so its last bits are the whole number.
    large = 1.5 * 2.0 ** _digits(x) + offset
    shifted = x * factor + large
    return shifted - large, _bits(shifted)


def _reduced(x: Value, lowest: float | None = None) -> tuple[Value, Value, Value]:
    """For x = k log(2) + rest: 2**(k - 1), and two floats whose sum is `rest`.

    2**k could overflow where exp(x) does not, so the callers get half of it.
    """
    head, tail = _LOG_2[x.dtype.itemsize]
    # At `low` and `high`, 2**(k - 1) is zero and infinite.
    low, high = ((k * math.log(2)) for k in (1 - _bias(x), _bias(x) + 2))
    x = minimum(maximum(x, lowest or low), high)
    k, exponent = _nearest(x, 1 / math.log(2), _bias(x) - 1)
    return bitcast(exponent << _digits(x), x.dtype), x - k * head, k * -tail


def _beyond_linear(rest: Value, scale: int = 1) -> Value:
    """(exp(rest) - 1 - rest) / rest**2, times `scale`."""
    series = tuple(scale / math.factorial(n) for n in range(2, 18))
    n_terms = 10 if rest.dtype == _DOUBLE else 5
    return polynomial(_economised(series, -0.347, 0.347, n_terms), rest)


def exp(x: Value) -> Value:
    half, head, tail = _reduced(x)
    rest = head + tail
    return binary("fmul", 2 + rest * (2 + rest * _beyond_linear(rest, 2)), half)


def expm1(x: Value) -> Value:
    half, head, tail = _reduced(x, lowest=-50)
    rest = head + tail
    excess = rest + rest * rest * _beyond_linear(rest)
    result = select(half < math.inf, 2 * (half * excess + (half - 0.5)), half)
    return select(abs(x) < 1e-20, x, result)


def _split(x: Value) -> tuple[Value, Value]:
    """For x = (1 + f) 2**k, with 1 + f within a factor sqrt(2) of one: k and f."""
    one, low = (_bits(constant(y, x.dtype)) for y in (1, 0.5**0.5))
    exponent = (_bits(x) + (one - low)) >> _digits(x)
    mantissa = bitcast(_bits(x) + one - (exponent << _digits(x)), x.dtype)
    return convert(convert(exponent, INDEX) - _bias(x), x.dtype), mantissa - 1


def _artanh_tail(s: Value, n_terms: int) -> Value:
    """2 artanh(s) / s - 2."""
    series = tuple(2 / (2 * n + 3) for n in range(14))
    return s * s * polynomial(_economised(series, 0, 0.0295, n_terms), s * s)


def _at_the_ends(x: Value, logarithm: Value) -> Value:
    otherwise = select(equal(x, 0), -math.inf, select(x < 0, math.nan, x))
    return select((x > 0) & (x < math.inf), logarithm, otherwise)


def log(x: Value) -> Value:
    """k log(2) + 2 artanh(s), where x = (1 + f) 2**k and s = f / (2 + f)."""
    (k, f), (head, tail) = _split(x), _LOG_2[x.dtype.itemsize]
    s = f / (2 + f)
    rest = _artanh_tail(s, 7 if x.dtype == _DOUBLE else 3)
    return _at_the_ends(x, k * head + (f - (s * (f - rest) - k * tail)))


def log1p(x: Value) -> Value:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    result = log(rounded) + select((rounded > 0) & (x < math.inf), lost, 0)
    return select(abs(x) < 1e-20, x, result)


def tanh(x: Value) -> Value:
    grown = expm1(2 * minimum(abs(x), 20))
    return intrinsic("copysign", grown / (grown + 2), x)


def _long_log(x: Value) -> tuple[Value, Value]:
    """The logarithm as a sum of two doubles, which a power needs."""
    (k, f), (head, tail) = _split(x), _LOG_2[8]
    below = 2 + f
    s = f / below
    lost = (_fma(-s, below, f) - s * (f - (below - 2))) / below
    first, series = k * head + 2 * s, [2 / (2 * n + 3) for n in range(12)]
    rest = (k * head - first) + 2 * s
    rest += k * tail + (2 * lost * (1 + s * s) + s * s * s * polynomial(series, s * s))
    total = first + rest
    return _at_the_ends(x, total), (first - total) + rest


def _long_power(x: Value, y: Value) -> Value:
    """exp(y log(x)), with each step held as a sum of two doubles.

    The extra digits make a power that a double can hold come out exactly.
    """
    logarithm, lost = _long_log(x)
    product = binary("fmul", y, logarithm)
    lost = select(abs(product) < 750, _fma(y, logarithm, -product) + y * lost, 0)
    half, head, tail = _reduced(product)
    tail += lost
    rest = head + tail
    first = 1 + rest
    small = ((1 - first) + rest) + ((head - rest) + tail) * first
    series = [1 / math.factorial(n) for n in range(2, 15)]
    small += rest * rest * polynomial(series, rest)
    return binary("fmul", 2 * (first + small), half)


def power(x: Value, y: Value) -> Value:
    return subroutine(_power, x, y)


def _power(x: Value, y: Value) -> Value:
    if x.dtype == _DOUBLE:
        size = _long_power(abs(x), y)
    else:
        size = convert(
            exp(convert(y, _DOUBLE) * log(convert(abs(x), _DOUBLE))), x.dtype
        )
    is_whole = equal(intrinsic("floor", y), y)
    is_odd = is_whole & unequal(intrinsic("floor", y * 0.5), y * 0.5)
    size = select(equal(y, 0) | equal(x, 1), 1, size)
    size = select(equal(x, -1) & is_whole, 1, size)
    signed = select(is_odd, intrinsic("copysign", size, x), size)
    return select((x < 0) & (x > -math.inf) & ~is_whole, math.nan, signed)


def _sine(x: Value, quarter_turns: int, name: str) -> Value:
    """sin(x + quarter_turns pi / 2). With x = k pi / 2 + rest, the quadrant chooses the
    sign, and the Taylor series of sin(rest) or of cos(rest)."""
    angle = convert(x, _DOUBLE)
    k, quadrant = _nearest(angle, 2 / math.pi)
    rest, n_terms = angle, 8 if x.dtype == _DOUBLE else 5
    for part in _HALF_PI:
        rest = _fma(k, -part, rest)
    square, quadrant = rest * rest, quadrant + quarter_turns
    odd, even = (
        polynomial(
            [(-1) ** n / math.factorial(2 * n + i) for n in range(1, n_terms + 1)],
            square,
        )
        for i in (1, 0)
    )
    size = select(equal(quadrant & 1, 0), rest + rest * square * odd, 1 + square * even)
    result = convert(select(equal(quadrant & 2, 0), size, -size), x.dtype)
    is_far = abs(x) > _LARGEST_ANGLE
    return when(
        any_lane(is_far),
        lambda: [select(is_far, library(name, x), result)],
        lambda: [result],
    )[0]


def sin(x: Value) -> Value:
    return select(equal(x, 0), x, _sine(x, 0, "sin"))


def cos(x: Value) -> Value:
    return _sine(x, 1, "cos")
