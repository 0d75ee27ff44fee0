"""The chance of the event from a state and a time, and the rates that follow from it.

With V(x, t) that chance, the process given the event is again a PDMP, whose channel k
has its rate multiplied by

    E[V(state after a jump of k, t)] / V(x, t).

This is Doob's transform, and paths drawn from it all have the same weight. A `Guide`
holds V and those factors for cells of the state and for bins of time. They come from
the backward equation of a Markov chain on the cells, which `exploration.py` measures.
Any guide leaves the estimate unbiased, and a good one makes it precise.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree, UInt32

from pdmpjax._engine.core.parts import Count, Scalar

# The score's way from its usual start to the level is cut into `_ON_THE_WAY` bands.
# Each side has `_MARGIN` more of that width, and then `_WIDE` that widen geometrically.
_ON_THE_WAY, _MARGIN, _WIDE = 20, 4, 10
_LEVEL = _WIDE + _MARGIN + _ON_THE_WAY  # the first band at or above the level
FIRST_WIDE = _LEVEL + _MARGIN  # the first wide band above the level
N_BANDS = FIRST_WIDE + _WIDE
# The first cells are the bands, and the next two stand for the paths that have arrived
# and that have ended. Each of the rest is one discrete state within one band. The work
# of `solved` grows with the cube of their number.
ARRIVED, ENDED, N_CELLS = N_BANDS, N_BANDS + 1, 512
_NO_KEY = np.uint32(2**32 - 1)

# The run is cut into blocks of two bins. The blocks halve towards the end, where the
# factors grow like 1 / (t1 - t). `_LEFT` is the share of the run that is left at each
# block's edge, and `_EDGES` the share that has passed at each bin's edge.
_LEFT = np.concatenate([np.arange(16, 2, -1) / 16, 2.0 ** -np.arange(3, 17), [0]])
_EDGES = np.interp(np.arange(2 * len(_LEFT) - 1) / 2, np.arange(len(_LEFT)), 1 - _LEFT)
# Implicit Euler steps in a quarter of a block. With fewer, V is too high for long ways.
_STEPS = 8
# The floor on a factor. The chain may be wrong that a channel leads nowhere.
_LEAST_FACTOR = 0.02
# V is solved for in this unit, which doubles the range that float32 holds.
_UNIT = 2.0**-100


class Place(NamedTuple):
    """Where a state lies."""

    key: UInt32[Array, "..."]  # a hash of the band and of the whole numbers in xd
    band: Int[Array, "..."]


def place_of(height: Scalar, xd: PyTree) -> Place:
    """The band and the key of a state. `height` is its score, on a scale from -1 at the
    start to 0 at the level."""
    # A whole score often lies on an edge, where two compilers could round differently.
    x = jnp.nan_to_num(height, nan=-2) * _ON_THE_WAY + _LEVEL + 1e-3
    inner = jnp.clip(x, _WIDE, FIRST_WIDE)
    x = inner + jnp.sign(x - inner) * 2 * jnp.log2(1 + jnp.abs(x - inner) / _MARGIN)
    band = jnp.clip(jnp.floor(x), 0, N_BANDS - 1).astype(jnp.int32)
    wholes = [
        jnp.where(x % 1 == 0, x, 0) if x.dtype.kind == "f" else x
        for x in jax.tree.leaves(xd)
    ]
    numbers = jnp.hstack([band, *(x.ravel().astype(jnp.int32) for x in wholes)])
    odd = (
        np.random.default_rng(0).integers(2**32, size=len(numbers), dtype=np.uint32) | 1
    )
    return Place((numbers.astype(jnp.uint32) * odd).sum(dtype=jnp.uint32), band)


class Cells(NamedTuple):
    """States get cells of their own in the order in which they are met. Once those run
    out, the other states of a band share one."""

    keys: UInt32[Array, " cells"]  # sorted
    numbers: Int[Array, " cells"]  # of the cell for each key
    bands: Int[Array, " cells"]  # by the number of a cell
    n_used: Count

    @classmethod
    def empty(cls) -> Self:
        numbers = np.arange(N_CELLS, dtype=np.int32)
        bands = np.where(numbers < N_BANDS, numbers, 0)
        own = np.full(N_CELLS, _NO_KEY), numbers, bands, np.int32(ENDED + 1)
        return cls(*jax.device_put(own))

    def find(self, place: Place) -> Int[Array, "..."]:
        at = jnp.zeros_like(place.band)
        for half in N_CELLS >> np.arange(1, N_CELLS.bit_length()):  # binary search
            at += jnp.where(
                self.keys[at + int(half)] <= place.key, int(half), 0
            ).astype(at.dtype)
        return jnp.where(self.keys[at] == place.key, self.numbers[at], place.band)

    def with_places(self, places: Place) -> "Cells":
        """The cells, with one more for each new place while there is room. Places in
        the wide bands get none, since they would use up all the cells."""
        is_new = self.find(places) < N_BANDS
        is_new &= (places.band >= _WIDE) & (places.band < FIRST_WIDE)

        def added() -> Cells:
            wanted = jnp.where(is_new, places.key, _NO_KEY)
            keys, firsts = jnp.unique(wanted, True, size=N_CELLS, fill_value=_NO_KEY)
            numbers = self.n_used + jnp.arange(N_CELLS, dtype=jnp.int32)
            numbers = jnp.where(keys != _NO_KEY, numbers, N_CELLS)
            bands = self.bands.at[numbers].set(places.band[firsts], mode="drop")
            keys = jnp.where(numbers < N_CELLS, keys, _NO_KEY)
            both = jnp.hstack([self.keys, keys]), jnp.hstack([self.numbers, numbers])
            keys, order = (x[:N_CELLS] for x in lax.sort_key_val(*both))
            n_used = self.n_used + (numbers < N_CELLS).sum(dtype=jnp.int32)
            return Cells(keys, order, bands, n_used)

        return lax.cond(is_new.any() & (self.n_used < N_CELLS), added, lambda: self)


class Guide(NamedTuple):
    cells: Cells
    edges: Float[Array, " bins"]  # where each bin ends; all inf if there is no guide
    log_chances: Float[Array, "bins cells"]
    factors: Float[Array, "bins cells channels"]

    @classmethod
    def none(cls, n_channels: int, dtype: DTypeLike) -> Self:
        shape = len(_EDGES) - 1, N_CELLS
        far, logs = np.full(shape[0], np.inf, dtype), np.zeros(shape, dtype)
        ones = np.ones((*shape, n_channels), dtype)
        return cls(Cells.empty(), *jax.device_put((far, logs, ones)))

    @property
    def is_on(self) -> Array:
        return self.edges[0] < jnp.inf

    def bin_at(self, t: Scalar) -> Count:
        return (self.edges <= t[..., None]).sum(-1, dtype=jnp.int32)

    def log_chance(self, place: Place, t: Array) -> Array:
        return self.log_chances[self.bin_at(t), self.cells.find(place)]


class Chain(NamedTuple):
    """A Markov chain on the cells. Its last channel holds all that is no random jump:
    forced jumps, and the flow from one band to another."""

    cells: Cells
    rates: Float[Array, "cells channels"]
    # A factor on each channel's rates in each of some equal parts of the run.
    seasons: Float[Array, "parts channels"]
    moves: Float[Array, "cells channels cells"]  # the chance of each destination


def solved(chain: Chain, t0: Scalar, t1: Scalar) -> Guide:
    """Kolmogorov's backward equation, dV/dt = -Q V, from V = 1 above the level at t1.

    Implicit Euler steps suit rates of any size. They solve with an M-matrix, which
    subtracts nothing, so that the tiniest chances keep their digits.
    """
    dtype, cell = chain.rates.dtype, np.arange(N_CELLS)
    leaves = 1 - np.eye(N_CELLS, dtype=dtype)

    def through_block(v: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        length, season = block
        q = jnp.einsum("ik,ikj->ij", chain.rates * season, chain.moves) * leaves
        q *= length * (t1 - t0) / (4 * _STEPS)
        # The transpose is dominant by columns, so LU exchanges no rows.
        factored = lu_factor((jnp.diag(1 + q.sum(1)) - q).T)

        def quarter(v: Array, _: None) -> tuple[Array, Array]:
            v = lax.fori_loop(0, _STEPS, lambda _, x: lu_solve(factored, x, 1), v)
            return v, v

        v, quarters = lax.scan(quarter, v, length=4, reverse=True)
        return v, quarters[1::2]  # at the middles of its two bins

    middles = 1 - (_LEFT[:-1] + _LEFT[1:]) / 2
    seasons = chain.seasons[(middles * len(chain.seasons)).astype(int)]
    last = ((chain.cells.bands >= _LEVEL) | (cell == ARRIVED)).astype(dtype) / _UNIT
    blocks = jnp.asarray(-np.diff(_LEFT), dtype), seasons
    v = lax.scan(through_block, last, blocks, reverse=True)[1].reshape(-1, N_CELLS)
    ratios = jnp.einsum("ikj,mj->mik", chain.moves[:, :-1], v) / v[..., None]
    factors = jnp.where(jnp.isfinite(ratios), jnp.maximum(ratios, _LEAST_FACTOR), 1)
    edges = (t0 + (t1 - t0) * _EDGES[1:].astype(dtype)).at[-1].set(jnp.inf)
    logs = jnp.log(jnp.maximum(v, jnp.finfo(dtype).tiny)) + float(np.log(_UNIT))
    return Guide(chain.cells, edges, logs, factors)
