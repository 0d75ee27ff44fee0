"""Integers that overflow and indices out of range, in a function that a user gives.

The model's own methods are checked in `_engine/features/ranges.py`. These checks serve
a random start, `save`, `observe`, `observables`, `score` and a mean's `fn`.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from pdmpjax._compilers.trace.indices import goes_beyond
from pdmpjax._compilers.trace.overflow import overflows

from .status import Status

OUT_OF_RANGE = (
    "That is also reported if an integer in it overflows, or an index lies beyond the "
    "end of an array."
)


def faults_of(fn: Callable, *args: PyTree) -> dict[Status, Bool[Array, ""]]:
    """For each fault that `fn(*args)` could have, whether it has that fault."""
    found = {}
    checks = {
        Status.INDEX_OUT_OF_RANGE: goes_beyond,
        Status.INTEGER_OVERFLOW: overflows,
    }

    def arrays(*args: PyTree) -> list[Array]:
        return jax.tree.leaves(eqx.filter(fn(*args), eqx.is_array))

    for status, finds in checks.items():
        # Outside `jit`, a search that can find nothing would still run `fn`.
        if jax.eval_shape(lambda *x, finds=finds: finds(arrays, *x), *args) is not None:
            found[status] = finds(arrays, *args)
    return found


def with_faults(status: Int[Array, "*paths"], faults: dict[Status, Array]) -> Array:
    """The paths' status, with each of the `faults` where there was no failure yet."""
    for code, has_fault in faults.items():
        status = jnp.where(has_fault & (status == 0), int(code), status)
    return status


def nan_at_fault(value: Array, fn: Callable, *args: PyTree) -> Array:
    """`value`, or NaN if `fn(*args)` has a fault."""
    for has_fault in faults_of(fn, *jax.lax.stop_gradient(args)).values():
        value = jnp.where(has_fault, jnp.nan, value)
    return value
