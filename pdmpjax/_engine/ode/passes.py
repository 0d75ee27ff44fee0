"""A pass: what every loop, with or without derivatives, does again and again."""

from collections.abc import Callable
from typing import NamedTuple

from pdmpjax._engine.core import events, move, rates
from pdmpjax._engine.core.outputs import Rows
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem

from .short_steps import ShortSteps, short_or_usual


class Pass(NamedTuple):
    flowed: Path
    settled: Path
    rows: Rows


def one_pass(
    problem: Problem, path: Path, follow_flow: Callable[[Problem, Path], Path]
) -> Pass:
    """Move towards the next jump or stop, and then do what is due there.

    The loops differ only in `follow_flow`: one step of the solver, a whole solve, or
    the review of a step that was tried with its tangents.
    """
    if problem.may_advance_exactly:
        path = move.advance_exactly(problem, path)
    if path.find(ShortSteps):
        path, now = short_or_usual(problem, path, follow_flow)
        return Pass(path, *events.settle(problem, path, now))
    if problem.may_solve:
        path = follow_flow(problem, path)
    return Pass(path, *events.settle(problem, *rates.checked(problem, path)))
