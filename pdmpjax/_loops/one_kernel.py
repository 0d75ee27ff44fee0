"""Compiling a loop on scalars as one CPU kernel, which runs one path five times faster.

Before jax 0.12, XLA launches a kernel for each operation of all but the smallest loops.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from .._internals import call_as_one_kernel
from .._path.grids import ELEMENTWISE

# XLA cannot put a library call, a sort or a scatter into such a kernel.
_ALLOWED = ELEMENTWISE | frozenset(
    """
    argmax bitcast_convert_type broadcast_in_dim concatenate cond custom_jvp_call
    dynamic_slice dynamic_update_slice gather iota jit nextafter nonbatchable
    nondifferentiable_backward pad pdmpjax_pin random_bits random_wrap reduce_and
    reduce_max reduce_min reduce_or reduce_sum reshape scan select_if_vmap shift_left
    shift_right_arithmetic shift_right_logical slice split squeeze stack unstack
    unvmap_any while
    """.split()  # noqa: SIM905
)
_MOST_ELEMENTS = 32


def _is_simple(jaxpr: Any) -> bool:
    def small(eqn: Any) -> bool:
        sums = eqn.primitive.name.startswith("reduce")
        return not sums or eqn.invars[0].aval.size <= _MOST_ELEMENTS

    return all(
        eqn.primitive.name in _ALLOWED
        and small(eqn)
        and all(map(_is_simple, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def as_one_kernel(fn: Callable, state: Any) -> Any:
    """`fn(state)`. Under `vmap`, or with operations not known to be safe, unchanged."""
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return fn(state)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(state)

    def plain(consts: list, leaves: list) -> list:
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, consts))(*leaves)

    @jax.custom_batching.custom_vmap
    def fused(consts: list, leaves: list) -> list:
        return call_as_one_kernel(plain, consts, leaves)

    @fused.def_vmap
    def batched(size: int, is_batched: list, *args: list) -> tuple:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        results = jax.vmap(plain, axes, axis_size=size)(*args)
        return results, [True] * len(results)

    run = fused if _is_simple(closed.jaxpr) else plain
    results = run(list(closed.consts), jax.tree.leaves(state))
    return jax.tree.structure(shapes).unflatten(results)
