"""The built-in distances between samples. Those with a kernel take blocks of pairs, at
a cost linear in the number of paths."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from pdmpjax._api import checks

from .scores import Scalar, Score, pair_mean, squared_mean, weights
from .targets import Loss, Points, Present, patterns

# Pairs are formed within blocks. The work for each path grows with their size, and the
# noise falls.
_BLOCK = 128


class Grouped(NamedTuple):
    """Rows that miss the same components lie together, and empty rows come last."""

    rows: Float[Array, "rows components"]
    present: Bool[Array, "rows components"]
    group_start: Int[Array, " rows"]
    group_size: Int[Array, " rows"]
    size: Int[Array, ""]


def group(rows: np.ndarray) -> Grouped:
    ordered = np.full_like(rows, np.nan)
    start, size = np.zeros(len(rows), np.int32), np.ones(len(rows), np.int32)
    count = 0
    for _, members in patterns(rows):
        place = slice(count, count + len(members))
        ordered[place], start[place], size[place] = rows[members], count, len(members)
        count += len(members)
    parts = np.nan_to_num(ordered), np.isfinite(ordered), start, size, np.int32(count)
    return Grouped(*map(jnp.asarray, parts))


def kernel_distance(
    kernel: Callable[[Array], Array],
    x: Points,
    score: Score,
    data: Grouped,
    key: PRNGKeyArray,
) -> Scalar:
    """E k(X, X') - 2 E k(X, Y) + E k(Y, Y'). `kernel` takes a squared distance.

    Each block of paths meets rows drawn from one group, in that group's components.
    """
    n_blocks = max(len(x) // _BLOCK, 1)
    size = len(x) // n_blocks

    def between(a: Points, b: Points) -> Array:
        if a.shape[1] > 8:
            return kernel(jnp.square(a[:, None] - b).sum(-1))
        # XLA vectorises this form over the pairs, but not a sum over a short last axis.
        columns = zip(a.T, b.T, strict=True)
        return kernel(jnp.asarray(sum(jnp.square(u[:, None] - v) for u, v in columns)))

    def with_others(a: Points) -> Array:
        apart = ~jnp.eye(len(a), dtype=bool)
        return jnp.where(apart, between(a, a), 0).sum(1) / (len(a) - 1)

    def block(x: Points, score: Score, row: Array, key: PRNGKeyArray) -> Scalar:
        drawn = jax.random.randint(key, (_BLOCK,), 0, data.group_size[row])
        x, y = x * data.present[row], data.rows[data.group_start[row] + drawn]
        across = weights(score) @ between(x, y).mean(1)
        return pair_mean(with_others(x), score) - 2 * across + with_others(y).mean()

    keys = jax.random.split(key, n_blocks + 1)
    # Evenly spaced rows visit the groups in proportion to their sizes.
    places = (jnp.arange(n_blocks) + jax.random.uniform(keys[0])) / n_blocks
    rows = jnp.clip((places * data.size).astype(int), 0, data.size - 1)
    x = x[: n_blocks * size].reshape(n_blocks, size, -1)
    score = score[: n_blocks * size].reshape(n_blocks, size)
    return jax.vmap(block)(x, score, rows, keys[1:]).mean()


# The sizes of the feature maps, which only `FitResult.uncertainty` uses. The energy
# distance takes `_CELLS` cells in one dimension, and otherwise `_DIRECTIONS` directions
# of `_CELLS_PER_DIRECTION` cells. `MMD` takes `_FREQUENCIES` frequencies.
_CELLS, _DIRECTIONS, _CELLS_PER_DIRECTION, _FREQUENCIES = 64, 48, 12, 384


class _Sorted(NamedTuple):
    """Sorted data in one dimension, padded with inf, and their cumulative sums."""

    values: Float[Array, " rows"]
    sums: Float[Array, " rows+1"]
    size: Scalar
    mean_gap: Scalar


class EnergyDistance(Loss):
    """2 E|X - Y| - E|X - X'| - E|Y - Y'|, which is zero only if the laws are equal.

    It has no setting, and its gradient does not fade when the model is far from the
    data. One observed number is compared with all the data, by sorting.
    """

    def _summarise(self, rows: np.ndarray) -> _Sorted | Grouped:
        if rows.shape[1] > 1:
            return group(rows)
        values = np.sort(rows[:, 0])
        known = values[np.isfinite(values)]
        count = max(len(known), 1)
        gap = 2 * known @ (2 * np.arange(len(known)) + 1 - count) / count**2
        sums = np.concatenate([[0], np.nancumsum(values)])
        parts = np.where(np.isnan(values), np.inf, values), sums, float(count), gap
        return _Sorted(*map(jnp.asarray, parts))

    def _at_time(
        self, x: Points, score: Score, summary: PyTree, key: PRNGKeyArray
    ) -> Scalar:
        if isinstance(summary, Grouped):
            return kernel_distance(_minus_root, x, score, summary, key)
        order = jnp.argsort(x[:, 0])
        x, score, count = x[order, 0], score[order], len(x)
        below = jnp.searchsorted(summary.values, x)
        to_data = x * (2 * below - summary.size) - 2 * summary.sums[below]
        to_data = (to_data + summary.sums[-1]) / summary.size
        sums = jnp.cumsum(x)
        to_others = x * (2 * jnp.arange(1, count + 1) - count) + sums[-1] - 2 * sums
        within = pair_mean(to_others / (count - 1), score)
        return 2 * weights(score) @ to_data - within - summary.mean_gap

    def _features(
        self, x: Points, present: Present, summary: PyTree, key: PRNGKeyArray
    ) -> Array:
        """The distribution function along some directions, averaged over cells."""
        if isinstance(summary, _Sorted):
            ranks = jnp.linspace(0, summary.size - 1, _CELLS + 1).astype(int)
            return _ramps(x[:, 0], summary.values[ranks])
        directions = jax.random.normal(key, (_DIRECTIONS, x.shape[1])) * present
        ranks = jnp.linspace(0, summary.size - 1, 256).astype(int)
        levels = jnp.linspace(0, 1, _CELLS_PER_DIRECTION + 1)
        knots = jnp.quantile(summary.rows[ranks] @ directions.T, levels, axis=0)
        ramps = jax.vmap(_ramps, in_axes=1, out_axes=1)(x @ directions.T, knots)
        # A normal direction shortens a distance by sqrt(2 / pi) on average.
        return ramps.reshape(len(x), -1) * (np.pi / 2 / _DIRECTIONS**2) ** 0.25


def _minus_root(squared: Array) -> Array:
    apart = squared > 0
    return -jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), 0)


def _ramps(x: Float[Array, " points"], knots: Float[Array, " knots"]) -> Array:
    widths = jnp.diff(knots)
    rise = (x[:, None] - knots[:-1]) / jnp.where(widths > 0, widths, 1)
    return jnp.clip(rise, 0, 1) * jnp.sqrt(2 * jnp.maximum(widths, 0))


class MMD(Loss):
    """The squared maximum mean discrepancy, with a mean of Gaussian kernels.

    Args:
        bandwidths: One or several, in standard deviations of the data.
    """

    bandwidths: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, bandwidths: float | Sequence[float] = (0.25, 1.0, 4.0)):
        widths = checks.real("bandwidths", np.atleast_1d(bandwidths), 1)
        if not (widths.size and np.all((widths > 0) & (widths < np.inf))):
            raise ValueError(f"`bandwidths` must be positive, got {bandwidths!r}.")
        self.bandwidths = tuple(widths.tolist())

    def _summarise(self, rows: np.ndarray) -> Grouped:
        return group(rows)

    def _at_time(
        self, x: Points, score: Score, summary: Grouped, key: PRNGKeyArray
    ) -> Scalar:
        def kernel(squared: Array) -> Array:
            terms = [jnp.exp(-squared / (2 * width**2)) for width in self.bandwidths]
            return jnp.asarray(sum(terms)) / len(terms)

        return kernel_distance(kernel, x, score, summary, key)

    def _features(
        self, x: Points, present: Present, summary: Grouped, key: PRNGKeyArray
    ) -> Array:
        """Random Fourier features."""
        widths = np.resize(self.bandwidths, _FREQUENCIES)
        normal = jax.random.normal(key, (x.shape[1], _FREQUENCIES))
        phases = (x * present) @ (normal / widths)
        return jnp.hstack([jnp.cos(phases), jnp.sin(phases)]) / _FREQUENCIES**0.5


class _Matched(NamedTuple):
    mean: Float[Array, " moments"]
    spread: Float[Array, " moments"]
    share: Float[Array, " moments"]


class Moments(Loss):
    """The squared errors of the moments, each over its variance in the data.

    Args:
        order: The highest power of each component. From 2 on, the products of two
            components count too.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2):
        self.order = checks.count("order", order, 1, 8)

    def _monomials(self, x: Any) -> list[ArrayLike]:
        columns = list(x.T)
        pairs = itertools.combinations(columns, 2) if self.order > 1 else ()
        powers = [u**power for u in columns for power in range(1, self.order + 1)]
        return powers + [u * v for u, v in pairs]

    def _summarise(self, rows: np.ndarray) -> _Matched:
        values = np.ma.masked_invalid(np.stack(self._monomials(rows), axis=1))
        share = values.count(0) / max(np.isfinite(rows).any(1).sum(), 1)
        # Without a floor this could be 0, as for a fair coin's squared deviation.
        spread = np.maximum(values.std(0).filled(1), 1)
        return _Matched(*map(jnp.asarray, (values.mean(0).filled(0), spread, share)))

    def _errors(self, x: Points, summary: _Matched) -> Array:
        return (jnp.stack(self._monomials(x), axis=1) - summary.mean) / summary.spread

    def _at_time(
        self, x: Points, score: Score, summary: _Matched, key: PRNGKeyArray
    ) -> Scalar:
        return squared_mean(self._errors(x, summary) * jnp.sqrt(summary.share), score)

    def _features(
        self, x: Points, present: Present, summary: PyTree, key: PRNGKeyArray
    ) -> Array:
        known = jnp.stack(self._monomials(present[None].astype(x.dtype)), axis=1)
        return self._errors(x, summary) * known
