"""The errors of a maximum-likelihood fit, and what the data leave open.

The information is the outer product of the rows' scores, taken from two halves of the
paths so that their noise is not squared. For time series that is only a first guess at
the second derivatives. A direction is loose if its 95% interval reaches a factor of e,
and firm otherwise. The parameters along a loose one are undetermined, or open.
"""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pdmpjax._inference.fitting.inference.evidence import in_groups
from pdmpjax._inference.fitting.inference.reading import (
    Evaluator,
    Jackknife,
    batches_for,
    jackknife,
    variance,
)
from pdmpjax._inference.fitting.objectives.evaluate import evaluate
from pdmpjax._inference.fitting.parameters import Free, flat_of, names_of
from pdmpjax._inference.fitting.setup import Setup

from .uncertainty import Uncertainty, check_converged, slopes_of, uncertainty

# The information may still hold this share of the paths' noise, so a firm direction
# must exceed its threshold by that much.
_DOUBT = 0.3
# With less information on log(p), the 95% interval of 1/p holds 0: p may be infinite.
_LEAST_ON_LOG_SCALE = 1.96**2
# A series is often all the data there are, and a wide interval is then still of use.
# Below `_LEAST_CURVATURE` the interval would span a factor of over 2,000. No step in
# reading the curvature is longer than one standard error at a curvature of
# `_FOR_STEPS`.
_LEAST_CURVATURE, _FOR_STEPS = 0.25, 1.5
# A parameter with no logarithmic scale is loose if its standard error is this many
# times what it would be with all other parameters held fixed.
_LOOSE_ERRORS = 30
# A parameter is undetermined if its squared components in the loose directions add up
# to more than this.
_SHARE = 0.05
# The powers in a product of parameters are rounded to halves if the loose directions
# then move its logarithm by less than this. That drift counts in the product's error.
_MOST_DRIFT = 0.2
# For series, the first guess at the information takes up to `_FIRST_PATHS` paths. It is
# trusted to see a flat direction if there are over `_ROWS_EACH` rows for each
# parameter. A relative error above `_MOST_ERROR` in the final information gets a
# warning.
_FIRST_PATHS, _ROWS_EACH, _MOST_ERROR = 16 * 1024, 2, 0.4


class _Directions(NamedTuple):
    """The firm and the loose directions, as columns on the unbounded scale."""

    firm: np.ndarray
    values: np.ndarray  # the information along each firm direction
    loose: np.ndarray
    is_open: np.ndarray  # whether each parameter is undetermined


def information(
    setup: Setup, free: Free, key: PRNGKeyArray, n_paths: int, powers: np.ndarray | None
) -> Uncertainty:
    first = min(n_paths, _FIRST_PATHS) if setup.has_series else n_paths
    found = evaluate(setup, free, in_groups(key, first)._replace(powers=powers))
    setup, counts = found.setup, setup.counts
    whole, a, b = (x.scores for x in found.halves())
    bread, noise = _symmetric(a.T * counts @ b), (a - b).T * counts @ (a - b) / 4
    units = _units(setup, np.diag(bread + noise))
    if setup.has_series and not setup.rounded:  # stairs have no second derivative
        reader = Evaluator(setup, free, jax.random.fold_in(key, 1))
        bread, noise = _observed(reader, bread, noise, units, n_paths)
    firm, values, loose, is_open = _directions(setup, bread, noise, units)
    inverse = firm / values @ firm.T
    covariance = inverse if setup.has_series else inverse @ _meat(setup, a, b) @ inverse
    covariance = covariance + loose @ loose.T
    if not np.all(np.diag(covariance) > 0):
        raise ValueError("The estimate is too noisy to use. Raise `n_paths`.")
    errors = np.sqrt(np.diag(covariance))
    if setup.has_series:
        doubt = np.sqrt(variance(jackknife(found).gradients @ inverse / errors).max())
    else:
        doubt = math.sqrt(max(each.size for each in setup.experiments) / n_paths)
    check_converged(inverse @ (counts @ whole) / errors * ~is_open, doubt, free)
    products = _combinations(setup, free, covariance, loose, is_open)
    return uncertainty(setup.parameters, free, covariance, is_open, products)


def _units(setup: Setup, alone: np.ndarray) -> np.ndarray:
    """How far each parameter must be able to move to count as undetermined."""
    is_linear = flat_of(setup.parameters.is_linear()).astype(bool) & (alone > 0)
    return np.maximum(is_linear * _LOOSE_ERRORS / np.sqrt(alone + (alone <= 0)), 1)


def _directions(
    setup: Setup, bread: np.ndarray, noise: np.ndarray, units: np.ndarray
) -> _Directions:
    is_linear = flat_of(setup.parameters.is_linear()).astype(bool)
    is_linear &= np.diag(bread + noise) > 0
    values, axes = np.linalg.eigh(bread * units * units[:, None])
    doubts = np.diag(axes.T @ (noise * units * units[:, None]) @ axes)
    on_log_scale = _LEAST_CURVATURE if setup.has_series else _LEAST_ON_LOG_SCALE
    least = np.where(is_linear, 1, on_log_scale) @ np.square(axes)
    is_loose = values < least + _DOUBT * doubts
    is_open = np.square(axes[:, is_loose]).sum(1) > _SHARE
    firm, loose = (axes[:, x] * units[:, None] for x in (~is_loose, is_loose))
    return _Directions(firm, values[~is_loose], loose, is_open)


def _observed(
    reader: Evaluator,
    bread: np.ndarray,
    noise: np.ndarray,
    units: np.ndarray,
    n_paths: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The observed information and its noise, with `bread` as the first guess."""
    scale = units * units[:, None]
    values, axes = np.linalg.eigh(bread * scale)
    doubts = np.diag(axes.T @ (noise * scale) @ axes)
    # No score points along a direction in which the model does not change, so such a
    # direction is left out. If it bends, a straight step would find a false curvature.
    has_many_rows = reader.setup.counts.sum() > _ROWS_EACH * len(values)
    is_flat = has_many_rows & (np.abs(values) + doubts < _LEAST_CURVATURE)
    if is_flat.all():
        return bread, noise
    axes, guess = axes[:, ~is_flat], np.maximum(values, _FOR_STEPS)[~is_flat]
    *found, error = observed_information(
        reader, flat_of(reader.like), np.diag(guess), axes * units[:, None], n_paths
    )
    if error > _MOST_ERROR:
        warnings.warn(
            f"The filters' noise leaves the standard errors uncertain by about "
            f"{error / 2:.0%}. Raise `n_paths`.",
            RuntimeWarning,
            stacklevel=5,
        )
    matrix, own_noise = (axes @ x @ axes.T / scale for x in found)
    return matrix, own_noise / _DOUBT


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _meat(setup: Setup, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The covariance of the gradient. An individual's rows may be correlated."""
    total, first = np.zeros((a.shape[1],) * 2), 0
    for each in setup.likelihoods:
        which = each.which
        which = which if each.paired else which.reshape(-1, 1)
        sums = [(x[first + which] * (which >= 0)[..., None]).sum(1) for x in (a, b)]
        total += _symmetric(sums[0].T @ sums[1])
        first += len(each.counts)
    return total


def _combinations(
    setup: Setup,
    free: Free,
    covariance: np.ndarray,
    loose: np.ndarray,
    is_open: np.ndarray,
) -> dict[str, tuple[float, float]]:
    """The products of undetermined parameters that no loose direction moves."""
    values = flat_of(setup.parameters.values(free))
    chosen = np.flatnonzero(is_open & (values != 0))
    values, names = values[chosen], np.array(names_of(free))[chosen]
    to_logs = slopes_of(setup.parameters, free)[chosen] / values
    covariance = covariance[np.ix_(chosen, chosen)] * to_logs * to_logs[:, None]
    if len(chosen) <= loose.shape[1]:
        return {}
    loose = loose[chosen] * to_logs[:, None]
    basis = np.linalg.svd(loose.T)[2][loose.shape[1] :]
    found = {}
    for powers in _reduced(basis):
        simple = np.round(2 * powers) / 2
        is_firm = np.linalg.norm(simple @ loose) < _MOST_DRIFT
        powers = simple if is_firm else np.round(powers, 1)
        logarithm = powers @ np.log(np.abs(values))
        powers = -powers if logarithm < 0 and powers.min() < 0 else powers
        value = np.prod(np.abs(values) ** powers)
        error = value * np.sqrt(powers @ covariance @ powers)
        found[_product(names, values, powers)] = float(value), float(error)
    return found


def _reduced(basis: np.ndarray) -> np.ndarray:
    """The same span, with a 1 in each row where the other rows have 0."""
    basis = basis.copy()
    for i in range(len(basis)):
        pivot = np.abs(basis[i]).argmax()
        row = basis[i] / basis[i, pivot]
        basis -= np.outer(basis[:, pivot], row)
        basis[i] = row
    return basis


def _product(names: np.ndarray, values: np.ndarray, powers: np.ndarray) -> str:
    text = ""
    for i in np.argsort(-powers, kind="stable"):
        if powers[i]:
            name = names[i] if values[i] > 0 else f"|{names[i]}|"
            power = f"^{abs(powers[i]):g}" * bool(abs(powers[i]) != 1)
            text += f" {'*' if powers[i] > 0 else '/'} {name}{power}"
    return text[3:]


# The relative error wanted in the information. A standard error then has half of it.
_PRECISION = 0.08
# The most rounds of differences. Each scales its steps by the last round's curvature.
_MOST_ROUNDS = 4
# The range of the steps, in standard errors. Shorter differences drown in the noise,
# and longer ones leave a ridge that bends.
_SHORTEST, _LONGEST = 0.25, 1.0


class Curvature(NamedTuple):
    """Minus the Hessian of the log-likelihood, in the coordinates of given axes."""

    matrix: np.ndarray
    variances: np.ndarray  # of its entries


def observed_information(
    reader: Evaluator,
    point: np.ndarray,
    guess: np.ndarray,
    axes: np.ndarray,
    n_paths: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The information along the `axes`, and its noise, both in their coordinates.

    It is minus the second derivative of the log-likelihood. A few individuals, or one
    series, give too few scores for their outer product to be near it. So the gradient
    and the value are read at about one standard error to each side of the fit. The
    change of the gradient gives every entry, and the values give the diagonal again,
    with less noise where the data say little. Each counts by its precision.

    `guess` is a first estimate, with a floor that keeps every step short. The third
    result is the worst relative error that is left.
    """
    count, step, scaled = batches_for(0, n_paths), _LONGEST, _whitening(guess)
    n_rounds = 0
    while True:
        n_rounds += 1
        found = _differences(reader, point, axes @ scaled, step, count)
        sizes = np.maximum(np.abs(np.diag(found.matrix)), 0.25)
        error = np.sqrt((found.variances / (sizes * sizes[:, None])).max())
        values, turned = np.linalg.eigh(found.matrix)
        wanted = count * (error * step / _PRECISION) ** 2
        new_count = batches_for(wanted if error > _PRECISION else count / 1.5, n_paths)
        new_step = np.clip(
            step * error / _PRECISION * np.sqrt(count / new_count), _SHORTEST, _LONGEST
        )
        is_scaled = values[-1] < 4
        is_same = new_count <= count and new_step > step / 2
        if (is_scaled and is_same) or n_rounds == _MOST_ROUNDS:
            break
        # Steps only shrink: the guess says how long they may be.
        scaled = scaled @ turned / np.sqrt(np.maximum(values, 1))
        count, step = new_count, float(new_step)
    back = np.linalg.inv(scaled)
    noise = np.diag(np.sqrt(np.diag(found.variances)))
    return back.T @ found.matrix @ back, back.T @ noise @ back, error


def _whitening(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes / np.sqrt(values)


def _differences(
    reader: Evaluator, point: np.ndarray, axes: np.ndarray, step: float, n_batches: int
) -> Curvature:
    draws = reader.count + 1  # shared by all, so that what noise they share cancels

    def read(change: np.ndarray | float) -> Jackknife:
        return reader.read(point + change, n_batches, draws)

    centre = read(0.0)
    sides = [(read(step * axis), read(-step * axis)) for axis in axes.T]
    slopes = [(down.gradients - up.gradients) @ axes / (2 * step) for up, down in sides]
    bends = [
        (2 * centre.values - up.values - down.values) / step**2 for up, down in sides
    ]
    by_slopes, by_values = np.stack(slopes, 2), np.stack(bends, 1)
    eps = np.finfo(next(iter(reader.like.values())).dtype).eps
    # The solver's error and rounding are the same in every batch.
    floor = np.square(max(30 * eps, 1e-7) * (1 + abs(centre.values[0])) / step**2)
    weights = 1 / (variance(by_slopes) + 1e-8)
    own = 1 / (variance(by_values) + floor + 1e-4)
    sums, total = weights * by_slopes[0], weights + weights.T
    sums = sums + sums.T
    np.fill_diagonal(sums, np.diag(sums) / 2 + own * by_values[0])
    np.fill_diagonal(total, np.diag(weights) + own)
    return Curvature(sums / total, 1 / total)
