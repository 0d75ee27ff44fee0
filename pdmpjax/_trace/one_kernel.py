"""Compiling a loop on scalars as one CPU kernel, which runs one path five times faster.

Before jax 0.12, XLA launches a kernel for each operation of all but the smallest loops.
"""

from collections.abc import Callable
from typing import Any

import jax

from .._xla.backend import is_native, splits_small_loops
from .._xla.private import call_as_one_kernel, run_jaxpr
from .grids import ELEMENTWISE
from .walk import equations

# XLA cannot put a library call, a sort or a scatter into such a kernel.
_ALLOWED = ELEMENTWISE | frozenset(
    """
    add_any argmax bitcast_convert_type broadcast_in_dim concatenate cond
    custom_jvp_call dynamic_slice dynamic_update_slice gather iota jit nextafter
    nonbatchable nondifferentiable_backward pad pdmpjax_pin random_bits random_wrap
    reduce_and reduce_max reduce_min reduce_or reduce_sum reshape scan select_if_vmap
    shift_left shift_right_arithmetic shift_right_logical slice split squeeze stack
    transpose unstack unvmap_any while
    """.split()  # noqa: SIM905
)
# A longer reduction becomes a library call.
_MOST_ELEMENTS = 32


def _is_simple(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "dot_general":  # a small matrix times a vector is written out
        shapes = [var.aval for var in eqn.invars]
        is_small = all(x.size <= _MOST_ELEMENTS for x in shapes)
        return is_small and any(x.ndim == 1 for x in shapes)
    is_long = name.startswith("reduce") and eqn.invars[0].aval.size > _MOST_ELEMENTS
    return name in _ALLOWED and not is_long


def as_one_kernel(fn: Callable, state: Any, in_turn: bool = False) -> Any:
    """`fn(state)`, unchanged if it has operations that are not known to be safe.

    Under `vmap` it is unchanged too, unless the members are to run `in_turn`.
    """
    if is_native() or not (splits_small_loops() or in_turn):
        return fn(state)
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(state)
    fuses = splits_small_loops() and all(map(_is_simple, equations(closed.jaxpr)))

    def plain(consts: list, leaves: list) -> list:
        return run_jaxpr(closed.jaxpr, consts, leaves)

    def fused(consts: list, leaves: list) -> list:
        return call_as_one_kernel(plain, consts, leaves)

    def batched(size: int, is_batched: list, *args: list) -> tuple:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        results = jax.vmap(plain, axes, axis_size=size)(*args)
        return results, [True] * len(results)

    run = fused if fuses else plain
    if in_turn:
        run = jax.custom_batching.sequential_vmap(run)
    elif fuses:
        run = jax.custom_batching.custom_vmap(run)
        run.def_vmap(batched)
    results = run(list(closed.consts), jax.tree.leaves(state))
    return jax.tree.structure(shapes).unflatten(results)
