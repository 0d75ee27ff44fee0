"""The settings of a fit, and where it stands."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from .._gradients.differences import Differences
from .._losses.histogram import BinnedDistance
from .._losses.targets import Loss
from .conditions import Experiment
from .laws.rows import Likelihood, distinct_rows
from .laws.scoring import MOST_SCORED, start_scoring
from .optimizer import default_optimizer
from .parameters import Free, Parameters


@dataclasses.dataclass(frozen=True)
class Setup:
    """What stays the same while the steps `first` to `last` are taken."""

    parameters: Parameters
    experiments: list[Experiment]
    optimizer: optax.GradientTransformation | None
    key: PRNGKeyArray
    n_paths: int
    first: int
    last: int
    gradient: Differences | str | None
    differenced: tuple[str, ...]  # the parameters whose gradient goes by differences
    settled_at: Free | None = None  # where the burn-in was last found
    pace: float = 1.0  # a factor on the default steps, which falls if they lead astray

    @property
    def has_likelihood(self) -> bool:
        return isinstance(self.experiments[0].loss, Likelihood)

    @property
    def counts(self) -> np.ndarray:
        """For a likelihood, how often each row of each condition occurs."""
        return np.hstack([each.target.counts for each in self.experiments])

    @property
    def is_scoring(self) -> bool:
        few = self.parameters.size <= MOST_SCORED
        return self.has_likelihood and few and self.optimizer is None

    @property
    def difference_step(self) -> float:
        given = self.gradient
        return (given if isinstance(given, Differences) else Differences()).step


class Iterate(NamedTuple):
    free: Free
    optimizer_state: Any
    losses: tuple[float, ...]


def optimizer_of(setup: Setup, free: Free) -> optax.GradientTransformation:
    return default_optimizer(free) if setup.optimizer is None else setup.optimizer


def first_state(setup: Setup, free: Free) -> Any:
    """Of the optimiser."""
    if setup.is_scoring:
        return start_scoring(setup.parameters.size, len(setup.counts))
    return optimizer_of(setup, free).init(free)


def with_likelihood(setup: Setup) -> Setup:
    """The same fit with the likelihood as its loss, whatever its own was."""

    def scored(each: Experiment) -> Experiment:
        if not isinstance(each.loss, Loss) or isinstance(each.loss, BinnedDistance):
            raise ValueError(
                "A log-likelihood needs samples as the data, and a built-in loss."
            )
        return each._replace(
            loss=Likelihood(), target=distinct_rows(each.condition.data)
        )

    if setup.has_likelihood:
        return setup
    return dataclasses.replace(setup, experiments=list(map(scored, setup.experiments)))
