"""A profile likelihood, and a posterior."""

import statistics

import numpy as np

from pdmpjax import Posterior, Profile

from ._common import Axes, axes, label

_BINS = 40


def profile(result: Profile, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a profile likelihood below its top, and the height that bounds an interval.

    Args:
        result: What `FitResult.profile` returned.
        level: The confidence level of the interval.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    if not isinstance(result, Profile):
        raise TypeError(f"`result` must be a px.Profile, got {type(result).__name__}.")
    ax, drops = axes(ax), result.log_likelihood.max() - result.log_likelihood
    drops = (
        drops
        + result._drops[np.abs(result._grid - result.values[drops.argmin()]).argmin()]
    )
    ax.plot(result._grid, -result._drops, color="C0")
    ax.errorbar(result.values, -drops, result.stderr, fmt=".", color="C0")
    height = -(statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2) / 2
    ax.axhline(height, color="gray", linestyle="--", label=f"{100 * level:g}% interval")
    return label(ax, result.name, "log-likelihood below its maximum", True)


def posterior(
    result: Posterior,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the posterior of one parameter as a histogram, or of two as points.

    Args:
        result: What `FitResult.posterior` returned.
        x: A trained scalar, such as `"rate"` or `"rates[1]"`. Default: the first.
        y: A second trained scalar, to draw against `x`.
        ax: The matplotlib axes to draw on, which are returned. Default: a new figure.
    """
    if not isinstance(result, Posterior):
        raise TypeError(
            f"`result` must be a px.Posterior, got {type(result).__name__}."
        )
    named = result._scalars()
    x = next(iter(named)) if x is None else x
    try:
        draws = [named[name] for name in (x, y) if name is not None]
    except KeyError as error:
        raise ValueError(error.args[0]) from None
    ax = axes(ax)
    if y is not None:
        ax.plot(*draws, ".", alpha=0.3, markersize=3)
        return label(ax, x, y, False)
    ax.hist(draws[0], _BINS, density=True, alpha=0.6)
    ends = np.quantile(draws[0], [0.025, 0.975])
    ax.axvspan(*ends, color="gray", alpha=0.15, zorder=0, label="95% interval")
    return label(ax, x, "posterior density", True)
