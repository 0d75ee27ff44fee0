"""Second derivatives, as central differences of an exact gradient.

Differentiating the loop twice would miss what a moving switch or kink adds.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from pdmpjax._compilers.xla.settings import own_settings
from pdmpjax._engine.core.parts import Scalar

from .chosen import ChosenLeaves, no_tangent, perturbed
from .step_search import Reading, Search, bounds_for, find_slope

# The first relative step is the gradient's tolerance to this power. The power 1/3 would
# balance truncation against noise if the gradient's error were all noise, but most of
# that error is smooth.
_STEP_POWER = 0.4
# Two steps agree if their curvatures differ by at most this share.
_AGREEMENT = 0.003


def twice_differentiable(
    fn: Callable[[Any], tuple[Scalar, Any]],
    inputs: PyTree,
    rtol: Callable[[Any], Scalar],
) -> tuple[Scalar, Any]:
    """`fn(inputs)`, with a rule for second derivatives. `fn` gives a scalar and an
    auxiliary result that has no derivative."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)

    def plain(arrays: PyTree) -> tuple[Scalar, Any]:
        return fn(eqx.combine(arrays, rest))

    def gradient(chosen: ChosenLeaves, arrays: PyTree) -> tuple[tuple, Array]:
        result, parts = jax.value_and_grad(
            lambda parts: plain(chosen.put(arrays, parts)), has_aux=True
        )(chosen.get(arrays))
        return result, ravel_pytree(parts)[0]

    @own_settings()
    def first_rule(primals: tuple, tangents: tuple) -> tuple:
        chosen, change = _moved(tangents[0])

        @own_settings()
        def second_rule(primals: tuple, tangents: tuple) -> tuple:
            (point,), (outer, change) = primals, _moved(tangents[0])
            flat, unflatten = ravel_pytree(outer.get(point))
            tolerance = rtol(eqx.combine(point, rest))
            # One call gives the gradients by `chosen` and by `outer`. The gradient by
            # `outer` decides the steps.
            both = ChosenLeaves(tuple(dict.fromkeys(chosen.names + outer.names)))

            def at(shift: Array) -> tuple[tuple, Array, Array]:
                moved = outer.put(point, unflatten(flat + shift))
                result, slopes = gradient(both, moved)
                parts = both.put(point, ravel_pytree(both.get(point))[1](slopes))
                a, b = (ravel_pytree(x.get(parts))[0] for x in (chosen, outer))
                return result, a, b

            result, slope, own = at(0 * flat)

            def column(direction: Array) -> Array:
                def read(offset: Scalar) -> Reading:
                    (value, _), slope, own = at(offset * direction)
                    return _reading(value, slope, own @ direction)

                first, longest = bounds_for(flat @ direction, 1.0)
                share, rounding = (
                    tolerance**_STEP_POWER,
                    tolerance * (1 + abs(result[0])),
                )
                search = Search(
                    (share * first).astype(flat.dtype),
                    0.1 * longest,
                    _AGREEMENT,
                    lambda step: rounding / step,
                )
                centre = _reading(result[0], slope, own @ direction)
                found = find_slope(read, centre, search, is_traced=True)
                return jnp.where(found.misfit < jnp.inf, found.slope, jnp.nan)

            bend = change @ lax.map(column, jnp.eye(flat.size, dtype=flat.dtype))
            moves = _moving(result, own @ change), bend.astype(slope.dtype)
            return (result, slope), moves

        with_slope = jax.custom_jvp(lambda arrays: gradient(chosen, arrays))
        with_slope.defjvp(second_rule, symbolic_zeros=True)
        result, slope = with_slope(primals[0])
        return result, _moving(result, slope @ change)

    with_rule = jax.custom_jvp(plain)
    with_rule.defjvp(first_rule, symbolic_zeros=True)
    return with_rule(arrays)


def _reading(value: Scalar, slopes: Array, own: Scalar) -> Reading:
    is_ok = jnp.isfinite(value) & jnp.isfinite(slopes).all()
    return Reading(slopes, own.reshape(1, 1), is_ok)


def _moved(tangents: PyTree) -> tuple[ChosenLeaves, Array]:
    given = perturbed(tangents)
    return ChosenLeaves(tuple(given)), ravel_pytree(list(given.values()))[0]


def _moving(result: tuple, change: Scalar) -> tuple:
    return change.astype(result[0].dtype), no_tangent(result[1])
