"""Calls of the C library of mathematics, of NVIDIA's libdevice on a GPU, and of
subroutines for long formulas that a program needs many times."""

from collections.abc import Callable

import numpy as np

from . import ir
from .conversions import convert
from .values import Value, aligned, call_text, named, pure, suffix


def library(name: str, *operands: Value) -> Value:
    """The function of this name in C. A CPU calls it for each lane, in float64."""
    if ir.current().target.is_gpu:
        x = operands[0]
        name = f"__nv_{name}{'f' * (x.dtype == np.float32)}"
        text = call_text(name, x.type, *[x.type] * len(operands))
        return pure(x.dtype, 1, text, *operands)
    double = np.dtype(np.float64)
    values = aligned(*(convert(x, double) for x in operands))
    width, kind = values[0].width, values[0].type
    text = call_text(name, "double", *["double"] * len(values))
    if width == 1:
        return convert(pure(double, 1, text, *values), operands[0].dtype)
    result = named(double, width, "poison")
    for i in range(width):
        lane = [
            pure(double, 1, f"extractelement {kind} {{0}}, i32 {i}", x) for x in values
        ]
        insert = f"insertelement {kind} {{0}}, double {{1}}, i32 {i}"
        result = pure(double, width, insert, result, pure(double, 1, text, *lane))
    return convert(result, operands[0].dtype)


# How many uses of a formula are inlined before the rest call a subroutine. With fewer,
# a small model's stages would pay for calls, each of which saves every register. With
# more, powers would swell the code of a model with many Hill laws.
_MOST_IN_LINE = 32


def subroutine(fn: Callable[..., Value], *operands: Value) -> Value:
    """`fn(*operands)`, inlined at first and called after `_MOST_IN_LINE` uses.

    The result must have the type of the operands, and `fn` must not touch memory.
    """
    caller = ir.current()
    caller.n_uses[fn] += 1
    if caller.n_uses[fn] <= _MOST_IN_LINE:
        return fn(*operands)
    first, *_ = values = aligned(*operands)
    name = f"@{fn.__name__.lstrip('_')}.{suffix(first)}"
    if name not in caller.symbols:
        own = ir.Function(caller.target, symbols=caller.symbols, width=first.width)
        with ir.writing(own):
            inputs = [named(x.dtype, x.width, f"%x{k}") for k, x in enumerate(values)]
            ir.place_effect(f"ret {first.type} {{0}}", fn(*inputs))
        listed = ", ".join(f"{x.type} {x.text}" for x in inputs)
        body = ir.body_text(own, ir.needed_by(own.effects))
        caller.symbols[name] = (
            f"define internal fastcc {first.type} {name}({listed}) "
            f"{caller.target.attributes} {{\n{body}\n}}"
        )
    listed = ", ".join(f"{x.type} {{{k}}}" for k, x in enumerate(values))
    text = f"call fastcc {first.type} {name}({listed})"
    return pure(first.dtype, first.width, text, *values)
