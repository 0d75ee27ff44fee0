"""One batch of paths, and its gradient: exact if it can be, else by differences."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pdmpjax._inference.fitting.parameters import Free, flat_of, free_of
from pdmpjax._model.status import REFUSALS

from .paths import Health
from .rows import RowEstimates

# For a loss that is one number, an array with more entries than this is differenced in
# this many random directions, which is cheaper than each entry in turn but noisier.
_MOST_DIRECTIONS = 8


@dataclasses.dataclass(frozen=True)
class Batch:
    """Paths on random numbers of their own. A subclass gives `run`.

    Every kind of data gives `RowEstimates`. A loss that is one number for the whole
    batch counts as a single row, whose log-probability is minus that loss.
    """

    key: PRNGKeyArray
    step: int
    number: int

    is_whole: ClassVar[bool] = False  # whether its loss is one number

    @property
    def place(self) -> np.ndarray:
        return np.array([self.step, self.number], np.uint32)

    def run(
        self, free: Free, live: Free | None = None, check: bool = False
    ) -> tuple[RowEstimates, Health]:
        """The rows, with exact scores for the parameters at which `live` is 1. With
        `check`, it also tests `observe` for discontinuities."""
        raise NotImplementedError

    def slopes(self, up: RowEstimates, down: RowEstimates, step: float) -> np.ndarray:
        """Each row's score, by a central difference."""
        return (up.raised - down.raised) / (2 * step)

    def loss(self, rows: RowEstimates) -> float:
        """The one number by which the steps of the differences are chosen."""
        return -rows.raised.sum()

    def evaluate(
        self, free: Free, steps: dict[str, float], check: bool
    ) -> tuple[RowEstimates, Health]:
        """The rows, with scores by differences for the parameters that have `steps`.
        The health is that of the first run that failed, if any."""
        free, random = jax.device_get(free), np.random.default_rng(self.place)
        exact = free.keys() - steps.keys()
        rows, health = self.run(free, mask_of(free, exact) if exact else None, check)
        scores = np.where(flat_of(mask_of(free, exact)), rows.scores, 0)
        for name, step in steps.items():
            for way, weight in directions(free, name, random, self.is_whole):
                sides = []
                for sign in (1, -1):
                    if health.is_bad:
                        return rows, health
                    side, health = self.run(shifted(free, sign * step * way))
                    sides.append(side)
                slopes = weight * self.slopes(sides[0], sides[1], step)
                scores[:, way != 0] += np.outer(slopes, way[way != 0])
        return rows._replace(scores=scores), health

    def refused(self, free: Free, differenced: tuple[str, ...]) -> set[str]:
        """The parameters whose exact gradient is refused on their own, or else all."""
        names = free.keys() - set(differenced)
        alone = {
            x for x in names if is_refused(self.run(free, mask_of(free, {x}), True)[1])
        }
        return alone or names


def is_refused(health: Health) -> bool:
    return bool(np.isin(health.status, REFUSALS).any())


def mask_of(free: Free, names: Collection[str]) -> dict[str, Any]:
    return {name: np.full(x.shape, name in names, x.dtype) for name, x in free.items()}


def shifted(free: Free, change: np.ndarray) -> Free:
    """The scale is unbounded, so no shift leaves a parameter's bounds."""
    return free_of(flat_of(free) + change, free)


def directions(
    free: Free, name: str, random: np.random.Generator, may_sample: bool = True
) -> Iterator[tuple[np.ndarray, float]]:
    """Flat unit vectors that move the parameter `name`, each with a weight. On average
    their weighted outer products add up to the identity."""
    is_own, size = flat_of(mask_of(free, {name})) > 0, free[name].size
    if may_sample and size > _MOST_DIRECTIONS:
        ways = random.choice([-1, 1], (_MOST_DIRECTIONS, size)) / np.sqrt(size)
    else:
        ways = np.eye(size)
    for own in ways:
        way = np.zeros(len(is_own))
        way[is_own] = own
        yield way, size / len(ways)
