"""From the result of an earlier run to the start of one that goes on from it."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from pdmpjax._compilers.xla.compile import compiled, traced_once
from pdmpjax._compilers.xla.private import as_jax_array, is_tracer
from pdmpjax._engine.core import draws
from pdmpjax._engine.core.draws import Seed, Stream
from pdmpjax._engine.core.initial import Pause, Start, check_fits
from pdmpjax._engine.core.outputs import memory_of
from pdmpjax._engine.core.parts import Count, constant
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import Remembered
from pdmpjax._engine.core.system import Signature
from pdmpjax._engine.gradients.hoist import hoist
from pdmpjax._engine.ode.watching.underflow import Underflow
from pdmpjax._engine.run.population import Population
from pdmpjax._engine.run.start import start
from pdmpjax._engine.run.threads import Job
from pdmpjax._model.leaves import leaf_keys
from pdmpjax._model.names import in_order, places, renumbered
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import (
    OwnParameters,
    PerPath,
    as_initial,
    covariates_for,
    for_path,
    has_sweep,
    swept,
)
from pdmpjax._model.solution import PathEnds, Solution
from pdmpjax._model.structure import changing_parameters, names_of, with_variable
from pdmpjax._model.variables import functionals_of


class Continuable:
    """A result, other than a `Solution`, that `start=` takes."""

    def _ends(self) -> PathEnds:
        """Its paths, along one axis."""
        raise NotImplementedError

    def _individuals(self) -> tuple | None:
        """The labels of the individuals, whose paths take turns along the path axis."""
        return None

    def _one(self, key: PRNGKeyArray) -> PathEnds:
        """The end of one path, drawn at random."""
        ends = self._ends()
        index = jax.random.randint(key, (), 0, len(ends.status))
        return jax.tree.map(lambda x: jnp.asarray(x)[index % len(x)], ends)


# What `start` takes.
Earlier = Solution | PathEnds | Continuable


class Cycled(PerPath):
    """A `PerPath` whose rows repeat when the paths outnumber them."""

    def _at(self, index: Count | int) -> PyTree:
        return jax.tree.map(lambda x: x[index % len(x)], self.values)


class Shuffled(Cycled):
    """A `Cycled` whose rows the paths take in the order `order`."""

    order: Int[Array, " rows"]

    def _at(self, index: Count | int) -> PyTree:
        return super()._at(self.order[index % len(self.order)])


def as_sample(job: Job, earlier: Earlier | None, n_individuals: int = 1) -> Job:
    """Reorder the rows of `start`, so that a statistic weighs all earlier paths alike.

    If the paths of `job` do not use the rows equally often, the first rows would count
    for more, and the rows may be sorted. So they are taken from a random one on, in a
    stride that spreads them evenly. Each individual keeps to its own rows.
    """
    first = job.problem.start
    if not isinstance(first.pause, Cycled):
        return job
    n_rows, labels = len(first.pause.values.t), _individuals_of(earlier)
    period = len(labels) if labels else n_individuals
    period = period if n_rows % period == 0 else 1
    if job.n_paths % n_rows == 0 or has_sweep(job.problem.system):
        return job
    order = compiled(_order, outermost=False)(job.seed[:2], n_rows // period, period)
    xc, xd, pause = (
        Shuffled(x.values, order) for x in (first.xc, first.xd, first.pause)
    )
    system = job.problem.system
    if isinstance(model := system.model, Population):
        own = {
            k: x[order] if len(x) == n_rows else x for k, x in model.covariates.items()
        }
        model = dataclasses.replace(model, covariates=own)
        system = dataclasses.replace(system, model=model)
    problem = dataclasses.replace(
        job.problem, system=system, start=Start(xc, xd, pause=pause)
    )
    return dataclasses.replace(job, problem=problem)


def _order(seed: Seed, count: int, period: int) -> Int[Array, " rows"]:
    """A permutation that scatters `count` blocks, each of `period` adjacent rows."""
    key = draws.key_for(seed, Stream.START, 0)
    blocks = draws.scattered(jnp.arange(count), count)
    blocks = (blocks + jax.random.randint(key, (), 0, count, np.int32)) % count
    return (blocks[:, None] * period + np.arange(period, dtype=np.int32)).ravel()


def _individuals_of(earlier: Earlier | None) -> tuple | None:
    return earlier._individuals() if isinstance(earlier, Continuable) else None


def check_series(
    earlier: Earlier | None, labels: np.ndarray | None, first_times: Array
) -> None:
    """Refuse series that begin before `earlier` ends, or are of other individuals.
    Series are matched to the earlier paths by position."""
    if earlier is None:
        return
    _check_individuals(earlier, labels)
    if is_tracer((stops := ends_of(earlier).t_final, first_times)):
        return
    count = len(first_times) if np.size(stops) % len(first_times) == 0 else 1
    latest = np.fmax.reduce(np.reshape(stops, (-1, count))).astype(first_times.dtype)
    for i in np.flatnonzero(first_times < latest)[:1]:
        whose = "" if labels is None else f" of individual {labels[i]}"
        raise ValueError(
            f"The series{whose} begins at {first_times[i]:g}, and `start` has already "
            f"reached {latest[i % count]:g}. Give only later measurements."
        )


def _check_individuals(earlier: Earlier, labels: np.ndarray | None) -> None:
    old, count = _individuals_of(earlier), 1 if labels is None else len(labels)
    own = _covariates_of(earlier) if old is None else {}
    for name, rows in ((k, x["value"]) for k, x in own.items() if not is_tracer(x)):
        if len(rows) % count or np.any(rows[count:] != rows[:-count]):
            raise ValueError(
                f"The paths of `start` differ in the covariate `{name}`, and path i "
                f"does not have that of individual i among the {count:,} in `data`. "
                "Give the series of the same individuals."
            )
    if old is None or (len(old) == 1 if labels is None else old == (*labels.tolist(),)):
        return
    new = () if labels is None else labels.tolist()
    lone = min(set(old) ^ set(new), key=str)
    raise ValueError(
        f"`start` and `data` must have the same individuals, but {lone!r} is in only "
        "one of them. Give it a row with a missing value in the other."
    )


def ends_of(earlier: Earlier | None) -> PathEnds:
    if isinstance(earlier, PathEnds):
        return earlier
    if isinstance(earlier, Continuable):
        return earlier._ends()
    if not isinstance(earlier, Solution):
        raise TypeError(
            "`start` must be a px.Solution or the result of px.particle_filter, got "
            f"{type(earlier).__name__}. Give a state as `xc0` and `xd0`."
        )
    if np.ndim(earlier.status) > 1:
        raise ValueError(
            f"`start` has paths along {np.ndim(earlier.status)} axes. Choose some with "
            "its `path` method, or use jax.vmap."
        )
    state = earlier.xc_final, earlier.xd_final
    kept = earlier._memory, earlier._names, earlier._parameters, earlier._underflow
    so_far = functionals_of(earlier, "end")
    return PathEnds(earlier.status, earlier.t_final, *state, *kept, so_far)


def _covariates_of(earlier: Earlier | None) -> OwnParameters:
    """The earlier paths' covariates, with a leading axis of rows that may repeat."""
    if earlier is None:
        return {}
    ends = ends_of(earlier)
    own = {k: x for k, x in (ends._parameters or {}).items() if "placeholder" in x}
    own = jax.tree.map(_in_use, own)
    return own if np.ndim(ends.status) else jax.tree.map(lambda x: x[None], own)


def inherited(model: PyTree, earlier: Earlier | None) -> dict[str, Array]:
    """The covariates of the earlier paths, which each of them keeps in this model."""
    if not (own := _covariates_of(earlier)):
        return {}
    model = model.model if isinstance(model, Population) else model
    found = covariates_for(model, own)
    for name in sorted(own.keys() - found.keys() - swept(model).keys())[:1]:
        raise ValueError(
            f"`start` has the covariate `{name}`, which the model lacks. Give the "
            "model that parameter, or the final states as `xc0` and `xd0`."
        )
    return found


def with_covariates(model: PyTree, covariates: dict[str, Array]) -> PyTree:
    if not covariates:
        return model
    if not isinstance(model, Population):
        return Population(model, covariates, None, {})
    return dataclasses.replace(model, covariates=covariates | model.covariates)


def with_parameters(
    solution: Solution, model: Any, earlier: Earlier | None, is_swept: bool
) -> Solution:
    """Store in `solution` the parameters that each of its paths has of its own."""
    paths = np.shape(solution.status)
    rows = (np.arange(math.prod(paths), dtype=np.int32)).reshape(paths)
    own = jax.tree.map(lambda x: x[rows % len(x)], _covariates_of(earlier))
    if is_swept:
        own |= {name: {"value": as_jax_array(x)} for name, x in swept(model).items()}
    own |= as_initial(changing_parameters(model), paths)
    return dataclasses.replace(solution, _parameters=constant(own)) if own else solution


def matched(ends: PathEnds, model: PyTree) -> PathEnds:
    """The same ends, with their species and reactions where this model has them."""
    old, new = ends._names, names_of(model)
    memory = ends._memory or ends._underflow or {}
    if old is None or new is None:
        return ends
    can_move = not any(name.startswith("past_") for name in memory)
    xc, xd = in_order(old, new, ends.xc_final, ends.xd_final, can_move)
    if "pending_channels" in memory:
        pending = renumbered(memory["pending_channels"], old, new, old.delayed)
        memory = memory | {"pending_channels": pending}
    if "is_lost" in memory:
        flags = memory["is_lost"][..., places(new.continuous, old.continuous)]
        memory = memory | {"is_lost": flags}
    for name, now in changing_parameters(model).items():
        if before := (ends._parameters or {}).get(f"initial.{name}"):
            change = functools.partial(_restated, name, before["initial"], now)
            xc, xd = with_variable(model, xc, xd, name, change)
    field = "_underflow" if ends._memory is None else "_memory"
    return dataclasses.replace(
        ends, xc_final=xc, xd_final=xd, _names=new, **{field: memory}
    )


def _restated(name: str, before: Array, now: ArrayLike, reached: Array) -> Array:
    """The value with which a parameter that events or a rule change goes on: `reached`,
    unless the user has changed the parameter from `before` to `now`."""
    if np.shape(now) not in ((), reached.shape):
        raise ValueError(
            f"A sweep over `{name}` sets the state of each path, so it needs as many "
            "paths as `start` has. Repeat them with its `path` method."
        )
    before = jnp.resize(jnp.asarray(before, reached.dtype), reached.shape)
    return jnp.where(jnp.asarray(now, reached.dtype) == before, reached, now)


def n_paths_of(earlier: Earlier | None, n_paths: int | None) -> int:
    """`n_paths`, or by default the number of earlier paths."""
    if n_paths is not None:
        return n_paths
    if earlier is None or np.ndim(status := ends_of(earlier).status) == 0:
        raise TypeError("Give `n_paths`, the number of paths.")
    return len(status)


def as_start(ends: PathEnds, is_single: bool) -> Start:
    has_axis = np.ndim(ends.status) == 1
    if has_axis and is_single:
        raise ValueError(
            f"`start` has {len(ends.status):,} paths, and px.simulate follows one. "
            "Give start.path(i), or use px.ensemble."
        )
    memory = dict(ends._memory or ends._underflow or {})
    for name, tree in (ends._functionals or {}).items():
        memory |= leaf_keys(name, tree)
    pause = Pause(ends.t_final, ends.status, memory)
    parts = jax.tree.map(_in_use, (ends.xc_final, ends.xd_final, pause))
    xc, xd, pause = map(Cycled, parts) if has_axis else parts
    return Start(xc, xd, pause=pause)


def _in_use(x: Array) -> Array:
    """`x` as a JAX array. A loaded array may have a wider dtype than JAX allows."""
    if isinstance(x, jax.Array):
        return x
    check_fits("start", x)
    return as_jax_array(np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x))))


def in_precision(first: Start, dtype: DTypeLike) -> Start:
    def cast(x: Array) -> Array:
        return x.astype(dtype) if x.dtype.kind == "f" and x.dtype != dtype else x

    pause = getattr(first.pause, "values", first.pause)
    # The stored past holds states, which keep their own dtypes.
    memory = {
        k: x if k.startswith("past_seg") else cast(x) for k, x in pause.memory.items()
    }
    pause = Pause(cast(pause.t), pause.status, memory)
    return first._replace(
        pause=Cycled(pause) if isinstance(first.pause, Cycled) else pause
    )


def span_of(ends: PathEnds) -> tuple[Any, Any]:
    """The earliest and the latest time at which a path stopped."""
    xp: Any = jnp if is_tracer(ends.t_final) else np
    t = constant(ends.t_final) if xp is jnp else np.asarray(ends.t_final)
    t = xp.nan_to_num(t, nan=xp.nanmax(t))  # NaN if a path never ran
    return t.min(), t.max()


def check_resumable(ends: PathEnds, signature: Signature, model: PDMP) -> None:
    needs = [
        x.remembers
        for x in signature.features
        if issubclass(x, Remembered) and x.remembers
    ] + ["ends"] * signature.ends_drifts
    if ends._memory is None and needs:
        raise ValueError(
            f"The model has `{needs[0]}`, so its future depends on more than its "
            "state, and `start` has not kept that. Make it with resumable=True."
        )
    if "pending_times" in (ends._memory or {}) and "delay" not in needs:
        name = type(model if isinstance(model, PDMP) else for_path(model, 0)).__name__
        raise ValueError(
            f"`start` has delayed reactions under way, and {name} has no `delay` and "
            "`complete` to finish them. Give its final state as `xc0` and `xd0` "
            "instead."
        )


def resumable(problem: Problem) -> Problem:
    """The same problem, whose outputs hold what a later run needs."""
    shapes = traced_once(_memory_shapes, constant(hoist(problem)))
    return dataclasses.replace(problem, memory=shapes, is_resumable=True)


def keeping_underflow(problem: Problem) -> Problem:
    """Make the run keep which states underflowed. Any `Solution` can be a `start`, and
    the later run must tell such a state from a true zero."""
    if problem.is_resumable or not Underflow.is_needed(problem):
        return problem
    return dataclasses.replace(problem, memory=Underflow.memory_shapes(problem))


def _memory_shapes(problem: Problem) -> tuple:
    def first_memory(problem: Problem) -> dict:
        own = for_path(problem, 0)
        return memory_of(own, start(own, (jnp.uint32(0), jnp.uint32(0))))

    shapes = eqx.filter_eval_shape(first_memory, problem).items()
    return tuple((k, jax.ShapeDtypeStruct(x.shape, x.dtype)) for k, x in sorted(shapes))
