"""What a loss keeps of the data, and what every built-in loss provides."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .scores import Scalar, Score

Points = Float[Array, "points components"]
Present = Bool[Array, " components"]

# The scale at one time is at least this share of the spread over all times. Otherwise a
# time at which the data hardly vary would outweigh all others.
_LEAST_SCALE = 0.1


class Reference(NamedTuple):
    """What a loss keeps of the data. Every leaf has a leading axis of times."""

    centre: Float[Array, "times components"]
    scale: Float[Array, "times components"]
    size: Float[Array, " times"]
    summary: Any


class Loss(eqx.Module):
    """A squared distance between laws, measured at each time in units of the data."""

    @abc.abstractmethod
    def _summarise(self, rows: np.ndarray) -> Any:
        """What the loss needs of one time's data, where NaN marks what is missing."""

    @abc.abstractmethod
    def _at_time(
        self, x: Points, score: Score, summary: PyTree, key: PRNGKeyArray
    ) -> Scalar:
        """An estimate whose value and gradient are both unbiased."""

    @abc.abstractmethod
    def _features(
        self, x: Points, present: Present, summary: PyTree, key: PRNGKeyArray
    ) -> Float[Array, "points features"]:
        """Features whose means have about the loss as their squared distance."""

    def _target(self, data: np.ndarray) -> Reference:
        """Standardises and summarises `data`, shaped `(samples, times, components)`."""
        known = np.ma.masked_invalid(data)
        pooled = known.reshape(-1, data.shape[-1])
        size = np.abs(pooled).max(0).filled(0)
        spread = pooled.std(0).filled(0)
        spread = np.where(spread > 1e-6 * size, spread, np.where(size > 0, size, 1))
        centre = known.mean(0).filled(0)
        scale = np.maximum(known.std(0).filled(0), _LEAST_SCALE * spread)
        count = np.isfinite(data).any(-1).sum(0).astype(float)
        times = np.moveaxis((data - centre) / scale, 1, 0)
        summaries = [self._summarise(rows) for rows in times]
        summary = jax.tree.map(lambda *parts: np.stack(parts), *summaries)
        return Reference(*jax.tree.map(jnp.asarray, (centre, scale, count, summary)))

    def _total(
        self,
        x: Float[Array, "paths times components"],
        score: Float[Array, "paths times"],
        target: Reference,
        key: PRNGKeyArray,
    ) -> Scalar:
        """The mean over times, each weighted by its number of samples."""
        keys = jax.random.split(key, len(target.size))
        each = jax.vmap(self._at_time, in_axes=(1, 1, 0, 0))(
            (x - target.centre) / target.scale, score, target.summary, keys
        )
        return each @ target.size / target.size.sum()


def patterns(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of components that were measured together, with its rows' indices."""
    kinds, which = np.unique(np.isfinite(rows), axis=0, return_inverse=True)
    for i, present in enumerate(kinds):
        if present.any():
            yield present, np.flatnonzero(which.ravel() == i)
