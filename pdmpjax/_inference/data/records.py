"""Measurements of individuals in long form: a row says who, when and what."""

import dataclasses
import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from pdmpjax._api import checks

from . import tables
from .cells import is_blank, numbers
from .labelled import in_order_of, is_labelled
from .tables import Table

_WHOLE_NUMBERS = re.compile(r"(?:(?:0|-?[1-9]\d{0,17})(?:\.0)?,)*+")


class Records(NamedTuple):
    labels: np.ndarray | None  # of the individuals, or None for a lone series
    who: np.ndarray  # of each row, as an index into the labels
    times: np.ndarray
    # An array or a dict of them, with a leading axis of rows. Or a table with the time
    # as its first column, whose other columns `observe` has yet to choose from.
    values: Any
    covariates: dict[str, np.ndarray]  # with a leading axis of individuals
    changing: dict[str, np.ndarray] | None = None  # covariates by row, NaN if blank
    t0: np.ndarray | None = None  # of each individual
    side: str | None = None

    def among(self, members: np.ndarray) -> "Records":
        """The records of the individuals with the sorted indices `members`. The
        `values` must be arrays by now, and not a table."""
        assert self.labels is not None
        rows = np.isin(self.who, members)

        def own_rows(x: Any) -> Any:
            return x[rows] if isinstance(x, np.ndarray) else x

        who = np.searchsorted(members, self.who[rows])
        times, values, changing = jax.tree.map(
            own_rows, (self.times, self.values, self.changing)
        )
        fixed, t0 = jax.tree.map(lambda x: x[members], (self.covariates, self.t0))
        labels = self.labels[members]
        return Records(labels, who, times, values, fixed, changing, t0, self.side)


class TableRows(NamedTuple):
    """The rows of a table that are not empty, and whose each is."""

    table: Table
    kept: np.ndarray
    owner: Hashable
    clock: Hashable
    times: np.ndarray
    labels: np.ndarray | None
    who: np.ndarray

    def whose(self, individual: int) -> str:
        return whose(self.labels, individual)

    def column(self, name: str) -> Hashable:
        return tables.column_named(self.table, name, None)

    def numbers(self, name: str) -> np.ndarray:
        column = self.column(name)
        values = self.table.numbers(column, is_time=True)[self.kept]
        is_amount = column == tables.dose_columns(self.table).get("amt")
        # NONMEM writes a zero in the rows without a dose.
        has_doses = np.bincount(self.who, values > 0)[self.who] > 0
        return np.where(is_amount & has_doses & (values == 0), np.nan, values)

    def span(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each individual's least and greatest value in a column."""
        values = pd.Series(self.numbers(name)).groupby(self.who)
        return np.asarray(values.min()), np.asarray(values.max())

    def one_each(self, title: str, given: Any, otherwise: Any = None) -> np.ndarray:
        """One value for each individual. `given` holds the values, or names a column,
        which may be blank in all but one of an individual's rows. `otherwise` replaces
        missing values, which without it are an error."""
        if isinstance(given, str):
            values, high = self.span(given)
            for i in np.flatnonzero(values < high)[:1]:
                raise ValueError(
                    f"{title} is {values[i]:g} and {high[i]:g}{self.whose(i)}. Give "
                    "one value for each individual, and `by` to tell them apart."
                )
        else:
            values = each_individual(title, given, self.labels, self.who)
        if otherwise is not None:
            return np.where(np.isnan(values), otherwise, values)
        for i in np.flatnonzero(np.isnan(values.reshape(len(values), -1)[:, 0]))[:1]:
            raise ValueError(f"{title} is missing{self.whose(i)}. Give it a value.")
        return values


def whose(labels: np.ndarray | None, individual: Any) -> str:
    return "" if labels is None else f" for individual {labels[individual]}"


def rows_of(
    data: Any,
    by: str | None,
    time: str | None,
    columns: list[str],
    observed: PyTree[jax.ShapeDtypeStruct],
    needs_times: bool = True,
) -> TableRows:
    """Read a table, and find each row's time and individual. `columns` are the further
    columns that arguments name, and `observed` is as for `as_table`."""
    if not tables.is_table(data):
        table = _from_columns(data)
    else:
        table = tables.as_table(data, time, [by, *columns] if by else columns, observed)
    if by is None and table.is_paired:
        raise ValueError(
            "The Dataset has a dimension beside the time. Name it with `by`."
        )
    named = [tables.column_named(table, x, None) for x in columns]
    owner = None if by is None else tables.column_named(table, by, "by")
    clock = (
        _time_column(table.without([owner, *named]))
        if time is None
        else tables.column_named(table, time, "time")
    )
    times = tables.times_of(table, clock) if needs_times else table.numbers(clock)
    kept = ~np.isnan(times)
    kept[tables.not_empty(table, np.flatnonzero(~kept))] = True
    if not kept.any():
        raise ValueError("The table has no rows.")
    if owner is not None:
        labels, who = _individuals(table, owner, kept)
        return TableRows(table, kept, owner, clock, times[kept], labels, who)
    if (ids := tables.id_column(table, [clock, *named])) is not None:
        cells = np.asarray(table.cells(ids))[kept]
        is_row_number = len(set(cells)) == len(set(times[kept])) == len(cells)
        if not (is_row_number and needs_times):
            raise ValueError(
                f"The column `{ids}` seems to tell individuals apart. Give by={ids!r}, "
                "or drop that column if all rows are of one individual."
            )
    return TableRows(
        table, kept, None, clock, times[kept], None, np.zeros(kept.sum(), int)
    )


def from_table(
    data: Any,
    by: str | None,
    time: str | None,
    covariates: Any,
    t0: Any,
    observed: PyTree[jax.ShapeDtypeStruct],
) -> Records:
    given = as_covariates(covariates)
    named = [x for x in (*given.values(), t0) if isinstance(x, str)]
    rows, fixed, changing = rows_of(data, by, time, named, observed), {}, {}
    _refuse_resets(rows)
    for name, x in given.items():
        if isinstance(x, str) and np.less(*rows.span(x)).any():
            changing[name], x = rows.numbers(x), pd.Series(rows.span(x)[0], rows.labels)
        fixed[name] = rows.one_each(f"The covariate `{name}`", x)
    table, kept = rows.table, rows.kept
    taken = {*map(rows.column, named)} - {*tables.dose_columns(table).values()}
    rest = table.without([rows.owner, rows.clock, *taken])
    cells = [(k, x if kept.all() else np.asarray(x)[kept]) for k, x in rest.columns]
    lines = None if table.lines is None else table.lines[kept]
    values = dataclasses.replace(
        rest, columns=[(rows.clock, rows.times), *cells], lines=lines
    )
    t0 = None if t0 is None else rows.one_each("`t0`", t0)
    facts = rows.labels, rows.who, rows.times, values, fixed, changing or None, t0
    return checked(Records(*facts))


def _refuse_resets(rows: TableRows) -> None:
    """NONMEM's EVID of 3 or 4 begins a new occasion, whose clock may start again.
    Sorted by time, the rows of two occasions would pass for one series."""
    if (column := tables.dose_columns(rows.table).get("evid")) is None:
        return
    is_reset = np.isin(rows.table.numbers(column)[rows.kept], (3, 4))
    latest = np.asarray(pd.Series(rows.times).groupby(rows.who).cummax())
    for who in rows.who[is_reset & (rows.times < latest)][:1].tolist():
        raise ValueError(
            f"The column `{column}` resets the time{rows.whose(who)}. Give "
            "each occasion an id of its own, or let the times run on."
        )


def _from_columns(data: Mapping) -> Table:
    indexes = [x.index for x in data.values() if hasattr(type(x), "to_frame")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            "The Series in the dict have different indexes. Join them by their labels "
            "with pandas.DataFrame(data), or give plain arrays."
        )
    if len({np.shape(x)[:1] for x in data.values()}) != 1:
        raise ValueError(
            "Without `ts`, a dict is read as the columns of a table, which must be of "
            "one length."
        )
    return Table(list(data.items()))


def _time_column(table: Table) -> Hashable:
    try:
        return tables.time_column(table, ())
    except ValueError as error:
        raise ValueError(f"{error} Or say which it is, with time=...") from None


def as_covariates(covariates: Any) -> dict[str, Any]:
    """A dict from each parameter's name to a column's name or to its values."""
    if isinstance(covariates, Mapping):
        return dict(covariates)
    names = [covariates] if isinstance(covariates, str) else covariates
    if not np.iterable(names) or not all(isinstance(x, str) for x in names):
        raise TypeError(
            "`covariates` must be names of columns, or a dict from parameters to "
            f"columns or to a value for each individual; got {covariates!r}."
        )
    return {name: name for name in names}


def _individuals(
    table: Table, column: Hashable, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The individuals' labels, and each row's index into them. The labels are sorted,
    so that the order of the rows does not matter."""
    who, cells = pd.factorize(
        np.asarray(table.cells(column))[kept], use_na_sentinel=False
    )
    if cells.dtype.kind == "i":
        labels, order = np.unique(cells.astype(int), return_inverse=True)
        return labels, order[who]
    texts = [str(x).strip() for x in cells]
    whole = (x.removesuffix(".0") for x in texts)
    if _WHOLE_NUMBERS.fullmatch(",".join(texts) + ",") and "," not in "".join(texts):
        labels, order = np.unique(
            np.fromiter(map(int, whole), int), return_inverse=True
        )
        return labels, order[who]
    if blanks := [i for i, text in enumerate(texts) if is_blank(text)]:
        row = np.flatnonzero(kept)[np.isin(who, blanks).argmax()]
        raise ValueError(
            f"The column `{column}` is empty in rows that hold data{table.place(row)}. "
            "Give each row its individual."
        )
    labels, order = np.unique(texts, return_inverse=True)
    return labels, order[who]


def each_individual(
    title: str, given: Any, labels: np.ndarray | None, who: np.ndarray
) -> np.ndarray:
    """An array with a row for each individual, from values that are labelled or are in
    the order of `labels`. NaN pads the shorter rows."""
    count = who.max() + 1
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if labels is not None and is_labelled(given):
        given = in_order_of(labels, given, title)
    elif np.iterable(given) and np.any(np.diff(pd.unique(who)) < 0):
        assert labels is not None
        raise ValueError(
            f"{title} could follow the order of the table, or the sorted labels "
            f"{labels[:3].tolist()} and so on. Give a column, or a dict by label."
        )
    if np.iterable(given) and len({np.size(x) for x in given}) > 1:
        given = pd.DataFrame([pd.Series(np.ravel(x)) for x in given]).to_numpy()
    values = numbers(title, given, is_time=True)
    values = values if values.ndim else np.full(count, values)
    if len(values) != count:
        raise ValueError(
            f"{title} needs a value for each of the {count} individual(s), got "
            f"{len(values)}."
        )
    return values


def from_arrays(data: Any, ts: Any, covariates: Any, t0: Any) -> Records:
    given = as_covariates(covariates)
    if any(isinstance(x, str) for x in (*given.values(), t0)):
        raise TypeError(
            "Arrays have no columns, so give `t0` and `covariates` as a value for "
            'each individual, as in {"dose": doses}.'
        )
    checks.unitless("`ts`", ts)
    if not hasattr(ts, "__len__") or not getattr(ts, "ndim", 1) or not len(ts):
        raise ValueError(f"`ts` must hold the time of each measurement, got {ts!r}.")
    is_named, is_shared = isinstance(data, Mapping), np.ndim(next(iter(ts))) == 0
    own = [numbers("`ts`", x, is_time=True) for x in ([ts] if is_shared else ts)]
    parts = dict(data) if is_named else {"": data}
    split = {k: _by_individual(x, own, is_shared) for k, x in parts.items()}
    if len({(len(rows), is_lone) for rows, is_lone in split.values()}) != 1:
        raise ValueError("Each entry of `data` must hold the same individuals.")
    first, is_lone = next(iter(split.values()))
    own = own * len(first) if is_shared else own
    times, who = np.hstack(own), np.repeat(range(len(own)), list(map(len, own)))
    values, kept = {k: np.concatenate(x) for k, (x, _) in split.items()}, times == times
    if any((x[~kept] == x[~kept]).any() for x in values.values()):
        raise ValueError("`ts` is NaN where `data` has a value. Give each its time.")
    if empty := sorted(set(range(len(own))) - set(who[kept])):
        raise ValueError(f"Individual {empty[0]} has no time. Leave it out.")
    values = {k: x[kept] for k, x in values.items()}
    labels, rows = None if is_lone else np.arange(len(own)), values.get("", values)
    fixed = {
        name: each_individual(f"The covariate `{name}`", x, labels, who)
        for name, x in given.items()
    }
    t0 = None if t0 is None else each_individual("`t0`", t0, labels, who)
    return checked(Records(labels, who[kept], times[kept], rows, fixed, None, t0))


def _by_individual(
    data: Any, ts: list[np.ndarray], is_shared: bool
) -> tuple[list[np.ndarray], bool]:
    """Each individual's array, and whether the data had no axis of individuals."""
    if is_shared:
        array, count = numbers("`data`", data), len(ts[0])
        if array.shape[1:2] == (count,) and len(array):
            return list(array), False
        if array.shape[:1] == (count,):
            return [array], True
        raise ValueError(
            f"`data` must have shape (individuals, len(ts), ...) with len(ts) = {count}"
            f", or (len(ts), ...) for one individual; got {array.shape}."
        )
    arrays = [numbers("`data`", x) for x in data]
    if [x.shape[:1] for x in arrays] != [x.shape for x in ts]:
        raise ValueError(
            "`ts` has times for each individual, so `data` must have as many "
            "individuals, and for each a value at each of its times."
        )
    return arrays, False


def checked(records: Records) -> Records:
    if np.isinf(records.times).any():
        raise ValueError("The times of a series must be finite.")
    if records.t0 is not None and not (
        records.t0.ndim == 1 and np.isfinite(records.t0).all()
    ):
        raise ValueError("`t0` must be one finite time for each individual.")
    for name, values in records.covariates.items():
        if np.isnan(values.reshape(len(values), -1)[:, 0]).any():
            raise ValueError(
                f"The covariate `{name}` needs a value for each of the {len(values)} "
                "individual(s), and some are missing."
            )
    return records
