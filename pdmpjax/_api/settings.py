"""Checking a method's settings, and filling in their defaults."""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pdmpjax._compilers.xla.private import as_jax_array, is_tracer
from pdmpjax._engine.core.initial import is_array_literal
from pdmpjax._engine.core.problem import Method
from pdmpjax._engine.core.system import Signature
from pdmpjax._engine.ode.solvers import AutoStiff
from pdmpjax._model.status import USE_FLOAT64

from . import checks

_RTOL = {"float32": 1e-5, "float64": 1e-7}


def checked_method(method: object) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be an instance of px.CHV, px.Thinning, px.Mixed or "
            f"px.EventLocation, like method=px.CHV(); got {method!r}."
        )
    _check_solver(method.solver)
    return method


def with_defaults(method: Method, signature: Signature) -> Method:
    """Fill in defaults. Numbers become arrays, so that new values do not recompile."""
    dtype = signature.dtype
    rtol = checks.positive(
        "rtol", _RTOL[dtype.name] if method.rtol is None else method.rtol
    )
    if not is_tracer(rtol) and rtol < (least := 4 * np.finfo(dtype).eps):
        remedy = f", or {USE_FLOAT64}" if dtype == np.float32 else ""
        raise ValueError(
            f"`rtol` = {rtol} is beyond the precision of {dtype}. Raise it to at least "
            f"{least:.1e}{remedy}."
        )
    numbers = {"rtol": rtol}
    for name in ("dtmax", "bound", "sample_rate"):
        if (value := getattr(method, name, None)) is not None:
            numbers[name] = checks.positive(name, value, or_zero=name != "dtmax")
    if hasattr(method, "max_samples"):
        checks.count("max_samples", getattr(method, "max_samples"), 0)  # noqa: B009
    max_steps = np.int32(checks.count("max_steps", method.max_steps, 1))
    arrays = {name: checks.cast(value, dtype) for name, value in numbers.items()}
    arrays["atol"] = _atol(method.atol, signature)
    return dataclasses.replace(method, max_steps=as_jax_array(max_steps), **arrays)


def _atol(atol: Any, signature: Signature) -> PyTree:
    """None, one number, or a list with an array for each leaf of `xc`."""
    if atol is None:
        return None
    dtype, layout = signature.dtype, signature.xc

    def checked(value: PyTree) -> Any:
        flat = checks.real(
            "atol", jnp.ravel(value) if is_tracer(value) else np.ravel(value), 1
        )
        if not is_tracer(flat) and np.any(flat < 0):
            raise ValueError(f"`atol` must be at least zero, got {value}.")
        # A component that stays at zero needs some tolerance to divide by.
        flat = flat + float(np.finfo(dtype).tiny)
        return checks.cast(flat, dtype).reshape(np.shape(value))

    if jax.tree_util.all_leaves([atol]) and not getattr(atol, "ndim", 0):
        return checked(checks.positive("atol", atol, or_zero=True))
    try:
        given = layout.treedef.flatten_up_to(atol)
        given = [
            jnp.asarray(x) if is_tracer(x) and is_array_literal(x) else x for x in given
        ]
        fits = all(
            np.shape(x) in ((), leaf.shape)
            for x, leaf in zip(given, layout.leaves, strict=True)
        )
    except (TypeError, ValueError):
        given, fits = [], False
    if not (fits and given):
        shapes = jax.tree.map(lambda leaf: leaf.shape, layout.shapes)
        raise ValueError(
            f"`atol` must be a number, or shaped like xc0: expected shape {shapes}, "
            f"got {atol!r}."
        )
    pairs = zip(given, layout.leaves, strict=True)
    return [jnp.broadcast_to(checked(x), leaf.shape) for x, leaf in pairs]


def _check_solver(solver: diffrax.AbstractSolver) -> None:
    auto = isinstance(solver, AutoStiff)
    for each in (solver.explicit, solver.implicit) if auto else (solver,):
        if not isinstance(each, diffrax.AbstractAdaptiveSolver):
            raise TypeError(
                "`solver` must be an adaptive diffrax solver, like diffrax.Tsit5() or "
                f"diffrax.Kvaerno5(), or px.AutoStiff(); got {each!r}."
            )
