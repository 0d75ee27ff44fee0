"""What the loop of a fit asks of an optimiser."""

from typing import Any, NamedTuple

import numpy as np

from pdmpjax._inference.fitting.objectives.evaluate import Evaluation
from pdmpjax._inference.fitting.objectives.experiment import Request
from pdmpjax._inference.fitting.parameters import Free
from pdmpjax._inference.fitting.setup import Iterate, Setup
from pdmpjax._model.status import SimulationError

# Testing `observe` for discontinuities is costly, so it is done this many steps apart.
_STEPS_BETWEEN_CHECKS = 25


class Update(NamedTuple):
    setup: Setup
    free: Free
    state: Any
    loss: float  # before the move, like the gradient
    gradient: np.ndarray
    n_steps: int = 1  # how many of the fit's steps this update stands for
    doubt: str | None = None  # why the fit should not end here


class Optimizer:
    """An optimiser's state is passed in and returned, so that it can be saved."""

    def init(self, setup: Setup, free: Free) -> Any:
        """The first state."""
        raise NotImplementedError

    def request(self, setup: Setup, now: Iterate) -> Request:
        """What to simulate for the next move."""
        raise NotImplementedError

    def step(self, found: Evaluation, now: Iterate) -> Update:
        """The move, given what the request found."""
        raise NotImplementedError


def checked_batches(first_step: int, n_steps: int, per_step: int) -> list[int]:
    """The batches that test `observe` for discontinuities, among those of `n_steps`."""
    return [
        i
        for i in range(n_steps * per_step)
        if (first_step + i // per_step) % _STEPS_BETWEEN_CHECKS == 0
    ]


def require_finite(named: dict[str, Any], words: str) -> None:
    for name, value in named.items():
        if not np.isfinite(value).all():
            raise SimulationError(
                f"There is a NaN or inf in {words.format(name)}. Look for a root or a "
                "logarithm at zero, set `bounds`, or lower the learning rate."
            )
