"""A trial that finds the levels for splitting.

From each level, the particles first run on to see how high they get. The next level is
what the best quarter reach, and the same paths are then run again to pause there. The
estimate comes from other paths, so choosing the levels does not bias it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar, select
from pdmpjax._inference.filter.weights import normalised, systematic

from .guide import Guide
from .rounds import MOST_LEVELS, Tuning, favours, highest
from .stages import SIZE, Particles, Stage, Stages, Trouble

# The share of the particles that is to reach each next level. The work for a given
# error is least near a fifth, and changes little around it.
_SHARE = 1 / 4
# Once this share reaches the user's level, one more level below it would gain nothing.
_LAST_SHARE = 1 / 12
# A gain in score of less than this share of the way that is left counts as rounding.
_LEAST_GAIN = 1e-3
# This many runs in a row with no gain end the search, and leave it to `factors.py`.
_MOST_IDLE = 2


class Ascent(NamedTuple):
    levels: Float[Array, " levels"]
    n_levels: Count
    height: Scalar  # the last level, or at first the usual score at the start
    n_idle: Count  # runs in a row in which no particle got further
    is_found: Flag
    highest: Scalar
    work: Scalar
    trouble: Trouble


def next_level(
    bests: Float[Array, " particles"], height: Scalar, level: Scalar, share: float
) -> Scalar:
    """The score that the best `share` of the particles reach. If too few got above
    `height`, it is the lowest score among those that did, or inf if none did."""
    least = jnp.minimum(height + _LEAST_GAIN * (level - height), level)
    lowest = jnp.where(bests >= least, bests, jnp.inf).min()
    return jnp.maximum(jnp.sort(bests)[-int(share * SIZE)], lowest)


def usual_score(particles: Particles) -> Scalar:
    usual = jnp.median(particles.memory["best"])
    return jnp.maximum(usual, -(jnp.finfo(usual.dtype).max ** 0.5))


def find_levels(stages: Stages, tuning: Tuning, seed: Seed) -> Ascent:
    """The trial of adaptive multilevel splitting: each level is a quantile of the
    scores reached from the last.
    """
    steering, none = stages.plain._replace(guide=tuning.guide), jnp.int32(0)
    top = steering.target

    def goes_on(state: tuple[Ascent, Particles]) -> Flag:
        return compiled(_goes_on, outermost=False)(state[0])

    def one_more(state: tuple[Ascent, Particles]) -> tuple[Ascent, Particles]:
        old, particles = state
        own = draws.derive(seed, Stream.JUMP, old.n_levels * _MOST_IDLE + old.n_idle)
        free = stages.run(particles, steering, own)
        new = compiled(_judged, outermost=False)(old, free, stages.level)

        def at_new_level() -> Particles:
            paused = stages.run(particles, steering._replace(target=new.height), own)
            return compiled(_arrived, outermost=False)(tuning.guide, paused, particles)

        return new, stages.either(
            new.n_levels > old.n_levels, at_new_level, lambda: particles
        )

    particles, _ = tuning.begin(stages, seed)
    height = compiled(usual_score, outermost=False)(particles)
    facts = jnp.array(False), -top, jnp.zeros_like(top), stages.no_trouble()
    return stages.repeat(
        goes_on,
        one_more,
        (Ascent(tuning.levels, none, height, none, *facts), particles),
    )[0]


def _goes_on(now: Ascent) -> Flag:
    is_open = (now.n_idle < _MOST_IDLE) & (now.n_levels < MOST_LEVELS - 1)
    return (
        ~now.is_found
        & is_open
        & (now.trouble.status == 0)
        & (now.highest == now.highest)
    )


def _judged(old: Ascent, free: Stage, level: Scalar) -> Ascent:
    height = next_level(free.particles.memory["best"], old.height, level, _SHARE)
    is_idle = ~(height < jnp.inf)
    is_found = (free.has_arrived.mean() >= _LAST_SHARE) | (~is_idle & (height >= level))
    rises = ~(is_idle | is_found)
    levels = old.levels.at[old.n_levels].set(jnp.where(rises, height, jnp.inf))
    return Ascent(
        levels,
        old.n_levels + rises,
        jnp.where(rises, height, old.height),
        jnp.where(is_idle, old.n_idle + 1, 0),
        is_found,
        jnp.maximum(old.highest, highest(free)),
        old.work + 2 * free.work,
        old.trouble.after(free),
    )


def _arrived(guide: Guide | None, paused: Stage, old: Particles) -> Particles:
    """The particles that arrived, resampled by weight. If none did, as when a lone path
    misses the level by rounding on its second run, the `old` particles stay."""
    logs = jnp.where(paused.has_arrived, paused.log_ratios, -jnp.inf)
    weights = normalised(logs + favours(guide, paused, logs)).relative
    new = paused.particles.take(systematic(weights, weights.dtype.type(0.5), SIZE))
    return select(paused.has_arrived.any(), new, old)
