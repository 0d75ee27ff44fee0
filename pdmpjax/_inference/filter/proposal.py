"""The law from which an individual's random effects are drawn.

It is logistic, whose tails are longer than those of a normal posterior, so that no
weight is huge. The draws lie on a shifted Kronecker sequence: each has that law, and
together they cover it more evenly than independent ones would.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Scalar

Draw = Float[Array, " effects"]
Matrix = Float[Array, "effects effects"]

# The scale of the logistic law, in standard deviations of the posterior. 0.58 suits a
# normal posterior best, and a wider law guards against large weights.
_SCALE = 0.7
# Each tail is cut at this probability, 6.4 standard deviations out: there a draw adds
# nothing to the estimate, and its parameters may be too wild to simulate.
_TAIL = 1e-4


class Proposal(NamedTuple):
    """A logistic law for standardised effects whose posterior has these moments."""

    mean: Draw
    covariance: Matrix
    root: Matrix  # the Cholesky factor of the covariance
    inverse_root: Matrix

    def draw(self, seed: Seed, index: Count) -> Draw:
        size = len(self.mean)
        shifts, _ = draws.derive(seed, Stream.START, np.arange(size))
        bits = shifts + index.astype(np.uint32) * _kronecker_steps(size)
        u = (bits >> 8).astype(np.int32).astype(self.mean.dtype) * 2.0**-24
        u = _TAIL + (1 - 2 * _TAIL) * u
        return self.mean + (self.root * _SCALE * jnp.log(u / (1 - u))).sum(1)

    def log_density(self, draw: Draw) -> Scalar:
        x = jnp.abs((self.inverse_root * (draw - self.mean)).sum(1)) / _SCALE
        scales = _SCALE * (1 - 2 * _TAIL) * jnp.diagonal(self.root)
        return -(x + 2 * jnp.log1p(jnp.exp(-x)) + jnp.log(scales)).sum()


def proposal_for(mean: Draw, covariance: Matrix) -> Proposal:
    root, unit = jnp.linalg.cholesky(covariance), jnp.eye(len(mean), dtype=mean.dtype)
    inverse = jax.scipy.linalg.solve_triangular(root, unit, lower=True)
    return Proposal(mean, covariance, root, inverse)


def _kronecker_steps(size: int) -> np.ndarray:
    """Powers of the root of x^(size + 1) = x + 1, as fractions of 2^32."""
    root = 2.0
    for _ in range(64):
        root = math.pow(1 + root, 1 / (size + 1))
    return (root ** -np.arange(1.0, size + 1) * 2**32).astype(np.uint32)
