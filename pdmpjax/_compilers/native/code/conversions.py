"""A number as another dtype, with XLA's result where LLVM's is undefined."""

import numpy as np

from . import ir
from .values import (
    BOOL,
    Value,
    binary,
    bitcast,
    constant,
    recast,
    resize,
    select,
    unequal,
    uses_masks,
)


def convert(x: Value, dtype: np.dtype) -> Value:
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return unequal(x, 0)
    if x.known is not None and not x.is_float and abs(x.known) < 2**53:
        return constant(x.known, dtype)
    if x.known is not None and x.is_float and dtype.kind == "f":
        return constant(x.known, dtype)
    x = x.flag or x
    if x.dtype == BOOL:
        number = select(x, constant(1, dtype), 0)
        number.flag = x
        return number
    if dtype.kind == "f":
        if x.is_float:
            grows = dtype.itemsize > x.dtype.itemsize
            return recast("fpext" if grows else "fptrunc", x, dtype)
        is_long = (x.dtype, dtype) == (np.int64, np.float64)
        if is_long and uses_masks(x) and ir.current().target.is_x86:
            return _long_to_double(x)
        return recast("sitofp" if x.dtype.kind == "i" else "uitofp", x, dtype)
    if x.is_float:
        return _saturated(x, dtype)
    return resize(x, dtype)


def _long_to_double(x: Value) -> Value:
    """int64 to float64 in all lanes at once, which LLVM does only with AVX-512.

    Each half of the integer becomes the last digits of a float whose other digits are
    known. Only the final sum rounds.
    """
    double = np.dtype(np.float64)
    high = bitcast((x >> 32) ^ 0x4530_0000_8000_0000, double)  # 2**84, and the sign
    low = bitcast((x & 0xFFFF_FFFF) | 0x4330_0000_0000_0000, double)  # 2**52
    return binary("fadd", binary("fsub", high, 2.0**84 + 2.0**63 + 2.0**52), low)


def _saturated(x: Value, dtype: np.dtype) -> Value:
    """A float as an integer, clamped to the range of `dtype`. NaN becomes 0."""
    limits = np.iinfo(dtype)
    is_high, is_low = x >= float(limits.max + 1), x <= float(limits.min)
    safe = select(is_high | is_low | unequal(x, x), 0, x)
    whole = recast("fptosi" if dtype.kind == "i" else "fptoui", safe, dtype)
    return select(is_high, limits.max, select(is_low, limits.min, whole))
