"""Time series as the rectangular arrays that a compiled filter reads."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from pdmpjax._compilers.xla.private import is_tracer

from .samples import filled

# A panel may have `_MOST_PADDING` cells for each time of the data, or `_SMALL_PANEL`
# cells if that is more. Smaller limits make more cohorts, each of which is compiled on
# its own, and larger ones spend memory on padding.
_MOST_PADDING, _SMALL_PANEL = 4, 2**20


class Panel(NamedTuple):
    """The data as a grid. Past an individual's `n_times`, its last time repeats."""

    ts: Float[Array, "individuals times"]
    n_times: Int[Array, " individuals"]
    values: Any  # with the axes (individuals, times, replicates, ...), and no NaN
    present: Any  # flags of which `values` were measured
    t0: Float[Array, " individuals"] | None = None  # if each has its own start
    # Changing covariates, by individual and time. Each holds until the next time.
    covariates: dict[str, Array] | None = None
    is_before: Array | None = None  # not None if a row precedes a jump at its time
    channels: Int[Array, "individuals times"] | None = None  # of events; -1 for none

    def row(self, individual: Array, time: Array) -> tuple[Any, Any]:
        return jax.tree.map(lambda x: x[individual, time], (self.values, self.present))


def as_panel(ts: Any, values: Any, dtype: Any) -> Panel:
    """A `Panel` from arrays that have its axes, and NaN for what is missing."""
    n_times: Any
    xp: Any = jnp if is_tracer((ts, values)) else np
    ts, values = jax.tree.map(xp.asarray, (ts, values))
    if is_tracer(ts):  # a traced NaN is not taken for padding, and fails the paths
        n_times = np.full(len(ts), ts.shape[1])
    else:
        n_times = (ts == ts).sum(1)
        ts = xp.where(ts == ts, ts, xp.nanmax(ts, 1, keepdims=True))
    panel = Panel(ts.astype(dtype), n_times.astype(np.int32), *filled(values, 3, xp))
    return jax.device_put(panel)


def places_of(who: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The rank of each row's time among its individual's distinct times."""
    rises, gaps = np.diff(who), np.diff(times)
    if not np.all((rises > 0) | ((rises == 0) & (gaps >= 0))):
        ranks, distinct = pd.factorize(times, sort=True)  # `lexsort` is far slower
        order, places = np.argsort(who * len(distinct) + ranks), np.empty(len(who), int)
        places[order] = places_of(who[order], times[order])
        return places
    counts = np.cumsum(np.append(0, (rises != 0) | (gaps != 0)))
    return counts - counts[np.flatnonzero(np.append(1, rises))][who]


def cohorts_of(n_times: np.ndarray) -> list[np.ndarray]:
    """The individuals in groups, each of which fits a `Panel` with little padding."""
    left, cohorts = np.argsort(-n_times, kind="stable"), []
    while len(left):
        padded = n_times[left[0]] * np.arange(1, len(left) + 1)
        allowed = np.maximum(_MOST_PADDING * np.cumsum(n_times[left]), _SMALL_PANEL)
        members, left = np.split(left, [np.count_nonzero(padded <= allowed)])
        cohorts.append(np.sort(members))
    return cohorts


def gridded(rows: PyTree, who: np.ndarray, places: np.ndarray) -> PyTree:
    """From an observation for each row to the axes of a `Panel`, padded with NaN."""
    shape = who.max() + 1, places.max() + 1
    cells = np.ravel_multi_index((who, places), shape)
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    firsts = np.searchsorted(cells, cells)

    def replicate(values: np.ndarray) -> np.ndarray:
        """How often each scalar was measured earlier in the same cell, or -1."""
        known = ~np.isnan(values[order].reshape(len(cells), -1))
        before = np.cumsum(known, 0) - known
        return np.where(known, before - before[firsts], -1)

    ranks = jax.tree.map(replicate, rows)
    depth = max(1, *(x.max(initial=0) + 1 for x in jax.tree.leaves(ranks)))

    def grid(values: np.ndarray, rank: np.ndarray) -> np.ndarray:
        whole = np.full((np.prod(shape), depth, rank.shape[1]), np.nan)
        row, scalar = np.nonzero(rank >= 0)
        flat = values[order].reshape(rank.shape)
        whole[cells[row], rank[row, scalar], scalar] = flat[row, scalar]
        return whole.reshape(*shape, depth, *values.shape[1:])

    return jax.tree.map(grid, rows, ranks)
