import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from pdmpjax._api.arguments import OMITTED, Options
from pdmpjax._api.ensemble import ensemble, make_job
from pdmpjax._api.resuming import ends_of, span_of
from pdmpjax._compilers.xla.branches import repeat
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.parts import Count, Scalar
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.run.run import is_eager
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.data.observe import Observe, Observer, make_observer
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path, has_sweep, is_per_path
from pdmpjax._model.solution import Solution

from .burn_in import find_window
from .sweeps import suspects


@entry_point
def stationary(
    model: PDMP | Any,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    n_paths: int | None = None,
    observe: Observe = None,
    throw: bool = True,
    progress: bool = True,
    lanes: int | None = None,
    **options: Unpack[Options],
) -> Solution:
    """An ensemble whose final states follow the stationary law.

    The burn-in is found from trial runs, and is the solution's `t_final`. A process
    that does not settle raises `SimulationError`.

    Args:
        model: As for `ensemble`, like the other arguments not listed here.
        observe: What must settle, as for `fit`, along with all that the model
            reads. Give it to leave out a counter. Default: the whole state.
        **options: `t0`, `start`, `resumable`, `method` and the limits, as for
            `simulate`.
    """
    if ends := [x for x in ("t1", "ts", "n_jumps", "exponentials") if x in options]:
        raise TypeError(
            f"px.stationary finds its own end, so it takes no `{ends[0]}`. To go on "
            "from its final states, give its result to px.ensemble as `start`."
        )
    earlier = options.get("start")
    begin = options.get("t0", 0.0) if earlier is None else span_of(ends_of(earlier))[1]
    first: Any = options | {"t1": begin, "resumable": False}
    job = make_job(model, xc0, xd0, key, n_paths, lanes, first)
    job = dataclasses.replace(
        job, problem=dataclasses.replace(job.problem, t0=job.problem.t1)
    )
    observer = None if observe is None else make_observer(observe)

    def end_for(index: Count | int) -> Scalar:
        problem = for_path(job.problem, index)
        anchor, burn_in = find_window(
            dataclasses.replace(job, problem=problem),
            problem.t0,
            is_backward=False,
            reads=observer and watcher(observer, problem.system.model),
            most_work=options.get("max_jumps"),
        )
        return anchor + burn_in

    t1 = _for_all_paths(job, end_for) if has_sweep(job.problem) else end_for(0)
    run: Any = options | {"t1": t1, "throw": throw, "progress": progress}
    return ensemble(model, xc0, xd0, key=key, n_paths=n_paths, lanes=lanes, **run)


def watcher(observer: Observer, model: PDMP) -> eqx.Partial:
    """A function of (t, xc, xd) that gives the observation on fixed draws."""
    return eqx.Partial(_observed, observer, model)


def _observed(observer: Observer, model: PDMP, *state: PyTree) -> Any:
    t, xc, xd = state
    return observer(model, t, xc, xd, jax.random.key(0))


def _for_all_paths(job: Job, end_for: Callable[[Any], Scalar]) -> Scalar:
    """Lengthen the burn-in until it does for the paths that look slowest at its end."""
    is_traced = not is_eager(job)
    known = functools.cache(end_for)

    def latest(paths: Int[Array, " paths"]) -> Scalar:
        if is_traced:
            return lax.map(end_for, paths).max()
        return max(map(known, paths.tolist()))

    def longer(ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return jnp.maximum(ends[0], latest(suspects(job, ends[0]))), ends[0]

    first = latest(_extremes(job.problem))
    return repeat(lambda x: x[0] > x[1], longer, (first, first - jnp.inf), is_traced)[0]


def _extremes(problem: Problem) -> Int[Array, " paths"]:
    """The paths of a sweep on which some value is least or greatest."""
    problem = dataclasses.replace(problem, start=problem.start._replace(pause=None))
    swept = [x for x in jax.tree.leaves(problem, is_leaf=is_per_path) if is_per_path(x)]
    leaves = jax.tree.leaves(eqx.filter(swept, eqx.is_array))
    sizes = (x.reshape(len(x), -1).sum(1) for x in leaves)
    return jnp.array(
        [pick(x) for x in sizes for pick in (jnp.argmin, jnp.argmax)] or [0]
    )
