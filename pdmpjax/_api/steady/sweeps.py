"""Finding the slowest path of a sweep, which may lie anywhere in it.

A path that relaxes slowly has saves that are correlated with each other. One run shows
that correlation only roughly, so the likeliest paths are run again many times over.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from pdmpjax._compilers.xla.branches import repeat
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core.draws import Stream, derive
from pdmpjax._engine.core.outputs import as_solution
from pdmpjax._engine.core.parts import Scalar
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.run.run import is_eager, run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.per_path import PerPath, for_path, has_sweep, is_per_path
from pdmpjax._model.solution import Solution

from .dynamics import dynamics, flat, held, trial_of

# The saves, in burn-ins. A settled path has forgotten each save by the next.
_SAVES = np.linspace(1, 3, 12)
# The _CANDIDATES paths that look slowest are each run again _REPEATS times.
_CANDIDATES, _REPEATS = 64, 32


def for_all_paths(
    job: Job, end_for: Callable[[Any], Scalar], is_backward: bool = False
) -> Scalar:
    """Lengthen the burn-in until it suffices for the paths that look slowest.

    `end_for` gives the end of a path's burn-in, or how long before 0 it must begin.
    """
    if not has_sweep(job.problem):
        return end_for(0)
    is_traced = not is_eager(job)
    known = functools.cache(end_for)

    def latest(paths: Int[Array, " paths"]) -> Scalar:
        if is_traced:
            return lax.map(end_for, paths).max()
        return max(map(known, paths.tolist()))

    def longer(ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        # The trial is three burn-ins long. Backward, it ends where the burn-in begins.
        span = (
            (-4 * ends[0], -3 * ends[0]) if is_backward else (job.problem.t0, ends[0])
        )
        return jnp.maximum(ends[0], latest(_suspects(job, *span))), ends[0]

    first = latest(_extremes(job.problem))
    return repeat(lambda x: x[0] > x[1], longer, (first, first - jnp.inf), is_traced)[0]


def _extremes(problem: Problem) -> Int[Array, " paths"]:
    """The paths of a sweep on which some value is least or greatest."""
    problem = dataclasses.replace(problem, start=problem.start._replace(pause=None))
    swept = [x for x in jax.tree.leaves(problem, is_leaf=is_per_path) if is_per_path(x)]
    leaves = jax.tree.leaves(eqx.filter(swept, eqx.is_array))
    sizes = (x.reshape(len(x), -1).sum(1) for x in leaves)
    return jnp.array(
        [pick(x) for x in sizes for pick in (jnp.argmin, jnp.argmax)] or [0]
    )


def _suspects(job: Job, t0: Scalar, t1: Scalar) -> Int[Array, " 2"]:
    """The path with the most correlated saves, and the one with the rarest channel."""
    ts = t0 + (t1 - t0) * _SAVES.astype(t1.dtype)
    problem = dataclasses.replace(trial_of(job.problem), t0=t0, t1=ts[-1], ts=ts)
    seed = derive(job.seed, Stream.START, -2)

    def scores(problem: Problem, count: int) -> tuple[Array, Array]:
        outputs = run_or_restart(Job(job.driver, problem, seed, count, None))[1]
        return compiled(_scores, outermost=False)(
            problem, as_solution(problem, outputs)
        )

    memories, waits = scores(problem, job.n_paths)
    count = min(_CANDIDATES, job.n_paths)
    likeliest = lax.top_k(memories, count)[1]
    repeated = _of_paths(problem, jnp.repeat(likeliest, _REPEATS))
    means = scores(repeated, count * _REPEATS)[0].reshape(count, -1).mean(1)
    return jnp.stack([likeliest[means.argmax()], waits.argmax()]).astype(jnp.int32)


def _of_paths(problem: Problem, which: Array) -> Problem:
    def pick(node: PyTree) -> Any:
        if not is_per_path(node):
            return node
        return PerPath(
            jax.tree.map(
                lambda x: x[which % len(x)] if eqx.is_array(x) else x, node.values
            )
        )

    return jax.tree.map(pick, problem, is_leaf=is_per_path)


def _scores(problem: Problem, paths: Solution) -> tuple[Array, Array]:
    """Each path's memory, and the mean wait for its rarest channel."""
    assert problem.ts is not None
    ts, states = problem.ts, held(paths)

    def longest_wait(index: Array, states: PyTree) -> Scalar:
        own = for_path(problem, index)
        rates = jax.vmap(lambda t, x: dynamics(own, t, *x)["rates"])(ts, states).mean(0)
        return jnp.where(rates > 0, 1 / rates, 0).max(initial=0)

    x = jax.vmap(jax.vmap(lambda state: flat(state, ts.dtype)))(states)
    waits = jax.vmap(longest_wait)(jnp.arange(len(x)), states)
    return jnp.where(paths.ok, _memory(x), -np.inf), jnp.where(paths.ok, waits, 0)


def _memory(x: Float[Array, "paths saves components"]) -> Float[Array, " paths"]:
    """How strongly each path's saves are correlated: -log of von Neumann's ratio.

    The ratio is sum (x[i + 1] - x[i])^2 / sum (x[i] - mean)^2, which is 2 for
    independent saves and near 0 for a trend. The mean over the components is added to
    their maximum, since a counter has a trend on every path.
    """
    x = x - x.mean(1, keepdims=True)
    x /= jnp.abs(x).max(1, keepdims=True)
    ratio = jnp.square(jnp.diff(x, axis=1)).sum(1) / jnp.square(x).sum(1)
    memory = -jnp.log(jnp.where(ratio > 0, ratio, 2))
    return memory.max(1) + memory.mean(1)
