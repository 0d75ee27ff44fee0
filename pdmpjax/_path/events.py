"""What happens where a path stands still: it jumps, saves and ends, in that order."""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._model.solution import JumpKind, Jumps
from .._model.status import Status
from . import boundaries, delays, draws, history, rates, stops
from .draws import Seed, Stream
from .fusion import pin
from .outputs import Rows, saved_state
from .parts import Parts, all_finite, select
from .problem import Count, Flag, Path, Problem, Scalar
from .system import JUMP_METHODS

# The record cannot order jumps when about this many share one floating-point time.
_JUMPS_PER_TICK = 16


class _Event(NamedTuple):
    kind: JumpKind
    happens: Flag
    which: Count  # channel, boundary or scheduled time


def settle(problem: Problem, path: Path) -> tuple[Path, Rows]:
    """Take at most one jump and one save. A path with nothing due is unchanged."""
    before = path
    path, now = rates.checked(problem, path)
    live = path.running & ~has_ended(problem, path)
    drawn = live & (path.left <= 0)
    path, events = _random_events(problem, path, now, drawn)
    path, forced = _forced_events(problem, path, live & ~drawn)
    path, kind, index = _jump(problem, path, events + forced, now.channels)
    record = _record(problem, before, path, kind, index)
    if path.thinning is not None:
        jumped = drawn | _any(event.happens for event in forced)
        path = rates.renew_bound(problem, path, jumped)
    if problem.n_saves:
        path = before = path.pinned(before)
    path, save_row = _save(problem, path)
    path = _finish(problem, path).pinned(before)
    return path, Rows(save_row, saved_state(problem, path), *record, (kind, index))


def has_ended(problem: Problem, path: Path) -> Flag:
    """Whether the last jump has been made. Saves at that time may still be due."""
    ended = jnp.array(False) if path.ended is None else path.ended
    return (
        ended if problem.n_jumps is None else ended | (path.n_jumps >= problem.n_jumps)
    )


def draw(problem: Problem, count: Count, bits: Seed) -> Scalar:
    """S_n of the paper, for n = count + 1."""
    if problem.exponentials is None:
        return draws.exponential(bits, problem.signature.dtype)
    table, row = problem.exponentials
    given = table.at[row, count].get(mode="fill", fill_value=1.0)
    return jnp.where(given < 0, jnp.nan, given)


def _any(flags: Any) -> Flag:
    return functools.reduce(operator.or_, flags, jnp.array(False))


def _random_events(
    problem: Problem, path: Path, now: rates.Rates, drawn: Flag
) -> tuple[Path, list[_Event]]:
    """Spend the draw on a channel, a sample or nothing, and make the next draw."""
    channels, _, rate = now
    too_fast = rate * jnp.abs(path.t) > _JUMPS_PER_TICK / problem.eps
    path = path.fail_if(drawn & too_fast, Status.PRECISION)
    drawn &= path.running
    events, fires = [], jnp.array(False)
    bits = [draws.derive(path.seed, Stream.WAIT, path.n_draws + 1)]
    no_choice = problem.signature.n_channels == 1 and (
        path.thinning is None and path.n_samples is None
    )
    if channels and not no_choice:
        bits.append(draws.derive(path.seed, Stream.CHANNEL, path.n_draws))
    bits = pin(bits)
    if channels:
        u = 0.5 if no_choice else draws.uniform(bits[1], path.t.dtype)
        channel = rates.choose(channels, u * rate)
        last = problem.signature.n_channels - 1
        chosen = (
            path.status,
            drawn,
            drawn & (channel <= last),
            jnp.minimum(channel, last),
        )
        status, drawn, fires, channel = pin(chosen)
        path = path._replace(status=status)
        events.append(_Event(JumpKind.RANDOM, fires, channel))
    if path.n_samples is not None:
        events.append(_Event(JumpKind.SAMPLE, drawn & ~fires, jnp.int32(-1)))
    if path.thinning is not None:
        count = path.thinning.n_fictitious + (drawn & ~fires)
        path = path._replace(thinning=path.thinning._replace(n_fictitious=count))
    left = jnp.where(drawn, draw(problem, path.n_draws + 1, bits[0]), path.left)
    path = path._replace(left=left, n_draws=path.n_draws + drawn)
    if problem.exponentials is not None:
        path = path.fail_if(~(left < jnp.inf), Status.BAD_ARGUMENT)
    return path, events


def _forced_events(
    problem: Problem, path: Path, free: Flag
) -> tuple[Path, list[_Event]]:
    """At most one happens: a boundary, else a scheduled jump, else a completion."""
    system, events = problem.system, []
    if path.boundaries is not None:
        due = free & path.boundaries.due.any()
        index = jnp.argmax(path.boundaries.due).astype(jnp.int32)
        events.append(_Event(JumpKind.BOUNDARY, due, index))
        free &= ~due
    if path.n_scheduled is not None:
        due = free & (stops.next_scheduled(problem, path) <= path.t)
        if system.has("scheduled_jump"):
            index = jnp.minimum(path.n_scheduled, problem.signature.n_scheduled - 1)
            events.append(_Event(JumpKind.SCHEDULED, due, index))
        if path.history is not None:  # a declared discontinuity echoes too
            pending = jnp.where(due, 0, path.history.pending)
            path = path._replace(history=path.history._replace(pending=pending))
        idle_steps = jnp.where(due, 0, path.idle_steps)
        path = path._replace(n_scheduled=path.n_scheduled + due, idle_steps=idle_steps)
        free &= ~due
    if path.queue is not None:
        due = free & (path.queue.next_time <= path.t)
        channel = path.queue.channels[path.queue.next_slot]
        events.append(_Event(JumpKind.COMPLETION, due, channel))
    return path, events


def _jump(
    problem: Problem, before: Path, events: list[_Event], channels: Parts
) -> tuple[Path, Count, Count]:
    """Apply the event that happens, if one does. Also gives its kind and index."""
    state, kind, index = (before.xc, before.xd), jnp.int32(JumpKind.NONE), jnp.int32(-1)
    for event in events:
        kind = jnp.where(event.happens, jnp.int32(event.kind), kind)
        index = jnp.where(event.happens, event.which, index)
        if event.kind in JUMP_METHODS and problem.system.has(JUMP_METHODS[event.kind]):
            state = select(event.happens, _new_state(problem, before, event), state)
    jumped = _any(e.happens for e in events if e.kind != JumpKind.SAMPLE)
    too_many = before.n_jumps >= problem.max_jumps
    path = before.fail_if(jumped & too_many, Status.MAX_JUMPS)
    path = path.fail_if(jumped & ~all_finite(sum(state, ())), Status.JUMP_NOT_FINITE)
    if path.queue is not None:
        starts, completes = kind == JumpKind.RANDOM, kind == JumpKind.COMPLETION
        path = delays.update(problem, path, jnp.maximum(index, 0), starts, completes)
    if path.n_samples is not None:
        sampled = kind == JumpKind.SAMPLE
        if problem.record_size is not None:
            full = path.n_samples >= problem.method._sampling()[1]
            path = path.fail_if(sampled & full, Status.MAX_SAMPLES)
        path = path._replace(n_samples=path.n_samples + (sampled & path.running))
    if path.log_likelihood is not None and channels:
        rate = jnp.where(kind == JumpKind.RANDOM, rates.rate_of(channels, index), 1)
        path = path._replace(log_likelihood=path.log_likelihood + jnp.log(rate))
    jumped &= path.running
    path = path._replace(xc=state[0], xd=state[1], n_jumps=path.n_jumps + jumped)
    return _after_jump(problem, before, path, jumped, kind, index), kind, index


def jump_key(path: Path) -> PRNGKeyArray:
    return draws.key_for(path.seed, Stream.JUMP, path.n_jumps)


def _new_state(problem: Problem, path: Path, event: _Event) -> tuple[Parts, Parts]:
    inputs = problem.system, path.t, path.xc, path.xd
    if problem.derivative:
        # A jump that does not happen may be NaN, and must not reach the gradient.
        floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
        floats = select(event.happens, floats, lax.stop_gradient(floats))
        inputs = eqx.combine(floats, rest)
    system, t, xc, xd = inputs
    return system.jump(JUMP_METHODS[event.kind], t, xc, xd, event.which, jump_key(path))


def _record(
    problem: Problem, before: Path, after: Path, kind: Count, index: Count
) -> tuple[Count | None, Jumps | None]:
    if problem.record_size is None:
        return None, None
    row, end = (
        p.n_jumps + (0 if p.n_samples is None else p.n_samples) for p in (before, after)
    )
    old, new = saved_state(problem, before), saved_state(problem, after)
    record = Jumps(after.t, index, kind, old.xc, old.xd, new.xc, new.xd)
    return jnp.where(end > row, row, problem.record_size), record


def _after_jump(
    problem: Problem, before: Path, path: Path, jumped: Flag, kind: Count, index: Count
) -> Path:
    system = problem.system
    path = path._replace(idle_steps=jnp.where(jumped, 0, path.idle_steps))
    if path.stepper is not None:
        age = jnp.where(jumped, 0, path.stepper.age)
        path = path._replace(stepper=path.stepper._replace(age=age))
    if path.boundaries is not None:
        at_boundary = jumped & (kind == JumpKind.BOUNDARY)
        fired = jnp.where(at_boundary, index, -1)
        path = boundaries.after_jump(problem, before, path, jumped, fired)
        if not system.has("boundary_jump"):
            path = path._replace(ended=path.ended | at_boundary)
    if system.has("ends"):
        path = path._replace(ended=path.ended | (jumped & model_ends(problem, path)))
    return path if path.history is None else history.mark(problem, path, jumped)


def model_ends(problem: Problem, path: Path) -> Flag:
    system = problem.system
    return system.scalar("ends", system.call("ends", path.t, path.xc, path.xd)) != 0


def _is_settled(problem: Problem, path: Path) -> Flag:
    """Whether no jump is left to make at the present time."""
    return path.running & (has_ended(problem, path) | ~stops.jump_is_due(problem, path))


def _save(problem: Problem, path: Path) -> tuple[Path, Count | None]:
    if problem.n_saves == 0:
        return path, None
    saves = _is_settled(problem, path) & (path.next_save <= path.t)
    row = jnp.where(saves, path.n_saved, problem.n_saves)
    n_saved = path.n_saved + saves
    next_save = stops.save_time(problem, n_saved)
    return path._replace(n_saved=n_saved, next_save=next_save), row


def _finish(problem: Problem, path: Path) -> Path:
    at_end = has_ended(problem, path) | (path.t >= problem.t1)
    if problem.exponentials is not None:
        spent = path.n_draws >= problem.exponentials[0].shape[1]
        path = path.fail_if(spent & ~at_end, Status.OUT_OF_DRAWS)
    done = at_end & _is_settled(problem, path) & (path.next_save > path.t)
    return path.fail_if(done, Status.OK)
