"""The firings of one delayed event that are under way.

Each firing has a row: when it is due, and then the values from its trigger time.
An empty row is due at a time that never comes, since a state must be finite.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

Queue: TypeAlias = Float[Array, "*paths firings columns"]

# The most firings that can be under way. Every step of a path carries all the rows.
SIZE = 32


def empty(n_values: int, dtype: DTypeLike) -> Queue:
    return jnp.full((SIZE, 1 + n_values), _never(dtype), dtype)


def next_time(queue: Queue) -> Float[Array, ""]:
    return queue[:, 0].min()


def next_value(queue: Queue, index: int) -> Float[Array, ""]:
    return jnp.where(_is_next(queue), queue[:, 1 + index], 0).sum()


def pushed(
    queue: Queue, t: ArrayLike, row: Float[Array, " columns"], fires: Bool[Array, ""]
) -> Queue:
    """Add a firing if `fires`. `row` holds its delay and then its values. With no room,
    or a negative delay, the due time is NaN, which fails the path."""
    row, never = row.astype(queue.dtype), _never(queue.dtype)
    is_free = queue[:, 0] == never
    due = jnp.where(is_free.any() & (row[0] >= 0), t + row[0], jnp.nan)
    goes_in = fires & (np.arange(SIZE) == jnp.argmax(is_free))
    return jnp.where(goes_in[:, None], row.at[0].set(jnp.minimum(due, never)), queue)


def popped(queue: Queue, is_executed: Bool[Array, ""]) -> Queue:
    return cleared(queue, is_executed & _is_next(queue)[:, None])


def cleared(queue: Queue, where: Bool[Array, "..."]) -> Queue:
    return jnp.where(where, _never(queue.dtype), queue)


def _never(dtype: DTypeLike) -> float:
    return 2.0 ** (jnp.finfo(dtype).maxexp // 2)


def _is_next(queue: Queue) -> Bool[Array, " firings"]:
    return np.arange(SIZE) == jnp.argmin(queue[:, 0])
