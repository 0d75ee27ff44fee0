"""Calling a model's function only on the paths that need its result.

Paths side by side all compute each jump, and keep it only if it happens. That is
harmless unless the model checks, prints or loops on what it is given. Native code skips
a jump that happens in none of its lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.private import run_jaxpr

from .plain import is_opaque, takes_key
from .walk import equations

T = TypeVar("T")


def needs_valid_states(jaxpr: Any) -> bool:
    """Whether a call with the wrong arguments could be noticed, or never end."""
    return any(
        is_opaque(eqn) or (eqn.primitive.name == "while" and not takes_key(eqn))
        for eqn in equations(jaxpr)
    )


def call_if(
    happens: Bool[Array, ""],
    fn: Callable[[], Any],
    is_differentiated: bool = False,
    otherwise: PyTree = None,
) -> PyTree:
    """`fn()` if `happens`, and else `otherwise`. Without `otherwise`, the result where
    `happens` is false has the right shape and arbitrary values."""

    def chosen(result: PyTree) -> PyTree:
        if otherwise is None:
            return result
        return jax.tree.map(
            lambda a, b: a if a is b else jnp.where(happens, a, b), result, otherwise
        )

    if is_differentiated and not is_native():
        return chosen(fn())  # a call that is skipped path by path has no reverse mode
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    shapes, structure = jax.tree.flatten(shapes)

    def run(consts: list[Array], kept: list[Array]) -> list:
        return run_jaxpr(closed.jaxpr, consts, [])

    def skip(consts: list[Array], kept: list[Array]) -> list[Array]:
        return kept or [jnp.zeros(x.shape, x.dtype) for x in shapes]

    def branch(happens: Array, *operands: list) -> list[Array]:
        return lax.cond(happens, run, skip, *operands)

    operands = list(closed.consts), jax.tree.leaves(otherwise)
    if needs_valid_states(closed.jaxpr) and not is_differentiated:
        branch = jax.custom_batching.sequential_vmap(branch)
    elif not is_native():
        return chosen(structure.unflatten(run(*operands)))
    return structure.unflatten(branch(happens, *operands))


def in_turn(fn: Callable[[T], Any], state: T) -> PyTree:
    """`fn(state)`. Under `vmap`, the members run one after another."""
    if is_native():  # native code is told this once, for the whole program
        return fn(state)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(state)
    run = jax.custom_batching.sequential_vmap(
        functools.partial(run_jaxpr, closed.jaxpr)
    )
    results = run(list(closed.consts), jax.tree.leaves(state))
    return jax.tree.structure(shapes).unflatten(results)
