"""The derivative of an estimator that finds its own slopes from its paths' scores.

The particle filter and the estimate of a small probability are of this kind. Both copy
paths as they go, so neither can be replayed, and each parameter gets a tangent.
"""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from pdmpjax._compilers.xla.settings import own_settings
from pdmpjax._engine.run.threads import Job

from .chosen import ChosenLeaves, by_name, no_tangent, perturbed
from .modes import FixedTimes
from .refusal import SECOND_DERIVATIVE, refuse_derivatives
from .rule import along_change, directions_for, with_tangents

T = TypeVar("T")


def with_own_slopes(
    estimate: Callable[..., T],
    job: Job,
    *others: PyTree,
    field: str,
    argument_of: Callable[[str], str | None] = lambda name: name,
    live: PyTree = None,
) -> T:
    """`estimate(job, *others)`, a named tuple of which only `field` has a derivative.

    When its job carries tangents, the estimate gives that derivative as `slopes`, with
    a last axis of directions. The result has None for `slopes`.

    Args:
        argument_of: For the name of a leaf of the problem, the user's argument that
            it came from, or None if the estimate does not depend on it.
        live: Shaped like the model. Where it is zero a parameter gets no derivative,
            and so causes no refusal.
    """
    arrays, rest = eqx.partition((job.problem, job.seed, others, live), eqx.is_array)
    make_job = job.for_other_inputs()

    def inputs_of(arrays: tuple) -> tuple:
        problem, seed, others, _ = eqx.combine(arrays, rest)
        return make_job(problem, seed), *others

    @jax.custom_jvp
    def run(arrays: tuple) -> Any:
        found: Any = estimate(*inputs_of(arrays))
        return found._replace(slopes=None)

    @own_settings()
    def rule(primals: tuple, tangents: tuple) -> tuple:
        mode, given = FixedTimes(), {}
        for name, tangent in perturbed(tangents[0][0]).items():
            if argument := argument_of(name):
                mode.check_argument(re.split(r"\W", argument)[0])
                given[name] = tangent
        point = refuse_derivatives(primals[0], SECOND_DERIVATIVE)
        if not given:
            found = run(point)
            return found, no_tangent(found)
        (job, *others), chosen = inputs_of(point), ChosenLeaves(tuple(given))
        parameters = list(map(jnp.asarray, chosen.get(job.problem)))
        flags = {f"system.model.{k}": x for k, x in by_name(point[3]).items()}
        directions = directions_for(parameters, list(map(flags.get, given)), True)
        settings = {"chosen": chosen, "n_watched": len(directions[0])}
        job = with_tangents(job, mode, directions=directions, **settings)
        found: Any = estimate(job, *others)
        change = along_change(found.slopes, parameters, list(given.values()))
        found = found._replace(slopes=None)
        return found, no_tangent(found)._replace(**{field: change})

    run.defjvp(rule, symbolic_zeros=True)
    return run(arrays)
