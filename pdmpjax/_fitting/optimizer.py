"""The optimiser of a fit: the user's, or the default."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .parameters import Free

Optimizer = optax.GradientTransformation | optax.MultiSteps

_MOST_WHITENED = 24
_MOMENTUM, _MEMORY = 0.8, 0.95
_WARM_UP, _DIAGONAL_STEPS = 10, 80


class _Moments(NamedTuple):
    steps: Array
    mean: Float[Array, " parameters"]
    outer: Float[Array, "parameters parameters"]


def _start(params: Any) -> _Moments:
    zeros = jnp.zeros_like(ravel_pytree(params)[0])
    return _Moments(jnp.zeros((), zeros.dtype), zeros, jnp.outer(zeros, zeros))


def _whiten(updates: Any, state: Any, params: Any = None) -> tuple[Any, _Moments]:
    """Adam with the full matrix of second moments.

    Snapshots fix some combinations of parameters far better than others. Adam's
    diagonal leaves it crawling along the resulting valleys. The first steps do use the
    diagonal: far from the data the gradients are parallel, and the full matrix would
    blow up their small differences.
    """
    gradient, unflatten = ravel_pytree(updates)
    count = state.steps + 1
    outer = _MEMORY * state.outer + (1 - _MEMORY) * jnp.outer(gradient, gradient)
    squares = outer / (1 - _MEMORY**count)
    # Scaled to a unit diagonal, the matrix can be decomposed in float32.
    scale = jnp.sqrt(jnp.diag(squares))
    scale = jnp.where(scale > 0, scale, 1)
    diagonal = jnp.eye(len(scale), dtype=scale.dtype)
    full = squares / scale / scale[:, None]
    values, vectors = jnp.linalg.eigh(
        jnp.where(count > _DIAGONAL_STEPS, full, diagonal)
    )
    along = (gradient / scale) @ vectors / jnp.sqrt(jnp.maximum(values, 0) + 1e-5)
    mean = _MOMENTUM * state.mean + (1 - _MOMENTUM) * (vectors @ along)
    return unflatten(mean), _Moments(count, mean, outer)


_FOR_FEW = optax.chain(optax.GradientTransformation(_start, _whiten), optax.scale(-0.1))
_FOR_MANY = optax.adam(0.03, b2=_MEMORY)


def checked_optimizer(optimizer: Any) -> optax.GradientTransformation | None:
    if isinstance(optimizer, optax.MultiSteps):  # it only looks like a transformation
        update: Any = optimizer.update
        return optax.GradientTransformationExtraArgs(optimizer.init, update)
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise TypeError(
            "`optimizer` must be an optax optimiser, like optax.adam(0.05); got "
            f"{optimizer!r}."
        )
    return optimizer


def default_optimizer(free: Free) -> optax.GradientTransformation:
    few = sum(leaf.size for leaf in free.values()) <= _MOST_WHITENED
    return _FOR_FEW if few else _FOR_MANY


def default_pace(step: int, steps: int) -> float:
    """The factor on the default optimiser's steps. Its decay averages the noise out."""
    return min((step + 1) / _WARM_UP, 1) * (1 + math.cos(math.pi * step / steps)) / 2
