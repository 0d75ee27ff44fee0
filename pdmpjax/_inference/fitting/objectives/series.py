"""Time series and recorded events, whose likelihood a particle filter gives.

A batch is one filter of each individual. A row is one measurement given the earlier
ones, whose scores are uncorrelated, or with random effects a whole individual. Batches
give running sums along each series, since it is the likelihood of a whole series so far
that is unbiased, and so can be averaged.
"""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core.draws import seed_of
from pdmpjax._engine.run.memory import bytes_per_path, require_memory
from pdmpjax._engine.run.population import Population, drawn, population
from pdmpjax._engine.run.runner import Attempt, with_retries
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.data.events import events_panel, with_pauses
from pdmpjax._inference.data.panel import Panel
from pdmpjax._inference.filter.bootstrap import Filtered
from pdmpjax._inference.filter.individuals import filter_all
from pdmpjax._inference.filter.problem import (
    Filtering,
    draws_after_start,
    filtering,
)
from pdmpjax._inference.filter.simulation import simulated
from pdmpjax._inference.filter.verdict import checked, terms_of, too_few, warn_of_few
from pdmpjax._inference.fitting.design import Design
from pdmpjax._inference.fitting.parameters import Free, Parameters
from pdmpjax._inference.losses.scores import Scalar
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import has_sweep
from pdmpjax._model.solution import PathEnds
from pdmpjax._model.status import SimulationError

from .batch import Batch, RowBatch, live
from .experiment import PATHS_PER_BATCH, Experiment, Likelihood, Request, mean_of_rows
from .paths import Health, diagnose, job_for, key_of
from .rows import RowEstimates, pooled

# A batch's paths are shared among up to so many individuals. More each get as many.
_MOST_SHARES = 4
# In a fit, a measurement may take so many passes for each particle. Far from the data
# most of that would be spent in vain.
_PASSES_PER_PARTICLE = 1024
# Above this variance of a filter's log-likelihood, a mean over filters rests on one.
_MOST_VARIANCE = 1.5
# The particles are then multiplied by the first, up to the second in all.
BOOST, _MOST_BOOST = 4, 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Series(Likelihood):
    panel: Panel
    ends: np.ndarray  # by individual and time, whether a row ends there
    resamples: bool
    is_certain: bool  # nothing is random, so that one particle is as good as many
    boost: int = 1  # a factor on the number of particles

    is_series: ClassVar[bool] = True

    @classmethod
    def of(cls, shared: Experiment, panel: Panel, job: Job, varies: bool) -> "Series":
        flags = jax.device_get(jax.tree.leaves(panel.present))
        ends = np.any([x.reshape(*x.shape[:2], -1).any(-1) for x in flags], 0)
        if varies:
            last = np.arange(ends.shape[1]) == np.asarray(panel.n_times)[:, None] - 1
            ends = last & ends.any(1, keepdims=True)
        resamples = draws_after_start(job.problem, panel, shared.design.observer)
        is_certain = not (
            resamples
            or varies
            or any(map(callable, job.problem.start))
            or has_sweep(job.problem)
        )
        own = {"ends": ends, "resamples": resamples, "is_certain": is_certain}
        return cls(**vars(shared), panel=panel, **own)

    @property
    def counts(self) -> np.ndarray:
        return np.ones(self.ends.sum())

    @property
    def which(self) -> np.ndarray:
        return np.where(self.ends.any(1), np.cumsum(self.ends.sum(1)) - 1, -1)

    def n_moves(self, n_paths: int) -> int:
        """Of particles from one time to the next, in a batch."""
        return int(np.sum(self.panel.n_times)) * self.n_particles(n_paths)

    def n_particles(self, n_paths: int) -> int:
        share = math.ceil(n_paths / min(len(self.ends), _MOST_SHARES))
        return 2 if self.is_certain else self.boost * max(share, 2)

    def batches(
        self, parameters: Parameters, request: Request, numbers: range
    ) -> list[Batch]:
        own = self, parameters, self.n_particles(request.size)
        batches: list[Batch] = [
            _Filters(request.key, request.step, i, *own) for i in numbers
        ]
        return batches[:1] * len(batches) if self.is_certain else batches

    def mean(self, results: list[tuple], like: Free) -> tuple[float, Free]:
        rows = self.guiding(self.rows([result[0] for result in results]))
        return mean_of_rows(self.counts, rows, like)

    def rows(self, parts: list[RowEstimates]) -> RowEstimates:
        """`raised` has a finite stand-in for each measurement that was missed."""
        logs, raised, support, scores = pooled(parts)
        owners = np.nonzero(self.ends)[0]
        is_first = np.diff(owners, prepend=-1) > 0

        def terms(sums: np.ndarray) -> np.ndarray:
            return (sums.T - np.where(is_first, 0, np.roll(sums, 1, 0).T)).T

        is_missed = logs == -np.inf
        is_first_miss = terms(1.0 * is_missed) > 0
        logs = terms(np.where(is_missed, raised, logs))
        logs = np.where(is_first_miss, -np.inf, logs)
        return RowEstimates(logs, terms(raised), support, terms(scores))

    def guiding(self, rows: RowEstimates) -> RowEstimates:
        return rows._replace(logs=rows.raised)

    def refined(self, parts: list[RowEstimates]) -> Self:
        if self.boost >= _MOST_BOOST or len(parts) < 2 * BOOST:
            return self
        totals = np.array([part.raised for part in parts])[
            :, self.which[self.which >= 0]
        ]
        # Among many individuals there is always one with an outlier.
        is_noisy = np.quantile(totals.var(0, ddof=1), 0.9) > _MOST_VARIANCE
        return self.replace(boost=BOOST * self.boost) if is_noisy else self

    def doubt(self, parts: list[RowEstimates]) -> str | None:
        ess, support = np.full(self.ends.shape, np.inf), pooled(parts).support
        ess[self.ends] = np.where(support < 0.5, 0, support)
        ts, n_times = jax.device_get(self.panel[:2])
        labels = self.condition.data.individuals
        if self.is_certain:
            ess[ess > 0] = np.inf
        if not (text := too_few(ess, ts, n_times, 2**16, self.resamples, labels)):
            return None
        return (
            f"{text} The fit may be far off. Look for a mistake in the data there, use "
            "a law with longer tails, or raise `n_paths`."
        )

    def total(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int, throw: bool
    ) -> Scalar:
        count = 2 if self.is_certain else n_paths
        job = self.design.job(model, key, count)
        problem = filtering(job.problem, self.panel, self.design.observer, count)
        found = filter_all(problem, job.seed[:2])
        value = terms_of(found).sum()
        if throw:
            value = checked(value, value, PathEnds(found.status, found.t_final), model)
        warn_of_few(problem, found.ess, self.condition.data.individuals, throw)
        return value

    def rescaled_waits(
        self, model: PDMP, own: dict[str, Array], key: PRNGKeyArray
    ) -> tuple:
        """For each wait between recorded events, minus the log-probability that none
        came in it, and whether one ends it. `own` are further covariates."""
        events, is_event = with_pauses(self.condition.data)
        everyone = population(
            model, self.design.covariates | own, None, self.design.change
        )
        count = 2 if self.is_certain else PATHS_PER_BATCH
        problem = self.design.job(everyone, key, count).problem
        facts = problem.signature.n_channels, self.t0, problem.signature.dtype
        panel = events_panel(events, model, *facts)
        found = filter_all(
            filtering(problem, panel, self.design.observer, count), seed_of(key)
        )
        terms = np.asarray(terms_of(found))[events._records.who, events._places]
        return -terms[::2], is_event

    def sample(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int
    ) -> PyTree:
        if self.panel.channels is not None:
            raise TypeError(
                "A fit of px.Events observes no values. Simulate `result.model` with "
                "px.ensemble and save_jumps=True."
            )
        model = drawn(model, key, n_paths)
        job, observer = self.design.job(model, key, n_paths), self.design.observer
        size = n_paths * self.ends.shape[1] * bytes_per_path(job.driver, job.problem)
        require_memory(size, "Lower `n_paths`.")

        def run(attempt: Attempt) -> tuple:
            own = filtering(attempt.applied(job.problem), self.panel, observer, n_paths)
            return compiled(simulated, outermost=False)(own, observer, key, n_paths)

        first = self.design.attempt
        _, (values, status, t_final) = with_retries(run, lambda x: x[1], first)
        if cause := diagnose(Health(status, t_final, jnp.ones(1, bool)), model):
            raise SimulationError(cause)
        n_times = np.resize(self.panel.n_times, n_paths)
        if (is_used := np.arange(self.ends.shape[1]) < n_times[:, None]).all():
            return values
        return jax.tree.map(lambda x: jnp.where(is_used.T, x.T, jnp.nan).T, values)


@dataclasses.dataclass(frozen=True)
class _Filters(RowBatch):
    series: Series
    parameters: Parameters
    n_particles: int

    def exact(
        self, free: Free, names: set[str], check: bool
    ) -> tuple[Any, Any, Health]:
        estimates, health = self._run(free, live(free, names))
        return estimates, None, health

    def loss(self, free: Free) -> tuple[Any, Health]:
        return self._run(free, None)

    def _run(self, free: Free, mask: Free | None) -> tuple[RowEstimates, Health]:
        series, ends = self.series, self.series.ends
        fixed = self.parameters, series.design, series.panel, self.n_particles
        run = compiled(_filtered, outermost=True)
        found = jax.device_get(run(*fixed, free, mask, self.key, self.place))
        raised = np.cumsum(found.terms, 1, float)
        logs = np.where(np.cumsum(found.ess == 0, 1) > 0, -np.inf, raised)
        ess = found.ess
        if series.resamples and self.parameters.varied:  # a row is all of the times
            ess = np.fmin.accumulate(ess, 1)
        scores = np.cumsum(found.slopes, 1, float)
        support = np.maximum(np.nan_to_num(ess), 1e-9)
        estimates = RowEstimates(*(x[ends] for x in (logs, raised, support, scores)))
        ended = found.status[:, 0], found.t_final[:, 0], np.ones(1, bool)
        return estimates, Health(*ended, has_law=np.isfinite(raised).all())  # pyright: ignore[reportArgumentType]

    def watched(self, free: Free) -> tuple[Any, Health]:
        estimates, health = self.loss(free)
        which = self.series.which
        return -estimates.raised[which[which >= 0]].sum(), health

    def slopes(self, up: RowEstimates, down: RowEstimates, step: float) -> np.ndarray:
        """It is linear, since each side has much noise of its own."""
        return (up.raised - down.raised) / (2 * step)


def _filtered(
    parameters: Parameters,
    design: Design,
    panel: Panel,
    n_particles: int,
    free: Free,
    mask: Free | None,
    key: PRNGKeyArray,
    place: Array,
) -> Filtered:
    """Its slopes are by the free parameters, and zero without a `mask`."""
    (flat, unflatten), key = ravel_pytree(free), key_of(key, place)

    def terms(flat: Array) -> tuple[Array, Filtered]:
        def model_at(free: Free) -> PDMP | Population:
            return design.at(parameters, free)

        how = key, n_particles, mask, True
        job, moving = job_for(design, model_at, unflatten(flat), *how)
        problem: Filtering = filtering(job.problem, panel, design.observer, n_particles)
        work = jnp.minimum(
            problem.most_work, min(_PASSES_PER_PARTICLE * n_particles, 2**30)
        )
        problem = problem.with_room(design.attempt.room).replace(most_work=work)
        found = filter_all(problem, job.seed[:2], moving)
        return found.terms, found

    if mask is None:
        values, found = terms(flat)
        return found._replace(slopes=jnp.zeros((*values.shape, len(flat))))
    slopes, found = jax.jacfwd(terms, has_aux=True)(flat)
    return found._replace(slopes=slopes)
