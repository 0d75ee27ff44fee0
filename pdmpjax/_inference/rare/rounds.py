"""A round: independent groups of particles pass through the levels of a tuning.

At each level, those that arrive are copied in proportion to their weights, and the
product of the mean weights is an unbiased estimate of the probability. With several
levels and no factors this is multilevel splitting, and with one level importance
sampling.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._inference.filter.weights import normalised, systematic

from .guide import Guide, Place
from .stages import SIZE, ChannelTotals, Particles, Stage, Stages, Trouble

# The independent groups of a round, whose spread gives the error. With more, each has
# so few particles that it may die out.
GROUPS = 16
# If a quarter of the particles pass each level, this many levels reach down to 1e-38.
MOST_LEVELS = 64


class Mixture(NamedTuple):
    """Three laws for the paths: by a guide, and by two sets of factors on the rates.

    Each path is weighed against the mixture of the three, so its weight is never much
    above the least of its three (defensive importance sampling). A way to the event is
    then missed only if all three miss it.
    """

    usual: Float[Array, " channels"]
    spare: Float[Array, " channels"]
    eighths: Int[Array, " 3"]  # of the particles: guided, usual and spare

    def by_particle(self) -> tuple[Bool[Array, " particles"], Array]:
        """Whether each particle follows the guide, and its factors if it does not."""
        law = (jnp.arange(SIZE)[:, None] % 8 >= jnp.cumsum(self.eighths)).sum(1)
        return law == 0, jnp.where(law[:, None] == 2, self.spare, self.usual)

    def log_weights(self, stage: Stage) -> Float[Array, " particles"]:
        each = stage.log_ratios, *map(stage.tally.log_ratios, self[:2])
        logs = jnp.log(self.eighths / 8).astype(each[0].dtype)[:, None] - jnp.stack(
            each
        )
        return -jax.nn.logsumexp(logs, 0, where=self.eighths[:, None] > 0)


def eighths(guided: int, usual: int, spare: int) -> Int[Array, " 3"]:
    return jax.device_put(np.array([guided, usual, spare], np.int32))


class Tuning(NamedTuple):
    levels: Float[Array, " levels"]  # the last is inf, and stands for the user's own
    factors: Mixture
    guide: Guide | None
    n_draws: Count  # of a random start, for each that is kept

    @classmethod
    def plain(cls, stages: Stages) -> "Tuning":
        levels = jax.device_put(np.full(MOST_LEVELS, np.inf, stages.dtype))
        ones, one = stages.plain.factors, jax.device_put(np.int32(1))
        return cls(
            levels, Mixture(ones, ones, eighths(8, 0, 0)), stages.plain.guide, one
        )

    def begin(self, stages: Stages, seed: Seed) -> tuple[Particles, Array]:
        favour = eqx.Partial(log_chances, self.guide)
        return stages.begin_by(favour, self.n_draws, seed)


def log_chances(guide: Guide | None, place: Place, t: Array) -> Array:
    return jnp.zeros_like(t) if guide is None else guide.log_chance(place, t)


def favours(
    guide: Guide | None, stage: Stage, logs: Float[Array, " particles"]
) -> Float[Array, " particles"]:
    """The logarithms of factors on the weights `logs`, for choosing whom to copy.

    Half of the copies go by each particle's chance of the event. The guide may be wrong
    about that, so the other half go by the weights alone.
    """
    own = log_chances(guide, stage.particles.place, stage.particles.final.t)
    mean = normalised(logs + own).log_mean - normalised(logs).log_mean
    return jnp.logaddexp(jnp.nan_to_num(own - mean), 0) - math.log(2)


class Round(NamedTuple):
    n_passed: Count
    goes_on: Flag
    particles: Particles
    carried: Float[Array, " particles"]  # their log-weights within their groups
    scores: Float[Array, "particles directions"]  # of their lines of ancestors
    logs: Float[Array, " groups"]  # of the estimates
    slopes: Float[Array, "groups directions"]  # of those logarithms
    # The relative variance that the round would have if its stages were independent.
    least_variance: Scalar
    highest: Scalar  # the highest score that any particle has reached
    work: Scalar
    trouble: Trouble
    tally: ChannelTotals  # over the particles' lines of ancestors


def one_round(stages: Stages, tuning: Tuning, seed: Seed) -> Round:
    """Multilevel splitting with a fixed effort at each level.

    With A_k the event that the score reaches level k,

        P(A_n) = P(A_1) P(A_2 | A_1) ... P(A_n | A_n-1),

    and each factor is a mean over particles that start where the last ones arrived.
    Cérou, Guyader and Rousset review the method in "Adaptive multilevel splitting:
    historical perspective and recent results". With factors c on the rates, a path is
    weighed by the product over the channels of c^-n exp((c - 1) E), for n jumps and an
    integral E of the model's own rate.
    """

    def one_level(now: Round) -> Round:
        prepare = compiled(_next, outermost=False)
        target, (follows, factors), own = prepare(
            tuning.levels, tuning.factors, now.n_passed, seed
        )
        steering = stages.plain._replace(
            target=target, follows=follows, factors=factors, guide=tuning.guide
        )
        stage = stages.run(now.particles, steering, own)
        return compiled(_copied, outermost=False)(now, stage, tuning, target, own)

    count = stages.job.driver.n_tangents
    first = compiled(_first, outermost=False)(
        *tuning.begin(stages, seed), count, stages.n_channels, stages.no_trouble()
    )
    return stages.repeat(lambda now: now.goes_on, one_level, first)


def _first(
    particles: Particles,
    carried: Array,
    n_tangents: int,
    n_channels: int,
    trouble: Trouble,
) -> Round:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, trouble.t.dtype)

    scores, slopes = zeros(SIZE, n_tangents), zeros(GROUPS, n_tangents)
    tally = ChannelTotals.empty(n_channels, trouble.t.dtype)
    facts = zeros(), zeros() - jnp.inf, zeros(), trouble, tally
    return Round(
        jnp.int32(0),
        jnp.array(True),
        particles,
        carried,
        scores,
        zeros(GROUPS),
        slopes,
        *facts,
    )


def _next(
    levels: Array, factors: Mixture, n_passed: Count, seed: Seed
) -> tuple[Scalar, tuple, Seed]:
    own = draws.derive(seed, Stream.JUMP, n_passed)
    return levels[n_passed], factors.by_particle(), own


def _copied(
    now: Round, stage: Stage, tuning: Tuning, target: Scalar, seed: Seed
) -> Round:
    tally = jax.tree.map(jnp.add, now.tally, stage.tally)
    logs = now.carried + tuning.factors.log_weights(stage)
    logs = jnp.where(stage.has_arrived, logs, -jnp.inf)
    favour = jnp.where(target < jnp.inf, favours(tuning.guide, stage, logs), 0)
    logs += favour
    weights, size = jax.vmap(normalised)(logs.reshape(GROUPS, -1)), SIZE // GROUPS
    us = draws.uniform(
        draws.derive(seed, Stream.CHANNEL, jnp.arange(GROUPS)), logs.dtype
    )
    parents = jax.vmap(lambda w, u: systematic(w, u, size))(weights.relative, us)
    parents = (parents + size * jnp.arange(GROUPS, dtype=jnp.int32)[:, None]).ravel()
    scores = jnp.where(stage.has_arrived[:, None], now.scores + stage.scores, 0)
    shares = weights.relative / weights.relative.sum(1, keepdims=True)
    slopes = (shares[..., None] * scores.reshape(GROUPS, size, scores.shape[1])).sum(1)
    totals, trouble = now.logs + weights.log_mean, now.trouble.after(stage)
    return Round(
        now.n_passed + 1,
        (target < jnp.inf) & (trouble.status == 0) & (totals > -jnp.inf).any(),
        stage.particles.take(parents),
        -favour[parents],
        scores[parents],
        totals,
        slopes,
        now.least_variance + 1 / normalised(logs).ess - 1 / SIZE,
        jnp.maximum(now.highest, highest(stage)),
        now.work + stage.work,
        trouble,
        jax.tree.map(lambda x: x[parents], tally),
    )


def highest(stage: Stage) -> Scalar:
    particles = stage.particles
    return jnp.where(
        particles.final.status == 0, particles.memory["best"], -jnp.inf
    ).max()
