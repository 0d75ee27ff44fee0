"""A path that is paused at its end, copied, and sent on.

A `Path` holds all that its future depends on: its pending delays, its past and its
place in a schedule. A copy gets a new seed and a new wait, which is exact since waits
have no memory.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._core import draws
from .._core.draws import Seed, Stream
from .._core.parts import Count
from .._core.path import RUNNING, Path
from .._core.problem import Problem
from .._model.status import Status
from .._xla.backend import is_native
from .._xla.private import any_in_batch
from .lanes import Kernel

# Through XLA, a check for the end makes the host wait, so it comes after so many passes.
_PASSES = 4


def renewed(path: Path, seed: Seed) -> Path:
    """The path, ready to go on with random numbers of its own."""
    wait = draws.exponential(
        draws.derive(seed, Stream.WAIT, path.n_draws), path.t.dtype
    )
    status = jnp.where(path.status == int(Status.OK), RUNNING, path.status)
    return path._replace(
        seed=seed, left=wait, status=status, idle_steps=0 * path.idle_steps
    )


def run_to_end(
    kernel: Kernel, problem: Problem, index: Count, lane: Any
) -> tuple[Any, Count]:
    """One lane at `problem.t1`, or failed, and how many passes that took."""
    n_passes = 1 if is_native() else _PASSES

    def some_passes(state: tuple[Any, Count]) -> tuple[Any, Count]:
        lane, work = state
        work += n_passes * (kernel.status(lane) < 0)
        lane = lax.fori_loop(
            0, n_passes, lambda _, x: kernel.advance(problem, index, x)[0], lane
        )
        return kernel.finish(problem, index, lane)[0], work

    def goes_on(state: tuple[Any, Count]) -> Any:
        return any_in_batch(kernel.status(state[0]) < 0)

    return lax.while_loop(goes_on, some_passes, (lane, jnp.int32(0)))
