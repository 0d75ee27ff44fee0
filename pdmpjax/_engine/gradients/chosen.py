"""The parameters being differentiated, known by their names in a `Problem`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree


def perturbed(tangents: PyTree) -> dict[str, Array]:
    """By name, the tangents in a custom rule that are not known to be zero."""
    return {
        name: jnp.asarray(tangent)
        for name, tangent in by_name(tangents).items()
        if not isinstance(tangent, SymbolicZero)
        and jax.typeof(tangent).dtype != jax.dtypes.float0
        and jnp.size(tangent)
    }


def no_tangent(tree: PyTree) -> Any:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), tree)


def scale_of(parameter: Array) -> Array:
    """The unit of a parameter's direction: its size, or 1 if it is zero. Tangents along
    such a direction are about the size of the state."""
    return jax.lax.stop_gradient(jnp.where(parameter == 0, 1, jnp.abs(parameter)))


def by_name(tree: PyTree) -> dict[str, Any]:
    """The leaves, under names like `system.model.rate` and `start.xc`."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path).removeprefix(".")


@dataclasses.dataclass(frozen=True)
class ChosenLeaves:
    names: tuple[str, ...]

    def get(self, problem: PyTree) -> list[Array]:
        leaves = by_name(problem)
        return [leaves[name] for name in self.names]

    def put(self, problem: PyTree, values: list[Array]) -> PyTree:
        new = dict(zip(self.names, values, strict=True))
        return jax.tree.map_with_path(lambda at, x: new.get(_name(at), x), problem)

    def alone(self, problem: Any, values: list[Array]) -> Any:
        """As `put`, with None for every other leaf."""
        new = dict(zip(self.names, values, strict=True))
        return jax.tree.map_with_path(lambda at, _: new.get(_name(at)), problem)
