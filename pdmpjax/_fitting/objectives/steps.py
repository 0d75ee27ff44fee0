"""The step of each parameter whose gradient goes by differences."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._gradients.differences import AGREEMENT
from ..._gradients.step_search import Reading, Search, find_slope
from ..parameters import Free
from ..setup import Setup
from .batch import directions, shifted
from .experiment import PATHS_PER_BATCH, Request

# The noise is read from the spread between at least so many batches.
N_GROUPS = 8
# On the unbounded scale. It is a factor of 1.5 for a positive parameter.
_LONGEST = 0.4


def find_steps(
    setup: Setup, free: Free, key: PRNGKeyArray, powers: np.ndarray | None = None
) -> dict[str, float]:
    """On the unbounded scale."""
    if not setup.differenced:
        return {}
    free, size = jax.device_get(free), min(setup.n_paths, PATHS_PER_BATCH)
    request = Request(key, 0, N_GROUPS, size, setup.has_likelihood, powers)
    batches = [batch for own in setup.batches(request) for batch in own]

    def read(point: Free) -> Reading:
        results = [batch.watched(point) for batch in batches]
        # The batches of one condition come in a row.
        losses = np.array([x for x, _ in results], float)
        groups = losses.reshape(len(setup.experiments), -1).T
        is_ok = np.isfinite(groups).all() and not any(x.is_bad for _, x in results)
        return Reading(None, groups, np.asarray(is_ok))  # pyright: ignore[reportArgumentType]

    centre = read(free)
    floor = 100 * np.finfo(next(iter(free.values())).dtype).eps * np.abs(centre.watched)
    first: Any = np.float64(setup.difference_step)
    longest: Any = max(_LONGEST, first)
    search = Search(first, longest, AGREEMENT, lambda _: floor.mean(0))

    def step(name: str, direction: np.ndarray) -> float:
        def along(offset: Any) -> Reading:
            return read(shifted(free, name, offset * direction))

        return float(find_slope(along, centre, search, is_traced=False).step)

    random = np.random.default_rng(0)
    return {
        name: min(step(name, x) for x, _ in directions(free[name], random))
        for name in setup.differenced
    }
