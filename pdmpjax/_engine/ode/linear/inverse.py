"""Inverses of small matrices, one for each lane."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.backend import has_cheap_branches
from pdmpjax._compilers.xla.sums import entry

Rows = list[list[Float[Array, ""]]]


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """On a CPU by Gauss-Jordan elimination in place, for all lanes at once.

    LAPACK starts threads of its own that fight the library's, and a batch of its calls
    can hang the process.
    """
    if not has_cheap_branches():
        return jnp.linalg.inv(matrix)
    n = len(matrix)
    index = np.arange(n, dtype=np.int32)

    def clear(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Column k makes way for a column of the inverse. Rows stay where they are."""
        table, turns = state  # the turn in which each row was the pivot's
        column = lax.dynamic_index_in_dim(table, k, 1, False)
        best = jnp.argmax(jnp.where(turns < n, -1, jnp.abs(column))).astype(np.int32)
        row = jnp.where(index == k, 1, entry(table, best)) / entry(column, best)
        shares = jnp.where(index == best, 1, -column)
        is_kept = (index != best)[:, None] & (index != k)
        table = jnp.where(is_kept, table, 0) + shares[:, None] * row
        return table, jnp.where(index == best, k, turns)

    start = matrix, jnp.full(n, n, np.int32)
    table, turns = lax.fori_loop(np.int32(0), np.int32(n), clear, start)
    return table[jnp.argsort(turns)][:, turns]


def inverse_of_scalars(rows: Rows) -> Rows:
    """Gauss-Jordan elimination, written out so that it runs along the lanes."""
    n, one = len(rows), jnp.ones_like(rows[0][0])
    table = [[*row, *(one * (i == j) for j in range(n))] for i, row in enumerate(rows)]
    for k in range(n):  # each turn drops the column that it clears
        for i in range(k + 1, n):
            swap = jnp.abs(table[i][0]) > jnp.abs(table[k][0])
            pairs = list(zip(table[k], table[i], strict=True))
            table[k] = [jnp.where(swap, b, a) for a, b in pairs]
            table[i] = [jnp.where(swap, a, b) for a, b in pairs]
        per_pivot = 1 / table[k][0]
        own = [x * per_pivot for x in table[k][1:]]
        table = [
            own
            if i == k
            else [x - row[0] * y for x, y in zip(row[1:], own, strict=True)]
            for i, row in enumerate(table)
        ]
    return table
