"""From arrays, lists and tables to arrays of shape `(samples, len(ts), ...)`."""

from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, PyTree

from pdmpjax._model.variables import scalars

from . import tables
from .cells import numbers
from .tables import Table

Samples = np.ndarray | dict[str, np.ndarray]


def are_paired(data: object) -> bool:
    """Whether one row may hold the same individual at every time."""
    if isinstance(data, Table):
        return data.is_paired
    parts = data.values() if isinstance(data, Mapping) else [data]
    return not any(isinstance(x, list | tuple) for x in parts)


def table_times(table: Table, observed: PyTree[jax.ShapeDtypeStruct]) -> np.ndarray:
    times = tables.times_of(table, _time_column(table, observed))
    return np.unique(times[~np.isnan(times)])


def _time_column(table: Table, observed: PyTree[jax.ShapeDtypeStruct]) -> Hashable:
    return tables.time_column(table, observed if isinstance(observed, dict) else ())


def as_samples(
    data: object, ts: np.ndarray, observed: PyTree[jax.ShapeDtypeStruct]
) -> Samples:
    """The data as arrays of shape `(samples, len(ts), ...)`, with NaN for what is
    missing. `observed` has the shapes of one observation."""
    if not isinstance(observed, dict):
        if isinstance(data, Mapping):
            raise ValueError("`data` is a dict, so `observe` must return a dict too.")
        return _array("`data`", data, len(ts), observed.shape)
    if not isinstance(data, Mapping):
        if len(observed) != 1:
            raise ValueError(
                f"`data` is one array, but {list(observed)} are observed. Say which "
                f"it holds, as in observe={next(iter(observed))!r}, or give a dict."
            )
        data = dict.fromkeys(observed, data)
    if not data or data.keys() - observed.keys():
        raise ValueError(
            f"`data` has the names {list(data)}, which must be among those observed: "
            f"{list(observed)}."
        )
    arrays = {
        name: _array(f"`data[{name!r}]`", data[name], len(ts), observed[name].shape)
        for name in sorted(data)
    }
    most = max(map(len, arrays.values()))
    return {name: pad(array, most) for name, array in arrays.items()}


def pad(array: np.ndarray, rows: int) -> np.ndarray:
    filling = np.full((rows - len(array), *array.shape[1:]), np.nan)
    return np.concatenate([array, filling])


def as_matrix(samples: PyTree, module: ModuleType = np) -> Any:
    """All observed numbers side by side: shape `(samples, len(ts), components)`."""
    parts = [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(samples)]
    return module.concatenate(parts, axis=-1)


def _array(name: str, data: object, n_times: int, shape: tuple) -> np.ndarray:
    if isinstance(data, list | tuple):
        return _from_list(name, data, n_times, shape)
    array = numbers(name, data)
    if not _fits(array.shape[2:], shape) or array.shape[1:2] != (n_times,):
        expected = ", ".join(map(str, ("samples", n_times, *shape)))
        swapped = array.ndim > 1 and len(array) == n_times
        raise ValueError(
            f"{name} must have shape (samples, len(ts), *shape of an observation) = "
            f"({expected}), got {array.shape}."
            + " Swap its first two axes."
            * (swapped and array.shape[1] != n_times)
        )
    return array.reshape(len(array), n_times, *shape)


def _fits(given: tuple[int, ...], shape: tuple) -> bool:
    return given == shape or {given, shape} == {(), (1,)}


def _from_list(name: str, data: Any, n_times: int, shape: tuple) -> np.ndarray:
    if len(data) != n_times:
        raise ValueError(
            f"{name} is a list, so it must have an array of samples for each of the "
            f"{n_times} times in `ts`, got {len(data)} entries."
        )
    arrays = [numbers(name, part) for part in data]
    for i, array in enumerate(arrays):
        if array.size and not (array.ndim and _fits(array.shape[1:], shape)):
            expected = ", ".join(map(str, ("samples", *shape)))
            raise ValueError(
                f"Entry {i} of {name} must have shape ({expected}), got {array.shape}."
            )
    most = max(map(len, arrays))
    return np.stack([pad(x.reshape(len(x), *shape), most) for x in arrays], axis=1)


def from_table(
    table: Table, ts: np.ndarray, observed: PyTree[jax.ShapeDtypeStruct]
) -> tuple[Any, dict]:
    """Lists of samples by time, and the column that each scalar came from.

    If a column of ids follows individuals over time, the samples are instead arrays
    with a row for each individual, so that standard errors can allow for the pairing.
    """
    time = _time_column(table, observed)
    slots = tables.slots_in(ts, tables.times_of(table, time))
    rows, used = observed_columns(table, time, observed)

    def by_time(values: np.ndarray) -> list[np.ndarray]:
        return [values[slots == k] for k in range(len(ts))]

    ids, kept = tables.id_column(table, used.values()), slots >= 0
    if ids is None:
        return jax.tree.map(by_time, rows), used
    who = pd.factorize(np.asarray(table.cells(ids))[kept], use_na_sentinel=False)[0]
    cells = who * len(ts) + slots[kept]

    def is_once(values: np.ndarray) -> bool:
        known = ~np.isnan(values[kept].reshape(len(cells), -1))
        return all(pd.Index(cells[x]).is_unique for x in known.T)

    def by_individual(values: np.ndarray) -> np.ndarray:
        whole = np.full(((who.max() + 1) * len(ts), *values.shape[1:]), np.nan)
        np.fmax.at(whole, cells, values[kept])
        return whole.reshape(-1, len(ts), *values.shape[1:])

    is_followed = len(pd.unique(cells)) > who.max() + 1
    is_followed &= all(map(is_once, jax.tree.leaves(rows)))
    return jax.tree.map(by_individual if is_followed else by_time, rows), used


def observed_columns(
    table: Table, time: Hashable, observed: PyTree[jax.ShapeDtypeStruct]
) -> tuple[Any, dict]:
    """An observation for each row, and the column that each scalar came from."""
    is_named, n_rows = isinstance(observed, dict), len(table.cells(time))
    entries = (
        {k: scalar_names(k, x.shape) for k, x in observed.items()} if is_named else {}
    )
    wanted = [name for each in entries.values() for name in each]
    marks = tables.dose_columns(table)
    marks = {k: x for k, x in marks.items() if not tables.matches(wanted, [x])}
    is_measured = tables.measured_rows(table, marks)
    rest = table.without(marks.values())
    found = tables.variables(rest, time, wanted if is_named else None)

    def stacked(names: Any, shape: tuple) -> np.ndarray:
        absent = np.full(n_rows, np.nan), None
        values = np.stack([found.get(name, absent)[0] for name in names], axis=1)
        return np.where(is_measured, values.T, np.nan).T.reshape(-1, *shape)

    used = {"time": str(time)} | {str(k): column for k, (_, column) in found.items()}
    if not is_named:
        if len(found) != observed.size:
            raise ValueError(
                f"`observe` gives {observed.size} number(s), but the table has the "
                f"variables {list(found)}. Let `observe` return a dict that names the "
                "columns."
            )
        return stacked(found, observed.shape), used
    if not found:
        raise ValueError(
            f"{table.title} has the columns {table.names}, and none is among those "
            f"observed: {wanted}."
        )
    present = {k: names for k, names in entries.items() if found.keys() & set(names)}
    return {k: stacked(x, observed[k].shape) for k, x in present.items()}, used


def scalar_names(name: str, shape: tuple) -> list[str]:
    """The names of an array's entries, as `Solution.variables` writes them."""
    return list(scalars({name: np.empty(shape)}, 0))


def check_whole(samples: Samples, observed: PyTree[jax.ShapeDtypeStruct]) -> None:
    """Refuse fractions in counts: a law would give them no probability, or truncate."""
    named = samples if isinstance(samples, dict) else {"": samples}
    for name, values in named.items():
        like = observed[name] if name else observed
        if like.dtype.kind in "biu" and (odd := values[values % 1 > 0]).size:
            raise ValueError(
                f"`data`{f' for {name!r}' if name else ''} holds {odd[0]}, but its law "
                "is one of whole counts. Give the raw counts, or use px.noise.Normal."
            )


def filled(samples: PyTree, n_leading: int, module: ModuleType = np) -> tuple[Any, Any]:
    """The values with a measured one in each gap, and flags of which were measured."""

    def fill(x: ArrayLike) -> ArrayLike:
        axes = tuple(range(n_leading))
        most = module.where(module.isnan(x), -np.inf, x).max(axes)
        return module.where(module.isnan(x), module.where(most > -np.inf, most, 1), x)

    return jax.tree.map(fill, samples), jax.tree.map(lambda x: x == x, samples)
