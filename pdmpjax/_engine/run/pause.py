"""A path that is paused at its end, copied, and sent on.

A `Path` holds all that its future depends on: its pending delays, its past and its
place in a schedule. A copy gets a new seed and a new wait, which is exact since waits
have no memory.

Within one compiled loop, as in the filter, the copy is the `Path` itself. Between runs,
as for `start=` and the stages of `probability`, the parameters or the solver may
change. Then only each feature's `memory` is handed on, and the rest is made anew.
"""

import jax.numpy as jnp
from jax import lax

from pdmpjax._engine.core import draws, stops
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.parts import Scalar
from pdmpjax._engine.core.path import RUNNING, Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import Remembered, Terminal
from pdmpjax._engine.features.delays import Delays


def paused(path: Path) -> Path:
    """The path without the fields that `resumed` makes anew, since paused paths are
    copied often."""
    fresh = (
        "hazard_left",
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
    """Whether the path is known to stand exactly at the time that it was run to."""
    return not (path.each(Terminal) or path.find(Delays))


def resumed(problem: Problem, path: Path, t: Scalar, seed: Seed) -> Path:
    """A path that was paused at `t`, ready to go on with random numbers of its own."""
    none, zero = jnp.int32(0), jnp.zeros_like(t)
    if _stops_on_time(path):
        path = path._replace(t=t, t_carry=zero)
    return path._replace(
        hazard_left=draws.exponential(draws.derive(seed, Stream.WAIT, none), t.dtype),
        status=jnp.int32(RUNNING),
        seed=seed,
        n_draws=none,
        n_saved=none,
        next_save=stops.save_time(problem, none),
        rate_noise=zero,
        idle_steps=none,
    )


def recalled(problem: Problem, path: Path, feature: type[Feature]) -> Path:
    """A path whose `feature` has just started, with what the earlier run left of it."""
    pause = problem.start.pause
    own = path.get(feature)
    if pause is None or not isinstance(own, Remembered):
        return path
    return own.recalled(problem, path, pause.memory)


def onward(seed: Seed, t: Scalar) -> Seed:
    """The seed of a path that is resumed at `t`. Mixing in `t` keeps the path from
    repeating its draws, even if it is given the key of the run before."""
    words = lax.bitcast_convert_type(
        lax.stop_gradient(t), f"uint{8 * t.dtype.itemsize}"
    )
    high = words >> 32 if t.dtype.itemsize == 8 else jnp.ones_like(words)
    return draws.threefry(seed[:2], ~high.astype(jnp.uint32), words.astype(jnp.uint32))
