"""A trial that finds the factors on the rates, by the cross-entropy method.

Each turn takes the paths that got furthest, and sets each channel's factor to the one
that makes them likeliest: their weighted count of its jumps, over their weighted
integral of its rate. If the score gives no lead, the rates are shaken until it does:
rare channels are made common, and each path tries factors of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._inference.filter.weights import tempered

from .levels import next_level, usual_score
from .rounds import Mixture, eighths, highest
from .stages import SIZE, ChannelTotals, Stage, Stages

Factors = Float[Array, " channels"]

# The elite share of a stage, 128 paths, from which a turn sets the factors. With fewer
# the factors are noisy, and with more each turn climbs less.
_ELITE = 1 / 32
# The limits on the turns: `_MOST_TURNS` in all, and `_MOST_IDLE` in a row with no gain.
_MOST_TURNS, _MOST_IDLE = 32, 5
# The number of turns at the user's own level. The first of them may rest on a few
# shaken paths.
_LAST_TURNS = 4
# Weights with a smaller effective sample size than this are tempered.
_LEAST_ESS = 24
# Without a guide, each rare channel is sped up to at least `_DEFENCE` expected jumps a
# path, or its equal share of `_ALL_DEFENCE` if that is less. A way to the event that
# the trial has not seen is then still tried.
_DEFENCE, _ALL_DEFENCE = 0.1, 0.6
# The standard deviation of a shake of the log-factors grows by `_SHAKE` with each idle
# turn after the first. Each shake is clipped at `_WIDEST`.
_SHAKE, _WIDEST = 0.5, 3.0


class Tilt(NamedTuple):
    factors: Factors
    exposure: Factors  # the usual integral of each of the model's own rates
    height: Scalar  # that the elite has reached
    n_turns: Count
    n_idle: Count
    n_at_level: Count
    highest: Scalar
    work: Scalar

    def mixture(self, is_guided: Flag) -> Mixture:
        """The mixture of laws for these factors. A rare channel may be a separate way
        to the event, to which the factors on the common channels give wild weights. So
        if any channel is rare, the spare particles keep the model's rates for the
        common ones."""
        is_rare = _is_rare(self.exposure)
        spare = jnp.where(is_rare | ~is_rare.any(), self.factors, 1)
        shares = jnp.where(is_guided, eighths(4, 3, 1), eighths(0, 7, 1))
        return Mixture(self.factors, spare, shares)


def find_factors(stages: Stages, seed: Seed, is_guided: Flag, most_work: float) -> Tilt:
    """Run the cross-entropy trial. A path that fails only counts as not arrived.

    With `is_guided`, rare channels get no floor on their factors, since the guide
    covers the ways through them. A rare shock that was sped up would reach the level at
    once, and hide a way by small steps.
    """
    top, ones, none = stages.plain.target, stages.plain.factors, jnp.int32(0)

    def one_turn(old: Tilt) -> Tilt:
        own, factors = compiled(_tried, outermost=False)(old, seed)
        particles = stages.begin(own)
        steering = stages.plain._replace(follows=np.False_, factors=factors)
        free = stages.run(particles, steering, own)
        height, is_short = compiled(_elite, outermost=False)(old, free, stages.level)
        paused = stages.either(
            is_short,
            lambda: stages.run(particles, steering._replace(target=height), own),
            lambda: free,
        )
        update = compiled(_updated, outermost=False)
        return update(old, factors, free, paused, height, stages.level, is_guided)

    def goes_on(now: Tilt) -> Flag:
        return compiled(_goes_on, outermost=False)(now, most_work)

    height = compiled(usual_score, outermost=False)(stages.begin(seed))
    first = Tilt(ones, ones, height, none, none, none, -top, jnp.zeros_like(top))
    return stages.repeat(goes_on, one_turn, first)


def _goes_on(now: Tilt, most_work: float) -> Flag:
    is_open = (now.n_turns < _MOST_TURNS) & (now.n_idle <= _MOST_IDLE)
    return is_open & (now.n_at_level < _LAST_TURNS) & (now.work < most_work)


def _tried(now: Tilt, seed: Seed) -> tuple[Seed, Float[Array, "particles channels"]]:
    """The turn's seed, and each path's factors, shaken at random after idle turns. The
    channels share half of a shake's variance, since all may have to be faster."""
    own, dtype = draws.derive(seed, Stream.DELAY, now.n_turns), now.factors.dtype
    normal = jax.random.normal(
        draws.key_for(own, Stream.NOISE, 0), (SIZE, len(now.factors) + 1), dtype
    )
    shakes = (
        _SHAKE
        * jnp.maximum(now.n_idle - 1, 0)
        * (normal[:, :1] + normal[:, 1:])
        / 2**0.5
    )
    return own, now.factors * jnp.exp(jnp.clip(shakes, -_WIDEST, _WIDEST))


def _elite(now: Tilt, free: Stage, level: Scalar) -> tuple[Scalar, Flag]:
    final = free.particles.final
    bests = jnp.where(final.status == 0, free.particles.memory["best"], -jnp.inf)
    height = next_level(bests, now.height, level, _ELITE)
    height = jnp.where(free.has_arrived.sum() >= _LEAST_ESS, level, height)
    return height, height < level


def _updated(
    old: Tilt,
    tried: Array,
    free: Stage,
    paused: Stage,
    height: Scalar,
    level: Scalar,
    is_guided: Flag,
) -> Tilt:
    is_idle = ~paused.has_arrived.any()
    is_ok = (free.particles.final.status == 0)[:, None]
    exposure = _where_open(jnp.where(is_ok, free.tally.exposures, 0))
    defended = jnp.maximum(
        _likeliest(old.factors, tried, paused),
        ~is_guided * _giving(exposure, _DEFENCE, _ALL_DEFENCE),
    )
    own = jnp.where(is_idle, _stirred(old, exposure), defended)
    return Tilt(
        jnp.clip(own, 1e-2, 1e30),
        exposure,
        jnp.where(is_idle, old.height, jnp.minimum(height, level)),
        old.n_turns + 1,
        jnp.where(is_idle, old.n_idle + 1, 0),
        old.n_at_level + (~is_idle & (height >= level)),
        jnp.fmax(old.highest, highest(free)),
        old.work + free.work + (height < level) * paused.work,
    )


def _likeliest(old: Factors, tried: Array, elite: Stage) -> Factors:
    """The update of the cross-entropy method: c = sum of w n / sum of w E.

    The sums run over the elite paths, with their weights w, their jumps n in a channel,
    and their integral E of its own rate. The weights are tempered until they rest on
    enough paths.
    """
    arrived, logs = elite.has_arrived, elite.tally.log_ratios(tried)
    wanted = jnp.minimum(_LEAST_ESS, arrived.sum() / 2)
    weights, _ = tempered(jnp.where(arrived, logs, -jnp.inf), wanted)
    shares = weights.relative / weights.relative.sum()
    fired, exposure = (shares @ jnp.where(arrived[:, None], x, 0) for x in elite.tally)
    # The old factor counts as one jump, which steadies a channel that has few.
    return (weights.ess * fired + 1) / (weights.ess * exposure + 1 / old)


def _where_open(exposures: Float[Array, "particles channels"]) -> Factors:
    """Each channel's mean exposure, over the paths on which it could fire at all.

    A repair is not rare just because it follows a rare fault. Taken for rare, it would
    be made faster, have less time to fire, and be made faster again.
    """
    return exposures.sum(0) / jnp.maximum((exposures > 0).sum(0), 1)


def _stirred(old: Tilt, exposure: Factors) -> Factors:
    more = 1 + old.n_idle.astype(exposure.dtype)
    return jnp.maximum(old.factors, _giving(exposure, 0.4 * more, 3 * more))


def has_rare_channel(tally: ChannelTotals) -> Flag:
    return _is_rare(_where_open(tally.exposures)).any()


def _is_rare(exposure: Factors, below: Scalar | float = _DEFENCE) -> Array:
    return (exposure > 0) & (exposure < below)


def _giving(exposure: Factors, each: Scalar | float, in_all: Scalar | float) -> Factors:
    """The factors that give `each` expected jumps to every channel that has fewer, but
    at most `in_all` to these channels together. The other channels get zero."""
    is_rare = _is_rare(exposure, each)
    return jnp.where(is_rare, jnp.minimum(each, in_all / is_rare.sum()) / exposure, 0)
