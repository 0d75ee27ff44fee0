"""Parameters that differ between paths, and how a result keeps them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .leaves import leaf_name, named_leaves
from .pdmp import PDMP, is_default

# Maps a parameter's name to its "value" on each path. A covariate also has the
# "placeholder" that stood for it in the model, and "is_default": whether that
# placeholder was the field's default. For a network's parameter k that events or a rule
# change, the entry "initial.k" holds its "initial" value.
OwnParameters = dict[str, dict[str, Array]]


class ByPath(eqx.Module):
    """A part of a problem that each path sees in its own way."""

    def _at(self, index: Array | int) -> Any:
        raise NotImplementedError


class PerPath(ByPath):
    """Marks a parameter, an initial state or a whole model as differing by path.

    Attributes:
        values: An array, or a pytree of arrays, with a leading axis of `n_paths`.
    """

    values: PyTree

    def _at(self, index: Array | int) -> PyTree:
        def pick(leaf: PyTree) -> PyTree:
            if not eqx.is_array(leaf):
                return leaf
            return jnp.asarray(leaf).at[index].get(mode="clip")

        return jax.tree.map(pick, self.values)


def is_per_path(node: object) -> bool:
    return isinstance(node, PerPath)


def has_sweep(tree: PyTree) -> bool:
    return any(map(is_per_path, jax.tree.leaves(tree, is_leaf=is_per_path)))


def for_path(tree: PyTree, index: Array | int) -> PyTree:
    """Put one path's value in place of each `ByPath`."""
    return jax.tree.map(
        lambda node: node._at(index) if isinstance(node, ByPath) else node,
        tree,
        is_leaf=lambda node: isinstance(node, ByPath),
    )


def swept(model: PyTree) -> dict[str, Array]:
    """The arrays under each `PerPath`, by the name of the parameter that they set."""
    return {
        leaf_name(outer + inner): x
        for outer, node in jax.tree.leaves_with_path(model, is_leaf=is_per_path)
        if is_per_path(node)
        for inner, x in jax.tree.leaves_with_path(node.values)
        if eqx.is_array(x)
    }


def as_covariates(
    values: dict[str, Array], model: PDMP, defaults: tuple[str, ...]
) -> OwnParameters:
    """Make covariates of `values`, which have a row for each individual and replace the
    leaves of `model`."""
    leaves = named_leaves(model)
    return {
        name: {
            "value": rows,
            "placeholder": jnp.broadcast_to(leaves[name], rows.shape),
            "is_default": jnp.full(len(rows), name in defaults),
        }
        for name, rows in values.items()
    }


def as_initial(values: dict[str, Any], paths: tuple[int, ...]) -> OwnParameters:
    return {
        f"initial.{name}": {"initial": jnp.broadcast_to(x, paths)}
        for name, x in values.items()
    }


def covariates_for(model: PyTree, own: OwnParameters | None) -> dict[str, Array]:
    """The rows of each covariate that this model leaves open.

    A model sets a covariate for everyone by a `PerPath`, by a value other than the
    placeholder, or by a number that was written out where the placeholder was left at
    its default. A covariate that the model lacks is left out.
    """
    covariates = {k: x for k, x in (own or {}).items() if "placeholder" in x}
    leaves, found = named_leaves(model) if covariates else {}, {}
    for name in covariates.keys() & leaves.keys():
        now, old = leaves[name], covariates[name]
        is_set = jnp.asarray(now, old["value"].dtype) != old["placeholder"]
        if type(now) is float and not is_default(model, name):
            is_set |= old["is_default"]
        found[name] = jnp.where(is_set, now, old["value"])
    return found
