"""From the result of an earlier run to the start of one that goes on from it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.initial import Pause, Start
from .._core.outputs import memory_of
from .._core.parts import Count, constant
from .._core.problem import Problem
from .._core.system import Signature
from .._gradients.hoist import hoist
from .._model.pdmp import PDMP
from .._model.solution import Solution
from .._run.start import start
from .._run.sweep import PerPath, for_path
from .._xla.compile import traced_once
from .._xla.private import as_jax_array, is_tracer


class Continuable:
    """A result, other than a `Solution`, that `start=` takes."""

    def _ends(self) -> Solution:
        """Paths of which only the ends are filled in, along one axis."""
        raise NotImplementedError

    def _model_for(self, model: Any) -> Any:
        """The model as those paths are to see it."""
        return model

    def _one(self, model: Any, key: Any) -> tuple[Solution, Any]:
        """One of those paths, drawn at random, with its model."""
        ends = self._ends()
        index = jax.random.randint(key, (), 0, len(ends.status))
        return ends.path(index), for_path(self._model_for(model), index)


class Cycled(PerPath):
    """The paths start over from its first row when they outnumber its rows."""

    def _at(self, index: Count | int) -> Any:
        return jax.tree.map(lambda x: x[index % len(x)], self.values)


def ends_of(earlier: Any) -> Solution:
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
    return earlier


def n_paths_of(earlier: Any, n_paths: Any) -> Any:
    """By default, one for each of the earlier paths."""
    if n_paths is not None:
        return n_paths
    if earlier is None or np.ndim(status := ends_of(earlier).status) == 0:
        raise TypeError("Give `n_paths`, the number of paths.")
    return len(status)


def as_start(ends: Solution, is_single: bool) -> Start:
    has_axis = np.ndim(ends.status) == 1
    if has_axis and is_single:
        raise ValueError(
            f"`start` has {len(ends.status):,} paths, and px.simulate follows one. "
            "Give start.path(i), or use px.ensemble."
        )
    pause = Pause(ends.t_final, ends.status, ends._memory or {})
    parts = jax.tree.map(_in_use, (ends.xc_final, ends.xd_final, pause))
    xc, xd, pause = map(Cycled, parts) if has_axis else parts
    return Start(xc, xd, pause=pause)


def _in_use(x: Any) -> Any:
    """A loaded array may be wider than JAX is set to."""
    if isinstance(x, jax.Array):
        return x
    return as_jax_array(np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x))))


def in_precision(first: Start, dtype: Any) -> Start:
    def cast(x: Any) -> Any:
        return x.astype(dtype) if x.dtype.kind == "f" and x.dtype != dtype else x

    pause = getattr(first.pause, "values", first.pause)
    # The past holds states, whose own dtypes stand.
    memory = {
        k: x if k.startswith("past_seg") else cast(x) for k, x in pause.memory.items()
    }
    pause = Pause(cast(pause.t), pause.status, memory)
    return first._replace(
        pause=Cycled(pause) if isinstance(first.pause, Cycled) else pause
    )


def span_of(ends: Solution) -> tuple[Any, Any]:
    """The earliest and the latest time at which a path stopped."""
    xp: Any = jnp if is_tracer(ends.t_final) else np
    t = constant(ends.t_final) if xp is jnp else np.asarray(ends.t_final)
    t = xp.nan_to_num(t, nan=xp.nanmax(t))  # a path that never ran has none
    return t.min(), t.max()


def check_resumable(ends: Solution, signature: Signature, model: Any) -> None:
    needs = [x.remembers for x in signature.features if x.remembers]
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
    return dataclasses.replace(problem, memory=shapes)


def _memory_shapes(problem: Problem) -> tuple:
    def first_memory(problem: Problem) -> dict:
        own = for_path(problem, 0)
        return memory_of(own, start(own, (jnp.uint32(0), jnp.uint32(0))))

    shapes = eqx.filter_eval_shape(first_memory, problem).items()
    return tuple((k, jax.ShapeDtypeStruct(x.shape, x.dtype)) for k, x in sorted(shapes))
