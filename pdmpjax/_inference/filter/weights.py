"""The weights of particles, choosing particles by them, and what that choice loses."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from pdmpjax._compilers.native.call import as_one_program
from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._engine.core.parts import Scalar, is_float
from pdmpjax._engine.core.path import Path

# The pairs of particles that `Ancestry` compares. This many can tell a fifth of equal
# pairs from a tenth.
_PAIRS = 256
# A variable has few values if this share of the pairs is equal in it.
_FEW = 0.2
# If a variable's spread has shrunk to this share of its largest, the flow has forgotten
# the start, and resampling that leaves few values does no harm.
_FORGOTTEN = 1e-3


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


def tempered(
    logs: Float[Array, " particles"], wanted: ArrayLike
) -> tuple[Weights, Bool[Array, ""]]:
    """The weights w^p, and whether p is 1. The power p is the largest of 1, 0.7, 0.7²
    and so on that leaves the `wanted` effective sample size."""
    powers = 0.7 ** jnp.arange(80, dtype=logs.dtype)
    tried = jax.vmap(lambda power: normalised(power * logs))(powers)
    best = jnp.argmax(jnp.minimum(tried.ess, wanted))
    return jax.tree.map(lambda x: x[best], tried), best == 0


def systematic(
    weights: Float[Array, " particles"], u: Scalar, count: int
) -> Int[Array, " count"]:
    """Systematic resampling: each particle gets its expected number of copies, rounded
    up or down.

    Copy j is of the particle whose share of the total holds (j + u) / count. So each
    particle marks its first copy, and the marks are filled forward.
    """
    chosen = functools.partial(_systematic, weights, u, count)
    # In XLA's loop around native moves, XLA's running sums would be the slowest part.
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


class Ancestry(NamedTuple):
    """Notices that the particles have become copies of a few random starts.

    A float that is drawn at the start and never again loses values at each resampling.
    The weights do not show that, since the copies all weigh alike.
    """

    widest: Float[Array, " variables"]  # the largest spread so far
    has_collapsed: Bool[Array, " variables"]  # by resampling, and not by a jump

    @classmethod
    def first(cls, paths: Path) -> "Ancestry":
        zeros = 0 * _floats(paths, jnp.zeros(1, jnp.int32))[0]
        return cls(zeros, zeros > 0)

    def after(
        self, paths: Path, parents: Int[Array, " particles"]
    ) -> tuple["Ancestry", Scalar]:
        """The ancestry after resampling by `parents`, and the effective number of
        distinct particles in `paths`, which is inf if no variable has collapsed."""
        count = len(parents)
        pairs = jnp.arange(min(_PAIRS, count // 2)) * max(count // 2 // _PAIRS, 1)
        rows = jnp.stack([pairs, pairs + count // 2])
        moved, chosen = (
            jax.vmap(_floats, (None, 0))(paths, x) for x in (rows, parents[rows])
        )
        equal, then = ((x[0] == x[1]).mean(0) for x in (moved, chosen))
        spread = jnp.abs(moved[0] - moved[1]).mean(0)
        widest = jnp.fmax(self.widest, spread)
        is_few = self.has_collapsed & (equal > _FEW)
        collapses = (equal <= _FEW) & (then > _FEW) & (spread > _FORGOTTEN * widest)
        worth = jnp.where(is_few, 1 / equal, jnp.inf).min(initial=jnp.inf)
        return Ancestry(widest, is_few | collapses), worth.astype(spread.dtype)


def _floats(paths: Path, rows: Int[Array, " rows"]) -> Float[Array, "rows variables"]:
    parts = [x[rows].reshape(len(rows), -1) for x in paths.xc + paths.xd if is_float(x)]
    return jnp.hstack([jnp.zeros((len(rows), 0), jnp.float32), *parts])
