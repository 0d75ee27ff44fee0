"""Finding the slowest path of a sweep, which may lie anywhere in it.

A path that is slow beside a window of time stays like itself from one save to the next.
One path shows that only roughly, so the likeliest are run again many times over.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core.draws import Stream, derive
from pdmpjax._engine.core.outputs import as_solution
from pdmpjax._engine.core.parts import Scalar, constant
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.gradients.hoist import hoist
from pdmpjax._engine.run.run import run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.per_path import PerPath, for_path, is_per_path
from pdmpjax._model.solution import Solution

from .dynamics import dynamics, flat, held

# The saves, in burn-ins. A settled path has forgotten one by the next.
_SAVES = np.linspace(1, 3, 12)
# So many paths of a sweep are looked at again, each with so many draws.
_CANDIDATES, _REPEATS = 64, 32


def suspects(job: Job, t1: Scalar) -> Int[Array, " 2"]:
    """The path that best remembers its past, and that with the rarest channel."""
    problem = constant(hoist(job.problem))
    ts = problem.t0 + (t1 - problem.t0) * _SAVES.astype(t1.dtype)
    problem = dataclasses.replace(problem, t1=ts[-1], ts=ts, record=None, save=None)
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
    """By von Neumann's ratio, which is 2 for independent saves and near 0 for a trend.

    The mean over the components counts too, since a counter has a trend on every path.
    """
    x = x - x.mean(1, keepdims=True)
    x /= jnp.abs(x).max(1, keepdims=True)
    ratio = jnp.square(jnp.diff(x, axis=1)).sum(1) / jnp.square(x).sum(1)
    memory = -jnp.log(jnp.where(ratio > 0, ratio, 2))
    return memory.max(1) + memory.mean(1)
