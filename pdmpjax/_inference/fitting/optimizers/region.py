"""A trust region: the model g s - s B s / 2 of the log-likelihood's gain by a step s,
and the radius within which that model has held. A fit and a profile both climb by it.

Near the maximum B is the outer product of the rows' scores (Berndt, Hall, Hall and
Hausman 1974). Far from the maximum that product errs by a different factor in each
direction, so the gradient's changes over the last moves correct it, as in
limited-memory BFGS.
"""

from typing import NamedTuple, Self

import numpy as np

# The longest move of any parameter, on the unbounded scale. It doubles a positive one.
# A longer move could land where the paths have too many jumps to simulate.
LONGEST = 0.7
# A change of the log-likelihood below this is never told from noise. With less, the
# solver's own error would reject steps.
NEGLIGIBLE = 0.015
# The curvature of a weak prior, which keeps flat directions from wandering.
_LEAST_CURVATURE = 0.25
# In every direction B keeps at least this share of the noisy outer product, which damps
# the moves that noise causes.
_DAMPING = 0.3
# This many moves are remembered. Older ones were made where the curvature differed.
_MEMORY = 4
# A change of the gradient counts if its square is this many times that of its noise.
_CLEAR = 15


def outer_product(
    counts: np.ndarray, scores: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """The outer product of the scores less their mean, which far from the data would
    swamp the rest.

    `first` and `second` are the scores from two halves of the paths. Their noise is
    independent, so their product shows how much of the whole is noise.
    """
    scores, first, second = (
        x - counts @ x / counts.sum() for x in (scores, first, second)
    )
    noisy, crossed = _summed(counts, scores, scores), _summed(counts, first, second)
    noisy += np.diag(_LEAST_CURVATURE + 1e-10 * np.diag(noisy))
    root = np.linalg.cholesky(noisy)
    inverse = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(inverse @ (crossed + crossed.T) / 2 @ inverse.T)
    return root @ axes * np.clip(shares, _DAMPING, 1) @ axes.T @ root.T


def _summed(counts: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over rows of counts * outer(left, right). It avoids `@`, after which the
    threads of BLAS spin on the cores that the paths need."""
    return np.einsum("ri,rj->ij", counts[:, None] * left, right)


class Secants(NamedTuple):
    """The last moves, oldest first. A row of zeros is an empty place."""

    moves: np.ndarray
    falls: np.ndarray  # the old gradient less the new one, over each move
    scale: np.ndarray  # a factor on the outer product, from the last move

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros((_MEMORY, size)), np.zeros((_MEMORY, size)), np.array(1.0))

    def after(
        self, move: np.ndarray, fall: np.ndarray, noise: tuple, outer: np.ndarray
    ) -> "Secants":
        """Adds a move, or forgets all moves if its `fall` is not clear of the noise.
        `noise` has a sample of the gradient's noise at each end of the move."""
        square, *doubts = (x @ np.linalg.solve(outer, x) for x in (fall, *noise))
        doubt = sum(doubts)
        bend, length = move @ fall, move @ outer @ move
        # The scale is Oren and Luenberger's, s' y / s' B s for the move s and the fall
        # y. It changes slowly, and only as far as the noise in s' y leaves sure.
        spread = 2 * np.sqrt(doubt * length / len(move))
        sure = np.clip(np.sqrt(self.scale) * length, bend - spread, bend + spread)
        scale = np.array(
            np.clip(sure / length, self.scale / 4, self.scale * 4).clip(1e-4, 20)
        )
        if not (square > _CLEAR * doubt and bend > spread):
            return Secants.none(len(move))._replace(scale=scale)
        moves = np.vstack([self.moves[1:], move])
        return Secants(moves, np.vstack([self.falls[1:], fall]), scale)

    def corrected(self, outer: np.ndarray) -> np.ndarray:
        """The update of BFGS, for each move s and fall y:

            B <- B - (B s)(B s)' / s' B s + y y' / s' y,

        after which B s = y, and B is still positive definite.
        """
        curvature = self.scale * outer
        for move, fall in zip(self.moves, self.falls, strict=True):
            if move.any():
                image = curvature @ move
                curvature = curvature - np.outer(image, image) / (move @ image)
                curvature = curvature + np.outer(fall, fall) / (move @ fall)
        return curvature


def _within(radius: float, curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Levenberg's step: more curvature in every direction, until it is short enough.

    It solves (B + a I) move = gradient, with about the least a that keeps the move
    within the trust region.
    """
    values, axes = np.linalg.eigh(curvature)
    values, along, added = np.maximum(values, 1e-12 * values[-1]), gradient @ axes, 0.0
    while np.linalg.norm(along / (values + added)) > radius:
        added = 1.2 * added + 0.1 * values[0]
    return axes @ (along / (values + added))


class Quadratic(NamedTuple):
    """The model of the log-likelihood at one point."""

    point: np.ndarray
    value: np.ndarray
    variance: np.ndarray  # of that value
    gradient: np.ndarray
    noise: np.ndarray  # half the difference between the gradients of two halves
    curvature: np.ndarray


class Region(NamedTuple):
    radius: np.ndarray
    accepted: Quadratic
    secants: Secants

    @classmethod
    def around(cls, point: np.ndarray) -> Self:
        """A region with no model yet, which accepts any first point."""
        zeros, far = np.zeros_like(point), np.array(np.inf)
        nothing = Quadratic(point, -far, far, zeros, zeros, np.diag(zeros))
        return cls(np.array(LONGEST), nothing, Secants.none(len(point)))

    @property
    def curvature(self) -> np.ndarray:
        return self.secants.corrected(self.accepted.curvature)

    def judged(self, new: Quadratic, units: np.ndarray) -> "Region":
        """Accept the point that was tried or not, and resize the region, by the ratio
        of the measured gain to the predicted one.

        The gain is measured twice, by the change of the value and by the trapezoid of
        the two slopes, and each counts by its precision. The region is a ball in these
        `units`.
        """
        old, step = self.accepted, new.point - self.accepted.point
        if not (np.isfinite(old.value) and step.any()):
            return self._replace(accepted=new)
        first, last = old.gradient @ step, new.gradient @ step
        predicted = first - step @ self.curvature @ step / 2
        noise = np.square(old.noise @ step) + np.square(new.noise @ step)
        gains = np.array([new.value - old.value, (first + last) / 2])
        # The trapezoid errs by a share of the slopes, as on the edge of a plateau.
        variances = [
            old.variance + new.variance,
            noise / 4 + (abs(first) + abs(last)) ** 2 / 64,
        ]
        weights = 1 / (np.array(variances) + NEGLIGIBLE**2)
        gain, error = weights @ gains / weights.sum(), weights.sum() ** -0.5
        radius, length = self.radius, np.linalg.norm(step / units)
        if gain < -max(3 * error, predicted / 4, 10 * NEGLIGIBLE):
            return self._replace(radius=np.array(length / 4))
        if gain + 2 * error < predicted / 4:
            radius = length / 2
        elif gain + error > 3 * predicted / 4:
            radius = max(radius, 2 * length)
        fall, doubt = old.gradient - new.gradient, (old.noise, new.noise)
        secants = self.secants.after(step, fall, doubt, new.curvature)
        return Region(np.array(radius), new, secants)

    def promises(self) -> tuple[float, float]:
        """The gain g B^-1 g / 2 promised by the gradient g, and by its noise alone."""
        slopes = self.accepted.gradient, self.accepted.noise
        whole, noise = (x @ np.linalg.solve(self.curvature, x) / 2 for x in slopes)
        return float(whole), float(noise)

    def best(self, units: np.ndarray, damping: float = 1.0) -> np.ndarray:
        """The model's best point within the region, with B times `damping`."""
        curvature = damping * self.curvature * np.outer(units, units)
        move = _within(float(self.radius), curvature, self.accepted.gradient * units)
        move *= units * LONGEST / max(np.abs(move).max(), LONGEST)
        return self.accepted.point + move
