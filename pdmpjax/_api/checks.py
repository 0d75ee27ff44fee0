"""Checks of single arguments. Traced values are checked on the path instead."""

import contextlib
import datetime
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from pdmpjax._compilers.xla.private import as_jax_array, is_tracer, revived
from pdmpjax._model.status import USE_FLOAT64, SimulationError

MOST_COUNT = 2**31 - 2


def real(name: str, value: object, ndim: int) -> Any:
    """A NumPy float64 array, or a tracer, with `ndim` dimensions."""
    unitless(f"`{name}`", value)
    kind = ("a number", "a one-dimensional array of numbers")[ndim]
    try:
        array = jnp.asarray(value) if is_tracer(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be {kind}, got {value!r}.") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be {kind}, got {value!r}.")
    if array.ndim != ndim:
        raise ValueError(f"`{name}` must be {kind}, got shape {array.shape}.")
    if is_tracer(array):
        return array
    if np.isnan(array).any():
        raise ValueError(f"`{name}` must not be NaN.")
    return array.astype(np.float64)


def unitless(name: str, value: object) -> None:
    """Refuse a value with a unit: NumPy would make five minutes a bare 5, or 3e8."""
    if _has_unit(value):
        raise TypeError(
            f"{name} has a unit of its own, as a date, a timedelta or a quantity does. "
            "Give plain numbers in the model's unit, as in "
            'times / np.timedelta64(1, "m") or times.to("min").magnitude.'
        )


def _has_unit(value: object) -> bool:
    dtype = getattr(value, "dtype", None)
    kind = getattr(dtype, "kind", None)
    # Look on the class, since pandas and xarray offer their contents as attributes too.
    if any(hasattr(type(value), name) for name in ("unit", "units")):
        return True
    if kind in ("m", "M") or isinstance(value, datetime.timedelta | datetime.date):
        return True
    if hasattr(type(value), "dims"):  # xarray wraps quantities
        return _has_unit(getattr(value, "data", None))
    if isinstance(value, list | tuple):
        return any(map(_has_unit, (*value[:1], *value[-1:])))
    if kind != "O":  # polars and Arrow have types of their own
        name = str(dtype or getattr(value, "type", "")).lower()
        return name.startswith(("duration", "date", "time"))
    cells = np.asarray(value, object).ravel().tolist()
    return any(map(_has_unit, {type(x): x for x in cells}.values()))


def cast(value: Any, dtype: Any) -> Any:
    return as_jax_array(value.astype(dtype))


def clock_times(name: str, times: Any, dtype: DTypeLike, coarsest: float) -> None:
    """Refuse times, such as Unix seconds, that `dtype` would round by too much.

    `times` are sorted, and begin with the start. Rounding may not exceed a thousandth
    of the whole span, nor the share `coarsest` of the median gap.
    """
    times = np.asarray(times, np.float64)
    times = times[np.isfinite(times)]
    gaps = np.diff(times)
    if not (gaps > 0).any():
        return
    error = np.abs(times.astype(dtype) - times).max()
    if error > min(1e-3 * gaps.sum(), coarsest * np.median(gaps[gaps > 0])):
        raise SimulationError(
            f"PRECISION: {np.dtype(dtype)} would round {name} by up to {error:.3g}, "
            f"which is too much for times from {times[0]:.12g} to {times[-1]:.12g} in "
            f"steps of about {np.median(gaps[gaps > 0]):.3g}. Subtract the start from "
            f"all times, or {USE_FLOAT64}."
        )


def positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    number = real(name, value, 0)
    if not is_tracer(number) and (number < 0 or (number == 0 and not or_zero)):
        wanted = "at least zero" if or_zero else "positive"
        raise ValueError(f"`{name}` must be {wanted}, got {number}.")
    return number


def count(name: str, value: object, least: int, most: int = MOST_COUNT) -> int:
    if is_tracer(value):
        raise TypeError(
            f"`{name}` sets the size of arrays, so it must be a Python integer and not "
            "a traced value. Under jax.jit, list it in `static_argnames`."
        )
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # as in 1e5
    try:
        number = operator.index(None if isinstance(value, bool) else value)  # pyright: ignore[reportArgumentType]
    except TypeError:
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.") from None
    if not least <= number <= most:
        raise ValueError(f"`{name}` must be from {least} to {most:,}, got {number:,}.")
    return number


def random_key(key: PRNGKeyArray) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and dtype == np.uint32 and np.ndim(key) >= 1:
        with contextlib.suppress(TypeError):
            key = jax.random.wrap_key_data(key)
            dtype, shape = key.dtype, key.shape
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must be a JAX key like jax.random.key(0), got {key!r}.")
    if shape != ():
        raise ValueError(
            f"`key` must be a single key, got shape {shape}. For many paths use "
            "px.ensemble with `n_paths`, or jax.vmap."
        )
    return revived(key)
