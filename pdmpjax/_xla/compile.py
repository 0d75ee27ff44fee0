"""Compiling the loops."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .backend import is_xla_forced, on_cpu
from .caches import count_program
from .settings import own_settings

# XLA accepts options on the outermost `jit` only.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# On one small path these take a third of the compile time, and gain nothing.
LOOP_PASSES = "simplify-while-loops,while-loop-invariant-code-motion"
# It splits kernels among cores, which only costs time when each core has its own work.
SPLITTING_PASS = "cpu-parallel-task-assigner"


def compiled(
    fn: Callable, *, outermost: bool, donate: Any = "none", without: str = ""
) -> Callable:
    """`without` names passes of XLA to leave out."""
    options = _CPU_OPTIONS | ({"xla_disable_hlo_passes": without} if without else {})
    wanted = options.items() if outermost and on_cpu() else ()
    return _jitted(fn, donate, tuple(filter(_is_known, wanted)), is_xla_forced())


@functools.cache
def _jitted(fn: Callable, donate: Any, options: tuple, _compiler: bool) -> Callable:
    """Each choice of compiler gets its own traces."""

    @functools.wraps(fn)
    def traced(*args: Any, **kwargs: Any) -> Any:
        count_program()
        return fn(*args, **kwargs)

    settings: Any = {"compiler_options": dict(options)} if options else {}
    return own_settings()(eqx.filter_jit(traced, donate=donate, **settings))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """The options only tune, so one that XLA has dropped is left out."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except (RuntimeError, TypeError, ValueError):
        return False
    return True
