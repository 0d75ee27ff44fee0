"""Fresh paths with their scores, what is seen of them, and what went wrong."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from pdmpjax._api.expectation import Scored, scored_paths
from pdmpjax._engine.gradients.differences import Coupled
from pdmpjax._engine.gradients.tangents import direction_weights
from pdmpjax._engine.run.population import Population, drawn
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.data.observe import LAW_GAVE_NAN
from pdmpjax._inference.data.samples import as_matrix
from pdmpjax._inference.fitting.design import Design
from pdmpjax._inference.fitting.parameters import Free, Parameters
from pdmpjax._model.faults import OUT_OF_RANGE
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import Solution, explain
from pdmpjax._model.status import Status
from pdmpjax._model.structure import remedies_of

ENDED_EARLY = (
    "A path ended{} before the last of `ts`, so it has no state to observe. Let the "
    "model rest in an absorbing state instead of ending."
)


class Health(NamedTuple):
    """All that is needed to say why a batch is of no use."""

    status: Int[Array, " paths"]
    t_final: Float[Array, " paths"]
    complete: Bool[Array, " paths"]
    finite: Any = True
    has_law: Any = True  # no log-probability was NaN

    @property
    def is_bad(self) -> bool:
        is_whole = self.complete.all() and self.finite and self.has_law
        return bool(self.status.any() or not is_whole)


def health_of(paths: Solution) -> Health:
    assert paths.ts is not None
    return Health(paths.status, paths.t_final, paths.n_saved == len(paths.ts))


def diagnose(health: Health, model: PDMP | Population) -> str:
    """The cause and the remedy, or "" if all is well."""
    status, t_final, complete, finite, has_law = map(np.asarray, health)
    if status.any():
        hint = " Here that function is `observe`, or your own `loss`."
        at_a_step = np.any(status == Status.DISCONTINUOUS_FUNCTION)
        return explain(status, t_final, remedies_of(model)) + (
            hint if at_a_step else ""
        )
    if not complete.all():
        return ENDED_EARLY.format(f" at t = {t_final[~complete][0]:.9g},")
    if not has_law:
        return LAW_GAVE_NAN
    cause = f"`observe` gave NaN or inf. Check it for log(0) or 0/0. {OUT_OF_RANGE}"
    return "" if finite else cause


def observations(
    design: Design, model: PDMP | Population, paths: Solution, key: PRNGKeyArray
) -> tuple[Any, Health]:
    def observe(index: Array, xc: PyTree, xd: PyTree, key: PRNGKeyArray) -> tuple:
        own, ts, observer = for_path(model, index), design.times, design.observer
        zeros = jax.vmap(lambda *x: observer.checked(0 * x[0], own, x, key))(ts, xc, xd)
        return observer.along(own, ts, xc, xd, key), zeros

    keys = jax.random.split(key, len(paths.status))
    values, zeros = jax.vmap(observe)(jnp.arange(len(keys)), paths.xc, paths.xd, keys)
    finite = jnp.isfinite(as_matrix(values, jnp)).all() & jnp.all(zeros == 0)
    return values, health_of(paths)._replace(finite=finite)


def scored_run(
    parameters: Parameters,
    free: Free,
    design: Design,
    key: PRNGKeyArray,
    n_paths: int,
    live: Free | None,
    may_restart: bool = False,
    all_at_once: bool = False,
) -> Scored:
    """Fresh paths, and their scores.

    `live` is 1 for the parameters to differentiate and 0 for the others. If it is None,
    the paths are coupled to those at nearby parameters, for finite differences.
    """

    def model_at(free: Free) -> PDMP | Population:
        return drawn(design.at(parameters, free), key, n_paths)

    job, moving = job_for(design, model_at, free, key, n_paths, live, may_restart)
    return scored_paths(job, moving, all_at_once=all_at_once)


def job_for(
    design: Design,
    model_at: Callable[[Free], PDMP | Population],
    free: Free,
    key: PRNGKeyArray,
    n_paths: int,
    live: Free | None,
    may_restart: bool,
) -> tuple[Job, Any]:
    """The job, and the model's tangent along a mixture of the `live` parameters."""
    job = design.job(model_at(free), key, n_paths)
    job = job.with_problem(design.attempt.applied(job.problem, may_restart))
    if live is None:
        problem = dataclasses.replace(job.problem, derivative=Coupled())
        return dataclasses.replace(job, problem=problem), None
    point = lax.stop_gradient(free)
    return job, eqx.filter_jvp(model_at, (point,), (check_direction(live),))[1]


class Simulated(NamedTuple):
    values: Any  # what `observe` gave
    score: Array
    health: Health
    scored: Scored
    model: PDMP | Population


def simulate_scored(
    parameters: Parameters,
    free: Free,
    design: Design,
    key: PRNGKeyArray,
    n_paths: int,
    *how: Any,
) -> Simulated:
    """The observations of `scored_run`, and their scores."""
    for_paths, for_noise = jax.random.split(key)
    scored = scored_run(parameters, free, design, for_paths, n_paths, *how)
    model = drawn(design.at(parameters, free), for_paths, n_paths)
    values, health = observations(design, model, scored.paths, for_noise)
    assert scored.score is not None
    return Simulated(values, scored.score, health, scored, model)


def check_direction(live: Free) -> Free:
    flat, unflatten = ravel_pytree(live)
    return unflatten(flat * direction_weights(flat.size).astype(flat.dtype))


def key_of(key: PRNGKeyArray, batch: Array) -> PRNGKeyArray:
    """The key of a batch. `batch` holds the step's number and the batch's own."""
    return jax.random.fold_in(jax.random.fold_in(key, batch[0]), batch[1])
