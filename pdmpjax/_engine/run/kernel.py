"""The loop over solver steps on a GPU, where each path has a thread to itself.

It is the loop of `lanes.py` with as many lanes as paths. No lane needs a refill, since
the GPU starts the next threads as others end, and each writes straight into its rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdmpjax._compilers.native.call import side_by_side
from pdmpjax._compilers.xla.backend import tracing_native
from pdmpjax._engine.core.parts import Count, Flag, select
from pdmpjax._engine.core.problem import Problem

from .lanes import IDLE, Driver, Lanes, PathRange, Pool, Stored, start_lanes, with_final
from .width import PASSES


def run_kernel(
    driver: Driver, problem: Problem, batch: PathRange, capacity: int
) -> Stored:
    """The outputs of the whole batch, from one launch."""

    def one_path(row: Count, stored: Stored) -> Stored:
        index, lane = _index(batch, row), _started(driver, problem, batch, row)
        return _followed(driver, problem, index, lane, stored, None)[1]

    with tracing_native():
        rows = jnp.arange(capacity, dtype=jnp.int32)
        return side_by_side(one_path)(rows, driver.blank(problem, (capacity,)))


def resume_kernel(
    driver: Driver, problem: Problem, batch: PathRange, pool: Pool, most: Count
) -> Pool:
    """As `lanes.run_rounds`. A kernel cannot be stopped from outside, so it ends after
    `most` rounds, and leaves each path's state for the next launch."""

    def one_path(row: Count, old: Lanes, stored: Stored) -> tuple[Lanes, Stored]:
        lane = lax.cond(
            pool.n_started == 0,
            lambda: _started(driver, problem, batch, row),
            lambda: old,
        )
        return _followed(driver, problem, _index(batch, row), lane, stored, most)

    rows = jnp.arange(pool.capacity, dtype=jnp.int32)
    with tracing_native():
        lanes, stored = side_by_side(one_path)(rows, pool.lanes, pool.outputs)
    status = jnp.where(rows < batch.size, driver.status(lanes), 0)
    going, n_idle_up_to = jnp.where(status < 0, rows, IDLE), jnp.cumsum(status >= 0)
    worst = jnp.maximum(status.max(), 0)
    return Pool(lanes, going, n_idle_up_to.astype(jnp.int32), batch.size, worst, stored)


def _index(batch: PathRange, row: Count) -> Count:
    """An idle thread still calls the model, so it stands at a real path's start."""
    return batch.first + jnp.minimum(row, batch.size - 1)


def _started(driver: Driver, problem: Problem, batch: PathRange, row: Count) -> Lanes:
    lane = start_lanes(driver, problem, batch.seed, _index(batch, row))
    lane = driver.halt(row >= batch.size, lane)
    return jax.tree.map(lambda x: x.astype(x.dtype), lane)  # no weak types


def _followed(
    driver: Driver,
    problem: Problem,
    index: Count,
    lane: Lanes,
    stored: Stored,
    most: Count | None,
) -> tuple[Lanes, Stored]:
    """Run one path to its end or for `most` rounds. Gives its lane and its outputs."""

    def is_in_round(state: tuple[Count, Lanes, Stored]) -> Flag:
        return (state[0] < PASSES) & (driver.status(state[1]) < 0)

    def one_pass(state: tuple[Count, Lanes, Stored]) -> tuple[Count, Lanes, Stored]:
        n_passes, lane, stored = state
        lane, rows = driver.advance(problem, index, lane)
        return n_passes + 1, lane, driver.write(problem, stored, rows)

    def goes_on(state: tuple[Count, Lanes, Stored]) -> Any:
        n_rounds, lane, _ = state
        is_running = (n_rounds == 0) | (driver.status(lane) < 0)
        return is_running if most is None else is_running & (n_rounds < most)

    def one_round(state: tuple[Count, Lanes, Stored]) -> tuple[Count, Lanes, Stored]:
        _, lane, stored = lax.while_loop(is_in_round, one_pass, (none, *state[1:]))
        return state[0] + 1, driver.finish(problem, index, lane)[0], stored

    none = jnp.int32(0)
    _, lane, written = lax.while_loop(goes_on, one_round, (none, lane, stored))
    final, has_ended = driver.final(problem, index, lane), driver.status(lane) >= 0
    return lane, with_final(
        written, final, lambda old, new: select(has_ended, new, old)
    )
