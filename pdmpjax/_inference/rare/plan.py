"""Choosing how to steer the paths, and how many rounds to run.

Tunings are tried in turn, each by one round, until one passes its own check:

1. The model as it is, if the event is common.
2. A guide, if its cells are the states themselves and all its paths weigh the same.
3. Levels alone, if their error is small and no channel is rare.
4. The guide mixed with a constant factor on each rate, with and without levels.

A tuning that misses a way to the event looks precise, and comes out too low. So the
cheapest is taken of those that are not clearly below another. All of that is settled
before the rounds that count, which are thus unbiased.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar, is_float
from pdmpjax._engine.core.problem import Problem
from pdmpjax._inference.filter.weights import normalised

from .exploration import explore
from .factors import Tilt, find_factors, has_rare_channel
from .levels import find_levels
from .rounds import GROUPS, Round, Tuning, one_round
from .stages import SIZE, Stages, Trouble

# `_ERROR` is the relative error that is aimed at, within a `_BUDGET` of work in the
# units of `Stage.work`. To reach `_LARGEST_ERROR`, up to four budgets are spent. Beyond
# those, any error is accepted.
_ERROR, _LARGEST_ERROR, _BUDGET = 0.03, 0.07, 8e8
# Rounds come in fours, which make up the 64 groups of an `Estimate`.
BLOCK = 4
# A noisy round may underestimate its own variance, so `_n_blocks` inflates it: by a
# factor that rises to 2 at this relative variance.
_TRUSTED = 0.05
# A guide counts as exact only if the relative variance of its weights is below this,
# which its bins of time alone can explain.
_MOST_SPREAD = 1.0


class TriedTuning(NamedTuple):
    """One round of a tuning."""

    tuning: Tuning
    log_mean: Scalar  # of the estimate, and -inf if it found nothing
    variance: Scalar  # relative
    work: Scalar
    factors: Float[Array, " channels"]  # by which the paths that arrived were sped up
    has_rare_channel: Flag
    highest: Scalar
    trouble: Trouble  # if any path failed, the estimate leaves it out

    @property
    def is_cheap(self) -> Flag:
        return self.variance < BLOCK * _ERROR**2


class SamplingPlan(NamedTuple):
    tuning: Tuning
    n_blocks: Count  # zero if the event was not reached
    log_mean: Scalar
    factors: Float[Array, " channels"]
    highest: Scalar
    trouble: Trouble


def make_plan(stages: Stages, seed: Seed) -> SamplingPlan:
    plain = Tuning.plain(stages)

    def own(number: int) -> Seed:
        return draws.derive(seed, Stream.START, number)

    def tried(tuning: Tuning, number: int) -> TriedTuning:
        found = one_round(stages, tuning, own(number))
        return TriedTuning(tuning, *compiled(_judged, outermost=False)(tuning, found))

    def with_levels(tuning: Tuning, number: int) -> TriedTuning:
        ascent = find_levels(stages, tuning, own(number))
        found = tried(tuning._replace(levels=ascent.levels), number + 1)
        return found._replace(highest=jnp.maximum(found.highest, ascent.highest))

    def improved(old: TriedTuning, new: TriedTuning) -> TriedTuning:
        is_better, highest = compiled(_compared, outermost=False)(old[1:], new[1:])
        best = stages.either(is_better, lambda: new, lambda: old)
        return best._replace(highest=highest)

    def mixed(best: TriedTuning, guided: Tuning, is_guided: Flag) -> TriedTuning:
        tilt = find_factors(stages, own(6), is_guided, _BUDGET / 2)
        factors = compiled(Tilt.mixture, outermost=False)(tilt, is_guided)
        tuning = guided._replace(factors=factors)
        found = tried(tuning, 7)
        highest = jnp.fmax(found.highest, tilt.highest)
        best = improved(best, found._replace(highest=highest))
        # Rare jumps may have to be followed by many small steps.
        needs_levels = is_guided & found.has_rare_channel & ~best.is_cheap
        return stages.either(
            needs_levels, lambda: improved(best, with_levels(tuning, 8)), lambda: best
        )

    def unsure(guided: TriedTuning, is_guided: Flag) -> TriedTuning:
        split = with_levels(plain, 4)
        if not stages.n_channels:
            return split
        # A rare channel may be a separate way to the event, which splitting never sees.
        is_done = split.is_cheap & ~split.has_rare_channel & ~_is_above(guided, split)
        is_done |= split.trouble.status != 0
        return stages.either(
            is_done, lambda: split, lambda: mixed(split, guided.tuning, is_guided)
        )

    def steered() -> TriedTuning:
        if plain.guide is None:
            return unsure(first, jnp.array(False))
        chain = explore(stages, own(1))
        tuning = plain._replace(guide=chain.guide, n_draws=chain.n_draws)
        is_guided = chain.log_chance > -jnp.inf
        guided = stages.either(is_guided, lambda: tried(tuning, 2), lambda: first)
        is_exact = chain.is_closed & is_guided & _is_all_whole(stages.job.problem)
        is_exact &= (guided.variance * SIZE < _MOST_SPREAD) & (
            guided.trouble.status == 0
        )
        return stages.either(
            is_exact, lambda: guided, lambda: unsure(guided, is_guided)
        )

    first = tried(plain, 0)
    best = stages.either(
        first.is_cheap | (first.trouble.status != 0), lambda: first, steered
    )
    n_blocks = compiled(_n_blocks, outermost=False)(best._replace(tuning=None))
    return SamplingPlan(
        best.tuning, n_blocks, best.log_mean, best.factors, best.highest, best.trouble
    )


def _judged(tuning: Tuning, found: Round) -> tuple:
    """The fields of a `TriedTuning` after the first."""
    weights = normalised(found.logs)
    between = (GROUPS / weights.ess - 1) / (GROUPS - 1)
    variance = jnp.maximum(between, found.least_variance)
    factors = tuning.factors.usual
    if tuning.guide is not None:  # whose factors vary, so their mean effect stands in
        fired, exposure = (x.sum(0) for x in found.tally)
        factors = jnp.where(
            tuning.guide.is_on & (exposure > 0), fired / exposure, factors
        )
    facts = factors, has_rare_channel(found.tally), found.highest, found.trouble
    return weights.log_mean, variance, found.work, *facts


def _is_all_whole(problem: Problem) -> bool:
    """Whether whole numbers fix the future, so that cells can be exact."""
    signature = problem.signature
    has_floats = signature.xc.size or any(map(is_float, signature.xd.leaves))
    return not (has_floats or signature.n_lags or problem.system.has("delay"))


def _is_above(one: TriedTuning, other: TriedTuning) -> Flag:
    noise = jnp.sqrt(jnp.minimum(one.variance + other.variance, 1))
    return one.log_mean > other.log_mean + 2 * noise


def _compared(first: tuple, second: tuple) -> tuple[Flag, Scalar]:
    """Whether the second trial is the better, and the highest score of both.

    A tuning under which paths fail is given up, unless its estimate is clearly above
    the other's. Its failure then becomes that of the whole run.
    """
    old, new = (TriedTuning(None, *x) for x in (first, second))  # pyright: ignore[reportArgumentType]
    is_cheaper = new.variance * new.work < old.variance * old.work
    is_cheaper &= (new.trouble.status == 0) & ~_is_above(old, new)
    is_better = (_is_above(new, old) | is_cheaper) & (old.trouble.status == 0)
    return is_better, jnp.maximum(old.highest, new.highest)


def _n_blocks(trial: TriedTuning) -> Count:
    variance = jnp.maximum(trial.variance, 1 / SIZE**2)
    wanted = variance * (1 + jnp.minimum(variance / _TRUSTED, 1)) / _ERROR**2
    affordable = _BUDGET / trial.work
    least = jnp.minimum(variance / _LARGEST_ERROR**2, 4 * affordable)
    count = jnp.minimum(jnp.ceil(wanted / BLOCK), jnp.floor(affordable / BLOCK))
    count = jnp.maximum(count, jnp.ceil(least / BLOCK))
    is_found = (trial.log_mean > -jnp.inf) & (trial.trouble.status == 0)
    return jnp.where(is_found, count, 0).astype(jnp.int32)
