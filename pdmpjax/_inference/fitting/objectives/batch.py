"""The loss and its gradient on one batch: exact if it can be, else by differences."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from pdmpjax._inference.fitting.parameters import Free, flat_of, free_of
from pdmpjax._model.status import REFUSALS

from .paths import Health
from .rows import RowEstimates

# Differences move each entry of an array in turn. An array with more entries than this
# is moved in this many random directions instead, which is cheaper but noisier.
_MOST_DIRECTIONS = 8


@dataclasses.dataclass(frozen=True)
class Batch:
    """Paths on random numbers of their own. A subclass gives `exact` and `loss`."""

    key: PRNGKeyArray
    step: int
    number: int

    @property
    def place(self) -> np.ndarray:
        return np.array([self.step, self.number], np.uint32)

    def exact(
        self, free: Free, names: set[str], check: bool
    ) -> tuple[Any, Any, Health]:
        """The loss and its gradient. Only the gradient's entries for `names` hold."""
        raise NotImplementedError

    def loss(self, free: Free) -> tuple[Any, Health]:
        raise NotImplementedError

    def watched(self, free: Free) -> tuple[Any, Health]:
        """The loss as one number."""
        return self.loss(free)

    def evaluate(
        self, free: Free, differenced: dict[str, float], check: bool
    ) -> tuple[Any, Any, Health]:
        """The loss and its gradient, by central differences for the names that have a
        step in `differenced`. The health is that of the first run that failed, if any.
        """
        free = jax.device_get(free)
        if names := free.keys() - set(differenced):
            value, gradient, health = self.exact(free, names, check)
        else:
            (value, health), gradient = self.loss(free), {}
        random = np.random.default_rng(self.place)
        for name, step in differenced.items():
            gradient[name] = np.zeros_like(free[name])
            for direction, weight in directions(free[name], random):
                for sign in (1, -1):
                    if health.is_bad:
                        return value, gradient, health
                    loss, health = self.loss(
                        shifted(free, name, sign * step * direction)
                    )
                    gradient[name] += sign * loss / (2 * step) * weight * direction
        return value, gradient, health

    def refused(self, free: Free, differenced: tuple[str, ...]) -> set[str]:
        """The parameters whose exact gradient is refused on their own, or else all."""
        names = free.keys() - set(differenced)
        alone = {x for x in names if is_refused(self.exact(free, {x}, True)[2])}
        return alone or names


@dataclasses.dataclass(frozen=True)
class RowBatch(Batch):
    """A batch that gives `RowEstimates` and None in place of a loss and a gradient."""

    def slopes(self, up: RowEstimates, down: RowEstimates, step: float) -> np.ndarray:
        """Each row's score, from its estimates a step up and a step down."""
        raise NotImplementedError

    def evaluate(
        self, free: Free, differenced: dict[str, float], check: bool
    ) -> tuple[Any, Any, Health]:
        free = jax.device_get(free)
        flat = flat_of(free)
        if names := free.keys() - set(differenced):
            estimates, _, health = self.exact(free, names, check)
        else:
            estimates, health = self.loss(free)
        steps = flat_of(
            {k: np.full(x.shape, differenced.get(k, 0)) for k, x in free.items()}
        )
        for index in np.flatnonzero(steps):
            sides, step = [], steps[index]
            change = step * (np.arange(len(flat)) == index)
            for point in (flat + change, flat - change):
                if health.is_bad:
                    return estimates, None, health
                side, health = self.loss(free_of(point, free))
                sides.append(side)
            estimates.scores[:, index] = self.slopes(sides[0], sides[1], step)
        return estimates, None, health


def is_refused(health: Health) -> bool:
    return bool(np.isin(health.status, REFUSALS).any())


def live(free: Free, names: Any) -> dict:
    return {name: np.full(x.shape, name in names, x.dtype) for name, x in free.items()}


def shifted(free: Free, name: str, change: np.ndarray) -> dict:
    """The scale is unbounded, so no shift leaves a parameter's bounds."""
    return free | {name: np.asarray(free[name] + change, free[name].dtype)}


def directions(
    like: PyTree, random: np.random.Generator
) -> Iterator[tuple[Any, float]]:
    """Unit vectors, whose weighted outer products add up to the identity on average."""
    size = like.size
    if size <= _MOST_DIRECTIONS:
        rows, weight = np.eye(size), 1.0
    else:
        rows = random.choice([-1, 1], (_MOST_DIRECTIONS, size)) / np.sqrt(size)
        weight = size / _MOST_DIRECTIONS
    return ((row.reshape(like.shape).astype(like.dtype), weight) for row in rows)
