"""The bootstrap filter of one individual: move the particles, weigh, and resample.

The product of the mean weights is an unbiased estimate of the likelihood. By Fisher's
identity, the weighted mean of the particles' scores tends to the gradient of its
logarithm (Poyiadjis, Doucet and Singh 2011).
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from pdmpjax._compilers.native.call import side_by_side
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.outputs import memory_of, whole_state
from pdmpjax._engine.core.parts import Count, Flag, Scalar, missing
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.pause import paused
from pdmpjax._model.per_path import for_path, has_sweep

from .alive import ENOUGH, Effort, Generation, generation
from .particle import Particle, RowIndex, offspring, score_of, started
from .problem import Filtering
from .proposal import Proposal
from .weights import Ancestry, Weights, normalised, systematic

# Where no particle can give a measurement, each gets this log-weight less its `gap`.
_LOG_OF_MISS = -30.0
# In a trial run, each resampling adds this multiple of another particle's deviation
# from the mean to each draw of the random effects. See `_jittered`.
_JITTER = 0.3


class Filtered(NamedTuple):
    """What a filter found. The fields up to `parents` have an axis of times."""

    # Each measurement's log-probability, given the earlier ones. Where no particle
    # could give the measurement, a finite stand-in says how far off the particles were.
    terms: Float[Array, "*individuals times"]
    ess: Float[Array, "*individuals times"]  # zero for a miss
    slopes: Float[Array, "*individuals times directions"]  # of the terms
    states: Any  # (xc, xd) of the particles that are kept
    parents: Int[Array, "*individuals times particles"] | None  # of each kept particle
    status: Int[Array, "*individuals kept"]
    t_final: Float[Array, "*individuals kept"]
    # The last fields describe the particles at the end, and are None unless asked for.
    log_weights: Float[Array, "*individuals particles"] | None = None
    draws: Float[Array, "*individuals particles effects"] | None = None
    ends: Any = None  # (xc, xd, t, memory) of equally weighted ones, in random order


class _Between(NamedTuple):
    """The state of the filter between two times."""

    time: Count
    last: Generation
    parents: Int[Array, " particles"]
    draws: Float[Array, "particles effects"] | None  # of the next offspring
    score: Float[Array, " directions"]
    spare: Count  # further batches that may be spent on the effective size
    has_missed: Flag
    is_sound: Flag
    ancestry: Ancestry | None  # only for a random start
    found: Filtered


def bootstrap(
    driver: Driver,
    problem: Filtering,
    proposal: Proposal | None,
    individual: Count,
    seed: Seed,
    is_trial: bool = False,
) -> Filtered:
    """The particle filter, or sequential Monte Carlo, over one individual's times.

    At each time, particle i moves by the model and gets the weight w_i = p(y | x_i).
    The mean weight estimates p(y | earlier data), and the particles are then resampled
    in proportion to their weights.

    An `individual` of -1 is padding, and costs nothing. A trial only looks for the
    posterior of the random effects, and is not unbiased.
    """
    n_times = jnp.where(individual < 0, 0, problem.panel.n_times[individual])
    one_time = functools.partial(
        _one_time, driver, problem, proposal, individual, seed, is_trial
    )
    end = lax.while_loop(
        lambda x: (x.time < n_times) & x.is_sound,
        one_time,
        _first(driver, problem, proposal, individual, seed),
    )
    particles, found = end.last.particles, end.found
    paths = driver.paths(particles.lane)
    shown = jnp.arange(len(found.status))
    if len(shown) < problem.n_particles:  # a failed particle must be among those shown
        shown = shown.at[0].set(jnp.argmax(paths.status))
    found = found._replace(status=paths.status[shown], t_final=paths.t[shown])
    if problem.keeps_ends:
        found = found._replace(ends=_ends(driver, problem, particles, individual, seed))
    if is_trial or problem.keeps_ancestors:
        found = found._replace(log_weights=particles.log_weight, draws=particles.draw)
    return found


def _ends(
    driver: Driver,
    problem: Filtering,
    particles: Particle,
    individual: Count,
    seed: Seed,
) -> tuple:
    count, bits = problem.n_particles, draws.derive(seed, Stream.NOISE, 0)
    weights = normalised(particles.log_weight).relative
    chosen = systematic(weights, draws.uniform(bits, weights.dtype), count)
    slots = (jnp.arange(problem.n_kept, dtype=jnp.uint32) + bits[1] % count) % count

    def end(slot: Count) -> tuple:
        path = jax.tree.map(lambda x: x[slot], driver.paths(particles.lane))
        own = for_path(problem, individual)
        return *whole_state(own, path), path.t, memory_of(own, path)

    return side_by_side(end)(chosen[draws.scattered(slots, count)])


def _first(
    driver: Driver,
    problem: Filtering,
    proposal: Proposal | None,
    individual: Count,
    seed: Seed,
) -> _Between:
    count, n_times = problem.n_particles, problem.panel.ts.shape[1]
    signature, slots = problem.signature, jnp.arange(count, dtype=jnp.int32)
    zeros = functools.partial(jnp.zeros, dtype=signature.dtype)
    lane = jax.eval_shape(
        lambda: started(driver, problem, RowIndex(*[individual] * 3), seed)
    )
    lane = driver.with_paths(lane, paused(driver.paths(lane)))
    lanes = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), lane)
    own = proposal and side_by_side(functools.partial(proposal.draw, seed))(slots)
    n_kept = count if problem.keeps_ancestors else problem.n_kept
    states = jax.tree.map(
        lambda x: jnp.full((n_times, n_kept, *x.shape), missing(x.dtype), x.dtype),
        (signature.xc.shapes, signature.xd.shapes) if n_kept else None,
    )
    found = Filtered(
        zeros(n_times),
        zeros(n_times) + jnp.nan,
        zeros((n_times, driver.n_tangents)),
        states,
        jnp.broadcast_to(slots, (n_times, count)) if problem.keeps_ancestors else None,
        jnp.zeros(max(problem.n_kept, 1), jnp.int32),
        zeros(max(problem.n_kept, 1)),
    )
    particles = Particle(lanes, own, zeros(count), zeros(count))
    flags = jnp.array(False), jnp.array(True)
    score, spare = zeros(driver.n_tangents), jnp.int32(ENOUGH)
    weights = Weights(zeros(count), zeros(()), zeros(()))
    nobody = Generation(particles, jnp.int32(0), weights, particles)
    is_random = any(map(callable, problem.start)) or has_sweep(problem.start)
    ancestry = (
        Ancestry.first(driver.paths(lanes)) if is_random and problem.resamples else None
    )
    return _Between(
        jnp.int32(0), nobody, slots, own, score, spare, *flags, ancestry, found
    )


def _one_time(
    driver: Driver,
    problem: Filtering,
    proposal: Proposal | None,
    individual: Count,
    seed: Seed,
    is_trial: bool,
    now: _Between,
) -> _Between:
    """Move and weigh the particles up to the next measurement, and choose the parents
    of the next generation.
    """
    seed, count = draws.derive(seed, Stream.PATH, now.time), problem.n_particles
    new = _offspring(driver, problem, proposal, individual, seed, now)
    particles, weights = new.particles, new.weights
    is_missed = weights.log_mean == -jnp.inf
    # If no particle can give the measurement, those that come nearest go on.
    logs, shares = lax.cond(
        is_missed,
        lambda: (x := _LOG_OF_MISS - particles.gap, normalised(x)),
        lambda: (particles.log_weight, weights),
    )
    bits = draws.derive(seed, Stream.CHANNEL, 0)
    has_next = problem.resamples & (now.time + 1 < problem.panel.n_times[individual])
    chosen = lax.cond(
        has_next | bool(problem.n_kept),
        lambda: systematic(shares.relative, draws.uniform(bits, logs.dtype), count),
        lambda: jnp.zeros_like(now.parents),
    )
    score = now.score
    if driver.n_tangents:
        share = shares.relative[:, None]
        scores = jnp.where(share > 0, share * score_of(particles.lane), 0)
        score = scores.sum(0) / share.sum()
    ancestry, ess = now.ancestry, weights.ess
    if ancestry is not None:
        scattered = chosen[draws.scattered(jnp.arange(count), count)]
        ancestry, worth = ancestry.after(driver.paths(particles.lane), scattered)
        ess = jnp.minimum(ess, worth.astype(ess.dtype))
    row = now.found._replace(
        terms=shares.log_mean,
        ess=ess,
        slopes=score - now.score,
        states=_kept(driver, problem, particles, chosen, bits),
        parents=now.parents if problem.keeps_ancestors else None,
    )
    rows = jax.tree.map(lambda a, b: a.at[now.time].set(b), now.found[:5], row[:5])
    parents, own = now.parents, particles.draw
    if problem.resamples:
        # A slot decides its first wait (`_first_wait`). Scattering the copies of one
        # parent over the slots gives them waits of every length.
        parents = chosen[draws.scattered(jnp.arange(count), count)]
    if own is not None:
        own = (
            _jittered(own, parents, bits)
            if is_trial and problem.resamples
            else own[parents]
        )
    return _Between(
        now.time + 1,
        new._replace(particles=particles._replace(log_weight=logs), weights=shares),
        parents,
        own,
        score,
        now.spare + 2 - new.n_batches,
        now.has_missed | is_missed,
        ~driver.status(particles.lane).any() & (weights.log_mean < jnp.inf),
        ancestry,
        Filtered._make((*rows, *now.found[5:])),
    )


def _offspring(
    driver: Driver,
    problem: Filtering,
    proposal: Proposal | None,
    individual: Count,
    seed: Seed,
    now: _Between,
) -> Generation:
    count, has_own_starts = problem.n_particles, has_sweep(problem)
    parents = side_by_side(lambda i: jax.tree.map(lambda x: x[i], now.last.particles))(
        now.parents
    )
    log_mean = now.last.weights.log_mean

    def child(seed: Seed, slot: Count, old: Particle, draw: Any) -> tuple:
        # Threefry gives independent numbers for any two keys, however near.
        own = seed[0], seed[1] + slot.astype(jnp.uint32)
        index = individual
        if has_own_starts:
            index += len(problem.panel.ts) * draws.scattered(slot, count)
        place = RowIndex(individual, now.time, index)
        new, work = offspring(
            driver,
            problem,
            proposal,
            place,
            own,
            old.lane,
            draw,
            _first_wait(seed, slot, count, old.gap.dtype),
        )
        carried = 0 if problem.resamples else old.log_weight - log_mean
        return new._replace(log_weight=new.log_weight + carried), work

    def batch(seed: Seed) -> tuple:
        slots = jnp.arange(count, dtype=jnp.int32)
        return side_by_side(functools.partial(child, seed))(slots, parents, now.draws)

    # The effort may depend on earlier times without causing a bias. After a miss no
    # more batches are drawn: the likelihood is zero anyway, and far from the data every
    # measurement would need them.
    insists = problem.resamples & ~now.has_missed
    ess: Scalar = jnp.where(insists & (now.spare > 0), min(ENOUGH, count / 4), 0)
    hits = jnp.where(insists, min(ENOUGH, count), 0)
    return generation(
        driver, batch, seed, Effort(hits, ess, problem.most_work), now.last
    )


def _first_wait(seed: Seed, slot: Count, count: int, dtype: DTypeLike) -> Scalar:
    """A slot's first unit exponential wait, by systematic sampling: the slots'
    quantiles are evenly spaced, and share one random shift modulo 1.

    Each wait alone is exponential, which is all that an unbiased estimate needs.
    Together they have less noise than independent ones. And neighbours in a vector
    register then mostly agree on whether to jump, so that few wait for the others.
    """
    high, low = draws.derive(seed, Stream.DELAY, 0)
    turned = high + slot.astype(np.uint32) * np.uint32(2**32 // count)
    return draws.exponential((turned, low), dtype)


def _kept(
    driver: Driver, problem: Filtering, particles: Particle, chosen: Array, bits: Seed
) -> PyTree:
    """The states to store at this time: `n_kept` resampled ones, or with
    `keeps_ancestors` those of all particles, before resampling."""
    count, paths = problem.n_particles, driver.paths(particles.lane)
    if problem.keeps_ancestors:
        chosen = jnp.arange(count)
    elif not problem.n_kept:
        return None
    elif problem.n_kept < count:
        steps = jnp.arange(problem.n_kept, dtype=jnp.int32) * (count // problem.n_kept)
        chosen = chosen[(steps + (bits[1] % count).astype(jnp.int32)) % count]

    def state(slot: Count) -> tuple:
        return whole_state(problem, jax.tree.map(lambda x: x[slot], paths))

    return side_by_side(state)(chosen)


def _jittered(old: Array, parents: Array, bits: Seed) -> Array:
    """The parents' draws, shaken so that they keep about their mean and covariance, and
    do not dwindle to a few (Liu and West 2001)."""
    count, new = len(old), old[parents]
    offset = count // 4 + (bits[1] % max(count // 2, 1)).astype(jnp.int32)
    others = old[(jnp.arange(count, dtype=jnp.int32) + offset) % count] - old.mean(0)
    kept = math.sqrt(1 - _JITTER**2)
    return kept * new + (1 - kept) * new.mean(0) + _JITTER * others
