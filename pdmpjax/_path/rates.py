"""The rates on a path: their checks, their bound, and the choice of a channel."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._model.status import Status
from . import history, stops
from .fusion import pin
from .parts import Parts, add_up, select
from .problem import SUSPECT, Count, Flag, Path, Problem, Scalar

_MOST_IN_TURN = 16
_ROWS = (8, 7, 6, 5, 4)


class Rates(NamedTuple):
    channels: Parts
    total: Scalar
    intensity: Scalar  # of candidate jumps


class Bound(NamedTuple):
    """The state of thinning."""

    on: Any
    rate: Scalar
    until: Scalar
    n_fictitious: Count


def clipped(channels: Parts) -> Parts:
    """Solver error may push a rate just below zero. NaN is kept."""
    return tuple(jnp.where(rate < 0, 0, rate) for rate in channels)


def intensity(problem: Problem, path: Path, total: Any) -> Scalar:
    """The rate of candidate jumps, given the total rate of the model."""
    sample_rate, _ = problem.method._sampling()
    rate = jnp.asarray(total, path.t.dtype)
    if sample_rate is not None:
        rate += sample_rate
    if path.thinning is not None:
        rate = select(path.thinning.on, path.thinning.rate, rate)
    return rate


def deficit(channels: Parts) -> Any:
    """The sum of the rates that are below zero, as a positive number."""
    return add_up(jnp.where(rate < 0, -rate, 0) for rate in channels)


def excess(path: Path, channels: Parts) -> Any:
    """How far the total rate is above its bound."""
    if path.thinning is None:
        return -jnp.inf
    applies = path.thinning.on & (path.t < path.thinning.until)
    return jnp.where(applies, add_up(channels) - path.thinning.rate, -jnp.inf)


def checked(problem: Problem, path: Path) -> tuple[Path, Rates]:
    """The rates where the path stands. If they look wrong it waits for `inspect`."""
    past = history.past(problem, path, path.t)
    channels = problem.system.rates(path.t, path.xc, path.xd, past)
    usable = clipped(channels)
    # One sum serves as the total and as the check.
    pairs = zip(channels, usable, strict=True)
    total = add_up(jnp.where(r < -path.rate_noise, jnp.inf, use) for r, use in pairs)
    fine = jnp.asarray(total < jnp.inf)
    if path.thinning is not None:
        fine &= excess(path, channels) <= path.rate_noise
    total = jnp.where(fine, total, 0).astype(path.t.dtype)
    rates = Rates(usable, total, intensity(problem, path, total))
    return path.fail_if(~fine, SUSPECT), rates


def choose(channels: Parts, threshold: Scalar) -> Count:
    """The channel whose share of the total holds `threshold`, or their number if none
    does. A rate of zero is never chosen."""
    if channels[0].ndim == 0:
        return _count_below(channels, threshold)[0]
    return _choose_in(channels[0], threshold)[0]


def _choose_in(rates: Float[Array, " n"], threshold: Scalar) -> tuple[Count, Scalar]:
    """Choose a column of the rates, then a row. `cumsum` is ten times slower on CPU."""
    if rates.size <= _MOST_IN_TURN:
        return _count_below(jnp.unstack(rates), threshold)
    n_rows = min(_ROWS, key=lambda n: -rates.size % n)
    table = jnp.pad(rates, (0, -rates.size % n_rows)).reshape(n_rows, -1)
    sums = pin(functools.reduce(operator.add, jnp.unstack(table)))
    column, threshold = pin(_choose_in(sums, threshold))
    row, threshold = _count_below(jnp.unstack(table[:, column]), threshold)
    found = (column < sums.size) & (row < n_rows)
    return jnp.where(found, row * sums.size + column, rates.size), threshold


def _count_below(rates: Sequence[Scalar], threshold: Scalar) -> tuple[Count, Scalar]:
    """How many of the rates fit below the threshold, and what they leave of it."""
    count, left = jnp.int32(0), threshold
    for total in itertools.accumulate(rates):
        fits = total <= threshold
        count, left = count + fits, jnp.where(fits, threshold - total, left)
    return count, left


def rate_of(channels: Parts, channel: Count) -> Scalar:
    if channels[0].ndim:
        return channels[0][channel]
    return add_up(jnp.where(channel == k, rate, 0) for k, rate in enumerate(channels))


def renew_bound(problem: Problem, path: Path, wanted: Flag) -> Path:
    """Ask for a new bound where `wanted`, and wherever the old one has run out."""
    system, old = problem.system, path.thinning
    on = problem.method._thins(system, path.xd)
    rate, valid_for = problem.method._bound(system, path.t, path.xc, path.xd)
    t, rate, valid_for = lax.stop_gradient((path.t, rate, valid_for))
    until = jnp.maximum(t + valid_for, jnp.nextafter(t, jnp.inf))
    if path.n_scheduled is not None:
        until = jnp.minimum(until, stops.next_scheduled(problem, path))
    new = Bound(jnp.asarray(on), rate, jnp.where(on, until, jnp.inf), old.n_fictitious)
    renews = path.running & (wanted | (path.t >= old.until))
    usable = (rate >= 0) & (rate < jnp.inf) & (valid_for > 0)
    path = path.fail_if(renews & on & ~usable & (t < problem.t1), Status.BAD_BOUND)
    return path._replace(thinning=select(renews, new, old))
