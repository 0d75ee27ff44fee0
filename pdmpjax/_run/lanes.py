"""The loop over solver steps, for many paths.

A few hundred lanes each hold one path and take one step per pass, so no path waits for
another's solve. After each round of passes, finished lanes take the next paths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

from .._core import draws, events, move, outputs
from .._core.draws import Seed
from .._core.outputs import Outputs, Rows
from .._core.parts import Count, Flag
from .._core.path import Path
from .._core.problem import Problem
from .._model.status import Status
from .._ode import control, failures
from .._ode.solve import solve
from .._trace.one_kernel import as_one_kernel
from .._xla.fusion import pin
from .sprint import sprint
from .start import start
from .sweep import for_path
from .width import PASSES, default_lanes

Indices = Int[Array, " lanes"]
Seeds = tuple[UInt32[Array, " lanes"], UInt32[Array, " lanes"]]


class Kernel(eqx.Module):
    """What the lanes do. A subclass may carry more than a `Path` in each."""

    # False for a single path whose seed is the batch's own.
    folds_in: bool = eqx.field(default=True, static=True)

    @property
    def n_tangents(self) -> int:
        return 0

    def start(self, problem: Problem, index: Indices, seeds: Seeds) -> Any:
        return each_lane(start, problem, index, seeds)

    def advance(self, problem: Problem, index: Indices, lanes: Any) -> tuple[Any, Any]:
        return each_lane(_advance, problem, index, lanes)

    def finish(self, problem: Problem, index: Indices, lanes: Any) -> tuple[Any, Any]:
        lanes = each_lane(failures.inspect, problem, index, lanes)
        return lanes, self.final(problem, index, lanes)

    def final(self, problem: Problem, index: Indices, lanes: Any) -> Any:
        return each_lane(outputs.final_state, problem, index, lanes)

    def status(self, lanes: Any) -> Indices:
        return lanes.status

    def final_status(self, stored: Any) -> Array:
        return stored.final.status

    def halt(self, where: Array, lanes: Any) -> Any:
        status = jnp.where(where, int(Status.UNFINISHED), lanes.status)
        return lanes._replace(status=status)

    def replace(self, where: Array, new: Any, old: Any) -> Any:
        return replace_paths(where, new, old)

    def blank(self, problem: Problem, batch: tuple = (), full: Any = jnp.full) -> Any:
        return outputs.blank(problem, batch, full)

    def store(
        self, stored: Any, rows: Any, final: Any, at: Indices, done: Indices
    ) -> Any:
        written = outputs.write(stored, rows, at)
        return written._replace(final=outputs.scatter(written.final, (done,), final))


def each_lane(fn: Callable, problem: Problem, index: Indices, *args: Any) -> Any:
    return jax.vmap(lambda i, *own: fn(for_path(problem, i), *own))(index, *args)


def replace_paths(where: Array, new: Path, old: Path) -> Path:
    pairs = zip(new.features, old.features, strict=True)
    new = new._replace(features=tuple(a.taking_over(b) for a, b in pairs))

    def choose(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(where.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return pin(jax.tree.map(choose, new, old), unless_in=old)


def _advance(problem: Problem, path: Path) -> tuple[Path, Rows]:
    # In this order the rates before and after a jump share what it leaves unchanged.
    path, rows = events.settle(problem, path)
    return _flow(problem, path), rows


def _flow(problem: Problem, path: Path) -> Path:
    if problem.may_leap:
        path = move.leap(problem, sprint(problem, path))
    if not problem.may_solve:
        return path
    return (solve if problem.method._locates_events else control.step)(problem, path)


class Batch(NamedTuple):
    """Paths `first` to `first + size` of the ensemble with this seed."""

    seed: Seed
    first: Any
    size: Any


class Pool(NamedTuple):
    lanes: Any
    rows: Int[Array, " lanes"]  # each lane's place in the batch; past its end if idle
    n_idle_up_to: Int[Array, " lanes"]  # kept, since it spares two more sums a round
    n_started: Count
    worst_status: Count
    outputs: Any

    @property
    def n_finished(self) -> Count:
        return self.n_started - (len(self.rows) - self.n_idle_up_to[-1])


_IDLE = 2**30  # past the end of any batch


@eqx.filter_jit  # so that it is traced once
def start_lanes(kernel: Kernel, problem: Problem, seed: Seed, index: Indices) -> Any:
    """Path i gets the seed of `jax.random.fold_in(key, i)`."""
    if kernel.folds_in:
        return kernel.start(problem, index, pin(draws.path_seeds(seed, index)))
    return kernel.start(problem, index, jax.vmap(lambda _: seed)(index))


def empty_pool(kernel: Kernel, problem: Problem, capacity: int, n_lanes: int) -> Pool:
    seed, idle = (jnp.uint32(0), jnp.uint32(0)), jnp.full(n_lanes, _IDLE, jnp.int32)
    shapes = eqx.filter_eval_shape(start_lanes, kernel, problem, seed, idle)
    lanes = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    n_idle_up_to = jnp.arange(1, n_lanes + 1, dtype=jnp.int32)
    blank = kernel.blank(problem, (capacity,))
    return Pool(lanes, idle, n_idle_up_to, jnp.int32(0), jnp.int32(0), blank)


def run_rounds(
    kernel: Kernel, problem: Problem, batch: Batch, pool: Pool, most: Any = None
) -> Pool:
    """Run until the batch is finished, or for at most `most` rounds."""

    def unfinished(state: tuple[Pool, Count]) -> Flag:
        more = state[0].n_finished < batch.size
        return more if most is None else more & (state[1] < most)

    def one_round(state: tuple[Pool, Count]) -> tuple[Pool, Count]:
        pool = _refill(kernel, problem, batch, state[0])
        return _round(kernel, problem, batch, pool), state[1] + 1

    return lax.while_loop(unfinished, one_round, (pool, jnp.int32(0)))[0]


def run_batch(
    kernel: Kernel, problem: Problem, batch: Batch, capacity: int, n_lanes: int | None
) -> Outputs:
    n_lanes = n_lanes or default_lanes(kernel, problem, capacity)
    pool = empty_pool(kernel, problem, capacity, n_lanes)
    return run_rounds(kernel, problem, batch, pool).outputs


def _index(batch: Batch, rows: Indices) -> Indices:
    """An idle lane still calls the model, so it stands at the start of a real path."""
    return batch.first + jnp.minimum(rows, batch.size - 1)


def _refill(kernel: Kernel, problem: Problem, batch: Batch, pool: Pool) -> Pool:
    row = pool.n_started + pool.n_idle_up_to - 1
    is_free = pool.rows == _IDLE
    rows = jnp.where(is_free & (row < batch.size), row, pool.rows)
    is_free, rows = pin((is_free, rows))
    fresh = start_lanes(kernel, problem, batch.seed, _index(batch, rows))
    fresh = kernel.halt(rows == _IDLE, fresh)
    return pool._replace(
        lanes=kernel.replace(is_free, fresh, pool.lanes),
        rows=rows,
        n_started=jnp.minimum(pool.n_started + pool.n_idle_up_to[-1], batch.size),
    )


def _round(kernel: Kernel, problem: Problem, batch: Batch, pool: Pool) -> Pool:
    index = _index(batch, pool.rows)

    def passes(lanes: Any) -> tuple[Any, Any]:
        return lax.scan(
            lambda x, _: kernel.advance(problem, index, x), lanes, length=PASSES
        )

    is_alone = len(index) == 1
    lanes, rows = as_one_kernel(passes, pool.lanes) if is_alone else passes(pool.lanes)
    lanes, final = kernel.finish(problem, index, lanes)
    status = kernel.status(lanes)
    done = (pool.rows != _IDLE) & (status >= 0)
    ended, going = pin([jnp.where(keep, pool.rows, _IDLE) for keep in (done, ~done)])
    return Pool(
        lanes,
        going,
        jnp.cumsum(going == _IDLE, dtype=jnp.int32),
        pool.n_started,
        jnp.maximum(pool.worst_status, jnp.where(done, status, 0).max()),
        kernel.store(pool.outputs, rows, final, pool.rows, ended),
    )
