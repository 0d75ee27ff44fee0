"""What a filter is asked to do."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from pdmpjax._compilers.trace.plain import takes_key
from pdmpjax._compilers.trace.walk import equations
from pdmpjax._compilers.xla.compile import traced_once
from pdmpjax._compilers.xla.private import as_jax_array, is_tracer, is_transforming
from pdmpjax._engine.core.events import possible_jumps
from pdmpjax._engine.core.parts import Count, Scalar, constant
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.features.delays import Delays
from pdmpjax._engine.features.lags import Lags
from pdmpjax._engine.features.recorded import Recorded
from pdmpjax._engine.gradients.hoist import as_module, hoist
from pdmpjax._engine.run.describe import any_key, example_arguments
from pdmpjax._engine.run.population import Population
from pdmpjax._inference.data.observe import Observer
from pdmpjax._inference.data.panel import Panel
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status

# The limit on the passes for one measurement is `_MOST_WORK_OF_ALL` divided among the
# individuals, and kept between `_LEAST_WORK` and `_MOST_WORK`.
_MOST_WORK, _MOST_WORK_OF_ALL, _LEAST_WORK = 2**24, 2**30, 2**20
_BUFFERS = ("max_pending", Delays, 16), ("max_history", Lags, 64)


def most_room(limits: Mapping[str, Any]) -> dict[Status, float]:
    """For `with_retries`: the room at which each buffer reaches its limit."""
    codes = Status.MAX_PENDING, Status.MAX_HISTORY
    pairs = zip(codes, _BUFFERS, strict=True)
    return {code: limits[name] / least for code, (name, _, least) in pairs}


class Filtering(Problem):
    """A problem with its data."""

    panel: Panel = eqx.field(kw_only=True)
    # Both are functions of (model, state, previous state, key, row of data). Recorded
    # events have neither.
    weigh: Callable | None = eqx.field(kw_only=True)
    breakable: Callable | None = eqx.field(kw_only=True)
    most_work: Count = eqx.field(kw_only=True)  # passes, for one measurement
    n_particles: int = eqx.field(static=True, kw_only=True)
    # Whether anything is drawn after the start. If not, copies would stay equal.
    resamples: bool = eqx.field(static=True, kw_only=True)
    n_kept: int = eqx.field(static=True, kw_only=True, default=0)  # states at each time
    keeps_ends: bool = eqx.field(static=True, kw_only=True, default=False)
    keeps_ancestors: bool = eqx.field(static=True, kw_only=True, default=False)

    def replace(self, **changes: Any) -> "Filtering":
        return dataclasses.replace(self, **changes)

    def with_room(self, room: int) -> "Filtering":
        """The problem with buffers of delays and of the past that are `room` times
        their smallest size, up to their limits. The buffers are copied at every time,
        and the limits are mostly far more than is needed."""
        sizes = {}
        for name, feature, least in _BUFFERS:
            if feature in self.signature.features:
                sizes[name] = min(getattr(self, name), room * least)
        return self.replace(**sizes)

    def with_model(self, model: PDMP | Population) -> "Filtering":
        return self.replace(system=dataclasses.replace(self.system, model=model))

    def at(self, individual: Count, time: Count | int) -> "Filtering":
        """The problem with an individual's own `t0`, and the covariates that hold from
        its row `time` on. A `time` of -1 is before the first row, and takes that row's.
        """
        panel, own, everyone = self.panel, self, self.system.model
        if panel.t0 is not None:
            own = own.replace(t0=panel.t0[individual])
        if panel.covariates is None:
            return own
        assert isinstance(everyone, Population)
        row = individual, jnp.maximum(time, 0)
        now = everyone.covariates | {
            k: x[row][None] for k, x in panel.covariates.items()
        }
        return own.with_model(dataclasses.replace(everyone, covariates=now))


def filtering(
    problem: Problem, panel: Panel, observer: Observer, n_particles: int
) -> Filtering:
    own = {"is_limit_open": False, "stops_short": panel.is_before is not None}
    problem = dataclasses.replace(hoist(problem), ts=None, **own)
    if panel.channels is not None:
        features = (*problem.signature.features, Recorded)
        signature = dataclasses.replace(problem.signature, features=features)
        system = dataclasses.replace(problem.system, signature=signature)
        problem = dataclasses.replace(problem, system=system)

    def bound(fn: Callable) -> Callable | None:
        """`fn` with the observer bound. Traced values that `observe` closes over become
        leaves, so that they can be differentiated."""
        if panel.channels is not None:
            return None
        own = eqx.Partial(fn, observer)
        if not is_transforming():
            return own
        state = example_arguments(problem.signature)["ends"]
        row = jax.tree.map(lambda x: np.zeros(x.shape[2:], x.dtype), tuple(panel[2:4]))
        model = for_path(problem.system.model, 0)
        opened = as_module(own, model, state, state, any_key(), row)
        return opened if is_tracer(opened) else own

    weigh, shared = bound(_weigh), dataclasses.fields(Problem)
    work = np.clip(_MOST_WORK_OF_ALL // len(panel.ts), _LEAST_WORK, _MOST_WORK)
    return Filtering(
        **{field.name: getattr(problem, field.name) for field in shared},
        panel=panel,
        weigh=weigh,
        breakable=bound(_breakable),
        most_work=as_jax_array(np.int32(work)),
        n_particles=n_particles,
        resamples=draws_after_start(problem, panel, observer),
    )


def draws_after_start(problem: Problem, panel: Panel, observer: Observer) -> bool:
    """Whether anything random happens after the start, so that copies of a particle
    could diverge. The last recorded jump is never made, and so does not count."""
    if panel.channels is not None:
        return traced_once(_uses_key, constant(problem), panel.ts.shape[1] > 1)
    if problem.signature.n_channels or "key" in observer.extras:
        return True
    return traced_once(_uses_key, constant(problem), False)


def _uses_key(problem: Problem, fires: bool) -> bool:
    """Whether a forced jump uses its random key. With `fires`, a channel's jump and its
    delay count too."""
    system, signature = for_path(problem.system, 0), problem.signature
    t, xc, xd = example_arguments(signature)["ends"]
    state = t, signature.xc.split(xc), signature.xd.split(xd), jnp.int32(0)

    def jumps(key: PRNGKeyArray) -> list:
        each = possible_jumps(system, lambda _: key).items()
        made = [jump(*state) for kind, jump in each if fires or kind != JumpKind.RANDOM]
        is_delayed = fires and system.has("delay")
        return [made, system.call("delay", *state, key) if is_delayed else None]

    return any(map(takes_key, equations(jax.make_jaxpr(jumps)(any_key()).jaxpr)))


def _each_replicate(
    method: Callable,
    observer: Observer,
    model: PDMP,
    state: tuple,
    previous: tuple,
    key: PRNGKeyArray,
    rows: tuple,
) -> PyTree:
    one = functools.partial(method, observer.after(previous), model, state, key)
    return jax.vmap(one)(rows)


def _weigh(*arguments: PyTree) -> tuple[Scalar, Scalar]:
    """The log-probability of a row of data, and by how much the state misses it."""
    log, gap = (
        _each_replicate(x, *arguments) for x in (Observer.log_prob, Observer.gap)
    )
    return log.sum(), gap.sum()


def _breakable(*arguments: PyTree) -> PyTree:
    return _each_replicate(Observer.breakable, *arguments)
