"""What a fit asks of one condition, whatever the kind of its data.

A new kind of data is a subclass of `Experiment` in a file of its own. It says how to
split a request into batches, which run on threads, and how to add their results up.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from pdmpjax._api.ensemble import check_size
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.core.outputs import as_solution
from pdmpjax._engine.run.population import Population, drawn
from pdmpjax._engine.run.run import run_or_restart
from pdmpjax._engine.run.runner import Attempt
from pdmpjax._inference.fitting.design import Condition, Design
from pdmpjax._inference.fitting.parameters import Free, Parameters, free_of
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.status import SimulationError

from .batch import Batch
from .paths import diagnose, observations
from .rows import RowEstimates

# A fixed size, so that a result depends on the number of neither cores nor devices.
PATHS_PER_BATCH = 1024


class Request(NamedTuple):
    """How much to simulate for each condition, and on which random numbers."""

    key: PRNGKeyArray
    step: int  # picks the random numbers, together with the key
    n_batches: int
    size: int  # the paths in one batch
    # For a likelihood, give each row of the data its own estimate and score.
    by_row: bool = False
    powers: np.ndarray | None = None  # of the rows; see `optimizers/trust_region.py`
    checked: Sequence[int] = (0,)  # the batches that test `observe` for discontinuities
    with_gradient: bool = True


@dataclasses.dataclass(frozen=True)
class Experiment:
    """One condition. `condition` has its `ts` filled in, and its data as arrays."""

    condition: Condition
    design: Design
    paired: bool  # whether a sample may hold the same individual at every time
    t0: float
    columns: dict[str, str]  # of a table, by what was taken from them
    burn_ins: tuple = (None, None)  # before the first time, and after the last
    # Each traces one of the user's functions, and drops stale code if that has changed.
    refreshers: tuple[Callable[[], object], ...] = ()

    def refresh(self) -> None:
        for each in self.refreshers:
            each()

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def attempting(self, attempt: Attempt) -> Self:
        return self.replace(design=dataclasses.replace(self.design, attempt=attempt))

    @property
    def size(self) -> float:
        """The number of measurements, which is the condition's weight in the loss."""
        raise NotImplementedError

    def batches(
        self, parameters: Parameters, request: Request, numbers: range
    ) -> list[Batch]:
        """A batch for each of `numbers`, which no other condition uses."""
        raise NotImplementedError

    def mean(self, parts: list[RowEstimates], like: Free) -> tuple[float, Free]:
        """The loss and its gradient, from the single row that each batch gave."""
        with np.errstate(invalid="ignore", over="ignore"):
            logs, _, _, scores = (np.mean(x, 0) for x in zip(*parts, strict=True))
            return -float(logs[0]), free_of(-scores[0], like)

    def sample(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int
    ) -> PyTree:
        """Simulated observations, of shape `(n_paths, times, ...)`."""
        for_paths, for_noise = jax.random.split(key)
        model = drawn(model, for_paths, n_paths)
        job = self.design.job(model, for_paths, n_paths)
        check_size(job)
        paths = as_solution(job.problem, run_or_restart(job)[1])
        observe = compiled(observations, outermost=False)
        values, health = observe(self.design, model, paths, for_noise)
        if cause := diagnose(health, model):
            raise SimulationError(cause, paths)
        return values

    def as_likelihood(self) -> "Likelihood":
        """The same data, with the likelihood as their loss."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Likelihood(Experiment):
    """Data whose log-likelihood is a sum over rows, each with a score of its own."""

    # A series may have few rows to fix the parameters, and its batches are costly.
    is_series: ClassVar[bool] = False

    @property
    def counts(self) -> np.ndarray:
        """How often each row occurs."""
        raise NotImplementedError

    @property
    def size(self) -> float:
        return float(self.counts.sum())

    def rows(self, parts: list[RowEstimates]) -> RowEstimates:
        """The estimates of several batches, as if their paths had been one."""
        raise NotImplementedError

    def guiding(self, rows: RowEstimates) -> RowEstimates:
        """`rows`, with a score that leads towards each row that no path gave."""
        return rows

    @property
    def which(self) -> np.ndarray:
        """The row of each individual or sample, and -1 for one with no data."""
        raise NotImplementedError

    def refined(self, parts: list[RowEstimates]) -> Self:
        """This experiment, with larger batches if `parts` are too noisy to pool."""
        return self

    def doubt(self, parts: list[RowEstimates]) -> str | None:
        """Why these estimates may be far off."""

    def total(
        self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int, throw: bool
    ) -> Float[Array, ""]:
        """The log-likelihood, as a pure function."""
        raise NotImplementedError

    def as_likelihood(self) -> "Likelihood":
        return self


def mean_of_rows(
    counts: np.ndarray, rows: RowEstimates, like: Free
) -> tuple[float, Free]:
    """Minus the mean log-likelihood of the rows that paths gave, and its gradient."""
    reached = (rows.logs > -np.inf) & (counts > 0)
    if not reached.any():
        return np.inf, {}
    value = -np.average(rows.logs[reached], weights=counts[reached])
    return float(value), free_of(-counts @ rows.scores / counts.sum(), like)
