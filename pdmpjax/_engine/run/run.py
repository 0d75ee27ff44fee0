"""Choosing how to run an ensemble: in slices of time, or as one traced program."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmpjax._compilers.native.call import in_tasks
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.devices import n_devices, on_each_device
from pdmpjax._compilers.xla.private import is_traced
from pdmpjax._compilers.xla.resources import n_threads
from pdmpjax._engine.core.outputs import Outputs, as_solution
from pdmpjax._engine.core.parts import Count
from pdmpjax._engine.core.problem import Problem
from pdmpjax._model.structure import packed

from .kernel import run_kernel
from .lanes import Driver, PathRange, Stored, plan_pool, run_rounds
from .memory import bytes_per_path
from .runner import Attempt, Solver, could_be_stiff, with_retries
from .threads import CACHED_BYTES, Job, run_eagerly

MOST_PATHS = 2**30 - 1
# At the end of a task its lanes run empty, which wastes about _IDLE_PATHS of a path in
# each lane. At the end of a run the cores run empty, which wastes about _IDLE_TASKS of
# a task.
_IDLE_PATHS, _IDLE_TASKS = 0.5, 0.1
# A task is kept small enough for its outputs to stay in the cache, unless each lane
# would then get fewer paths than this.
_LEAST_PATHS_PER_LANE = 8


def is_eager(job: Job) -> bool:
    traced = is_traced((job.driver, job.problem, job.seed))
    return not (traced or job.problem.signature.has_free_tracers)


def for_compiling(job: Job) -> Job:
    """The same job with a packed model. Tangents need the leaves as they are."""
    problem, system = job.problem, job.problem.system
    if problem.derivative.is_taken or system.replacements is not None:
        return job
    system = dataclasses.replace(system, model=packed(system.model))
    return dataclasses.replace(job, problem=dataclasses.replace(problem, system=system))


def run_job(job: Job) -> Stored:
    """The outputs of the job's driver, with a leading path axis."""
    job = for_compiling(job)
    eager = is_eager(job)
    if not (eager and (jax.process_count() == 1 or n_devices() == 1)):
        run = compiled(_run_on_devices, outermost=eager)
        sizes = job.n_paths, job.n_lanes, n_threads()
        return run(job.driver, job.problem, job.seed, np.int32(job.first), *sizes)
    outputs, interrupted = run_eagerly(job)
    if interrupted:
        interrupt: Any = KeyboardInterrupt()
        if isinstance(outputs, Outputs):
            interrupt.solution = as_solution(job.problem, outputs)
        raise interrupt
    return outputs


def run_or_restart(
    job: Job, run: Callable[[Job], Any] = run_job, first: Attempt | None = None
) -> tuple[Attempt, Any]:
    """`run` on the job, with an implicit solver if its flow turns out to be stiff."""
    if not (could_be_stiff(job.problem) and is_eager(job)):
        return Attempt(), run(job)

    def attempted(attempt: Attempt) -> Any:
        own = job.with_problem(attempt.applied(job.problem))
        # The explicit solver is the last resort, and counts only if every path passes.
        fail_fast = job.fail_fast or attempt.solver is Solver.EXPLICIT
        return run(dataclasses.replace(own, fail_fast=fail_fast))

    guess = Attempt(Solver.IMPLICIT if _is_mostly_compiling(job) else Solver.WATCHED)
    return with_retries(attempted, job.driver.final_status, first or guess)


def _is_mostly_compiling(job: Job) -> bool:
    """Whether the job is one path of a long model. Many such models are stiff, and
    compiling both solvers at once is quicker than starting again with the second."""
    problem = job.problem
    is_plain = job.n_paths == 1 and not problem.derivative.is_taken
    return is_plain and problem.signature.is_long


def _run_on_devices(
    driver: Driver,
    problem: Problem,
    seed: Any,
    first: Count,
    n_paths: int,
    n_lanes: int | None,
    n_cores: int,
) -> Stored:
    share = math.ceil(n_paths / n_devices())

    def run(
        device: Count, driver: Driver, problem: Problem, seed: Any, first: Count
    ) -> Any:
        count = jnp.clip(n_paths - device * share, 0, share)
        batch = PathRange(seed, first + device * share, count)
        return _run_batch(driver, problem, batch, share, n_lanes, n_cores)

    if n_paths == 1:
        return run(jnp.int32(0), driver, problem, seed, first)
    outputs = on_each_device(run, driver, problem, seed, first)
    return jax.tree.map(lambda leaf: leaf[:n_paths], outputs)


def _run_batch(
    driver: Driver,
    problem: Problem,
    batch: PathRange,
    capacity: int,
    n_lanes: int | None,
    n_cores: int,
) -> Stored:
    plan = plan_pool(driver, problem, batch, capacity, n_lanes)
    if plan.is_kernel:
        return run_kernel(driver, problem, batch, capacity)
    if plan.why_xla or capacity <= plan.n_lanes:
        return run_rounds(driver, problem, plan, batch, capacity).outputs
    # `n_rows` does not depend on the cores, so XLA sees one shape on any machine. A
    # round `n_paths` needs no padding, and the tasks then write the result itself.
    n_rows = _next_regular(capacity)
    most = CACHED_BYTES / bytes_per_path(driver, problem)
    size = _paths_per_task(n_rows, plan.n_lanes, n_cores, most)

    def task(first: Count) -> Stored:
        count = jnp.clip(batch.size - first, 0, size)
        own = PathRange(batch.seed, batch.first + first, count)
        return run_rounds(driver, problem, plan, own, size).outputs

    parts = in_tasks(task, jnp.arange(0, n_rows, size, dtype=jnp.int32))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:capacity], parts)


def _next_regular(n: int) -> int:
    """The least number from `n` on that has no prime factor but 2, 3 and 5."""
    odd = (3**a * 5**b for a, b in itertools.product(range(20), range(14)))
    return min(x << (-(-n // x) - 1).bit_length() for x in odd)


def _paths_per_task(n_paths: int, n_lanes: int, n_cores: int, most: float) -> int:
    """The divisor of `n_paths` with which the last core is done soonest."""

    def duration(size: int) -> float:
        n_tasks = math.ceil(n_paths / size / n_cores) + _IDLE_TASKS * (n_cores > 1)
        return n_tasks * (max(size / n_lanes, 1) + _IDLE_PATHS)

    small = [n for n in range(1, math.isqrt(n_paths) + 1) if n_paths % n == 0]
    sizes = sorted({*small, *(n_paths // n for n in small)}, reverse=True)
    most = max(most, _LEAST_PATHS_PER_LANE * n_lanes)
    return min((size for size in sizes if size <= most), key=duration)
