"""Loop-invariant code motion for large arrays.

What a model computes from its parameters alone, such as a sorted schedule or a matrix
product, is the same in every pass. `code/ir.py` moves single instructions out of loops.
An operation on a large array is a loop itself, so it is moved here, as a whole.
"""

import collections
from collections.abc import Collection, Sequence
from typing import Any

from pdmpjax._compilers.xla.backend import on_cpu

from .program import ACROSS_LANES, CALL, MARKS, Operation, Program, Variable, pruned
from .rules import ELEMENTWISE, layout

# An operation is moved if one of its arrays has more elements than this. Arrays up to
# this size are unrolled where `most_unrolled` allows, and `code/ir.py` then moves their
# instructions.
_LARGE = 32
# Most of these primitives cost nothing until their results are read, so moving them
# would only add a copy.
_VIEWS = {*layout.RULES, "convert_element_type", "dynamic_slice", "gather"}


def out_of_loop(loop: Operation) -> list[Operation]:
    """The operations to run before a `while` or a `scan`, then the reduced loop."""
    return _lifted(loop, set(loop.inputs))


def _fixed(operation: Operation, which: int) -> list[Variable | None]:
    """For each input of inner program number `which`, the operand that it equals in
    every turn, or None if the input is carried, scanned or batched."""
    params, operands = operation.params, list(operation.inputs)
    if operation.name == "cond":
        own = operands[1:]
    elif operation.name == CALL:
        flags = params.get("batched", [False] * len(operands))
        own = [None if flag else x for x, flag in zip(operands, flags, strict=True)]
    else:
        own = operands[params["n_tested"] : params["n_fixed"]]
    return [*own, *[None] * (len(operation.programs[which].inputs) - len(own))]


def _lifted(operation: Operation, invariant: Collection[Variable]) -> list[Operation]:
    """The inner operations that need only `invariant` operands, followed by `operation`
    itself, which takes their results as further operands."""
    if operation.name not in ("cond", "scan", "while", CALL):
        return [operation]
    before, programs, results = [], list(operation.programs), {}
    # The test of a `while` is left alone.
    bodies = range(operation.name == "while", len(programs))
    for k in bodies:
        pairs = zip(programs[k].inputs, _fixed(operation, k), strict=True)
        outer = {
            x: y for x, y in pairs if y and (y in invariant or y.known is not None)
        }
        moved, programs[k], own = _split(programs[k], outer)
        before += moved
        results |= {outer[x]: x for x in own}
    if not results:
        return [operation]
    for k in bodies:
        inputs = [*results.values(), *programs[k].inputs]
        programs[k] = Program(inputs, programs[k].operations, programs[k].outputs)
    params: dict[str, Any] = operation.params | {"programs": programs}
    if "n_fixed" in params:
        params["n_fixed"] += len(results)
    if "batched" in params:
        params["batched"] = (False,) * len(results) + params["batched"]
    first = params.get("n_tested", operation.name == "cond")
    operands = [*operation.inputs[:first], *results, *operation.inputs[first:]]
    return [*before, Operation(operation.name, operands, operation.outputs, params)]


def _split(
    program: Program, outer: dict[Variable, Variable]
) -> tuple[list[Operation], Program, Sequence[Variable]]:
    """Separate the costly invariant operations from `program`.

    Returns copies of all invariant operations, to run outside; the remaining program;
    and the variables that it reads but no longer computes. Cheap operations also stay
    inside. `outer` maps each invariant variable inside to its counterpart outside, and
    gains the results of the copies.
    """
    copies, kept, lacking = [], [], []
    waiting = collections.deque((each, False) for each in program.operations)
    while waiting:
        operation, is_lifted = waiting.popleft()
        inputs = [x if x.known is not None else outer.get(x) for x in operation.inputs]
        if all(inputs) and _may_run_early(operation):
            outputs = [Variable(x.shape, x.dtype) for x in operation.outputs]
            outer.update(zip(operation.outputs, outputs, strict=True))
            copies.append(operation._replace(inputs=inputs, outputs=outputs))
            if _is_costly(operation):
                lacking += operation.outputs
                continue
        elif operation.programs and not is_lifted:
            waiting.extendleft((x, True) for x in _lifted(operation, outer)[::-1])
            continue
        kept.append(operation)
    if not lacking:
        return [], program, []
    rest = pruned(Program(program.inputs, kept, program.outputs))
    read = {x for each in rest.operations for x in each.inputs} | {*rest.outputs}
    return copies, rest, [x for x in lacking if x in read]


def _may_run_early(operation: Operation) -> bool:
    """A `while` might never end where the branch around it would not be taken."""
    if operation.name in ("while", *MARKS, *ACROSS_LANES):
        return False
    return not any(inner.has_while for inner in operation.programs)


def _is_costly(operation: Operation) -> bool:
    """A GPU's thread has no room for an array that is otherwise never stored."""
    if operation.name in _VIEWS or (operation.name in ELEMENTWISE and not on_cpu()):
        return False
    sizes = [x.size for x in (*operation.inputs, *operation.outputs)]
    inner = (x for program in operation.programs for x in program.operations)
    return (
        operation.name == "scan" or max(sizes) > _LARGE or any(map(_is_costly, inner))
    )
