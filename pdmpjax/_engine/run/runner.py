"""What every verb does outside `jit`: share batches among threads, and start again.

An implicit solver takes long to compile, and large buffers take long to copy. So a run
starts without either, and starts again if a path turns out to need one. Only a run that
is not being traced can change its mind like that.
"""

import concurrent.futures
import dataclasses
import enum
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import ArrayLike

from pdmpjax._compilers.xla.interrupts import GRACE, stop_native_code
from pdmpjax._compilers.xla.settings import for_threads
from pdmpjax._engine.core.path import STIFF
from pdmpjax._engine.core.problem import DefaultSolver, Problem
from pdmpjax._engine.ode.solvers import AutoStiff
from pdmpjax._model.status import REFUSALS, Status

B = TypeVar("B")
P = TypeVar("P", bound=Problem)
T = TypeVar("T")

# Control returns to Python about this often, in seconds.
SLICE = 0.1


def map_batches(
    fn: Callable[[B], T],
    batches: Sequence[B],
    n_threads: int,
    meanwhile: Callable[[int], object] = lambda n_done: None,
    stop: threading.Event | None = None,
) -> list[T]:
    """`fn` on each batch. Compile `fn` first, or every thread will compile it.

    The caller's thread only waits, and calls `meanwhile` after each slice of time. On
    Ctrl-C or an error no further batch begins, and `stop` tells the running batches to
    end.
    """
    threads, run = concurrent.futures.ThreadPoolExecutor(n_threads), for_threads(fn)
    futures = list[concurrent.futures.Future[T]]()
    try:
        futures += (threads.submit(run, batch) for batch in batches)
        waiting = set(futures)
        while waiting:
            done, waiting = concurrent.futures.wait(waiting, SLICE)
            for future in done:
                future.result()
            meanwhile(len(futures) - len(waiting))
        return [future.result() for future in futures]
    except BaseException as error:
        if stop is not None:
            stop.set()
        running = [future for future in futures if not future.cancel()]
        is_late = concurrent.futures.wait(running, GRACE).not_done
        if is_late and isinstance(error, KeyboardInterrupt):
            stop_native_code()
        raise
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class Solver(enum.Enum):
    """What stands in for the default solver."""

    WATCHED = enum.auto()  # the explicit solver, which ends a path that looks stiff
    IMPLICIT = enum.auto()
    EXPLICIT = enum.auto()


class Attempt(NamedTuple):
    solver: Solver = Solver.WATCHED
    room: int = 1  # a factor on the smallest buffers, for a caller that shrinks them

    def applied(self, problem: P, may_restart: bool = True) -> P:
        if not could_be_stiff(problem):
            return problem
        if self.solver is Solver.IMPLICIT:
            method = dataclasses.replace(problem.method, solver=AutoStiff())
            return dataclasses.replace(problem, method=method, may_restart=False)
        is_watched = may_restart and self.solver is Solver.WATCHED
        return dataclasses.replace(problem, may_restart=is_watched)


def could_be_stiff(problem: Problem) -> bool:
    """Whether the solver is ours to choose, and there is a flow for it."""
    signature, method = problem.signature, problem.method
    has_flow = signature.xc.size > 0 and "flow" not in signature.unreadable
    return has_flow and problem.may_solve and isinstance(method.solver, DefaultSolver)


class _Tried(NamedTuple):
    attempt: Attempt
    result: Any
    statuses: np.ndarray


def with_retries(
    run: Callable[[Attempt], T],
    statuses_of: Callable[[T], ArrayLike],
    first: Attempt,
    most_room: Mapping[Status, float] = {},
) -> tuple[Attempt, T]:
    """The attempt that did best, and what `run` gave for it.

    Args:
        statuses_of: The `Status` of the paths in a result.
        first: The attempt to begin with. A solver other than `WATCHED` is a guess:
            if a path fails, the search starts over with `WATCHED`.
        most_room: For each status that says a buffer is full, the room at which that
            buffer has the size that the user allows.
    """

    def tried(solver: Solver, room: int) -> _Tried:
        result = run(Attempt(solver, room))
        statuses = np.asarray(statuses_of(result))
        if any(room < most and full in statuses for full, most in most_room.items()):
            return tried(solver, 2 * room)
        return _Tried(Attempt(solver, room), result, statuses)

    last = tried(*first)
    if first.solver is not Solver.WATCHED and last.statuses.any():
        last = tried(Solver.WATCHED, last.attempt.room)
    if STIFF in last.statuses:
        last = tried(Solver.IMPLICIT, last.attempt.room)
        # A flow with a root, such as -sqrt(x), looks stiff as x reaches zero, but only
        # an explicit step gets past that point.
        if Status.BLOW_UP in last.statuses:
            explicit = tried(Solver.EXPLICIT, last.attempt.room)
            # A refused derivative is accepted, since the caller can take differences.
            if np.isin(explicit.statuses, (Status.OK, *REFUSALS)).all():
                last = explicit
    return last.attempt, last.result
