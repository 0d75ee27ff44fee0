"""Turning values that a model's functions close over into leaves of the problem.

In `jax.grad(lambda a: ... rates=lambda t, xc, xd: a * xc ...)`, `a` is no field of the
model, and a custom derivative could not see it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from pdmpjax._compilers.xla.private import run_jaxpr
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.run.describe import example_arguments, methods_in_use
from pdmpjax._model.pdmp import PDMP
from pdmpjax._model.per_path import for_path


class _Traced(eqx.Module):
    values: list
    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        arrays = jax.tree.leaves(eqx.filter(args, eqx.is_array))
        return self.structure.unflatten(run_jaxpr(self.jaxpr, self.values, arrays))


def as_module(fn: Callable, *args: PyTree) -> _Traced:
    """`fn`, for arguments like these, with all that it closes over as leaves."""
    arrays, rest = eqx.partition(args, lambda x: hasattr(x, "shape"))
    trace = jax.make_jaxpr(lambda x: fn(*eqx.combine(x, rest)), return_shape=True)
    closed, shapes = trace(arrays)
    return _Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes))


def _call(name: str, model: PDMP, *args: PyTree) -> PyTree:
    return getattr(model, name)(*args)


def hoist(problem: Problem) -> Problem:
    if not problem.signature.has_free_tracers:
        return problem
    system, start = for_path((problem.system, problem.start._replace(pause=None)), 0)
    examples = example_arguments(system.signature)
    replacements = {
        name: as_module(functools.partial(_call, name), system.model, *args)
        for name, args in methods_in_use(system, start, examples).items()
    }
    key = jax.random.key(0, impl="threefry2x32")
    parts = (as_module(part, key) if callable(part) else part for part in problem.start)
    system = dataclasses.replace(
        problem.system,
        signature=dataclasses.replace(problem.signature, has_free_tracers=False),
        replacements=replacements,
    )
    return dataclasses.replace(problem, system=system, start=type(start)(*parts))
