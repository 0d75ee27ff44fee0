"""The log-likelihood and its gradient at one point, each with its noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from pdmpjax._inference.fitting.objectives.evaluate import Evaluation, evaluate
from pdmpjax._inference.fitting.objectives.experiment import PATHS_PER_BATCH, Request
from pdmpjax._inference.fitting.objectives.rows import pooled
from pdmpjax._inference.fitting.parameters import Free, free_of
from pdmpjax._inference.fitting.setup import Setup
from pdmpjax._inference.fitting.steady import settled

# The most groups in the jackknife. This many give a standard error to about 20%.
_MOST_GROUPS = 16


class Jackknife(NamedTuple):
    """Row 0 is from all the batches, and each further row leaves one group out."""

    values: np.ndarray
    gradients: np.ndarray


def variance(rows: np.ndarray) -> np.ndarray:
    """The jackknife variance of anything computed from each row of a `Jackknife`."""
    return (len(rows) - 2) * rows[1:].var(0)


def unbiased(rows: np.ndarray) -> np.ndarray:
    """Row 0, less the jackknife's estimate of its bias."""
    return rows[0] - (len(rows) - 2) * (rows[1:].mean(0) - rows[0])


class Evaluator:
    """Evaluates the likelihood at any point, by default on fresh draws each time. It
    keeps the setup as each evaluation has mended it."""

    def __init__(self, setup: Setup, like: Free, key: PRNGKeyArray) -> None:
        self.setup, self.like, self.key = setup, like, key
        self.count, self.warm = 0, set[bool]()

    def evaluate(
        self,
        point: np.ndarray,
        n_batches: int,
        with_gradient: bool = True,
        draws: int | None = None,
    ) -> Evaluation:
        """Calls with the same `draws` use the same random numbers."""
        self.count += 1
        free, step = free_of(point, self.like), self.count if draws is None else draws
        request = Request(self.key, step, n_batches, PATHS_PER_BATCH, by_row=True)
        request = request._replace(with_gradient=with_gradient)
        is_compiled = with_gradient in self.warm
        found = evaluate(
            settled(self.setup, free), free, request, is_compiled=is_compiled
        )
        self.setup = found.setup
        self.warm.add(with_gradient)
        return found

    def read(
        self, point: np.ndarray, n_batches: int, draws: int | None = None
    ) -> Jackknife:
        return jackknife(self.evaluate(point, n_batches, True, draws))


def jackknife(found: Evaluation) -> Jackknife:
    count = min(found.request.n_batches, _MOST_GROUPS)
    values, gradients = np.zeros(count + 1), np.zeros((count + 1, 1))
    for each, parts in found.parts():
        groups = [pooled(parts[i::count]) for i in range(count)]
        subsets = [groups, *(groups[:i] + groups[i + 1 :] for i in range(count))]
        rows = [each.guiding(each.rows(subset)) for subset in subsets]
        values = values + [
            each.counts @ np.where(each.counts > 0, x.logs, 0) for x in rows
        ]
        gradients = gradients + np.array([each.counts @ x.scores for x in rows])
    return Jackknife(values, gradients)


def batches_for(wanted: float, most_paths: int, least: int = 4) -> int:
    """A number of batches near `wanted`: a power of two, so that groups are equal."""
    most = max(most_paths // PATHS_PER_BATCH, least)
    return int(2 ** np.floor(np.log2(np.clip(1.5 * wanted, least, most))))
