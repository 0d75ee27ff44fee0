"""What the model itself says of the variables that are too slow for a trial to show.

At a steady state the mean drift of every variable is zero. The drift is the flow plus
each channel's rate times the change that its jump makes. Newton's method on it says how
far each variable still has to go, and the same Jacobian says how long that will take.
Neither depends on how little the variable has moved so far. With J^+ the pseudoinverse
of the Jacobian, way = -J^+ drift, and time = mean |J^+ way| / mean |way| over paths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from pdmpjax._compilers.trace.guarded import call_if
from pdmpjax._compilers.trace.plain import Plain
from pdmpjax._compilers.trace.walk import read
from pdmpjax._engine.core.draws import Seed, Stream, key_for
from pdmpjax._engine.core.parts import Scalar, is_float
from pdmpjax._engine.core.problem import Problem

from .dynamics import dynamics, flat, jumped

# The Jacobian is a mean over as many paths as fit in _BUDGET numbers, but over at least
# _LEAST_PATHS and at most _MOST_PATHS.
_BUDGET, _LEAST_PATHS, _MOST_PATHS = 2**22, 4, 128
# The cut-off of the pseudoinverse, in units of eps. A combination of the variables with
# a smaller relative singular value counts as conserved.
_CONSERVED = 4


class Remaining(NamedTuple):
    """How far each scalar of the state is from rest. Integers have zeros."""

    way: Float[Array, "paths components"]  # to where the drift is zero
    time: Float[Array, " components"]  # of relaxation
    # The drift of the scalars that nothing pulls back, whose row of J is zero.
    unchecked: Float[Array, "paths components"]


def remaining(
    problem: Problem,
    seed: Seed,
    t: Scalar,
    states: PyTree,
    sizes: Array,
    counted: Array,
) -> Remaining:
    """Take Newton's step on the drift for the `counted` scalars of `states`, which has
    a leading axis of paths. `sizes` has the typical size of each scalar."""
    leaves, structure = jax.tree.flatten(states)
    n_paths = len(leaves[0])
    places = jnp.flatnonzero(
        mask := _floats(leaves), size=sum(x[0].size for x in leaves if is_float(x))
    )
    none = jnp.zeros((n_paths, mask.size), t.dtype)
    if not places.size:
        return Remaining(none, none[0], none)

    def drift_at(own: list[Array], index: Array) -> tuple[Any, Array]:
        """The drift as a function of this path's floats, and those floats."""
        point, unflatten = ravel_pytree([x for x in own if is_float(x)])
        key = key_for(seed, Stream.JUMP, index)

        def drift(point: Array) -> Array:
            rest = iter(unflatten(point))
            state = structure.unflatten(next(rest) if is_float(x) else x for x in own)
            return read(Plain(), lambda x: _drift(problem, t, x, key), state)[0][places]

        return drift, point

    def drift(own: list[Array], index: Array) -> Array:
        fn, point = drift_at(own, index)
        return fn(point)

    def jacobian(own: list[Array], index: Array) -> Array:
        fn, point = drift_at(own, index)
        return jax.jacfwd(fn)(point).astype(t.dtype)

    work = places.size**2 * max(problem.signature.n_channels, 1)
    count = min(max(_BUDGET // work, _LEAST_PATHS), _MOST_PATHS)
    index = jnp.arange(n_paths)
    some = [x[:count] for x in leaves], index[:count]
    slopes = jnp.nan_to_num(jax.vmap(jacobian)(*some), posinf=0, neginf=0).mean(0)
    drifts = lax.map(lambda x: drift(*x), (leaves, index), batch_size=count)
    keep, size = counted[places], sizes[places]
    drifts = jnp.where(keep & jnp.isfinite(drifts), drifts, 0)
    # Each row is scaled to 1, so that the cut-off treats slow and fast variables alike.
    scaled = jnp.where(keep & keep[:, None], slopes * size, 0)
    rows = jnp.abs(scaled).sum(1)
    per_row = jnp.where(rows > 0, 1 / rows, 0)
    inverse = jnp.linalg.pinv(scaled * per_row[:, None], _CONSERVED * problem.eps)
    inverse = size[:, None] * inverse * per_row
    way = -drifts @ inverse.T
    # In units of each size, so that no square overflows.
    later, now = (jnp.abs(x / size).mean(0) for x in (way @ inverse.T, way))
    time = jnp.where(now > 0, later / now, 0)
    unchecked = jnp.where(rows > 0, 0, drifts)
    return Remaining(
        none.at[:, places].set(way),
        none[0].at[places].set(time),
        none.at[:, places].set(unchecked),
    )


def _floats(leaves: list[Array]) -> Array:
    return jnp.hstack([jnp.full(x[0].size, is_float(x)) for x in leaves])


def _drift(problem: Problem, t: Scalar, state: PyTree, key: Array) -> Array:
    now, here = dynamics(problem, t, *state), flat(state, t.dtype)
    total = jnp.zeros_like(here).at[: now["flow"].size].set(now["flow"])
    if not problem.signature.n_channels:
        return total

    def change(channel: Array, rate: Scalar) -> Array:
        def after() -> Array:
            return flat(jumped(problem, "jump", t, state, channel, key), t.dtype)

        return call_if(rate > 0, after, True, otherwise=here) - here

    channels = jnp.arange(problem.signature.n_channels, dtype=jnp.int32)
    return total + now["rates"] @ jax.vmap(change)(channels, now["rates"])
