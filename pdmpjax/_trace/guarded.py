"""Calling a model only where the call is meant.

Paths side by side all compute each jump, and keep it only if it happens. That is
harmless unless the model checks, prints or loops on what it is given. Native code skips
a jump that happens in none of its lanes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._xla.backend import is_native
from .._xla.private import run_jaxpr
from .plain import is_opaque, takes_key
from .walk import equations


def is_fragile(jaxpr: Any) -> bool:
    """Whether a call with the wrong arguments could be noticed, or never end."""
    return any(
        is_opaque(eqn) or (eqn.primitive.name == "while" and not takes_key(eqn))
        for eqn in equations(jaxpr)
    )


def call_if(
    happens: Bool[Array, ""], fn: Callable[[], Any], is_differentiated: bool = False
) -> Any:
    """`fn()`, or anything of its shape unless it `happens`."""
    if is_differentiated and not is_native():
        return fn()  # a call that is skipped path by path has no reverse mode
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()

    def run(consts: list) -> list:
        return run_jaxpr(closed.jaxpr, consts, [])

    def skip(consts: list) -> list:
        return [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(shapes)]

    @jax.custom_batching.sequential_vmap
    def one_by_one(happens: Array, consts: list) -> list:
        return lax.cond(happens, run, skip, consts)

    consts = list(closed.consts)
    if is_fragile(closed.jaxpr) and not is_differentiated:
        results = one_by_one(happens, consts)
    else:
        results = lax.cond(happens, run, skip, consts) if is_native() else run(consts)
    return jax.tree.structure(shapes).unflatten(results)
