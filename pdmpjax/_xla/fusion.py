"""Telling XLA's CPU backend where one kernel ends and the next begins.

It makes one kernel per output, and copies cheap arithmetic into each kernel that needs
it: left alone, a whole Runge-Kutta step a dozen times over. jax 0.10 drops
`optimization_barrier` before it fuses. But a reduction is never copied, and a reduction
of several arrays is one kernel. So values pass through max(x, x), which LLVM drops.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .backend import is_native
from .private import identity_primitive

P = ParamSpec("P")
T = TypeVar("T")

# From this many elements XLA hands a reduction of floats to a library.
_LIBRARY_SIZE = 2048


class InPlace:
    """Marks a pytree of large buffers, which a kernel of its own would copy."""


def fused(fn: Callable[P, T]) -> Callable[P, T]:
    """Compute what `fn` returns once, in one kernel. It changes no value."""

    @functools.wraps(fn)
    def pinned(*args: P.args, **kwargs: P.kwargs) -> T:
        return pin(fn(*args, **kwargs), unless_in=(args, kwargs))

    return pinned


def pin(tree: T, unless_in: Any = None) -> T:
    """The identity. Its leaves, but for those in `unless_in`, are computed once."""
    if is_native():
        return tree
    leaves, treedef = jax.tree.flatten(tree, lambda node: isinstance(node, InPlace))
    known = {id(leaf) for leaf in jax.tree.leaves(unless_in)}
    fresh = [
        i
        for i, leaf in enumerate(leaves)
        if id(leaf) not in known and not isinstance(leaf, InPlace)
    ]
    for i, leaf in zip(fresh, _pin_p.bind(*(leaves[i] for i in fresh)), strict=True):
        leaves[i] = leaf
    return treedef.unflatten(leaves)


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _is_real(x: Array) -> bool:
    """Keys and complex numbers have no reduction to pass through."""
    return _is_float(x) or jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool


def _pin_on_cpu(*leaves: Array) -> list[Array]:
    pinned = list(leaves)
    # Axes of one entry, such as that of a single boundary, would cost another kernel.
    plain = {i: jnp.squeeze(x) for i, x in enumerate(leaves) if _is_real(x)}
    for shape in dict.fromkeys(leaf.shape for leaf in plain.values()):
        group = [i for i, leaf in plain.items() if leaf.shape == shape]
        for i, leaf in zip(group, _together([plain[i] for i in group]), strict=True):
            pinned[i] = leaf.reshape(leaves[i].shape)
    return pinned


def _together(leaves: list[Array]) -> list[Array]:
    shape = leaves[0].shape
    # One reduction takes floats of one precision only, and XLA hands a large reduction
    # of floats to a library, which is slower. Such floats pass as their bits.
    widest = max(x.dtype.itemsize * _is_float(x) for x in leaves)
    direct = widest if leaves[0].size < _LIBRARY_SIZE else 0
    inputs = [
        lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}")
        if _is_float(x) and x.dtype.itemsize != direct
        else x
        for x in leaves
    ]

    def either(x: Array, y: Array) -> Array:
        return lax.max(x, y) if _is_float(x) else lax.bitwise_or(x, y)

    kept = lax.reduce(
        [lax.broadcast_in_dim(x, (*shape, 2), range(len(shape))) for x in inputs],
        [np.array(-np.inf if _is_float(x) else 0, x.dtype) for x in inputs],
        lambda xs, ys: list(map(either, xs, ys)),
        (len(shape),),
    )
    return [
        x if x.dtype == old.dtype else lax.bitcast_convert_type(x, old.dtype)
        for x, old in zip(kept, leaves, strict=True)
    ]


_pin_p = identity_primitive("pdmpjax_pin", on_cpu=_pin_on_cpu)
