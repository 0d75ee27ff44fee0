"""Primitives that combine the elements along an axis, or the lanes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from pdmpjax._compilers.native.code import ir
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Grid,
    Shape,
    as_value,
    computed,
    differs_by_lane,
    for_lanes,
    indices,
    is_small,
    new_buffer,
    scalar,
)
from pdmpjax._compilers.native.code.conversions import convert
from pdmpjax._compilers.native.code.flow import Index, Values, active_lanes, count, fold
from pdmpjax._compilers.native.code.lanes import across_lanes
from pdmpjax._compilers.native.code.values import (
    BOOL,
    INDEX,
    Value,
    constant,
    equal,
    lanes_from,
    maximum,
    minimum,
    select,
    unequal,
    widen,
)

from .elementwise import total_order
from .layout import inserted, replaced
from .site import Rule, Site

Combine = Callable[[Value, Value], Value]

_DOUBLE = np.dtype(np.float64)
# A product or a reduction with several results is unrolled up to this many operations,
# and beyond that becomes a loop over its results.
_MOST_WRITTEN_OUT = 256
# The fewest terms of a reduction that the lanes share. With fewer, combining the lanes'
# partial results costs as much as the sharing saves.
LEAST_IN_LANES = 64


def _extreme(dtype: np.dtype, highest: bool) -> float:
    if dtype.kind in "bf":
        return highest if dtype == BOOL else math.inf if highest else -math.inf
    return np.iinfo(dtype).max if highest else np.iinfo(dtype).min


# For each reduction, its binary operation and its neutral element by dtype.
_MONOIDS: dict[str, tuple[Combine, Callable[[np.dtype], float]]] = {
    "and": (operator.and_, lambda _: -1),
    "max": (maximum, lambda dtype: _extreme(dtype, False)),
    "min": (minimum, lambda dtype: _extreme(dtype, True)),
    "or": (operator.or_, lambda _: 0),
    "prod": (operator.mul, lambda _: 1),
    "sum": (operator.add, lambda _: 0),
    "xor": (operator.xor, lambda _: 0),
}


def running_dtype(name: str, dtype: np.dtype, n_terms: int) -> np.dtype:
    """The dtype to accumulate in. A long sum in float32, taken in order, would lose
    more digits than XLA's sum, and so runs in float64."""
    return _DOUBLE if name == "sum" and dtype.kind == "f" and n_terms > 128 else dtype


def _in_pairs(combine: Combine, terms: list[Value]) -> Value:
    """Combine the terms pairwise, so that few operations wait for each other."""
    while len(terms) > 4:
        pairs = map(combine, terms[::2], terms[1::2])
        terms = [*pairs, *terms[len(terms) & ~1 :]]
    return functools.reduce(combine, terms)


def reduced(
    name: str,
    dtype: np.dtype,
    shape: Shape,
    term: Callable[[Index], Value],
    varies: bool,
) -> Value:
    combine, neutral = _MONOIDS[name]
    if 0 not in shape and is_small(shape):
        return _in_pairs(combine, [term(index) for index in indices(shape)])
    running = running_dtype(name, dtype, math.prod(shape))
    first = for_lanes(constant(neutral(running), running), varies)

    def step(index: Index, total: Values) -> Values:
        return [combine(total[0], convert(term(index), running))]

    function = ir.current()
    if function.width > 1 or len(shape) != 1 or shape[0] < LEAST_IN_LANES:
        return convert(fold(shape, step, [first], 4)[0], dtype)
    # No batch occupies the lanes, so each lane can take a share of the terms.
    width = function.target.usual_lanes
    n_whole, shares = shape[0] // width, new_buffer((width,), running, False)

    def chunk(i: Value, total: Values) -> Values:
        return step((lanes_from(i * width, width),), total)

    with ir.setting(width=width, mask=None):
        (totals,) = count(n_whole, chunk, [widen(first, width)])
        shares.put((lanes_from(constant(0, INDEX), width),), totals)
    total = _in_pairs(combine, [shares.at((i,)) for i in range(width)])
    rest = count(
        shape[0] % width, lambda i, x: step((i + n_whole * width,), x), [total]
    )
    return convert(rest[0], dtype)


def results_of(
    site: Site, n_terms: int, element: Callable[[Index, bool], Value]
) -> Array:
    """The array of `element(index, varies)`, each a reduction of `n_terms` terms.
    `varies` says whether that element differs by lane."""
    shape, size = site.shape, math.prod(site.shape)
    n_written = size * (n_terms if is_small([n_terms]) else 64)
    if size <= 1 or (is_small(shape) and n_written <= _MOST_WRITTEN_OUT):
        return Grid(
            shape, site.dtype, [element(i, site.varies) for i in indices(shape)]
        )
    result = new_buffer(shape, site.dtype, site.varies)
    result.fill(lambda index: element(index, site.varies or differs_by_lane(index)))
    return result


def merged(axes: Sequence[int], inner: Index, outer: Index) -> Index:
    """The index with `inner` along `axes`, and `outer` along the others."""
    along, rest = dict(zip(axes, inner, strict=True)), iter(outer)
    return tuple(
        along[k] if k in along else next(rest) for k in range(len(inner + outer))
    )


def _reduce(name: str, site: Site, x: Array) -> Array:
    axes = site.params["axes"]
    shape = tuple(x.shape[axis] for axis in axes)

    def element(outer: Index, varies: bool) -> Value:
        return reduced(
            name, x.dtype, shape, lambda i: x.at(merged(axes, i, outer)), varies
        )

    return results_of(site, math.prod(shape), element)


def _place_of_best(is_better: Combine, site: Site, x: Array) -> Array:
    """argmax or argmin. The first of equal entries wins, and NaN beats any number."""
    (axis,) = site.params["axes"]

    def element(outer: Index, varies: bool) -> Value:
        def step(index: Index, state: Values) -> Values:
            (best, place), i = state, index[0] + 1
            new = x.at(inserted(outer, axis, i))
            wins = is_better(new, best)
            if new.is_float:
                wins |= unequal(new, new) & equal(best, best)
            return select(wins, new, best), select(wins, as_value(i), place)

        first = x.at(inserted(outer, axis, 0)), constant(0, INDEX)
        state = fold([x.shape[axis] - 1], step, [for_lanes(y, varies) for y in first])
        return convert(state[1], site.dtype)

    return results_of(site, x.shape[axis], element)


def _cumulative(name: str, site: Site, x: Array) -> Array:
    (combine, neutral), axis = _MONOIDS[name], site.params["axis"]
    n, dtype = x.shape[axis], running_dtype(name, x.dtype, x.shape[axis])
    if ir.current().width == 1:  # the lanes are free to compute the terms beforehand
        x = computed(x)
    cells: dict[Index, Value] = {}
    buffer = None if is_small(x.shape) else new_buffer(x.shape, x.dtype, x.varies)
    put, most = (buffer.put, 1) if buffer else (cells.__setitem__, x.size)

    def line(outer: Index, _: Values) -> None:
        def step(i: Index, total: Values) -> Values:
            index = inserted(
                outer, axis, n - 1 - i[0] if site.params["reverse"] else i[0]
            )
            new = combine(total[0], convert(x.at(index), dtype))
            put(index, convert(new, x.dtype))
            return [new]

        first = constant(neutral(dtype), dtype)
        fold([n], step, [for_lanes(first, x.varies and bool(buffer))], most)

    if x.size:
        fold(x.shape[:axis] + x.shape[axis + 1 :], line, (), most)
    return buffer or Grid(x.shape, x.dtype, [cells[i] for i in indices(x.shape)])


def _sort_key(x: Value) -> Value:
    """As in JAX, both zeros are equal, and every NaN comes last."""
    if x.is_float:
        x = select(unequal(x, x), math.nan, select(equal(x, 0), 0, x))
    return total_order(x)


def _sort(site: Site, *arrays: Array) -> list[Array]:
    """A stable rank sort: each element goes to the position given by the number of
    elements that sort before it. The work is quadratic, but needs no branch."""
    axis, shape = site.params["dimension"], site.shape
    operands = [computed(x) for x in arrays]
    keys = operands[: site.params["num_keys"]]
    results = [new_buffer(shape, x.dtype, site.varies) for x in operands]

    def place(index: Index, _: Values) -> None:
        def step(j: Value, rank: Values) -> Values:
            is_before = j < index[axis]
            for key in reversed(keys):
                other, own = (
                    _sort_key(key.at(i)) for i in (replaced(index, axis, j), index)
                )
                is_before = (other < own) | (equal(other, own) & is_before)
            return [rank[0] + convert(is_before, INDEX)]

        (rank,) = count(shape[axis], step, [for_lanes(constant(0, INDEX), site.varies)])
        for result, x in zip(results, operands, strict=True):
            result.put(replaced(index, axis, rank), x.at(index))

    fold(shape, place, (), 1)
    return list(results)


def _over_lanes(name: str, site: Site, x: Array) -> Array:
    """Reductions over a batch, which decide whether work can be skipped."""
    own = reduced(name, x.dtype, x.shape, x.at, x.varies)
    if own.width > 1:
        own = select(active_lanes(), own, _MONOIDS[name][1](x.dtype))
    sign = "" if name != "max" else "s" if x.dtype.kind == "i" else "u"
    reduction = "add" if name == "sum" else sign + name
    return scalar(convert(across_lanes(reduction, own), site.dtype))


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _MONOIDS},
    **{
        f"cum{name}": functools.partial(_cumulative, name)
        for name in ("max", "min", "prod", "sum")
    },
    "argmax": functools.partial(_place_of_best, operator.gt),
    "argmin": functools.partial(_place_of_best, operator.lt),
    "sort": _sort,
    "pdmpjax_sum": functools.partial(_over_lanes, "sum"),
    "unvmap_all": functools.partial(_over_lanes, "and"),
    "unvmap_any": functools.partial(_over_lanes, "or"),
    "unvmap_max": functools.partial(_over_lanes, "max"),
}
