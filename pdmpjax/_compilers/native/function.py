"""The program of one task as the text of an LLVM function, with the memory it needs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from .code import ir
from .code.arrays import Array, Buffer, loaded
from .code.fusion import fuse_loops
from .code.memory import Storage, share_scratch
from .interpreter import Frame
from .machine import Target
from .program import Flags, Variable
from .rules.control import most_unrolled
from .tasks import Tasks


class Module(NamedTuple):
    """All but the head of the function, which each kind of device writes for itself.

    The head must give the number of the task as `%task`, its own memory as `%scratch`,
    and the whole arrays as `%operands0`, `%operands1`, ... and `%results0`, ... The
    results are the program's outputs, and then one for each of `spoiled`.
    """

    symbols: str
    body: str
    n_operands: int
    n_results: int
    aliases: dict[int, int]  # from an input to the result that overwrites it
    spoiled: list[int]  # inputs that are overwritten, and are not an output
    scratch_bytes: int

    def text(self, head: list[str]) -> str:
        return "\n".join([self.symbols, *head, self.body, "ret void", "}"])


def _buffer(variable: Variable, place: str) -> Buffer:
    storage = Storage(variable.dtype, variable.size)
    storage.lies_at(place)
    return Buffer(storage, variable.shape)


def _as_input(x: Buffer) -> Array:
    x.storage.is_constant = True
    return loaded(x)


def _own_rows(tasks: Tasks) -> Iterator[str]:
    """The instructions that find this task's part of each array."""
    grid, program = tasks.grid, tasks.program
    every = (True,) * len(grid)
    arrays: list[tuple[str, int, Variable, Flags]] = [
        *(("operand", k, x, tasks.axes_of(k)) for k, x in enumerate(program.inputs)),
        *(("result", k, x, every) for k, x in enumerate(program.outputs)),
    ]
    for axis, n in enumerate(grid):
        yield f"%above{axis} = udiv i64 %task, {math.prod(grid[axis + 1 :])}"
        yield f"%along{axis} = urem i64 %above{axis}, {n}"
    for side, k, x, axes in arrays:
        pointer, stride = f"%{side}s{k}", x.size * x.dtype.itemsize
        for axis in reversed([axis for axis, flag in enumerate(axes) if flag]):
            step = f"getelementptr [{stride} x i8], ptr {pointer}, i64 %along{axis}"
            pointer, stride = f"%{side}{k}.{axis}", stride * grid[axis]
            yield f"{pointer} = {step}"
        yield f"%{side}{k} = getelementptr i8, ptr {pointer}, i64 0"


def write(tasks: Tasks, target: Target) -> Module:
    program = tasks.program
    function = ir.Function(
        target, program.runs_alone, most_unrolled=most_unrolled(program)
    )
    with ir.writing(function):
        inputs = [_buffer(x, f"%operand{k}") for k, x in enumerate(program.inputs)]
        # A task may overwrite only those inputs that it shares with no other.
        given = {x.storage: k for k, x in enumerate(inputs) if all(tasks.axes_of(k))}
        outputs = Frame(given).through(program, [_as_input(x) for x in inputs])
        aliases: dict[int, int] = {}
        for k, (x, variable) in enumerate(zip(outputs, program.outputs, strict=True)):
            if isinstance(x, Buffer) and x.is_row_major:
                source = given.get(x.storage)
                if source is None and not x.storage.pointer.text:
                    x.storage.lies_at(f"%result{k}")
                    continue
                is_updated = source not in aliases and x.storage.version
                if (
                    source is not None
                    and is_updated
                    and inputs[source].shape == x.shape
                ):
                    aliases[source] = k
                    continue
            _buffer(variable, f"%result{k}").copy_from(x)
    spoiled = [k for x, k in given.items() if x.version and k not in aliases]
    aliases |= {k: len(outputs) + i for i, k in enumerate(spoiled)}
    needed = ir.needed_by(function.effects)
    fuse_loops(function, needed)
    unplaced = [x for x in function.storages if not x.pointer.text]
    scratch_bytes = share_scratch(unplaced, "%scratch")
    body = [*_own_rows(tasks), "br label %entry", ir.body_text(function, needed)]
    return Module(
        "\n".join(function.symbols.values()),
        "\n".join(body),
        len(inputs),
        len(outputs) + len(spoiled),
        aliases,
        spoiled,
        scratch_bytes,
    )
