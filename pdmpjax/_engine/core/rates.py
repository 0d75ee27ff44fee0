"""The rates on a path: their checks, and the choice of a channel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from pdmpjax._compilers.xla.sums import count_below, search_vector
from pdmpjax._engine.core.roles import ExtraDraws, Singular, Tilting

from .parts import Count, Parts, Scalar, add_up
from .path import SUSPECT, Path
from .problem import Problem
from .system import Past

# In float32, a channel is rare if its rate is below about this share of the mean rate.
# A larger rate keeps about 16 of float32's 24 bits in a short sum.
_RARE = 2.0**-8
_EXPONENT_BITS = 0x7F800000  # of a float32


class Rates(NamedTuple):
    channels: Parts
    total: Scalar
    intensity: Scalar  # the rate of draws: `total`, or more under `ExtraDraws`


def total_at(
    problem: Problem, path: Path, t: Scalar, xc: Parts, past: Past | None
) -> ArrayLike:
    return add_up(usable_at(problem, path, t, xc, past))


def usable_at(
    problem: Problem, path: Path, t: Scalar, xc: Parts, past: Past | None
) -> Parts:
    return _usable(path, problem.system.rates(t, xc, path.xd, past))


def _usable(path: Path, channels: Parts) -> Parts:
    """Clip at zero the rates that solver error made negative, and tilt. NaN is kept."""
    return tilted(path, tuple(jnp.where(rate < 0, 0, rate) for rate in channels))


def tilted(path: Path, channels: Parts) -> Parts:
    return path.ask_one(Tilting, lambda each: each.tilted(channels)) or channels


def intensity(problem: Problem, path: Path, total: ArrayLike) -> Scalar:
    """The rate of draws, given the total rate of the model."""
    rate = jnp.asarray(total, path.t.dtype)
    for feature in path.each(ExtraDraws):
        rate = feature.intensity(problem, rate)
    return rate


def checked(problem: Problem, path: Path) -> tuple[Path, Rates]:
    """The path and its present rates. A rate out of range makes the path SUSPECT."""
    past = path.past(problem, path.t)
    t, xc = path.ask_one(Singular, lambda x: x.just_after(path)) or (path.t, path.xc)
    channels = problem.system.rates(t, xc, path.xd, past)
    usable = _usable(path, channels)
    # One sum serves as the total and as the check.
    pairs = zip(channels, usable, strict=True)
    total = add_up(jnp.where(r < -path.rate_noise, jnp.inf, use) for r, use in pairs)
    fine = jnp.asarray(total < jnp.inf)
    for excess in path.ask(ExtraDraws, lambda each: each.excess(path, channels)):
        fine &= excess <= path.rate_noise
    total = jnp.where(fine, total, 0).astype(path.t.dtype)
    rates = Rates(usable, total, intensity(problem, path, total))
    return path.fail_if(~fine, SUSPECT), rates


def choose(channels: Parts, threshold: Scalar) -> Count:
    """The channel whose share of the total holds `threshold`, or else the number of
    channels.

    With a threshold that is uniform below the rate of draws, this is sampling by
    inversion. A rate of zero is never chosen. What thinning's bound adds to the total
    lies past the last channel.
    """
    if threshold.dtype == jnp.float32 and sum(part.size for part in channels) > 1:
        channels, threshold = _rare_first(channels, threshold)
    if channels[0].ndim == 0:
        return count_below(channels, threshold)[0]
    return search_vector(channels[0], threshold)[0]


def _rare_first(channels: Parts, threshold: Scalar) -> tuple[Parts, Scalar]:
    """Narrow the choice of a channel to either the rare channels or the others.

    A running sum would round a rare channel away. Floats are finest near zero, so the
    rare channels take the start of the range. Returns the rates of the group that holds
    `threshold`, with the other rates at zero, and the threshold within that group.
    """
    level = rare_level(add_up(channels), sum(part.size for part in channels))
    rare_total = add_up(jnp.where(rate < level, rate, 0) for rate in channels)
    is_rare = threshold < rare_total
    group = tuple(jnp.where((rate < level) == is_rare, rate, 0) for rate in channels)
    return group, jnp.where(is_rare, threshold, threshold - rare_total)


def rare_level(total: Scalar, n_channels: int) -> Scalar:
    """The rate below which a channel is rare. The level follows `total` in powers of
    two, so that few jumps move a channel to the other group."""
    exponent = lax.bitcast_convert_type(total, jnp.int32) & _EXPONENT_BITS
    return lax.bitcast_convert_type(exponent, jnp.float32) * (2 * _RARE / n_channels)


def rate_of(channels: Parts, channel: Count) -> Scalar:
    if channels[0].ndim:
        return channels[0][channel]
    return add_up(jnp.where(channel == k, rate, 0) for k, rate in enumerate(channels))
