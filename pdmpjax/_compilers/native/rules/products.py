"""Products of matrices and vectors.

A sum waits for each of its additions in turn, and a load across a matrix's rows is a
slow gather. So a batch in the lanes takes several sums in one loop. Without a batch,
the lanes lie along an axis on which the matrix is contiguous.
"""

import math
from collections.abc import Callable

import numpy as np

from pdmpjax._compilers.native.code import ir
from pdmpjax._compilers.native.code.arrays import (
    Array,
    Buffer,
    Constant,
    Shape,
    computed,
    for_lanes,
    is_small,
    loaded,
    new_buffer,
    row_major,
)
from pdmpjax._compilers.native.code.conversions import convert
from pdmpjax._compilers.native.code.flow import Index, Values, count, fold
from pdmpjax._compilers.native.code.memory import table
from pdmpjax._compilers.native.code.values import Value, constant, minimum

from .layout import inserted
from .reductions import LEAST_IN_LANES, merged, reduced, results_of, running_dtype
from .site import Rule, Site

Term = Callable[[Index, Index], Value]  # from an index of the result and one of the sum

# The vector registers that hold running sums. With fewer the multipliers wait, and with
# more AVX2 runs out of registers.
_REGISTERS = 8


def _dot(site: Site, x: Array, y: Array) -> Array:
    summed, batched = site.params["dimension_numbers"]
    shape, n_batched = tuple(x.shape[axis] for axis in summed[0]), len(batched[0])
    n_products, function = math.prod(shape) * math.prod(site.shape), ir.current()
    pair = [computed(z) if n_products > z.size else z for z in (x, y)]
    end_of_x, larger = len(x.shape) - len(shape), int(y.size > x.size)

    def term(outer: Index, inner: Index) -> Value:
        shared, free = inner + outer[:n_batched], outer[n_batched:end_of_x]
        a = pair[0].at(merged((*summed[0], *batched[0]), shared, free))
        b = pair[1].at(merged((*summed[1], *batched[1]), shared, outer[end_of_x:]))
        return convert(a, site.dtype) * convert(b, site.dtype)

    def element(outer: Index, varies: bool) -> Value:
        return reduced("sum", site.dtype, shape, lambda i: term(outer, i), varies)

    if function.width > 1 and math.prod(site.shape) > 1 and not is_small(shape):
        return _in_blocks(site, shape, term)
    is_matrix_by_vector = (
        len(shape) == len(site.shape) == len(pair[larger].shape) - 1 == 1
    )
    is_matrix_by_vector &= not n_batched
    if function.width == 1 and is_matrix_by_vector and not function.target.is_gpu:
        (axis,), (n_terms,), matrix = summed[larger], shape, pair[larger]
        is_long = n_terms >= LEAST_IN_LANES and not is_small(shape)
        is_along_sum = is_long and (
            n_terms > site.shape[0] or _is_contiguous(matrix, axis)
        )
        pair[larger] = _contiguous(matrix, axis if is_along_sum else 1 - axis)
        if is_along_sum:
            result = new_buffer(site.shape, site.dtype, site.varies)
            fold(site.shape, lambda i, _: result.put(i, element(i, site.varies)), (), 1)
            return loaded(result)
    return results_of(site, math.prod(shape), element)


def _in_blocks(site: Site, shape: Shape, term: Term) -> Array:
    """Register blocking: one loop over the terms serves several results, whose sums do
    not wait for each other. The last block overlaps the one before it."""
    function, axis = ir.current(), int(np.argmax(site.shape))
    dtype, n = running_dtype("sum", site.dtype, math.prod(shape)), site.shape[axis]
    each = math.ceil(function.width * dtype.itemsize / function.target.register_bytes)
    size = min(max(_REGISTERS // each, 1), n)
    result = new_buffer(site.shape, site.dtype, site.varies)
    zeros = [for_lanes(constant(0, dtype), site.varies)] * size

    def block(i: Value, rest: Index) -> None:
        first = minimum(i * size, n - size) if n % size else i * size
        places = [inserted(rest, axis, first + k) for k in range(size)]

        def step(inner: Index, sums: Values) -> Values:
            terms = (convert(term(place, inner), dtype) for place in places)
            return [a + b for a, b in zip(sums, terms, strict=True)]

        for place, total in zip(places, fold(shape, step, zeros, 1), strict=True):
            result.put(place, convert(total, site.dtype))

    def line(rest: Index, _: Values) -> None:
        count(math.ceil(n / size), lambda i, _: block(i, rest))

    fold(site.shape[:axis] + site.shape[axis + 1 :], line, (), 1)
    return loaded(result)


def _is_contiguous(matrix: Array, axis: int) -> bool:
    strides = matrix.strides if isinstance(matrix, Buffer) else row_major(matrix.shape)
    return strides[axis] == 1


def _contiguous(matrix: Array, axis: int) -> Array:
    """The matrix, laid out along `axis` if it never changes. One copy is made, before
    all loops."""
    if _is_contiguous(matrix, axis) or is_small(matrix.shape):
        return matrix
    function, shape = ir.current(), matrix.shape
    strides = (shape[1], 1) if axis else (1, shape[0])
    if isinstance(matrix, Constant):
        return Buffer(table(matrix.numbers.T), shape, strides)
    if not (isinstance(matrix, Buffer) and matrix.storage.is_constant):
        return matrix
    key = matrix.storage, shape, matrix.strides
    if key not in function.copies:
        with ir.setting(region=function.root, mask=None):
            copy = function.copies[key] = new_buffer(
                shape, matrix.dtype, False, strides
            )
            copy.copy_from(matrix)
        copy.storage.keep_during(0, math.inf)
    return function.copies[key]


RULES: dict[str, Rule] = {"dot_general": _dot}
