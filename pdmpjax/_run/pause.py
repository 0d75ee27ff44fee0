"""A path that is paused at its end, copied, and sent on.

A `Path` holds all that its future depends on: its pending delays, its past and its
place in a schedule. A copy gets a new seed and a new wait, which is exact since waits
have no memory.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from .._core import draws, stops
from .._core.draws import Seed, Stream
from .._core.parts import Count, Scalar
from .._core.path import RUNNING, Feature, Path
from .._core.problem import Problem
from .._xla.backend import is_native
from .._xla.private import any_in_batch
from .lanes import Kernel

# Through XLA, a check for the end makes the host wait, so it comes after so many
# passes.
_PASSES = 4


def paused(path: Path) -> Path:
    """Without what `resumed` makes anew, since paused paths are copied often."""
    fresh = (
        "left",
        "seed",
        "n_draws",
        "n_saved",
        "next_save",
        "rate_noise",
        "idle_steps",
    )
    fresh += ("t_carry",) * _stops_on_time(path)
    return path._replace(**dict.fromkeys(fresh))


def _stops_on_time(path: Path) -> bool:
    """Whether it is known to stand exactly at the time that it was run to."""
    hooks = ("has_ended", "beyond_stop")
    kinds = [type(each) for each in path.features]
    return all(
        getattr(x, name) is getattr(Feature, name) for x in kinds for name in hooks
    )


def resumed(problem: Problem, path: Path, t: Scalar, seed: Seed) -> Path:
    """A path that was paused at `t`, ready to go on with random numbers of its own."""
    none, zero = jnp.int32(0), jnp.zeros_like(t)
    if _stops_on_time(path):
        path = path._replace(t=t, t_carry=zero)
    return path._replace(
        left=draws.exponential(draws.derive(seed, Stream.WAIT, none), t.dtype),
        status=jnp.int32(RUNNING),
        seed=seed,
        n_draws=none,
        n_saved=none,
        next_save=stops.save_time(problem, none),
        rate_noise=zero,
        idle_steps=none,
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
