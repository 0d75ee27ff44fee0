"""The forms that an array takes while it is compiled. Each can give one element.

A small array is a `Grid` of values in registers. A large one is a `Buffer` in memory,
or a `LazyArray`: a formula for its elements, so that chained operations share a loop.
"""

import collections
import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from . import ir
from .flow import Index, Position, Values, fold, in_chunks
from .memory import Storage, table
from .ranges import spanning
from .values import INDEX, Value, constant, equal, select, widen

Shape: TypeAlias = tuple[int, ...]

# An index that differs by lane needs a gather, or a comparison and a blend for each
# element that it could choose. Blends are faster for up to this many nonzero constants,
# or half as many elements of a buffer.
_MOST_CHOICES = 16


def indices(shape: Sequence[int]) -> list[tuple[int, ...]]:
    return list(itertools.product(*map(range, shape)))


def row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[i + 1 :]) for i in range(len(shape)))


def plain(position: Position) -> Position:
    if isinstance(position, Value) and position.known is not None:
        return int(position.known)
    return position


def as_value(position: Position) -> Value:
    return position if isinstance(position, Value) else constant(position, INDEX)


def differs_by_lane(index: Index) -> bool:
    return any(isinstance(i, Value) and i.width > 1 for i in index)


class Array:
    shape: Shape
    dtype: np.dtype
    varies: bool = False  # whether the elements may differ by lane
    reads: frozenset[Storage] = frozenset()  # memory that the elements depend on
    cost: float = 0  # how many operations an element takes
    depth: int = 0  # how deeply the formula of an element is nested

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, index: Sequence[Position]) -> Value:
        """The element at an index that is in range."""
        if 0 in self.shape:
            return constant(0, self.dtype)
        pairs = zip(index, self.shape, strict=True)
        return self._element(tuple(0 if n == 1 else plain(i) for i, n in pairs))

    def _element(self, index: Index) -> Value:
        raise NotImplementedError

    def _n_choices(self, index: Index) -> int:
        pairs = zip(index, self.shape, strict=True)
        return math.prod(n for i, n in pairs if differs_by_lane((i,)))

    def _chosen(self, index: Index, axis: int) -> Value:
        """The element at `index`, by a blend for each position along `axis`. The
        commonest element is the default, and needs no test."""
        options = [
            self._element((*index[:axis], i, *index[axis + 1 :]))
            for i in range(self.shape[axis])
        ]
        result = commonest = collections.Counter(options).most_common(1)[0][0]
        for i, option in enumerate(options):
            if option is not commonest:
                result = select(equal(index[axis], i), option, result)
        return result


def _first_by_lane(index: Index) -> int:
    return next(axis for axis, i in enumerate(index) if differs_by_lane((i,)))


class Buffer(Array):
    """An array in memory that fills its storage, with its axes in any order."""

    def __init__(self, storage: Storage, shape: Shape, strides: Shape | None = None):
        self.storage, self.shape, self.dtype = storage, shape, storage.dtype
        self.strides = row_major(shape) if strides is None else strides
        self.varies, self.reads = storage.width > 1, frozenset([storage])

    @property
    def is_row_major(self) -> bool:
        axes = zip(self.shape, self.strides, row_major(self.shape), strict=True)
        return all(n == 1 or own == usual for n, own, usual in axes)

    def _terms(self, index: Index) -> list[Position]:
        return [plain(i * n) for i, n in zip(index, self.strides, strict=True)]

    def _element(self, index: Index) -> Value:
        in_a_row = any(isinstance(i, Value) and i.counts_from for i in index)
        if not in_a_row and 1 < self._n_choices(index) <= _MOST_CHOICES // 2:
            return self._chosen(index, _first_by_lane(index))
        return self.storage.load(self._terms(index))

    def put(self, index: Index, x: Value, where: Value | None = None) -> None:
        if self.size:
            self.storage.store(self._terms(index), x, where)

    def fill(self, element: Callable[[Index], Value], where: Value | None = None):
        function = ir.current()
        axes = [axis for axis, n in enumerate(self.shape) if n > 1]
        along = min(axes, key=self.strides.__getitem__, default=0)
        # A long sum uses the same number of lanes, so the two loops can be fused.
        lanes = function.target.usual_lanes
        if function.width > 1 or not axes or self.shape[along] < lanes // 2:
            fold(self.shape, lambda i, _: self.put(i, element(i), where), (), 1)
            return

        # No batch occupies the lanes, so each lane can compute another element.
        def row(rest: Index, _: Values) -> None:
            def chunk(i: Value) -> None:
                index = (*rest[:along], i, *rest[along:])
                self.put(index, element(index), where)

            in_chunks(self.shape[along], lanes, chunk)

        fold(self.shape[:along] + self.shape[along + 1 :], row, (), 1)

    def copy_from(self, source: Array, where: Value | None = None) -> None:
        if isinstance(source, Grid):
            for index in indices(self.shape):
                self.put(index, source.at(index), where)
        elif isinstance(source, Filled) and self.size == self.storage.size:
            # One flat loop, however short the axes are.
            Buffer(self.storage, (self.size,)).fill(lambda _: source.value, where)
        else:
            self.fill(source.at, where)


class _Window(Buffer):
    """A box within a buffer, for writing to."""

    def __init__(self, whole: Buffer, corner: Shape, shape: Shape) -> None:
        super().__init__(whole.storage, shape, whole.strides)
        self.offset = sum(i * n for i, n in zip(corner, whole.strides, strict=True))

    def _terms(self, index: Index) -> list[Position]:
        return [*super()._terms(index), self.offset]


def assembled(
    shape: Shape, dtype: np.dtype, parts: Sequence[tuple[Shape, Array]]
) -> Buffer:
    """A buffer built from (corner, part) pairs, with a separate loop for each part.

    A single formula would compute every part for each element, and then choose.
    """
    whole = new_buffer(shape, dtype, any(part.varies for _, part in parts))
    for corner, part in parts:
        if part.size:
            _Window(whole, corner, part.shape).copy_from(part)
    return whole


def new_buffer(
    shape: Shape, dtype: np.dtype, varies: bool, strides: Shape | None = None
) -> Buffer:
    width = ir.current().width if varies else 1
    return Buffer(Storage(dtype, math.prod(shape), width), shape, strides)


def copy_of(x: Array, varies: bool = False) -> Buffer:
    buffer = new_buffer(x.shape, x.dtype, varies or x.varies)
    buffer.copy_from(x)
    return buffer


class Grid(Array):
    """A small array, held as one value for each element, in row-major order."""

    def __init__(self, shape: Shape, dtype: np.dtype, values: Sequence[Value]) -> None:
        self.shape, self.dtype, self.values = shape, dtype, values
        self.varies = any(x.width > 1 for x in values)
        function = ir.current()
        self._home = {"region": function.region, "width": function.width}
        self._in_memory: Buffer | None = None

    def _element(self, index: Index) -> Value:
        offset = 0
        for axis, (i, n) in enumerate(zip(index, self.shape, strict=True)):
            if isinstance(i, Value):
                return self._looked_up(index, axis)
            offset = offset * n + i
        return self.values[offset]

    def _looked_up(self, index: Index, axis: int) -> Value:
        if differs_by_lane(index):
            return self._chosen(index, _first_by_lane(index))
        # Without AVX-512, LLVM chooses between single floats by a branch.
        if self.size <= 4 and (self.varies or self.dtype.kind != "f"):
            return self._chosen(index, axis)
        if self._in_memory is None:
            # The copy is made in the grid's own region, so it serves every later use.
            with ir.setting(**self._home):
                self._in_memory = copy_of(self)
            # The copy may run before code that is already written, so its lifetime is
            # unknown, and it shares memory with no other storage.
            self._in_memory.storage.keep_during(0, math.inf)
        return self._in_memory.at(index)


class Constant(Array):
    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers, self.shape, self.dtype = numbers, numbers.shape, numbers.dtype
        self._in_memory: Buffer | None = None

    def _element(self, index: Index) -> Value:
        part = self.numbers[
            tuple(i if isinstance(i, int) else slice(None) for i in index)
        ]
        if part.ndim == 0:
            return constant(part.item(), self.dtype)
        is_sparse = part.size <= 256 and np.count_nonzero(part) <= _MOST_CHOICES
        if is_sparse and self._n_choices(index) == part.size:
            return self._chosen(index, _first_by_lane(index))
        if self._in_memory is None:
            self._in_memory = Buffer(table(self.numbers), self.shape)
        found = self._in_memory.at(index)
        if self.dtype.kind not in "iu":
            return found
        return spanning(found, int(part.min()), int(part.max()))


class Filled(Array):
    """One value in every place."""

    def __init__(self, shape: Shape, value: Value) -> None:
        self.shape, self.dtype, self.value = shape, value.dtype, value
        self.varies = value.width > 1

    def _element(self, index: Index) -> Value:
        return self.value


class LazyArray(Array):
    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        element: Callable[[Index], Value],
        operands: Sequence[Array],
        cost: int = 0,
    ) -> None:
        self.shape, self.dtype, self.element = shape, dtype, element
        self.varies = any(x.varies for x in operands)
        self.reads = frozenset().union(*(x.reads for x in operands))
        self.cost = cost + sum(x.cost for x in operands)
        self.depth = bool(cost) + max((x.depth for x in operands), default=0)
        self._last: tuple[tuple, Value] | None = None

    def shared_by(self, n_readers: int) -> "LazyArray":
        """A copy for `n_readers` within one formula, who divide its cost."""
        shared = copy.copy(self)
        shared.cost /= n_readers
        return shared

    def _element(self, index: Index) -> Value:
        """The last element is kept for the next reader, unless memory has changed."""
        function = ir.current()
        key = index, function.region, function.width, len(function.effects)
        if self._last is None or self._last[0] != key:
            self._last = key, self.element(index)
        return self._last[1]


def is_small(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= ir.current().most_unrolled


def tabulate(
    shape: Shape,
    dtype: np.dtype,
    element: Callable[[Index], Value],
    operands: Sequence[Array],
    cost: int = 0,
) -> Array:
    """The array with these elements, which are computed from `operands`."""
    if is_small(shape):
        return Grid(shape, dtype, [element(index) for index in indices(shape)])
    return LazyArray(shape, dtype, element, operands, cost)


def computed(x: Array) -> Array:
    """The same array, in a form whose elements are cheap to read again and again."""
    return copy_of(x) if x.cost else x


def loaded(x: Buffer) -> Array:
    """`x` as a `Grid` in registers if it is small, and else unchanged."""
    return tabulate(x.shape, x.dtype, x.at, [x]) if is_small(x.shape) else x


def scalar(x: Value) -> Grid:
    return Grid((), x.dtype, [x])


def zeros(shape: Shape, dtype: np.dtype) -> Array:
    return tabulate(shape, dtype, lambda _: constant(0, dtype), ())


def for_lanes(x: Value, varies: bool) -> Value:
    return widen(x, ir.current().width) if varies else x
