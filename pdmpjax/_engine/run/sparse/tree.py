"""A tree of sums of rates, in which one rate can be changed and a channel chosen.

Each node is summed afresh from its children, so rounding does not build up. The order
of the channels is that of `rates.choose`, which in float32 has two groups: the rare
rates, below a level, and then the rest. Each group has a tree of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.sums import (
    MOST_IN_TURN,
    as_table,
    count_below,
    entry,
    sum_of_rows,
)
from pdmpjax._engine.core import rates
from pdmpjax._engine.core.parts import Count, Flag, Scalar, add_up

# The most nodes in `SumTree.top`. Summing this many in vector registers is quicker than
# updating a further layer.
_MOST_SUMMED = 256


class SumTree(NamedTuple):
    # The layers from the leaves up. A change of a rate updates one node of each.
    layers: tuple[Float[Array, "nodes groups children"], ...]
    # The rest of the tree is summed from these whenever it is read.
    top: Float[Array, "groups nodes"]


def level_for(total: Scalar, n_channels: int) -> Scalar | None:
    return rates.rare_level(total, n_channels) if total.dtype == jnp.float32 else None


def _groups(rate: Array, level: Scalar | None) -> list[Array]:
    if level is None:
        return [rate]
    return [jnp.where(rate < level, rate, 0), jnp.where(rate < level, 0, rate)]


def of(channels: Float[Array, " channels"], level: Scalar | None) -> SumTree:
    groups, layers = _groups(channels, level), []
    while groups[0].size > _MOST_SUMMED:
        tables = [as_table(group) for group in groups]
        layers.append(jnp.stack([table.T for table in tables], 1))
        groups = [sum_of_rows(table) for table in tables]
    return SumTree(tuple(layers), jnp.stack(groups))


def with_rate(
    sums: SumTree, channel: Count, rate: Scalar, level: Scalar | None
) -> SumTree:
    index, zero, layers = channel.astype(jnp.uint32), jnp.uint32(0), []
    values = jnp.stack(_groups(rate, level))
    for layer in sums.layers:
        child, index = jnp.divmod(index, jnp.uint32(len(layer)))
        layers.append(
            lax.dynamic_update_slice(layer, values[None, :, None], (index, zero, child))
        )
        values = sum_of_rows(entry(layers[-1], index).T)
    top = lax.dynamic_update_slice(sums.top, values[:, None], (zero, index))
    return SumTree(tuple(layers), top)


def choose(sums: SumTree, uniform: Scalar) -> tuple[Scalar, Count, Flag]:
    """The total rate, the channel that `uniform` picks, and whether one was found.
    Rounding can put the draw past the last channel."""
    nodes, tables = sums.top, []
    while nodes.shape[1] > MOST_IN_TURN:
        tables.append(as_table(nodes))
        nodes = sum_of_rows(tables[-1].swapaxes(0, 1))
    totals = jnp.unstack(sum_of_rows(nodes.T))
    total, group = add_up(totals), jnp.int32(0)
    threshold = uniform * total
    if len(totals) > 1:
        group, threshold = count_below(totals[:1], threshold)
    index, threshold = count_below(jnp.unstack(entry(nodes, group)), threshold)
    found = index < nodes.shape[1]
    for layer in reversed([*sums.layers, *(x.transpose(2, 0, 1) for x in tables)]):
        n_nodes, _, n_children = layer.shape
        children = jnp.unstack(entry(entry(layer, index), group))
        child, threshold = count_below(children, threshold)
        index, found = child * n_nodes + index, found & (child < n_children)
    return total, index, found
