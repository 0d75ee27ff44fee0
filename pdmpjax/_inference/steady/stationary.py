import dataclasses
from typing import Any, Unpack

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from pdmpjax._api.arguments import OMITTED, Options
from pdmpjax._api.ensemble import ensemble, make_job
from pdmpjax._api.resuming import ends_of, span_of
from pdmpjax._api.steady.burn_in import find_window
from pdmpjax._api.steady.sweeps import for_all_paths
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.parts import Count, Scalar
from pdmpjax._inference.data.observe import Observe, Observer, make_observer
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import Solution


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

    t1 = for_all_paths(job, end_for)
    run: Any = options | {"t1": t1, "throw": throw, "progress": progress}
    return ensemble(model, xc0, xd0, key=key, n_paths=n_paths, lanes=lanes, **run)


def watcher(observer: Observer, model: PDMP) -> eqx.Partial:
    """A function of (t, xc, xd) that gives the observation on fixed draws."""
    return eqx.Partial(_observed, observer, model)


def _observed(observer: Observer, model: PDMP, *state: PyTree) -> Any:
    t, xc, xd = state
    return observer(model, t, xc, xd, jax.random.key(0))
