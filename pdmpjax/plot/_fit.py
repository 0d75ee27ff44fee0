"""A fitted model against its data, and the history of the loss."""

from typing import Any

import jax
import numpy as np

from pdmpjax import Events, FitResult, Histogram, TimeSeries

from ._common import Axes, axes, label
from ._series import draw_series, draw_waits

_MOST_TIMES = 6
_LEVELS = np.linspace(0, 1, 401)


def fit(
    result: FitResult,
    variable: str | None = None,
    *,
    condition: int = 0,
    n_paths: int = 10_000,
    ax: Axes | None = None,
) -> Axes:
    """Draw the distribution functions of the data and of the fitted model.

    For time series it draws the data over time, with the model's median and 90% band.
    Of more than six times, or six individuals, six are drawn. For events it draws the
    distribution of their rescaled waits against the exponential.

    Args:
        result: What `px.fit` returned.
        variable: A name that `observe` gives, with an index as in `"x[1]"` for part of
            an array. A plain array is named `observed`. Default: the first.
        condition: Which of several conditions to draw.
        n_paths: How many paths of the fitted model to simulate.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    _check(result)
    key = jax.random.key(0)
    if any(isinstance(x.data, Events) for x in result.conditions[condition:][:1]):
        return draw_waits(
            axes(ax), *result.rescaled_waits(key=key, condition=condition)
        )
    simulated = _scalars(result.sample(key=key, n_paths=n_paths, condition=condition))
    variable = next(iter(simulated)) if variable is None else variable
    if variable not in simulated:
        raise ValueError(
            f"No variable is named {variable!r}. There are: {', '.join(simulated)}."
        )
    own, ax = result.conditions[condition], axes(ax)
    if isinstance(own.data, TimeSeries):
        rows = jax.tree.map(lambda x: x[:, None], own.data._records.values)
        draw_series(
            ax, result, condition, simulated[variable], _scalars(rows)[variable]
        )
        return label(ax, "time", variable, True)
    shown = np.linspace(0, len(own.ts) - 1, min(len(own.ts), _MOST_TIMES))
    for i, k in enumerate(shown.round().astype(int)):
        _draw_data(ax, own.data, variable, k, len(own.ts), f"C{i}")
        model = simulated[variable][:, k]
        ax.step(*_cdf(model), where="post", color=f"C{i}", label=f"t = {own.ts[k]:g}")
    ax.set_title("thin: fitted model     thick: data", fontsize="small")
    return label(ax, variable, "cumulative probability", True)


def loss(result: FitResult, *, ax: Axes | None = None) -> Axes:
    """Draw the loss at each step, and its running median.

    The axis is logarithmic down to the noise, and linear around zero.

    Args:
        result: What `px.fit` returned.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    _check(result)
    losses = result.losses
    if not len(losses):
        raise ValueError("This fit took no step, so it has no loss to draw.")
    reach = max(len(losses) // 40, 1)
    steps = range(len(losses))
    smooth = [np.median(losses[max(i - reach, 0) : i + reach + 1]) for i in steps]
    ax = axes(ax)
    ax.plot(losses, color="C0", alpha=0.35, linewidth=0.8, label="each step")
    ax.plot(smooth, color="C0", label="running median")
    noise = np.abs(losses[-4 * reach :]).max() or 1
    ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(noise)))
    return label(ax, "step", "loss", True)


def _check(result: FitResult) -> None:
    if not isinstance(result, FitResult):
        raise TypeError(
            f"`result` must be what px.fit returns, got {type(result).__name__}."
        )


def _scalars(samples: Any) -> dict[str, np.ndarray]:
    named = samples if isinstance(samples, dict) else {"observed": samples}
    split = {}
    for name, values in named.items():
        values = np.asarray(values, float)
        for index in np.ndindex(values.shape[2:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            split[f"{name}{suffix}"] = values[(..., *index)]
    return split


def _cdf(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.quantile(values, _LEVELS, method="inverted_cdf"), _LEVELS


def _draw_data(
    ax: Axes, data: Any, variable: str, k: int, n_times: int, color: str
) -> None:
    if isinstance(data, Histogram):
        below = np.cumsum(data.counts[k])[:-1] / data.counts[k].sum()
        ax.plot(data.edges[1:-1], below, "o", color=color, alpha=0.4)
        return
    named = _scalars(data) if isinstance(data, dict | np.ndarray | jax.Array) else {}
    if len(named) == 1 and not isinstance(data, dict):
        named = {variable: named.popitem()[1]}
    values = named.get(variable)
    if values is None or values.ndim != 2 or values.shape[1] != n_times:
        raise ValueError(
            f"The data of this fit are not samples of {variable}. Draw "
            "`result.sample(key=key)` beside them instead."
        )
    if (known := values[np.isfinite(values[:, k]), k]).size:
        ax.step(*_cdf(known), where="post", color=color, alpha=0.3, linewidth=5)
