"""Telling XLA's CPU backend where one kernel ends and the next begins.

It makes one kernel per output, and copies cheap arithmetic into each kernel that needs
it: left alone, a whole Runge-Kutta step a dozen times over. jax 0.10 drops
`optimization_barrier` before it fuses. But a reduction is never copied, and a reduction
of several arrays is one kernel. So values pass through x | x, which LLVM folds away.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._internals import identity_primitive
from .parts import is_float
from .problem import Path

T = TypeVar("T")


def pin(tree: T, unless_in: Any = None) -> T:
    """The identity. Its leaves, but for those in `unless_in`, are computed once."""
    leaves, treedef = jax.tree.flatten(tree)
    known = {id(leaf) for leaf in jax.tree.leaves(unless_in)}
    fresh = [i for i, leaf in enumerate(leaves) if id(leaf) not in known]
    for i, leaf in zip(fresh, _pin_p.bind(*(leaves[i] for i in fresh)), strict=True):
        leaves[i] = leaf
    return treedef.unflatten(leaves)


def pin_path(new: Path, old: Path) -> Path:
    """Compute all that has changed in one kernel. Buffers are updated in place."""
    return pin(new, unless_in=(old, new.queue, new.history))


def _pin_on_cpu(*leaves: Array) -> list[Array]:
    pinned = list(leaves)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves if leaf.ndim):
        group = [i for i, leaf in enumerate(leaves) if leaf.shape == shape]
        for i, leaf in zip(group, _together([leaves[i] for i in group]), strict=True):
            pinned[i] = leaf
    return pinned


def _together(leaves: list[Array]) -> list[Array]:
    # As integers, or XLA would hand a large reduction to a library, which is slower.
    shape = leaves[0].shape
    bits = [
        lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}") if is_float(x) else x
        for x in leaves
    ]
    kept = lax.reduce(
        [lax.broadcast_in_dim(x, (*shape, 2), range(len(shape))) for x in bits],
        [np.zeros((), x.dtype) for x in bits],
        lambda xs, ys: list(map(lax.bitwise_or, xs, ys)),
        (len(shape),),
    )
    return [
        lax.bitcast_convert_type(x, old.dtype) if is_float(old) else x
        for x, old in zip(kept, leaves, strict=True)
    ]


_pin_p = identity_primitive("pdmpjax_pin", on_cpu=_pin_on_cpu)
