"""The settings of a fit, and where it stands."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from pdmpjax._engine.gradients.differences import Differences

from .objectives.batch import Batch
from .objectives.experiment import Experiment, Likelihood, Request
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
    # The steps of finite differences, on the unbounded scale. Missing ones are sought.
    steps: dict[str, float] = dataclasses.field(default_factory=dict)
    steps_at: Free | None = None  # the parameters at which `steps` were found
    rounded: tuple[str, ...] = ()  # those in which a series' likelihood is a staircase

    @property
    def has_likelihood(self) -> bool:
        return isinstance(self.experiments[0], Likelihood)

    @property
    def has_series(self) -> bool:
        return any(isinstance(x, Likelihood) and x.is_series for x in self.experiments)

    @property
    def likelihoods(self) -> list[Likelihood]:
        return [each.as_likelihood() for each in self.experiments]

    @property
    def counts(self) -> np.ndarray:
        """For a likelihood, how often each row of each condition occurs."""
        return np.hstack([each.counts for each in self.likelihoods])

    def with_likelihood(self) -> "Setup":
        """The same fit with the likelihood as its loss, whatever its own was."""
        return dataclasses.replace(self, experiments=self.likelihoods)

    def batches(self, request: Request) -> list[list[Batch]]:
        """The batches of `request`, in a list for each condition."""
        count, shares = request.n_batches, [request] * len(self.experiments)
        if request.powers is not None:
            ends = np.cumsum([len(each.counts) for each in self.likelihoods])
            shares = [
                request._replace(powers=x) for x in np.split(request.powers, ends)
            ]
        return [
            each.batches(self.parameters, shares[i], range(i * count, (i + 1) * count))
            for i, each in enumerate(self.experiments)
        ]

    @property
    def difference_step(self) -> float:
        given = self.gradient
        return (given if isinstance(given, Differences) else Differences()).step


class Iterate(NamedTuple):
    free: Free
    optimizer_state: Any
    losses: tuple[float, ...]
