"""What happens where a path stands still: it jumps, saves and ends, in that order.

Many paths run this side by side, so nothing branches. Each possible event comes with a
flag that says whether it happens, and at most one flag is set.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from pdmpjax._compilers.trace.guarded import call_if
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.roles import (
    EventSource,
    ExtraDraws,
    JumpObserver,
    KeyCounter,
    Singular,
)
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status

from . import draws, rates, stops
from .draws import Seed, Stream
from .outputs import Rows, checked_save, record_row, saved_row
from .parts import Count, Flag, Parts, Scalar, all_finite, any_of
from .path import Path
from .problem import Problem
from .steps import Outcome, PendingEvent
from .system import JUMP_METHODS, System

# The record cannot order jumps when about this many share one floating-point time.
_JUMPS_PER_TICK = 16


def settle(problem: Problem, path: Path, now: rates.Rates) -> tuple[Path, Rows]:
    """Take at most one jump and one save. A path with nothing due is unchanged.

    A random jump is due once the integral of the total rate R has used up the draw.
    Channel k then fires with probability r_k / R, at the rates of that moment, and the
    next draw is a new unit exponential.
    """
    jumped, outcome = _jump(problem, path, now)
    jumped, row, jump = record_row(problem, path, jumped, outcome)
    saved, save_row = _save(problem, jumped)
    path = _finish(problem, saved)
    event = outcome.kind, outcome.which
    return path, Rows(save_row, saved_row(problem, path), row, jump, event)


def is_too_fast(problem: Problem, t: Scalar, rate: Scalar) -> Flag:
    return rate * jnp.abs(t) > _JUMPS_PER_TICK / problem.eps


def draw(problem: Problem, count: Count, bits: Seed) -> Scalar:
    """S_n of the paper, for n = count + 1."""
    if problem.exponentials is None:
        return draws.exponential(bits, problem.signature.dtype)
    table, row = problem.exponentials
    given = table.at[row, count].get(mode="fill", fill_value=1.0)
    return jnp.where(given < 0, jnp.nan, given)


def jump_key(path: Path, kind: JumpKind, stream: Stream = Stream.JUMP) -> PRNGKeyArray:
    counter = path.ask_one(KeyCounter, lambda each: each.key_counter(kind))
    return draws.key_for(
        path.seed, stream, path.n_jumps if counter is None else counter
    )


def _jump(problem: Problem, path: Path, now: rates.Rates) -> tuple[Path, Outcome]:
    """Take at most one due event: the random jump, or else the first feature's."""
    live, waits = ~stops.has_ended(problem, path), path.hazard_left > 0
    path, drawn, events = _spend_draw(problem, path, now, path.running & live & ~waits)
    free = path.running & live & waits
    unfired = drawn & ~any_of(event.happens for event in events)
    for feature in path.each(EventSource):
        if event := feature.event(problem, path, free, unfired):
            events.append(event)
            free &= ~event.happens
    return _apply(problem, path, events, _outcome(events, drawn, now.channels))


def _spend_draw(
    problem: Problem, path: Path, now: rates.Rates, drawn: Flag
) -> tuple[Path, Flag, list[PendingEvent]]:
    """Where `drawn`, choose the channel that fires, if any, and make the next draw."""
    too_fast = is_too_fast(problem, path.t, now.intensity)
    for began_at_zero in path.ask(Singular, lambda each: each.began_at_zero()):
        too_fast &= ~began_at_zero
    path = path.fail_if(drawn & too_fast, Status.PRECISION)
    drawn &= path.running
    wait, channel = if_any(drawn, lambda: _wait_and_channel(problem, path, now))
    events = []
    if channel is not None:
        last = problem.signature.n_channels - 1
        fires, channel = drawn & (channel <= last), jnp.minimum(channel, last)
        events.append(PendingEvent(JumpKind.RANDOM, fires, channel))
    left = jnp.where(drawn, wait, path.hazard_left)
    path = path._replace(hazard_left=left, n_draws=path.n_draws + drawn)
    if problem.exponentials is not None:
        path = path.fail_if(~(left < jnp.inf), Status.BAD_ARGUMENT)
    return path, drawn, events


def _random_numbers(problem: Problem, path: Path) -> tuple[Scalar, Scalar | None]:
    """The next draw S, and a uniform number if there is a choice of channel."""
    n_outcomes = problem.signature.n_channels
    n_outcomes += bool(path.each(ExtraDraws))
    for_wait = draws.derive(path.seed, Stream.WAIT, path.n_draws + 1)
    wait = draw(problem, path.n_draws + 1, for_wait)
    if n_outcomes <= 1:
        return wait, None
    bits = draws.derive(path.seed, Stream.CHANNEL, path.n_draws)
    return wait, draws.uniform(bits, path.t.dtype)


def _wait_and_channel(
    problem: Problem, path: Path, now: rates.Rates
) -> tuple[Scalar, Count | None]:
    wait, u = _random_numbers(problem, path)
    threshold = (0.5 if u is None else u) * now.intensity
    return wait, rates.choose(now.channels, threshold) if now.channels else None


def _outcome(events: list[PendingEvent], drawn: Flag, channels: Parts) -> Outcome:
    kind, which = jnp.int32(JumpKind.NONE), jnp.int32(-1)
    for event in events:
        kind = jnp.where(event.happens, jnp.int32(event.kind), kind)
        which = jnp.where(event.happens, event.which, which)
    jumped = any_of(e.happens for e in events if e.kind in JUMP_METHODS)
    broke = any_of(e.happens for e in events if e.kind != JumpKind.SAMPLE)
    return Outcome(kind, which, drawn, jumped, broke, channels)


def _apply(
    problem: Problem, before: Path, events: list[PendingEvent], outcome: Outcome
) -> tuple[Path, Outcome]:
    state = before.xc, before.xd
    for event in events:
        if event.kind in JUMP_METHODS and problem.system.has(JUMP_METHODS[event.kind]):
            state = _state_after(problem, before, event, state)
    path = before
    if not problem.is_limit_open:
        too_many = before.n_jumps >= problem.max_jumps
        path = path.fail_if(outcome.jumped & too_many, Status.MAX_JUMPS)
    spoiled = outcome.jumped & ~all_finite(sum(state, ()))
    path = path.fail_if(spoiled, Status.JUMP_NOT_FINITE)
    path = path.tell(
        JumpObserver, lambda each, path: each.before_jump(problem, path, outcome)
    )
    made = outcome._replace(jumped=outcome.jumped & path.running)
    path = path._replace(
        xc=state[0],
        xd=state[1],
        n_jumps=path.n_jumps + made.jumped,
        idle_steps=jnp.where(made.discontinuous, 0, path.idle_steps),
    )
    path = path.tell(
        JumpObserver, lambda each, path: each.after_jump(problem, before, path, made)
    )
    return path, made


def call_jump(
    problem: Problem, happens: Flag, fn: Callable[[], Any], otherwise: PyTree = None
) -> PyTree:
    """`fn()`, which calls the model for a jump that may not happen."""
    return call_if(happens, fn, problem.derivative.is_taken, otherwise)


def _state_after(
    problem: Problem, path: Path, event: PendingEvent, otherwise: tuple[Parts, Parts]
) -> tuple[Parts, Parts]:
    inputs = problem.system, path.t, path.xc, path.xd
    system, *state = problem.derivative.only_if(event.happens, inputs)

    def jump() -> tuple[Parts, Parts]:
        key = jump_key(path, event.kind)
        return system.jump(JUMP_METHODS[event.kind], *state, event.which, key)

    return call_jump(problem, event.happens, jump, otherwise)


def _is_settled(problem: Problem, path: Path) -> Flag:
    """Whether no jump is left to make at the present time."""
    return path.running & (
        stops.has_ended(problem, path) | ~stops.jump_is_due(problem, path)
    )


def _save(problem: Problem, path: Path) -> tuple[Path, Count | None]:
    if problem.n_saves == 0:
        return path, None
    saves = _is_settled(problem, path) & (path.next_save <= path.t)
    path = checked_save(problem, path, saves)
    saves &= path.running
    row = jnp.where(saves, path.n_saved, problem.n_saves)
    n_saved = path.n_saved + saves
    next_save = stops.save_time(problem, n_saved)
    return path._replace(n_saved=n_saved, next_save=next_save), row


def _finish(problem: Problem, path: Path) -> Path:
    at_end = stops.has_ended(problem, path) | (path.t >= problem.t1)
    if problem.exponentials is not None:
        spent = path.n_draws >= problem.exponentials[0].shape[1]
        path = path.fail_if(spent & ~at_end, Status.OUT_OF_DRAWS)
    done = at_end & _is_settled(problem, path) & (path.next_save > path.t)
    return path.fail_if(done, Status.OK)


def possible_jumps(
    system: System, key_of: Callable[[JumpKind], PRNGKeyArray]
) -> dict[JumpKind, Callable[[Scalar, Parts, Parts, Count], tuple[Parts, Parts]]]:
    """The model's jump methods by kind, not scalarised, for reading their programs."""

    def bound(name: str, key: PRNGKeyArray) -> Callable:
        return lambda *firing: system.state(name, system.call(name, *firing, key))

    return {
        kind: bound(name, key_of(kind))
        for kind, name in JUMP_METHODS.items()
        if system.has(name)
    }
