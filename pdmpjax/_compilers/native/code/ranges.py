"""What is known of an integer before the program runs: interval arithmetic.

Every index is clamped to its array. Most are counters of loops, or come from constant
tables, and their range shows that the clamp would change nothing. It is then left out.
"""

import functools
from typing import Protocol, TypeVar

import numpy as np

Range = tuple[int, int]  # both ends included


class Number(Protocol):
    dtype: np.dtype
    known: float | None
    within: Range | None


N = TypeVar("N", bound=Number)


@functools.cache
def _limits(dtype: np.dtype) -> Range:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def is_integer(x: Number) -> bool:
    return x.dtype.kind in "iu"


def range_of(x: Number) -> Range:
    if x.known is not None:
        return int(x.known), int(x.known)
    return x.within or _limits(x.dtype)


def spanning(x: N, *ends: int) -> N:
    """Record that `x` lies between the least and the greatest of `ends`. If an end does
    not fit the dtype, `x` may have wrapped around, and nothing is recorded."""
    least, most = _limits(x.dtype)
    if least <= min(ends) and max(ends) <= most:
        low, high = range_of(x)
        x.within = max(low, min(ends)), min(high, max(ends))
    return x


def decided(relation: str, x: Number, y: Number) -> bool | None:
    """The result of a comparison, if it is the same all over the two ranges."""
    (a, b), (c, d) = range_of(x), range_of(y)
    if relation == "lt":
        return True if b < c else False if a >= d else None
    if relation == "le":
        return True if b <= c else False if a > d else None
    is_equal = True if x is y or a == b == c == d else False if b < c or d < a else None
    return None if is_equal is None else is_equal == (relation == "eq")
