"""Numbers in registers, and arithmetic on them that gives XLA's result on every value.

A value is one number, or a vector with one for each lane. LLVM leaves some results
undefined, such as a division by zero or a long shift. Each is guarded here.

Only AVX-512 has registers for flags. Elsewhere a comparison leaves a mask: all ones or
all zeros, as wide as the numbers. Flags are kept in that form, since LLVM would pack
them into bytes and unpack them again around each `and`.
"""

import functools
import math
import operator
import struct
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from . import ir
from .ranges import Range, decided, is_integer, range_of, spanning

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
POINTER = np.dtype(object)
_INTEGERS = [np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)]
TYPES = {
    BOOL: "i1",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    POINTER: "ptr",
    **{dtype: f"i{8 * dtype.itemsize}" for dtype in _INTEGERS},
}

Operand: TypeAlias = "Value | float"


@functools.cache
def type_of(dtype: np.dtype, width: int) -> str:
    return TYPES[dtype] if width == 1 else f"<{width} x {TYPES[dtype]}>"


def _operator(name: str, swapped: bool = False) -> Callable[..., "Value"]:
    if swapped:
        return lambda x, y: _OPERATORS[name](y, x)
    return lambda x, y: _OPERATORS[name](x, y)


class Value(ir.Instruction):
    """`==` is identity, so that values can be keys. `compare` tests equality."""

    __slots__ = (
        "below",
        "counts_from",
        "dtype",
        "flag",
        "known",
        "mask",
        "width",
        "within",
    )

    def __init__(self, dtype: np.dtype, width: int, text: str, *operands: "Value"):
        super().__init__(type_of(dtype, width), text, operands)
        self.dtype, self.width = dtype, width
        self.known: float | None = None
        self.within: Range | None = None  # of an integer
        # If set, lane i holds `counts_from + i`.
        self.counts_from: Value | None = None
        self.mask: Value | None = None  # if set, the flags are its sign bits
        self.below: tuple[Value, Value] | None = None  # (x, y), if this flag is x < y
        self.flag: Value | None = None  # if set, this number is `flag` as 0 or 1

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __floordiv__, __mod__ = _operator("/"), _operator("%")
    __and__, __rand__ = _operator("&"), _operator("&", True)
    __or__, __xor__ = _operator("|"), _operator("^")
    __lshift__, __rshift__ = _operator("<<"), _operator(">>")
    __lt__, __gt__ = _operator("<"), _operator("<", True)
    __le__, __ge__ = _operator("<="), _operator("<=", True)

    def __neg__(self) -> "Value":
        return _unary("fneg", self) if self.is_float else 0 - self

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        if self.is_float:
            return intrinsic("fabs", self)
        return select(self < 0, -self, self)


def pure(dtype: np.dtype, width: int, text: str, *operands: Value) -> Value:
    return cast(Value, ir.place_pure(Value(dtype, width, text, *operands), dtype))


def named(dtype: np.dtype, width: int, text: str) -> Value:
    """A value that needs no instruction, such as a constant or an argument."""
    constants, key = ir.current().constants, (dtype, width, text)
    if key not in constants:
        constants[key] = Value(dtype, width, text)
    return cast(Value, constants[key])


def constant(number: float, dtype: np.dtype) -> Value:
    # -0.0 equals 0.0, so the cache gets the sign too.
    number, text = _literal(number, math.copysign(1, number), dtype)
    value = named(dtype, 1, text)
    value.known = number
    return value


@functools.lru_cache(4096)
def _literal(number: float, _sign: float, dtype: np.dtype) -> tuple[float, str]:
    """The number as this dtype holds it, and as LLVM writes it."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            number = float(dtype.type(number))
        return number, "0x" + struct.pack(">d", number).hex()
    n_bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    lowest = -(2 ** (n_bits - 1)) if dtype.kind == "i" else 0
    number = (int(number) - lowest) % 2**n_bits + lowest
    return number, str(number)


def widen(x: Value, width: int) -> Value:
    """The same number in every lane."""
    if x.width == width:
        return x
    assert x.width == 1
    if x.known is not None:
        wide = named(x.dtype, width, f"splat ({x.type} {x.text})")
        wide.known = x.known
        return wide
    kind = type_of(x.dtype, width)
    text = f"insertelement {kind} poison, {x.type} {{0}}, i32 0"
    first = pure(x.dtype, width, text, x)
    text = f"shufflevector {kind} {{0}}, {kind} poison, <{width} x i32> zeroinitializer"
    wide = pure(x.dtype, width, text, first)
    wide.within = x.within
    return wide


def lanes_from(first: Value, width: int) -> Value:
    """`first`, `first + 1`, and so on."""
    if width == 1:
        return first
    numbers = named(INDEX, width, f"<{', '.join(f'i32 {i}' for i in range(width))}>")
    numbers.counts_from, numbers.within = constant(0, INDEX), (0, width - 1)
    return numbers + first


def _values(*operands: Operand) -> list[Value]:
    """Python's numbers take the dtype of the values beside them."""
    dtype = next(x.dtype for x in operands if isinstance(x, Value))
    return [x if isinstance(x, Value) else constant(x, dtype) for x in operands]


def aligned(*operands: Value) -> list[Value]:
    width = max(x.width for x in operands)
    return [widen(x, width) for x in operands]


def _unary(opcode: str, x: Value) -> Value:
    return pure(x.dtype, x.width, f"{opcode} {x.type} {{0}}", x)


def binary(opcode: str, x: Operand, y: Operand) -> Value:
    """The bare instruction, with no guard."""
    x, y = aligned(*_values(x, y))
    return pure(x.dtype, x.width, f"{opcode} {x.type} {{0}}, {{1}}", x, y)


def _folded(fn: Callable, x: Value, y: Value) -> Value | None:
    if x.known is None or y.known is None:
        return None
    if x.is_float and not (x.known == y.known == 0):  # others could be subnormal
        return None
    return constant(fn(x.known, y.known), x.dtype)


def _at_corners(result: Value, fn: Callable, x: Value, y: Value) -> Value:
    """Give an integer its range. `fn` must be monotonic in each operand."""
    if not is_integer(result):
        return result
    return spanning(result, *(fn(a, b) for a in range_of(x) for b in range_of(y)))


def add(x: Operand, y: Operand) -> Value:
    x, y = _values(x, y)
    if x.dtype == BOOL:
        return x | y
    if x.known == 0 or y.known == 0:
        return y if x.known == 0 else x
    # `contract` allows a fused multiply-add, as XLA does, and nothing else.
    opcode = "fadd contract" if x.is_float else "add"
    total = _folded(operator.add, x, y) or binary(opcode, x, y)
    for lanes, shift in ((x, y), (y, x)):
        if lanes.counts_from and shift.width == 1:
            total.counts_from = lanes.counts_from + shift
    return _at_corners(total, operator.add, x, y)


def subtract(x: Operand, y: Operand) -> Value:
    x, y = _values(x, y)
    if y.known == 0:
        return x
    if x.counts_from and y.known is not None:
        return x + -y.known
    opcode = "fsub contract" if x.is_float else "sub"
    difference = _folded(operator.sub, x, y) or binary(opcode, x, y)
    return _at_corners(difference, operator.sub, x, y)


def multiply(x: Operand, y: Operand) -> Value:
    x, y = _values(x, y)
    if x.known == 1 or y.known == 1:
        return y if x.known == 1 else x
    if not x.is_float and 0 in (x.known, y.known):
        return constant(0, x.dtype)
    opcode = "fmul contract" if x.is_float else "mul"
    product = _folded(operator.mul, x, y) or binary(opcode, x, y)
    return _at_corners(product, operator.mul, x, y)


def _safe_divisor(x: Value, y: Value) -> Value:
    """`y`, or 1 where x / y would trap: for y = 0, and the least integer over -1."""
    traps = equal(y, 0)
    if x.dtype.kind == "i":
        traps |= equal(x, np.iinfo(x.dtype).min) & equal(y, -1)
    return select(traps, 1, y)


def divide(x: Operand, y: Operand) -> Value:
    """Integers round towards zero."""
    x, y = _values(x, y)
    if y.known == 1:
        return x
    if x.is_float:
        # XLA too multiplies by the inverse of a constant.
        is_usual = y.known is not None and 1e-30 < abs(y.known) < 1e30
        return x * (1 / (y.known or 1)) if is_usual else binary("fdiv", x, y)
    if range_of(x)[0] >= 0 and range_of(y)[0] > 0:
        return _at_corners(binary("udiv", x, y), operator.floordiv, x, y)
    opcode = "sdiv" if x.dtype.kind == "i" else "udiv"
    return select(equal(y, 0), -1, binary(opcode, x, _safe_divisor(x, y)))


def remainder(x: Operand, y: Operand) -> Value:
    """The remainder of integers, which has the sign of `x`."""
    x, y = _values(x, y)
    if range_of(x)[0] >= 0 and range_of(y)[0] > 0:
        if decided("lt", x, y):
            return x
        return spanning(binary("urem", x, y), 0, range_of(y)[1] - 1)
    opcode = "srem" if x.dtype.kind == "i" else "urem"
    return select(equal(y, 0), x, binary(opcode, x, _safe_divisor(x, y)))


def uses_masks(*values: Value) -> bool:
    is_vector = any(x.width > 1 for x in values)
    return is_vector and not ir.current().target.has_flag_registers


def _opaque(x: Value) -> Value:
    """The same bits, but LLVM forgets how they came about."""
    fenced = intrinsic("arithmetic.fence", bitcast(x, np.dtype(f"f{x.dtype.itemsize}")))
    return bitcast(fenced, x.dtype)


def as_mask(flags: Value, n_bytes: int) -> Value:
    dtype = np.dtype(f"i{n_bytes}")
    if flags.known is not None:
        return constant(-flags.known, dtype)
    if flags.mask is None:
        mask = recast("sext", flags, dtype)
        return _opaque(mask) if mask.width > 1 else mask
    if flags.mask.dtype == dtype:
        return flags.mask
    return _opaque(resize(flags.mask, dtype))


def from_mask(mask: Value) -> Value:
    if mask.known is not None:
        return constant(mask.known, BOOL)
    flags = pure(BOOL, mask.width, f"icmp slt {mask.type} {{0}}, zeroinitializer", mask)
    flags.mask = mask
    return flags


def _bitwise(opcode: str, x: Operand, y: Operand) -> Value:
    x, y = _values(x, y)
    ones = constant(-1, x.dtype).known
    neutral, absorbing = {"and": (ones, 0), "or": (0, ones), "xor": (0, ...)}[opcode]
    for one, other in ((x, y), (y, x)):
        if one.known in (neutral, absorbing):
            return other if one.known == neutral else one
    if x.dtype == BOOL and uses_masks(x, y):
        n_bytes = min((z.mask.dtype.itemsize for z in (x, y) if z.mask), default=4)
        return from_mask(binary(opcode, as_mask(x, n_bytes), as_mask(y, n_bytes)))
    return _folded(getattr(operator, f"__{opcode}__"), x, y) or binary(opcode, x, y)


def shift(opcode: str, x: Operand, count: Operand) -> Value:
    x, count = _values(x, count)
    last = 8 * x.dtype.itemsize - 1
    fits = bitcast(count, np.dtype(f"u{x.dtype.itemsize}")) <= last
    shifted = binary(opcode, x, select(fits, count, last))
    return shifted if opcode == "ashr" else select(fits, shifted, 0)


def compare(relation: str, x: Operand, y: Operand) -> Value:
    """`relation` is one of eq, ne, lt and le."""
    x, y = _values(x, y)
    if x.known is not None and y.known is not None and not x.is_float:
        return constant(getattr(operator, relation)(x.known, y.known), BOOL)
    if is_integer(x) and (result := decided(relation, x, y)) is not None:
        return constant(result, BOOL)
    if x.dtype == BOOL and relation in ("eq", "ne"):
        return x ^ y if relation == "ne" else ~(x ^ y)
    if x.is_float:
        test = "fcmp une" if relation == "ne" else f"fcmp o{relation}"
    else:
        sign = "" if relation in ("eq", "ne") else "s" if x.dtype.kind == "i" else "u"
        test = f"icmp {sign}{relation}"
    flags = _tested(test, *aligned(x, y))
    if uses_masks(flags):
        flags = from_mask(as_mask(flags, max(x.dtype.itemsize, 4)))
    if relation == "lt":
        flags.below = x, y
    return flags


def _tested(test: str, x: Value, y: Value) -> Value:
    return pure(BOOL, x.width, f"{test} {x.type} {{0}}, {{1}}", x, y)


equal = functools.partial(compare, "eq")
unequal = functools.partial(compare, "ne")


def select(flag: Value, yes: Operand, no: Operand) -> Value:
    yes, no = _values(yes, no)
    if flag.known is not None or yes is no:
        return yes if flag.known else no
    if yes.dtype == BOOL:
        return (flag & yes) | (~flag & no)
    if yes.is_float and flag.below in ((yes, no), (no, yes)):
        return _first_if("lt" if flag.below == (yes, no) else "gt", yes, no)
    if uses_masks(flag, yes, no) and yes.dtype.itemsize >= 4:
        mask = as_mask(flag, yes.dtype.itemsize)
        for kept, other, takes_no in ((yes, no, False), (no, yes, True)):
            if other.known == 0 and math.copysign(1, other.known) > 0:
                bits = bitcast(kept, mask.dtype) & (~mask if takes_no else mask)
                return bitcast(bits, kept.dtype)
        flag = from_mask(widen(mask, max(x.width for x in (mask, yes, no))))
    return _selected(*aligned(flag, yes, no))


def _selected(flag: Value, yes: Value, no: Value) -> Value:
    text = f"select {flag.type} {{0}}, {yes.type} {{1}}, {yes.type} {{2}}"
    chosen = pure(yes.dtype, yes.width, text, flag, yes, no)
    return (
        spanning(chosen, *range_of(yes), *range_of(no)) if is_integer(yes) else chosen
    )


def _first_if(relation: str, x: Value, y: Value) -> Value:
    """`x` if `x < y` ("lt") or `x > y` ("gt"), and else `y`. LLVM compiles this form to
    one instruction."""
    x, y = (
        # Without the fence, LLVM would select a constant zero by two instructions.
        intrinsic("arithmetic.fence", z) if z.known == 0 and z.width > 1 else z
        for z in aligned(x, y)
    )
    return _selected(_tested(f"fcmp o{relation}", x, y), x, y)


def maximum(x: Operand, y: Operand) -> Value:
    a, b = _values(x, y)
    return _extreme(a, b, "gt")


def minimum(x: Operand, y: Operand) -> Value:
    a, b = _values(x, y)
    return _extreme(a, b, "lt")


def _extreme(x: Value, y: Value, relation: str) -> Value:
    """The maximum ("gt") or the minimum ("lt"), which is NaN if `x` or `y` is."""
    if x.known is not None and y.known is not None:
        pick = np.maximum if relation == "gt" else np.minimum
        return constant(pick(*np.array([x.known, y.known], x.dtype)).item(), x.dtype)
    if x.dtype == BOOL:
        return x | y if relation == "gt" else x & y
    if not x.is_float:
        pick = max if relation == "gt" else min
        for low, high in ((x, y), (y, x)):
            if decided("le", low, high):
                return high if pick is max else low
        name = ("s" if x.dtype.kind == "i" else "u") + pick.__name__
        return _at_corners(intrinsic(name, x, y), pick, x, y)
    x, y = (x, y) if y.known is None else (y, x)
    chosen = _first_if(relation, x, y)
    if x.known is not None and not np.isnan(x.known):
        return chosen
    return select(unequal(x, x), x, chosen)


def recast(opcode: str, x: Value, dtype: np.dtype) -> Value:
    """One of LLVM's cast instructions, with no guard."""
    text = f"{opcode} {x.type} {{0}} to {type_of(dtype, x.width)}"
    return pure(dtype, x.width, text, x)


def bitcast(x: Value, dtype: np.dtype) -> Value:
    if x.dtype == dtype:
        return x
    if x.known is not None and not np.isnan(
        number := np.array(x.known, x.dtype).view(dtype).item()
    ):
        return constant(number, dtype)
    return recast("bitcast", x, dtype)


def resize(x: Value, dtype: np.dtype) -> Value:
    """An integer as another type of integer. It wraps around if it does not fit."""
    is_signed, grows = x.dtype.kind == "i", dtype.itemsize > x.dtype.itemsize
    opcode = ("sext" if is_signed else "zext") if grows else "trunc"
    is_same = dtype.itemsize == x.dtype.itemsize
    new = bitcast(x, dtype) if is_same else recast(opcode, x, dtype)
    return spanning(new, *range_of(x))


def suffix(x: Value) -> str:
    """How the name of an intrinsic says what type it is for."""
    scalar = f"f{8 * x.dtype.itemsize}" if x.is_float else TYPES[x.dtype]
    return scalar if x.width == 1 else f"v{x.width}{scalar}"


def call_text(name: str, result: str, *types: str) -> str:
    ir.current().symbols[name] = f"declare {result} @{name}({', '.join(types)})"
    arguments = ", ".join(f"{kind} {{{i}}}" for i, kind in enumerate(types))
    return f"call {result} @{name}({arguments})"


def intrinsic(name: str, *operands: Operand) -> Value:
    """One of LLVM's functions whose operands and result have one type."""
    values = aligned(*_values(*operands))
    x = values[0]
    text = call_text(f"llvm.{name}.{suffix(x)}", x.type, *[x.type] * len(values))
    return pure(x.dtype, x.width, text, *values)


_OPERATORS: dict[str, Callable[..., Value]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "%": remainder,
    "&": functools.partial(_bitwise, "and"),
    "|": functools.partial(_bitwise, "or"),
    "^": functools.partial(_bitwise, "xor"),
    "<<": functools.partial(shift, "shl"),
    ">>": functools.partial(shift, "lshr"),
    "<": functools.partial(compare, "lt"),
    "<=": functools.partial(compare, "le"),
}
