"""Filtering every individual: on all cores, and with a derivative.

Each has its own seed, so a result does not depend on how the work is shared out.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from pdmpjax._compilers.native.call import in_tasks, native_or_xla, obstacle
from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.devices import n_devices, on_each_device
from pdmpjax._compilers.xla.private import outside_transformations
from pdmpjax._compilers.xla.resources import n_threads
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Count, constant
from pdmpjax._engine.core.problem import Derivative
from pdmpjax._engine.gradients.slopes import with_own_slopes
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.population import effects_of
from pdmpjax._engine.run.progress import progress_bar
from pdmpjax._engine.run.run import is_eager
from pdmpjax._engine.run.runner import Attempt, map_batches, with_retries
from pdmpjax._engine.run.threads import Job
from pdmpjax._engine.run.width import runs_alone

from .adaptation import adapted
from .bootstrap import Filtered, bootstrap
from .problem import Filtering, most_room

T = TypeVar("T")
Individuals = Int[Array, " individuals"]

# A thread takes individuals in groups of about this many moves, each of one particle to
# its next time. Smaller groups add Python's overhead, and larger delay an interrupt.
_MOVES_AT_ONCE = 2**20
# A run with more moves than this starts with small buffers, since copying large ones
# would cost more than compiling again when a small one overflows.
_MOVES_WORTH_COMPILING = 2**19
_GPU_MOVES_AT_ONCE = 2**26
# How many particles, of several individuals, run side by side: `_CPU_LANES` and
# `_GPU_LANES` through XLA, and `_KERNEL_LANES` in a native kernel on a GPU.
_CPU_LANES, _GPU_LANES, _KERNEL_LANES = 1024, 2**16, 2**20
# With native code on a CPU, this many individuals run their trials or their smoothing
# side by side, each as a task.
_MOST_SEARCHES = 64
# XLA gives a call one core, so outside `jit` the individuals are cut into about this
# many groups or more.
_LEAST_XLA_GROUPS = 8
# With at least this many particles, the cores share the particles of a lone series.
_LEAST_SHARED = 8192


def _in_groups(fn: Callable[[Any], T], inputs: PyTree, width: int) -> T:
    count = len(jax.tree.leaves(inputs)[0])
    if (width := min(width, count)) <= 1:
        return lax.map(fn, inputs)
    # Whole groups, since a remainder would be compiled again.
    n_groups = math.ceil(count / width)
    rows = np.arange(n_groups * math.ceil(count / n_groups)).reshape(n_groups, -1)
    groups = jax.tree.map(lambda x: x[np.minimum(rows, count - 1)], inputs)
    found = lax.map(jax.vmap(fn), groups)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found)


def _width(problem: Filtering, is_xla: bool) -> int:
    """How many individuals to run side by side."""
    if on_cpu():
        return _CPU_LANES // problem.n_particles if is_xla else _MOST_SEARCHES
    return (_GPU_LANES if is_xla else _KERNEL_LANES) // problem.n_particles


def each_individual(fn: Callable[[Any], T], problem: Filtering, inputs: PyTree) -> T:
    """`lax.map` of a function that runs filters in a loop of XLA's."""
    return _in_groups(fn, inputs, _width(problem, bool(obstacle())))


def _each_filter(
    fn: Callable[[Any], T], driver: Driver, problem: Filtering, inputs: PyTree
) -> T:
    """`lax.map` of one filter, as native code if that can be."""
    alone = runs_alone(problem, driver.n_tangents)
    is_lone = len(problem.panel.ts) == 1 and problem.n_particles >= _LEAST_SHARED

    def native() -> T:
        # Here XLA resamples, and only the moves of the particles are native.
        if not on_cpu() or (is_lone and not alone):
            return _in_groups(fn, inputs, _width(problem, False))
        return in_tasks(fn, inputs, alone)

    return native_or_xla(
        native, lambda _: _in_groups(fn, inputs, _width(problem, True)), alone
    )


def filter_some(
    driver: Driver, problem: Filtering, seed: Seed, individuals: Individuals
) -> Filtered:
    def seed_of(individual: Count) -> Seed:
        return draws.derive(seed, Stream.PATH, individual)

    def one(inputs: tuple) -> Filtered:
        individual, proposal = inputs
        return bootstrap(driver, problem, proposal, individual, seed_of(individual))

    trials = None
    if (effects := effects_of(problem.system.model)) is not None:
        plain = constant(problem.replace(derivative=Derivative()))
        trials = each_individual(
            lambda i: adapted(plain, effects, i, seed_of(i)), problem, individuals
        )
    inputs = individuals, trials and trials.proposal
    found = _each_filter(one, driver, problem, inputs)
    if trials is None:
        return found
    failed = trials.status[:, None] != 0
    return found._replace(
        status=jnp.where(failed, trials.status[:, None], found.status),
        t_final=jnp.where(failed, trials.t_final[:, None], found.t_final),
    )


def over_individuals(
    fn: Callable[..., T], job: Job, chosen: np.ndarray | None = None
) -> T:
    """`fn(driver, problem, seed, individuals)` for all, or for the `chosen`."""
    problem: Any = job.problem
    everyone = np.arange(len(problem.panel.ts)) if chosen is None else chosen
    inputs, count = (job.driver, problem, job.seed), len(everyone)
    is_local = jax.process_count() == 1 and (on_cpu() or n_devices() == 1)
    if not (is_eager(job) and is_local):
        run = compiled(_on_devices, outermost=is_eager(job))
        return run(fn, *inputs, np.asarray(everyone, np.int32))
    at_once = _MOVES_AT_ONCE if on_cpu() else _GPU_MOVES_AT_ONCE
    fitting = max(at_once // (problem.n_particles * problem.panel.ts.shape[1]), 1)
    least = _LEAST_XLA_GROUPS if on_cpu() and obstacle() else 1
    size = math.ceil(count / max(math.ceil(count / fitting), least))
    padded = np.pad(everyone, (0, -count % size), constant_values=-1)
    groups = padded.astype(np.int32).reshape(-1, size)
    run = functools.partial(compiled(fn, outermost=True), *inputs)
    with outside_transformations():
        if len(groups) == 1 and on_cpu() and not obstacle():
            return run(groups[0])
        run(np.full(size, -1, np.int32))  # to compile once, and not in every thread
    with progress_bar(count, "individual", job.progress) as bar:
        parts = map_batches(
            lambda group: jax.device_get(run(group)),
            list(groups),
            n_threads() if on_cpu() else 1,
            lambda n_done: bar.update(min(n_done * size, count) - bar.n),
        )
    return jax.device_put(jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts))


def _on_devices(fn: Callable[..., T], *inputs: PyTree) -> T:
    *shared, individuals = inputs
    if (count := len(individuals)) == 1 or n_devices() == 1:
        return fn(*inputs)
    padded = jnp.pad(individuals, (0, -count % n_devices()), constant_values=-1)

    def own_share(device: Count, shares: Array, *shared: PyTree) -> T:
        return fn(*shared, shares[device])

    found = on_each_device(own_share, padded.reshape(n_devices(), -1), *shared)
    return jax.tree.map(lambda x: x[:count], found)


def filter_or_restart(
    fn: Callable[..., Any], job: Job, chosen: np.ndarray | None = None
) -> Any:
    """`over_individuals`, with retries outside `jit`. It starts with an explicit solver
    and, if the run is long, with small buffers, and starts again if either fails."""
    if not is_eager(job):
        return over_individuals(fn, job, chosen)
    whole: Any = job.problem
    is_long = whole.panel.ts.size * whole.n_particles > _MOVES_WORTH_COMPILING

    def run(attempt: Attempt) -> Any:
        problem = attempt.applied(whole).with_room(attempt.room)
        return over_individuals(fn, job.with_problem(problem), chosen)

    first = Attempt(room=1 if is_long else 2**24)
    return with_retries(run, lambda x: x.status, first, most_room(vars(whole)))[1]


def filter_all(
    problem: Filtering, seed: Seed, live: PyTree = None, progress: bool = False
) -> Filtered:
    """Filter every individual. Of the result, only the `terms` have a derivative.
    `live` is as for `with_own_slopes`."""
    return with_own_slopes(
        functools.partial(filter_or_restart, filter_some),
        Job(Driver(), problem, seed, problem.n_particles, None, progress=progress),
        field="terms",
        argument_of=_argument_of,
        live=live,
    )


def _argument_of(name: str) -> str | None:
    """The argument that a leaf of the problem counts as, for `with_own_slopes`. The
    data, and whatever `observe` closes over, count as parameters of the model."""
    if name != "panel.ts" and name.startswith(("panel", "weigh", "breakable")):
        return "system"
    # Each interval has its own `t1`.
    return {"panel.ts": "ts", "t1": None}.get(name, name)
