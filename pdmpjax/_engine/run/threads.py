"""Running an ensemble outside `jit`, in slices of time: for progress and Ctrl-C."""

import dataclasses
import logging
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax._compilers.native.call import report
from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._compilers.xla.compile import SPLITTING_PASS, compiled, traced_once
from pdmpjax._compilers.xla.devices import for_each_thread, on_one_device, unplaced
from pdmpjax._compilers.xla.private import outside_transformations
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.path import STIFF
from pdmpjax._engine.core.problem import Problem

from . import lanes
from .kernel import resume_kernel
from .lanes import Driver, PathRange, Pool, PoolPlan, Stored
from .memory import aligned_like, batch_bytes, bytes_of, bytes_per_path, filled_view
from .progress import progress_bar
from .runner import SLICE, map_batches
from .width import is_large

# Takes the index of a batch's first path, the number of its paths, and outputs whose
# first rows belong to those paths.
Deliver = Callable[[int, int, Stored], None]

# The most paths in one thread's batch.
_MOST_CPU_PATHS, _MOST_GPU_PATHS = 2**16, 2**22
# Native code has few lanes, so its batches can be small. Each thread's share is cut
# into about _BATCHES, though not into batches below _LEAST_PATHS. A thread on a busy
# core then leaves batches to the other threads.
_BATCHES, _LEAST_PATHS = 4, 1024
# A batch of this many bytes stays in the cache until it is copied out. Both much
# smaller and much larger batches are slower.
CACHED_BYTES = 12 * 2**20
# The rounds of a first slice, few enough to end soon: _FIRST_ROUNDS for native code,
# and _FIRST_SLOW_ROUNDS for XLA or a large model. All threads of a GPU kernel together
# take at most _FIRST_KERNEL_ROUNDS.
_FIRST_ROUNDS, _FIRST_SLOW_ROUNDS, _FIRST_KERNEL_ROUNDS = 256, 4, 2**24


@dataclasses.dataclass(frozen=True)
class Job:
    driver: Driver
    problem: Problem
    seed: Seed
    n_paths: int
    n_lanes: int | None
    first: int = 0  # the index of its first path
    fail_fast: bool = False
    progress: bool = False

    def with_problem(self, problem: Problem) -> "Job":
        return dataclasses.replace(self, problem=problem)

    def for_other_inputs(self) -> Callable[[Problem, Seed], "Job"]:
        """A function that makes this job anew from a problem and a seed. It holds
        neither, so a custom derivative may close over it while they are traced."""
        settings = {k: x for k, x in vars(self).items() if k not in ("problem", "seed")}
        return lambda problem, seed: Job(problem=problem, seed=seed, **settings)


def _resume(
    fixed: tuple[Driver, Problem, PoolPlan, PathRange, Any], pool: Pool
) -> tuple[Pool, Any]:
    driver, problem, plan, batch, most = fixed
    if plan.is_kernel:
        pool = resume_kernel(driver, problem, batch, pool, most)
    else:
        pool = lanes.run_rounds(driver, problem, plan, batch, pool, most)
    return pool, pool.n_finished


def _power_of_two(wanted: int, most: float) -> int:
    """`wanted` rounded up to a power of two, or the largest one within `most`. So most
    changes of `n_paths` do not recompile."""
    return 2 ** min(math.ceil(math.log2(wanted)), int(math.log2(most)))


class _Run:
    """Hands batches to the threads, and each batch's outputs to `deliver`."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.stop = threading.Event()
        self.finished: dict[int, int] = {}
        # For each thread a device, with the pool of its last batch.
        self.spare = queue.SimpleQueue[tuple[jax.Device, Pool | None]]()
        self.devices = for_each_thread()
        self.inputs = unplaced((job.driver, job.problem, job.seed))
        per_path = bytes_per_path(job.driver, job.problem)
        most = _MOST_CPU_PATHS if on_cpu() else _MOST_GPU_PATHS
        fitting = min(max(batch_bytes() / per_path, 16), most)
        with on_one_device(self.devices[0]):
            batch = PathRange(self.inputs[2], np.int32(0), np.int32(0))
            about = _power_of_two(job.n_paths, fitting)
            self.plan = traced_once(
                lanes.plan_pool, *self.inputs[:2], batch, about, job.n_lanes
            )
        report(self.plan.why_xla, logging.DEBUG)
        share = math.ceil(job.n_paths / len(self.devices))
        share = max(share, min(self.plan.n_lanes, job.n_paths))
        if self.plan.is_kernel:
            fitting = min(batch_bytes() / (per_path + bytes_of(self.plan.leaves)), most)
        elif not self.plan.why_xla:
            fitting = min(fitting, max(share / _BATCHES, _LEAST_PATHS))
            fitting = min(fitting, max(CACHED_BYTES / per_path, _LEAST_PATHS / 4))
        self.capacity = _power_of_two(share, max(fitting, 1))
        self.size = math.ceil(share / math.ceil(share / self.capacity))
        is_slow = self.plan.why_xla or is_large(job.problem)
        self.rounds = _FIRST_SLOW_ROUNDS if is_slow else _FIRST_ROUNDS
        if self.plan.is_kernel:
            self.rounds = min(self.rounds, _FIRST_KERNEL_ROUNDS // self.capacity)

    def new_pool(self) -> Pool:
        """An empty pool. A GPU fills its own arrays, since a copy from the host would
        take longer than the paths."""
        make: Any = lanes.empty_pool
        make = make if on_cpu() else compiled(make, outermost=True)
        full = filled_view if on_cpu() else jnp.full
        return make(*self.inputs[:2], self.plan, self.capacity, full)

    def advance(self, first: int, count: int, pool: Pool, rounds: int) -> tuple:
        """The pool after `rounds` more rounds, and how many paths it has finished."""
        driver, problem, seed = self.inputs
        batch = PathRange(seed, np.int32(self.job.first + first), np.int32(count))
        without = SPLITTING_PASS if self.capacity > 1 else ""
        resume = compiled(
            _resume, outermost=True, donate="all-except-first", without=without
        )
        return resume((driver, problem, self.plan, batch, np.int32(rounds)), pool)

    def batch(self, first: int, deliver: Deliver) -> None:
        """Run one batch. On a CPU `deliver` must copy what it keeps. The pool serves
        the next batch too, since touching new memory can take longer than the paths."""
        if self.stop.is_set():
            return
        (own, last), done = self.spare.get(), None
        count, zero = min(self.size, self.job.n_paths - first), np.zeros((), np.int32)
        try:
            with jax.default_device(own):
                pool = last._replace(n_started=zero) if last else self.new_pool()
                done = self.finish(first, count, pool)
            deliver(first, count, done.outputs)
        finally:
            self.spare.put((own, done if on_cpu() else None))

    def finish(self, first: int, count: int, pool: Pool) -> Pool:
        """Run a batch in slices of time, until it is done or the run must stop."""
        rounds, self.finished[first] = self.rounds, 0
        while True:
            began = time.perf_counter()
            pool, n_finished = self.advance(first, count, pool, rounds)
            self.finished[first] = int(n_finished)
            worst = int(pool.worst_status)
            if worst == STIFF or (worst and self.job.fail_fast):
                self.stop.set()
            if self.finished[first] == count or self.stop.is_set():
                return pool
            fits = rounds * SLICE / (time.perf_counter() - began)
            rounds = self.rounds = max(1, int(min(fits, 16 * rounds)))

    def all_batches(self, deliver: Deliver) -> None:
        # Compile once, not in every thread.
        with on_one_device(self.devices[0]), outside_transformations():
            pool, _ = self.advance(0, 0, self.new_pool(), 0)
        for i, each in enumerate(self.devices):
            self.spare.put((each, pool if i == 0 and on_cpu() else None))
        del pool
        with progress_bar(self.job.n_paths, "path", self.job.progress) as bar:
            map_batches(
                lambda first: self.batch(first, deliver),
                range(0, self.job.n_paths, self.size),
                len(self.devices),
                lambda _: bar.update(sum(self.finished.copy().values()) - bar.n),
                self.stop,
            )


def run_eagerly(job: Job) -> tuple[Stored, bool]:
    """The outputs of all paths, and whether Ctrl-C cut the run short."""
    blank, run = job.driver.blank(job.problem, (job.n_paths,), filled_view), _Run(job)
    # A lone GPU joins the batches itself, if it has room to hold the outputs twice.
    # Other outputs go through the host. Touching new memory there is slow, so the
    # threads copy their batches straight into `whole`.
    is_lone_gpu = not on_cpu() and len(run.devices) == 1
    is_joined = is_lone_gpu and bytes_of(blank) <= batch_bytes()
    whole = None if is_joined else jax.tree.map(aligned_like, blank)
    firsts, parts, interrupted = range(0, job.n_paths, run.size), {}, False

    def store(first: int, count: int, outputs: Stored) -> None:
        """Only a batch's first delivery counts. After Ctrl-C a missing batch is filled
        with blanks, and its thread may still deliver later."""
        if is_joined:
            parts.setdefault(first, jax.tree.map(lambda x: x[:count], outputs))
        elif parts.setdefault(first, token := object()) is token:
            for x, part in zip(*map(jax.tree.leaves, (whole, outputs)), strict=True):
                x[first : first + count] = np.asarray(part)[:count]

    try:
        run.all_batches(store)
    except KeyboardInterrupt:
        interrupted = True
    for first in set(firsts) - parts.keys():
        store(first, min(run.size, job.n_paths - first), blank)
    if is_joined:
        return jax.tree.map(_joined, *map(parts.get, firsts)), interrupted
    return jax.device_put(whole, may_alias=True), interrupted


def _joined(*parts: jax.Array) -> jax.Array:
    return jnp.asarray(parts[0]) if len(parts) == 1 else jnp.concatenate(parts)
