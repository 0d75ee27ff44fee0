import dataclasses
from collections.abc import Callable

import jax
import numpy.typing as npt
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.compile import LOOP_PASSES, compiled
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.draws import seed_of
from pdmpjax._engine.core.outputs import Outputs, as_solution
from pdmpjax._engine.core.problem import Method
from pdmpjax._engine.gradients.hoist import hoist
from pdmpjax._engine.gradients.modes import FixedDraws
from pdmpjax._engine.gradients.refusal import (
    Pathwise,
    check_pathwise,
    refuse_derivatives,
)
from pdmpjax._engine.gradients.rule import run_differentiable
from pdmpjax._engine.run.jumps import run_path
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.run import for_compiling, is_eager, run_or_restart
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import Record, Solution
from pdmpjax._model.structure import packed

from . import checks
from .arguments import OMITTED, make_problem
from .ensemble import check_size
from .guards import raise_on_failure
from .resuming import Continuable, Earlier, keeping_underflow, with_parameters
from .steady.rest import rested

# Up to this size of xc, a path takes less time to run than to compile, so XLA's
# LOOP_PASSES are skipped.
_SMALL = 128


@entry_point
def simulate(
    model: PDMP,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    t0: ArrayLike = 0.0,
    t1: ArrayLike | None = None,
    n_jumps: int | None = None,
    ts: npt.ArrayLike | None = None,
    save: Callable | None = None,
    integrate: Callable | None = None,
    highest: Callable | None = None,
    save_jumps: bool | Record = False,
    max_jumps: int | None = None,
    method: Method | None = None,
    exponentials: npt.ArrayLike | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    gradient: Pathwise | None = None,
    throw: bool = True,
    start: Earlier | None = None,
    resumable: bool = False,
) -> Solution:
    """Simulate one path. It works under `jax.jit` and `jax.vmap`.

    Args:
        model: The process.
        xc0: The continuous state at `t0`, `None`, or a function of a key. If `xd0` is
            left out, the function returns `(xc0, xd0)`. If both are left out, the
            model's `initial_state()` is used.
        xd0: The discrete state at `t0`, `None`, or a function of a key.
        key: A JAX random key.
        t0: The start. With `-inf` the process is at rest until it first depends on the
            time, and its jumps, integrals and maxima count from the time 0.
        t1: The end in time.
        n_jumps: End just after this jump, if it comes before `t1`. Give at least one
            of the two.
        ts: Sorted times at which to save the state. At a jump's own time the state
            after it is saved.
        save: `save(t, xc, xd)` gives what to keep at those times, as `saved`.
        integrate: `integrate(t, xc, xd)` gives what to integrate over time, as
            `integrals` and `integrals_final`. A condition gives the time that it holds.
        highest: Likewise, for the running maxima `highest` and `highest_final`.
        save_jumps: Keep a record of the jumps, with `n_jumps` rows or else `max_jumps`.
            A `Record` keeps less.
        max_jumps: A path with more jumps fails. Default: `n_jumps` if that is
            given, or 4,096 if that sizes a record. Else a path goes on past a million
            while its pace would bring it to `t1` within a billion.
        method: `CHV()`, the default, `Thinning()`, `Mixed(...)` or `EventLocation()`.
        exponentials: The unit exponential draws to use instead of random ones.
        max_pending: The most delayed reactions that can be under way at once.
        max_history: The most solver steps that the longest lag can span.
        gradient: `Pathwise()` allows derivatives at fixed random draws. For the
            gradient of a mean use `expectation` instead.
        throw: Raise `SimulationError` if the path fails. With `False`, read `ok` and
            `status`.
        start: An earlier `Solution`, or the result of `particle_filter`, to go on from
            in place of `xc0`, `xd0` and `t0`. The parameters may have changed.
        resumable: Keep what `start` needs beyond the state: pending delays, the past,
            the place in a schedule, and which boundaries are live.
    """
    key = checks.random_key(key)
    if isinstance(start, Continuable):
        start = start._one(jax.random.fold_in(key, 1))
    problem = make_problem(
        packed(model) if start is None else model,  # thousands of leaves are slow
        xc0,
        xd0,
        None,
        t0=t0,
        t1=t1,
        n_jumps=n_jumps,
        ts=ts,
        save=save,
        integrate=integrate,
        highest=highest,
        save_jumps=save_jumps,
        max_jumps=max_jumps,
        method=method,
        exponentials=exponentials,
        max_pending=max_pending,
        max_history=max_history,
        start=start,
        resumable=resumable,
    )
    problem = keeping_underflow(for_path(problem, 0))
    seed = seed_of(key)
    job = rested(Job(Driver(folds_in=False), problem, seed, n_paths=1, n_lanes=1))
    problem = job.problem
    check_size(job)
    if gradient is None:
        job = dataclasses.replace(job, problem=refuse_derivatives(hoist(problem)))
        outputs = refuse_derivatives(run_or_restart(job, _run)[1])
    else:
        check_pathwise(gradient, problem.method)
        outputs = run_differentiable(job, FixedDraws(), _run_as_batch).outputs
        outputs = jax.tree.map(lambda leaf: leaf[0], outputs)
    solution = with_parameters(as_solution(problem, outputs), model, start, False)
    return raise_on_failure(solution, solution, model) if throw else solution


def _run(job: Job) -> Outputs:
    signature = job.problem.signature
    small = signature.xc.size <= _SMALL and signature.xd.is_scalars
    without = LOOP_PASSES if small and not signature.n_lags else ""
    run = compiled(run_path, outermost=is_eager(job), without=without)
    return run(for_compiling(job).problem, job.seed)


def _run_as_batch(job: Job) -> Outputs:
    return jax.tree.map(lambda leaf: leaf[None], _run(job))
