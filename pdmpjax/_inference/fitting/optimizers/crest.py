"""Climbing a ridge by the log-likelihood's values, where its gradient is mostly noise.

The score of a hidden path is noisy along whatever the path fixes and the data do not,
such as the common pace of all rates. The log-likelihood itself has no more noise there
than anywhere, so a few of its values, far apart, say much more. Each is taken on the
crest, where the other directions are at their best, and a cubic is fitted to them.
"""

from typing import NamedTuple

import numpy as np

from pdmpjax._inference.fitting.inference.reading import (
    Evaluator,
    Jackknife,
    jackknife,
    unbiased,
    variance,
)
from pdmpjax._model.status import SimulationError

from .region import outer_product

# Points lie `_STEP` standard errors apart, and at most `_LONGEST` on the unbounded
# scale. Nearer ones differ by less than their noise, and further ones leave the cubic.
_STEP, _LONGEST = 1.5, 0.6
# A reading takes enough batches for a noise of about `_NOISE` in its value. The climb
# ends when the chosen top is expected to lie less than `_LOSS` below the true one.
_NOISE, _LOSS = 0.12, 0.04
# The most readings, for all ridges together.
_MOST_READINGS = 14


class Axes(NamedTuple):
    """Directions along which the noise is independent, and the curvature is 1."""

    columns: np.ndarray
    noises: np.ndarray  # the variance of the slope along each
    is_ridge: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        return np.minimum(_STEP, _LONGEST / np.linalg.norm(self.columns, axis=0))

    def at_the_end(self, is_done: bool) -> "Axes":
        """A fit that has run out of steps also climbs where most of its noise lies."""
        has_most = self.noises > self.noises.sum() / 2
        return self._replace(is_ridge=self.is_ridge | (has_most & (not is_done)))


def axes_of(curvature: np.ndarray, reading: Jackknife) -> Axes:
    whitening = np.linalg.inv(np.linalg.cholesky(curvature)).T
    slopes = reading.gradients[1:] @ whitening
    centred = slopes - slopes.mean(0)
    noises, turned = np.linalg.eigh(centred.T @ centred * (1 - 1 / len(slopes)))
    axes = Axes(whitening @ turned, noises, noises < 0)
    # The variance of a slope taken from two values, which costs about the same work.
    by_values = variance(reading.values) / np.square(axes.steps) / 2
    return axes._replace(is_ridge=(noises > by_values) & (noises > _LOSS))


class Crest(NamedTuple):
    """The best point across a ridge, with the log-likelihood and its slope there."""

    point: np.ndarray
    value: float
    slope: float
    value_variance: float
    slope_variance: float
    gain: float  # from the point that was read
    doubt: float  # what noise alone would have given as that gain


def on_crest(
    reader: Evaluator,
    point: np.ndarray,
    along: np.ndarray,
    across: np.ndarray,
    count: int,
) -> Crest:
    """One Newton step in the columns of `across`, from a reading of `count` batches."""
    found = reader.evaluate(point, count)
    reading, scores = jackknife(found), (x.scores for x in found.halves())
    curvature = outer_product(found.setup.counts, *scores)
    pulls, firm = reading.gradients @ across, across.T @ curvature @ across
    moves = np.linalg.solve(firm, pulls.T).T
    gains = (pulls * moves).sum(1) / 2
    values = reading.values + gains
    slopes = reading.gradients @ along - moves @ across.T @ curvature @ along
    gain = float(unbiased(gains))
    # The curvature is known to about a fifth, and so is the gain.
    spreads = float(variance(values)) + (gain / 5) ** 2, float(variance(slopes))
    move = across @ moves[0]
    top = point + move / max(np.abs(move).max(initial=0) / _LONGEST, 1)
    return Crest(
        top,
        float(unbiased(values)),
        float(unbiased(slopes)),
        *spreads,
        gain,
        gains[0] - gain,
    )


def climbed(
    reader: Evaluator,
    point: np.ndarray,
    axes: Axes,
    value_variance: float,
    n_batches: int,
    most: int,
) -> tuple[np.ndarray, float]:
    """The top along the ridges, and how far below the true one it may be.

    `value_variance` and the axes' noises are those of `n_batches`. `most` is the
    batches that the whole fit may take, and a reading takes up to half as many.

    The noisiest ridge comes first. Its crest bends, so every less noisy axis follows
    its slope meanwhile. Held fixed, such an axis would make a false top.
    """
    wanted_count = n_batches * value_variance / _NOISE**2
    count = 8 * int(np.clip(wanted_count, 8, max(most / 2, 8)) // 8)
    left, shortfall = _MOST_READINGS, 0.0
    for k in np.flatnonzero(axes.is_ridge)[::-1]:
        noise = axes.noises[k] * n_batches / count
        if left < _MOST_READINGS and noise < 2 * _LOSS:  # its slope has led to its top
            shortfall += 2 * noise
            continue
        step = axes.columns[:, k] * axes.steps[k]
        across = axes.columns[:, ~axes.is_ridge | (axes.noises < axes.noises[k])]
        found: dict[int, list[Crest]] = {}
        top, loss, wanted = 0.0, np.full(1, 2 * axes.noises[k]), [0, 1, -1]
        while wanted and left >= len(wanted):
            place, left = wanted.pop(0), left - 1
            guess = _between(found, place, step) if found else point
            try:
                found.setdefault(place, []).append(
                    on_crest(reader, guess, step, across, count)
                )
            except SimulationError:
                del found[place]
                break
            if not wanted:
                top, loss, wanted = _next(found)
                point = _between(found, top, step)
        shortfall += np.quantile(loss, 0.95)
    return point, float(shortfall)


def _between(
    found: dict[int, list[Crest]], place: float, step: np.ndarray
) -> np.ndarray:
    """The crest at any place, from the line through the nearest two that were read."""
    near = sorted(found, key=lambda each: abs(each - place))[:2]
    points = [np.mean([x.point for x in found[each][-3:]], 0) for each in near]
    if len(near) == 2:
        step = (points[1] - points[0]) / (near[1] - near[0])
    return points[0] + (place - near[0]) * step


def _next(found: dict[int, list[Crest]]) -> tuple[float, np.ndarray, list[int]]:
    """The likeliest top, samples of how far it is below the true one, and where to read
    next if that is too far. Weighted least squares fit the values and the slopes."""
    places = np.array([place for place, each in found.items() for _ in each])
    values, slopes, *variances = np.array(
        [x[1:5] for each in found.values() for x in each]
    ).T
    best = max(found, key=lambda place: np.mean([x.value for x in found[place]]))
    u, powers = (places - best)[:, None], np.arange(4)
    rows = np.vstack([u**powers, powers * u ** np.maximum(powers - 1, 0)])
    # Far below the top a cubic errs by a share of the drop.
    misfit = np.square((values.max() - values) * np.abs(u[:, 0]) / 30) + 1e-4
    # Each variance has few degrees of freedom, so none is taken below their median.
    weights = 1 / np.hstack([np.maximum(x, np.median(x)) + misfit for x in variances])
    covariance = np.linalg.inv(rows.T * weights @ rows + np.diag([0, 0, 0, 25]))
    terms = covariance @ (rows.T * weights) @ np.hstack([values - values.max(), slopes])
    fine = np.arange(
        max(places.min() - 1, best - 2), min(places.max() + 1, best + 2) + 0.01, 0.05
    )
    basis = (fine - best)[:, None] ** powers
    curves = (
        np.random.default_rng(0).multivariate_normal(terms, covariance, 256) @ basis.T
    )
    losses = curves.max(1, keepdims=True) - curves
    is_inside = (fine >= places.min()) & (fine <= places.max())
    top = np.argmin(np.where(is_inside, losses.mean(0), np.inf))
    if losses[:, top].mean() < _LOSS:
        return fine[top], losses[:, top], []
    # The place that says most is where the rivals of that top lie.
    rivals = fine[curves.argmax(1)] - fine[top]
    side = np.sign(losses[:, top] @ np.sign(rivals))
    return (
        fine[top],
        losses[:, top],
        [int(np.clip(round(fine[top] + side), places.min() - 1, places.max() + 1))],
    )
