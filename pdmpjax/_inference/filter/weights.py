"""The weights of particles, and choosing particles by them."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pdmpjax._compilers.native.call import as_one_program
from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._engine.core.parts import Scalar


class Weights(NamedTuple):
    relative: Float[Array, " particles"]  # to the largest; all 1 if none is a number
    log_mean: Scalar
    ess: Scalar  # the effective sample size, (sum of w)² / sum of w²


def normalised(logs: Float[Array, " particles"]) -> Weights:
    top = logs.max()
    relative = jnp.where(jnp.isfinite(top), jnp.exp(logs - top), 1)
    total, squares = relative.sum(), jnp.square(relative).sum()
    ess = jnp.where(top == -jnp.inf, 0, total**2 / squares + 0 * top)
    return Weights(relative, top + jnp.log(total / len(logs)), ess)


def systematic(
    weights: Float[Array, " particles"], u: Scalar, count: int
) -> Int[Array, " count"]:
    """Systematic resampling: each particle gets its expected number of copies, rounded
    up or down.

    Copy j is of the particle whose share of the total holds (j + u) / count. So each
    particle marks its first copy, and the marks are filled forward.
    """
    chosen = functools.partial(_systematic, weights, u, count)
    # Where XLA runs the loop around native moves, its running sums would take longest.
    return as_one_program(chosen) if is_native() else chosen()


def _systematic(
    weights: Float[Array, " particles"], u: Scalar, count: int
) -> Int[Array, " count"]:
    sums = jnp.cumsum(weights)
    ends = jnp.floor(sums * (count / sums[-1]) - u).astype(jnp.int32) + 1
    firsts = jnp.concatenate([jnp.zeros(1, jnp.int32), ends[:-1]])
    # A particle of no weight marks nothing, whatever the rounding.
    places = jnp.where((ends > firsts) & (weights > 0), firsts, count)
    particles = jnp.arange(len(weights), dtype=jnp.int32)
    marks = jnp.zeros(count, jnp.int32).at[places]
    return lax.cummax(marks.max(particles, mode="drop", wrap_negative_indices=False))
