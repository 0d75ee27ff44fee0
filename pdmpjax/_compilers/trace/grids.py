"""Small arrays as NumPy grids of JAX scalars, and each primitive's rule on them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from pdmpjax._compilers.xla.private import Equation, apply_equation

# Sizes up to which scalar code gains more at run time than it costs to compile.
_MOST_ELEMENTS = 32
_ALWAYS_SCALAR = 4  # arithmetic of this size is split even if no operand is a grid
_MOST_TABLE = 128  # elements of the table of a `dynamic_slice`
_MOST_CHOICES = 8  # rows of a table that is not yet a grid
_MOST_MATRIX = 36  # elements of an operand or the result of a product

ELEMENTWISE = frozenset(
    """
    abs add and ceil clamp convert_element_type copy cos div eq erf exp expm1 floor ge
    gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem
    rsqrt select_n sign sin sqrt square stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)


def _is_grid(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _grid(scalars: Sequence, shape: Sequence[int]) -> np.ndarray:
    grid = np.empty(len(scalars), object)
    for i, scalar in enumerate(scalars):
        grid[i] = scalar
    return grid.reshape(shape)


def as_grid(value: Any) -> np.ndarray:
    if _is_grid(value):
        return value
    if isinstance(value, np.ndarray):
        return _grid(list(value.flat), value.shape)
    shape = jnp.shape(value)
    return _grid(jnp.unstack(jnp.ravel(value)) if shape else [value], shape)


def as_array(value: Any) -> Any:
    if not _is_grid(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def each(fn: Callable, *grids: np.ndarray) -> np.ndarray:
    together = np.broadcast(*grids)
    return _grid([fn(*scalars) for scalars in together], together.shape)


def _is_layer(eqn: Any, operands: Sequence) -> bool:
    """Whether this is arithmetic on whole arrays, as in a layer of a neural network.
    Such an equation compiles faster if it is not split into scalars."""
    name = eqn.primitive.name
    if name not in (*ELEMENTWISE, "dot_general"):
        return False
    if max(v.aval.size for v in (*eqn.invars, *eqn.outvars)) <= _ALWAYS_SCALAR:
        return False
    grids = [x.size for x in operands if _is_grid(x) and x.ndim]
    widens = name == "dot_general" and eqn.outvars[0].aval.size > min(grids, default=0)
    return widens or not grids


def _is_long_lookup(eqn: Any, operands: Sequence) -> bool:
    """Whether a lookup has so many rows that a read from memory beats a choice."""
    if eqn.primitive.name != "dynamic_slice" or _is_grid(operands[0]):
        return False
    return eqn.invars[0].aval.size > _MOST_CHOICES * eqn.outvars[0].aval.size


def rule_for(eqn: Equation, operands: Sequence) -> Callable | None:
    """How to apply the equation to grids, or None if it is better left to arrays."""
    name = eqn.primitive.name
    avals: list[Any] = [v.aval for v in (*eqn.invars, *eqn.outvars)]
    if not all(isinstance(getattr(a, "dtype", None), np.dtype) for a in avals):
        return None  # random keys, or no arrays at all
    sizes = [math.prod(aval.shape) for aval in avals]
    most = {"dynamic_slice": _MOST_TABLE, "dot_general": _MOST_MATRIX}
    if not all(aval.size for aval in avals) or not any(aval.ndim for aval in avals):
        return None
    if max(sizes) > most.get(name, _MOST_ELEMENTS) or _is_layer(eqn, operands):
        return None
    if _is_long_lookup(eqn, operands):
        return None
    if name in ELEMENTWISE:
        return lambda *grids, **_: each(lambda *xs: apply_equation(eqn, xs)[0], *grids)
    if name == "dot_general":
        plain = not eqn.params["dimension_numbers"][1][0]
        return (
            _dot
            if plain and len({a.dtype for a in avals}) == 1 and avals[0].dtype != bool
            else None
        )
    if name in _UPDATES:
        single = avals[0].ndim == 1 and avals[1].shape == (1,) and avals[2].ndim == 0
        drops = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        return functools.partial(_update, _UPDATES[name]) if single and drops else None
    if name in _REDUCTIONS:
        return functools.partial(_reduce, _REDUCTIONS[name])
    return _MOVES.get(name)


def _reduce(
    combine: Callable, grid: np.ndarray, *, axes: tuple[int, ...], **_: object
) -> np.ndarray:
    kept = [size for axis, size in enumerate(grid.shape) if axis not in axes]
    rows = np.moveaxis(grid, axes, range(-len(axes), 0)).reshape(math.prod(kept), -1)
    return _grid([functools.reduce(combine, row) for row in rows], kept)


def _dot(
    a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: object
) -> np.ndarray:
    (a_axes, b_axes), _batch = dimension_numbers
    shared = len(a_axes)
    a = np.moveaxis(a, a_axes, range(-shared, 0))
    b = np.moveaxis(b, b_axes, range(-shared, 0))
    free = a.ndim - shared
    products = each(
        lax.mul, np.expand_dims(a, tuple(range(free, free + b.ndim - shared))), b
    )
    return _reduce(
        lax.add, products, axes=tuple(range(products.ndim - shared, products.ndim))
    )


def _update(
    combine: Callable,
    grid: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
    **_: object,
) -> np.ndarray:
    def updated(k: int, old: Array) -> Array:
        return jnp.where(index[0] == k, combine(old, value[()]), old)

    return _grid([updated(k, old) for k, old in enumerate(grid)], grid.shape)


def _dynamic_slice(
    grid: np.ndarray, *starts: Any, slice_sizes: tuple[int, ...], **_: object
) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        chosen = grid.take(range(size), axis)
        # An index out of range is clamped, as XLA does it.
        for k in range(1, grid.shape[axis] - size + 1):
            later = functools.partial(lax.select, start[()] >= k)
            chosen = each(later, grid.take(range(k, k + size), axis), chosen)
        grid = chosen
    return grid


def _broadcast(
    grid: np.ndarray,
    *,
    shape: tuple[int, ...],
    broadcast_dimensions: tuple[int, ...],
    **_: object,
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, grid.shape, strict=True))
    return np.broadcast_to(
        grid.reshape([sizes.get(a, 1) for a in range(len(shape))]), shape
    )


def _iota(
    *, dtype: DTypeLike, shape: tuple[int, ...], dimension: int, **_: object
) -> np.ndarray:
    return as_grid(np.indices(shape, dtype)[dimension])


def _slice(
    grid: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any
) -> np.ndarray:
    return grid[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * grid.ndim))
    ]


def _reshape(
    grid: np.ndarray, *, new_sizes: tuple[int, ...], dimensions: Any, **_: object
) -> np.ndarray:
    return (grid if dimensions is None else grid.transpose(dimensions)).reshape(
        new_sizes
    )


_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_UPDATES = {
    "scatter": lambda _, new: new,
    "scatter-add": lax.add,
    "scatter-mul": lax.mul,
}
_MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *grids, dimension: np.concatenate(grids, dimension),
    "dynamic_slice": _dynamic_slice,
    "iota": _iota,
    "reshape": _reshape,
    "rev": lambda grid, dimensions: np.flip(grid, dimensions),
    "slice": _slice,
    "split": lambda grid, sizes, axis: np.split(grid, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda grid, dimensions: grid.squeeze(dimensions),
    "stack": lambda *grids, axis: np.stack(grids, axis),
    "transpose": lambda grid, permutation: grid.transpose(permutation),
    "unstack": lambda grid, axis: [
        part.squeeze(axis) for part in np.split(grid, grid.shape[axis], axis)
    ],
}
