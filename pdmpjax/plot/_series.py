"""What a filter found, and a fitted model against its time series."""

from collections.abc import Hashable

import numpy as np

from pdmpjax import PDMP, FilterResult, FitResult

from ._bands import bands
from ._common import Axes, Names, axes, label

_MOST_INDIVIDUALS = 6
_OF_FILTER = {"log_likelihoods": "log-likelihood", "ess": "effective particles"}


def filtered(
    result: FilterResult,
    model: PDMP | None = None,
    variables: Names = None,
    *,
    individual: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the filtered state of one individual: its mean, and bands around it.

    For the state given all the data, draw `bands` or `paths` of `result.smooth(...)`.

    Args:
        result: What `px.particle_filter` returned.
        model: Its `observables` name the variables.
        variables: As for `bands`. Or `"log_likelihoods"` or `"ess"`, which show the
            measurements that the model explains badly, for all individuals.
        individual: The label of one of several. Default: the first.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    if not isinstance(result, FilterResult):
        raise TypeError(
            "`result` must be what px.particle_filter returns, got "
            f"{type(result).__name__}."
        )
    if isinstance(variables, str) and variables in _OF_FILTER:
        rows = result._chosen(individual)
        ts, values = (
            np.atleast_2d(x)[rows] for x in (result.ts, getattr(result, variables))
        )
        ax = axes(ax)
        ax.plot(ts.ravel(), values.ravel(), ".", alpha=max(len(rows) ** -0.25, 0.2))
        return label(ax, "time", _OF_FILTER[variables], False)
    if individual is None and result.individuals is not None:
        individual = result.individuals[0].item()
    return bands(result._filtered(individual), model, variables, ax=ax)


def draw_series(
    ax: Axes, result: FitResult, condition: int, simulated: np.ndarray, data: np.ndarray
) -> None:
    """Draw the data over the model's median and 90% band. `simulated` has the axes
    (path, time), and `data` has an entry for each row of the series."""
    series = result.conditions[condition].data
    ts, records = np.atleast_2d(series.ts), series._records
    shown = np.linspace(0, len(ts) - 1, min(len(ts), _MOST_INDIVIDUALS)).round()
    for turn, i in enumerate(shown.astype(int)):
        used, color = np.isfinite(ts[i]), f"C{turn}"
        name = "fitted model" if series.individuals is None else series.individuals[i]
        if len(paths := simulated[i :: len(ts), used]):
            low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
            ax.fill_between(
                ts[i, used], low, high, alpha=0.15, linewidth=0, color=color
            )
            ax.plot(ts[i, used], median, label=str(name), color=color)
        own = records.who == i
        ax.plot(records.times[own], data[own], ".", color=color)
    ax.set_title("model: median and 90% band     points: data", fontsize="small")


def draw_waits(ax: Axes, waits: np.ndarray, is_event: np.ndarray) -> Axes:
    """A Kolmogorov-Smirnov plot, by Kaplan and Meier's estimate for censored waits."""
    from scipy import stats

    levels = stats.CensoredData.right_censored(-np.expm1(-waits), ~is_event)
    found = stats.ecdf(levels).cdf
    width, ends = stats.kstwo.ppf(0.95, max(is_event.sum(), 1)), np.array([0, 1])
    ax.fill_between(ends, ends - width, ends + width, alpha=0.2, label="95% band")
    ax.step(found.quantiles, found.probabilities, where="post", label="rescaled waits")
    ax.set(xlim=ends, ylim=ends)
    return label(ax, "exponential probability", "cumulative share", True)
