"""Individuals that were followed over time."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import equinox as eqx
import jax
import numpy as np
import numpy.typing as npt
import pandas as pd
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from pdmpjax._api import checks
from pdmpjax._compilers.trace.walk import depends_on_first
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._model.leaves import find, named_leaves, with_leaves
from pdmpjax._model.pdmp import PDMP, defines

from . import records, samples, tables
from .labelled import by_labels, is_labelled
from .panel import Panel, as_panel, cohorts_of, gridded, places_of
from .records import Records

if TYPE_CHECKING:
    import xarray

S = TypeVar("S", bound="TimeSeries")


class TimeSeries:
    """Measurements of one or many individuals, each followed over time.

    Give it as the `data` of `particle_filter`, `likelihood`, `fit` or a `Condition`.
    Rows may come in any order. Those of one individual at one time are replicates,
    which measure the same state independently.

    Args:
        data: A DataFrame, Dataset, CSV or Excel file or dict of columns, with a row for
            each measurement. Or, with `ts`, an array of shape
            `(individuals, len(ts), ...)`, one of shape `(len(ts), ...)` for a lone
            series, or a dict of those. NaN or an empty cell is a missing value.
        ts: The times of arrays: shared, or a sequence of them for each individual.
        by: The column that says whose each row is. Default: all are of one individual.
        time: The column of the times. Default: one named like `time` or `t`.
        covariates: Columns that set the parameter of the same name for each individual.
            Or a dict from parameters to columns, or to a value for each individual.
            A column may change: its value holds from its row until the next. Schedules
            of different lengths are a list of arrays, or are padded with NaN.
        t0: Each individual's own start: a column, or a value for each.
        side: Whether a measurement at the time of a scheduled jump is `"before"` or
            `"after"` it. It is needed only where the two differ.
    """

    def __init__(
        self,
        data: Any,
        *,
        ts: npt.ArrayLike | None = None,
        by: str | None = None,
        time: str | None = None,
        covariates: Sequence[str] | Mapping[str, Any] = (),
        t0: Any = None,
        side: Literal["before", "after"] | None = None,
    ) -> None:
        if side not in (None, "before", "after"):
            raise ValueError(f'`side` must be "before" or "after", got {side!r}.')
        if is_tracer((data, ts, covariates, t0)):
            raise TypeError(
                "px.TimeSeries sorts its data, so it cannot take traced values. Make "
                "it outside jit, or give px.particle_filter one plain array and `ts`."
            )
        if ts is None and is_labelled(data):
            data = _as_table(data)
        elif ts is None and _are_data_arrays(data):
            import xarray

            data = xarray.merge(
                [x.rename(k) for k, x in data.items()],
                compat="no_conflicts",
                join="outer",
            )
        elif ts is not None:
            data, _ = by_labels(data, ts, None, None)
        # Which dimensions of a Dataset make its rows depends on what is observed.
        is_dataset = hasattr(data, "data_vars")
        self._dataset = (data, by, time, covariates, t0) if is_dataset else None
        if isinstance(data, Records):
            self._records = data
        elif ts is None and (tables.is_table(data) or isinstance(data, Mapping)):
            self._records = records.from_table(data, by, time, covariates, t0, {})
        elif ts is None:
            raise TypeError("Give `ts`, the times at which the data were taken.")
        elif tables.is_table(data) or by is not None or time is not None:
            raise TypeError(
                "`ts` is for arrays, and `by` and `time` name the columns of a table. "
                "Give a table without `ts`, or arrays without those."
            )
        else:
            self._records = records.from_arrays(data, ts, covariates, t0)
        self._places = places_of(self._records.who, self._records.times)
        self._records = self._records._replace(side=side or self._records.side)
        _check_changing(self)

    @functools.cached_property
    def _ts(self) -> np.ndarray:
        """The times on the grid (individuals, times). It is built on demand, since a
        ragged series needs the grid of only one cohort at a time."""
        return _on_grid(self, self._records.times)

    @property
    def _n_individuals(self) -> int:
        return 1 if self.individuals is None else len(self.individuals)

    @property
    def individuals(self) -> np.ndarray | None:
        """The labels in the order of every result, or `None` for a lone series."""
        return self._records.labels

    @property
    def ts(self) -> np.ndarray:
        """The distinct times: for each individual, if there are labels, a row padded
        with NaN."""
        return self._ts[0] if self.individuals is None else self._ts

    def __repr__(self) -> str:
        times, names = self._records.times, ", ".join(self._records.covariates)
        return (
            f"TimeSeries: {self._n_individuals:,} individual(s), {len(times):,} rows, "
            f"times from {times.min():g} to {times.max():g}"
        ) + f", covariates {names}" * bool(names)


def _as_table(array: "xarray.DataArray") -> Any:
    name = tables.UNNAMED if array.name is None else array.name
    if hasattr(type(array), "to_dataset"):
        return array.to_dataset(name=name)
    is_bare = array.index.names == [None] and type(array.index).__name__ != "RangeIndex"
    return (array.rename_axis("time") if is_bare else array).to_frame(name)


def _are_data_arrays(data: object) -> bool:
    parts = data.values() if isinstance(data, Mapping) and data else [None]
    return all(hasattr(type(x), "to_dataset") for x in parts)


def as_observed(
    series: TimeSeries, observed: PyTree[jax.ShapeDtypeStruct]
) -> tuple[TimeSeries, dict[str, str]]:
    """The series with arrays shaped like `observed`, and the columns that gave them."""
    if series._dataset is not None:
        # Release 0.3.0 pickled no `t0`.
        rows = records.from_table(*(*series._dataset, None)[:5], observed)
        series = TimeSeries(rows._replace(side=series._records.side))
    values, columns = series._records.values, {}
    if isinstance(values, tables.Table):
        values, columns = samples.observed_columns(values, values.names[0], observed)
    named = values if isinstance(values, dict) else {"": values}
    for name, x in named.items():
        likes = observed if isinstance(observed, dict) else {"": observed}
        like = likes.get(name or next(iter(likes)))
        if like is not None and np.prod(x.shape[1:]) != like.size:
            raise ValueError(
                f"`observe` gives the shape {like.shape}, and one measurement in the "
                f"series has {x.shape[1:]}. An array has the axes (individuals, "
                "len(ts), ...): swap or add axes to match."
            )
    # As samples at a single time, they go through the checks of names and shapes.
    once = jax.tree.map(lambda x: x[:, None], values)
    once = samples.as_samples(once, np.zeros(1), observed)
    if all(np.isnan(x).all() for x in jax.tree.leaves(once)):
        raise ValueError("`data` is empty, or all of it is missing.")
    samples.check_whole(once, observed)
    values = jax.tree.map(lambda x: x[:, 0], once)
    observed_series = copy.copy(series)
    observed_series._records = series._records._replace(values=values)
    return observed_series, columns


def in_cohorts(series: S) -> list[tuple[np.ndarray | None, S]]:
    """Groups of individuals of about one length, with their indices if several."""
    own, n_times = series._records, np.zeros(series._n_individuals, int)
    np.maximum.at(n_times, own.who, series._places + 1)
    if len(cohorts := cohorts_of(n_times)) == 1:
        return [(None, series)]
    return [(members, type(series)(own.among(members))) for members in cohorts]


def panel_of(series: TimeSeries, model: PDMP, t0: Any, dtype: DTypeLike) -> Panel:
    """The `Panel` of a series that `as_observed` gave."""
    own = series._records
    if not is_tracer(t0):
        check_times(series, t0, dtype)
    panel = as_panel(series._ts, gridded(own.values, own.who, series._places), dtype)
    changing = dict(
        _as_parameter(model, name, _held(series, values), 2)
        for name, values in (own.changing or {}).items()
    )
    return panel._replace(
        t0=None if own.t0 is None else jax.device_put(own.t0.astype(dtype)),
        covariates=changing or None,
        is_before=jax.device_put(np.True_) if own.side == "before" else None,
    )


def earliest_start(series: TimeSeries, t0: Any, start: Any) -> Any:
    """The earliest of the individuals' own starts, or `t0` if they have none. `t0` and
    `start` are the arguments of the user's call."""
    if (own := series._records.t0) is None:
        return t0
    if start is not None or is_tracer(t0) or t0 != 0:
        raise TypeError("The data bring their own `t0`, so leave `t0` and `start` out.")
    return float(own.min())


def check_times(
    series: TimeSeries, t0: float, dtype: DTypeLike, coarsest: float = 0.25
) -> None:
    ts, labels, own = series._ts, series.individuals, series._records.t0
    starts = np.full(len(ts), t0) if own is None else own
    for i in np.flatnonzero(ts[:, 0] < starts)[:1]:
        whose = "" if labels is None else f" of individual {labels[i]}"
        raise ValueError(
            f"The series{whose} begins at {ts[i, 0]:g}, before t0 = {starts[i]:g}. "
            "Give an earlier `t0`."
        )
    errors = np.nanmax(np.abs(ts.astype(dtype) - ts), 1)
    spans = np.nanmax(ts, 1) - (ts[:, 0] if own is None else own)
    # Only the individuals with the largest rounding errors for their span are checked.
    for i in np.argsort(-errors / np.where(spans > 0, spans, np.inf))[:16]:
        if errors[i] or starts[i].astype(dtype) != starts[i]:
            checks.clock_times(
                "the times", np.append(starts[i], ts[i]), dtype, coarsest
            )


def _on_grid(series: TimeSeries, values: np.ndarray) -> np.ndarray:
    """From a value for each row to the axes (individuals, times), padded with NaN."""
    grid = np.full((series._n_individuals, series._places.max() + 1), np.nan)
    known = ~np.isnan(values)
    grid[series._records.who[known], series._places[known]] = values[known]
    return grid


def _held(series: TimeSeries, values: np.ndarray) -> np.ndarray:
    """A changing covariate on the grid. The first value also holds before its row."""
    return pd.DataFrame(_on_grid(series, values).T).ffill().bfill().to_numpy().T


def _check_changing(series: TimeSeries) -> None:
    own = series._records
    for name, values in (own.changing or {}).items():
        first = pd.Series(values).groupby([own.who, series._places]).transform("first")
        for i in np.flatnonzero(~np.isnan(values) & (first != values))[:1]:
            raise ValueError(
                f"The covariate `{name}` has two values at the time {own.times[i]:g}"
                f"{records.whose(own.labels, own.who[i])}. Keep one, and let `by` say "
                "whose each row is."
            )


def covariates_of(series: TimeSeries, model: PDMP) -> dict[str, Array]:
    """By the full name of a parameter, its first value for each individual."""
    own, order = series._records, np.argsort(series._places, kind="stable")
    given = own.covariates | {
        name: np.asarray(pd.Series(x[order]).groupby(own.who[order]).first())
        for name, x in (own.changing or {}).items()
    }
    gaps = {k: np.isnan(x) for k, x in given.items() if np.isnan(x).any()}
    # A schedule is padded with times that never come, and its amounts with zeros.
    times = [k for k in gaps if _is_schedule(model, k)]
    for name, flags in gaps.items():
        is_padding = any(np.array_equal(flags, gaps[k]) for k in times)
        if not is_padding or np.any(flags[..., :-1] > flags[..., 1:]):
            raise ValueError(
                f"The covariate `{name}` has missing values. Only `scheduled_times`, "
                "and what goes with each of them, may end early."
            )
        given[name] = np.where(flags, np.inf if name in times else 0, given[name])
    return dict(_as_parameter(model, *x, 1) for x in given.items())


def _is_schedule(model: PDMP, wanted: str) -> bool:
    leaves = named_leaves(model)
    name = _parameter_named(wanted, list(leaves))
    if not (defines(model, "scheduled_times") and eqx.is_inexact_array(leaves[name])):
        return False

    def times(values: Array) -> Array:
        own: Any = with_leaves(model, {name: values})
        return own.scheduled_times()

    return depends_on_first(times, leaves[name])


def _as_parameter(
    model: PDMP, wanted: str, values: np.ndarray, n_axes: int
) -> tuple[str, Array]:
    """The full name of the parameter that a covariate sets, and the values in the
    parameter's shape and dtype, after their `n_axes` leading axes."""
    leaves = named_leaves(model)
    name = _parameter_named(wanted, list(leaves))
    old, lead, shape = leaves[name], values.shape[:n_axes], values.shape[n_axes:]
    if not eqx.is_array(old) or shape not in ((), old.shape):
        raise ValueError(
            f"The covariate `{wanted}` has the shape {shape} for each individual, but "
            f"the model's `{name}` is {eqx.tree_pformat(old)}. It must be an array of "
            "that shape, or a float: write 2.0 and not 2."
        )
    if old.dtype.kind != "f" and np.any(values.astype(old.dtype) != values):
        raise ValueError(f"The covariate `{wanted}` must hold {old.dtype} values.")
    each = values.reshape(*lead, *shape or (1,) * old.ndim)
    each = np.broadcast_to(each, (*lead, *old.shape))
    return name, jax.device_put(each.astype(old.dtype))


def _parameter_named(wanted: str, names: list[str]) -> str:
    """The parameter that `wanted` names exactly, or else ignoring case and a unit."""
    try:
        found = find("covariates", wanted, names)
    except ValueError:
        found = [x for x in names if tables.matches([x.split(".")[-1]], [wanted])]
        if not found:
            raise
    if len(found) > 1:
        raise ValueError(
            f"The covariate `{wanted}` could set any of {found}. Say which, as in "
            f"covariates={{{found[0]!r}: {wanted!r}}}."
        )
    return found[0]
