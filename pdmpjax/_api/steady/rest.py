"""A start at rest: `t0=-inf` becomes a burn-in that ends before anything happens."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from pdmpjax._api.arguments import MAX_JUMPS
from pdmpjax._engine.core.parts import Count, Scalar
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.per_path import for_path

from .burn_in import MOST_WORK, find_window
from .sweeps import for_all_paths


def rested(job: Job) -> Job:
    """Move `t0` back by a burn-in, if the job starts at rest.

    The burn-in is part of each path, so that a gradient includes it. The trial has a
    fixed seed. So every key gets the same burn-in, and `vmap` over keys runs one trial.
    """
    problem = job.problem
    if not problem.starts_at_rest:
        return job
    limit = jnp.maximum(problem.max_jumps, MAX_JUMPS)
    most_work = (
        MOST_WORK
        if problem.is_limit_open
        else jnp.maximum(problem.max_jumps, MOST_WORK)
    )
    plain = dataclasses.replace(
        problem, starts_at_rest=False, n_jumps=None, max_jumps=limit
    )
    trial = dataclasses.replace(job, problem=plain, seed=(np.uint32(0), np.uint32(0)))

    def length_for(index: Count | int) -> Scalar:
        own = trial.with_problem(for_path(plain, index))
        anchor, burn_in = find_window(own, 0.0, is_backward=True, most_work=most_work)
        return burn_in - anchor

    t0 = -for_all_paths(trial, length_for, is_backward=True)
    return job.with_problem(dataclasses.replace(problem, t0=t0))
