"""Visiting the states of a loop of unknown length backwards, in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_BYTES = 2**25
_LEAST, _MOST = 32, 512


def backwards(
    running: Callable, advance: Callable, first: Any, begin: Callable, back: Callable
) -> Any:
    """Advance while `running`, then fold `back(state, carry)`, last state first.

    The carry starts as `begin(final state)`. A tape holds the last n states and a
    checkpoint is kept every n, so up to n² steps are each taken at most twice.
    """
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(first))
    n = min(max(_BYTES // size, _LEAST), _MOST)
    unknown = jnp.int32(2**31 - 1)

    def put(states: Any, slot: Any, state: Any) -> Any:
        return jax.tree.map(
            lambda xs, x: xs.at[slot].set(x, mode="drop"), states, state
        )

    def get(states: Any, slot: Any) -> Any:
        return jax.tree.map(lambda xs: xs[slot], states)

    def record(loop: tuple) -> tuple:
        i, state, tape, marks = loop
        marks = put(marks, jnp.where(i % n == 0, i // n, n), state)
        return i + 1, advance(state), put(tape, i % n, state), marks

    def last_block(loop: tuple) -> tuple:
        end, carry, tape, marks = loop
        mark = jnp.where(end == unknown, 0, jnp.minimum((end - 1) // n, n - 1))
        count, state, tape, marks = lax.while_loop(
            lambda loop: (loop[0] < end) & running(loop[1]),
            record,
            (mark * n, get(marks, mark), tape, marks),
        )
        carry = jax.tree.map(
            lambda a, b: jnp.where(end == unknown, a, b), begin(state), carry
        )
        block = jnp.maximum(count - 1, 0) // n * n
        length = count - block
        carry = lax.fori_loop(
            0, length, lambda k, c: back(get(tape, length - 1 - k), c), carry
        )
        return block, carry, tape, marks

    blank = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), first)
    carry = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, first))
    loop = unknown, carry, blank, put(blank, 0, first)
    return lax.while_loop(lambda loop: loop[0] > 0, last_block, loop)[1]
