"""One individual's measurements, as arrays of shape `(len(ts), ...)`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pdmpjax._api import checks
from pdmpjax._compilers.xla.private import is_tracer

from . import samples
from .cells import numbers
from .labelled import by_labels
from .tables import as_table, is_table


def as_series(
    data: object, ts: Any, observed: PyTree[jax.ShapeDtypeStruct]
) -> tuple[Any, Any]:
    """The times and the values. Traced values have only their shapes checked."""
    data, ts = by_labels(data, ts, observed, 0)
    table = as_table(data, observed=observed) if is_table(data) else None
    if ts is None and table is None:
        raise TypeError("Give `ts`, the times at which the data were taken.")
    ts = samples.table_times(table, observed) if ts is None and table else ts
    ts = checks.real("ts", ts, 1)
    if not len(ts):
        raise ValueError("`ts` is empty. Give the time of each measurement.")
    if table is not None:
        data = samples.as_samples(
            samples.from_table(table, ts, observed)[0], ts, observed
        )
        data = jax.tree.map(lambda x: _single(x, ts), data)
    is_named = isinstance(data, Mapping)
    given = dict(data) if is_named else {"": data}
    arrays = {
        k: jnp.asarray(x) if is_tracer(x) else numbers("`data`", x)
        for k, x in given.items()
    }
    for array in arrays.values():
        if array.shape[:1] != (len(ts),):
            raise ValueError(
                f"`data` must have shape (len(ts), ...) = ({len(ts)}, ...), got "
                f"{array.shape}. For several series give px.TimeSeries(data, ts=ts)."
            )
    # The checks of samples match names and shapes. Zeros stand in for traced values.
    known = {
        k: (np.zeros(x.shape) if is_tracer(x) else x)[None] for k, x in arrays.items()
    }
    checked = samples.as_samples(known if is_named else known[""], ts, observed)
    samples.check_whole(checked, observed)

    def shaped(name: str, like: np.ndarray) -> PyTree:
        return jnp.asarray(arrays[name if is_named else ""], float).reshape(
            like.shape[1:]
        )

    if isinstance(checked, dict):
        return ts, {name: shaped(name, like) for name, like in checked.items()}
    return ts, shaped("", checked)


def _single(values: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """Of a table's rows at each time, the one that holds a value."""
    if (many := np.argwhere((~np.isnan(values)).sum(0) > 1)).size:
        raise ValueError(
            f"The table has several rows at time {ts[many[0, 0]]}. Give it as "
            "px.TimeSeries(table, by=...) if they are of several individuals, or "
            "without `by` if they are replicates."
        )
    return np.fmax.reduce(values)
