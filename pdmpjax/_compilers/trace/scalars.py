"""Running a function on small arrays as scalar code.

Users write `jnp.array([a, b])`, `matrix @ xc` and `table[channel]`. Under `vmap` these
become arrays with a short last axis, and gathers, neither of which a CPU vectorises.
This interpreter holds each small array as a NumPy grid of JAX scalars instead. An
operation that it does not know gets real arrays, so results change by rounding at most.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import PyTree

from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.elementary import stand_in_for
from pdmpjax._compilers.xla.private import Equation, apply_equation

from . import grids
from .walk import Marks, Reader, read


def scalarised(fn: Callable, *args: PyTree, n_inexact: int = 0) -> PyTree:
    """`fn(*args)`, with its small arrays computed as scalars.

    The first `n_inexact` arguments carry the solver's error. What depends on them may
    use the faster `elementary` functions, while `2.0**count` stays exact.
    """
    if is_native():  # that compiler holds every small array as scalars
        return fn(*args)
    return read(_Scalariser(), fn, *args, marks=[1] * n_inexact)[0]


class _Scalariser(Reader):
    def enters(self, eqn: Equation, marks: Marks) -> bool:
        return eqn.primitive.name == "jit"

    def apply(self, eqn: Any, operands: list, marks: Marks) -> list:
        stand_in = stand_in_for(eqn) if any(marks) else None
        rule = grids.rule_for(eqn, operands)
        if rule is None:
            arrays = [grids.as_array(x) for x in operands]
            return [stand_in(*arrays)] if stand_in else apply_equation(eqn, arrays)
        inputs = map(grids.as_grid, operands)
        results: Any = (
            grids.each(stand_in, *inputs) if stand_in else rule(*inputs, **eqn.params)
        )
        return results if eqn.primitive.multiple_results else [results]

    def released(self, values: list) -> tuple[list, list]:
        return [grids.as_array(x) for x in values], []
