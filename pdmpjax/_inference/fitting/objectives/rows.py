"""The likelihood of snapshots by simulation, when `observe` gives laws.

The probability of a row of data is the mean of its law's probability over the paths.
Equal rows are taken once. Rows go in blocks of one size, and apart from the simulation,
so that other data need no new compilation.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from pdmpjax._engine.run.population import Population
from pdmpjax._inference.data.observe import Observer
from pdmpjax._inference.data.samples import Samples, as_matrix, filled
from pdmpjax._inference.losses.scores import Scalar, weights
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import Solution

# Data are padded to whole blocks, so that other data do not recompile. A larger block
# wastes more on padding, and a smaller one on calls.
_ROWS_PER_BLOCK = 128
# A row lies beyond all paths if its highest log-probability on any path is `_FAR` below
# the mean of those maxima in its block, and it rests on fewer than `_FEW` paths.
_FAR, _FEW = 10, 8
# The log-probability of a row that rests on one path is too low by about 1. The
# estimate is not trusted if more than this share of the samples are in such rows.
_MOST_LONE = 0.05


class Block(NamedTuple):
    time: Int[Array, ""]
    values: Any
    present: Any
    counts: Float[Array, " rows"]  # zero for padding


class DistinctRows(NamedTuple):
    """The distinct rows of one condition's data."""

    blocks: list[Block]
    which: np.ndarray  # for each sample and time its row, or -1 if all is missing
    points: np.ndarray  # each row's numbers, in standard deviations
    typical: tuple  # a row for each time, as values and flags

    @property
    def counts(self) -> np.ndarray:
        return np.concatenate([block.counts for block in self.blocks]).astype(float)

    @property
    def stacked(self) -> Block:
        return jax.tree.map(lambda *x: np.stack(x), *self.blocks)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, len(self.blocks))

    @property
    def times(self) -> np.ndarray:
        return np.repeat([block.time for block in self.blocks], _ROWS_PER_BLOCK)


def distinct_rows(samples: Samples) -> DistinctRows:
    matrix, (values, present) = as_matrix(samples), filled(samples, 2)
    blocks, which, points = [], np.full(matrix.shape[:2], -1), []
    scale = np.ma.masked_invalid(matrix).std((0, 1)).filled(0)
    for k in range(matrix.shape[1]):
        known = np.flatnonzero(~np.isnan(matrix[:, k]).all(1))
        _, first, inverse, counts = np.unique(
            np.nan_to_num(matrix[known, k], nan=np.inf), True, True, True, axis=0
        )
        which[known, k] = inverse.ravel() + len(blocks) * _ROWS_PER_BLOCK
        padding = -len(first) % _ROWS_PER_BLOCK
        rows = np.append(known[first], known[:1].repeat(padding))
        counts = np.pad(counts, (0, padding)).astype(np.float32)
        points.append(as_matrix(values)[rows, k] / np.where(scale > 0, scale, 1))
        for i in range(0, len(rows), _ROWS_PER_BLOCK):
            part = slice(i, i + _ROWS_PER_BLOCK)
            row = jax.tree.map(lambda x, at=(rows[part], k): x[at], (values, present))
            blocks.append(Block(np.int32(k), *row, counts[part]))  # pyright: ignore
    first = (which >= 0).argmax(0), np.arange(matrix.shape[1])
    typical = jax.tree.map(lambda x: x[first], (values, present))
    return DistinctRows(blocks, which, np.concatenate(points), typical)


def row_log_probs(
    observer: Observer,
    model: PDMP | Population,
    ts: Array,
    time: Int[Array, ""],
    states: PyTree,
    key: PRNGKeyArray,
    row: tuple,
) -> Float[Array, " paths"]:
    """A row's log-probability on each path, whose `(xc, xd)` are in `states`."""
    n_paths = len(jax.tree.leaves(states)[0])
    keys = jax.random.split(jax.random.fold_in(key, time), n_paths)

    def one(index: Array, state: tuple, key: PRNGKeyArray) -> Array:
        return observer.log_prob(for_path(model, index), (ts[time], *state), key, row)

    return jax.vmap(one)(jnp.arange(n_paths), states, keys)


def relative(logs: Float[Array, "*rows paths"]) -> tuple[Array, Array]:
    """Each row's largest log-probability, and its probabilities over the largest."""
    top = lax.stop_gradient(logs.max(-1))
    return top, jnp.exp(logs - jnp.where(top == -jnp.inf, 0, top)[..., None])


def mean_loss(
    observer: Observer,
    model: PDMP | Population,
    paths: Solution,
    score: Array,
    blocks: Block,
    key: PRNGKeyArray,
    log_of_miss: float = 0.0,
) -> tuple[Scalar, Array]:
    """Minus the mean log-likelihood of the rows of all `blocks`, which are stacked.

    By default a row that no path can give is left out. The second result says whether
    the estimate rests on too few paths to be trusted.
    """
    assert paths.ts is not None
    ts = paths.ts

    def total(block: Block) -> tuple[Scalar, Array, Array]:
        states = jax.tree.map(lambda x: x[:, block.time], (paths.xc, paths.xd))
        own = functools.partial(
            row_log_probs, observer, model, ts, block.time, states, key
        )
        top, shares = relative(jax.vmap(own)((block.values, block.present)))
        mean = shares @ weights(score[:, block.time])
        reached = top != -jnp.inf
        logs = jnp.where(reached, top + jnp.log(jnp.where(reached, mean, 1)), 0)
        is_missed = ~reached & (block.counts > 0)
        value = block.counts @ logs + jnp.where(is_missed.any(), log_of_miss, 0)
        return value, top, lax.stop_gradient(shares).sum(1)

    values, tops, support = lax.map(jax.checkpoint(total), blocks)
    counts, size = blocks.counts * jnp.isfinite(tops), blocks.counts.sum()
    usual = (counts * jnp.where(counts > 0, tops, 0)).sum(1) / counts.sum(1)
    is_beyond = (counts > 0) & (tops < usual[:, None] - _FAR) & (support < _FEW)
    are_lone = (counts * (support < 1.5)).sum() > _MOST_LONE * size + 1
    return -values.sum() / size, is_beyond.any() | are_lone


class RowEstimates(NamedTuple):
    """Each row's estimates from a set of paths.

    `raised` is the logarithm of the mean of p^power, where p is the row's probability
    on a path. `support` and `scores` are of p^power too. See `TrustState.powers`.
    """

    logs: Any  # of each row's probability
    raised: Any
    support: Any  # the sum over the paths, in units of its largest term
    scores: Any  # the derivatives of `raised`, of shape (rows, parameters)


def pooled(parts: Iterable[RowEstimates]) -> RowEstimates:
    """Combines batches of equal size, as if their paths had been in one mean."""
    logs, raised, support, scores = (
        np.array(x, float) for x in zip(*parts, strict=True)
    )
    logs, total = (np.logaddexp.reduce(x) for x in (logs, raised))
    shares = np.exp(raised - np.where(total == -np.inf, 0, total))
    support = 1 / np.maximum((shares / support).max(0), 1e-300)
    mean, log_count = np.einsum("br,brp->rp", shares, scores), np.log(len(raised))
    return RowEstimates(logs - log_count, total - log_count, support, mean)


def within_reach(rows: DistinctRows, estimates: RowEstimates) -> RowEstimates:
    """Gives an unreached row the estimates of the nearest row that some path can give.

    The borrowed score draws the model towards the row. Leaving the row out would not.
    """
    logs, scores, times = estimates.logs.copy(), estimates.scores.copy(), rows.times
    reached = logs > -np.inf
    for row in np.flatnonzero(~reached):
        others = np.flatnonzero(reached & (times == times[row]))
        if others.size:
            gaps = np.abs(rows.points[others] - rows.points[row]).sum(1)
            nearest = others[gaps.argmin()]
            logs[row], scores[row] = logs[nearest], scores[nearest]
    return estimates._replace(logs=logs, scores=scores)
