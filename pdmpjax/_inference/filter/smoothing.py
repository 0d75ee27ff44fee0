"""Whole hidden paths, given all of an individual's data.

A particle's line of ancestors is such a path, but resampling leaves the particles of
one filter few ancestors at early times. Joining pieces of different lines would not
give a path, since the flow between jumps is deterministic. So further filters are run,
and each gives its share of the paths, in proportion to its estimate of the likelihood.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar, missing
from pdmpjax._engine.run.lanes import Driver

from .individuals import Individuals, each_individual, filter_some
from .problem import Filtering
from .weights import normalised

# Filters are run until the effective number of ancestors at the first time is this many
# for each path. Few paths then share an ancestor.
ANCESTORS_PER_PATH = 2
# The limit on filters. If the paths still have few ancestors then, `smooth` warns.
_MOST_FILTERS = 1024


class Smoothed(NamedTuple):
    states: Any  # (xc, xd), with the axes (individuals, paths, times, ...)
    status: Int[Array, "*individuals"]
    t_final: Float[Array, "*individuals"]
    log_total: Float[Array, "*individuals"]  # of the sum of the filters' likelihoods
    # The log of the sum of squares of each first ancestor's part of that total.
    log_squares: Float[Array, "*individuals"]
    n_filters: Int[Array, "*individuals"]

    @property
    def n_ancestors(self) -> Array:
        """The effective number of distinct ancestors at the first time."""
        count = jnp.exp(2 * self.log_total - self.log_squares)
        return jnp.where(self.log_total > -jnp.inf, count, 0)


def smooth_some(
    driver: Driver, problem: Filtering, seed: Seed, individuals: Individuals
) -> Smoothed:
    """Draw `problem.n_kept` smoothed paths for each of the `individuals`."""
    return each_individual(
        lambda i: _smooth(driver, problem, seed, i), problem, individuals
    )


def _smooth(
    driver: Driver, problem: Filtering, seed: Seed, individual: Count
) -> Smoothed:
    n_paths, signature = problem.n_kept, problem.signature
    problem = problem.replace(n_kept=0, keeps_ancestors=True, keeps_ends=False)

    def goes_on(now: Smoothed) -> Flag:
        is_few = now.n_ancestors < ANCESTORS_PER_PATH * n_paths
        # Data that the first few filters all miss are taken to be impossible.
        most = jnp.where(now.log_total > -jnp.inf, _MOST_FILTERS, 4)
        return is_few & (now.status == 0) & (now.n_filters < most) & (individual >= 0)

    def one_more(now: Smoothed) -> Smoothed:
        own = draws.derive(seed, Stream.JUMP, now.n_filters)
        # Under `vmap` a finished individual stays in the loop. As -1 it costs nothing.
        who = jnp.where(goes_on(now), individual, -1)
        found = filter_some(driver, problem, own, who[None])
        found = jax.tree.map(lambda x: x[0], found)
        log = jnp.where((found.ess == 0).any(), -jnp.inf, found.terms.sum())
        keys = jax.random.split(draws.key_for(own, Stream.NOISE, individual))
        states, log_share = _lines(found, keys[0], n_paths)
        total = jnp.logaddexp(now.log_total, log)
        taken = jax.random.uniform(keys[1], (n_paths,), log.dtype) < jnp.exp(
            log - total
        )
        states = jax.vmap(lambda *x: lax.cond(x[0], lambda: x[1], lambda: x[2]))(
            taken, states, now.states
        )
        squares = jnp.logaddexp(now.log_squares, 2 * log + log_share)
        ends = found.status[0], found.t_final[0]
        return Smoothed(states, *ends, total, squares, now.n_filters + 1)

    shape, none = (n_paths, problem.panel.ts.shape[1]), jnp.int32(0)
    blank = jax.tree.map(
        lambda x: jnp.full((*shape, *x.shape), missing(x.dtype), x.dtype),
        (signature.xc.shapes, signature.xd.shapes),
    )
    nothing = jnp.full((), -jnp.inf, signature.dtype)
    first = Smoothed(blank, none, problem.t0, nothing, nothing, none)
    return lax.while_loop(goes_on, one_more, first)


def _lines(found: Any, key: Array, n_paths: int) -> tuple[Any, Scalar]:
    """The states along lines of ancestors that are drawn by the last weights, and the
    log of the chance that two such lines share their first ancestor."""
    weights = normalised(found.log_weights).relative
    weights, count = weights / weights.sum(), len(weights)
    chosen = jax.random.choice(key, count, (n_paths,), p=weights)

    def back(slots: Array, generation: tuple) -> tuple[Array, Any]:
        states, parents = generation
        return parents[slots], jax.tree.map(lambda x: x[slots[chosen]], states)

    last = jnp.arange(count, dtype=jnp.int32)
    firsts, states = lax.scan(back, last, (found.states, found.parents), reverse=True)
    shares = jnp.zeros_like(weights).at[firsts].add(weights)
    states = jax.tree.map(lambda x: x.swapaxes(0, 1), states)
    return states, jnp.log(jnp.square(shares).sum())
