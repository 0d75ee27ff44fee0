"""Calls into the C library of mathematics, or on a GPU into NVIDIA's libdevice."""

import numpy as np

from . import ir
from .conversions import convert
from .values import Value, aligned, call_text, named, pure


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
