"""A loss that is one number for a whole batch of snapshots, so reverse mode applies."""

import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._api.expectation import Scored, mark_steps
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.gradients.moving.breaks import along
from pdmpjax._inference.fitting.design import Design
from pdmpjax._inference.fitting.parameters import Free, Parameters, flat_of
from pdmpjax._inference.losses.scores import Scalar
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import Solution

from .batch import Batch
from .paths import Health, Simulated, check_direction, key_of, simulate_scored
from .rows import RowEstimates


class Objective(eqx.Module):
    """A pure function of the free parameters and a key."""

    parameters: Parameters
    design: Design
    target: Any
    n_paths: int = eqx.field(static=True)

    def loss(
        self, run: Simulated, key: PRNGKeyArray, is_exact: bool
    ) -> tuple[Scalar, Health]:
        raise NotImplementedError

    def breakable(self, model: PDMP, path: Solution, key: PRNGKeyArray) -> Any:
        """Values that are discontinuous wherever one path's part of the loss is."""
        raise NotImplementedError

    def value(
        self, free: Free, key: PRNGKeyArray, live: Free | None, check: Any
    ) -> tuple[Scalar, Health]:
        for_paths, for_loss = jax.random.split(key)
        run = simulate_scored(
            self.parameters, free, self.design, for_paths, self.n_paths, live, True
        )
        if live is not None:
            point, health = lax.stop_gradient(free), run.health
            marked = functools.partial(
                self.mark_steps, point, live, run.scored, for_loss
            )
            status = lax.cond(check, marked, lambda: health.status)
            run = run._replace(health=health._replace(status=status))
        return self.loss(run, for_loss, live is not None)

    def mark_steps(
        self, free: Free, live: Free, scored: Scored, key: PRNGKeyArray
    ) -> Array:
        """The paths' status, failed where `observe` or the loss is discontinuous."""

        def seen(path: Solution, shift: Array) -> PyTree:
            # `observe` may read parameters too.
            moved = self.design.at(
                self.parameters, along(free, check_direction(live), shift)
            )
            return self.breakable(for_path(moved, 0), path, key)

        return mark_steps(seen, scored.paths, scored.drift)


@dataclasses.dataclass(frozen=True)
class WholeBatch(Batch):
    objective: Objective

    is_whole: ClassVar[bool] = True

    def run(
        self, free: Free, live: Free | None = None, check: bool = False
    ) -> tuple[RowEstimates, Health]:
        run = compiled(_loss_and_gradient, outermost=True)
        value, gradient, health = jax.device_get(
            run(self.objective, free, self.key, self.place, live, np.array(check))
        )
        log = -np.array([value], float)
        return RowEstimates(log, log, np.ones(1), -flat_of(gradient)[None]), health


def _loss_and_gradient(
    objective: Objective,
    free: Free,
    key: PRNGKeyArray,
    place: Array,
    live: Free | None,
    check: Array,
) -> tuple[Scalar, Free, Health]:
    arguments = free, key_of(key, place), live, check
    if live is None:
        value, health = objective.value(*arguments)
        return value, jax.tree.map(jnp.zeros_like, free), health
    (value, health), gradient = jax.value_and_grad(objective.value, has_aux=True)(
        *arguments
    )
    return value, gradient, health
