"""States as flat tuples of parts, with small arrays split into their scalars.

Under `vmap` each scalar becomes one array with the paths along it, which is the layout
that a CPU vectorises. Large arrays stay whole.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

Parts = tuple[Array, ...]
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]
T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Converts between a user's pytree and its parts."""

    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    most_scalars: int

    @classmethod
    def of(cls, tree: PyTree, most_scalars: int = 32) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(
            treedef,
            tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves),
            most_scalars,
        )

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.leaves)

    @property
    def is_scalars(self) -> bool:
        return self.size <= self.most_scalars

    @property
    def n_parts(self) -> int:
        return sum(leaf.size if self._is_split(leaf) else 1 for leaf in self.leaves)

    @property
    def shapes(self) -> PyTree:
        return self.treedef.unflatten(self.leaves)

    def cast(self, tree: PyTree) -> list[Array]:
        pairs = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        return [leaf.astype(spec.dtype) for leaf, spec in pairs]

    def _is_split(self, leaf: jax.ShapeDtypeStruct) -> bool:
        return self.is_scalars and leaf.ndim > 0 and leaf.size > 0

    def split(self, tree: PyTree) -> Parts:
        parts = []
        for spec, leaf in zip(self.leaves, jax.tree.leaves(tree), strict=True):
            parts.extend(jnp.unstack(leaf.ravel()) if self._is_split(spec) else [leaf])
        return tuple(parts)

    def join(self, parts: Parts) -> PyTree:
        rest = iter(parts)
        leaves = [
            jnp.stack([next(rest) for _ in range(spec.size)]).reshape(spec.shape)
            if self._is_split(spec)
            else next(rest)
            for spec in self.leaves
        ]
        return self.treedef.unflatten(leaves)

    def unravel(self, vector: Array) -> PyTree:
        ends = np.cumsum([leaf.size for leaf in self.leaves])
        pairs = zip(self.leaves, ends.tolist(), strict=True)
        leaves = [vector[end - x.size : end].reshape(x.shape) for x, end in pairs]
        return self.treedef.unflatten(leaves)


def select(flag: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees. A Python flag or an unchanged leaf costs nothing."""
    if isinstance(flag, bool):
        return if_true if flag else if_false
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false
    )


def constant(tree: T) -> T:
    """`lax.stop_gradient` for a pytree that may hold functions and other non-arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def add_up(parts: Iterable[Array]) -> Any:
    sums = [part.sum() if part.ndim else part for part in parts]
    return functools.reduce(operator.add, sums) if sums else 0.0


def pairwise(combine: Callable[[T, T], T], values: Sequence[T]) -> T:
    """`functools.reduce` as a balanced tree, so that few operations wait on another."""
    if len(values) == 1:
        return values[0]
    halves = values[: len(values) // 2], values[len(values) // 2 :]
    return combine(*(pairwise(combine, half) for half in halves))


def any_of(flags: Iterable[Flag | bool]) -> Flag:
    return functools.reduce(operator.or_, flags, jnp.array(False))


def largest(parts: Iterable[Any]) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(x) for x in parts if jnp.size(x)))


def all_finite(parts: Iterable[Array]) -> Bool[Array, ""]:
    # A sum vectorises, and `all` does not.
    return jnp.asarray(add_up(0 * part for part in parts if is_float(part)) == 0)


def is_float(leaf: PyTree) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def missing(dtype: DTypeLike) -> np.ndarray:
    """The value that marks an entry of this dtype as holding no data."""
    if jnp.issubdtype(dtype, jnp.floating):
        return np.array(np.nan, dtype)
    if jnp.issubdtype(dtype, jnp.signedinteger):
        return np.array(np.iinfo(dtype).min, dtype)
    return np.array(False if dtype == np.bool_ else np.iinfo(dtype).max, dtype)
