"""Adding to the state what a channel changes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from pdmpjax.networks._plan import Changes, Effect

# The loops turn a lookup in a table of up to this size into scalar code.
_LARGEST_TABLE = 128
# If a channel changes more entries than this, a scatter replaces the comparisons.
_MOST_COMPARED = 8


def applied(
    effect: Effect, xc: PyTree, xd: PyTree, channel: ArrayLike
) -> tuple[PyTree, PyTree]:
    return _add(xc, effect.continuous, channel), _add(xd, effect.counts, channel)


def _add(x: PyTree, changes: Changes, channel: ArrayLike) -> Array | None:
    """Add one row of a sparse matrix."""
    width = max(map(len, changes), default=0)
    if width == 0:
        return x
    x = jnp.asarray(x)
    entries = np.zeros((len(changes), width), np.int32)
    amounts = np.zeros(entries.shape, x.dtype)
    for i, row in enumerate(changes):
        for k, (entry, amount) in enumerate(row):
            entries[i, k], amounts[i, k] = entry, amount
    if len(changes) * x.size <= _LARGEST_TABLE:
        table = np.zeros((len(changes), x.size), x.dtype)
        np.add.at(table, (np.arange(len(changes))[:, None], entries), amounts)
        return x + jnp.asarray(table)[channel]
    where, by = jnp.asarray(entries)[channel], jnp.asarray(amounts)[channel]
    if width > _MOST_COMPARED:
        return x.at[where].add(by)
    # Comparisons vectorise over paths, and a scatter does not.
    for k in range(width):
        x = x + jnp.where(np.arange(x.size, dtype=np.int32) == where[k], by[k], 0)
    return x
