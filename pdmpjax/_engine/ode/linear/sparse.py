"""Factors of a matrix whose zeros are known beforehand, as those of a network are.

The elimination is planned once, in NumPy, as a list of updates of single entries. A
step then runs down that list for all lanes at once. The pivots are the diagonal: a
poor one makes Newton's method fail, and the shorter step that follows brings the matrix
nearer to the identity.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from pdmpjax._compilers.xla.sums import entry, take

Indices = UInt32[np.ndarray, " entries"]
Entries = Float[Array, " entries"]
Vector = Float[Array, " n"]
T = TypeVar("T", bound=tuple[int, ...])

# The most updates per entry of the full matrix. With more, a dense inverse is as fast.
_UPDATES_PER_ENTRY = 4
# Past `_MOST_UPDATES` updates of entries, or `_MOST_COLOURS` products to find the
# entries, a step takes too much time and memory for each path.
_MOST_UPDATES, _MOST_COLOURS = 2**20, 256


class Elimination(NamedTuple):
    """A planned LU factorisation. Its entries are the diagonal, and then the others in
    the order in which a solve uses them."""

    rows: Indices
    columns: Indices
    is_filled: Bool[np.ndarray, " entries"]  # zero before the elimination
    # Each is (a, b, c, d), for entry a -= entry b / entry c * entry d.
    updates: UInt32[np.ndarray, "4 updates"]
    # Columns of one colour share no row, so one product with the matrix gives them all.
    colours: UInt32[np.ndarray, " n"]

    @property
    def n_colours(self) -> int:
        return int(self.colours.max()) + 1


def plan(pattern: Bool[np.ndarray, "n n"]) -> Elimination | None:
    """A symbolic LU factorisation, or None if too few entries stay zero.

    The diagonal must be in the pattern. Each pivot is the one with the least product of
    the entries left in its row and in its column, which bounds the fill-in that it
    causes.
    """
    n, n_updates = len(pattern), 0
    left, turns = pattern & ~np.eye(len(pattern), dtype=bool), []
    in_row, in_column, is_done = left.sum(1), left.sum(0), np.zeros(n, bool)
    for _ in range(n):
        # Markowitz's rule: the pivot that needs the fewest updates.
        k = int(np.argmin(np.where(is_done, n * n, in_row * in_column)))
        below, beside = np.flatnonzero(left[:, k]), np.flatnonzero(left[k])
        n_updates += len(below) * len(beside)
        if n_updates > min(_UPDATES_PER_ENTRY * n * n, _MOST_UPDATES):
            return None
        turns.append((k, below.tolist(), beside.tolist()))
        left[np.ix_(below, beside)] = below[:, None] != beside
        left[k], left[:, k], is_done[k] = False, False, True
        in_row[below], in_column[beside] = left[below].sum(1), left[:, beside].sum(0)
    if (colours := _colours(pattern)).max() >= _MOST_COLOURS:
        return None
    lower = [(i, k) for k, below, _ in turns for i in below]
    upper = [(k, j) for k, _, beside in reversed(turns) for j in beside]
    places = [*((k, k) for k in range(n)), *_by_level([*lower, *upper])]
    at = {place: index for index, place in enumerate(places)}
    updates = [
        (at[i, j], at[i, k], k, at[k, j])
        for k, below, beside in turns
        for i in below
        for j in beside
    ]
    rows, columns = np.array(places, np.uint32).T
    table = np.array(_by_level(updates), np.uint32).reshape(-1, 4).T
    return Elimination(rows, columns, ~pattern[rows, columns], table, colours)


def _by_level(updates: list[T]) -> list[T]:
    """Reorder the updates so that an update lies far from the ones that it waits for.

    An update changes its first entry and reads the others. This is level scheduling: an
    update's level is one above that of the last update that it must follow. The result
    is the same to the last bit, and a processor can overlap the updates of one level.
    """
    written, read, levels = defaultdict(int), defaultdict(int), []
    for target, *sources in updates:
        level = 1 + max(read[target], *(written[x] for x in (target, *sources)))
        written[target] = level
        read.update((x, max(read[x], level)) for x in sources)
        levels.append(level)
    return [updates[k] for k in np.argsort(levels, kind="stable")]


def _colours(pattern: np.ndarray) -> np.ndarray:
    """A greedy colouring of the columns, the fullest first, for a compressed
    Jacobian."""
    n = len(pattern)
    colours, taken = np.zeros(n, np.uint32), np.zeros((n, n), bool)
    for column in np.argsort(-pattern.sum(0), kind="stable"):
        rows = np.flatnonzero(pattern[:, column])
        colours[column] = colour = np.argmin(taken[rows].any(0))
        taken[rows, colour] = True
    return colours


def entries_of(
    planned: Elimination, matrix: Callable[[Vector], Vector], lengths: Vector
) -> Entries:
    """The entries of `matrix`, from one product for each colour. The vector of a colour
    holds `lengths` at that colour's columns."""
    members = planned.colours == np.arange(planned.n_colours)[:, None]
    products = jax.vmap(matrix, out_axes=1)(jnp.where(members, lengths, 0))
    places = planned.rows * planned.n_colours + planned.colours[planned.columns]
    entries = take(products.ravel(), places) / take(lengths, planned.columns)
    return jnp.where(planned.is_filled, 0, entries)


def factorised(planned: Elimination, entries: Entries) -> Callable[[Vector], Vector]:
    """The solve with this matrix. It has no derivative."""
    n = len(planned.colours)

    def eliminate(turn: Array, entries: Array) -> Array:
        a, b, c, d = (_at(entries, each, turn) for each in planned.updates)
        return _put(entries, planned.updates[0], turn, a - b / c * d)

    def substitute(turn: Array, x: Array, shares: Array) -> Array:
        rows, columns = planned.rows[n:], planned.columns[n:]
        share = lax.dynamic_index_in_dim(shares, turn, -1, allow_negative_indices=False)
        new = _at(x, rows, turn) - share * _at(x, columns, turn)
        return _put(x, rows, turn, new)

    entries = _in_turns(planned.updates.shape[1], eliminate)(entries)
    per_pivot = 1 / entries[:n]
    shares = entries[n:] * take(per_pivot, planned.columns[n:])
    return lambda b: _in_turns(len(shares), substitute)(b, shares) * per_pivot


def _in_turns(n_turns: int, step: Callable) -> Callable:
    """A loop of `step(turn, state, *more)`, which works along the last axis.

    `vmap` would turn its slices into gathers and scatters.
    """

    @jax.custom_batching.custom_vmap
    def loop(state: Array, *more: Array) -> Array:
        ends = np.uint32(0), np.uint32(n_turns)
        return (
            lax.fori_loop(*ends, lambda i, x: step(i, x, *more), state)
            if n_turns
            else state
        )

    @loop.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, is_batched, strict=True)
        return loop(*(x if own else lax.broadcast(x, [size]) for x, own in pairs)), True

    return loop


def _at(array: Array, places: Indices, turn: Array) -> Array:
    place = entry(places, turn)
    return lax.dynamic_index_in_dim(array, place, -1, allow_negative_indices=False)


def _put(array: Array, places: Indices, turn: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, value, entry(places, turn), -1, allow_negative_indices=False
    )
