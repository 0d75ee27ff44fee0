"""The entry point of the filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from pdmpjax._api import checks
from pdmpjax._api.arguments import OMITTED, as_parameters, run_options
from pdmpjax._api.ensemble import make_job
from pdmpjax._api.resuming import as_sample, check_series, ends_of, inherited, span_of
from pdmpjax._api.steady.burn_in import find_window
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._engine.core.parts import constant, missing
from pdmpjax._engine.core.problem import Method
from pdmpjax._engine.run.describe import example_arguments
from pdmpjax._engine.run.memory import bytes_of, require_memory
from pdmpjax._engine.run.population import Population, extremes, population
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.data.events import Events
from pdmpjax._inference.data.observe import Observe, describe, make_observer
from pdmpjax._inference.data.panel import Panel, as_panel
from pdmpjax._inference.data.series import as_series
from pdmpjax._inference.data.time_series import (
    TimeSeries,
    as_observed,
    covariates_of,
    earliest_start,
    panel_of,
)
from pdmpjax._inference.steady.stationary import watcher
from pdmpjax._model.pdmp import PDMP, is_default
from pdmpjax._model.per_path import has_sweep
from pdmpjax._model.solution import PathEnds

from .bootstrap import Filtered
from .individuals import filter_all
from .problem import Filtering, filtering
from .result import FilterResult, Stored
from .verdict import checked, terms_of, warn_of_few, with_sides_checked

# With several individuals, the returned states hold about this many numbers in all.
_MOST_KEPT = 2**20
# For the check of memory: the copies of each particle's state at the filter's peak.
_COPIES = 16


@entry_point
def particle_filter(
    model: PDMP,
    xc0: PyTree = OMITTED,
    xd0: PyTree = OMITTED,
    *,
    key: PRNGKeyArray,
    data: Any,
    ts: Any = None,
    observe: Observe = None,
    n_particles: int = 1024,
    t0: ArrayLike = 0.0,
    method: Method | None = None,
    max_jumps: int | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    throw: bool = True,
    start: Any = None,
    resumable: bool = True,
    progress: bool = True,
) -> FilterResult:
    """Follow individuals through their measurements, and give the likelihood.

    It uses every core, and works under `jax.jit` and `jax.vmap`.
    `jax.grad` of `log_likelihood` is a noisy estimate of the gradient, whose bias falls
    with the number of particles. Where few particles explain a measurement it draws
    more, and it warns if they are still too few.

    Args:
        model: As for `simulate`, like the other arguments not listed here.
        data: A `TimeSeries`. Or for one individual, an array of shape `(len(ts), ...)`
            with NaN where a value is missing, a dict of those, or a table as for `fit`
            with one row for each time.
        ts: The sorted times of such arrays.
        observe: As for `fit`. It gives a law from `px.noise`, or a dict of them. A
            whole number counts as measured without noise.
        n_particles: The number of paths that follow each individual.
        t0: The start, or `-inf` for a process that is at rest until the model first
            depends on the time.
        start: As for `ensemble`. With an earlier result, it goes on to later data.
        resumable: Keep the last particles, so that the result can be a `start`.
        progress: Outside `jit`, count the individuals once it has lasted a few seconds.
    """
    count = checks.count("n_particles", n_particles, 2, 2**24)
    options = run_options(t0, start, method, max_jumps, max_pending, max_history)

    def job_for(model: PDMP | Population, **times: Any) -> Job:
        own: Any = options | {"t0": 0.0} | times
        return make_job(model, xc0, xd0, key, count, None, own)

    if isinstance(data, Events):
        raise TypeError("px.Events are data for px.fit and px.likelihood.")
    if isinstance(data, TimeSeries):
        t0 = earliest_start(data, t0, start)
    earliest, begin = (0.0, 0.0) if start is None else span_of(ends_of(start))
    signature = job_for(
        model, t0=0.0 if start is None else t0, t1=begin
    ).problem.signature
    t0 = t0 if start is None else earliest
    shared = model, (xc0, xd0) * isinstance(data, TimeSeries)
    if has_sweep(shared):
        raise TypeError(
            "Particles share one model. For a sweep use jax.vmap, and for individuals "
            "the `covariates` of a px.TimeSeries."
        )
    given, covariates = model, inherited(model, start)
    model, t0 = as_parameters(model), checks.real("t0", t0, 0)
    is_at_rest = not is_tracer(t0) and t0 == -np.inf
    state = example_arguments(signature)["ends"]
    observer, observed, _ = describe(
        make_observer(observe), model, state, in_series=not is_at_rest
    )
    labels = None
    if isinstance(data, TimeSeries):
        if ts is not None:
            raise TypeError("A px.TimeSeries brings its own times, so leave `ts` out.")
        data, _ = as_observed(data, observed)
        panel, labels = panel_of(data, model, t0, signature.dtype), data.individuals
        covariates |= covariates_of(data, model)
        ts = np.array([np.nanmin(data.ts), np.nanmax(data.ts)])
    else:
        ts, series = as_series(data, ts, observed)
        values = jax.tree.map(lambda x: x[None, :, None], series)
        panel = as_panel(ts[None], values, signature.dtype)
    everyone = population(model, covariates, None, {})
    if isinstance(panel.values, dict):
        observer = observer.only(panel.values)
    if is_at_rest:
        windows = [
            find_window(
                job_for(each, t1=0.0),
                ts[0],
                is_backward=True,
                reads=watcher(observer, constant(each)),
                most_work=max_jumps,
            )
            for each in extremes(everyone)
        ]
        t0 = jnp.stack([anchor - burn_in for anchor, burn_in in windows]).min()
    check_series(start, labels, panel.ts[:, 0])
    # Making the job checks the times. With `start`, each individual resumes at its own.
    job = job_for(everyone, t0=t0, t1=ts[-1], ts=ts if start is None else ts[-1:])
    job = as_sample(job, start, len(panel.ts))
    problem = filtering(job.problem, panel, observer, count)
    problem = problem.replace(n_kept=_n_kept(problem), keeps_ends=bool(resumable))
    seed = job.seed[:2]
    if isinstance(data, TimeSeries):
        seed = with_sides_checked(seed, job.problem, panel, observer, data)
    found = filter_all(problem, seed, progress=progress)
    arrays = compiled(_arrays, outermost=False)(found, panel, labels is None)
    if throw:
        ends = PathEnds(found.status, found.t_final)
        ends = jax.tree.map(lambda x: x[0], ends) if labels is None else ends
        arrays = checked(arrays, arrays[0], ends, model)
    warn_of_few(problem, found.ess, labels, throw)
    names = None if labels is None else tuple(labels.tolist())
    return FilterResult(
        *arrays,
        _stored=Stored.of(problem),
        _labels=names,
        _last=found.ends,
        _defaults=tuple(x for x in covariates if is_default(given, x)),
    )


def _n_kept(problem: Filtering) -> int:
    signature, (n_individuals, n_times) = problem.signature, problem.panel.ts.shape
    count, state = problem.n_particles, (signature.xc.shapes, signature.xd.shapes)
    numbers = n_individuals * n_times * max(signature.xc.size + signature.xd.size, 1)
    buffers = sum(each.numbers_per_path(problem) for each in signature.features)
    numbers += 2 * n_individuals * buffers
    kept = count if n_individuals == 1 else min(max(_MOST_KEPT // numbers, 1), count)
    require_memory(
        bytes_of(state) * (2 * kept * n_individuals * n_times + _COPIES * count),
        "Lower `n_particles`, or use px.likelihood, which keeps no states.",
    )
    return kept


def _arrays(found: Filtered, panel: Panel, is_lone: bool) -> tuple:
    """The fields of a `FilterResult`."""
    terms, is_sound = terms_of(found), ~found.status.any(1)

    def if_sound(x: Array) -> Array:
        flags = jnp.expand_dims(is_sound, range(1, x.ndim))
        return jnp.where(flags, x, missing(x.dtype))

    states = jax.tree.map(lambda x: if_sound(x.swapaxes(1, 2)), found.states)
    is_used = jnp.arange(terms.shape[1]) < panel.n_times[:, None]
    ts = jnp.where(is_used, panel.ts, jnp.nan)
    rest = ts, *states, if_sound(found.ess), found.status, terms
    return terms.sum(), *(jax.tree.map(lambda x: x[0], rest) if is_lone else rest)
