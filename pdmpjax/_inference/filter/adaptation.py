"""Finding where an individual's random effects lie, before its likelihood is estimated.

Drawn from the population's law, few particles would have effects that suit the
individual's data. So trial runs move the proposal to the posterior, by adaptive
importance sampling. The run that counts has its own random numbers, and is unbiased
whatever they found.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pdmpjax._compilers.native.call import natively
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.population import Effects
from pdmpjax._engine.run.width import runs_alone

from .bootstrap import bootstrap
from .problem import Filtering
from .proposal import Proposal, proposal_for
from .weights import tempered

# The limit on trial runs. Each narrows the proposal about fourfold, or moves it by a
# few of its own widths, so with fewer a narrow or distant posterior is not reached.
_MOST_ROUNDS = 16
# The weights are tempered until their effective size is this share of the particles. A
# smaller share makes the moments noisy, and a larger one makes each round gain less.
_SHARE = 1 / 8


class Adapted(NamedTuple):
    proposal: Proposal
    status: Count  # of a path that failed in a trial
    t_final: Scalar
    n_rounds: Count
    is_done: Flag


def adapted(
    problem: Filtering, effects: Effects, individual: Count, seed: Seed
) -> Adapted:
    problem = problem.replace(n_kept=0, keeps_ancestors=False, keeps_ends=False)

    def one_round(now: Adapted) -> Adapted:
        own = draws.derive(seed, Stream.DELAY, now.n_rounds)
        # Under `vmap` a finished individual stays in the loop. As -1 it costs nothing.
        who = jnp.where(now.is_done, -1, individual)
        found = natively(
            lambda: bootstrap(Driver(), problem, now.proposal, who, own, True),
            alone=runs_alone(problem),
        )
        assert found.log_weights is not None and found.draws is not None
        new, is_near = _refitted(now.proposal, found.draws, found.log_weights)
        is_sound = (found.status[0] == 0) & jnp.isfinite(new.inverse_root).all()
        new = jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), new, now.proposal)
        is_done = is_near | ~is_sound | (now.n_rounds + 1 == _MOST_ROUNDS)
        ends = found.status[0], found.t_final[0]
        return Adapted(new, *ends, now.n_rounds + 1, is_done)

    unit, none = jnp.eye(len(effects.mean), dtype=effects.mean.dtype), jnp.int32(0)
    first = Proposal(jnp.zeros_like(effects.mean), unit, unit, unit)
    start = Adapted(first, none, problem.t0, none, individual < 0)
    return lax.while_loop(lambda x: ~x.is_done, one_round, start)


def _refitted(
    old: Proposal,
    points: Float[Array, "particles effects"],
    logs: Float[Array, " particles"],
) -> tuple[Proposal, Flag]:
    """The proposal with the moments of the weighted points, and whether the old
    proposal was already near it."""
    count, size = points.shape
    weights, is_plain = tempered(logs, min(max(_SHARE * count, 4 * size), count / 2))
    shares = (weights.relative / weights.relative.sum()).astype(points.dtype)
    mean = shares @ points
    move, centred = mean - old.mean, points - mean
    covariance = centred.T * shares @ centred + old.covariance / count
    # While the weights need tempering, the best points lie at one edge of the sample.
    # This term keeps the proposal from narrowing in the direction of its move.
    covariance += ~is_plain * jnp.outer(move, move) / 2
    new = proposal_for(mean, covariance)
    distance = jnp.square(old.inverse_root @ move).sum()
    narrowing = jnp.diagonal(old.root) / jnp.diagonal(new.root)
    return new, is_plain & (distance < 1 + size) & (narrowing < 3).all()
