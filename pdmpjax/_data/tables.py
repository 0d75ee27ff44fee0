"""A DataFrame, a Dataset or a CSV file as named columns, and matching those names."""

import dataclasses
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._api import checks
from .cells import is_blank, numbers
from .delimited import read_delimited

_TIME_NAMES = ("time", "t")
_UNIT = (
    r"[nuμm]?s|m?secs?|(?:milli|micro)?seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
)
_UNIT += r"|wk|weeks?|months?|yrs?|years?"
_BRACKETS = re.compile(r"\s*(?:\(.*\)|\[[^\d\]].*\])$")
_TIME = re.compile(rf"(?:time|t)(?:\s*[,/.-]\s*(?:{_UNIT})| (?:in )?(?:{_UNIT}))?")


@dataclasses.dataclass(frozen=True)
class Table:
    columns: list[tuple[Any, Any]]
    has_commas: bool = False  # it is from where a point may stand between thousands
    is_paired: bool = False  # at each time, the rows are the same individuals in order

    @property
    def names(self) -> list:
        return [name for name, _ in self.columns]

    def cells(self, name: Any) -> Any:
        if self.names.count(name) > 1:
            raise ValueError(f"The table has two columns `{name}`. Rename or drop one.")
        return self.columns[self.names.index(name)][1]

    def numbers(self, name: Any) -> np.ndarray:
        return numbers(f"The column `{name}`", self.cells(name), self.has_commas)


def is_table(data: Any) -> bool:
    is_frame = hasattr(data, "columns") or hasattr(data, "data_vars")
    return is_frame or isinstance(data, str | os.PathLike)


def as_table(data: Any, time: str | None = None, keys: Sequence[str] = ()) -> Table:
    """`time` and the `keys` name columns that may also be an index or a coordinate."""

    def is_time(name: Any) -> bool:
        return _is_time(name) if time is None else bool(matches([time], [name]))

    if isinstance(data, str | os.PathLike):
        found = read_delimited(data, lambda x: any(map(is_time, x)), time or "time")
        return Table(*found)
    if hasattr(data, "data_vars"):
        return _from_dataset(data, time, keys)
    if hasattr(data, "iloc"):
        columns = [(name, data.iloc[:, i]) for i, name in enumerate(data.columns)]
        levels = [
            x
            for x in data.index.names
            if (is_time(x) or matches(list(keys), [x])) and x not in data.columns
        ]
        return Table([(x, data.index.get_level_values(x)) for x in levels] + columns)
    names = getattr(data, "column_names", data.columns)
    return Table([(name, data[name]) for name in names])


def column_named(table: Table, wanted: str, argument: str) -> Any:
    """The table's own spelling of a column that `argument` names."""
    if not isinstance(wanted, str):
        raise TypeError(f"`{argument}` must name a column, got {wanted!r}.")
    if wanted in table.names:
        return wanted
    if not (found := matches([wanted], table.names)):
        raise ValueError(
            f"`{argument}` names {wanted!r}, but the table's columns are {table.names}."
        )
    return _only(table, wanted, found[wanted])


def _from_dataset(data: Any, time: Any, keys: Sequence[str]) -> Table:
    bare = [(x, np.arange(n)) for x, n in data.sizes.items() if x not in data.variables]
    every = Table([(k, x.values.ravel()) for k, x in data.variables.items()])
    time = time_column(every, ()) if time is None else column_named(every, time, "time")
    known = Table(every.columns + bare)
    kept = [time, *(column_named(known, x, "by` or `covariates") for x in keys)]
    along = data[time].dims
    variables = [x for x in data.data_vars.values() if set(along) <= set(x.dims)]
    shared = [set(x.dims) for x in variables if x.name not in kept] or [set(along)]
    axes = [axis for axis in data.dims if axis in set.intersection(*shared)]
    axes = [x for x in axes if not re.search(r"_dim_\d+$", str(x))]
    shape = [data.sizes[axis] for axis in axes]
    columns = [(x, data[x].variable.set_dims(axes, shape).values.ravel()) for x in kept]
    for variable in (x for x in variables if x.name not in kept):
        values = variable.transpose(*axes, ...).data
        checks.unitless(f"`{variable.name}`", values)
        for index in np.ndindex(values.shape[len(axes) :]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            columns.append(
                (f"{variable.name}{suffix}", np.ravel(values[(..., *index)]))
            )
    return Table(columns, is_paired=len(axes) > len(along))


def plain(name: Any) -> str:
    """A name whatever its case and spaces."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(re.sub("[_\ufeff\u200b]", " ", text).split())


def _stem(name: Any) -> str:
    """The same, without a unit in brackets."""
    return _BRACKETS.sub("", plain(name))


def _is_time(name: Any) -> bool:
    return _TIME.fullmatch(_stem(name)) is not None


def time_column(table: Table, observed: Iterable[str]) -> Any:
    """A column that bears the very name of something observed, like T, is no time."""
    others = set(observed) - set(_TIME_NAMES)
    found = [x for x in table.names if _is_time(x) and x not in others]
    for name in _TIME_NAMES:  # it was often made from a column with a unit
        if name in found:
            return _only(table, name, [x for x in found if plain(x) == name])
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"Any of the columns {found} could be the time. Keep one.")
    raise ValueError(f"The table needs a column `time`. Its columns are {table.names}.")


def matches(wanted: list[str], names: Iterable) -> dict[str, list]:
    """For each wanted name, those of the table that stand for it."""
    found: dict[str, list] = {}
    with_unit: dict[str, list] = {}
    for name in names:
        for spelling in (str, lambda x: str(x).strip(), _joined, _joined_stem):
            if same := [x for x in wanted if spelling(x) == spelling(name)]:
                if len(same) > 1:
                    raise ValueError(
                        f"`{name}` in the table could be any of {same}. Write it "
                        "exactly as one of them."
                    )
                own = with_unit if spelling is _joined_stem else found
                own.setdefault(same[0], []).append(name)
                break
    # Beside `x`, a column `x (sd)` is something else.
    return with_unit | found


def _joined(name: Any) -> str:
    return plain(name).replace(" ", "")


def _joined_stem(name: Any) -> str:
    return _stem(name).replace(" ", "")


def times_of(table: Table, time: Any) -> np.ndarray:
    """The time of each row, and NaN for an empty row."""
    name = f"The column `{time}`"
    times = numbers(name, table.cells(time), table.has_commas, is_time=True)
    if (missing := np.flatnonzero(np.isnan(times))).size:
        rows = (np.asarray(cells, object)[missing] for _, cells in table.columns)
        if not all(is_blank(cell) for cells in rows for cell in cells):
            raise ValueError(
                f"The column `{time}` has missing values in rows that hold data. Give "
                "each row its time."
            )
    return times


def variables(table: Table, time: Any, wanted: list[str] | None) -> dict[str, tuple]:
    """The values of each wanted variable that is there, and what the table calls it."""
    long = matches(["variable", "value"], table.names)
    if len(long) == 2:
        return _melted(table, *(_only(table, *x) for x in long.items()), wanted=wanted)
    names = [name for name in table.names if name != time]
    found = {x: [x] for x in names} if wanted is None else matches(wanted, names)
    columns = {name: _only(table, name, each) for name, each in found.items()}
    return {name: (table.numbers(x), str(x)) for name, x in columns.items()}


def _only(table: Table, wanted: str, names: list) -> Any:
    """The one column of this name, or the first of several that are copies."""
    texts = {tuple(map(str, table.cells(x))) for x in names} if names[1:] else ()
    if len(texts) > 1:
        raise ValueError(f"Any of the columns {names} could be `{wanted}`. Keep one.")
    return names[0]


def _melted(table: Table, *pair: Any, wanted: list[str] | None) -> dict[str, tuple]:
    label, value = sorted(pair, key=lambda name: _stem(name) == "value")
    labels = np.array(["" if is_blank(x) else str(x) for x in table.cells(label)])
    names, values = (
        [x for x in dict.fromkeys(labels.tolist()) if x],
        table.numbers(value),
    )
    found = {x: [x] for x in names} if wanted is None else matches(wanted, names)
    return {
        name: (np.where(np.isin(labels, each), values, np.nan), ", ".join(each))
        for name, each in found.items()
    }
