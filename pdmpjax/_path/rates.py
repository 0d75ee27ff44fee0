"""The rates on a path: their checks, their bound, and the choice of a channel."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._model.status import Status
from . import history, stops
from .fusion import pin
from .parts import Parts, add_up, select
from .problem import SUSPECT, Count, Flag, Path, Problem, Scalar

_BLOCK = 12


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


def checked(problem: Problem, path: Path) -> tuple[Path, Parts]:
    """The rates where the path stands. If they look wrong it waits for `inspect`."""
    past = history.past(problem, path, path.t)
    channels = problem.system.rates(path.t, path.xc, path.xd, past)
    if not channels:
        return path, ()
    usable = clipped(channels)
    fine = (deficit(channels) <= path.rate_noise) & (add_up(usable) < jnp.inf)
    if path.thinning is not None:
        fine &= excess(path, channels) <= path.rate_noise
    return path.fail_if(~fine, SUSPECT), usable


def choose(channels: Parts, threshold: Scalar) -> Count:
    """The first channel whose cumulative rate passes `threshold`, else at least their
    number. The sums run in order, so a rate of zero is never chosen."""
    if channels[0].ndim == 0:
        return _count_below(channels, threshold)[0]
    # Choose among blocks, then within the block. `cumsum` is ten times slower on CPU.
    (rates,) = channels
    levels = math.ceil(math.log(rates.size, _BLOCK))
    width = math.ceil(rates.size ** (1 / levels))
    block, channel = jnp.pad(rates, (0, width**levels - rates.size)), jnp.int32(0)
    beyond = jnp.array(False)
    for _ in range(levels):
        blocks = block.reshape(width, -1)
        index, threshold = pin(_count_below(jnp.unstack(blocks.sum(1)), threshold))
        block, channel = blocks[index], channel * width + index
        beyond |= index == width
    return jnp.where(beyond, rates.size, channel)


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
