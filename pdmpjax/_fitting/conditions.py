"""An experiment as the user describes it, and as the compiled step takes it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._api import checks
from .._api.arguments import OMITTED, as_parameters
from .._api.ensemble import make_job
from .._data import samples
from .._data.observe import Observe, Observer, describe, make_observer
from .._data.tables import Table, as_table, is_table
from .._losses.histogram import BinnedDistance, Histogram
from .._losses.losses import EnergyDistance
from .._losses.targets import Loss
from .._model.pdmp import PDMP
from .._run.describe import any_key, example_arguments
from .._run.threads import Job
from .._xla.private import is_tracer
from .laws.rows import Likelihood, distinct_rows
from .parameters import find, named_leaves, with_leaves


@dataclasses.dataclass(frozen=True, eq=False)
class Condition:
    """One of several experiments that share parameters. Give a list of them as `data`.

    What a condition leaves out is taken from the call to `fit`.

    Attributes:
        data: As for `fit`, like `ts`, `xc0`, `xd0` and `observe`.
        change: How the model differs here: a dict from names of parameters to their
            known values, or a function from the model to the changed model.
    """

    data: Any
    _: dataclasses.KW_ONLY
    change: Mapping[str, Any] | Callable[[Any], PDMP] | None = None
    ts: Any = None
    xc0: Any = OMITTED
    xd0: Any = OMITTED
    observe: Observe = None


class Design(eqx.Module):
    """How to simulate one condition. Its numbers can change without recompiling."""

    change: dict[str, Array] | Callable
    start: tuple[Any, Any]
    ts: Float[Array, " times"]
    observer: Observer
    options: dict[str, Any]
    # The start, and the time that stands for a `ts` of inf. See `steady.py`.
    span: Float[Array, " 2"]

    @property
    def times(self) -> Float[Array, " times"]:
        return jnp.asarray(self._numbers()[0])

    def _numbers(self) -> tuple[Any, Any]:
        """The times and the start. If known, in NumPy, which compiles nothing."""
        xp: Any = jnp if is_tracer((self.ts, self.span)) else np
        ts, (t0, end) = xp.asarray(self.ts), xp.asarray(self.span)
        return xp.where(ts == np.inf, end, ts), t0

    def changed(self, model: PDMP) -> PDMP:
        change = self.change
        return change(model) if callable(change) else with_leaves(model, change)

    def job(self, model: PDMP, key: PRNGKeyArray, n_paths: int) -> Job:
        ts, t0 = self._numbers()
        options: Any = {**self.options, "t0": t0, "ts": ts, "t1": ts[-1]}
        return make_job(model, *self.start, key, n_paths, None, options)


class Experiment(NamedTuple):
    """`condition` has its `ts` filled in, and its samples as arrays."""

    condition: Condition
    design: Design
    loss: Loss | Likelihood | Callable
    target: Any
    size: float
    paired: bool
    t0: float
    columns: dict[str, str]  # of a table, by what was taken from them
    burn_ins: tuple = (None, None)  # before the first time, and after the last


def prepare(
    model: PDMP, shared: Condition, loss: Any, options: dict[str, Any]
) -> list[Experiment]:
    if isinstance(loss, type) or not (isinstance(loss, Loss | None) or callable(loss)):
        raise TypeError(
            "`loss` must be px.EnergyDistance(), px.MMD(), px.Moments() or a function "
            f"of (simulated, weights, data); got {loss!r}."
        )
    given = [shared.data] if isinstance(shared.data, Condition) else shared.data
    parts = given if isinstance(given, list | tuple) else []
    if not any(isinstance(part, Condition) for part in parts):
        return _with_targets([_experiment(model, shared, loss, options)])
    experiments = []
    for i, own in enumerate(parts):
        if not isinstance(own, Condition):
            raise TypeError(f"`data` holds conditions, but entry {i} is not one.")
        try:
            experiments.append(_experiment(model, _fill(own, shared), loss, options))
        except (TypeError, ValueError) as error:
            error.add_note(f"This is in condition {i}.")
            raise
    return _with_targets(experiments)


def _fill(own: Condition, shared: Condition) -> Condition:
    blanks = {"ts": None, "xc0": OMITTED, "xd0": OMITTED, "observe": None}
    left_out = [name for name, blank in blanks.items() if getattr(own, name) is blank]
    return dataclasses.replace(own, **{x: getattr(shared, x) for x in left_out})


def _experiment(
    model: PDMP, condition: Condition, loss: Any, options: dict[str, Any]
) -> Experiment:
    data, options = condition.data, dict(options)
    t0 = float(checks.real("t0", options.pop("t0"), 0))
    data = as_table(data) if is_table(data) else data
    start = as_parameters((condition.xc0, condition.xd0))
    change, zeros = _change(model, condition.change), jax.device_put(np.zeros(2))
    design = Design(
        change, start, zeros, make_observer(condition.observe), options, zeros
    )
    changed = design.changed(model)
    state = example_arguments(design.job(changed, any_key(), 2).problem.signature)
    observer, observed, has_law = describe(design.observer, changed, state["ends"])
    ts = _times(condition.ts, data, observed, t0)
    paired, columns = samples.are_paired(data), {}
    loss = (Likelihood() if has_law else EnergyDistance()) if loss is None else loss
    if isinstance(data, Histogram):
        loss = _binned(data, loss, len(ts), observed)
    elif not callable(loss) or not paired or isinstance(data, Table):
        if data is None:
            raise TypeError("Give `data`, or a `loss` of your own that needs none.")
        if isinstance(data, Table):
            data, columns = samples.from_table(data, ts, observed)
        data = samples.as_samples(data, ts, observed)
        if all(np.isnan(part).all() for part in jax.tree.leaves(data)):
            raise ValueError("`data` is empty, or all of it is missing.")
        observer = observer.only(data) if isinstance(data, dict) else observer
        if isinstance(loss, Likelihood):
            samples.check_whole(data, observed)
    finite = [x for x in (t0, *ts) if np.isfinite(x)] or [0.0]
    checks.clock_times("`t0` and `ts`", finite, jnp.result_type(float), 0.25)
    span = jnp.asarray(np.array([finite[0], finite[-1]]))
    design = Design(change, start, jnp.asarray(ts), observer, options, span)
    design.job(changed, any_key(), 2)  # checks the times against the precision
    condition = dataclasses.replace(condition, data=data, ts=ts)
    return Experiment(condition, design, loss, None, 1.0, paired, t0, columns)


def _times(ts: Any, data: Any, observed: Any, t0: float) -> np.ndarray:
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


def _change(model: PDMP, change: Any) -> dict[str, Array] | Callable:
    if callable(change):
        return change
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


def _binned(data: Histogram, loss: Any, n_times: int, observed: Any) -> Loss:
    if not isinstance(loss, EnergyDistance | Likelihood):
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


def _with_targets(experiments: list[Experiment]) -> list[Experiment]:
    """Samples are padded to one length, so that conditions share compiled code."""
    matrices = {
        i: samples.as_matrix(each.condition.data)
        for i, each in enumerate(experiments)
        if isinstance(each.loss, Loss) and not isinstance(each.loss, BinnedDistance)
    }
    rows = max(map(len, matrices.values()), default=0)

    if len({isinstance(each.loss, Likelihood) for each in experiments}) > 1:
        raise ValueError(
            "Some conditions have a likelihood and others a distance, which cannot be "
            "added. Let each `observe` return a law, or give loss=px.EnergyDistance()."
        )

    def finish(i: int, each: Experiment) -> Experiment:
        if isinstance(each.loss, Likelihood):
            target = distinct_rows(each.condition.data)
            return each._replace(target=target, size=float(target.counts.sum()))
        if isinstance(each.loss, BinnedDistance):
            target = each.loss.target(each.condition.data)
        elif isinstance(each.loss, Loss):
            target = each.loss._target(samples.pad(matrices[i], rows))
        else:
            return each._replace(target=as_parameters(each.condition.data))
        return each._replace(target=target, size=float(target.size.sum()))

    return [finish(i, each) for i, each in enumerate(experiments)]
