"""Compiling the loops."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
from jaxtyping import PyTree

# XLA accepts options on the outermost `jit` only.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def is_traced(tree: PyTree) -> bool:
    """Whether the caller is inside `jit`, or `tree` is being transformed."""
    leaves = [jax.device_put(0), *jax.tree.leaves(tree)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def compiled(fn: Callable, *, outermost: bool, donate: Any = "none") -> Callable:
    tuned = outermost and jax.default_backend() == "cpu"
    options: Any = {"compiler_options": _CPU_OPTIONS} if tuned else {}
    return eqx.filter_jit(fn, donate=donate, **options)
