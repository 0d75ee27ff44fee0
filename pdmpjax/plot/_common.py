"""What every plot does first: find its axes, its paths and its variables."""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from pdmpjax import PDMP, Solution, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Names = str | Sequence[str] | None

_NAMES_SHOWN = 12
_UNLABELLED = re.compile(r"|None|_nolegend_|_child\d+")


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, from the extra `plot`: pip install 'pdmpjax[plot]'"
        ) from error
    return plt.subplots(figsize=(6.4, 3.6), layout="constrained")[1]


def good_paths(solution: Solution, most: int | None = None) -> Solution:
    """The first paths that did not fail, along one path axis."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"`solution` must be a px.Solution, got {type(solution).__name__}."
        )
    ok = np.asarray(solution.ok)
    if not ok.all():
        cause = Status(int(np.asarray(solution.status)[~ok][0])).message
        if not ok.any():
            raise ValueError(f"No path reached its end, so none is drawn. {cause}")
        warnings.warn(
            f"{np.sum(~ok):,} of {ok.size:,} paths did not reach their end and are "
            f"left out, which can bias the plot. {cause}",
            stacklevel=3,
        )
    if ok.ndim == 0:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], solution)
    chosen = ok & (np.cumsum(ok).reshape(ok.shape) <= (most or ok.size))
    solution = jax.tree.map(np.asarray, solution)
    return solution if ok.ndim == 1 and chosen.all() else solution.path(chosen)


def choose(solution: Solution, model: PDMP | None, names: Names) -> dict[str, bool]:
    """The variables to draw, and whether each takes whole numbers only."""
    known = solution.variables(model, at="end" if solution.saved is None else "saves")
    if names is None:
        names = list(known)[:1]
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise ValueError("There is no variable to draw.")
    if unknown := [name for name in names if name not in known]:
        listed = ", ".join(list(known)[:_NAMES_SHOWN])
        more = ", ..." if len(known) > _NAMES_SHOWN else ""
        hint = " Pass the model to use its `observables`." if model is None else ""
        raise ValueError(
            f"No variable is named {unknown[0]!r}. There are: {listed}{more}.{hint}"
        )
    return {name: known[name].dtype.kind in "biu" for name in names}


def shared_times(solution: Solution) -> np.ndarray:
    if solution.ts is None or solution.ts.size == 0:
        raise ValueError("This plot needs saved states. Run the paths with `ts`.")
    ts = np.atleast_2d(solution.ts)
    if np.any(ts != ts[0]):
        raise ValueError("This plot needs the same `ts` on every path.")
    return ts[0]


def label(ax: Axes, x: str, y: str, legend: bool) -> Axes:
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    if legend:
        _legend(ax)
    return ax


def _legend(ax: Axes) -> None:
    """Draw a legend, with the labels that begin with `_`, which matplotlib hides."""
    artists = (*ax.lines, *ax.patches, *ax.collections)
    shown = [x for x in artists if not _UNLABELLED.fullmatch(str(x.get_label()))]
    shown += [x for x in ax.get_legend_handles_labels()[0] if x not in shown]
    # Left to its default, `loc` warns when the search is slow.
    legend = ax.legend(shown, ["-"] * len(shown), loc="best", fontsize="small")
    for text, artist in zip(legend.get_texts(), shown, strict=True):
        text.set_text(str(artist.get_label()))
