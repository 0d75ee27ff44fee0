"""The profile likelihood: at each value of one parameter, the best of all the others.

Where the likelihood is skewed or has a ridge, its interval is truer than that of a
standard error. The walk from the fit reads the profile and its slope at each point. The
slopes add up to the curve too, often with less noise, so the two are blended.
"""

import dataclasses
import importlib
import statistics
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._inference.fitting.optimizers.region import Quadratic, Region
from pdmpjax._inference.fitting.parameters import Free, flat_of, free_of, names_of
from pdmpjax._model.leaves import ByName
from pdmpjax._model.status import SimulationError

from .reading import Evaluator, batches_for, unbiased, variance

# The walk ends this far below the top, which is past the interval for 99.7%.
_DROP = 4.6
# Points lie about `_SPACING` standard errors apart. The first step is at most
# `_LONGEST` on the unbounded scale.
_SPACING, _LONGEST = 0.5, 0.4
# Each side has at most `_MOST_POINTS` points, and at each the other parameters make at
# most `_MOST_MOVES` moves.
_MOST_POINTS, _MOST_MOVES = 16, 12
# `_NOISE` is the noise wanted in the profile's change from one point to the next. The
# other parameters are at their best once they promise a gain of less than `_GAIN`.
_NOISE, _GAIN = 0.04, 0.1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What `FitResult.profile` found.

    Attributes:
        name: The parameter.
        values: The values at which it was held, in rising order.
        log_likelihood: At each value, the maximum over the other parameters.
        stderr: The noise in each log-likelihood, relative to the highest.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    stderr: np.ndarray
    # A fine grid of values, how far the profile lies below its top there, and the ends
    # of the parameter's range.
    _grid: np.ndarray
    _drops: np.ndarray
    _limits: tuple[float, float]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood-ratio test does not reject.

        On a side where the profile did not fall far enough, it ends at the parameter's
        bound, with a warning.
        """
        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, got {level}.")
        drop = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
        inside, ends = np.flatnonzero(self._drops <= drop), []
        for last, out, limit in zip(
            inside[[0, -1]], (-1, 1), self._limits, strict=True
        ):
            if 0 <= last + out < len(self._grid):
                pair = [last, last + out]
                ends.append(float(np.interp(drop, self._drops[pair], self._grid[pair])))
                continue
            ends.append(limit)
            warnings.warn(
                f"As far as {self.name} = {self._grid[last]:.4g}, the profile falls by "
                f"only {self._drops[last]:.2g}, so the interval is open on that side.",
                RuntimeWarning,
                stacklevel=2,
            )
        return ends[0], ends[1]

    def plot(self, **options: Any) -> Any:
        """Plot the profile with `px.plot.profile`."""
        return importlib.import_module("pdmpjax.plot").profile(self, **options)

    def __repr__(self) -> str:
        with warnings.catch_warnings(action="ignore"):
            low, high = self.interval()
        return (
            f"Profile of {self.name}: highest at "
            f"{self._grid[self._drops.argmin()]:.4g}, 95% interval {low:.4g} to "
            f"{high:.4g}"
        )


class _ProfilePoint(NamedTuple):
    at: np.ndarray
    value: float
    slope: float  # of the profile
    value_variance: float
    slope_variance: float


def index_of(name: str, free: Free) -> int:
    names = names_of(free)
    try:
        return ByName(zip(names, range(len(names)), strict=True))[name]
    except KeyError:
        raise ValueError(
            f"{name!r} is not one of the trained scalars {names}."
        ) from None


def profile(
    reader: Evaluator, held: int, covariance: np.ndarray, n_paths: int, progress: bool
) -> Profile:
    names = names_of(reader.like)
    walk = _Walk(reader, held, covariance, n_paths)
    points = [walk.settled(flat_of(reader.like))]
    with progress_bar(2 * 7, "point", progress) as bar:
        for sign in (-1, 1):
            for point in walk.side(points[0], sign):
                points.append(point)
                bar.update()
    points.sort(key=lambda point: point.at[held])
    places = np.array([point.at[held] for point in points])
    logs, errors = _blended(places, points)
    fine = np.interp(
        np.arange(0, len(places) - 0.99, 1 / 32), range(len(places)), places
    )
    curve = _smooth(places, logs, fine)

    def values(places: np.ndarray) -> np.ndarray:
        def one(place: float) -> float:
            at = np.where(np.arange(len(names)) == held, place, 0)
            own = reader.setup.parameters.values(free_of(at, reader.like))
            return flat_of(jax.device_get(own))[held]

        return np.array(list(map(one, places)))

    low, high = values(np.array([-np.inf, np.inf])).tolist()
    own = values(places), logs, errors, values(fine), curve.max() - curve
    return Profile(names[held], *own, (low, high))


class _Walk:
    def __init__(
        self, reader: Evaluator, held: int, covariance: np.ndarray, n_paths: int
    ) -> None:
        self.reader, self.held, self.n_paths = reader, held, n_paths
        self.others = np.arange(len(covariance)) != held
        self.curvature = np.linalg.inv(covariance)[np.ix_(self.others, self.others)]
        self.ridge = covariance[held] / covariance[held, held]
        self.step = min(_SPACING * np.sqrt(covariance[held, held]), _LONGEST)
        self.n_batches = batches_for(0, n_paths)

    def side(self, start: _ProfilePoint, sign: int) -> Iterator[_ProfilePoint]:
        last, step, ridge, drop, top = start, self.step, self.ridge, 0.0, 0.0
        for _ in range(_MOST_POINTS):
            try:
                new = self.settled(last.at + sign * step * ridge)
            except SimulationError as error:
                text = f"The profile ends where the model fails. {error}"
                return warnings.warn(text, RuntimeWarning, stacklevel=6)
            yield new
            places = np.array([0, sign * step])
            change = np.diff(_blended(places, [last, new])[0])[0]
            drop -= change
            top = min(top, drop)
            if drop - top > _DROP:
                return
            # The secant follows a ridge that bends, and the fit's own direction
            # steadies it.
            ridge = (ridge + (new.at - last.at) / (sign * step)) / 2
            # Aim at even steps in the root of the drop, as a parabola would give.
            wanted = _SPACING * np.sqrt(2 * (drop - top)) + _SPACING**2 / 2
            step *= np.clip(wanted / max(abs(change), 1e-9) / 1.3, 0.5, 1.5)
            last, step = new, min(step, max(4 * self.step, 2 * _LONGEST))

    def settled(self, at: np.ndarray) -> _ProfilePoint:
        """The fit's trust region on the other parameters, from the fit's curvature."""
        at, others, units = at.copy(), self.others, np.ones(self.others.sum())
        region, n_moves = Region.around(at[others]), 0
        root = np.linalg.inv(np.linalg.cholesky(self.curvature)).T
        while True:
            n_moves += 1
            reading = self.reader.read(at, self.n_batches)
            pulls, slopes = reading.gradients[:, others], reading.gradients @ self.ridge
            variances = variance(reading.values), variance(slopes)
            # Each half of the jackknife's rows gives a sample of the gradient's noise.
            noise = (pulls[1::2] - pulls[2::2]).mean(0) * (len(pulls) - 2) / 2
            value, doubt = unbiased(reading.values), variance(pulls @ root).sum() / 2
            tried = Quadratic(
                at[others], value, variances[0], pulls[0], noise, self.curvature
            )
            region = region.judged(tried, units)
            gain = region.promises()[0]
            is_near = region.accepted is tried and gain < _GAIN + 3 * doubt
            if others.any():
                at[others] = region.best(units)
            # Noise leaves the other parameters off their best, which moves the curve.
            spread = max(min(variances[0], variances[1] * self.step**2), doubt**2 / 4)
            wanted = batches_for(
                float(self.n_batches * spread) / _NOISE**2, self.n_paths
            )
            is_clear = wanted <= 2 * self.n_batches
            self.n_batches = max(wanted, self.n_batches)
            if (is_near and is_clear) or n_moves == _MOST_MOVES:
                break
        if not is_near:
            warnings.warn(
                "At one point of the profile the other parameters did not reach their "
                "best, so its interval may be too narrow.",
                RuntimeWarning,
                stacklevel=6,
            )
        value = region.accepted.value + max(gain - doubt, 0)
        return _ProfilePoint(
            at, float(value), float(unbiased(slopes)), *map(float, variances)
        )


def _blended(
    places: np.ndarray, points: list[_ProfilePoint]
) -> tuple[np.ndarray, np.ndarray]:
    """The curve that best fits the values and the trapezoids of the slopes."""
    values, slopes, *variances = np.array([point[1:] for point in points]).T
    # Pooled, since each has few degrees of freedom.
    of_value, of_slope = (np.maximum(x, x.mean()) for x in variances)
    gaps, unit = np.diff(places), np.eye(len(places))
    rises = gaps * (slopes[1:] + slopes[:-1]) / 2
    of_rise = gaps**2 * (of_slope[1:] + of_slope[:-1]) / 2
    of_rise += np.square(0.03 * gaps * np.diff(slopes)) + 1e-5  # the trapezoid's error
    rows = np.vstack([unit, np.diff(unit, axis=0)])
    weights = 1 / np.concatenate([of_value + 1e-5, of_rise])
    covariance = np.linalg.inv(rows.T * weights @ rows)
    middle = values.mean()
    logs = middle + covariance @ (rows.T * weights) @ np.append(values - middle, rises)
    relative = unit - unit[logs.argmax()]
    return logs, np.sqrt(np.abs(np.diag(relative @ covariance @ relative.T)))


def _smooth(places: np.ndarray, logs: np.ndarray, fine: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # which takes long to import

    return CubicSpline(places, logs)(fine) if len(places) > 1 else logs
