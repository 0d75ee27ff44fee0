"""Time series and recorded events, whose likelihood a particle filter gives.

A batch runs one filter for each individual. A row is one measurement given the earlier
ones, so that the rows' scores are uncorrelated. With random effects a row is a whole
individual. A batch gives running sums of log-likelihoods along each series, because
only the likelihood of the whole series so far is unbiased and can be averaged.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.run.memory import bytes_per_path, require_memory
from pdmpjax._engine.run.population import Population, among, drawn, population
from pdmpjax._engine.run.runner import Attempt, with_retries
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.data.events import Events, events_panel, with_pauses
from pdmpjax._inference.data.panel import Panel
from pdmpjax._inference.data.time_series import TimeSeries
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

from .batch import Batch
from .experiment import PATHS_PER_BATCH, Experiment, Likelihood, Request, mean_of_rows
from .paths import Health, diagnose, job_for, key_of
from .rows import RowEstimates, pooled

# Up to this many individuals share a batch's paths as their particles. Each further
# individual gets as many particles as those, or its filter would be too noisy.
_MOST_SHARES = 4
# In a fit, the limit on the passes for each particle and measurement. Far from the
# data, a higher limit would mostly be spent in vain.
_PASSES_PER_PARTICLE = 1024
# Above this variance of a filter's log-likelihood, one filter dominates the mean.
_MOST_VARIANCE = 1.5
# The particles are then multiplied by `BOOST`, up to a factor of `_MOST_BOOST` in all.
BOOST, _MOST_BOOST = 4, 16


class Cohort(NamedTuple):
    """Individuals whose series are of about one length, and so share one panel."""

    members: np.ndarray | None  # their indices, or None for everyone
    data: TimeSeries
    panel: Panel
    ends: np.ndarray  # by individual and time, whether a row ends there

    @classmethod
    def of(
        cls, members: np.ndarray | None, data: TimeSeries, panel: Panel, varies: bool
    ) -> "Cohort":
        flags = jax.device_get(jax.tree.leaves(panel.present))
        ends = np.any([x.reshape(*x.shape[:2], -1).any(-1) for x in flags], 0)
        if varies:
            last = np.arange(ends.shape[1]) == np.asarray(panel.n_times)[:, None] - 1
            ends = last & ends.any(1, keepdims=True)
        return cls(members, data, panel, ends)

    @property
    def indices(self) -> np.ndarray:
        return self.whose(np.arange(len(self.ends)))

    def whose(self, own: np.ndarray) -> np.ndarray:
        """Turns indices within the cohort into indices among all individuals."""
        return own if self.members is None else self.members[own]

    def key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return key if self.members is None else jax.random.fold_in(key, self.members[0])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Series(Likelihood):
    cohorts: list[Cohort]
    owners: np.ndarray  # the individual of each row, in rising order
    order: np.ndarray  # sorts the cohorts' concatenated rows by individual
    resamples: bool
    is_certain: bool  # nothing is random, so that one particle is as good as many
    boost: int = 1  # a factor on the number of particles

    is_series: ClassVar[bool] = True

    @classmethod
    def of(
        cls, shared: Experiment, cohorts: list[Cohort], job: Job, varies: bool
    ) -> "Series":
        longest, observer = cohorts[0].panel, shared.design.observer
        resamples = draws_after_start(job.problem, longest, observer)
        is_certain = not (
            resamples
            or varies
            or any(map(callable, job.problem.start))
            or has_sweep(job.problem)
        )
        owners = np.hstack([each.whose(each.ends.nonzero()[0]) for each in cohorts])
        order = np.argsort(owners, kind="stable")
        return cls(
            **vars(shared),
            cohorts=cohorts,
            owners=owners[order],
            order=order,
            resamples=resamples,
            is_certain=is_certain,
        )

    @property
    def has_events(self) -> bool:
        return isinstance(self.condition.data, Events)

    @property
    def counts(self) -> np.ndarray:
        return np.ones(len(self.owners))

    @property
    def which(self) -> np.ndarray:
        n_rows = np.bincount(self.owners, minlength=self.design.n_individuals)
        return np.where(n_rows > 0, np.cumsum(n_rows) - 1, -1)

    def n_moves(self, n_paths: int) -> int:
        """How often, in one batch, a particle is moved from one time to the next."""
        n_times = sum(int(np.sum(each.panel.n_times)) for each in self.cohorts)
        return n_times * self.n_particles(n_paths)

    def n_particles(self, n_paths: int) -> int:
        share = math.ceil(n_paths / min(self.design.n_individuals, _MOST_SHARES))
        return 2 if self.is_certain else self.boost * max(share, 2)

    def batches(
        self, parameters: Parameters, request: Request, numbers: range
    ) -> list[Batch]:
        own = self, parameters, self.n_particles(request.size)
        batches: list[Batch] = [
            _Filters(request.key, request.step, i, *own) for i in numbers
        ]
        return batches[:1] * len(batches) if self.is_certain else batches

    def mean(self, parts: list[RowEstimates], like: Free) -> tuple[float, Free]:
        return mean_of_rows(self.counts, self.guiding(self.rows(parts)), like)

    def rows(self, parts: list[RowEstimates]) -> RowEstimates:
        """Pools the running sums, and takes their differences as the rows. Where no
        particle explained a measurement, `raised` has a finite stand-in for -inf."""
        logs, raised, support, scores = pooled(parts)
        is_first = np.diff(self.owners, prepend=-1) > 0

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
        # A quantile, since among many individuals some variance is always an outlier.
        is_noisy = np.quantile(totals.var(0, ddof=1), 0.9) > _MOST_VARIANCE
        return self.replace(boost=BOOST * self.boost) if is_noisy else self

    def doubt(self, parts: list[RowEstimates]) -> str | None:
        support = pooled(parts).support
        ess = np.where(support < 0.5, 0, np.inf if self.is_certain else support)
        sizes = np.cumsum([each.ends.sum() for each in self.cohorts])
        shares = np.split(ess[np.argsort(self.order)], sizes)
        pairs = zip(self.cohorts, shares, strict=False)
        for cohort, share in sorted(pairs, key=lambda x: x[1].min(initial=np.inf)):
            own = np.full(cohort.ends.shape, np.inf)
            own[cohort.ends] = share
            ts, n_times = jax.device_get(cohort.panel[:2])
            labels = cohort.data.individuals
            if text := too_few(own, ts, n_times, 2**16, self.resamples, labels):
                return (
                    f"{text} The fit may be far off. Look for a mistake in the data "
                    "there, use a law with longer tails, or raise `n_paths`."
                )

    def _filter(
        self, cohort: Cohort, model: PDMP | Population, key: PRNGKeyArray, n_paths: int
    ) -> tuple[Filtering, Filtered]:
        count = 2 if self.is_certain else n_paths
        job = self.design.job(among(model, cohort.members), cohort.key(key), count)
        problem = filtering(job.problem, cohort.panel, self.design.observer, count)
        return problem, filter_all(problem, job.seed[:2])

    def total(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int, throw: bool
    ) -> Scalar:
        runs = [self._filter(each, model, key, n_paths) for each in self.cohorts]
        values = [terms_of(found).sum() for _, found in runs]
        ends = [(found.status, found.t_final) for _, found in runs]
        value = sum(values[1:], values[0])
        if throw:
            value = checked(value, value, PathEnds(*self.by_individual(ends)), model)
        for cohort, (problem, found) in zip(self.cohorts, runs, strict=True):
            warn_of_few(problem, found.ess, cohort.data.individuals, throw)
        return value

    def by_individual(self, parts: list[PyTree], xp: Any = jnp) -> PyTree:
        """Each cohort's arrays by individual, joined in the order of the data."""
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.hstack([each.indices for each in self.cohorts]))
        return jax.tree.map(lambda *x: xp.concatenate(x)[order], *parts)

    def rescaled_waits(
        self, model: PDMP, own: dict[str, Array], key: PRNGKeyArray
    ) -> tuple:
        """The integral of the total rate over each wait, and whether the wait ends in
        an event. `own` holds each individual's estimates, as further covariates."""
        design, waits = self.design, []
        everyone = population(model, design.covariates | own, None, design.change)
        signature = design.job(everyone, key, 2).problem.signature
        for cohort in self.cohorts:
            events = with_pauses(cohort.data)
            facts = signature.n_channels, self.t0, signature.dtype
            paused = cohort._replace(panel=events_panel(events, model, *facts))
            found = self._filter(paused, everyone, key, PATHS_PER_BATCH)[1]
            terms = np.asarray(terms_of(found))[events._records.who, events._places]
            waits.append(-terms[::2])
        owners = np.hstack([x.whose(x.data._records.who) for x in self.cohorts])
        is_event = self.condition.data._records.values["codes"] >= 0
        return np.hstack(waits)[np.argsort(owners, kind="stable")], is_event

    def sample(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int
    ) -> PyTree:
        """Path i is like individual i, and NaN past that individual's last time."""
        if self.has_events:
            raise TypeError(
                "A fit of px.Events observes no values. Simulate `result.model` with "
                "px.ensemble and save_jumps=True."
            )
        owners, parts, rows = np.arange(n_paths) % self.design.n_individuals, [], []
        for cohort in self.cohorts:
            if (own := np.flatnonzero(np.isin(owners, cohort.indices))).size:
                parts.append(self._sample(cohort, model, cohort.key(key), len(own)))
                rows.append(own)
        if len(self.cohorts) == 1:
            return parts[0]
        order = np.argsort(np.hstack(rows))
        return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *parts)

    def _sample(
        self, cohort: Cohort, model: PDMP | Population, key: PRNGKeyArray, n_paths: int
    ) -> PyTree:
        model = drawn(among(model, cohort.members), key, n_paths)
        job, observer = self.design.job(model, key, n_paths), self.design.observer
        width = self.cohorts[0].ends.shape[1]
        size = n_paths * width * bytes_per_path(job.driver, job.problem)
        require_memory(size, "Lower `n_paths`.")

        def run(attempt: Attempt) -> tuple:
            problem = attempt.applied(job.problem)
            own = filtering(problem, cohort.panel, observer, n_paths)
            return compiled(simulated, outermost=False)(own, observer, key, n_paths)

        first = self.design.attempt
        _, (values, status, t_final) = with_retries(run, lambda x: x[1], first)
        if cause := diagnose(Health(status, t_final, jnp.ones(1, bool)), model):
            raise SimulationError(cause)
        n_times = np.resize(cohort.panel.n_times, n_paths)
        if (is_used := np.arange(width) < n_times[:, None]).all():
            return values
        return jax.tree.map(
            lambda x: jnp.where(is_used.T, x[:, np.arange(width)].T, jnp.nan).T, values
        )


@dataclasses.dataclass(frozen=True)
class _Filters(Batch):
    series: Series
    parameters: Parameters
    n_particles: int

    def run(
        self, free: Free, live: Free | None = None, check: bool = False
    ) -> tuple[RowEstimates, Health]:
        parts = [self._rows(each, free, live) for each in self.series.cohorts]
        order, own = self.series.order, (part[0] for part in parts)
        rows = jax.tree.map(lambda *x: np.concatenate(x)[order], *own)
        status, t_final = self.series.by_individual([x[1:] for x in parts], np)
        has_law = np.isfinite(rows.raised).all()
        return rows, Health(status, t_final, np.ones(1, bool), has_law=has_law)  # pyright: ignore[reportArgumentType]

    def _rows(self, cohort: Cohort, free: Free, mask: Free | None) -> tuple:
        """A cohort's rows, and the status and last time of each of its individuals."""
        series, run = self.series, compiled(_filtered, outermost=True)
        fixed = self.parameters, series.design, cohort.members, cohort.panel
        random = self.n_particles, cohort.key(self.key), self.place
        found = jax.device_get(run(*fixed, free, mask, *random))
        raised = np.cumsum(found.terms, 1, float)
        logs = np.where(np.cumsum(found.ess == 0, 1) > 0, -np.inf, raised)
        ess = found.ess
        if series.resamples and self.parameters.varied:  # a row is all of the times
            ess = np.fmin.accumulate(ess, 1)
        scores = np.cumsum(found.slopes, 1, float)
        support = np.maximum(np.nan_to_num(ess), 1e-9)
        rows = RowEstimates(*(x[cohort.ends] for x in (logs, raised, support, scores)))
        return rows, found.status[:, 0], found.t_final[:, 0]

    def loss(self, rows: RowEstimates) -> float:
        which = self.series.which
        return -rows.raised[which[which >= 0]].sum()


def _filtered(
    parameters: Parameters,
    design: Design,
    members: np.ndarray | None,
    panel: Panel,
    free: Free,
    mask: Free | None,
    n_particles: int,
    key: PRNGKeyArray,
    place: Array,
) -> Filtered:
    """Filters one cohort. The `slopes` are the derivatives of the terms by the free
    parameters, or zero if `mask` is None."""
    (flat, unflatten), key = ravel_pytree(free), key_of(key, place)

    def terms(flat: Array) -> tuple[Array, Filtered]:
        def model_at(free: Free) -> PDMP | Population:
            return among(design.at(parameters, free), members)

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
