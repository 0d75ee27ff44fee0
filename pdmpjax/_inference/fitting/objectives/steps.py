"""The step of each parameter whose gradient goes by differences."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pdmpjax._engine.gradients.differences import AGREEMENT
from pdmpjax._engine.gradients.step_search import Reading, Search, find_slope
from pdmpjax._inference.fitting.parameters import Free
from pdmpjax._inference.fitting.setup import Setup

from .batch import directions, shifted
from .experiment import PATHS_PER_BATCH, Request

# The noise is estimated from the spread between this many batches.
N_GROUPS = 8
# The longest step, on the unbounded scale: a factor of 1.5 for a positive parameter.
_LONGEST = 0.4
# The shortest offset that `_stair` tries. The stairs of a rounded count in the hundreds
# are too narrow to be reported, but they are also narrower than any step.
_SHORTEST_STAIR = 1e-3


def _reader(
    setup: Setup, key: PRNGKeyArray, powers: np.ndarray | None, count: int = N_GROUPS
) -> Callable[[Free], Reading]:
    """A function that gives the loss of each of `count` batches, on fixed draws."""
    size = min(setup.n_paths, PATHS_PER_BATCH)
    request = Request(key, 0, count, size, setup.has_likelihood, powers)
    batches = [batch for own in setup.batches(request) for batch in own]

    def read(point: Free) -> Reading:
        rows, healths = zip(*(batch.run(point) for batch in batches), strict=True)
        # The batches of one condition are consecutive.
        losses = np.array([x.loss(own) for x, own in zip(batches, rows, strict=True)])
        groups = losses.astype(float).reshape(len(setup.experiments), -1).T
        is_ok = np.isfinite(groups).all() and not any(x.is_bad for x in healths)
        return Reading(None, groups, np.asarray(is_ok))  # pyright: ignore[reportArgumentType]

    return read


def with_steps(
    setup: Setup, free: Free, key: PRNGKeyArray, powers: np.ndarray | None
) -> Setup:
    steps, stairs = find_steps(setup, free, key, powers), {}
    if setup.has_series:
        many, one = _reader(setup, key, powers), _reader(setup, key, powers, 1)
        for name, step in steps.items():
            ways = [x for x, _ in directions(free, name, np.random.default_rng(0))]
            lines = [functools.partial(_along, free, way) for way in ways]
            widened = min(_widened(functools.partial(x, many), step) for x in lines)
            stairs[name] = max(_stair(functools.partial(x, one)) for x in lines)
            steps[name] = max(widened, stairs[name])
    rounded = tuple(name for name, width in stairs.items() if width)
    return dataclasses.replace(setup, steps=steps, steps_at=free, rounded=rounded)


def _along(free: Free, way: np.ndarray, read: Callable, offset: Any) -> Reading:
    return read(shifted(free, offset * way))


def _widened(read: Callable[[float], Reading], step: float) -> float:
    """Doubles `step` until it is about a standard error long, so that the second
    difference of the log-likelihood is about 1. Resampling makes a filter's draws
    differ between the two sides, so a shorter difference would be all noise."""
    centre = read(0.0)
    while 2 * step <= _LONGEST:
        sides = read(2 * step), read(-2 * step)
        bends = (sides[0].watched + sides[1].watched - 2 * centre.watched).sum(1)
        least = abs(bends.mean()) - 2 * bends.std() / np.sqrt(len(bends) - 1)
        if not (sides[0].is_ok and sides[1].is_ok and least < 2):
            break
        step *= 2
    return step


def _stair(read: Callable[[float], Reading]) -> float:
    """The width over which the loss is constant, as where a count is rounded, or zero.

    A shorter step would see a slope of zero at most places, and a spike at the others.
    """
    centre = read(0.0).watched

    def is_same(offset: float) -> bool:
        return np.array_equal(read(offset).watched, centre)

    def reach(sign: int) -> float:
        same, other = _SHORTEST_STAIR, 4 * _LONGEST
        if not is_same(sign * same):
            return 0.0
        while other > 1.1 * same:
            middle = np.sqrt(same * other)
            same, other = (middle, other) if is_same(sign * middle) else (same, middle)
        return float(other)

    width = reach(1) + reach(-1)
    return width if 4 * _SHORTEST_STAIR < width < 4 * _LONGEST else 0.0


def find_steps(
    setup: Setup, free: Free, key: PRNGKeyArray, powers: np.ndarray | None = None
) -> dict[str, float]:
    """The step for each differenced parameter, on the unbounded scale."""
    if not setup.differenced:
        return {}
    free, read = jax.device_get(free), _reader(setup, key, powers)
    centre = read(free)
    floor = 100 * np.finfo(next(iter(free.values())).dtype).eps * np.abs(centre.watched)
    first: Any = np.float64(setup.difference_step)
    longest: Any = max(_LONGEST, first)
    search = Search(first, longest, AGREEMENT, lambda _: floor.mean(0))

    def step(way: np.ndarray) -> float:
        along = functools.partial(_along, free, way, read)
        return float(find_slope(along, centre, search, is_traced=False).step)

    random = np.random.default_rng(0)
    return {
        name: min(step(way) for way, _ in directions(free, name, random))
        for name in setup.differenced
    }
