"""Drawing particles until enough of them explain a measurement.

With no noise in a measurement, a rare transition can leave no particle. So the same
parents have further batches of offspring, until the batches hold enough hits. The batch
that ends the search is likelier than the others to be a good one, and is left out. The
rest are exchangeable, so their mean weight is unbiased. This is the alive filter of Del
Moral, Jasra, Lee, Yau and Zhang (2015), in batches and with a limit of work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from pdmpjax._compilers.native.call import side_by_side
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar, select
from pdmpjax._engine.run.lanes import Driver

from .particle import Particle
from .weights import Weights, normalised

# The number of hits, or particles of positive weight, that is wanted. It estimates a
# probability to 18%, and the chance that all the hits fall in the batch that is left
# out is below 1e-9.
ENOUGH = 32
# The limit of work cannot end a search before this many batches have been kept.
_LEAST_BATCHES = 8


class Effort(NamedTuple):
    """The totals of a search's batches, or the totals at which it is to stop."""

    hits: Count  # particles with any weight
    ess: Scalar  # the sum of the batches' effective sizes
    work: Count  # in passes


class Generation(NamedTuple):
    """Each slot holds one of its parent's offspring, with the sum of their weights."""

    particles: Particle
    n_batches: Count
    weights: Weights
    # A buffer that holds the earlier batches while the next is drawn. It is handed from
    # one time to the next, so that a time with a single batch does not pay to fill it.
    earlier: Particle


class _Drawing(NamedTuple):
    kept: Generation
    found: Effort
    goes_on: Flag


def generation(
    driver: Driver,
    batch: Callable[[Seed], tuple[Particle, Int[Array, " particles"]]],
    seed: Seed,
    wanted: Effort,
    used: Generation,
) -> Generation:
    """Draw batches until they have the `wanted` hits and effective size, or have spent
    the `wanted` work.

    `batch(seed)` gives an offspring of each parent, and the passes that it took. The
    `used` generation only lends its buffers.
    """

    def one_more(search: _Drawing) -> _Drawing:
        old, so_far = search.kept, search.found
        own = draws.derive(seed, Stream.PATH, old.n_batches)
        new, work = batch(own)
        weights = normalised(new.log_weight)
        hits = (new.log_weight > -jnp.inf).sum(dtype=jnp.int32)
        found = Effort(
            so_far.hits + hits,
            so_far.ess + weights.ess,
            so_far.work + work.sum(dtype=jnp.int32),
        )
        is_enough = (found.hits >= wanted.hits) & (found.ess >= wanted.ess)
        is_spent = (found.work >= wanted.work) & (old.n_batches >= _LEAST_BATCHES)
        failed = driver.status(new.lane).any() | ~(weights.log_mean < jnp.inf)
        goes_on = ~(is_enough | is_spent | failed)
        kept = lax.cond(
            (old.n_batches > 0) & ~failed,
            lambda: _merged(old, new, goes_on, own),
            lambda: Generation(new, jnp.int32(1), weights, old.earlier),
        )
        earlier = lax.cond(goes_on, lambda: kept.particles, lambda: kept.earlier)
        return _Drawing(kept._replace(earlier=earlier), found, goes_on)

    none, zero = jnp.int32(0), jnp.zeros_like(used.weights.ess)
    empty = used._replace(n_batches=none)
    first = _Drawing(empty, Effort(none, zero, none), jnp.array(True))
    kept = lax.while_loop(lambda x: x.goes_on, one_more, first).kept
    log_mean = kept.weights.log_mean - jnp.log(kept.n_batches.astype(zero.dtype))
    return kept._replace(weights=kept.weights._replace(log_mean=log_mean))


def _merged(old: Generation, new: Particle, counts: Flag, seed: Seed) -> Generation:
    """Add a batch by weighted reservoir sampling: a new particle takes its slot with
    the probability w_new / (w_old + w_new). If neither has weight, the smaller `gap`
    wins. Where `counts` is false, the batch is left out."""

    def one_slot(slot: Count, old: Particle, new: Particle) -> Particle:
        log = jnp.where(counts, new.log_weight, -jnp.inf)
        total = jnp.logaddexp(old.log_weight, log)
        u = draws.uniform(draws.derive(seed, Stream.CHANNEL, slot), log.dtype)
        is_nearer: Bool[Array, ""] = (total == -jnp.inf) & (new.gap < old.gap)
        taken: Any = (u < jnp.exp(log - total)) | (counts & is_nearer)
        return select(taken, new, old)._replace(log_weight=total)

    slots = jnp.arange(len(new.gap), dtype=jnp.int32)
    particles = side_by_side(one_slot)(slots, old.earlier, new)
    weights = normalised(particles.log_weight)
    return Generation(particles, old.n_batches + counts, weights, old.earlier)
