"""Gillespie's direct method with a dependency graph (Gibson and Bruck 2000).

A firing changes few of a large network's rates. So the rates are kept in a tree of
sums, and only the changed ones are computed again. `sparse_jumps` makes many jumps in a
row, with the draws and the order of channels that `events.settle` would use. It stops
short of anything but an ordinary jump: saves, ends and failures are left to the loop
around it.

Within one path, each step of a jump waits for the one before. So several paths run side
by side: they search their trees together, and take turns at the few updates.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from pdmpjax._compilers.native.call import lane_by_lane
from pdmpjax._compilers.trace.guarded import in_turn
from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._compilers.xla.private import any_in_batch
from pdmpjax._compilers.xla.sums import entry, for_range, with_entry
from pdmpjax._engine.core import draws, events, rates, stops
from pdmpjax._engine.core.draws import Stream
from pdmpjax._engine.core.parts import Count, Flag, Scalar, add_up, select
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.features.counting import BurnIn, Progress
from pdmpjax._engine.features.ranges import Overflow
from pdmpjax._engine.run.start import features_of
from pdmpjax._model.structure import FiringGraph, Structured

from . import tree

# With fewer channels, computing every rate in vector registers is as fast.
_FEWEST_CHANNELS = 64
# Computing one rate alone costs about as much as this many in a vector.
_COST_OF_UPDATE = 8
# The most jumps in a row, per channel. Fewer would not repay building the tree, and
# more would delay the response to Ctrl-C.
_LENGTH = 4
# Random numbers are drawn this many at a time, which vectorises.
_BLOCK = 64


class _Lists(NamedTuple):
    """A list of numbers for each channel, laid end to end."""

    starts: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> "_Lists":
        starts = np.cumsum([0, *map(len, lists)], dtype=np.uint32)
        return cls(
            starts, np.array([x for each in lists for x in each] + [0], np.int32)
        )

    def fold(self, channel: Count, step: Callable, state: PyTree) -> Any:
        """`step(position, state)` for each position in the channel's list."""
        ends = entry(self.starts[:-1], channel), entry(self.starts[1:], channel)
        return for_range(*ends, step, state)


class _Graph(NamedTuple):
    changed: _Lists  # the counts that each channel changes
    amounts: np.ndarray  # by how much, in the order of `changed.values`
    affected: _Lists  # the rates that each channel's firing changes


@functools.lru_cache(4)
def _graph(changes: tuple, reads: tuple) -> _Graph | None:
    """The dependency graph, or None if firings change too many rates for it to pay."""
    readers = collections.defaultdict(list)
    for channel, counts in enumerate(reads):
        for count in counts:
            readers[count].append(channel)
    changed = [[count for count, _ in row] for row in changes]
    n_updates = sum(len(readers[count]) for row in changed for count in row)
    if _COST_OF_UPDATE * n_updates > len(reads) * min(len(reads), 2048):
        return None
    affected = [sorted({x for count in row for x in readers[count]}) for row in changed]
    amounts = np.array([amount for row in changes for _, amount in row] + [0])
    return _Graph(_Lists.of(changed), amounts, _Lists.of(affected))


class _Runner(NamedTuple):
    t: Scalar
    t_carry: Scalar
    hazard_left: Scalar
    n_draws: Count
    counts: Array
    sums: tree.SumTree


class _Next(NamedTuple):
    is_ordinary: Flag
    t: Scalar
    t_carry: Scalar
    channel: Count


def sparse_jumps(problem: Problem, path: Path) -> Path:
    """The path after some jumps, or unchanged if this run cannot use the graph."""
    firing = _firing_graph(problem)
    if firing is None or (graph := _graph(firing.changes, firing.reads)) is None:
        return path
    layout, rate_of = problem.signature.xd, firing.one_rate()
    counts, (channels,) = (
        layout.join(path.xd),
        problem.system.rates(path.t, (), path.xd),
    )
    channels = _usable(channels)
    level = tree.level_for(add_up([channels]), channels.size)
    stop = stops.next_stop(problem, path)
    last_draw = path.n_draws + _most_jumps(problem, path, graph, counts)

    def plan(now: _Runner, uniform: Scalar) -> _Next:
        total, channel, found = tree.choose(now.sums, uniform)
        elapsed = now.hazard_left / total + now.t_carry
        t = now.t + elapsed
        is_ordinary = found & (t < stop) & (now.n_draws < last_draw) & (total < jnp.inf)
        is_ordinary &= ~events.is_too_fast(problem, t, total)
        if level is not None:
            is_ordinary &= rates.rare_level(total, channels.size) == level
        return _Next(is_ordinary, t, elapsed - (t - now.t), channel)

    def fire(now: _Runner, planned: _Next, left: Scalar) -> _Runner:
        fires, t, t_carry, channel = planned

        def change(i: Count, counts: Array) -> Array:
            where = entry(graph.changed.values, i)
            by = entry(graph.amounts.astype(counts.dtype), i)
            return with_entry(counts, where, entry(counts, where) + by)

        def fired(state: tuple[Array, tree.SumTree]) -> tuple[Array, tree.SumTree]:
            counts = graph.changed.fold(channel, change, state[0])

            def update(i: Count, sums: tree.SumTree) -> tree.SumTree:
                which = entry(graph.affected.values, i)
                rate = _usable(rate_of(counts, which).astype(t.dtype))
                return tree.with_rate(sums, which, rate, level)

            return counts, graph.affected.fold(channel, update, state[1])

        clock = select(fires, (t, t_carry, left, now.n_draws + 1), now[:4])
        return _Runner(*clock, *lane_by_lane(fires, fired, (now.counts, now.sums)))

    def block(first: _Runner) -> tuple[_Runner, Flag]:
        counters = first.n_draws + np.arange(_BLOCK, dtype=np.int32)
        for_wait, for_channel = (
            draws.derive(path.seed, x, counters) for x in (Stream.WAIT, Stream.CHANNEL)
        )
        waits = draws.exponential(for_wait, first.t.dtype)
        uniforms = draws.uniform(for_channel, first.t.dtype)

        def going(state: tuple[Count, _Runner, _Next]) -> Flag:
            return any_in_batch(state[2].is_ordinary) & (state[0] < _BLOCK)

        def jump(state: tuple[Count, _Runner, _Next]) -> tuple[Count, _Runner, _Next]:
            i, now, last = state
            now = fire(now, last, entry(waits, i))
            new = plan(now, entry(uniforms, i))
            # A lane that has stopped must not go on with a later number.
            new = new._replace(is_ordinary=new.is_ordinary & last.is_ordinary)
            return i + 1, now, new

        start = jnp.int32(1), first, plan(first, uniforms[0])
        _, now, planned = lax.while_loop(going, jump, start)
        return now, any_in_batch(planned.is_ordinary)

    def run(first: _Runner) -> tuple:
        start = first, jnp.array(True)
        return lax.while_loop(lambda x: x[1], lambda x: block(x[0]), start)[0][:-1]

    sums = tree.of(channels, level)
    first = _Runner(path.t, path.t_carry, path.hazard_left, path.n_draws, counts, sums)
    t, t_carry, left, n_draws, counts = in_turn(run, first)
    return path._replace(
        t=t,
        t_carry=t_carry,
        hazard_left=left,
        n_draws=n_draws,
        n_jumps=path.n_jumps + (n_draws - path.n_draws),
        xd=layout.split(counts),
    )


def uses_dependency_graph(problem: Problem) -> bool:
    firing = _firing_graph(problem)
    return firing is not None and _graph(firing.changes, firing.reads) is not None


def _firing_graph(problem: Problem) -> FiringGraph | None:
    model = problem.system.model
    if isinstance(model, Structured) and _suits_direct_method(problem):
        return model._firing_graph
    return None


def _suits_direct_method(problem: Problem) -> bool:
    signature = problem.signature
    return (
        on_cpu()
        and signature.is_constant
        and signature.n_channels >= _FEWEST_CHANNELS
        and signature.xc.size == 0
        and [leaf.dtype.kind for leaf in signature.xd.leaves] == ["i"]
        and set(features_of(problem)) <= {Overflow, BurnIn, Progress}
        and problem.exponentials is None
        and not problem.derivative.is_taken
    )


def _usable(rate: Array) -> Array:
    """A negative or NaN rate becomes inf, so that the total ends the row of jumps."""
    return jnp.where(rate >= 0, rate, jnp.inf)


def _most_jumps(problem: Problem, path: Path, graph: _Graph, counts: Array) -> Count:
    """How many jumps may be made in a row, within every limit on jumps and with no risk
    that a count overflows."""
    progress, made = path.find(Progress), jnp.maximum(path.n_jumps, 0)
    limit = progress.limit if progress else problem.max_jumps
    most = jnp.minimum(limit - made, _LENGTH * problem.signature.n_channels)
    if problem.n_jumps is not None:
        most = jnp.minimum(most, problem.n_jumps - made - 1)
    room = np.iinfo(counts.dtype).max / 2 - jnp.abs(counts.astype(path.t.dtype)).max()
    fitting = jnp.clip(room / max(np.abs(graph.amounts).max(), 1), 0, 2**30)
    return jnp.where(path.running, jnp.minimum(most, fitting.astype(most.dtype)), 0)
