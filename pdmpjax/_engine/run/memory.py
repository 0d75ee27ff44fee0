"""How much memory a run takes, and refusing one that cannot fit."""

import math
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from pdmpjax._compilers.xla import resources
from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._engine.core.problem import Problem

# The most bytes of outputs that one thread's batch holds on a CPU.
_CPU_BATCH_BYTES = 2**26
# A GPU's batch and its lanes may each take this share of its memory.
GPU_SHARE = 1 / 8


def bytes_of(tree: PyTree) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def bytes_per_path(driver: Any, problem: Problem) -> int:
    def size(shape: tuple[int, ...], _: object, dtype: DTypeLike) -> int:
        return math.prod(shape) * np.dtype(dtype).itemsize

    return sum(jax.tree.leaves(driver.blank(problem, (), size)))


def batch_bytes() -> float:
    return _CPU_BATCH_BYTES if on_cpu() else GPU_SHARE * resources.memory()


def require_memory(n_bytes: int, remedy: str) -> None:
    if n_bytes > 0.9 * (available := resources.memory()):
        raise MemoryError(
            f"The result would take {n_bytes / 1e9:,.1f} GB, and there are "
            f"{available / 1e9:,.1f} GB of memory. {remedy}"
        )


def filled_view(
    shape: tuple[int, ...], value: ArrayLike, dtype: DTypeLike
) -> np.ndarray:
    """As `np.full`, but it takes no memory."""
    return np.broadcast_to(np.asarray(value, dtype), shape)


def aligned_like(array: np.ndarray) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can adopt without a copy."""
    memory = np.empty(array.nbytes + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + array.nbytes].view(array.dtype).reshape(array.shape)
