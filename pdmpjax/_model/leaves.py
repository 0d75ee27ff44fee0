"""A model's parameters by name, and the unbounded scale on which each can move."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .pdmp import PDMP

# This prefix to a parameter's name denotes its spread between individuals.
SPREAD = "spread."


class Range(eqx.Module):
    """Maps the real line onto the values that one leaf may take.

    An open end is infinite, so that other bounds need no new compilation.
    """

    low: Array
    high: Array
    unit: Array

    @jax.jit
    def value(self, free: Array) -> Array:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        # No case may overflow where it is not chosen: its gradient would be NaN.
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
        outward = jnp.where(has_low, free, -free)
        gap = jnp.exp(jnp.where(has_low == has_high, 0, outward))
        between = low + (high - low) * jax.nn.sigmoid(free)
        return jnp.where(
            has_low,
            jnp.where(has_high, between, low + gap),
            jnp.where(has_high, high - gap, self.unit * free),
        )

    @jax.jit
    def free(self, value: Array) -> Array:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        above = jnp.where(has_low, jnp.log(value - self.low), 0)
        below = jnp.where(has_high, jnp.log(self.high - value), 0)
        return jnp.where(has_low | has_high, above - below, value / self.unit)


def leaf_name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: PyTree) -> dict[str, Any]:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def with_leaves(model: PDMP, new: Mapping[str, Any]) -> PDMP:
    return jax.tree.map_with_path(lambda path, x: new.get(leaf_name(path), x), model)


def find(argument: str, wanted: str, names: Iterable[str]) -> list[str]:
    """The leaves at or under a name. Outer parts of a dotted name may be left out."""
    if not isinstance(wanted, str):
        raise TypeError(f"`{argument}` must name parameters, got {wanted!r}.")
    names = list(names)
    found = [name for name in names if f"{name}.".startswith(f"{wanted}.")]
    found = found or [name for name in names if f".{wanted}." in f".{name}."]
    if not found:
        listed = difflib.get_close_matches(wanted, names, 12, 0)
        raise ValueError(
            f"`{argument}` names {wanted!r}, which is none of: {', '.join(listed)}."
        )
    return found


@jax.tree_util.register_pytree_node_class
class ByName(dict):
    """Values by the full name of a parameter, whose outer parts may be left out."""

    def __missing__(self, wanted: str) -> Any:
        ending = [name for name in self if f".{name}".endswith(f".{wanted}")]
        ending = [x for x in ending if not x.startswith(SPREAD)] or ending
        if len(ending) != 1:
            raise KeyError(f"{wanted!r} is not one of {list(self)}.")
        return self[ending[0]]

    def tree_flatten(self) -> tuple[list, tuple]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, values: Iterable) -> "ByName":
        return cls(zip(names, values, strict=True))


def leaf_keys(name: str, tree: PyTree) -> dict[str, Any]:
    """The leaves of a result's field, under names such as `integrals['open']`."""
    pairs = jax.tree.leaves_with_path(tree)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in pairs}
