"""The errors of a maximum-likelihood fit, and what the data leave open.

The information is the outer product of the rows' scores, taken from two halves of the
paths so that their noise is not squared. A direction whose 95% interval reaches a
factor of e is loose, and the parameters along it are undetermined.
"""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from ..inference.evidence import in_groups
from ..objectives.evaluate import evaluate
from ..parameters import Free, flat_of, names_of
from ..setup import Setup
from .uncertainty import Uncertainty, check_converged, slopes_of, uncertainty

# So much of the paths' noise may still be in the information.
_DOUBT = 0.3
# With less information on log(p), the 95% interval of 1/p holds 0: p may be infinite.
_LEAST_ON_LOG_SCALE = 1.96**2
# A parameter with no log scale is loose at this many of the errors that it has alone.
_LOOSE_ERRORS = 30
# A parameter is undetermined if it has this share of the loose directions.
_SHARE = 0.05
# A product gets whole or half powers if the loose directions, which count in its error,
# then move its logarithm by less than this.
_MOST_DRIFT = 0.2


def information(
    setup: Setup, free: Free, key: PRNGKeyArray, n_paths: int, powers: np.ndarray | None
) -> Uncertainty:
    request = in_groups(key, n_paths)._replace(powers=powers)
    whole, a, b = (x.scores for x in evaluate(setup, free, request).halves())
    counts = setup.counts
    bread, noise = _symmetric(a.T * counts @ b), (a - b).T * counts @ (a - b) / 4
    alone = np.diag(bread + noise)
    is_linear = flat_of(setup.parameters.is_linear()).astype(bool) & (alone > 0)
    units = np.maximum(is_linear * _LOOSE_ERRORS / np.sqrt(alone + (alone <= 0)), 1)
    values, axes = np.linalg.eigh(bread * units * units[:, None])
    doubts = np.diag(axes.T @ (noise * units * units[:, None]) @ axes)
    least = np.where(is_linear, 1, _LEAST_ON_LOG_SCALE) @ np.square(axes)
    is_loose = values < least + _DOUBT * doubts
    is_open = np.square(axes[:, is_loose]).sum(1) > _SHARE
    firm, loose = (axes[:, x] * units[:, None] for x in (~is_loose, is_loose))
    inverse = firm / values[~is_loose] @ firm.T
    covariance = inverse @ _meat(setup, a, b) @ inverse + loose @ loose.T
    if not np.all(np.diag(covariance) > 0):
        raise ValueError("The estimate is too noisy to use. Raise `n_paths`.")
    offsets = inverse @ (counts @ whole) / np.sqrt(np.diag(covariance))
    most = max(each.size for each in setup.experiments)
    check_converged(offsets * ~is_open, math.sqrt(most / n_paths), free)
    found = _combinations(setup, free, covariance, loose, is_open)
    return uncertainty(setup.parameters, free, covariance, is_open, found)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _meat(setup: Setup, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The covariance of the gradient. An individual's rows may be correlated."""
    total, first = np.zeros((a.shape[1],) * 2), 0
    for each in setup.experiments:
        which = each.target.which
        which = which if each.paired else which.reshape(-1, 1)
        sums = [(x[first + which] * (which >= 0)[..., None]).sum(1) for x in (a, b)]
        total += _symmetric(sums[0].T @ sums[1])
        first += len(each.target.counts)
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
