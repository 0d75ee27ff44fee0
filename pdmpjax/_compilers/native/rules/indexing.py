"""Reading and writing at indices that are known only at run time.

As in XLA, a read that is out of range is clamped or filled, and a write is clamped or
dropped. So no index leaves its array, whatever the program has promised.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pdmpjax._compilers.native.code import ir
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Buffer,
    Grid,
    Shape,
    as_value,
    computed,
    copy_of,
    indices,
    is_small,
    plain,
    tabulate,
)
from pdmpjax._compilers.native.code.conversions import convert
from pdmpjax._compilers.native.code.flow import (
    Index,
    Position,
    fold,
    for_each_where,
    when,
)
from pdmpjax._compilers.native.code.lanes import any_lane
from pdmpjax._compilers.native.code.values import (
    BOOL,
    INDEX,
    Value,
    constant,
    equal,
    maximum,
    minimum,
    select,
)

from .site import Rule, Site

Combine = Callable[[Value, Value], Value]

# A small array is updated in registers, by one blend for each entry that a write could
# hit. Above this many blends, an update in memory is better.
_MOST_BLENDS = 256


def _start(wanted: Value, last: int) -> tuple[Position, Value]:
    """`wanted` clamped between 0 and `last`, and whether it was already in range."""
    last = min(last, np.iinfo(wanted.dtype).max)
    nearest = (
        minimum(maximum(wanted, 0), last) if last > 0 else constant(0, wanted.dtype)
    )
    return plain(convert(nearest, INDEX)), equal(nearest, wanted)


def _shifted(corner: Sequence[Position], index: Sequence[Position]) -> Index:
    return tuple(a + b for a, b in zip(corner, index, strict=False))


def _corner(x: Array, window: Shape, starts: Sequence[Array]) -> Index:
    axes = zip(starts, x.shape, window, strict=True)
    return tuple(_start(start.at(()), n - size)[0] for start, n, size in axes)


def _dynamic_slice(site: Site, x: Array, *starts: Array) -> Array:
    corner = _corner(x, site.shape, starts)
    return tabulate(
        site.shape, x.dtype, lambda i: x.at(_shifted(corner, i)), site.operands
    )


class _Target:
    """The first operand of an operation, as it is being updated."""

    def __init__(self, site: Site, n_blends: int) -> None:
        x = self.original = site.operands[0]
        self.cells: dict[tuple, Value] = {}
        self.buffer: Buffer | None = None
        if is_small(x.shape) and n_blends <= _MOST_BLENDS:
            self.cells = {index: x.at(index) for index in indices(x.shape)}
        elif (
            isinstance(x, Buffer)
            and x.varies >= site.varies
            and site.may_overwrite(x.storage)
        ):
            self.buffer, x.storage.is_constant = x, False
        else:
            self.buffer = copy_of(x, site.varies)

    def for_each(self, shape: Shape, step: Callable[[Index], None]) -> None:
        most = 4 if self.buffer else _MOST_BLENDS
        fold(shape, lambda index, _: step(index) and None, (), most)

    def write(
        self,
        corner: Index,
        window: Shape,
        new: Callable[[Index], Value],
        combine: Combine | None,
        where: Value,
    ) -> None:
        def one(offset: Index) -> None:
            index, x = tuple(map(plain, _shifted(corner, offset))), new(offset)
            if not self.buffer:
                return self._blend(index, x, combine, where)
            x = combine(self.buffer.at(index), x) if combine else x
            self.buffer.put(index, x, where if where.width > 1 else None)

        if self.buffer:
            when(any_lane(where), lambda: self.for_each(window, one))
        elif where.known != 0:
            self.for_each(window, one)

    def _blend(self, index: Index, x: Value, combine: Combine | None, where: Value):
        pairs = zip(index, self.original.shape, strict=True)
        for cell in itertools.product(
            *([i] if isinstance(i, int) else range(n) for i, n in pairs)
        ):
            tests = (equal(as_value(i), k) for i, k in zip(index, cell, strict=True))
            is_hit, old = (
                functools.reduce(operator.and_, tests, where),
                self.cells[cell],
            )
            self.cells[cell] = select(is_hit, combine(old, x) if combine else x, old)

    def result(self) -> Array:
        x = self.original
        return self.buffer or Grid(x.shape, x.dtype, list(self.cells.values()))


def _dynamic_update_slice(site: Site, x: Array, update: Array, *starts: Array) -> Array:
    if not update.size:
        return x
    corner = _corner(x, update.shape, starts)
    axes = zip(corner, x.shape, strict=True)
    n_places = np.prod([n for i, n in axes if isinstance(i, Value)], dtype=int)
    target = _Target(site, update.size * int(n_places))
    target.write(corner, update.shape, update.at, None, constant(True, BOOL))
    return target.result()


def _window_at(
    point: Index,
    starts: Array,
    x: Array,
    window: Shape,
    indexed: Sequence[int],
    batched: Sequence[tuple[int, int]],
) -> tuple[Index, Value]:
    """The corner of one window of a gather or a scatter, and whether it is in range.

    `batched` pairs an axis of `x` with the axis of `starts` that runs along it.
    """
    corner, fits = list[Position]([0] * len(x.shape)), constant(True, BOOL)
    for k, axis in enumerate(indexed):
        corner[axis], is_kept = _start(
            starts.at((*point, k)), x.shape[axis] - window[axis]
        )
        fits &= is_kept
    for axis, along in batched:
        corner[axis] = point[along]
    return tuple(corner), fits


def _mode(site: Site) -> str:
    return site.params["mode"].name


def _gather(site: Site, x: Array, starts: Array) -> Array:
    axes: Any = site.params["dimension_numbers"]
    window, x = tuple(map(int, site.params["slice_sizes"])), x
    if np.prod(site.shape) > x.size:
        x = computed(x)
    dropped = {*axes.collapsed_slice_dims, *axes.operand_batching_dims}
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    batched = list(
        zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    )

    def element(index: Index) -> Value:
        point = tuple(i for k, i in enumerate(index) if k not in axes.offset_dims)
        corner, fits = _window_at(
            point, starts, x, window, axes.start_index_map, batched
        )
        offsets = dict(zip(kept, (index[k] for k in axes.offset_dims), strict=True))
        found = x.at([i + offsets.get(axis, 0) for axis, i in enumerate(corner)])
        if _mode(site) != "FILL_OR_DROP":
            return found
        return select(fits, found, constant(site.params["fill_value"], x.dtype))

    return tabulate(site.shape, x.dtype, element, [x, starts], 3)


def _scatter(
    combine: Combine | None, site: Site, x: Array, starts: Array, updates: Array
) -> Array:
    if not (x.size and updates.size):
        return x
    axes: Any = site.params["dimension_numbers"]
    dropped = {*axes.inserted_window_dims, *axes.operand_batching_dims}
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    sources = dict(zip(axes.update_window_dims, kept, strict=True))
    sizes = {axis: updates.shape[k] for k, axis in sources.items()}
    window = tuple(sizes.get(axis, 1) for axis in range(len(x.shape)))
    indexed = axes.scatter_dims_to_operand_dims
    batched = list(
        zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    )

    def apply(*pair: Value) -> Value:
        inputs = [Grid((), y.dtype, [y]) for y in pair]
        return site.frame.run(site.operation.programs[0], inputs)[0].at(())

    if site.operation.programs:  # `x.at[...].apply(fn)`
        combine = apply
    is_known = is_small(starts.shape) and all(
        starts.at(i).known is not None for i in indices(starts.shape)
    )
    n_places = 1 if is_known else int(np.prod([x.shape[axis] for axis in indexed]))
    target = _Target(site, updates.size * n_places)

    def write(point: Index) -> None:
        def new(offset: Index) -> Value:
            rest = iter(point)
            ranks = range(len(updates.shape))
            return updates.at(
                [offset[sources[k]] if k in sources else next(rest) for k in ranks]
            )

        corner, fits = _window_at(point, starts, x, window, indexed, batched)
        where = constant(True, BOOL) if _mode(site) == "CLIP" else fits
        target.write(corner, window, new, combine, where)

    def write_row(row: Index) -> None:
        def fits(i: Value) -> Value:
            return _window_at((*row, i), starts, x, window, indexed, batched)[1]

        for_each_where(starts.shape[-2], fits, lambda i: write((*row, i)))

    has_rows = len(starts.shape) > 1 and starts.shape[-2] % 8 == 0
    if target.buffer and has_rows and ir.current().width == 1 and _mode(site) != "CLIP":
        starts = computed(starts)  # in the lanes, and not again for each write
        target.for_each(starts.shape[:-2], write_row)
    else:
        target.for_each(starts.shape[:-1], write)
    return target.result()


_COMBINED: dict[str, Combine | None] = {
    "scatter": None,
    "scatter-add": operator.add,
    "scatter-max": maximum,
    "scatter-min": minimum,
    "scatter-mul": operator.mul,
    "scatter-sub": operator.sub,
}

RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **{name: functools.partial(_scatter, fn) for name, fn in _COMBINED.items()},
}
