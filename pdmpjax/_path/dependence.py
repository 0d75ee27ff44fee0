"""Whether a traced function reads one of its arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from .._internals import called_jaxpr


def depends_on_first(fn: Callable, *args: Any) -> bool:
    """Whether `fn` may read its first argument. It errs only towards yes."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    count = len(jax.tree.leaves(args[0]))
    return any(_reached(jaxpr, [i < count for i in range(len(jaxpr.invars))]))


def _reached(jaxpr: Any, marks: Sequence[bool]) -> list[bool]:
    """Which outputs can be reached from the marked inputs."""
    marked = {var for var, mark in zip(jaxpr.invars, marks, strict=True) if mark}

    def read(variables: Sequence) -> list[bool]:
        return [not isinstance(var, Literal) and var in marked for var in variables]

    for eqn in jaxpr.eqns:
        inputs = read(eqn.invars)
        if not any(inputs):
            continue
        if eqn.effects:  # it may write to a mutable array that is read later
            return [True] * len(jaxpr.outvars)
        if (called := called_jaxpr(eqn)) is not None:
            outputs = _reached(called.jaxpr, inputs)
        else:
            outputs = [True] * len(eqn.outvars)
        marked.update(v for v, mark in zip(eqn.outvars, outputs, strict=True) if mark)
    return read(jaxpr.outvars)
