"""Reading a pandas Series or an xarray DataArray by its labels, never by position."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import PyTree

from .cells import numbers
from .tables import is_component, is_time, matches, slots_in

if TYPE_CHECKING:
    import xarray


class _Timed(NamedTuple):
    """An array with the time as its first axis."""

    values: np.ndarray
    times: np.ndarray | None  # None for a dimension that has a name and no labels
    others: tuple[str, ...]  # the names of the other axes


def is_labelled(data: object) -> bool:
    kind = type(data)
    return hasattr(kind, "to_frame") or hasattr(kind, "to_dataset")


def by_labels(
    data: Any,
    ts: npt.ArrayLike | None,
    observed: PyTree[jax.ShapeDtypeStruct],
    n_leading: int | None,
) -> tuple[Any, Any]:
    """The data with each labelled array laid out as a plain one, and their times.

    `n_leading` is 1 if there is an axis of samples before that of the times, 0 if there
    is none, and None if the arrays must tell. `observed` is None if it is not known.
    """
    if is_labelled(data) and isinstance(observed, dict):
        data = _by_name(data, list(observed))
    parts = dict(data) if isinstance(data, Mapping) else {None: data}
    if not any(map(is_labelled, parts.values())):
        return data, ts
    ts = None if ts is None else numbers("`ts`", ts, is_time=True)
    timed = {k: _timed(x, ts) for k, x in _aligned(parts).items() if is_labelled(x)}
    timed = {k: x for k, x in timed.items() if x is not None}
    known = [x.times for x in timed.values() if x.times is not None]
    if ts is None and known:
        ts = np.unique(np.concatenate(known))
    for name, array in timed.items():
        like = observed
        if isinstance(observed, dict):
            like = observed.get(name or next(iter(observed)))
        parts[name] = _laid_out(array, ts, getattr(like, "shape", None), n_leading)
    return parts.get(None, parts), ts


def _by_name(array: "xarray.DataArray", wanted: list[str]) -> Any:
    """The array as a dict by variable, if its name or the labels of a dimension say
    which variables it holds. Otherwise the array itself."""
    for dim in getattr(array, "dims", ()):
        if found := matches(wanted, array[dim].values.tolist()):
            return {k: array.sel({dim: x[0]}, drop=True) for k, x in found.items()}
    found = matches(wanted, [array.name])
    return dict.fromkeys(found, array) if found else array


def _aligned(parts: dict) -> dict:
    """The parts, with all DataArrays among them aligned by their labels."""
    arrays = {k: x for k, x in parts.items() if hasattr(type(x), "to_dataset")}
    if len(arrays) < 2:
        return parts
    import xarray

    aligned = xarray.align(*arrays.values(), join="outer")
    return parts | dict(zip(arrays, aligned, strict=True))


def _timed(array: "xarray.DataArray", ts: np.ndarray | None) -> _Timed | None:
    """The array with its time axis first, or None if no label identifies that axis."""
    if hasattr(type(array), "to_frame"):
        index, dims = array.index, ["index"]
        levels = enumerate(index.names)
        labels = [(name, "index", index.get_level_values(i)) for i, name in levels]
    else:
        dims = list(array.dims)
        labels = [(k, x.dims[0], x) for k, x in array.coords.items() if x.ndim == 1]
        labels += [(dim, dim, None) for dim in dims if dim not in array.coords]
    found = [x for x in labels if is_time(x[0])]
    found = found or [x for x in labels if ts is not None and _are_times(x[2], ts)]
    if len(found) > 1:
        raise ValueError(
            f"Any of the labels {[x[0] for x in found]} of `data` could be the time. "
            "Name one of them `time`, and no other."
        )
    if not found:
        _check_unambiguous(array, labels, ts)
        return None
    name, dim, times = found[0]
    if times is not None:
        times = numbers(f"The label `{name}` of `data`", times, is_time=True)
        if np.isnan(times).any():
            raise ValueError(f"The label `{name}` of `data` has missing values.")
    values = np.moveaxis(numbers("`data`", array), dims.index(dim), 0)
    return _Timed(values, times, tuple(str(x) for x in dims if x != dim))


def _are_times(labels: Any, ts: np.ndarray) -> bool:
    if labels is None or getattr(labels.dtype, "kind", "O") not in "iuf":
        return False
    distinct, ts = np.unique(np.asarray(labels)), np.unique(ts)
    return distinct.shape == ts.shape and np.allclose(distinct, ts, 1e-6, 0)


def _check_unambiguous(
    array: "xarray.DataArray", labels: list[tuple], ts: np.ndarray | None
) -> None:
    names = [x for x, *_ in labels if x is not None and not re.match(r"dim_\d", str(x))]
    is_square = ts is not None and names and array.shape.count(len(ts)) > 1
    floats = [
        np.asarray(x) for *_, x in labels if x is not None and x.dtype.kind == "f"
    ]
    if is_square or any(np.any(np.diff(x) < 0) for x in floats if len(x) == array.size):
        raise ValueError(
            "The labels of `data` do not say which are the times. Name that dimension "
            "or index `time`, or give a plain array."
        )


def _laid_out(
    array: _Timed, ts: np.ndarray | None, shape: tuple | None, n_leading: int | None
) -> PyTree:
    """The values with the axes (samples, times, ...), or (times, ...) for one series.
    If a time is repeated, they are a list of the samples at each time."""
    free = [i for i, name in enumerate(array.others, 1) if not is_component(name)]
    values, has_samples = array.values, bool(free) and n_leading != 0
    if has_samples and shape is not None:
        has_samples = values.ndim > 1 + len(shape) or values.shape[1:] != shape
        fitting = [i for i in free if tuple(np.delete(values.shape, (0, i))) == shape]
        if len(fitting) > 1:
            raise ValueError(
                f"Any of the dimensions {array.others} of `data` could hold the "
                "samples. Give a Dataset, with a variable for each that is observed."
            )
        free = fitting or free
    values = np.moveaxis(values, free[0], 1) if has_samples else values[:, None]
    if array.times is not None and ts is not None:
        slots = slots_in(ts, array.times)
        if len(set(slots.tolist())) < len(slots):
            if n_leading != 1:
                raise ValueError(
                    "`data` has several values at one time. Give it to px.TimeSeries "
                    "without `ts`, and with `by` if they are of several individuals."
                )
            return [
                values[slots == k].reshape(-1, *values.shape[2:])
                for k in range(len(ts))
            ]
        whole = np.full((len(ts), *values.shape[1:]), np.nan)
        whole[slots] = values
        values = whole
    return values.swapaxes(0, 1) if has_samples or n_leading == 1 else values[:, 0]


def in_order_of(labels: np.ndarray, values: Any, what: str) -> PyTree:
    """The values of a Series or a DataArray for the individuals with these labels."""
    if not is_labelled(values) or not values.ndim:
        return values
    index = (
        values.index if hasattr(type(values), "to_frame") else values[values.dims[0]]
    )
    own = [str(x).strip().removesuffix(".0") for x in np.asarray(index).tolist()]
    places = {label: i for i, label in enumerate(own)}
    if missing := [x for x in labels.tolist() if str(x) not in places]:
        raise ValueError(
            f"{what} is read by its labels, and has none for individual "
            f"{missing[0]!r}. Label it by individual, or give a plain array."
        )
    if len(places) < len(own):
        raise ValueError(f"{what} has a label twice. Give each individual one value.")
    return np.asarray(values)[[places[str(x)] for x in labels.tolist()]]
