"""Compiling the loops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .backend import chosen_compiler, on_cpu
from .caches import collector_paused, count_program
from .settings import own_settings

T = TypeVar("T")

# XLA accepts options on the outermost `jit` only.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# On one small path these passes take much of the compile time, and gain nothing.
LOOP_PASSES = "simplify-while-loops,while-loop-invariant-code-motion"
# This pass splits kernels among cores, which only costs time when each core already has
# its own work.
SPLITTING_PASS = "cpu-parallel-task-assigner"


def compiled(
    fn: Callable, *, outermost: bool, donate: str = "none", without: str = ""
) -> Callable:
    """`fn` under `jit`, with the library's settings. `without` names passes of XLA to
    leave out, which takes effect only for the `outermost` `jit` on a CPU."""
    options = _CPU_OPTIONS | ({"xla_disable_hlo_passes": without} if without else {})
    wanted = options.items() if outermost and on_cpu() else ()
    return _jitted(fn, donate, _known(tuple(wanted)), chosen_compiler())


def traced_once(fn: Callable[..., T], *args: PyTree) -> T:
    """`fn(*args)`, which gives no array: remembered as by `jit`, but not compiled."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    static = _Static((fn, tuple(leaves), structure, chosen_compiler()))
    with own_settings(), collector_paused():
        return _trace.eval_shape(arrays, static).value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


@jax.jit
def _trace(arrays: tuple, static: _Static) -> _Static:
    count_program()
    fn, leaves, structure, _ = static.value
    return _Static(fn(*eqx.combine(arrays, structure.unflatten(leaves))))


@functools.cache
def _jitted(fn: Callable, donate: Any, options: tuple, _compiler: str) -> Callable:
    """Each choice of compiler gets its own traces."""

    @functools.wraps(fn)
    def traced(*args: PyTree, **kwargs: Any) -> PyTree:
        count_program()
        with collector_paused():
            return fn(*args, **kwargs)

    settings: Any = {"compiler_options": dict(options)} if options else {}
    return own_settings()(eqx.filter_jit(traced, donate=donate, **settings))


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """The options that this XLA accepts. They only tune, so the rest can be left
    out."""
    try:
        if options:
            jax.jit(lambda: None).lower().compile(dict(options))
    except (RuntimeError, TypeError, ValueError):
        return tuple(x for x in options if len(options) > 1 and _known((x,)))
    return options
