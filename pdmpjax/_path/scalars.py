"""Running a function on small arrays as scalar code.

Users write `jnp.array([a, b])`, `matrix @ xc` and `table[channel]`. Under `vmap` these
become arrays with a short last axis, and gathers, neither of which a CPU vectorises.
This interpreter holds each small array as a NumPy grid of JAX scalars instead. An
operation that it does not know gets real arrays, so results change by rounding at most.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._internals import apply_equation, called_jaxpr
from .elementary import stand_in_for
from .grids import as_array, as_grid, each, rule_for


def scalarised(fn: Callable, *args: Any, n_inexact: int = 0) -> Any:
    """`fn(*args)`.

    The first `n_inexact` arguments carry the solver's error. What depends on them may
    use the faster `elementary` functions, while `2.0**count` stays exact.
    """
    return evaluate_watching(lambda *_: None, fn, *args, n_inexact=n_inexact)


def evaluate_watching(
    watch: Callable, fn: Callable, *args: Any, n_inexact: int = 0
) -> Any:
    """`watch` gets each equation, and a function that gives its operands."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    inputs, count = jax.tree.leaves(args), len(jax.tree.leaves(args[:n_inexact]))
    results = _evaluate(watch, closed, inputs, [i < count for i in range(len(inputs))])
    arrays = [jnp.asarray(as_array(result)) for result in results]
    return jax.tree.structure(shapes).unflatten(arrays)


def _evaluate(
    watch: Callable, closed: Any, inputs: Sequence, are_inexact: Sequence[bool]
) -> list:
    jaxpr = closed.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*closed.consts, *inputs], strict=True))
    inexact = set(itertools.compress(jaxpr.invars, are_inexact))

    def read(var: Any) -> Any:
        dtype = getattr(var.aval, "dtype", None)
        return np.asarray(var.val, dtype) if isinstance(var, Literal) else values[var]

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        marks = [not isinstance(var, Literal) and var in inexact for var in eqn.invars]
        watch(eqn, functools.partial(list, map(as_array, operands)))
        if (called := called_jaxpr(eqn)) is not None:
            results = _evaluate(watch, called, operands, marks)
        else:
            results = _apply(eqn, operands, stand_in_for(eqn) if any(marks) else None)
        values.update(zip(eqn.outvars, results, strict=True))
        inexact.update(eqn.outvars if any(marks) else ())
    return [read(var) for var in jaxpr.outvars]


def _apply(eqn: Any, operands: Sequence, stand_in: Callable | None) -> list:
    rule = rule_for(eqn, operands)
    if rule is None:
        arrays = [as_array(x) for x in operands]
        return [stand_in(*arrays)] if stand_in else apply_equation(eqn, arrays)
    grids = map(as_grid, operands)
    results: Any = each(stand_in, *grids) if stand_in else rule(*grids, **eqn.params)
    return results if eqn.primitive.multiple_results else [results]
