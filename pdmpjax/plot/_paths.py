"""Single paths: their variables over time, and the raster of their jumps."""

import dataclasses
import numbers
from typing import Any, Literal

import numpy as np

from pdmpjax import PDMP, JumpKind, Solution

from ._common import Axes, Names, axes, choose, good_paths, label

# More dots than this on a path would hide its line.
_MOST_MARKS = 200


def paths(
    solution: Solution,
    model: PDMP | None = None,
    variables: Names = None,
    *,
    n_paths: int = 5,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw paths through their saves and, if it was kept, their record of jumps.

    Integer variables are drawn as steps. A dot marks the state after each recorded
    jump, on paths with at most 200 of them.

    Args:
        solution: One path or many. Failed paths are left out, with a warning.
        model: Its `observables` name the variables.
        variables: A name from `solution.variables(model)`, or several to overlay.
            Default: the first.
        n_paths: The most paths to draw.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
        **style: Passed to `ax.plot`.
    """
    if not isinstance(n_paths, numbers.Integral) or n_paths < 1:
        raise ValueError(f"`n_paths` must be a whole number from 1, got {n_paths!r}.")
    solution = good_paths(solution, n_paths)
    jumps = solution.jumps
    is_bare = jumps and jumps.xc_after is None and jumps.xd_after is None
    if is_bare or solution.saved is not None:  # no variable is known at the jumps
        solution = dataclasses.replace(solution, jumps=None)
    if solution.ts is None and solution.jumps is None:
        raise ValueError(
            "This solution holds only the end of each path. Run it with `ts`, "
            "save_jumps=True or both."
        )
    chosen = choose(solution, model, variables)
    t, marked, values = _points(solution, model, list(chosen))
    ax, overlaid = axes(ax), len(chosen) > 1
    for name, whole in chosen.items():
        first = None
        for i in range(len(t)):
            order = np.argsort(t[i], kind="stable")[: np.sum(~np.isnan(t[i]))]
            (line,) = ax.plot(
                t[i, order],
                values[name][i, order],
                drawstyle="steps-post" if whole else "default",
                linewidth=1,
                label=name,
                color=first.get_color() if overlaid and first else None,
                **_marks(marked[i, order]),
            )
            line.set(**style)
            if first is not None:
                line.set_label("_nolegend_")
            first = first or line
    return label(ax, "time", "" if overlaid else next(iter(chosen)), overlaid)


def _marks(marked: np.ndarray) -> dict[str, Any]:
    if not 0 < marked.sum() <= _MOST_MARKS:
        return {}
    return {"marker": "o", "markersize": 2.5, "markevery": marked.tolist()}


def _points(
    solution: Solution, model: PDMP | None, names: list[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Times (NaN if unused), marks and values, a row per path.

    Points at one time stand in the order they happen: before, after, saved, final.
    """
    times, marks, values = [], [], []
    if (jumps := solution.jumps) is not None:
        before = solution.variables(model, at="before_jumps")
        after = solution.variables(model, at="after_jumps")
        is_jump = (jumps.kind != JumpKind.NONE) & (jumps.kind != JumpKind.SAMPLE)
        times.append(_interleave(jumps.t, jumps.t))
        marks.append(_interleave(np.zeros_like(is_jump), is_jump))
        values.append({name: _interleave(before[name], after[name]) for name in names})
    if solution.ts is not None:
        reached = np.arange(solution.ts.shape[-1]) < solution.n_saved[:, None]
        times.append(np.where(reached, solution.ts, np.nan))
        marks.append(np.zeros_like(reached))
        values.append(solution.variables(model))
    if solution.saved is None:
        times.append(solution.t_final)
        marks.append(np.zeros(solution.t_final.shape, bool))
        values.append(solution.variables(model, at="end"))
    joined = {name: np.column_stack([part[name] for part in values]) for name in names}
    return np.column_stack(times), np.column_stack(marks), joined


def _interleave(first: Any, second: Any) -> np.ndarray:
    return np.stack([first, second], axis=-1).reshape(len(first), -1)


# In points: the rows share a height of about _HEIGHT, and each tick is from _SHORTEST
# to _TALLEST high.
_HEIGHT, _SHORTEST, _TALLEST = 180, 1.5, 12


def raster(
    solution: Solution,
    *,
    by: Literal["channel", "path"] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a tick at the time of each recorded jump.

    Args:
        solution: One path or many, with a record. Failed paths are left out, with a
            warning.
        by: What a row is. Default: a channel for one path, and a path for many.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
        **style: Passed to `ax.plot`.
    """
    if by not in (None, "channel", "path"):
        raise ValueError(f'`by` must be "channel" or "path", got {by!r}.')
    if (jumps := good_paths(solution).jumps) is None:
        raise ValueError("A raster needs a record. Run the paths with `save_jumps`.")
    by = by or ("channel" if solution.status.size == 1 else "path")
    shown = (jumps.kind != JumpKind.NONE) & (jumps.kind != JumpKind.SAMPLE)
    paths = np.flatnonzero(solution.ok)[np.nonzero(shown)[0]]
    rows = jumps.channel[shown] if by == "channel" else paths
    height = np.clip(_HEIGHT / (rows.max(initial=0) + 1), _SHORTEST, _TALLEST)
    ax = axes(ax)
    (ticks,) = ax.plot(jumps.t[shown], rows, "|", markersize=height)
    ticks.set(**style)
    ax.yaxis.get_major_locator().set_params(integer=True)  # pyright: ignore[reportCallIssue]
    return label(ax, "time", by, False)
