"""One number from all the lanes of a vector."""

import functools

from .values import INDEX, TYPES, Value, call_text, constant, pure, recast, suffix


def across_lanes(reduction: str, x: Value) -> Value:
    if x.width == 1 or x.known is not None:
        return x if x.known is None else constant(x.known, x.dtype)
    name = f"llvm.vector.reduce.{reduction}.{suffix(x)}"
    return pure(x.dtype, 1, call_text(name, TYPES[x.dtype], x.type), x)


def as_bits(flags: Value) -> Value:
    """Bit i says whether lane i is set. There are at most 32 lanes."""
    if flags.width == 1:
        return recast("zext", flags, INDEX)
    bits = pure(INDEX, 1, f"bitcast {flags.type} {{0}} to i{flags.width}", flags)
    if flags.width == 32:
        return bits
    return pure(INDEX, 1, f"zext i{flags.width} {{0}} to i32", bits)


any_lane = functools.partial(across_lanes, "or")
