"""Importance sampling from Student's t. Weights are given as logarithms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The degrees of freedom. With more, the tails may be lighter than those of a skewed
# posterior. With fewer, many draws are wasted in the tails.
_FREEDOM = 5
# `adapted` takes `_TRIAL_ROUNDS` rounds of `_TRIAL_DRAWS` draws. It simulates no path,
# so both can be generous.
_TRIAL_DRAWS, _TRIAL_ROUNDS = 4000, 12


class Student(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray  # a matrix, like a covariance

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        normal = random.standard_normal((count, len(self.centre)))
        widths = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        return self.centre + widths * normal @ np.linalg.cholesky(self.scale).T

    def log_normal(self, points: np.ndarray) -> np.ndarray:
        """The normal log-density with this centre and covariance, up to a constant."""
        gaps = points - self.centre
        return -(gaps * np.linalg.solve(self.scale, gaps.T).T).sum(1) / 2

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The log-density, up to a constant that depends on the dimension alone."""
        power, squares = (_FREEDOM + len(self.centre)) / 2, -2 * self.log_normal(points)
        return (
            -power * np.log1p(squares / _FREEDOM) - np.linalg.slogdet(self.scale)[1] / 2
        )

    def refitted(self, points: np.ndarray, logs: np.ndarray) -> "Student":
        """A proposal with the weighted mean and covariance of `points`. Weights that
        rest on too few points are flattened first."""
        wanted = min(10 * (len(self.centre) + 1), np.isfinite(logs).sum() / 2)
        while effective_size(logs) < wanted:
            logs = logs / 1.5
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        centre, trust = shares @ points, 1 / effective_size(logs)
        scale = (points - centre).T * shares @ (points - centre)
        move = centre - self.centre
        return Student(centre, scale + trust * (self.scale + np.outer(move, move)))

    def adapted(
        self,
        log_target: Callable[[np.ndarray], np.ndarray],
        random: np.random.Generator,
    ) -> "Student":
        """This proposal, refitted again and again to a target that is cheap to read."""
        own = self
        for _ in range(_TRIAL_ROUNDS):
            points = own.draw(random, _TRIAL_DRAWS)
            logs = log_target(points) - own.log_density(points)
            if np.isfinite(logs).sum() > len(self.centre):
                own = own.refitted(points, logs)
            else:
                own = own._replace(scale=4 * own.scale)
        return own


def effective_size(logs: np.ndarray) -> float:
    """The effective sample size, (sum of w)^2 / sum of w^2."""
    return float(np.exp(2 * np.logaddexp.reduce(logs) - np.logaddexp.reduce(2 * logs)))


def pareto_k(logs: np.ndarray) -> float:
    """The shape k of a generalised Pareto law fitted to the largest weights.

    Weights with such a tail have moments below the order 1 / k alone. So from 0.5 on
    their variance is infinite, and from about 0.7 a mean of them hardly converges.
    """
    from scipy.stats import genpareto  # which takes long to import

    count = int(min(len(logs) / 5, 3 * np.sqrt(len(logs))))
    tail = np.exp(np.sort(logs)[-count - 1 :] - logs.max())
    excess = tail[1:] - tail[0]
    if excess.min() == excess.max():
        return 0.0
    with np.errstate(all="ignore"):
        return float(genpareto.fit(excess / excess.mean(), 0.1, floc=0)[0])


def resampled(logs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Systematic resampling: one index for each weight, in random order."""
    sums = np.cumsum(np.exp(logs - logs.max()))
    marks = (np.arange(len(logs)) + random.random()) / len(logs) * sums[-1]
    return random.permutation(np.searchsorted(sums, marks))
