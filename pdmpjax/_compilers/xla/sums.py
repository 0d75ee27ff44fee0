"""Searching a vector's running sum, and indices and loops with no needless checks."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

T = TypeVar("T")
Scalar = Float[Array, ""]
Count = Int[Array, ""]

# A vector of up to `MOST_IN_TURN` entries is searched entry by entry. A longer one is
# searched as a table, with the number of rows in `_ROWS` that needs the least padding.
MOST_IN_TURN = 16
_ROWS = (8, 7, 6, 5, 4)


def _n_rows(size: int) -> int:
    return min(_ROWS, key=lambda n: -size % n)


def as_table(rates: Float[Array, "*batch n"]) -> Float[Array, "*batch rows columns"]:
    *batch, size = rates.shape
    n_rows = _n_rows(size)
    if size % n_rows:
        rates = jnp.pad(rates, [(0, 0)] * len(batch) + [(0, -size % n_rows)])
    return rates.reshape(*batch, n_rows, -1)


def sum_of_rows(table: Array) -> Array:
    return functools.reduce(operator.add, jnp.unstack(table))


def search_vector(rates: Float[Array, " n"], threshold: Scalar) -> tuple[Count, Scalar]:
    """As `count_below`. A long vector is laid out as a table, and searched first among
    the sums of the columns and then within one column."""
    if rates.size <= MOST_IN_TURN:
        return count_below(jnp.unstack(rates), threshold)
    table = as_table(rates)
    n_rows, sums = len(table), sum_of_rows(table)
    column, threshold = search_vector(sums, threshold)
    row, threshold = count_below(jnp.unstack(entry(table.T, column)), threshold)
    found = (column < sums.size) & (row < n_rows)
    return jnp.where(found, row * sums.size + column, rates.size), threshold


def count_below(rates: Sequence[Scalar], threshold: Scalar) -> tuple[Count, Scalar]:
    """How many running sums of `rates` are at most `threshold`, and `threshold` minus
    the last such sum."""
    count, left = jnp.int32(0), threshold
    for total in itertools.accumulate(rates):
        fits = total <= threshold
        count, left = count + fits, jnp.where(fits, threshold - total, left)
    return count, left


def entry(array: Any, index: Array) -> Array:
    """`array[index]` for an index that is not negative."""
    return lax.dynamic_index_in_dim(
        array, index, 0, False, allow_negative_indices=False
    )


def entry_at(array: Array, index: int) -> Array:
    """As `array[..., index]`, but faster to trace."""
    return lax.index_in_dim(array, index, array.ndim - 1, keepdims=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, value, index, 0, allow_negative_indices=False
    )


def for_range(first: Array, end: Array, step: Callable[[Array, T], T], state: T) -> T:
    """As `lax.fori_loop`, but `end` is not carried, which would hide its range. With
    unsigned ends that are known to fit an array, native code clamps no index."""
    return lax.while_loop(
        lambda x: x[0] < end, lambda x: (x[0] + 1, step(*x)), (first, state)
    )[1]


def take(array: Array, indices: np.ndarray) -> Array:
    """`array[indices]` for indices known to be in range, as a slice if they are one."""
    if indices.size and np.all(np.diff(indices) == 1):
        return array[int(indices[0]) : int(indices[-1]) + 1]
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
