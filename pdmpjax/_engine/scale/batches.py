"""Cutting a run into batches that depend on its settings and not on the machine."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._engine.core.outputs import Outputs
from pdmpjax._engine.run.memory import (
    aligned_like,
    batch_bytes,
    bytes_per_path,
    filled_view,
)
from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._engine.run.run import is_eager, run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.files import FilePath

from .checkpoint import Checkpoint, code_in, is_of_first_release, settings_of

# The most paths, and the most bytes of outputs, in a batch. A smaller batch loses less
# work to an interruption, and writes more files.
_MOST_PATHS, _MOST_BYTES = 2**17, 2**25
# This many paths are run again on resuming, to see whether the model has changed.
_WITNESSES = 16


def batch_size(job: Job, given: int | None, is_stored: bool = True) -> int:
    """The number of paths in a batch. If batches are stored, that number must not
    depend on the machine."""
    room = _MOST_BYTES if is_stored or on_cpu() else batch_bytes()
    fitting = max(room / bytes_per_path(job.driver, job.problem), 2)
    return given or min(2 ** int(math.log2(fitting)), _MOST_PATHS)


def as_begun(job: Job, folder: FilePath) -> Job:
    """The job with the seed that its checkpoint began with. Release 0.1.0 folded every
    kind of key as a Threefry key."""
    if is_of_first_release(folder):
        return dataclasses.replace(job, seed=job.seed[:2])
    return job


def batches(job: Job, size: int, first: int = 0) -> Iterator[Job]:
    if not is_eager(job):
        raise TypeError(
            "A run in batches or with a checkpoint cannot be traced. Call it outside "
            "jax.jit and jax.grad; it compiles its own loop."
        )
    with progress_bar(job.n_paths, "path", job.progress) as bar:
        bar.update(first)
        for start in range(first, job.n_paths, size):
            count = min(size, job.n_paths - start)
            yield dataclasses.replace(job, first=start, n_paths=count, progress=False)
            bar.update(count)


def open_checkpoint(
    job: Job,
    folder: FilePath,
    observe: Callable[[Outputs], Any],
    calls: dict[str, tuple],
    **settings: Any,
) -> Checkpoint:
    """The checkpoint in `folder`, checked against this job. `calls` holds, with their
    arguments, the user's functions that are not part of the job."""
    few = next(batches(dataclasses.replace(job, fail_fast=False), _WITNESSES))
    _, outputs = run_or_restart(few)
    final = outputs.final
    seen = jax.tree.leaves((final.t, final.n_jumps, final.state, observe(outputs)))
    sums = [
        np.nansum(np.reshape(x, (few.n_paths, -1)), axis=1, dtype=float) for x in seen
    ]
    code, witness = code_in(job, **calls), np.nan_to_num(np.ravel(sums))
    return Checkpoint(folder, settings_of(job, **settings), code, witness)


def run_checkpointed(job: Job, folder: FilePath, size: int) -> Outputs:
    def chosen(outputs: Outputs) -> PyTree:
        """What the user's own functions have kept."""
        is_filtered = job.problem.record and job.problem.record.only
        times = outputs.record.t if is_filtered and outputs.record else None
        return outputs.saves and outputs.saves.value, times

    checkpoint = open_checkpoint(job, folder, chosen, {}, batch_size=size)
    blank = job.driver.blank(job.problem, (job.n_paths,), filled_view)
    whole = jax.tree.map(aligned_like, blank)
    jax.tree.map(np.copyto, whole, blank)
    for batch in batches(job, size):
        name = f"paths-{batch.first:010d}"
        arrays = checkpoint.load(name)
        if arrays is None:
            _, outputs = run_or_restart(batch)
            arrays = jax.tree.leaves(outputs)
            if not (job.fail_fast and outputs.final.status.any()):
                checkpoint.save(name, arrays)
        targets = jax.tree.leaves(whole)
        # The last arrays, `final.memory`, tell what has underflowed. A checkpoint of
        # release 0.3.0 lacks them.
        memory = None if job.problem.is_resumable else whole.final.memory
        if len(arrays) == len(targets) - len(jax.tree.leaves(memory)):
            targets = targets[: len(arrays)]
        for target, array in zip(targets, arrays, strict=True):
            target[batch.first : batch.first + batch.n_paths] = array
        if job.fail_fast and whole.final.status[batch.first :][: batch.n_paths].any():
            break
    return jax.device_put(whole, may_alias=True)
