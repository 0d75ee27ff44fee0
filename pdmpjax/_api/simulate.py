from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray

from .._loops.compile import compiled, is_traced
from .._loops.jumps import run_path
from .._loops.lanes import Kernel
from .._loops.threads import bytes_per_path
from .._model.pdmp import PDMP
from .._model.solution import Solution
from .._path.draws import seed_of
from .._path.outputs import as_solution
from .._path.problem import Method, Problem
from . import checks
from .arguments import OMITTED, make_problem
from .guards import raise_on_failure, refuse_derivatives


def simulate(
    model: PDMP,
    xc0: Any = OMITTED,
    xd0: Any = OMITTED,
    *,
    key: PRNGKeyArray,
    t0: ArrayLike = 0.0,
    t1: ArrayLike | None = None,
    n_jumps: int | None = None,
    ts: Any = None,
    save_jumps: bool = False,
    max_jumps: int | None = None,
    method: Method | None = None,
    exponentials: Any = None,
    max_pending: int = 256,
    max_history: int = 1024,
    throw: bool = True,
) -> Solution:
    """Simulate one path. It works under `jax.jit` and `jax.vmap`.

    Args:
        model: The process.
        xc0: The continuous state at `t0`, `None`, or a function of a key. If `xd0` is
            left out, the function returns `(xc0, xd0)`. If both are left out, the
            model's `initial_state()` is used.
        xd0: The discrete state at `t0`, `None`, or a function of a key.
        key: A JAX random key.
        t0: The start.
        t1: The end in time.
        n_jumps: End just after this jump, if it comes before `t1`. Give at least one
            of the two.
        ts: Sorted times at which to save the state. At a jump's own time the state
            after it is saved.
        save_jumps: Keep a record of the jumps, with `n_jumps` rows or else `max_jumps`.
        max_jumps: A path with more jumps fails. Default: 4,096 with a record and a
            million without, or `n_jumps` if that is given.
        method: `CHV()`, the default, `Thinning()`, `Mixed(...)` or `EventLocation()`.
        exponentials: The unit exponential draws to use instead of random ones.
        max_pending: The most delayed reactions that can be under way at once.
        max_history: The most solver steps that the longest lag can span.
        throw: Raise `SimulationError` if the path fails. With `False`, read `ok` and
            `status`.
    """
    problem = make_problem(
        model,
        xc0,
        xd0,
        None,
        t0=t0,
        t1=t1,
        n_jumps=n_jumps,
        ts=ts,
        save_jumps=save_jumps,
        max_jumps=max_jumps,
        method=method,
        exponentials=exponentials,
        max_pending=max_pending,
        max_history=max_history,
    )
    key = checks.random_key(key)
    checks.fits_in_memory(
        bytes_per_path(Kernel(), problem), "Shorten `ts` or the record of jumps."
    )
    eager = not (is_traced((problem, key)) or problem.signature.has_free_tracers)
    run = compiled(_one_path, outermost=eager)
    solution = refuse_derivatives(run(refuse_derivatives(problem), key))
    return raise_on_failure(solution, solution) if throw else solution


def _one_path(problem: Problem, key: PRNGKeyArray) -> Solution:
    return as_solution(problem, run_path(problem, seed_of(key)))
