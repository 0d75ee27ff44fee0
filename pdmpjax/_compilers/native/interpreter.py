"""Applying the rule of each operation, and knowing which memory may be overwritten."""

import collections
import functools
from collections.abc import Collection, Sequence

from .code import ir
from .code.arrays import Array, Constant, LazyArray, copy_of
from .code.memory import Storage
from .program import Program, Variable
from .rules import ELEMENTWISE, RULES
from .rules.site import Site

# A `LazyArray` is computed into memory once an element costs more operations than
# `_MOST_COST`, or than `_MOST_REPEATED_COST` if several readers would each compute it.
# Lower limits add buffers and loops. A higher `_MOST_REPEATED_COST` repeats more work.
_MOST_COST, _MOST_REPEATED_COST = 96, 1
# A deeper formula is computed into memory too, since Python recurses for each level.
_MOST_DEPTH = 48


def _in_one_formula(program: Program) -> set[Variable]:
    """The arrays whose readers all end up in the formula of one and the same array.

    One loop then computes them, and each element once, so they need no memory however
    many readers they have. XLA calls such a group of operations a fusion.
    """
    ends = collections.defaultdict[Variable, set[object]](set)
    for x in program.outputs:
        ends[x].add(object())
    for operation in reversed(program.operations):
        result = operation.outputs[0]
        for x in operation.inputs:
            if operation.name not in ELEMENTWISE or x.shape != result.shape:
                ends[x].add(object())
            else:
                ends[x] |= ends[result] if len(ends[result]) == 1 else {result}
    return {x for x, own in ends.items() if len(own) == 1}


class Frame:
    """One pass through a program. It may overwrite the `given` storages and those that
    it allocates, once no live array reads them."""

    def __init__(self, given: Collection[Storage]) -> None:
        self.given, self.first_own = given, len(ir.current().storages)
        self.live: dict[Variable, Array] = {}

    def is_free(self, storage: Storage) -> bool:
        is_own = storage in self.given or storage.serial >= self.first_own
        return is_own and not any(storage in x.reads for x in self.live.values())

    def run(
        self, program: Program, inputs: Sequence[Array], given: Collection[Storage] = ()
    ) -> list[Array]:
        return Frame(given).through(program, inputs)

    def through(self, program: Program, inputs: Sequence[Array]) -> list[Array]:
        n_reads = collections.Counter(
            x for operation in program.operations for x in operation.inputs
        )
        n_reads.update(program.outputs)
        fused = functools.cache(lambda: _in_one_formula(program))

        def for_readers(variable: Variable, x: LazyArray) -> Array:
            n = n_reads[variable]
            is_once = n == 1 or variable in fused()
            most = _MOST_COST if is_once else _MOST_REPEATED_COST
            if x.cost > most or x.depth > _MOST_DEPTH:
                return copy_of(x)
            return x.shared_by(n) if is_once and n > 1 else x

        def keep(variables: Sequence[Variable], arrays: Sequence[Array]) -> None:
            for variable, x in zip(variables, arrays, strict=True):
                assert (x.shape, x.dtype) == (variable.shape, variable.dtype)
                if n_reads[variable]:
                    is_lazy = isinstance(x, LazyArray)
                    self.live[variable] = for_readers(variable, x) if is_lazy else x

        def take(variable: Variable) -> Array:
            if variable.known is not None:
                return Constant(variable.known)
            n_reads[variable] -= 1
            return self.live[variable] if n_reads[variable] else self.live.pop(variable)

        keep(program.inputs, inputs)
        for operation in program.operations:
            operands = [take(x) for x in operation.inputs]
            results = RULES[operation.name](Site(operation, operands, self), *operands)
            keep(
                operation.outputs, [results] if isinstance(results, Array) else results
            )
        return [take(x) for x in program.outputs]
