"""Snapshots that are fitted by a distance, or by a loss of the user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._api.arguments import as_parameters
from pdmpjax._compilers.trace.walk import depends_on_first
from pdmpjax._inference.data import samples
from pdmpjax._inference.fitting.parameters import Parameters
from pdmpjax._inference.losses.histogram import BinnedDistance
from pdmpjax._inference.losses.scores import Scalar, weights
from pdmpjax._inference.losses.targets import Loss
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.solution import Solution

from .batch import Batch
from .experiment import Experiment, Request
from .paths import Health, Simulated
from .snapshots import Snapshots
from .whole import Objective, WholeBatch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Distance(Experiment):
    loss: Loss | Callable
    target: Any = None  # the data, as the loss takes them

    @property
    def size(self) -> float:
        return float(self.target.size.sum()) if isinstance(self.loss, Loss) else 1.0

    @property
    def has_samples(self) -> bool:
        return isinstance(self.loss, Loss) and not isinstance(self.loss, BinnedDistance)

    def batches(
        self, parameters: Parameters, request: Request, numbers: range
    ) -> list[Batch]:
        own = _Distance(parameters, self.design, self.target, request.size, self.loss)
        return [WholeBatch(request.key, request.step, i, own) for i in numbers]

    def as_likelihood(self) -> Snapshots:
        if not self.has_samples:
            raise ValueError(
                "A log-likelihood needs samples as the data, and a built-in loss."
            )
        return Snapshots.of(self)


def with_targets(experiments: list[Experiment]) -> list[Experiment]:
    """Samples are padded to one length, so that conditions share compiled code."""
    matrices = {
        i: samples.as_matrix(each.condition.data)
        for i, each in enumerate(experiments)
        if isinstance(each, Distance) and each.has_samples
    }
    rows = max(map(len, matrices.values()), default=0)

    def target(i: int, each: Distance) -> Any:
        if isinstance(each.loss, BinnedDistance):
            return each.loss.target(each.condition.data)
        if isinstance(each.loss, Loss):
            return each.loss._target(samples.pad(matrices[i], rows))
        return as_parameters(each.condition.data)

    return [
        each.replace(target=target(i, each)) if isinstance(each, Distance) else each
        for i, each in enumerate(experiments)
    ]


class _Distance(Objective):
    distance: Loss | Callable

    def loss(
        self, run: Simulated, key: PRNGKeyArray, is_exact: bool
    ) -> tuple[Scalar, Health]:
        values, score, health, *_ = run
        if isinstance(self.distance, Loss):
            x = samples.as_matrix(values, jnp).astype(score.dtype)
            return self.distance._total(x, score, self.target, key), health
        own = _own_loss(self.distance, values, weights(score), self.target, is_exact)
        return own, health

    def breakable(self, model: PDMP, path: Solution, key: PRNGKeyArray) -> Any:
        ts = self.design.times
        values = self.design.observer.along(model, ts, path.xc, path.xd, key)
        if isinstance(self.distance, Loss):
            return values
        alone = jax.tree.map(lambda x: x[None], values)
        return self.distance(alone, jnp.ones((1, len(ts)), ts.dtype), self.target)


def _own_loss(
    loss: Callable, values: PyTree, weights: Array, data: PyTree, is_exact: bool
) -> Scalar:
    value = jnp.asarray(loss(values, weights, data))
    if value.shape != ():
        raise ValueError(f"`loss` must return a scalar, got shape {value.shape}.")
    fixed, weights = lax.stop_gradient((values, weights))
    if is_exact and not depends_on_first(lambda w: loss(fixed, w, data), weights):
        raise ValueError(
            "`loss` does not use its weights, so its gradient would be biased. Write "
            "each mean over paths as a weighted sum: (weights * simulated).sum(0)."
        )
    return value
