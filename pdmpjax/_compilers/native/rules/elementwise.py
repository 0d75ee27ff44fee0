"""Primitives that treat each element alone."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from pdmpjax._compilers.native.code import elementary, ir, values
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Grid,
    computed,
    indices,
    is_small,
    new_buffer,
    tabulate,
)
from pdmpjax._compilers.native.code.conversions import convert
from pdmpjax._compilers.native.code.flow import Index, Values, fold
from pdmpjax._compilers.native.code.library import library
from pdmpjax._compilers.native.code.values import (
    BOOL,
    Value,
    bitcast,
    constant,
    equal,
    intrinsic,
    maximum,
    minimum,
    select,
    unequal,
)

from .site import Rule, Site


def _elements(operands: list[Array], index: Index) -> list[Value]:
    """An operand may be a scalar, or have axes of one entry."""
    return [x.at(index if x.shape else ()) for x in operands]


def each(fn: Callable[..., Value], *settings: str, cost: int = 1) -> Rule:
    """The rule that applies `fn` to each element. After the elements, `fn` gets the
    operation's params that `settings` names."""

    def rule(site: Site, *arrays: Array) -> Array:
        shape, given = site.shape, [site.params[name] for name in settings]
        if not shape:
            return Grid((), site.dtype, [fn(*(x.at(()) for x in arrays), *given)])
        operands = [x if x.shape == shape else computed(x) for x in arrays]

        def element(index: Index) -> Value:
            return fn(*_elements(operands, index), *given)

        return tabulate(shape, site.dtype, element, operands, cost)

    return rule


def _sign(x: Value) -> Value:
    if x.is_float:
        return select(abs(x) > 0, intrinsic("copysign", 1, x), x)
    return select(x < 0, -1, convert(unequal(x, 0), x.dtype))


def _round(x: Value, method: int) -> Value:
    return intrinsic("roundeven" if method else "round", x)


def _integer_power(x: Value, exponent: int) -> Value:
    result, square, rest = constant(1, x.dtype), x, abs(exponent)
    while rest:
        result = result * square if rest & 1 else result
        square, rest = square * square, rest >> 1
    return 1 / result if exponent < 0 else result


def _elementary(name: str, own: Callable[..., Value]) -> Callable[..., Value]:
    """The function `own` on a CPU, where it suits vectors, and libdevice's `name` on a
    GPU, where that uses special instructions."""

    def fn(*operands: Value) -> Value:
        is_gpu = ir.current().target.is_gpu
        return library(name, *operands) if is_gpu else own(*operands)

    return fn


_exp = _elementary("exp", elementary.exp)
_real_power = _elementary("pow", elementary.power)


def _power(x: Value, y: Value) -> Value:
    y = convert(y, x.dtype)
    if y.known in (-1, 0, 1, 2, 3):  # as XLA does
        return _integer_power(x, int(y.known or 0))
    return _real_power(x, y)


def _next_after(x: Value, y: Value) -> Value:
    whole = np.dtype(f"i{x.dtype.itemsize}")
    sign = np.iinfo(whole).min
    # The floats are compared by their bits, since subnormals would compare as zero.
    a, b = (bitcast(z, whole) for z in (x, y))
    size_a, size_b = a & ~sign, b & ~sign
    shrinks = (size_a > size_b) | ((a ^ b) < 0)
    moved = select(equal(size_a, 0), (b & sign) | 1, select(shrinks, a - 1, a + 1))
    moved = select(equal(a, b) | equal(size_a | size_b, 0), b, moved)
    return select(unequal(x, x) | unequal(y, y), math.nan, bitcast(moved, x.dtype))


def total_order(x: Value) -> Value:
    """An integer that sorts as the float does, from -NaN to NaN."""
    if not x.is_float:
        return x
    bits = bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _in_total_order(relation: str) -> Rule:
    return each(lambda x, y: values.compare(relation, total_order(x), total_order(y)))


def _select_n(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    result = cases[-1]
    for i in reversed(range(len(cases) - 1)):
        result = select(which <= i, cases[i], result)
    return result


def _select_if_vmap(flag: Value, x: Value, y: Value) -> Value:
    """Equinox's way to keep the state of the members that have left a loop."""
    return select(flag, x, y) if flag.width > 1 or ir.current().width > 1 else x


def _count_leading_zeros(x: Value) -> Value:
    text = values.call_text(f"llvm.ctlz.{values.suffix(x)}", x.type, x.type, "i1")
    return values.pure(x.dtype, x.width, text, x, constant(False, BOOL))


def _high_half_of_product(x: Value, y: Value) -> Value:
    half, is_signed = 4 * x.dtype.itemsize, x.dtype.kind == "i"
    (a, b), (c, d) = ((z >> half, z & (2**half - 1)) for z in (x, y))
    middle = a * d + (b * d >> half)
    high = a * c + (middle >> half) + ((b * c + (middle & (2**half - 1))) >> half)
    return high - select(x < 0, y, 0) - select(y < 0, x, 0) if is_signed else high


def _threefry(*words: Value) -> Values:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the generator of JAX."""
    first, second, x, y = words
    keys = first, second, first ^ second ^ 0x1BD11BDA
    x, y = x + first, y + second
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = intrinsic("fshl", y, y, turn) ^ x
        x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + group)
    return x, y


def _threefry_rule(site: Site, *operands: Array) -> list[Array]:
    shape, dtype = site.shape, site.dtype
    if is_small(shape):
        pairs = [_threefry(*_elements(list(operands), i)) for i in indices(shape)]
        return [Grid(shape, dtype, [pair[k] for pair in pairs]) for k in (0, 1)]
    results = [new_buffer(shape, dtype, site.varies) for _ in (0, 1)]

    def put(index: Index, _: Values) -> None:
        words = _threefry(*_elements(list(operands), index))
        for result, word in zip(results, words, strict=True):
            result.put(index, word)

    fold(shape, put, (), 1)
    return list(results)


def _convert_rule(site: Site, x: Array) -> Array | Sequence[Array]:
    if x.dtype == site.dtype:
        return x
    return each(functools.partial(convert, dtype=site.dtype))(site, x)


_CHEAP: dict[str, Callable[..., Value]] = {
    "abs": Value.__abs__,
    "add": Value.__add__,
    "add_any": Value.__add__,
    "and": operator.and_,
    "ceil": functools.partial(intrinsic, "ceil"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "clz": _count_leading_zeros,
    "eq": equal,
    "floor": functools.partial(intrinsic, "floor"),
    "fma": functools.partial(intrinsic, "fma"),
    "fmuladd": lambda x, y, z: x * y + z,
    "ge": operator.ge,
    "gt": operator.gt,
    "is_finite": lambda x: abs(x) < math.inf,
    "le": operator.le,
    "lt": operator.lt,
    "max": maximum,
    "min": minimum,
    "mul": operator.mul,
    "mulhi": _high_half_of_product,
    "ne": unequal,
    "neg": Value.__neg__,
    "nextafter": _next_after,
    "not": Value.__invert__,
    "or": operator.or_,
    "population_count": functools.partial(intrinsic, "ctpop"),
    "select_if_vmap": _select_if_vmap,
    "select_n": _select_n,
    "shift_left": operator.lshift,
    "shift_right_arithmetic": functools.partial(values.shift, "ashr"),
    "shift_right_logical": operator.rshift,
    "sign": _sign,
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}
_FROM_LIBRARY = (
    "acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc lgamma sinh tan"
)
_COSTLY: dict[str, Callable[..., Value]] = {
    "div": operator.truediv,
    "exp": _exp,
    "exp2": lambda x: _real_power(constant(2, x.dtype), x),
    "log2": functools.partial(library, "log2"),
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "pow": _power,
    "rem": lambda x, y: library("fmod", x, y) if x.is_float else x % y,
    "rsqrt": lambda x: 1 / intrinsic("sqrt", x),
    "sqrt": functools.partial(intrinsic, "sqrt"),
    **{
        name: _elementary(name, getattr(elementary, name))
        for name in ("cos", "expm1", "log", "log1p", "sin", "tanh")
    },
    **{name: functools.partial(library, name) for name in _FROM_LIBRARY.split()},
}

RULES: dict[str, Rule] = {
    **{name: each(fn) for name, fn in _CHEAP.items()},
    **{name: each(fn, cost=10) for name, fn in _COSTLY.items()},
    **{f"{name}_to": _in_total_order(name) for name in ("eq", "le", "lt")},
    "convert_element_type": _convert_rule,
    "integer_pow": each(_integer_power, "y"),
    "round": each(_round, "rounding_method"),
    "threefry2x32": _threefry_rule,
}
