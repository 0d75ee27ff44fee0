"""Finding where a function can change abruptly, from its traced program.

A solver sees a function only at its stages, and passes over a narrow bump. But the
argument of that bump's `exp` is a plain parabola, which no step can miss. A probe is
such an argument, with the kind of operation that it goes into. `primitives.py` has the
rule for each operation.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from pdmpjax._compilers.xla.private import Equation, is_literal

from .plain import Plain, is_complex, is_float, is_opaque
from .primitives import Kind, is_sign_bit, probes_of
from .walk import Marks, joined

# What a value can depend on, as marks of the walker.
TIME, STATE = 1, 2

DISCONTINUOUS = frozenset((Kind.STEP, Kind.STAIRS))
SWITCHES = DISCONTINUOUS | {Kind.KINK}
SINGULAR = frozenset((Kind.DIVISOR, Kind.BRANCH))
CURVES = SINGULAR | {Kind.EXPONENT, Kind.ANGLE}
UNREADABLE = frozenset((Kind.OPAQUE, Kind.UNKNOWN))


class Probe(eqx.Module):
    value: Array
    kind: Kind = eqx.field(static=True)
    marks: int = eqx.field(static=True)
    numerator: Array | None = None  # for a DIVISOR, the dividend if that is marked


class Prober(Plain):
    """Notes the probes of these kinds that a marked input can move."""

    def __init__(self, kinds: frozenset[Kind], tables: bool = True) -> None:
        self.kinds, self.tables = kinds, tables

    def enters(self, eqn: Equation, marks: Marks) -> bool:
        """Without `tables`, the knots of `jnp.interp` are left out."""
        is_table = eqn.params.get("name") == "_interp"
        return (self.tables or not is_table) and not is_sign_bit(eqn)

    def notes(self, eqn: Any, operands: list, results: list, marks: Marks) -> list:
        moved = [var for var, mark in zip(eqn.invars, marks, strict=True) if mark]
        if not any(is_float(x) or is_complex(x) or is_opaque(eqn) for x in moved):
            return []
        over = (
            jnp.asarray(operands[0])
            if eqn.primitive.name == "div" and marks[0]
            else None
        )
        return [
            Probe(
                jnp.asarray(value),
                kind,
                joined(marks),
                over if kind is Kind.DIVISOR else None,
            )
            for kind, value in self.find(eqn, operands, results, marks)
            if kind in self.kinds and jnp.size(value)
        ]

    def find(
        self,
        eqn: Equation,
        operands: list[ArrayLike],
        results: list[Array],
        marks: Marks,
    ) -> list:
        if is_opaque(eqn):
            # Without a float to read, it only reports, as the one in `error_if` does.
            reads = any(map(is_float, eqn.invars)) and eqn.outvars
            return [(Kind.OPAQUE, 0.0)] if reads else []
        return probes_of(eqn, operands, results, marks)


class Vanishing(Prober):
    """Notes the branch points that a path might reach. A square or an exponential plus
    a positive constant, as in a smooth norm or a softplus, reaches none."""

    def __init__(self) -> None:
        super().__init__(frozenset([Kind.BRANCH]))
        self.least: dict[Any, float] = {}  # a lower bound of each variable that has one

    def notes(self, eqn: Any, operands: list, results: list, marks: Marks) -> list:
        name, inputs = eqn.primitive.name, eqn.invars
        bounds = [self._least(x) for x in inputs]
        is_square = name == "mul" and inputs[0] is inputs[1]
        is_square |= name == "integer_pow" and eqn.params["y"] % 2 == 0
        if is_square or name in ("abs", "exp", "square"):
            self.least[eqn.outvars[0]] = 0.0
        elif name == "add":
            self.least[eqn.outvars[0]] = sum(bounds)
        edge = {"sqrt": 0, "rsqrt": 0, "log": 0, "log1p": -1}.get(name)
        if edge is not None and bounds[0] > edge:
            return []
        return super().notes(eqn, operands, results, marks)

    def _least(self, variable: Any) -> float:
        if not is_float(variable):
            return -math.inf
        if is_literal(variable):
            return float(np.min(variable.val))
        return self.least.get(variable, -math.inf)
