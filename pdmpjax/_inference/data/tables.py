"""A DataFrame, a Dataset or a file as named columns, and matching those names."""

import dataclasses
import os
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from pdmpjax._api import checks

from .cells import is_blank, numbers
from .table_files import read_columns

if TYPE_CHECKING:
    import xarray

# The column of a Series or a DataArray that has no name.
UNNAMED = "observed"

_TIME_NAMES = ("time", "t")
_UNIT = (
    r"[nuμm]?s|m?secs?|(?:milli|micro)?seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
)
_UNIT += r"|wk|weeks?|months?|yrs?|years?"
_BRACKETS = re.compile(r"\s*(?:\(.*\)|\[[^\d\]].*\])$")
_TIME = re.compile(rf"(?:time|t)(?:\s*[,/.-]\s*(?:{_UNIT})| (?:in )?(?:{_UNIT}))?")
_ID = re.compile(
    r"(.+[ .])?id|usubjid|"
    r"(subj(ect)?|patient|individual|participant|animal|mouse|cell|track|path)"
    r" ?(id|no|number)?"
)


@dataclasses.dataclass(frozen=True)
class Table:
    columns: list[tuple[Any, Any]]
    has_commas: bool = False  # its file may use decimal commas, so 1.200 may be 1200
    is_paired: bool = False  # at each time, the rows are the same individuals in order
    path: Any = None  # of its file
    lines: np.ndarray | None = None  # the line of the file on which each row begins

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.columns]

    def cells(self, name: Any) -> Any:
        if self.names.count(name) > 1:
            raise ValueError(
                f"{self.title} has two columns `{name}`. Rename or drop one."
            )
        return self.columns[self.names.index(name)][1]

    def without(self, names: Iterable) -> "Table":
        kept = [(name, x) for name, x in self.columns if name not in list(names)]
        return dataclasses.replace(self, columns=kept)

    def numbers(self, name: Hashable, is_time: bool = False) -> np.ndarray:
        title, cells = f"The column `{name}`", self.cells(name)
        return numbers(title, cells, self.has_commas, is_time=is_time, place=self.place)

    def place(self, row: int) -> str:
        """Words for a message, which say where a row is."""
        return "" if self.lines is None else f" (line {self.lines[row]} of {self.path})"

    @property
    def title(self) -> str:
        return "The table" if self.path is None else f"The table in {self.path}"


def is_table(data: object) -> bool:
    is_frame = hasattr(data, "columns") or hasattr(data, "data_vars")
    return is_frame or isinstance(data, str | os.PathLike)


def as_table(
    data: Any,
    time: str | None = None,
    keys: Sequence[str] = (),
    observed: PyTree[jax.ShapeDtypeStruct] = None,
) -> Table:
    """A DataFrame, a Dataset or a file as a `Table`.

    `time` and the `keys` name columns that may also be an index or a coordinate. If
    `observed` is a dict of shapes, only those variables of a Dataset count.
    """

    def is_clock(name: object) -> bool:
        return is_time(name) if time is None else bool(matches([time], [name]))

    def is_label(name: str) -> bool:
        is_named = matches([*dict.fromkeys(keys), "variable"], [name])
        return bool(is_named or _ID.fullmatch(plain(name)))

    if isinstance(data, str | os.PathLike):
        found = read_columns(
            data,
            lambda names: any(map(is_clock, names)),
            time or "time",
            is_label,
        )
        return Table(found.columns, found.has_commas, path=data, lines=found.lines)
    if hasattr(data, "data_vars"):
        return _from_dataset(data, time, keys, observed)
    if hasattr(data, "iloc"):
        columns = [(name, data.iloc[:, i]) for i, name in enumerate(data.columns)]
        levels = [
            x
            for x in data.index.names
            if (is_clock(x) or matches(list(keys), [x])) and x not in data.columns
        ]
        return Table([(x, data.index.get_level_values(x)) for x in levels] + columns)
    names = getattr(data, "column_names", data.columns)
    return Table([(name, data[name]) for name in names])


def column_named(table: Table, wanted: str, argument: str | None) -> Hashable:
    """The table's own spelling of a column that `argument` names."""
    asker = "An argument" if argument is None else f"`{argument}`"
    if not isinstance(wanted, str):
        raise TypeError(f"{asker} must name a column, got {wanted!r}.")
    if wanted in table.names:
        return wanted
    if not (found := matches([wanted], table.names)):
        raise ValueError(
            f"{asker} names {wanted!r}, but the table's columns are {table.names}."
        )
    return _only(table, wanted, found[wanted])


def is_component(dimension: Hashable) -> bool:
    """Whether `to_xarray` gives this name to an axis within one observation."""
    return re.search(r"_dim_\d+$", str(dimension)) is not None


def _from_dataset(
    data: Any, time: Any, keys: Sequence[str], observed: PyTree[jax.ShapeDtypeStruct]
) -> Table:
    """A Dataset as a table, with a row for each time and sample."""
    names = [*data.variables, *(x for x in data.dims if x not in data.variables)]
    known = Table([(name, data[name]) for name in names])
    shapes = observed if isinstance(observed, dict) else {}
    if time is None:
        stated = [(k, x) for k, x in known.columns if k in data.variables and x.ndim]
        time = time_column(Table(stated), shapes)
    time = column_named(known, time, "time")
    kept = [time, *(column_named(known, x, None) for x in keys)]
    along = set(data[time].dims)
    variables = {
        k: x
        for k, x in data.data_vars.items()
        if along <= set(x.dims) and k not in kept
    }
    wanted = {x: k for k, own in matches(list(shapes), variables).items() for x in own}
    variables = {k: variables[k] for k in wanted} or variables
    spans = [
        _sample_axes(x, along, shapes[wanted[k]].shape if wanted else ())
        for k, x in variables.items()
    ]
    if wanted and any(span != spans[0] for span in spans):
        raise ValueError(
            f"The variables {list(wanted)} of the Dataset must have the same "
            f"dimensions of samples, got {[sorted(x, key=str) for x in spans]}."
        )
    span = set.intersection(*spans or [along]).union(*(data[x].dims for x in kept))
    axes = [axis for axis in data.dims if axis in span]
    shape = [data.sizes[axis] for axis in axes]
    columns = [(x, data[x].variable.set_dims(axes, shape).values.ravel()) for x in kept]
    for name, variable in variables.items() if observed != {} else ():
        sizes = dict(zip(axes, shape, strict=True)) | dict(variable.sizes)
        values = variable.variable.set_dims(sizes).transpose(*axes, ...).data
        checks.unitless(f"`{name}`", values)
        for index in np.ndindex(values.shape[len(axes) :]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            columns.append((f"{name}{suffix}", np.ravel(values[(..., *index)])))
    return Table(columns, is_paired=len(axes) > len(along))


def _sample_axes(variable: "xarray.DataArray", along: set, shape: tuple) -> set:
    """The variable's dimensions, less those within one observation of `shape`. Of
    several dimensions of the right size, the last is taken for the observation's."""
    axes = [x for x in variable.dims if not is_component(x)]
    for size in reversed(shape) if len(axes) == variable.ndim else ():
        fitting = [x for x in axes if x not in along and variable.sizes[x] == size]
        axes = [x for x in axes if x not in fitting[-1:]]
    return set(axes)


def plain(name: object) -> str:
    """A name in lower case, with single spaces for its underscores and white space."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(re.sub("[_\ufeff\u200b]", " ", text).split())


def _stem(name: object) -> str:
    """The `plain` name, without a unit in brackets."""
    return _BRACKETS.sub("", plain(name))


def is_time(name: object) -> bool:
    return _TIME.fullmatch(_stem(name)) is not None


def time_column(table: Table, observed: Iterable[str]) -> Hashable:
    """The column of the times. A column with the exact name of something observed, such
    as a temperature T, is not a candidate."""
    others = set(observed) - set(_TIME_NAMES)
    found = [x for x in table.names if is_time(x) and x not in others]
    for name in _TIME_NAMES:  # a bare name wins over one with a unit, often its source
        if name in found:
            return _only(table, name, [x for x in found if plain(x) == name])
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"{table.title}: any of the columns {found} could be the time. Keep one."
        )
    raise ValueError(
        f"{table.title} needs a column `time`. Its columns are {table.names}."
    )


def matches(wanted: list[str], names: Iterable) -> dict[str, list]:
    """For each wanted name, the entries of `names` that are spellings of it."""
    found: dict[str, list] = {}
    with_unit: dict[str, list] = {}
    for name in names:
        for spelling in (str, _bare, _joined, _joined_stem):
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


def _bare(name: object) -> str:
    """A name without the apostrophe that stops a spreadsheet reading a formula."""
    return re.sub(r"^'(?=\s*[=+@-])", "", str(name).strip())


def _joined(name: object) -> str:
    return plain(name).replace(" ", "")


def _joined_stem(name: object) -> str:
    return _stem(name).replace(" ", "")


def times_of(table: Table, time: Hashable) -> np.ndarray:
    """The time of each row, and NaN for an empty row."""
    times = table.numbers(time, is_time=True)
    for row in not_empty(table, np.flatnonzero(np.isnan(times)))[:1]:
        raise ValueError(
            f"The column `{time}` has missing values in rows that hold data"
            f"{table.place(row)}. Give each row its time."
        )
    return times


def not_empty(table: Table, rows: np.ndarray) -> list[int]:
    columns = [np.asarray(x) for _, x in table.columns] if rows.size else []
    return [i for i in rows.tolist() if not all(is_blank(x[i]) for x in columns)]


def id_column(table: Table, others: Iterable[Hashable]) -> Hashable | None:
    """A column that tells individuals apart, going by its name, or None."""
    names = (x for x in table.names if x not in others and _ID.fullmatch(plain(x)))
    return next(
        (x for x in names if pd.Series(np.asarray(table.cells(x))).nunique() > 1), None
    )


def dose_columns(table: Table) -> dict[str, Hashable]:
    """The columns with NONMEM's names, which mark rows that are not measurements."""
    return {plain(x): x for x in table.names if plain(x) in ("evid", "mdv", "amt")}


def measured_rows(table: Table, marks: dict[str, Hashable]) -> np.ndarray | bool:
    """Flags of the rows that are measurements, by the columns in `marks`. An amount
    that is on every row is a covariate, and marks no dose."""
    flags = {k: np.nan_to_num(table.numbers(x)) == 0 for k, x in marks.items()}
    no_dose = flags.pop("amt", np.zeros(1, bool))
    return np.all([*flags.values()], 0) if flags else no_dose if no_dose.any() else True


def slots_in(ts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The index in `ts` of each of the times, or -1 for NaN."""
    order = np.argsort(ts, kind="stable")
    middles = (ts[order][1:] + ts[order][:-1]) / 2
    slots = order[np.searchsorted(middles, times, side="right")]
    known = ~np.isnan(times)
    if (strays := known & ~np.isclose(times, ts[slots], rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"The table has rows at time {times[strays][0]}, which is not in `ts`. "
            "Leave `ts` out to use every time in the table, or drop those rows."
        )
    return np.where(known, slots, -1)


def variables(
    table: Table, time: Hashable, wanted: list[str] | None
) -> dict[str, tuple]:
    """The values of each wanted variable that is there, and what the table calls it."""
    long = matches(["variable", "value"], table.names)
    if len(long) == 2:
        return _melted(table, *(_only(table, *x) for x in long.items()), wanted=wanted)
    # R and pandas write their row numbers under an empty heading.
    names = [name for name in table.names if name not in (time, "", "Unnamed: 0")]
    if names == [UNNAMED] and wanted is not None and len(wanted) == 1:
        return {wanted[0]: (table.numbers(UNNAMED), UNNAMED)}
    found = {x: [x] for x in names} if wanted is None else matches(wanted, names)
    columns = {name: _only(table, name, each) for name, each in found.items()}
    return {name: (table.numbers(x), str(x)) for name, x in columns.items()}


def _only(table: Table, wanted: str, names: list[str]) -> Hashable:
    """The one column of this name, or the first of several that are copies."""
    texts = (
        {tuple(map(str, np.ravel(table.cells(x)))) for x in names} if names[1:] else ()
    )
    if len(texts) > 1:
        raise ValueError(
            f"{table.title}: any of the columns {names} could be `{wanted}`. Keep one."
        )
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
