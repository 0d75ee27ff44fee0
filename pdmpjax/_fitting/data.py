"""From arrays, lists and tables to arrays of shape `(samples, len(ts), ...)`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._model.variables import scalars

Samples = np.ndarray | dict[str, np.ndarray]

_TIME_COLUMNS = ("time", "t")


def is_table(data: Any) -> bool:
    return hasattr(data, "columns")


def are_paired(data: Any) -> bool:
    """Whether one row may hold the same individual at every time."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return not (is_table(data) or any(isinstance(x, list | tuple) for x in parts))


def table_times(table: Any) -> np.ndarray:
    for name in _TIME_COLUMNS:
        if name in table.columns:
            times = _numbers(f"The column `{name}`", table[name])
            if np.isnan(times).any():
                raise ValueError(f"The column `{name}` has missing values.")
            return times
    raise ValueError(
        f"The table needs a column `time`. Its columns are {list(table.columns)}."
    )


def as_samples(data: Any, ts: np.ndarray, observed: Any) -> Samples:
    """`observed` has the shapes of one observation. Missing values become NaN."""
    if is_table(data):
        data = _from_table(data, ts, observed)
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


def as_matrix(samples: Any, module: Any = np) -> Any:
    """All observed numbers side by side: shape `(samples, len(ts), components)`."""
    parts = [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(samples)]
    return module.concatenate(parts, axis=-1)


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        if hasattr(values, "isna"):  # pandas has a missing value of its own
            values = values.to_numpy(float, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}.") from error
    if np.isinf(array).any():
        raise ValueError(f"{name} has infinite values. Mark missing ones with NaN.")
    return array


def _array(name: str, data: Any, n_times: int, shape: tuple) -> np.ndarray:
    if isinstance(data, list | tuple):
        return _from_list(name, data, n_times, shape)
    array = _numbers(name, data)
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


def _fits(given: tuple, shape: tuple) -> bool:
    return given == shape or {given, shape} == {(), (1,)}


def _from_list(name: str, data: Any, n_times: int, shape: tuple) -> np.ndarray:
    if len(data) != n_times:
        raise ValueError(
            f"{name} is a list, so it must have an array of samples for each of the "
            f"{n_times} times in `ts`, got {len(data)} entries."
        )
    arrays = [_numbers(name, part) for part in data]
    for i, array in enumerate(arrays):
        if array.size and not (array.ndim and _fits(array.shape[1:], shape)):
            expected = ", ".join(map(str, ("samples", *shape)))
            raise ValueError(
                f"Entry {i} of {name} must have shape ({expected}), got {array.shape}."
            )
    most = max(map(len, arrays))
    return np.stack([pad(x.reshape(len(x), *shape), most) for x in arrays], axis=1)


def _from_table(table: Any, ts: np.ndarray, observed: Any) -> Any:
    times = table_times(table)
    slot = np.searchsorted((ts[1:] + ts[:-1]) / 2, times)
    if (strays := ~np.isclose(times, ts[slot], rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"The table has rows at time {times[strays][0]}, which is not in `ts`. "
            "Leave `ts` out to use every time in the table, or drop those rows."
        )

    def by_time(columns: list, shape: tuple) -> list[np.ndarray]:
        values = np.stack([_column(table, name) for name in columns], axis=1)
        return [values[slot == k].reshape(-1, *shape) for k in range(len(ts))]

    names = _variables(table)
    if isinstance(observed, dict):
        entries = {name: scalar_names(name, x.shape) for name, x in observed.items()}
        found = {
            name: by_time(columns, observed[name].shape)
            for name, columns in entries.items()
            if set(columns) <= set(names)
        }
        if not found:
            raise ValueError(
                f"The table has the variables {names}, and none is among those "
                f"observed: {[name for each in entries.values() for name in each]}."
            )
        return found
    if len(names) != observed.size:
        raise ValueError(
            f"`observe` gives {observed.size} number(s), but the table has the "
            f"variables {names}. Let `observe` return a dict that names the columns."
        )
    return by_time(names, observed.shape)


def scalar_names(name: str, shape: tuple) -> list[str]:
    """The names of an array's entries, as `Solution.variables` writes them."""
    return list(scalars({name: np.empty(shape)}, 0))


def _is_melted(table: Any) -> bool:
    return "variable" in table.columns and "value" in table.columns


def _variables(table: Any) -> list:
    if _is_melted(table):
        return list(dict.fromkeys(table["variable"]))
    time = next(name for name in _TIME_COLUMNS if name in table.columns)
    return [name for name in table.columns if name != time]


def _column(table: Any, name: str) -> np.ndarray:
    if not _is_melted(table):
        return _numbers(f"The column `{name}`", table[name])
    values = _numbers("The column `value`", table["value"])
    return np.where(np.asarray(table["variable"]) == name, values, np.nan)
