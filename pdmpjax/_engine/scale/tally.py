"""Statistics of one array-valued quantity, added up batch by batch in float64."""

from typing import Any, NamedTuple

import numpy as np

# Quantiles are read between marks at these levels. They lie closer near the ends, where
# a quantile is most sensitive.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 2048))) / 2
# The marks are chosen anew once two neighbours have between them more than the share
# _WIDEST_GAP of the values, and also more than _FEW values.
_WIDEST_GAP, _FEW = 2e-3, 8


class Wanted(NamedTuple):
    covariance: bool
    bins: np.ndarray | None
    quantiles: np.ndarray | None


class Tally(NamedTuple):
    """Each field has the shape of the quantity, and perhaps one more axis."""

    mean: np.ndarray
    squares: np.ndarray  # of deviations from the mean, as are the products
    products: Any
    counts: Any
    marks: Any  # the least value, the marks, and the greatest value
    ranks: Any  # how many values lie below each mark, and how many up to it


def tally(values: np.ndarray, wanted: Wanted) -> Tally:
    """The statistics of one batch. `values` has one row per path."""
    columns = np.ascontiguousarray(np.moveaxis(values, 0, -1), np.float64)
    mean = columns.mean(-1)
    deviations = columns - mean[..., None]
    squares = np.einsum("...n,...n->...", deviations, deviations)
    products = counts = marks = ranks = None
    if wanted.covariance:
        products = deviations @ deviations.swapaxes(-1, -2) if mean.ndim else squares
    if wanted.bins is not None or wanted.quantiles is not None:
        columns = np.sort(columns, -1)
    if wanted.bins is not None:
        below = _ranks(
            columns, np.broadcast_to(wanted.bins, (*mean.shape, len(wanted.bins)))
        )
        # The last bin includes its right edge, as in NumPy.
        counts = np.diff(np.concatenate([below[..., :-1, 0], below[..., -1:, 1]], -1))
    if wanted.quantiles is not None:
        marks = columns[..., np.round(_LEVELS * (len(values) - 1)).astype(int)]
        ranks = _ranks(columns, marks[..., 1:-1])
    return Tally(mean, squares, products, counts, marks, ranks)


def _ranks(columns: np.ndarray, marks: np.ndarray) -> np.ndarray:
    ranks = np.empty((*marks.shape, 2), np.int64)
    for at in np.ndindex(columns.shape[:-1]):
        ranks[at][:, 0] = np.searchsorted(columns[at], marks[at], "left")
        ranks[at][:, 1] = np.searchsorted(columns[at], marks[at], "right")
    return ranks


def merged(a: Tally, n_a: int, b: Tally, n_b: int) -> Tally:
    """The pairwise update of Chan, Golub and LeVeque, which subtracts no large sums."""
    shift, weight = b.mean - a.mean, n_a * n_b / (n_a + n_b)
    products = counts = marks = ranks = None
    if a.products is not None:
        outer = shift[..., :, None] * shift[..., None, :] if shift.ndim else shift**2
        products = a.products + b.products + weight * outer
    if a.counts is not None:
        counts = a.counts + b.counts
    if a.marks is not None:
        marks, ranks = np.empty_like(a.marks), np.empty_like(a.ranks)
        for at in np.ndindex(shift.shape):
            marks[at], ranks[at] = _merged_marks(a, n_a, b, n_b, at)
    mean = a.mean + shift * (n_b / (n_a + n_b))
    return Tally(
        mean, a.squares + b.squares + weight * shift**2, products, counts, marks, ranks
    )


def _merged_marks(a: Tally, n_a: int, b: Tally, n_b: int, at: tuple) -> tuple:
    """The marks and ranks of both tallies together. Choosing new marks interpolates
    ranks, so the marks of `a` stay while they divide the values finely enough. In a
    sweep of a parameter they soon do not."""
    both = np.union1d(a.marks[at], b.marks[at])
    ranks = _ranks_of(both, a, at, n_a) + _ranks_of(both, b, at, n_b)
    chosen = np.searchsorted(both, [both[0], *a.marks[at][1:-1], both[-1]])
    between = ranks[chosen[1:], 0] - ranks[chosen[:-1], 1]
    if between.max() > max(_WIDEST_GAP * (n_a + n_b), _FEW):
        chosen = np.searchsorted(ranks[:, 1], _LEVELS * (n_a + n_b - 1) + 0.5)
    return both[chosen], np.round(ranks[chosen[1:-1]])


def _ranks_of(x: np.ndarray, tally: Tally, at: tuple, count: int) -> np.ndarray:
    """How many values lie below each x and up to it: exact at a mark, else linear."""
    marks, inner = tally.marks[at], tally.ranks[at]
    first = inner[0] if marks[0] == marks[1] else [0, 1]
    last = inner[-1] if marks[-1] == marks[-2] else [count - 1, count]
    marks, kept = np.unique(marks, return_index=True)
    below, up_to = np.vstack([first, inner, last])[kept].T
    # The ties at the marks are steps, and the other values are spread between them.
    ties = np.concatenate([[0], np.cumsum(up_to - below)])
    spread = np.interp(x, marks, below - ties[:-1])
    sides = [ties[np.searchsorted(marks, x, side)] for side in ("left", "right")]
    return spread[:, None] + np.transpose(sides)


def quantiles(tally: Tally, count: int, levels: np.ndarray) -> np.ndarray:
    """The quantiles, interpolated between marks of known rank, with the levels as the
    first axis."""
    result = np.empty((len(levels), *tally.mean.shape))
    for at in np.ndindex(tally.mean.shape):
        marks, first = np.unique(tally.marks[at][1:-1], return_index=True)
        # The positions, in sorted order, of the first and last value equal to a mark.
        places = (tally.ranks[at][first] - [0, 1]).ravel()
        values = [tally.marks[at][0], *np.repeat(marks, 2), tally.marks[at][-1]]
        result[(..., *at)] = np.interp(
            levels * (count - 1), [0, *places, count - 1], values
        )
    return result
