"""A solution as an xarray Dataset, a pandas DataFrame or a CSV file."""

import csv
import importlib
import io
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from .files import FilePath, replacing
from .pdmp import PDMP
from .status import Status
from .variables import (
    NO_RECORD,
    Named,
    free_name,
    has_states,
    padded,
    rows,
    scalars,
    states_at,
)

if TYPE_CHECKING:
    import xarray

    from .solution import Solution

CSV_VERSION = 1
_CELLS_PER_WRITE = 2**18
_COUNTS = ("status", "t_final", "n_jumps", "n_saved")


def to_xarray(solution: "Solution", model: PDMP | None) -> "xarray.Dataset":
    xarray = optional("xarray")
    paths = _path_axes(solution)
    coords: dict[str, Any] = {
        axis: np.arange(size)
        for axis, size in zip(paths, solution.status.shape, strict=True)
    }
    data = {name: (paths, np.asarray(getattr(solution, name))) for name in _COUNTS}
    data["ok"] = paths, np.asarray(solution.ok)
    groups = [("_final", paths, padded(states_at(solution, "end"), model))]
    if solution.ts is not None:
        ts = np.asarray(solution.ts)
        first = ts[(0,) * (ts.ndim - 1)] if ts.size else np.zeros(ts.shape[-1])
        shared = np.all(ts == first)
        axes = (*paths, "time" if shared else "save")
        coords["time"] = first if shared else (axes, ts)
        groups.insert(0, ("", axes, padded(states_at(solution, "saves"), model)))
    for suffix, axes, named in groups:
        for name, values in named.items():
            inner = [f"{name}_dim_{i}" for i in range(values.ndim - len(axes))]
            label = free_name(name + suffix, {*data, *coords, *axes})
            data[label] = (*axes, *inner), values
    return xarray.Dataset(data, coords)


def jumps_to_dataframe(
    solution: "Solution", model: PDMP | None, kinds: list[str]
) -> pandas.DataFrame:
    if (jumps := solution.jumps) is None:
        raise ValueError(NO_RECORD)
    used = np.asarray(jumps.kind) >= 0
    table: dict[str, Any] = _path_columns(solution, used)
    table["time"] = np.asarray(jumps.t)[used]
    table["channel"] = np.asarray(jumps.channel)[used]
    table["kind"] = pandas.Categorical.from_codes(np.asarray(jumps.kind)[used], kinds)
    if has_states(solution):
        before, after = (
            scalars(rows(states_at(solution, at), model), 1)
            for at in ("before_jumps", "after_jumps")
        )
        for name, values in before.items():
            table[f"{name}_before"], table[f"{name}_after"] = values, after[name]
    return pandas.DataFrame(table)


def to_csv(solution: "Solution", path: FilePath, model: PDMP | None) -> None:
    states = states_at(solution, "end" if solution.ts is None else "saves")
    reached = states.reached
    table = _path_columns(solution, reached) | {"time": states.t[reached]}
    status = np.asarray(solution.status)
    status = status if solution.ts is None else status[..., None]
    names = np.array([Status(code).name for code in range(len(Status))], object)
    last = {
        "status": names[np.broadcast_to(status, reached.shape)[reached]],
        "format_version": np.full(reached.sum(), CSV_VERSION),
    }
    for name, values in scalars(rows(states, model), 1).items():
        table[free_name(name, {*table, *last})] = values
    _write_csv(path, table | last)


def _write_csv(path: FilePath, table: Named) -> None:
    size = max(_CELLS_PER_WRITE // len(table), 1)
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        writer = csv.writer(text, lineterminator="\n")
        # Unquoted, any of these could begin a new cell for some spreadsheet.
        is_odd = any(mark in name for name in table for mark in ";\t\r")
        quoting = csv.QUOTE_ALL if is_odd else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow(
            map(_as_text, table)
        )
        for first in range(0, len(table["time"]), size):
            block = [column[first : first + size].tolist() for column in table.values()]
            writer.writerows(zip(*block, strict=True))
        text.detach()


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _path_axes(solution: "Solution") -> tuple[str, ...]:
    count = solution.status.ndim
    return ("path",) if count == 1 else tuple(f"path_{i}" for i in range(count))


def _path_columns(solution: "Solution", reached: np.ndarray) -> Named:
    return dict(zip(_path_axes(solution), np.argwhere(reached).T, strict=False))


def optional(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, from the extra `xarray`: pip install 'pdmpjax[xarray]'"
        ) from error
