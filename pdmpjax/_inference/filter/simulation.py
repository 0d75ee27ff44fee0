"""Simulating series like the data: at each individual's times, with its covariates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from pdmpjax._compilers.native.call import natively
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.outputs import whole_state
from pdmpjax._engine.core.parts import Count, select
from pdmpjax._engine.run.lanes import Driver
from pdmpjax._engine.run.pause import resumed
from pdmpjax._engine.run.width import runs_alone
from pdmpjax._inference.data.observe import Observer
from pdmpjax._model.per_path import for_path

from .particle import RowIndex, moved, started, time_before
from .problem import Filtering


def simulated(
    problem: Filtering, observer: Observer, key: PRNGKeyArray, n_paths: int
) -> tuple[Any, Array, Array]:
    """Observations by path and time, and each path's status and last time.

    Path i has the times and covariates of individual i modulo their number.
    """
    paths, (for_paths, for_noise) = (
        jnp.arange(n_paths, dtype=jnp.int32),
        jax.random.split(key),
    )
    panel, seed = problem.panel, draws.seed_of(for_paths)
    times = jnp.arange(panel.ts.shape[1], dtype=jnp.int32)

    def one_path(index: Count) -> tuple:
        individual = index % len(panel.ts)
        seeds = functools.partial(draws.threefry, seed, index.astype(jnp.uint32))

        def one_time(path: Any, time: Count) -> tuple[Any, Any]:
            place, own_seed = (
                RowIndex(individual, time, index),
                seeds((time + 1).astype(jnp.uint32)),
            )
            own = problem.at(individual, time - 1)
            onward = resumed(
                for_path(own, index), path, time_before(own, place), own_seed
            )
            before = select((time > 0) & (path.status == 0), onward, path)
            after, _ = moved(Driver(), own, place, before)
            return after, (whole_state(own, before), whole_state(own, after))

        first = started(
            Driver(),
            problem.at(individual, 0),
            RowIndex(individual, times[0], index),
            seeds(jnp.uint32(0)),
        )
        last, states = lax.scan(one_time, first, times)
        return states, last.status, last.t

    def observed(index: Count, states: tuple, key: PRNGKeyArray) -> Any:
        individual = index % len(panel.ts)

        def one_time(time: Count, old: tuple, new: tuple, key: Array) -> Any:
            own = problem.at(individual, time)
            earlier = time_before(own, RowIndex(individual, time, index))
            model, t = for_path(own.system.model, index), panel.ts[individual, time]
            return observer.after((earlier, *old))(model, t, new[0], new[1], key)

        return jax.vmap(one_time)(
            times, states[0], states[1], jax.random.split(key, len(times))
        )

    def run(index: Count) -> tuple:
        return natively(lambda: one_path(index), alone=runs_alone(problem))

    states, *ends = jax.vmap(run)(paths)
    keys = jax.random.split(for_noise, n_paths)
    return jax.vmap(observed)(paths, states, keys), ends[0], ends[1]
