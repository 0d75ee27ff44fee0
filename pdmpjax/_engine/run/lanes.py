"""The loop over solver steps, for many paths.

Each lane holds one path and takes one step per pass, so no path waits for another's
solve. After each round of passes, finished lanes take the next paths.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree, UInt32

from pdmpjax._compilers.native.call import as_one_program, native_or_xla, side_by_side
from pdmpjax._compilers.xla.backend import is_native, on_cpu, tracing_native
from pdmpjax._engine.core import draws, outputs
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.outputs import Final, Outputs, Rows
from pdmpjax._engine.core.parts import Count, Flag
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.ode import control, failures
from pdmpjax._engine.ode.control import one_pass
from pdmpjax._engine.ode.dense_output import DenseOutput, write_segments
from pdmpjax._engine.ode.solve import solve
from pdmpjax._model.per_path import for_path
from pdmpjax._model.status import Status

from .sparse.direct_method import sparse_jumps
from .start import start
from .width import PASSES, default_lanes, runs_alone

Indices = Int[Array, " *lanes"]
Seeds = tuple[UInt32[Array, " *lanes"], UInt32[Array, " *lanes"]]
# What a driver keeps in its lanes, and what it stores: a `Path` and `Outputs`, or a
# `Dual` of each.
Lanes: TypeAlias = PyTree
Stored: TypeAlias = PyTree


class Driver(eqx.Module):
    """What the lanes do. A subclass may carry more than a `Path` in each.

    For XLA a method takes all lanes at once. For native code it takes one lane, whose
    `index` is a scalar, and the native compiler puts the lanes side by side.
    """

    # False for a single path whose seed is the batch's own.
    folds_in: bool = eqx.field(default=True, static=True)

    @property
    def n_tangents(self) -> int:
        return 0

    def start(self, problem: Problem, index: Indices, seeds: Seeds) -> Lanes:
        return each_lane(_start, problem, index, seeds)

    def advance(
        self, problem: Problem, index: Indices, lanes: Lanes
    ) -> tuple[Any, Any]:
        return each_lane(_advance, problem, index, lanes)

    def finish(self, problem: Problem, index: Indices, lanes: Lanes) -> tuple[Any, Any]:
        lanes = each_lane(failures.inspect, problem, index, lanes)
        return lanes, self.final(problem, index, lanes)

    def final(self, problem: Problem, index: Indices, lanes: Lanes) -> PyTree:
        return each_lane(outputs.final_state, problem, index, lanes)

    def status(self, lanes: Lanes) -> Indices:
        return lanes.status

    def final_status(self, stored: Stored) -> Array:
        return stored.final.status

    def halt(self, where: Array, lanes: Lanes) -> Lanes:
        status = jnp.where(where, int(Status.UNFINISHED), lanes.status)
        return lanes._replace(status=status)

    def replace(self, where: Array, new: Lanes, old: Lanes) -> Lanes:
        return replace_paths(where, new, old)

    def paths(self, lanes: Lanes) -> Path:
        return lanes

    def with_paths(self, lanes: Lanes, paths: Path) -> Lanes:
        return paths

    def blank(
        self,
        problem: Problem,
        batch: tuple[int, ...] = (),
        full: Callable[..., PyTree] = jnp.full,
    ) -> Stored:
        return outputs.blank(problem, batch, full)

    def write(
        self, problem: Problem, stored: Stored, rows: PyTree, *at: Indices
    ) -> Stored:
        """Store a round's rows for the paths `at`. Without `at`, store the row of one
        pass of a single path."""
        if rows.segment is not None:
            saves = write_segments(problem, stored.saves, rows.segment, *at)
            stored = stored._replace(saves=saves)
        return outputs.write(stored, rows, *at)


def with_final(
    stored: Stored, final: PyTree, merge: Callable[[Final, Final], Final]
) -> Stored:
    """`stored` with each final state, of paths or tangents, as `merge(old, new)`."""
    return jax.tree.map(
        lambda own, new: own._replace(final=merge(own.final, new)),
        stored,
        final,
        is_leaf=lambda node: isinstance(node, Outputs),
    )


def each_lane(fn: Callable, problem: Problem, index: Indices, *args: PyTree) -> PyTree:
    def one(i: Count, *own: PyTree) -> PyTree:
        return fn(for_path(problem, i), *own)

    return (jax.vmap(one) if index.ndim else one)(index, *args)


def over_lanes(fn: Callable, index: Indices, *args: PyTree) -> PyTree:
    """`fn(index, *args)`, which calls a driver, in the form that the compiler needs."""
    return (side_by_side(fn) if is_native() else fn)(index, *args)


def replace_paths(where: Array, new: Path, old: Path) -> Path:
    pairs = zip(new.features, old.features, strict=True)
    new = new._replace(features=tuple(a.taking_over(b) for a, b in pairs))

    def choose(a: Array, b: Array) -> Array:
        flags = jnp.expand_dims(where, range(where.ndim, a.ndim))
        return a if a is b else jnp.where(flags, a, b)

    return jax.tree.map(choose, new, old)


def _start(problem: Problem, seed: Seed) -> Path:
    path = start(problem, seed)
    return DenseOutput.start(problem, path) if DenseOutput.suits(problem) else path


def _advance(problem: Problem, path: Path) -> tuple[Path, Rows]:
    follow_flow = solve if problem.method._locates_events else control.step
    _, path, rows = one_pass(problem, sparse_jumps(problem, path), follow_flow)
    dense = path.find(DenseOutput)
    return path, rows._replace(segment=dense and dense.segment)


class PathRange(NamedTuple):
    """Paths `first` to `first + size` of the ensemble with this seed."""

    seed: Seed
    first: Any
    size: Any


class Pool(NamedTuple):
    lanes: Any
    rows: Int[Array, " lanes"]  # each lane's place in the batch; past its end if idle
    # The cumulative count of idle lanes. Keeping it spares two more sums a round.
    n_idle_up_to: Int[Array, " lanes"]
    n_started: Count
    worst_status: Count
    outputs: Any

    @property
    def capacity(self) -> int:
        return len(jax.tree.leaves(self.outputs)[0])

    @property
    def n_finished(self) -> Count:
        return self.n_started - (len(self.rows) - self.n_idle_up_to[-1])


IDLE = 2**30  # past the end of any batch


@eqx.filter_jit  # so that it is traced once
def start_lanes(driver: Driver, problem: Problem, seed: Seed, index: Indices) -> Lanes:
    """Path i gets the seed of `jax.random.fold_in(key, i)`."""
    if driver.folds_in:
        return driver.start(problem, index, draws.path_seeds(seed, index))
    high, low = (jnp.broadcast_to(x, index.shape) for x in seed)
    return driver.start(problem, index, (high, low))


@dataclasses.dataclass(frozen=True)
class PoolPlan:
    """Which compiler runs a pool, and the shapes of what its lanes hold."""

    why_xla: str | None
    n_lanes: int
    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]  # of all lanes, or in a kernel of one

    @property
    def is_kernel(self) -> bool:
        return not (self.why_xla or on_cpu())


def plan_pool(
    driver: Driver,
    problem: Problem,
    batch: PathRange,
    n_paths: int,
    n_lanes: int | None,
) -> PoolPlan:
    """The plan for about `n_paths`, however many cores share them. The number of lanes
    can change a rounding, so it must not depend on the machine's load or size."""

    def plan(why_xla: str | None = None) -> PoolPlan:
        count = n_lanes or default_lanes(driver, problem, n_paths)
        count = count if why_xla or on_cpu() else 1
        index = jnp.zeros(count, jnp.int32)

        def shapes() -> Lanes:
            lanes = over_lanes(
                functools.partial(start_lanes, driver, problem, batch.seed), index
            )
            lanes = jax.tree.map(lambda x: x.astype(x.dtype), lanes)  # no weak types
            if is_native():  # to learn whether the native compiler supports a round
                _turn(driver, problem, batch, index, index > 0, lanes)
            return lanes

        leaves, structure = jax.tree.flatten(jax.eval_shape(shapes))
        return PoolPlan(why_xla, count, structure, tuple(leaves))

    return native_or_xla(plan, plan, runs_alone(problem, driver.n_tangents))


def empty_pool(
    driver: Driver, problem: Problem, plan: PoolPlan, capacity: int, full: Callable
) -> Pool:
    """A pool of idle lanes. `full(shape, value, dtype)` makes each array."""
    count, shapes = plan.n_lanes, [x.shape for x in plan.leaves]
    if plan.is_kernel:
        count, shapes = capacity, [(capacity, *shape[1:]) for shape in shapes]
    pairs = zip(shapes, plan.leaves, strict=True)
    lanes = plan.structure.unflatten(full(shape, 0, x.dtype) for shape, x in pairs)
    idle = full(count, IDLE, np.int32)
    none: Any = np.int32(0)
    n_idle_up_to = full(count, 1, np.int32).cumsum(dtype=np.int32)
    blank = driver.blank(problem, (capacity,), full)
    return Pool(lanes, idle, n_idle_up_to, none, none, blank)


def run_rounds(
    driver: Driver,
    problem: Problem,
    plan: PoolPlan,
    batch: PathRange,
    pool: Pool | int,
    most: Any = None,
) -> Pool:
    """Run until the batch is finished, or for at most `most` rounds.

    If `pool` is an integer, an empty pool of that capacity is made. A pool that has
    started no path may hold the outputs of an earlier batch, which are cleared.
    """

    def unfinished(state: tuple[Pool, Count]) -> Flag:
        more = state[0].n_finished < batch.size
        return more if most is None else more & (state[1] < most)

    def one_round(state: tuple[Pool, Count]) -> tuple[Pool, Count]:
        return _round(driver, problem, batch, state[0]), state[1] + 1

    def run() -> Pool:
        if isinstance(pool, Pool):
            blank = functools.partial(driver.blank, problem, (pool.capacity,))
            stored = lax.cond(
                pool.n_started == 0, lambda _: blank(), lambda old: old, pool.outputs
            )
            first = pool._replace(outputs=stored)
        else:
            first = empty_pool(driver, problem, plan, pool, jnp.full)
        return lax.while_loop(unfinished, one_round, (first, jnp.int32(0)))[0]

    with tracing_native(False):
        return run() if plan.why_xla else as_one_program(run)


def _round(driver: Driver, problem: Problem, batch: PathRange, pool: Pool) -> Pool:
    """Give the next paths to idle lanes, let all take a turn, and store the rows."""
    row = pool.n_started + pool.n_idle_up_to - 1
    is_free = pool.rows == IDLE
    at = jnp.where(is_free & (row < batch.size), row, pool.rows)
    lanes, rows, final = _turn(driver, problem, batch, at, is_free, pool.lanes)
    status = driver.status(lanes)
    done = (at != IDLE) & (status >= 0)
    ended, going = (jnp.where(keep, at, IDLE) for keep in (done, ~done))
    written = driver.write(problem, pool.outputs, rows, at)
    return Pool(
        lanes,
        going,
        jnp.cumsum(going == IDLE, dtype=jnp.int32),
        jnp.minimum(pool.n_started + pool.n_idle_up_to[-1], batch.size),
        jnp.maximum(pool.worst_status, jnp.where(done, status, 0).max()),
        with_final(
            written, final, lambda old, new: outputs.scatter(old, (ended,), new)
        ),
    )


def _turn(
    driver: Driver,
    problem: Problem,
    batch: PathRange,
    at: Indices,
    is_free: Array,
    lanes: Lanes,
) -> tuple[Any, Any, Any]:
    """The lanes after a round, the rows of each pass, and their final states."""
    # An idle lane still calls the model, so it stands at the start of a real path.
    index = batch.first + jnp.minimum(at, batch.size - 1)
    turn = _native_turn if is_native() else _take_turn
    return turn(driver, problem, batch.seed, index, is_free, at == IDLE, lanes)


@eqx.filter_jit  # so that it is traced once
def _native_turn(driver: Driver, problem: Problem, seed: Seed, *each: PyTree) -> tuple:
    turn = functools.partial(_take_turn, driver, problem, seed)
    return side_by_side(turn, out_axes=(0, 1, 0))(*each)


def _take_turn(
    driver: Driver,
    problem: Problem,
    seed: Seed,
    index: Indices,
    is_free: Array,
    is_idle: Array,
    lanes: Lanes,
) -> tuple[Any, Any, Any]:
    def refilled() -> Lanes:
        fresh = driver.halt(is_idle, start_lanes(driver, problem, seed, index))
        return driver.replace(is_free, fresh, lanes)

    first = lax.cond(is_free, refilled, lambda: lanes) if is_native() else refilled()
    with jax.named_scope("passes"):  # for profilers, and for counting kernels
        last, rows = lax.scan(
            lambda x, _: driver.advance(problem, index, x), first, length=PASSES
        )
    last, final = driver.finish(problem, index, last)
    return last, rows, final
