"""A program as the compiler sees it: a flat list of operations."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Flags: TypeAlias = tuple[bool, ...]

# The primitive that holds a program, and maps it over a batch.
CALL = "pdmpjax_native"
# Identity primitives that mark the program which holds them. ALONE: no batch inside or
# around the program is put in the lanes. IN_TURN: the lanes take this branch one after
# another. TASK: each member of a batch over the program is a task for a core.
MARKS = ALONE, IN_TURN, TASK = "pdmpjax_alone", "pdmpjax_in_turn", "pdmpjax_task"
# These primitives reduce over the lanes, so their results are the same for all lanes.
ACROSS_LANES = "unvmap_any", "unvmap_all", "unvmap_max", "pdmpjax_sum"


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype
    known: np.ndarray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Operation(NamedTuple):
    name: str
    inputs: Sequence[Variable]
    outputs: Sequence[Variable]
    params: dict[str, Any]  # the primitive's own, with programs in place of jaxprs

    @property
    def programs(self) -> Sequence["Program"]:
        return self.params.get("programs", ())


@dataclasses.dataclass(eq=False, repr=False)
class Program:
    inputs: Sequence[Variable]
    operations: Sequence[Operation]
    outputs: Sequence[Variable]

    def __post_init__(self) -> None:
        self._varying: dict[Flags, Flags] = {}

    def __repr__(self) -> str:
        return f"Program({len(self.operations)} operations)"

    @functools.cached_property
    def has_batch(self) -> bool:
        """Whether it maps some part of itself over a batch, which takes the lanes."""
        return any(
            (operation.name == CALL and (operation.params["size"] or 0) > 1)
            or any(inner.has_batch for inner in operation.programs)
            for operation in self.operations
        )

    @functools.cached_property
    def suits_lanes(self) -> bool:
        """Whether a batch over the program may be put in the lanes."""
        is_task = any(operation.name == TASK for operation in self.operations)
        return not (is_task or self.has_batch)

    @functools.cached_property
    def runs_alone(self) -> bool:
        return any(
            operation.name == ALONE
            or any(inner.runs_alone for inner in operation.programs)
            for operation in self.operations
        )

    @functools.cached_property
    def is_taken_in_turn(self) -> bool:
        return any(operation.name == IN_TURN for operation in self.operations)

    @functools.cached_property
    def has_while(self) -> bool:
        return any(
            operation.name == "while"
            or any(inner.has_while for inner in operation.programs)
            for operation in self.operations
        )

    @functools.cached_property
    def has_inner_while(self) -> bool:
        """Whether lanes may wait for each other in every turn of some loop."""
        return any(
            inner.has_while
            if operation.name in ("while", "scan")
            else inner.has_inner_while
            for operation in self.operations
            for inner in operation.programs
        )

    @functools.cached_property
    def float_bytes(self) -> int:
        """The bytes of the widest float that the program computes, at least 4."""
        own = (x.dtype for operation in self.operations for x in operation.outputs)
        inner = (
            x.float_bytes for operation in self.operations for x in operation.programs
        )
        return 8 if np.dtype(np.float64) in own else max(inner, default=4)

    @functools.cached_property
    def cost(self) -> float:
        """Roughly how many operations it takes."""
        return sum(
            math.inf if operation.programs else sum(x.size for x in operation.outputs)
            for operation in self.operations
        )

    @functools.cached_property
    def length(self) -> int:
        """How many numbers it computes, if each loop and branch is taken once."""
        return sum(
            sum(inner.length for inner in operation.programs)
            or sum(x.size for x in operation.outputs)
            for operation in self.operations
        )

    def written_length(self, most_unrolled: int) -> int:
        """As `length`, but an array of over `most_unrolled` numbers counts as one,
        since it is written as a loop."""
        if most_unrolled not in self._written:
            self._written[most_unrolled] = sum(
                sum(inner.written_length(most_unrolled) for inner in operation.programs)
                or sum(
                    x.size if x.size <= most_unrolled else 1 for x in operation.outputs
                )
                for operation in self.operations
            )
        return self._written[most_unrolled]

    @functools.cached_property
    def _written(self) -> dict[int, int]:
        return {}

    def varying(self, inputs: Sequence[bool]) -> Flags:
        """Which outputs may differ by lane, if these inputs do."""
        inputs = tuple(inputs)
        if not any(inputs):
            return (False,) * len(self.outputs)
        if inputs not in self._varying:
            found = set(_flagged(self.inputs, inputs))
            for operation in self.operations:
                flags = varying_outputs(
                    operation, [x in found for x in operation.inputs]
                )
                found.update(_flagged(operation.outputs, flags))
            self._varying[inputs] = tuple(x in found for x in self.outputs)
        return self._varying[inputs]


def mapped(program: Program, size: int, batched: Flags) -> Program:
    """`program` on each of `size` members of the `batched` inputs."""
    pairs = zip(program.inputs, batched, strict=True)
    inputs = [Variable((size,) * flag + x.shape, x.dtype) for x, flag in pairs]
    outputs = [Variable((size, *x.shape), x.dtype) for x in program.outputs]
    params = {"programs": [program], "size": size, "batched": batched}
    return Program(inputs, [Operation(CALL, inputs, outputs, params)], outputs)


def _flagged(variables: Sequence[Variable], flags: Sequence[bool]) -> list[Variable]:
    return [x for x, flag in zip(variables, flags, strict=True) if flag]


def varying_outputs(operation: Operation, inputs: Sequence[bool]) -> Sequence[bool]:
    if operation.name in ACROSS_LANES:
        return [False]
    if operation.name in MARKS:
        return inputs
    if operation.name == CALL:
        return operation.programs[0].varying(inputs)
    if operation.name == "cond" and not inputs[0]:
        branches = [branch.varying(inputs[1:]) for branch in operation.programs]
        return [any(flags) for flags in zip(*branches, strict=True)]
    if operation.name in ("scan", "while"):
        return _varying_in_loop(operation, list(inputs))
    return [any(inputs)] * len(operation.outputs)


def _varying_in_loop(operation: Operation, inputs: list[bool]) -> Sequence[bool]:
    """Which outputs of a loop may differ by lane, by fixed-point iteration. A carried
    value varies if it does so after any number of turns."""
    *tests, body = operation.programs
    n_tested, first = operation.params["n_tested"], operation.params["n_fixed"]
    carried = slice(first, first + operation.params["n_carried"])
    while True:
        before, after = inputs[carried], body.varying(inputs[n_tested:])
        # Lanes that leave a loop at different times differ in everything.
        apart = any(test.varying(inputs[:n_tested] + before)[0] for test in tests)
        inputs[carried] = [a or b or apart for a, b in zip(before, after, strict=False)]
        if inputs[carried] == before:
            return [*before, *after[len(before) :]]


def _with_fewer_outputs(operation: Operation, used: list[bool]) -> Operation:
    if operation.name not in ("cond", "scan", CALL):
        return operation
    n_carried = operation.params.get("n_carried", 0)
    used = [True] * n_carried + used[n_carried:]
    params = operation.params | {
        "programs": [pruned(x, used) for x in operation.programs]
    }
    return Operation(
        operation.name, operation.inputs, _flagged(operation.outputs, used), params
    )


def pruned(program: Program, wanted: Sequence[bool] | None = None) -> Program:
    """`program` without the operations that no `wanted` output needs."""
    outputs = program.outputs if wanted is None else _flagged(program.outputs, wanted)
    needed, operations = set(outputs), []
    for operation in reversed(program.operations):
        used = [x in needed for x in operation.outputs]
        if not any(used):
            continue
        if not all(used):
            operation = _with_fewer_outputs(operation, used)
        operations.append(operation)
        needed.update(operation.inputs)
    return Program(program.inputs, operations[::-1], outputs)
