"""An experiment as the user describes it, and as a compiled program takes it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pdmpjax._api.arguments import OMITTED, RunOptions
from pdmpjax._api.ensemble import make_job
from pdmpjax._api.resuming import as_sample
from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._engine.run.population import Effects, Population, population
from pdmpjax._engine.run.runner import Attempt
from pdmpjax._engine.run.threads import Job
from pdmpjax._inference.data.observe import Observe, Observer
from pdmpjax._model.pdmp import PDMP

from .parameters import Free, Parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Condition:
    """One of several experiments that share parameters. Give a list of them as `data`.

    What a condition leaves out is taken from the call to `fit`.

    Attributes:
        data: As for `fit`, like `ts`, `xc0`, `xd0` and `observe`.
        change: How the model differs here: a dict from names of parameters to their
            known values, or a function from the model to the changed model.
    """

    data: Any
    _: dataclasses.KW_ONLY
    change: Mapping[str, Any] | Callable[[Any], PDMP] | None = None
    ts: Any = None
    xc0: Any = OMITTED
    xd0: Any = OMITTED
    observe: Observe = None


class Design(eqx.Module):
    """How to simulate one condition. Its numbers can change without recompiling."""

    change: dict[str, Array] | Callable
    start: tuple[Any, Any]
    ts: Float[Array, " times"]
    observer: Observer
    options: RunOptions
    # The start, and the time that stands for a `ts` of inf. See `steady.py`.
    span: Float[Array, " 2"]
    covariates: dict[str, Array] = eqx.field(default_factory=dict)
    n_individuals: int = eqx.field(static=True, default=1)
    attempt: Attempt = eqx.field(static=True, default=Attempt())  # the last that worked

    @property
    def times(self) -> Float[Array, " times"]:
        return jnp.asarray(self._numbers()[0])

    def _numbers(self) -> tuple[Any, Any]:
        """`ts` and `t0`, in NumPy unless they are traced, so that nothing compiles."""
        xp: Any = jnp if is_tracer((self.ts, self.span)) else np
        ts, (t0, end) = xp.asarray(self.ts), xp.asarray(self.span)
        return xp.where(ts == np.inf, end, ts), t0

    def population(self, model: PDMP, effects: Effects | None) -> PDMP | Population:
        return population(model, self.covariates, effects, self.change)

    def at(self, parameters: Parameters, free: Free) -> PDMP | Population:
        """The model of this condition. Any random effects are yet to be drawn."""
        return self.population(parameters.model(free), parameters.effects(free))

    def job(self, model: PDMP | Population, key: PRNGKeyArray, n_paths: int) -> Job:
        ts, t0 = self._numbers()
        options: Any = {**self.options, "t0": t0, "ts": ts, "t1": ts[-1]}
        job = make_job(model, *self.start, key, n_paths, None, options)
        job = as_sample(job, options.get("start"), self.n_individuals)
        return job.with_problem(self.attempt.applied(job.problem, may_restart=False))
