"""The times at which a path must stand still: saves, forced jumps and its end."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from . import history
from .problem import Count, Flag, Path, Problem, Scalar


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


def next_scheduled(problem: Problem, path: Path) -> Scalar:
    return entry_or_inf(problem.system.times("scheduled_times"), path.n_scheduled)


def next_forced(problem: Problem, path: Path) -> list[Scalar]:
    times = []
    if path.n_scheduled is not None:
        times.append(next_scheduled(problem, path))
    if path.queue is not None:
        times.append(path.queue.next_time)
    return times


def next_stop(problem: Problem, path: Path) -> Scalar:
    times = [problem.t1, *next_forced(problem, path)]
    if problem.n_saves:
        times.append(path.next_save)
    if path.thinning is not None:
        times.append(path.thinning.until)
    if path.history is not None:
        times.append(history.next_breakpoint(problem, path))
    # Not `minimum`, which would share a derivative between times that coincide.
    return functools.reduce(lambda a, b: jnp.where(b <= a, b, a), times)


def jump_is_due(problem: Problem, path: Path) -> Flag:
    due = path.left <= 0
    for time in next_forced(problem, path):
        due |= time <= path.t
    return due if path.boundaries is None else due | path.boundaries.due.any()


def is_due(path: Path, stop: Scalar) -> Flag:
    """Whether something must happen before the path flows on."""
    due = (path.left <= 0) | (path.t >= stop)
    return due if path.boundaries is None else due | path.boundaries.due.any()
