"""Long formulas that a program needs many times, written once and then called."""

from collections.abc import Callable

from . import ir
from .values import Value, aligned, named, pure, suffix

# A call saves every register first, so the formulas of a small model's stages stay in
# line. With all in line, powers are half of the code of a model with many Hill laws.
_MOST_IN_LINE = 32


def subroutine(fn: Callable[..., Value], *operands: Value) -> Value:
    """`fn(*operands)`, whose result has their type. It may not touch memory."""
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
