import dataclasses
import sys
from typing import Any, Unpack

from jaxtyping import PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.draws import ensemble_seed
from pdmpjax._engine.core.outputs import as_solution
from pdmpjax._engine.gradients.refusal import refuse_derivatives
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.memory import bytes_per_path, require_memory
from pdmpjax._engine.run.run import MOST_PATHS, run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._engine.scale import batches
from pdmpjax._model.files import FilePath
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import has_sweep
from pdmpjax._model.solution import Solution
from pdmpjax._model.structure import packed

from . import checks
from .arguments import OMITTED, Options, make_problem
from .guards import raise_on_failure
from .resuming import keeping_underflow, n_paths_of, with_parameters
from .steady.rest import rested


@entry_point
def ensemble(
    model: PDMP | Any,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    n_paths: int | None = None,
    checkpoint: FilePath | None = None,
    batch_size: int | None = None,
    throw: bool = True,
    progress: bool = True,
    lanes: int | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Simulate many paths, on every core.

    Path `i` is, to tolerance, what `simulate` gives for `jax.random.fold_in(key, i)`.
    On Ctrl-C, the `KeyboardInterrupt` has the finished paths as its `solution`.

    Args:
        model: The process. Wrap it, or any of its parameters, in `PerPath` to sweep.
        xc0: As for `simulate`, or a `PerPath`.
        xd0: As for `simulate`, or a `PerPath`.
        key: A JAX random key.
        n_paths: The number of paths. With `start` it is by default that of its paths,
            and path i goes on from its path i, starting over when they run out.
        checkpoint: A folder that keeps each finished batch. The same call then goes on
            where it stopped, and a call with other settings is refused.
        batch_size: The number of paths between checkpoints. Default: up to 131,072.
        throw: Stop and raise `SimulationError` when a path fails. With `False`, read
            `ok` and `status`.
        progress: Show a progress bar once a run outside `jit` has lasted a few seconds.
        lanes: How many paths a core advances at once. It changes only the speed.
        **options: `t0`, `t1`, `n_jumps`, `ts`, `save`, `integrate`, `highest`,
            `save_jumps`, `max_jumps`, `method`, `exponentials`, `max_pending`,
            `max_history`, `start` and `resumable`, as for `simulate`. `exponentials`
            may have a row for each path.
    """
    # Packing speeds up the checks of a model with thousands of leaves. A checkpoint or
    # an earlier run knows those leaves by name, so then they stay unpacked.
    is_fresh = checkpoint is None and options.get("start") is None
    job = make_job(
        packed(model) if is_fresh else model, xc0, xd0, key, n_paths, lanes, options
    )
    problem = keeping_underflow(refuse_derivatives(job.problem))
    job = dataclasses.replace(job, problem=problem, fail_fast=throw, progress=progress)
    check_size(job)
    if checkpoint is None:
        _, outputs = run_or_restart(job)
    else:
        size = batch_size and checks.count("batch_size", batch_size, 1)
        outputs = batches.run_checkpointed(
            batches.as_begun(job, checkpoint), checkpoint, batches.batch_size(job, size)
        )
    solution = refuse_derivatives(as_solution(job.problem, outputs))
    solution = with_parameters(
        solution, model, options.get("start"), has_sweep(problem.system)
    )
    return raise_on_failure(solution, solution, model) if throw else solution


def make_job(
    model: Any,
    xc0: PyTree,
    xd0: PyTree,
    key: Any,
    n_paths: Any,
    lanes: Any,
    options: Options,
) -> Job:
    if unknown := sorted(options.keys() - Options.__annotations__.keys()):
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"Unknown keyword `{unknown[0]}`. The options are: {known}.")
    n_paths = n_paths_of(options.get("start"), n_paths)
    n_paths = checks.count("n_paths", n_paths, 1, sys.maxsize)
    lanes = None if lanes is None else checks.count("lanes", lanes, 1, 2**24)
    problem = make_problem(model, xc0, xd0, n_paths, **options)
    seed = ensemble_seed(checks.random_key(key))
    return rested(Job(Driver(), problem, seed, n_paths, lanes))


def check_size(job: Job) -> None:
    require_memory(
        job.n_paths * bytes_per_path(job.driver, job.problem),
        "Lower `n_paths`, shorten `ts`, size the record of jumps with `max_jumps`, "
        "or use px.summarize, which keeps no paths.",
    )
    checks.count("n_paths", job.n_paths, 1, MOST_PATHS)
