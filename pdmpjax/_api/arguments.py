"""From the arguments of a call to a checked `Problem`."""

import dataclasses
import enum
import operator
from collections.abc import Callable
from typing import Any, TypedDict, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from pdmpjax._compilers.trace.reuse import refresh, reused
from pdmpjax._compilers.xla.compile import traced_once
from pdmpjax._compilers.xla.private import as_jax_array, is_tracer
from pdmpjax._engine.core.initial import Start, as_arrays, check_fits, is_array_literal
from pdmpjax._engine.core.problem import Method, Problem
from pdmpjax._engine.core.system import Signature, System
from pdmpjax._engine.gradients.hoist import as_module, hoist
from pdmpjax._engine.methods.chv import CHV
from pdmpjax._engine.run.describe import (
    code_of,
    describe,
    users_program,
    warn_of_opaque,
    with_functionals,
)
from pdmpjax._engine.run.population import Population
from pdmpjax._model.pdmp import PDMP, defines, refuses
from pdmpjax._model.per_path import PerPath, for_path, is_per_path
from pdmpjax._model.solution import Record
from pdmpjax._model.status import USE_FLOAT64
from pdmpjax._model.structure import has_users_code, packed

from . import checks, resuming
from .resuming import Earlier
from .settings import checked_method, with_defaults

# Defaults of `max_jumps`, which soon end a runaway path. _MAX_RECORDED_JUMPS also sizes
# the record of jumps, so a larger value costs memory on every path.
MAX_JUMPS = 1_000_000
_MAX_RECORDED_JUMPS = 4096


class _Omitted(enum.Enum):
    OMITTED = enum.auto()

    def __repr__(self) -> str:
        return "..."


OMITTED: Any = _Omitted.OMITTED


class RunOptions(TypedDict, total=False):
    """The keywords of every verb that runs paths; `simulate` documents them."""

    t0: ArrayLike
    start: Earlier | None
    method: Method | None
    max_jumps: int | None
    max_pending: int
    max_history: int


class Options(RunOptions, total=False):
    """With those that say where a path ends, and what is kept of it."""

    t1: ArrayLike | None
    n_jumps: int | None
    ts: Any
    save: Callable | None
    integrate: Callable | None
    highest: Callable | None
    save_jumps: bool | Record
    exponentials: Any
    resumable: bool


def run_options(*values: Any) -> RunOptions:
    """The `RunOptions` with these values, in the order of its fields."""
    return cast(RunOptions, dict(zip(RunOptions.__annotations__, values, strict=True)))


def make_problem(
    model: PDMP,
    xc0: PyTree,
    xd0: PyTree,
    n_paths: int | None,
    *,
    t0: Any = 0.0,
    t1: Any = None,
    n_jumps: Any = None,
    ts: Any = None,
    save: Callable[..., PyTree] | None = None,
    integrate: Callable[..., PyTree] | None = None,
    highest: Callable[..., PyTree] | None = None,
    save_jumps: bool | Record = False,
    max_jumps: Any = None,
    method: Method | None = None,
    exponentials: npt.ArrayLike | None = None,
    max_pending: int = 256,
    max_history: int = 1024,
    start: Earlier | None = None,
    resumable: bool = False,
) -> Problem:
    """Check the arguments. With `t0=-inf`, `steady.rested` must still add a burn-in."""
    if t1 is None and n_jumps is None:
        hint = "" if ts is None else " To end at the last save, give t1=ts[-1]."
        raise ValueError(f"The path needs an end: give `t1`, `n_jumps` or both.{hint}")
    given, model, ends = model, _model(model, n_paths), None
    if start is None:
        first = _start(xc0, xd0, n_paths)
    elif xc0 is OMITTED and xd0 is OMITTED:
        ends = resuming.matched(resuming.ends_of(start), model)
        first = resuming.as_start(ends, n_paths is None)
        model = resuming.with_covariates(model, resuming.inherited(given, start))
    else:
        raise TypeError("`start` brings its own states, so leave `xc0` and `xd0` out.")
    method = checked_method(CHV() if method is None else method)
    signature = _signature(packed(model), first._replace(pause=None), method)
    system = _with_functionals(System(model, signature), integrate, highest)
    dtype, earliest = signature.dtype, None
    if ends is not None:
        resuming.check_resumable(ends, signature, model)
        first, (earliest, latest) = (
            resuming.in_precision(first, dtype),
            resuming.span_of(ends),
        )
        if not (is_tracer((t0, latest)) or t0 in (0, earliest, latest)):
            raise ValueError(f"`start` goes on from t = {latest:g}, so leave `t0` out.")
        t0 = latest
    t0 = checks.real("t0", t0, 0)
    if starts_at_rest := bool(not is_tracer(t0) and t0 == -np.inf):
        t0 = 0.0
        if exponentials is not None:
            raise TypeError("With `exponentials`, give a finite `t0`.")
    is_limit_open = max_jumps is None and n_jumps is None and not _keeps_all(save_jumps)
    n_jumps, max_jumps, record = _jump_limits(n_jumps, max_jumps, save_jumps, method)
    is_checked = not is_tracer((t0, t1, ts, method))
    t0, t1, ts = _times(t0, t1, ts, n_jumps is not None, dtype)
    t0 = t0 if earliest is None else checks.cast(earliest, dtype)
    method = with_defaults(method, signature)
    method._check(for_path(system, 0))
    exponentials = _exponentials(exponentials, n_paths, dtype)
    problem = Problem(
        system,
        method,
        first,
        t0,
        t1,
        ts,
        exponentials,
        n_jumps,
        max_jumps,
        record,
        _save(save, ts, signature),
        max_pending=checks.count("max_pending", max_pending, 1),
        max_history=checks.count("max_history", max_history, 2),
        is_checked=is_checked,
        starts_at_rest=starts_at_rest,
        is_limit_open=is_limit_open,
    )
    return resuming.resumable(problem) if resumable else problem


def with_model(problem: Problem, model: PDMP) -> Problem:
    """The problem for a `model` that wraps the problem's own, ready to be paused,
    resumed and differentiated."""
    first = problem.start._replace(pause=None)
    system = System(model, traced_once(_describe, model, first, ()))
    method = problem.method._for_derivative()
    changes = {"system": system, "method": method, "is_limit_open": False}
    return resuming.resumable(hoist(dataclasses.replace(problem, **changes)))


def _with_functionals(system: System, integrate: Any, highest: Any) -> System:
    given = {"integrals": ("integrate", integrate), "highest": ("highest", highest)}
    if not (given := {name: x for name, x in given.items() if x[1] is not None}):
        return system
    state = _example_state(system.signature)
    functionals = {name: checked_function(*x, **state) for name, x in given.items()}
    system = dataclasses.replace(system, functionals=functionals)
    own = dataclasses.replace(system, model=packed(system.model))
    return dataclasses.replace(system, signature=traced_once(with_functionals, own))


def _example_state(signature: Signature) -> dict[str, PyTree]:
    time = jax.ShapeDtypeStruct((), signature.dtype)
    return {"t": time, "xc": signature.xc.shapes, "xd": signature.xd.shapes}


def _signature(model: PDMP, start: Start, method: Method) -> Signature:
    """The model's signature, traced anew if a constant in its code has changed."""
    signature = traced_once(_describe, model, start, _must_be_readable(method))
    if has_users_code((model, start, getattr(method, "use_chv", None))) and refresh(
        "The model or its start",
        users_program,
        *code_of(System(model, signature), start, method),
    ):
        return _signature(model, start, method)
    return signature


def _must_be_readable(method: Method) -> tuple[str, ...]:
    """The methods whose pulses could be stepped over if their code cannot be read."""
    if method.dtmax is not None:
        return ()
    return ("flow", "boundaries", "history", *["rates"] * method._has_varying_rate)


def _describe(model: PDMP, start: Start, readable: tuple[str, ...]) -> Signature:
    model, start = for_path((model, start), 0)
    if start.from_model and not defines(model, "initial_state"):
        raise TypeError(
            f"Give `xc0` and `xd0`: {type(model).__name__} has no `initial_state`."
        )
    signature = describe(model, start)
    warn_of_opaque(signature, model, readable)
    return signature


def as_parameters(tree: PyTree) -> PyTree:
    """Python floats become arrays, so that a new value does not recompile."""

    def convert(leaf: Any) -> Any:
        check_fits("model", leaf)
        numeric = (
            isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
        )
        return as_jax_array(leaf) if numeric or isinstance(leaf, float) else leaf

    tree = jax.tree.map(_declared_floats, tree, is_leaf=lambda x: isinstance(x, PDMP))
    return jax.tree.map(convert, tree)


def _declared_floats(node: PyTree) -> Any:
    """Read 2 as 2.0 in a model's `float` field: an int is static, and is not fitted."""
    if not isinstance(node, PDMP):
        return node
    names = {f.name for f in dataclasses.fields(node) if f.type in (float, "float")}
    if not any(type(getattr(node, name, None)) is int for name in names):
        return node

    def widen(path: tuple, leaf: PyTree) -> PyTree:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        return float(leaf) if type(leaf) is int and name in names else leaf

    return jax.tree.map_with_path(widen, node)


def _model(model: Any, n_paths: int | None) -> Any:
    inner = model.values if is_per_path(model) else model
    if not isinstance(inner, PDMP | Population):
        hint = " Call the class to make one." if isinstance(inner, type) else ""
        raise TypeError(f"`model` must be an instance of px.PDMP, got {inner!r}.{hint}")
    return _per_path("model", as_parameters(model), n_paths)


def _start(xc0: PyTree, xd0: PyTree, n_paths: int | None) -> Start:
    if xc0 is OMITTED and xd0 is OMITTED:
        return Start(from_model=True)
    if xd0 is OMITTED and callable(xc0):
        return Start(joint=as_parameters(xc0))
    if xc0 is OMITTED or xd0 is OMITTED:
        raise TypeError(
            "Give both `xc0` and `xd0`, with None for a part that the model lacks."
        )

    def part(name: str, value: Any) -> Any:
        if callable(value):
            return as_parameters(value)
        return _per_path(name, as_arrays(name, value), n_paths)

    return Start(part("xc0", xc0), part("xd0", xd0))


def _per_path(name: str, tree: PyTree, n_paths: int | None) -> PyTree:
    def check(node: PyTree) -> Any:
        if not is_per_path(node):
            return node
        if n_paths is None:
            raise TypeError(
                f"`{name}` holds a PerPath, which is for ensembles. Map px.simulate "
                "with jax.vmap instead."
            )
        values = node.values
        values = as_arrays(name, values) if is_array_literal(values) else values
        for leaf in jax.tree.leaves(eqx.filter(values, eqx.is_array)):
            if leaf.shape[:1] != (n_paths,):
                raise ValueError(
                    f"Each array under a PerPath in `{name}` needs a leading axis of "
                    f"n_paths = {n_paths}, got shape {leaf.shape}."
                )
        return PerPath(values)

    return jax.tree.map(check, tree, is_leaf=is_per_path)


def _jump_limits(
    n_jumps: Any, max_jumps: int | None, record: Any, method: Method
) -> tuple:
    """`n_jumps` and `max_jumps` as arrays, and the record with its number of rows."""
    if callable(record):
        raise TypeError("Give a choice of jumps as save_jumps=px.Record(only=...).")
    if not isinstance(record, Record):
        record = Record() if record else None
    if n_jumps is not None:
        n_jumps = checks.count("n_jumps", n_jumps, 0)
    if max_jumps is None:
        default = _MAX_RECORDED_JUMPS if _keeps_all(record) else MAX_JUMPS
        max_jumps = default if n_jumps is None else n_jumps
    max_jumps = checks.count("max_jumps", max_jumps, 0)
    most = max_jumps if n_jumps is None else min(n_jumps, max_jumps)
    record = record and _sized(record, most, method._extra_rows())
    n_jumps = None if n_jumps is None else as_jax_array(np.int32(n_jumps))
    return n_jumps, as_jax_array(np.int32(max_jumps)), record


def _keeps_all(record: Any) -> bool:
    """Whether `max_jumps` sizes the record."""
    if isinstance(record, Record):
        return record.only is None and record.size is None
    return bool(record)


def _sized(record: Record, most_jumps: int, extra_rows: int) -> Record:
    only = record.only
    if only is not None:
        only = checked_function("only", only, kind=np.int32(0), channel=np.int32(0))
        most_jumps = min(most_jumps, _MAX_RECORDED_JUMPS)
    size = most_jumps + extra_rows if record.size is None else record.size
    return Record(only, bool(record.states), checks.count("size", size, 0))


def _save(
    save: Callable[..., PyTree] | None, ts: npt.ArrayLike | None, signature: Signature
) -> Callable | None:
    if save is None:
        return None
    if ts is None:
        raise TypeError("`save` is called at the times `ts`, so give those too.")
    return checked_function("save", save, **_example_state(signature))


def checked_function(name: str, fn: Any, **examples: PyTree) -> Callable:
    """Check a user's function, and return a form of it that reuses compiled code. If it
    closes over traced values, they become its leaves."""
    arguments = tuple(examples.values())
    if not callable(fn) or refuses(fn, arguments):
        raise TypeError(
            f"`{name}` must be a function of ({', '.join(examples)}), got {fn!r}."
        )
    opened = as_module(fn, *arguments)
    if is_tracer(opened):
        return opened
    return reused(f"`{name}`", as_parameters(fn), operator.call, *arguments)


def _times(t0: Any, t1: Any, ts: Any, has_n_jumps: bool, dtype: Any) -> tuple:
    t0 = checks.real("t0", t0, 0)
    t1 = checks.real("t1", np.inf if t1 is None else t1, 0)
    given_ts, ts = ts, None if ts is None else checks.real("ts", ts, 1)
    if not is_tracer(t0) and np.isinf(t0):
        raise ValueError("`t0` must be finite, or -inf for a start at rest.")
    if not is_tracer(t1) and np.isinf(t1) and not has_n_jumps:
        raise ValueError("The path needs an end: give a finite `t1`, or `n_jumps`.")
    if not is_tracer((t0, t1)):
        if t1 < t0:
            raise ValueError(
                f"`t1` must be at least `t0`, got t0 = {t0} and t1 = {t1}."
            )
        if t1 > t0 and t1.astype(dtype) == t0.astype(dtype):
            raise ValueError(
                f"`t0` = {t0} and `t1` = {t1} are the same number at the precision of "
                f"{dtype}. Bring `t0` closer to zero, or {USE_FLOAT64}."
            )
    if ts is not None and not is_tracer(ts) and ts.size:
        _check_saves(
            ts, t0, t1, min(getattr(given_ts, "dtype", dtype), dtype, key=_digits)
        )
    if known := [np.ravel(x) for x in (t0, ts, t1) if not (x is None or is_tracer(x))]:
        checks.clock_times("`t0`, `ts` and `t1`", np.concatenate(known), dtype, 0.25)
    return tuple(None if x is None else checks.cast(x, dtype) for x in (t0, t1, ts))


def _digits(dtype: DTypeLike) -> float:
    return np.finfo(dtype).precision if np.dtype(dtype).kind == "f" else np.inf


def _check_saves(
    ts: np.ndarray, t0: ArrayLike, t1: ArrayLike, dtype: DTypeLike
) -> None:
    """Check `ts`, and clip in place a save that misses [t0, t1] only by rounding."""
    if (falls := np.flatnonzero(ts[1:] < ts[:-1])).size:
        i = falls[0]
        raise ValueError(
            f"`ts` must be sorted, but ts[{i}] = {ts[i]} and ts[{i + 1}] = {ts[i + 1]}."
        )
    low, high = (-np.inf if is_tracer(t0) else t0), (np.inf if is_tracer(t1) else t1)
    inside = np.clip(ts, low, high)
    rounding = 4 * np.finfo(dtype).eps * np.abs(inside)
    if np.isinf(ts).any() or np.any(np.abs(ts - inside) > rounding):
        raise ValueError(
            f"`ts` must be finite and lie within [t0, t1] = [{low}, {high}], but runs "
            f"from {ts[0]} to {ts[-1]}."
        )
    ts[:] = inside


def _exponentials(draws: Any, n_paths: int | None, dtype: Any) -> PyTree:
    if draws is None:
        return None
    draws = draws.values if is_per_path(draws) else draws
    shape = np.shape(draws)
    per_path = n_paths is not None and len(shape) == 2
    if not (len(shape) == 1 or (per_path and shape[0] == n_paths)) or not shape[-1]:
        rows = "" if n_paths is None else f" or ({n_paths}, n)"
        raise ValueError(
            f"`exponentials` must have shape (n,){rows} with n >= 1, got {shape}."
        )
    flat = checks.real("exponentials", np.reshape(draws, -1), 1)
    if not is_tracer(flat) and not np.all((flat >= 0) & (flat < np.inf)):
        raise ValueError("`exponentials` must be finite and at least zero.")
    table = checks.cast(flat, dtype).reshape(-1, shape[-1])
    return table, PerPath(jnp.arange(len(table))) if per_path else 0
