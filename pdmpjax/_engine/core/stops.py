"""The times at which a path must stand still: saves, forced jumps and its end."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from pdmpjax._engine.core.roles import EventSource, Terminal

from .parts import Count, Flag, Scalar, any_of
from .path import Path
from .problem import Problem


def entry_or_inf(times: Array, index: Count) -> Scalar:
    return times.at[index].get(
        mode="fill", fill_value=jnp.inf, wrap_negative_indices=False
    )


def save_time(problem: Problem, index: Count) -> Scalar:
    if problem.ts is None or problem.n_saves == 0:
        return jnp.full_like(problem.t0, jnp.inf)
    # Rounding may have put the last save just after t1.
    ts = jnp.where(problem.ts > problem.t1, problem.t1, problem.ts)
    return entry_or_inf(ts, index)


def rounding(problem: Problem, t: Scalar) -> Scalar:
    """The distance within which a scheduled time counts as a save, the start or t1."""
    return 4 * problem.eps * jnp.abs(t)


def next_stop(problem: Problem, path: Path) -> Scalar:
    times = [
        problem.t1,
        *path.ask(EventSource, lambda each: each.next_stop(problem, path)),
    ]
    if problem.n_saves:
        times.append(path.next_save)
    # Not `minimum`, which would share a derivative between times that coincide.
    return functools.reduce(lambda a, b: jnp.where(b <= a, b, a), times)


def time_to(path: Path, stop: Scalar) -> Scalar:
    """The time left until `stop`, exact even if it is below the last digit of `t`."""
    gap = (stop - path.t) - path.t_carry
    beyond = path.ask_one(EventSource, lambda each: each.beyond_stop(stop))
    return gap if beyond is None else gap + beyond


def jump_is_due(problem: Problem, path: Path) -> Flag:
    return any_of(
        [
            path.hazard_left <= 0,
            *path.ask(EventSource, lambda each: each.is_due(problem, path)),
        ]
    )


def has_ended(problem: Problem, path: Path) -> Flag:
    """Whether the last jump has been made. Saves at that time may still be due."""
    enough = [] if problem.n_jumps is None else [path.n_jumps >= problem.n_jumps]
    return any_of([*path.ask(Terminal, lambda each: each.has_ended()), *enough])


def can_flow(problem: Problem, path: Path, stop: Scalar) -> Flag:
    """Whether the path is running, and has no jump, stop or end to settle first."""
    has_arrived = path.t >= stop
    if path.ask(EventSource, lambda each: each.beyond_stop(stop)):
        # A save and the end come by the rounded time.
        is_shared = (stop >= problem.t1) | (stop >= path.next_save)
        has_arrived &= is_shared | (time_to(path, stop) <= 0)
    # A path may have ended at its very start, where nothing has settled it yet.
    stands = jump_is_due(problem, path) | has_arrived | has_ended(problem, path)
    return path.running & ~stands
