"""Averages over paths whose gradients include the score.

`score` is zero, and its derivative is that of each path's log-likelihood. Each average
weighs a path's score by that path's influence, less a baseline from the other paths.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Score = Float[Array, " paths"]


def weights(score: Float[Array, "paths ..."]) -> Float[Array, "paths ..."]:
    """Weights of 1/paths, whose weighted sum is a mean with an unbiased gradient."""
    count = len(score)
    return 1 / count + (score - score.mean(0)) / (count - 1)


def pair_mean(with_others: Float[Array, " paths"], score: Score) -> Scalar:
    """The mean of a symmetric h(X, X') over pairs of paths, a U-statistic.

    `with_others` is each path's mean of h with all the other paths.
    """
    mean = with_others.mean()
    return mean + 2 * lax.stop_gradient(with_others - mean) @ score / (len(score) - 2)


def squared_mean(values: Float[Array, "paths features"], score: Score) -> Scalar:
    """An unbiased estimate of |E values|^2, which the squared mean would overstate."""
    others = (values.sum(0) - values) / (len(values) - 1)
    return pair_mean(jnp.sum(values * others, axis=1), score)
