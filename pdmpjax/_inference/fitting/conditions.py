"""From the data and the arguments of a fit to its checked experiments."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from pdmpjax._api import checks
from pdmpjax._api.arguments import OMITTED, RunOptions, as_parameters
from pdmpjax._api.resuming import check_series, ends_of, span_of
from pdmpjax._compilers.trace.reuse import refresh, reused
from pdmpjax._compilers.xla.settings import traced_in_this_verb
from pdmpjax._engine.run.describe import any_key, example_arguments
from pdmpjax._engine.run.population import among, changed
from pdmpjax._inference.data import samples
from pdmpjax._inference.data.events import Events, events_panel
from pdmpjax._inference.data.labelled import by_labels
from pdmpjax._inference.data.observe import describe, make_observer
from pdmpjax._inference.data.tables import Table, as_table, is_table
from pdmpjax._inference.data.time_series import (
    TimeSeries,
    as_observed,
    covariates_of,
    earliest_start,
    in_cohorts,
    panel_of,
)
from pdmpjax._inference.filter.verdict import with_sides_checked
from pdmpjax._inference.losses.histogram import BinnedDistance, Histogram
from pdmpjax._inference.losses.losses import EnergyDistance
from pdmpjax._inference.losses.targets import Loss
from pdmpjax._model.leaves import find, named_leaves
from pdmpjax._model.pdmp import PDMP

from .design import Condition, Design
from .objectives.distance import Distance, with_targets
from .objectives.experiment import Experiment, Likelihood
from .objectives.series import Cohort, Series
from .objectives.snapshots import Snapshots


def prepare(
    model: PDMP, shared: Condition, loss: Any, options: RunOptions, varies: bool
) -> list[Experiment]:
    if isinstance(loss, type) or not (isinstance(loss, Loss | None) or callable(loss)):
        raise TypeError(
            "`loss` must be px.EnergyDistance(), px.MMD(), px.Moments() or a function "
            f"of (simulated, weights, data); got {loss!r}."
        )
    given = [shared.data] if isinstance(shared.data, Condition) else shared.data
    parts = given if isinstance(given, list | tuple) else []
    if not any(isinstance(part, Condition) for part in parts):
        return _finished([_experiment(model, shared, loss, options, varies)])
    experiments = []
    for i, own in enumerate(parts):
        if not isinstance(own, Condition):
            raise TypeError(f"`data` holds conditions, but entry {i} is not one.")
        try:
            experiments.append(
                _experiment(model, _fill(own, shared), loss, options, varies)
            )
        except (TypeError, ValueError) as error:
            error.add_note(f"This is in condition {i}.")
            raise
    if len({isinstance(each, Likelihood) for each in experiments}) > 1:
        raise ValueError(
            "Some conditions have a likelihood and others a distance, which cannot be "
            "added. Let each `observe` return a law, or give loss=px.EnergyDistance()."
        )
    return _finished(experiments)


def _finished(experiments: list[Experiment]) -> list[Experiment]:
    """A result or a likelihood is used again after its verb, when a constant in the
    user's code may have changed. So the experiments keep the checks of that code."""
    refreshers = tuple(traced_in_this_verb().values())
    return [each.replace(refreshers=refreshers) for each in with_targets(experiments)]


def _fill(own: Condition, shared: Condition) -> Condition:
    blanks = {"ts": None, "xc0": OMITTED, "xd0": OMITTED, "observe": None}
    if isinstance(own.data, TimeSeries):
        del blanks["ts"]
    if isinstance(own.data, Events):
        del blanks["observe"]
    left_out = [name for name, blank in blanks.items() if getattr(own, name) is blank]
    return dataclasses.replace(own, **{x: getattr(shared, x) for x in left_out})


def _experiment(
    model: PDMP, condition: Condition, loss: Any, options: RunOptions, varies: bool
) -> Experiment:
    data, options = condition.data, options.copy()
    t0 = float(checks.real("t0", options.pop("t0"), 0))
    if isinstance(data, TimeSeries):
        earliest_start(data, t0, options.get("start"))  # refuses a second start
    if (earlier := options.get("start")) is not None:
        t0 = t0 or float(span_of(ends_of(earlier))[1])
    start = as_parameters((condition.xc0, condition.xd0))
    change, zeros = (
        _change(model, condition.change),
        jax.device_put(np.full(2, t0 if earlier else 0.0)),
    )
    design = Design(
        change, start, zeros, make_observer(condition.observe), options, zeros
    )
    own = changed(model, change)
    state = example_arguments(design.job(own, any_key(), 2).problem.signature)["ends"]
    if isinstance(data, Events):
        _check_events(condition, loss, options, t0)
        return _series(model, Experiment(condition, design, True, t0, {}), None, varies)
    has_previous = isinstance(data, TimeSeries) and t0 > -np.inf
    observer, observed, has_law = describe(
        design.observer, own, state, in_series=has_previous
    )
    if isinstance(data, TimeSeries):
        if loss is not None or condition.ts is not None:
            raise TypeError(
                "A px.TimeSeries brings its own times, and is fitted by its "
                "likelihood. Leave `ts` and `loss` out."
            )
        design = dataclasses.replace(design, observer=observer)
        return _series(
            model, Experiment(condition, design, True, t0, {}), observed, varies
        )
    ts = condition.ts
    if is_table(data):
        data = as_table(data, observed=observed)
    elif not callable(loss):  # a user's own loss gets its data as they were given
        data, ts = by_labels(data, ts, observed, 1)
    ts = _times(ts, data, observed, t0)
    paired, columns = samples.are_paired(data), {}
    by_likelihood = loss is None and has_law and not isinstance(data, Histogram)
    loss = EnergyDistance() if loss is None else loss
    if isinstance(data, Histogram):
        loss = _binned(data, loss, len(ts), observed)
    elif not callable(loss) or not paired or isinstance(data, Table):
        if data is None:
            raise TypeError("Give `data`, or a `loss` of your own that needs none.")
        if isinstance(data, Table):
            data, columns = samples.from_table(data, ts, observed)
            paired |= samples.are_paired(data)
        data = samples.as_samples(data, ts, observed)
        if all(np.isnan(part).all() for part in jax.tree.leaves(data)):
            raise ValueError("`data` is empty, or all of it is missing.")
        observer = observer.only(data) if isinstance(data, dict) else observer
        if by_likelihood:
            samples.check_whole(data, observed)
    if callable(loss) and not isinstance(loss, Loss):
        weights = np.ones((1, len(ts)))
        values = jax.tree.map(
            lambda x: np.zeros((*weights.shape, *x.shape), x.dtype), observed
        )
        refresh("`loss`", operator.call, loss, values, weights, as_parameters(data))
    finite = [x for x in (t0, *ts) if np.isfinite(x)] or [0.0]
    checks.clock_times("`t0` and `ts`", finite, jnp.result_type(float), 0.25)
    span = jnp.asarray(np.array([finite[0], finite[-1]]))
    design = Design(change, start, jnp.asarray(ts), observer, options, span)
    design.job(own, any_key(), 2)  # checks the times against the precision
    condition = dataclasses.replace(condition, data=data, ts=ts)
    shared = Experiment(condition, design, paired, t0, columns)
    return (
        Snapshots.of(shared) if by_likelihood else Distance(**vars(shared), loss=loss)
    )


def _check_events(
    condition: Condition, loss: Any, options: RunOptions, t0: float
) -> None:
    given = {"ts": condition.ts, "observe": condition.observe, "loss": loss}
    given["start"] = options.get("start")
    if names := [name for name, x in given.items() if x is not None]:
        raise TypeError(
            f"px.Events are fitted by their own likelihood. Leave `{names[0]}` out."
        )
    if np.isinf(t0):
        raise ValueError("px.Events need a finite `t0`, from which all is recorded.")
    if getattr(options.get("method"), "_has_constant_rate", False):
        raise TypeError(
            "px.Events need the integrals of the rates, which thinning does not "
            "compute. Leave `method` out, or give px.CHV()."
        )


def _series(
    model: PDMP,
    shared: Experiment,
    observed: PyTree[jax.ShapeDtypeStruct],
    varies: bool,
) -> Series:
    data, columns = shared.condition.data, {}
    if not isinstance(data, Events):
        data, columns = as_observed(data, observed)
    t0 = earliest_start(data, shared.t0, None)
    if t0 == np.inf:
        raise ValueError("`t0` must be finite, or -inf for a start at rest.")
    design, times = shared.design, data._records.times
    signature = design.job(
        changed(model, design.change), any_key(), 2
    ).problem.signature
    earlier, observer = design.options.get("start"), design.observer
    earliest = t0 if earlier is None else span_of(ends_of(earlier))[0]
    # Individuals that go on from an earlier run do so from their own times.
    ends = np.maximum([times.min(), times.max()], t0)
    is_named = isinstance(data._records.values, dict) and not isinstance(data, Events)
    design = dataclasses.replace(
        design,
        ts=jnp.asarray(ends),
        observer=observer.only(data._records.values) if is_named else observer,
        span=jnp.asarray(np.array([t0 if t0 > -np.inf else ends[0], ends[1]])),
        covariates=covariates_of(data, model),
        n_individuals=data._n_individuals,
    )
    everyone, cohorts = design.population(model, None), []
    # The rows of an earlier run belong to the individuals by position.
    for members, own in in_cohorts(data) if earlier is None else [(None, data)]:
        if isinstance(own, Events):
            panel = events_panel(own, model, signature.n_channels, t0, signature.dtype)
        else:
            panel = panel_of(own, model, earliest, signature.dtype)
        check_series(earlier, own.individuals, panel.ts[:, 0])
        job = design.job(among(everyone, members), any_key(), 2)
        with_sides_checked(None, job.problem, panel, design.observer, own)
        cohorts.append(Cohort.of(members, own, panel, varies))
    condition = dataclasses.replace(shared.condition, data=data)
    shared = shared.replace(condition=condition, design=design, columns=columns)
    return Series.of(shared, cohorts, design.job(everyone, any_key(), 2), varies)


def _times(
    ts: Any, data: Any, observed: PyTree[jax.ShapeDtypeStruct], t0: float
) -> np.ndarray:
    if ts is None and not isinstance(data, Table):
        raise TypeError("Give `ts`, the times at which the data were taken.")
    ts = checks.real("ts", samples.table_times(data, observed) if ts is None else ts, 1)
    if (falls := np.flatnonzero(ts[1:] < ts[:-1])).size:
        i = falls[0]
        raise ValueError(
            f"`ts` must be sorted, but ts[{i}] = {ts[i]} and ts[{i + 1}] = {ts[i + 1]}."
            " Sort it, and the data with it."
        )
    if not ts.size or ts[0] < t0 or ts[0] == -np.inf or t0 == np.inf:
        raise ValueError(
            f"`ts` must be times from t0 = {t0} on, or inf for the steady state; got "
            f"{ts}."
        )
    return ts


def _change(model: PDMP, change: PyTree) -> dict[str, Array] | Callable:
    if callable(change):
        return reused("`change`", change, operator.call, model)
    if not isinstance(change, Mapping | None):
        raise TypeError(f"`change` must be a dict or a function, got {change!r}.")
    leaves, values = named_leaves(model), {}
    for wanted, value in (change or {}).items():
        name, *others = find("change", wanted, leaves)
        old = leaves[name]
        if others or np.shape(value) != np.shape(old):
            raise ValueError(
                f"`change[{wanted!r}]` must replace one parameter with a value of its "
                f"shape. It names {[name, *others]}, of shape {np.shape(old)}, and the "
                f"value has shape {np.shape(value)}."
            )
        is_float = eqx.is_inexact_array(old)
        values[name] = jnp.asarray(value, old.dtype) if is_float else value
    return values


def _binned(
    data: Histogram,
    loss: object,
    n_times: int,
    observed: PyTree[jax.ShapeDtypeStruct],
) -> Loss:
    if not isinstance(loss, EnergyDistance):
        raise ValueError("A px.Histogram has a loss of its own, so leave `loss` out.")
    leaves = jax.tree.leaves(observed)
    if sum(leaf.size for leaf in leaves) != 1:
        raise ValueError(
            "A px.Histogram needs `observe` to give one number, got "
            f"{eqx.tree_pformat(observed)}. Use a px.Condition for each variable."
        )
    if len(data.counts) != n_times:
        raise ValueError(
            f"The histogram has counts for {len(data.counts)} time(s), and `ts` has "
            f"{n_times}."
        )
    return BinnedDistance(whole_numbers=leaves[0].dtype.kind in "biu")
