"""Branches and loops whose form depends on who decides them.

Native code and a CPU decide a branch at almost no cost. For XLA's code on a GPU it is
the host that decides, and it must first wait for every kernel in the queue. So there
the work is simply done.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .backend import has_cheap_branches
from .private import any_in_batch

T = TypeVar("T")
Flag = Bool[Array, ""]


def if_any(
    is_wanted: Flag, fn: Callable[[], T], otherwise: Callable[[], T] | None = None
) -> T:
    """`fn()` if it is wanted, and else `otherwise()`. Skipped if no lane wants it.

    Without `otherwise`, a lane that does not want the result may get it or zeros, and
    must not use it: no path may depend on its neighbours.
    """

    def each_its_own() -> T:
        if otherwise is None:
            return fn()
        return jax.tree.map(lambda a, b: jnp.where(is_wanted, a, b), fn(), otherwise())

    if not has_cheap_branches():
        return each_its_own()
    if otherwise is not None:
        return lax.cond(any_in_batch(is_wanted), each_its_own, otherwise)
    once = jax.jit(lambda: fn())
    blank = once.eval_shape()
    return lax.cond(
        any_in_batch(is_wanted), once, lambda: jax.tree.map(jnp.zeros_like, blank)
    )


def while_any(
    goes_on: Callable[[T], Flag], step: Callable[[T], T], first: T, n_unasked: int
) -> T:
    """Take steps while any lane goes on. Where a test is costly, as for XLA on a GPU,
    take exactly `n_unasked` steps instead.

    `step` must leave alone a lane that has stopped.
    """
    if has_cheap_branches():
        return lax.while_loop(lambda x: any_in_batch(goes_on(x)), step, first)
    return lax.fori_loop(0, n_unasked, lambda _, x: step(x), first)


def repeat(
    goes_on: Callable[[T], Any], step: Callable[[T], T], state: T, is_traced: bool
) -> T:
    """A while loop. Outside `jit` it is Python's, so that each step can show its
    progress and start again with another solver."""
    if is_traced:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
