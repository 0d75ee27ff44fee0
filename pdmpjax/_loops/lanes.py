"""The loop over solver steps, for many paths.

A few hundred lanes each hold one path and take one step per pass, so no path waits for
another's solve. After each round of passes, finished lanes take the next paths.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._model.status import Status
from .._path import clocks, control, draws, events, failures, move, outputs
from .._path.draws import Seed, Stream
from .._path.fusion import pin
from .._path.outputs import Outputs, Rows
from .._path.parts import select
from .._path.problem import Count, Flag, Path, Problem
from .._path.start import start
from .solve import solve
from .sweep import for_path

PASSES = 16
# The lanes of one core should fit in its cache, while a GPU wants all it can get.
_LANE_BYTES = {"cpu": 2**19, "other": 2**28}
_MOST_LANES = {"cpu": 1024, "other": 2**16}
_VECTOR = 16


class Kernel(eqx.Module):
    """What one lane does. A subclass may carry more than a `Path` along."""

    def start(self, problem: Problem, seed: Seed) -> Any:
        return start(problem, seed)

    def advance(self, problem: Problem, lane: Any) -> tuple[Any, Rows]:
        return events.settle(problem, flow(problem, lane))

    def inspect(self, problem: Problem, lane: Any) -> Any:
        return failures.inspect(problem, lane)

    def final(self, problem: Problem, lane: Any) -> outputs.Final:
        return outputs.final_state(problem, lane)

    def blank(self, problem: Problem, *args: Any) -> Outputs:
        return outputs.blank(problem, *args)


def flow(problem: Problem, path: Path) -> Path:
    if clocks.closed_form(problem) != "never":
        path = move.leap(problem, path)
    if clocks.closed_form(problem) == "always":
        return path
    return (solve if problem.method._locates_events else control.step)(problem, path)


class Batch(NamedTuple):
    """Paths `first` to `first + count` of the ensemble with this seed."""

    seed: Seed
    first: Count
    count: Count


class Pool(NamedTuple):
    lanes: Any
    rows: Int[Array, " lanes"]  # each lane's place in the batch; past its end if idle
    n_started: Count
    n_finished: Count
    any_failed: Flag
    outputs: Outputs


_IDLE = 2**30


def path_seed(seed: Seed, index: Count) -> Seed:
    """The seed of `jax.random.fold_in(key, index)`."""
    return draws.derive(seed, Stream.PATH, index)


def empty_pool(kernel: Kernel, problem: Problem, capacity: int, n_lanes: int) -> Pool:
    seed = (jnp.uint32(0), jnp.uint32(0))
    lane = jax.eval_shape(lambda: kernel.start(for_path(problem, 0), seed))
    lanes = jax.tree.map(lambda x: jnp.zeros((n_lanes, *x.shape), x.dtype), lane)
    idle, none = jnp.full(n_lanes, _IDLE, jnp.int32), jnp.int32(0)
    blank = kernel.blank(problem, (capacity,))
    return Pool(lanes, idle, none, none, jnp.array(False), blank)


def run_rounds(
    kernel: Kernel, problem: Problem, batch: Batch, pool: Pool, most: Any = None
) -> Pool:
    """Run until the batch is finished, or for at most `most` rounds."""

    def unfinished(state: tuple[Pool, Count]) -> Flag:
        more = state[0].n_finished < batch.count
        return more if most is None else more & (state[1] < most)

    def one_round(state: tuple[Pool, Count]) -> tuple[Pool, Count]:
        pool = _refill(kernel, problem, batch, state[0])
        return _round(kernel, problem, batch, pool), state[1] + 1

    return lax.while_loop(unfinished, one_round, (pool, jnp.int32(0)))[0]


def run_batch(
    kernel: Kernel, problem: Problem, batch: Batch, capacity: int, n_lanes: int | None
) -> Outputs:
    n_lanes = n_lanes or default_lanes(problem, capacity)
    pool = empty_pool(kernel, problem, capacity, n_lanes)
    return run_rounds(kernel, problem, batch, pool).outputs


def _refill(kernel: Kernel, problem: Problem, batch: Batch, pool: Pool) -> Pool:
    idle = pool.rows == _IDLE
    row = pool.n_started + jnp.cumsum(idle, dtype=jnp.int32) - 1
    takes = idle & (row < batch.count)

    def begin(takes: Flag, index: Count, old: Any) -> Any:
        new = kernel.start(for_path(problem, index), pin(path_seed(batch.seed, index)))
        if getattr(new, "history", None) is not None:  # too large to clear each round
            new = new._replace(history=new.history._replace(rings=old.history.rings))
        return select(takes, new, old)

    return pool._replace(
        lanes=jax.vmap(begin)(takes, batch.first + row, pool.lanes),
        rows=jnp.where(takes, row, pool.rows),
        n_started=pool.n_started + takes.sum(dtype=jnp.int32),
    )


def _round(kernel: Kernel, problem: Problem, batch: Batch, pool: Pool) -> Pool:
    def run(index: Count, lane: Any) -> tuple[Any, Rows, outputs.Final]:
        own = for_path(problem, index)
        lane, rows = lax.scan(lambda x, _: kernel.advance(own, x), lane, length=PASSES)
        lane = kernel.inspect(own, lane)
        return lane, rows, kernel.final(own, lane)

    lanes, rows, final = jax.vmap(run, out_axes=(0, 1, 0))(
        batch.first + pool.rows, pool.lanes
    )
    written = outputs.write(pool.outputs, rows, pool.rows)
    done = (pool.rows != _IDLE) & (final.status >= 0)
    finals = outputs.scatter(written.final, (jnp.where(done, pool.rows, _IDLE),), final)
    return Pool(
        lanes,
        jnp.where(done, _IDLE, pool.rows),
        pool.n_started,
        pool.n_finished + done.sum(dtype=jnp.int32),
        pool.any_failed | jnp.any(done & (final.status != int(Status.OK))),
        written._replace(final=finals),
    )


def default_lanes(problem: Problem, n_paths: int) -> int:
    """How many lanes suit this backend, this model and a batch of `n_paths`."""
    backend = "cpu" if jax.default_backend() == "cpu" else "other"
    signature = problem.signature
    numbers = 12 * signature.xc.size + 2 * (signature.xd.size + signature.n_channels)
    numbers += 2 * problem.max_pending * problem.system.has("delay")
    numbers += problem.max_history // 2 * bool(signature.n_lags)
    fitting = _LANE_BYTES[backend] // (signature.dtype.itemsize * (numbers + 32))
    lanes = min(2 ** int(math.log2(max(fitting, 1))), _MOST_LANES[backend])
    lanes = min(lanes, max(_VECTOR, 2 ** math.ceil(math.log2(n_paths))))
    # Arrays of a whole number of pages would compete for the same cache sets.
    return lanes + _VECTOR if backend == "cpu" and 256 <= lanes < n_paths else lanes
