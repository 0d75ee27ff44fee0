"""The rounds that count, their derivative, and examples of their paths."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.settings import own_settings
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.outputs import Outputs, as_solution
from pdmpjax._engine.core.parts import Count, Flag, Scalar
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.gradients.chosen import no_tangent
from pdmpjax._engine.gradients.slopes import with_own_slopes
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.filter.weights import normalised, systematic
from pdmpjax._model.solution import Solution
from pdmpjax._model.status import Status

from .plan import BLOCK, SamplingPlan
from .rounds import GROUPS, Round, one_round
from .stages import SIZE, Stages, Trouble

T = TypeVar("T")

_MOST_TRIES = 64


class Totals(NamedTuple):
    """Sums over the rounds so far, in units of the trial's estimate."""

    n_rounds: Count
    groups: Float[Array, " groups"]
    slopes: Float[Array, "groups directions"] | None
    highest: Scalar
    trouble: Trouble


def job_for(problem: Problem, seed: Seed) -> Job:
    return Job(Driver(), problem, seed, SIZE, None)


def summed(job: Job, plan: SamplingPlan, progress: bool) -> Totals:
    stages, n_rounds = Stages(job), BLOCK * plan.n_blocks
    bar = progress_bar(
        int(n_rounds) if stages.is_eager else 0, "round", progress and stages.is_eager
    )

    def one_more(now: Totals) -> Totals:
        seed = compiled(_seed, outermost=False)(job.seed, now.n_rounds)
        found = one_round(stages, plan.tuning, seed)
        bar.update()
        return compiled(_added, outermost=False)(
            now, found, plan.log_mean, plan.n_blocks
        )

    def goes_on(now: Totals) -> Flag:
        return (now.n_rounds < n_rounds) & (now.trouble.status == 0)

    slopes = jnp.zeros((BLOCK * GROUPS, job.driver.n_tangents), stages.dtype)
    groups = jnp.zeros(BLOCK * GROUPS, stages.dtype)
    with bar:
        return stages.repeat(
            goes_on,
            one_more,
            Totals(jnp.int32(0), groups, slopes, plan.highest, plan.trouble),
        )


def _seed(seed: Seed, n_rounds: Count) -> Seed:
    return draws.derive(seed, Stream.WAIT, n_rounds)


def _added(now: Totals, found: Round, log_mean: Scalar, n_blocks: Count) -> Totals:
    rows = now.n_rounds % BLOCK * GROUPS + jnp.arange(GROUPS)
    values = jnp.exp(found.logs - log_mean) / n_blocks
    assert now.slopes is not None
    return Totals(
        now.n_rounds + 1,
        now.groups.at[rows].add(values),
        now.slopes.at[rows].add(values[:, None] * found.slopes),
        jnp.maximum(now.highest, found.highest),
        found.trouble,
    )


def differentiable(
    problem: Problem, seed: Seed, plan: SamplingPlan, progress: bool
) -> Totals:
    """`summed`, with a derivative. That of each group's estimate is the estimate times
    the weighted mean of its paths' score functions, each summed over all its ancestors.
    """
    estimate = functools.partial(summed, progress=progress)
    return with_own_slopes(estimate, job_for(problem, seed), plan, field="groups")


def without_derivative(fn: Callable[..., T], *inputs: PyTree) -> T:
    """`fn(*inputs)` as a constant. Under `grad` alone, `fn` still gets plain arrays."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    run = jax.custom_jvp(lambda arrays: fn(*eqx.combine(arrays, rest)))

    @own_settings()
    def rule(primals: tuple, _: tuple) -> tuple:
        found = run(*primals)
        return found, no_tangent(found)

    run.defjvp(rule, symbolic_zeros=True)
    return run(arrays)


def examples(problem: Problem, seed: Seed, plan: SamplingPlan, count: int) -> Solution:
    """Paths drawn by weight from those that arrived in a round."""
    stages = Stages(job_for(problem, seed))

    def attempt(number: Count) -> tuple[Count, Round]:
        own = draws.derive(seed, Stream.NOISE, number)
        return number + 1, one_round(stages, plan.tuning, own)

    def goes_on(state: tuple[Count, Round]) -> Flag:
        is_empty = (state[1].logs == -jnp.inf).all()
        return is_empty & (plan.n_blocks > 0) & (state[0] < _MOST_TRIES)

    _, found = stages.repeat(goes_on, lambda x: attempt(x[0]), attempt(jnp.int32(0)))
    return compiled(_drawn, outermost=False)(problem, found, seed, count)


def _drawn(problem: Problem, found: Round, seed: Seed, count: int) -> Solution:
    logs, particles = found.logs, found.particles
    # Within a group, the copies of a particle lie side by side. Evenly spaced draws
    # therefore give as many different paths as the weights allow.
    weights = jnp.repeat(normalised(logs).relative, SIZE // GROUPS)
    u = draws.uniform(draws.derive(seed, Stream.CHANNEL, 0), weights.dtype)
    chosen = particles.take(systematic(weights, u, count))
    status = jnp.where(
        (logs > -jnp.inf).any(), chosen.final.status, int(Status.UNFINISHED)
    )
    final = chosen.final._replace(memory=None, status=status)
    return as_solution(problem, Outputs(chosen.saves, None, final))
