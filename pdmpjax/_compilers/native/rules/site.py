"""What a rule is told of the operation that it compiles."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from pdmpjax._compilers.native.code.arrays import Array, Shape
from pdmpjax._compilers.native.code.memory import Storage
from pdmpjax._compilers.native.program import Operation, Program


class Interpreter(Protocol):
    def is_free(self, storage: Storage) -> bool:
        """Whether `storage` may be overwritten: no later operation will read it."""
        ...

    def run(
        self, program: Program, inputs: Sequence[Array], given: Collection[Storage] = ()
    ) -> list[Array]:
        """Compile an inner program, which may overwrite the `given` storages."""
        ...


class Site(NamedTuple):
    operation: Operation
    operands: Sequence[Array]
    frame: Interpreter

    @property
    def params(self) -> dict[str, Any]:
        return self.operation.params

    @property
    def shape(self) -> Shape:
        return self.operation.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.operation.outputs[0].dtype

    @property
    def varies(self) -> bool:
        return any(x.varies for x in self.operands)

    def may_overwrite(self, storage: Storage) -> bool:
        """Whether at most one operand reads `storage`, and nothing will later."""
        n_readers = sum(storage in x.reads for x in self.operands)
        return n_readers <= 1 and self.frame.is_free(storage)


Rule: TypeAlias = Callable[..., Array | Sequence[Array]]
