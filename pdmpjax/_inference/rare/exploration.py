"""Measuring a Markov chain on the cells of the state, however unlikely they are.

Each sweep starts brief experiments from the cells that have had the fewest. An
experiment makes all open channels equally likely, and ends at its first jump. So the
sweeps find every way to the event that single jumps lead to, whatever the score says.
A channel's rate in a cell is the integral of the model's own rate over the time spent
there, which has no sampling error.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar, select
from pdmpjax._inference.filter.weights import normalised, systematic

from .guide import (
    ARRIVED,
    ENDED,
    FIRST_WIDE,
    N_CELLS,
    Cells,
    Chain,
    Guide,
    Place,
    solved,
)
from .stages import SIZE, Particles, Stage, Stages

# A sweep leads one jump further, so this limits the length of the way to the event.
_MOST_SWEEPS = 192
# A cell counts as measured after this many experiments for each channel.
_ENOUGH = 16
# The search ends after this many sweeps in a row that find no unmeasured cell. With
# fewer it could stop early, since it may take several jumps to cross a band.
_PATIENCE = 6
# The rates may differ between this many equal parts of the run.
_PARTS = 16
# An experiment's time limit, as a share of the run, is log-uniform between these two.
_SHORTEST, _LONGEST = 2.0**-10, 2.0**-3
# A fast flow may cut that limit to this share, which float32 can still add to the time.
_BRIEFEST = 2.0**-18
# The least duration of an experiment, as a share of the longest that it could have.
_INSTANT = 1e-5
# To find rare kinds of a random start, each start is chosen from `_START_BATCHES`
# draws. A round then takes enough draws that, weighted by their chance of the event,
# their effective number is `_USEFUL_STARTS`.
_START_BATCHES, _USEFUL_STARTS = 256, 256


class Survey(NamedTuple):
    """The experiments so far. Each is weighted by the inverse of its time limit."""

    n_sweeps: Count
    n_idle: Count  # the last sweeps in a row that found no unmeasured cell
    goes_on: Flag
    particles: Particles  # from which the next sweep starts
    cells: Cells
    visits: Float[Array, " cells"]
    times: Float[Array, "cells parts"]
    # The integrals of the rates. For the chain's last channel they are counts.
    by_cell: Float[Array, "cells channels"]
    by_part: Float[Array, "parts channels"]
    # Each experiment's moves by the flow and by its jump, as flat indices of
    # `Chain.moves`, and its weight.
    moves: Int[Array, "sweeps 2 particles"]
    weights: Float[Array, "sweeps particles"]


class Explored(NamedTuple):
    guide: Guide
    is_closed: Flag  # every state that the sweeps led to has been measured
    log_chance: Scalar  # of the event in the chain, and -inf if that cannot reach it
    n_draws: Count  # of a random start, for each that a round is to keep


def explore(stages: Stages, seed: Seed) -> Explored:
    problem, plain = stages.job.problem, stages.plain
    span = problem.t0, problem.t1
    novelty = eqx.Partial(_novelty, jnp.sort(stages.begin(seed).place.key))
    starts, logs = stages.begin_by(novelty, _START_BATCHES, seed)
    until = compiled(_any_time, outermost=False)(span, seed)
    # Running the starts to random times gives the usual states at all times.
    aged = stages.run(starts, plain._replace(until=until), seed)

    def sweep(old: Survey) -> Survey:
        until, pace, own = compiled(_experiments, outermost=False)(old, span, seed)
        stage = stages.run(old.particles, plain._replace(until=until, pace=pace), own)
        return compiled(_added, outermost=False)(old, pace, stage, span, own)

    first = compiled(_first, outermost=False)(starts, aged, stages.n_channels, span)
    survey = stages.repeat(lambda now: now.goes_on, sweep, first)
    return compiled(_explored, outermost=False)(survey, span, starts, logs)


def _novelty(usual: Array, place: Place, t: Array) -> Array:
    """The log-weight for choosing a start. A place that none of the `usual` starts has
    weighs as much as all `SIZE` of them together."""
    is_usual = usual[jnp.searchsorted(usual, place.key)] == place.key
    return jnp.where(is_usual, 0, math.log(SIZE)).astype(t.dtype)


def _uniform(seed: Seed, like: Scalar) -> Float[Array, " particles"]:
    return draws.uniform(draws.derive(seed, Stream.NOISE, jnp.arange(SIZE)), like.dtype)


def _any_time(span: tuple[Scalar, Scalar], seed: Seed) -> Array:
    return span[0] + (span[1] - span[0]) * _uniform(seed, span[0])


def _first(starts: Particles, aged: Stage, n_channels: int, span: tuple) -> Survey:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, span[0].dtype)

    cells = Cells.empty().with_places(starts.place).with_places(aged.particles.place)
    sums = (
        zeros(N_CELLS, _PARTS),
        zeros(N_CELLS, n_channels + 1),
        zeros(_PARTS, n_channels + 1),
    )
    moves = jnp.zeros((_MOST_SWEEPS, 2, SIZE), jnp.int32), zeros(_MOST_SWEEPS, SIZE)
    empty = Survey(
        jnp.int32(0),
        jnp.int32(0),
        jnp.array(True),
        starts,
        cells,
        zeros(N_CELLS),
        *sums,
        *moves,
    )
    return _chosen(empty, aged, span, zeros() + 0.5)


def _experiments(now: Survey, span: tuple, seed: Seed) -> tuple[Array, Array, Seed]:
    """The end time and the pace of each experiment, and the sweep's seed. None lasts
    much longer than the flow has been seen to take to leave its cell."""
    own, t = draws.derive(seed, Stream.DELAY, now.n_sweeps), now.particles.final.t
    share = _SHORTEST * (_LONGEST / _SHORTEST) ** _uniform(own, t)
    cell = now.cells.find(now.particles.place)
    stay = now.times.sum(1)[cell] / now.by_cell[cell, -1]
    share = jnp.fmin(share, jnp.maximum(2 * stay / (span[1] - span[0]), _BRIEFEST))
    length = share * (span[1] - span[0])
    return t + length, 2 / length, own


def _part(t: Array, span: tuple) -> Array:
    share = (t - span[0]) / (span[1] - span[0])
    return jnp.clip(_PARTS * jnp.nan_to_num(share), 0, _PARTS - 1).astype(jnp.int32)


def _added(old: Survey, pace: Array, stage: Stage, span: tuple, seed: Seed) -> Survey:
    before, after = old.particles, stage.particles
    n_channels, t = stage.tally.fired.shape[1], after.final.t
    jumped_from = Place(after.memory["key_before"], after.memory["band_before"])
    is_sound = after.final.status == 0
    # An arrival at t1 itself belongs to the chain's terminal condition, and is no move.
    has_arrived = stage.has_arrived & (t < span[1])
    goes_on = is_sound & ~has_arrived & ~after.has_ended
    cells = old.cells.with_places(select(goes_on, after.place, before.place))
    first = cells.find(before.place)
    last = jnp.where(after.has_ended, ENDED, cells.find(after.place))
    last = jnp.where(has_arrived, ARRIVED, last)
    is_random = stage.tally.fired.any(1)
    middle = cells.find(jumped_from)
    middle = jnp.where(old.visits[middle] > 0, middle, first)
    middle = jnp.where(is_random, middle, last)
    channel = jnp.where(is_random, stage.tally.fired.argmax(1), n_channels)
    shape = N_CELLS, n_channels + 1, N_CELLS
    ways = (first, n_channels, middle), (middle, channel, last)
    moves = jnp.stack([jnp.ravel_multi_index(x, shape, "clip") for x in ways])
    moves = jnp.where(jnp.stack([first != middle, is_random]) & is_sound, moves, -1)

    weight = jnp.where(is_sound, pace * (span[1] - span[0]), 0)
    integrals = jnp.column_stack([stage.tally.exposures, first != middle])
    integrals = jnp.where(is_sound[:, None], weight[:, None] * integrals, 0)
    part = _part((before.final.t + t) / 2, span)
    # A forced jump that comes at once must give a high rate, and not 0 / 0.
    elapsed = jnp.maximum(t - before.final.t, ~is_random * _INSTANT / pace)
    elapsed = jnp.where(is_sound, weight * elapsed, 0)
    new = Survey(
        old.n_sweeps + 1,
        old.n_idle,
        old.goes_on,
        before,
        cells,
        old.visits.at[first].add(1),
        old.times.at[first, part].add(elapsed),
        old.by_cell.at[first].add(integrals),
        old.by_part.at[part].add(integrals),
        old.moves.at[old.n_sweeps].set(moves.astype(jnp.int32)),
        old.weights.at[old.n_sweeps].set(weight),
    )
    u = draws.uniform(draws.derive(seed, Stream.CHANNEL, 0), t.dtype)
    return _chosen(new, stage, span, u)


def _chosen(now: Survey, stage: Stage, span: tuple, u: Scalar) -> Survey:
    """Choose the particles of the next sweep. A cell's share falls with its visits.
    Within a cell, early and late particles get equal shares, so that some always have
    time to go further."""
    pool = jax.tree.map(lambda *x: jnp.concatenate(x), now.particles, stage.particles)
    t, cell = pool.final.t, now.cells.find(pool.place)
    has_arrived = jnp.pad(stage.has_arrived, (SIZE, 0))
    is_open = (pool.final.status == 0) & ~pool.has_ended & ~has_arrived & (t < span[1])
    part = _part(t, span)
    counts = jnp.zeros_like(now.times).at[cell, part].add(is_open)
    n_parts, n_channels = (counts > 0).sum(1), now.by_cell.shape[1]
    needs = 1 / (now.visits + n_channels) / n_parts
    weights = jnp.where(is_open, needs[cell] / counts[cell, part], 0)
    is_unknown = (n_parts > 0) & (now.visits < _ENOUGH * n_channels)
    n_idle = jnp.where(is_unknown.any(), 0, now.n_idle + 1)
    return now._replace(
        n_idle=n_idle,
        goes_on=(n_idle < _PATIENCE) & (now.n_sweeps < _MOST_SWEEPS),
        particles=pool.take(systematic(weights, u, SIZE)),
    )


def _explored(survey: Survey, span: tuple, starts: Particles, logs: Array) -> Explored:
    """`starts` include the rare kinds, and `logs` are their log-weights."""
    guide = _guide(survey, span)
    chances = guide.log_chance(starts.place, starts.final.t)
    mean, square = (normalised(logs + k * chances).log_mean for k in (1, 2))
    # Weighted by their chances, this many draws are worth `_USEFUL_STARTS` starts.
    n_draws = jnp.ceil(jnp.exp(square - 2 * mean) * _USEFUL_STARTS / SIZE)
    is_closed = (survey.n_idle >= _PATIENCE) & (survey.cells.n_used < N_CELLS)
    # An event at the end may come from far above the level, where states share cells.
    is_closed &= ~survey.visits[FIRST_WIDE:ARRIVED].any()
    return Explored(
        guide,
        is_closed,
        jnp.where(chances.max() > guide.log_chances[0, ENDED], mean, -jnp.inf),
        jnp.clip(n_draws, 1, 4 * _START_BATCHES).astype(jnp.int32),
    )


def _guide(survey: Survey, span: tuple) -> Guide:
    """The guide of the measured chain. Each rate is a factor for its cell times one for
    its part of the run (`seasons`), found by iterative proportional fitting. A part
    that no experiment has seen keeps the factor 1."""

    def rates_for(seasons: Array) -> Array:
        time = survey.times @ seasons
        return jnp.where(time > 0, survey.by_cell / time, 0)

    def improved(_: int, seasons: Array) -> Array:
        expected = survey.times.T @ rates_for(seasons)
        prior = 1e-3 * expected.mean(0) + jnp.finfo(expected.dtype).tiny
        return (survey.by_part + prior) / (expected + prior)

    seasons = lax.fori_loop(0, 16, improved, jnp.ones_like(survey.by_part))
    shape = N_CELLS, seasons.shape[1], N_CELLS
    counts = jnp.zeros(shape, seasons.dtype).ravel().at[survey.moves]
    weights = jnp.broadcast_to(survey.weights[:, None], survey.moves.shape)
    counts = counts.add(weights, mode="drop", wrap_negative_indices=False).reshape(
        shape
    )
    # A cell from which nothing was started would pass for one that cannot be left.
    counts *= (survey.visits > 0).at[np.array([ARRIVED, ENDED])].set(True)
    totals = counts.sum(2, keepdims=True)
    # A channel that was never seen to fire is taken to change nothing.
    moves = jnp.where(
        totals > 0, counts / totals, jnp.eye(N_CELLS, dtype=totals.dtype)[:, None]
    )
    return solved(Chain(survey.cells, rates_for(seasons), seasons, moves), *span)
