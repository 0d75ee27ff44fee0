"""Visiting the states of a loop of unknown length backwards, in bounded memory.

The states fall into blocks of n. A tape holds one block, and a checkpoint is kept of
the first state of each. The loop runs once to its end, which leaves the last block on
the tape. Each earlier block is then run again from its checkpoint. So up to n² states
are each computed at most twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from pdmpjax._engine.core.parts import Count, select
from pdmpjax._engine.run.memory import bytes_of

# The tape takes about this much memory, and holds from LEAST_TAPED to _MOST states.
_BYTES = 2**25
LEAST_TAPED, _MOST = 32, 512
_UNKNOWN = np.int32(2**31 - 1)


class _Recording(NamedTuple):
    position: Count
    state: Any
    tape: Any
    checkpoints: Any


class _Rewinding(NamedTuple):
    n_left: Count  # the states not yet visited; unknown until the loop has run once
    carry: Any
    tape: Any
    checkpoints: Any


def _put(states: PyTree, slot: ArrayLike, state: PyTree) -> PyTree:
    return jax.tree.map(lambda xs, x: xs.at[slot].set(x, mode="drop"), states, state)


def _get(states: PyTree, slot: Array) -> PyTree:
    return jax.tree.map(lambda xs: xs[slot], states)


def backwards(
    running: Callable,
    advance: Callable,
    first: PyTree,
    begin: Callable,
    back: Callable,
    n_copies: int = 1,
) -> PyTree:
    """Advance while `running`, then fold `back(state, carry)`, last state first.

    The carry starts as `begin(final state)`. `n_copies` such loops run side by side,
    and share the tape's budget of memory.
    """
    size = n_copies * bytes_of(first)
    n = min(max(_BYTES // size, LEAST_TAPED), _MOST)

    def record(now: _Recording) -> _Recording:
        block, place = jnp.divmod(now.position, n)
        checkpoints = _put(now.checkpoints, jnp.where(place == 0, block, n), now.state)
        tape = _put(now.tape, place, now.state)
        return _Recording(now.position + 1, advance(now.state), tape, checkpoints)

    def visit_last_block(old: _Rewinding) -> _Rewinding:
        is_first = old.n_left == _UNKNOWN
        block = jnp.where(is_first, 0, jnp.minimum((old.n_left - 1) // n, n - 1))
        end = lax.while_loop(
            lambda now: (now.position < old.n_left) & running(now.state),
            record,
            _Recording(
                block * n, _get(old.checkpoints, block), old.tape, old.checkpoints
            ),
        )
        n_left = jnp.maximum(end.position - 1, 0) // n * n
        length = end.position - n_left
        carry = lax.fori_loop(
            0,
            length,
            lambda k, carry: back(_get(end.tape, length - 1 - k), carry),
            select(is_first, begin(end.state), old.carry),
        )
        return _Rewinding(n_left, carry, end.tape, end.checkpoints)

    blank = jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), first)
    carry = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, first))
    start = _Rewinding(jnp.asarray(_UNKNOWN), carry, blank, _put(blank, 0, first))
    return lax.while_loop(lambda now: now.n_left > 0, visit_last_block, start).carry
