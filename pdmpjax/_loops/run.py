"""Choosing how to run an ensemble: in threads, or inside the caller's trace."""

from typing import Any

import jax.numpy as jnp

from .._path.outputs import Outputs, as_solution
from .compile import compiled, is_traced
from .lanes import Batch, run_batch
from .threads import Job, run_eagerly

MOST_PATHS = 2**30 - 1


def is_eager(job: Job) -> bool:
    traced = is_traced((job.kernel, job.problem, job.seed))
    return not (traced or job.problem.signature.has_free_tracers)


def run_job(job: Job) -> Any:
    """The outputs of the job's kernel, with a leading path axis."""
    if not is_eager(job):
        batch = Batch(job.seed, jnp.int32(0), jnp.int32(job.n_paths))
        run = compiled(run_batch, outermost=False)
        return run(job.kernel, job.problem, batch, job.n_paths, job.n_lanes)
    outputs, interrupted = run_eagerly(job)
    if interrupted:
        interrupt: Any = KeyboardInterrupt()
        if isinstance(outputs, Outputs):
            interrupt.solution = as_solution(job.problem, outputs)
        raise interrupt
    return outputs
