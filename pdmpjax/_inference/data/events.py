"""Individuals whose every jump was recorded."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.structure import names_of

from . import records, tables
from .cells import is_blank, numbers
from .panel import Panel, as_panel
from .records import Records
from .time_series import TimeSeries, check_times

# In a table of survival times, a column with such a name marks the censored rows.
_STATUS = re.compile(
    r"status|event|observed|cens(or(ed|ing)?)?|dead|died|death|fail(ed|ure)"
)


class Events(TimeSeries):
    """The times of all random jumps of one or many individuals.

    Give it as the `data` of `fit`, `likelihood` or a `Condition`. Each individual
    starts from the model's initial state at its `t0`, and is watched until `t1`.

    Args:
        data: A table as for `TimeSeries`, with a row for each event. An empty time
            stands for a record without one. Or the times of one individual, or a
            sequence of them for each, which may be padded with NaN.
        by: The column that says whose each row is. Default: all are of one individual.
        time: The column of the times. Default: one named like `time` or `t`.
        channel: The column of the channels, or an array like `data`. It holds numbers
            from 0, or names. A model with one channel needs none.
        channels: Those names, in the order of the model's `rates`. Default: the names
            of a network's reactions.
        observed: A column that is 1 for an event, and 0 for a time at which a record
            ends without one.
        t0: When each record begins: a column, a number, or one for each individual.
            Default: the `t0` of the fit.
        t1: When each record ends, likewise. Default, and where it is empty: at its last
            row.
        covariates: As for `TimeSeries`, with one value for each individual.
    """

    def __init__(
        self,
        data: Any,
        *,
        by: str | None = None,
        time: str | None = None,
        channel: Any = None,
        channels: Sequence[str] | None = None,
        observed: str | None = None,
        t0: Any = None,
        t1: Any = None,
        covariates: Sequence[str] | Mapping[str, Any] = (),
    ) -> None:
        if is_tracer((data, channel, t0, t1, covariates)):
            raise TypeError(
                "px.Events sorts its data, so it cannot take traced values. Make it "
                "outside jit, or use px.log_likelihood."
            )
        if not isinstance(data, Records):
            own = {"channel": channel, "observed": observed, "t0": t0, "t1": t1}
            data = _read(data, by, time, covariates, own, channels)
        self._dataset, self._records = None, data
        # Events at one time stay apart, since each is a jump.
        self._places = np.arange(len(data.who)) - np.searchsorted(data.who, data.who)

    def __repr__(self) -> str:
        own, names = self._records, ", ".join(self._records.covariates)
        return (
            f"Events: {np.sum(own.values['codes'] >= 0):,} of "
            f"{self._n_individuals:,} individual(s), up to the time {own.times.max():g}"
        ) + f", covariates {names}" * bool(names)


def _read(
    data: Any, by: Any, time: Any, covariates: Any, own: dict[str, Any], channels: Any
) -> Records:
    """The events as `Records`, sorted by individual and time.

    `values["codes"]` is -1 for a record's end without an event. Otherwise it is the
    channel's number, or an index into `values["names"]` if that list is not empty. The
    names are None if no channel was given.
    """
    given = records.as_covariates(covariates)
    columns = [x for x in (*own.values(), *given.values()) if isinstance(x, str)]
    if not (tables.is_table(data) or isinstance(data, Mapping)):
        if by or time or columns:
            raise TypeError("Arrays have no columns to name. Give values, or a table.")
        data, by, own["channel"] = _as_columns(data, own["channel"])
    rows = records.rows_of(data, by, time, columns, {}, needs_times=False)
    times, is_event = rows.times, _are_events(rows, own["observed"], columns)
    codes, names = _channels(rows, own["channel"], is_event, channels)
    last = np.asarray(pd.Series(times).groupby(rows.who).max())
    t0 = None if own["t0"] is None else rows.one_each("`t0`", own["t0"])
    t1 = last if own["t1"] is None else rows.one_each("`t1`", own["t1"], last)
    for i in np.flatnonzero(~(t1 >= np.nan_to_num(last, nan=-np.inf)))[:1]:
        raise ValueError(
            f"The record{rows.whose(i)} has no event and no end. Give it a `t1`."
            if np.isnan(t1[i])
            else f"The record{rows.whose(i)} has a row at {last[i]:g}, after its end "
            f"at t1 = {t1[i]:g}. Correct one of them."
        )
    is_closed = np.bincount(rows.who, is_event & (times == t1[rows.who])) > 0
    ends = np.flatnonzero(~is_closed)
    who, times = (
        np.append(rows.who[is_event], ends),
        np.append(times[is_event], t1[ends]),
    )
    order = np.lexsort((times, who))
    values = {"codes": np.append(codes, np.full(len(ends), -1))[order], "names": names}
    fixed = {k: rows.one_each(f"The covariate `{k}`", x) for k, x in given.items()}
    return records.checked(
        Records(rows.labels, who[order], times[order], values, fixed, t0=t0)
    )


def _as_columns(data: Any, channel: Any) -> tuple[dict, str | None, str | None]:
    """Arrays of event times as a dict of columns, with the names of its columns of
    individuals and of channels, or None for a column that it lacks."""
    if not hasattr(data, "__len__"):
        raise TypeError(f"`data` must be a table or times of events, got {data!r}.")
    is_lone = np.ndim(next(iter(data), 0.0)) == 0

    def joined(rows: Any) -> np.ndarray:
        """A further empty row keeps an individual that has no event."""
        each = [rows] if is_lone else rows
        return np.array([x for row in each for x in (*np.ravel(row), None)], object)

    numbers("`data`", data if is_lone else next(iter(data)))  # refuses dates and units
    sizes = [np.size(row) + 1 for row in ([data] if is_lone else data)]
    columns = {"time": joined(data), "by": np.repeat(range(len(sizes)), sizes)}
    if channel is not None:
        columns["channel"] = joined(channel)
        if len(columns["channel"]) != sum(sizes):
            raise ValueError("`channel` must have an entry for each time in `data`.")
    return columns, None if is_lone else "by", None if channel is None else "channel"


def _are_events(
    rows: records.TableRows, observed: str | None, used: list[str]
) -> np.ndarray:
    has_time, table = ~np.isnan(rows.times), rows.table
    if observed is not None:
        flags = rows.numbers(observed)[has_time]
        if not np.isin(flags, (0, 1)).all():
            raise ValueError(
                f"The column `{observed}` must be 1 for each event, and 0 for each end "
                "of a record without one."
            )
        return has_time & (rows.numbers(observed) == 1)
    taken = {rows.clock, *(rows.column(x) for x in used)}
    for name in set(table.names) - taken:
        is_status = _STATUS.fullmatch(tables.plain(name))
        if (
            is_status
            and len(set(np.asarray(table.cells(name))[rows.kept][has_time])) == 2
        ):
            raise ValueError(
                f"The column `{name}` may mark times at which a record ends without an "
                "event. Give a column that is 1 for events and 0 for those as "
                "`observed`, or drop this one."
            )
    return has_time


def _channels(
    rows: records.TableRows, channel: Any, is_event: np.ndarray, channels: Any
) -> tuple[np.ndarray, list[str] | None]:
    if channel is None:
        return np.zeros(is_event.sum(), int), None
    cells = np.asarray(rows.table.cells(rows.column(channel)), object)[rows.kept]
    codes, found = pd.factorize(cells[is_event], use_na_sentinel=False)
    names = [re.sub(r"^(\d+)\.0$", r"\1", str(x).strip()) for x in found]
    if any(map(is_blank, names)):
        raise ValueError(f"The column `{channel}` is empty for an event. Fill it in.")
    if channels is not None:
        return _numbered(names, [str(x) for x in channels])[codes], []
    if all(x.isdecimal() for x in names):
        return np.array(names, int)[codes], []
    return codes, names


def _numbered(names: list[str], known: Sequence[str]) -> np.ndarray:
    if unknown := [x for x in names if x not in known]:
        raise ValueError(
            f"No channel is named {unknown[0]!r}. Give px.Events the names in the "
            f"order of the model's rates, as in channels={sorted({*names, *known})}."
        )
    return np.array([known.index(x) for x in names], int)


def events_panel(
    events: Events, model: PDMP, n_channels: int, t0: float, dtype: DTypeLike
) -> Panel:
    own = events._records
    codes, names = own.values["codes"], own.values["names"]
    if names:
        known = getattr(names_of(model), "channels", ())
        codes = np.where(codes < 0, -1, _numbered(names, known)[codes])
    if names is None and n_channels > 1:
        raise TypeError(
            f"The model has {n_channels} channels, so px.Events needs `channel`."
        )
    if max(codes.max(), 0) >= n_channels:
        raise ValueError(
            f"The events have a channel {max(codes.max(), 0)}, and the model's `rates` "
            f"give {n_channels}, numbered from 0. Give px.Events their order as "
            "`channels`."
        )
    check_times(events, t0, dtype, coarsest=0.02)
    channels = np.full(events._ts.shape, -1, np.int32)
    channels[own.who, events._places] = codes
    panel = as_panel(events._ts, events._ts[..., None], dtype)
    more = channels, None if own.t0 is None else own.t0.astype(dtype), np.True_
    channels, starts, is_before = jax.device_put(more)
    return panel._replace(
        values=None, channels=channels, t0=starts, is_before=is_before
    )


def with_pauses(events: TimeSeries) -> Events:
    """The same records, with an eventless row before each row and at the same time."""
    own = events._records
    codes = own.values["codes"]
    values = own.values | {"codes": np.column_stack([0 * codes - 1, codes]).ravel()}
    twice = {"who": own.who.repeat(2), "times": own.times.repeat(2), "values": values}
    return Events(own._replace(**twice))
