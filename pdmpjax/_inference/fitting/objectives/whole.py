"""A loss that is one number for a whole batch of snapshots, so reverse mode applies."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from pdmpjax._api.expectation import Scored, mark_steps
from pdmpjax._compilers.xla.compile import compiled
from pdmpjax._engine.gradients.moving.breaks import along
from pdmpjax._inference.fitting.design import Design
from pdmpjax._inference.fitting.parameters import Free, Parameters
from pdmpjax._inference.losses.scores import Scalar
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import Solution

from .batch import Batch, live
from .paths import Health, Simulated, check_direction, key_of, simulate_scored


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

    def exact(
        self, free: Free, names: set[str], check: bool
    ) -> tuple[Any, Any, Health]:
        arguments = self.key, self.place, live(free, names), np.array(check)
        run = compiled(_with_gradient, outermost=True)
        return jax.device_get(run(self.objective, free, *arguments))

    def loss(self, free: Free) -> tuple[Any, Health]:
        run = compiled(_loss_alone, outermost=True)
        return jax.device_get(run(self.objective, free, self.key, self.place))


def _with_gradient(
    objective: Objective,
    free: Free,
    key: PRNGKeyArray,
    batch: Array,
    live: Free,
    check: Array,
) -> tuple[Scalar, Free, Health]:
    differentiated = jax.value_and_grad(objective.value, has_aux=True)
    (value, health), gradient = differentiated(free, key_of(key, batch), live, check)
    return value, gradient, health


def _loss_alone(
    objective: Objective, free: Free, key: PRNGKeyArray, batch: Array
) -> tuple[Scalar, Health]:
    return objective.value(free, key_of(key, batch), None, False)
