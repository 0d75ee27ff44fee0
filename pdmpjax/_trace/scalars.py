"""Running a function on small arrays as scalar code.

Users write `jnp.array([a, b])`, `matrix @ xc` and `table[channel]`. Under `vmap` these
become arrays with a short last axis, and gathers, neither of which a CPU vectorises.
This interpreter holds each small array as a NumPy grid of JAX scalars instead. An
operation that it does not know gets real arrays, so results change by rounding at most.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._xla.elementary import stand_in_for
from .._xla.fusion import pin
from .._xla.private import apply_equation
from . import grids
from .walk import Marks, Reader, read


def scalarised(fn: Callable, *args: Any, n_inexact: int = 0) -> Any:
    """`fn(*args)`.

    The first `n_inexact` arguments carry the solver's error. What depends on them may
    use the faster `elementary` functions, while `2.0**count` stays exact.
    """
    return read(_Scalariser(), fn, *args, marks=[1] * n_inexact)[0]


class _Scalariser(Reader):
    def enters(self, eqn: Any, marks: Marks) -> bool:
        return eqn.primitive.name == "jit"

    def apply(self, eqn: Any, operands: list, marks: Marks) -> list:
        results = self._compute(eqn, operands, marks)
        if not _is_slow_to_repeat(eqn, operands):
            return results
        return [grids.together(pin, x) for x in results]

    def _compute(self, eqn: Any, operands: list, marks: Marks) -> list:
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

    def as_array(self, value: Any) -> Any:
        return grids.as_array(value)


def _is_slow_to_repeat(eqn: Any, operands: list) -> bool:
    """XLA takes these for cheap, and would copy them into every kernel."""
    if eqn.primitive.name == "convert_element_type":
        # Only AVX-512 has a vector instruction for this one.
        source, target = (var.aval.dtype for var in (*eqn.invars, *eqn.outvars))
        return source == np.int64 and target == np.float64
    return grids.is_long_lookup(eqn, operands)
