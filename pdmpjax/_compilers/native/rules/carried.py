"""Arrays that pass from one iteration of a loop to the next, or out of a branch."""

from collections.abc import Callable, Sequence

from pdmpjax._compilers.native.code import ir
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Buffer,
    Grid,
    copy_of,
    for_lanes,
    indices,
    is_small,
)
from pdmpjax._compilers.native.code.flow import Values
from pdmpjax._compilers.native.code.memory import Storage
from pdmpjax._compilers.native.code.values import Value, select


class Carried:
    """Small arrays travel as values, and each large one stays in a buffer of its own.

    A large array keeps the buffer that it came in if `may_keep` allows, or is copied.
    """

    def __init__(
        self,
        arrays: Sequence[Array],
        varying: Sequence[bool],
        may_keep: Callable[[Storage], bool],
    ) -> None:
        self.like, self.varying = arrays, varying
        self.buffers: dict[int, Buffer] = {}
        for k, (x, varies) in enumerate(zip(arrays, varying, strict=True)):
            if is_small(x.shape):
                continue
            if not (
                isinstance(x, Buffer)
                and x.varies == varies
                and may_keep(x.storage)
                and x.storage not in self.storages
            ):
                x = copy_of(x, varies)
            assert isinstance(x, Buffer)
            self.buffers[k], x.storage.is_constant = x, False
        self.first = self._values(arrays)

    @property
    def storages(self) -> set[Storage]:
        return {buffer.storage for buffer in self.buffers.values()}

    def _values(self, arrays: Sequence[Array]) -> list[Value]:
        return [
            for_lanes(x.at(index), self.varying[k])
            for k, x in enumerate(arrays)
            if k not in self.buffers
            for index in indices(x.shape)
        ]

    def arrays(self, values: Values) -> list[Array]:
        rest = iter(values)
        return [
            self.buffers.get(k)
            or Grid(x.shape, x.dtype, [next(rest) for _ in range(x.size)])
            for k, x in enumerate(self.like)
        ]

    def assign(
        self,
        compute: Callable[[], Sequence[Array]],
        where: Value | None = None,
        old: Values = (),
    ) -> list[Value]:
        """Replace the arrays by `compute()`, and return the values of the small ones.

        If `where` is given, the other lanes keep their buffers' entries and `old`
        values.
        """
        first_new = len(ir.current().storages)
        arrays = compute()
        values = self._values(arrays)
        changed = {
            k: arrays[k] for k, x in self.buffers.items() if not _is_same(x, arrays[k])
        }
        overwritten = {self.buffers[k].storage for k in changed}
        # The assignment is simultaneous, so an array that reads a buffer which is about
        # to be overwritten is copied first.
        changed = {
            k: copy_of(x) if x.reads & overwritten else x for k, x in changed.items()
        }
        for k, x in changed.items():
            own = self.buffers[k]
            if not (where is None and _is_built_in(own, x, first_new)):
                own.copy_from(x, where)
        for storage in overwritten:
            storage.touch()
        if where is None:
            return values
        return [select(where, new, kept) for new, kept in zip(values, old, strict=True)]


def _is_same(buffer: Buffer, x: Array) -> bool:
    return isinstance(x, Buffer) and (x.storage, x.strides) == (
        buffer.storage,
        buffer.strides,
    )


def _is_built_in(buffer: Buffer, x: Array, first_new: int) -> bool:
    """Try to have a new array `x` built straight in `buffer`. True if it will be."""
    return (
        isinstance(x, Buffer)
        and x.storage.serial >= first_new
        and x.strides == buffer.strides
        and x.storage.moves_into(buffer.storage)
    )
