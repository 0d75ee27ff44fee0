"""Finding where a function can change abruptly, from its traced program.

A solver sees a function only at its stages, and passes over a narrow bump. But the
argument of that bump's `exp` is a plain parabola, which no step can miss. A probe is
such an argument, with the kind of operation that it goes into.
"""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._xla.elementary import rough_log
from .plain import Plain, is_float, is_opaque
from .walk import Marks, joined

# What a value can depend on, as marks of the walker.
TIME, STATE = 1, 2
# A higher power turns a gentle peak into a narrow one.
_HIGHEST_GENTLE_POWER = 4


class Kind(enum.Enum):
    STEP = enum.auto()  # the function may jump where the value passes zero
    STAIRS = enum.auto()  # or where it passes any whole number
    KINK = enum.auto()  # its slope may jump where the value passes zero
    EXPONENT = enum.auto()  # it changes e-fold, or saturates, with each unit
    ANGLE = enum.auto()  # it repeats
    DIVISOR = enum.auto()  # it peaks where the value is nearest to zero
    OPAQUE = enum.auto()  # nothing is known


DISCONTINUOUS = frozenset((Kind.STEP, Kind.STAIRS))
SWITCHES = DISCONTINUOUS | {Kind.KINK}
CURVES = frozenset((Kind.EXPONENT, Kind.ANGLE, Kind.DIVISOR))


class Probe(eqx.Module):
    value: Array
    kind: Kind = eqx.field(static=True)
    marks: int = eqx.field(static=True)
    numerator: Array | None = None  # over a divisor, if it moves too


class Prober(Plain):
    """Notes the probes of these kinds that a marked input can move."""

    def __init__(self, kinds: frozenset[Kind], tables: bool = True) -> None:
        self.kinds, self.tables = kinds, tables

    def enters(self, eqn: Any, marks: Marks) -> bool:
        """Without `tables`, the knots of `jnp.interp` are left out."""
        return self.tables or eqn.params.get("name") != "_interp"

    def notes(self, eqn: Any, operands: list, results: list, marks: Marks) -> list:
        pairs = zip(eqn.invars, marks, strict=True)
        if not any(mark and (is_float(var) or is_opaque(eqn)) for var, mark in pairs):
            return []
        over = (
            jnp.asarray(operands[0])
            if eqn.primitive.name == "div" and marks[0]
            else None
        )
        return [
            Probe(jnp.asarray(value), kind, joined(marks), over)
            for kind, value in self.find(eqn, operands, results, marks)
            if kind in self.kinds and jnp.size(value)
        ]

    def find(self, eqn: Any, operands: list, results: list, marks: Marks) -> list:
        name = eqn.primitive.name
        if is_opaque(eqn):
            # Without a float to read, it only reports, as the one in `error_if` does.
            reads = any(map(is_float, eqn.invars)) and eqn.outvars
            return [(Kind.OPAQUE, 0.0)] if reads else []
        if name in _OF_DIFFERENCE:
            return [(_OF_DIFFERENCE[name], jnp.subtract(*operands))]
        if name in _OF_OPERAND:
            return [(_OF_OPERAND[name], operands[0])]
        if name in _RULES:
            return _RULES[name](eqn, operands, results, marks)
        return []


def _division(eqn: Any, operands: list, results: list, marks: Marks) -> list:
    return [(Kind.DIVISOR, operands[1])] if marks[1] else []


def _power(eqn: Any, operands: list, results: list, marks: Marks) -> list:
    base, exponent = operands if len(operands) == 2 else (*operands, eqn.params["y"])
    known = isinstance(exponent, int) or getattr(eqn.invars[1], "val", None) is not None
    if known and abs(exponent) <= _HIGHEST_GENTLE_POWER:
        return [(Kind.DIVISOR, base)] if exponent < 0 else []
    return [(Kind.EXPONENT, exponent * rough_log(jnp.abs(base)))]


def _conversion(eqn: Any, operands: list, results: list, marks: Marks) -> list:
    whole = jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.integer)
    return [(Kind.STAIRS, operands[0])] if whole else []


def _extreme(kind: Kind, pick: Callable) -> Callable:
    def rule(eqn: Any, operands: list, results: list, marks: Marks) -> list:
        """An entry takes the lead when its distance from the leader falls to zero."""
        (x,) = operands
        return [(kind, x - pick(x, axis=eqn.params["axes"], keepdims=True))]

    return rule


def _sorting(eqn: Any, operands: list, results: list, marks: Marks) -> list:
    if not is_float(eqn.outvars[0]):
        return []
    gaps = jnp.diff(results[0], axis=eqn.params.get("dimension", -1))
    return [(Kind.STEP if len(results) > 1 else Kind.KINK, gaps)]


def _kinds(**names: str) -> dict[str, Kind]:
    return {name: Kind[kind] for kind, each in names.items() for name in each.split()}


_OF_DIFFERENCE = _kinds(STEP="lt le gt ge lt_to le_to", KINK="max min")
_OF_OPERAND = _kinds(
    STEP="sign atan2",
    STAIRS="floor ceil",
    KINK="abs",
    EXPONENT="exp exp2 expm1 tanh logistic erf erfc sinh cosh atan",
    ANGLE="sin cos tan",
    DIVISOR="rsqrt",
)
_RULES: dict[str, Callable] = {
    "div": _division,
    "pow": _power,
    "integer_pow": _power,
    "convert_element_type": _conversion,
    "sort": _sorting,
    "top_k": _sorting,
    "reduce_max": _extreme(Kind.KINK, jnp.max),
    "reduce_min": _extreme(Kind.KINK, jnp.min),
    "argmax": _extreme(Kind.STEP, jnp.max),
    "argmin": _extreme(Kind.STEP, jnp.min),
    "round": lambda _, xs, *__: [(Kind.STAIRS, xs[0] + 0.5)],
    "rem": lambda _, xs, *__: [(Kind.STAIRS, jnp.divide(*xs))],
    "clamp": lambda _, xs, *__: [(Kind.KINK, xs[1] - end) for end in (xs[0], xs[2])],
    # The incomplete gamma function rises like a sigmoid around its first argument.
    "igamma": lambda _, xs, *__: [(Kind.EXPONENT, (xs[1] - xs[0]) / jnp.sqrt(xs[0]))],
}
_RULES["igammac"] = _RULES["igamma"]
