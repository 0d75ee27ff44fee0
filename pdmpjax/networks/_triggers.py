"""Sorting the comparisons in formulas by how they can change between jumps."""

import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ._formula import ONE, TIME, ZERO, Formula, fold, make, nodes, number, substitution
from ._operations import RELATIONS

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_STEPWISE = RELATIONS | {"floor", "ceil", "trunc"}

# Slope and intercept in time, or None for any other formula.
_Line = tuple[float, Formula] | None


class Moment(NamedTuple):
    time: Formula
    just_after: bool


class Watch(NamedTuple):
    """A comparison that the flow can change. `gap` is positive where it holds."""

    holds: Formula
    gap: Formula


def drifts(formula: Formula) -> bool:
    """Whether the value may change between jumps."""
    return bool(formula.leaves & {"time", "xc", "function"})


def switching_moments(formulas: Iterable[Formula]) -> list[Moment]:
    """Where comparisons with the time make these formulas discontinuous."""
    timed = nodes(formulas, lambda node: "time" in node.leaves)
    found = (_on_time(node) for node in timed if node.op in RELATIONS)
    return [Moment(each[1], False) for each in found if each is not None]


def latched(
    triggers: Sequence[tuple[str, Formula]], clock: Formula
) -> tuple[list[Formula], list[Moment], list[Watch]]:
    """Rewrite named triggers so that only jumps change them.

    A comparison with a known time reads `clock`, which is set at the moments returned.
    Any other that drifts reads a stored `side`, which is set when its watch fires.
    """
    changes: dict[Formula, Formula] = {}
    moments, watches = [], []
    for name, trigger in triggers:
        for node in nodes([trigger], lambda node: node.op not in RELATIONS):
            if node.op not in RELATIONS or not drifts(node) or node in changes:
                continue
            if (found := _on_time(node)) is None:
                changes[node] = Formula("side", value=len(watches))
                watches.append(_watch(name, node))
                continue
            op, time = found
            changes[node] = make(op, clock, time)
            if op not in ("gt", "le"):
                moments.append(Moment(time, False))
            if op not in ("ge", "lt"):
                moments.append(Moment(time, True))
    rewrite = substitution(changes)
    return [rewrite(trigger) for _, trigger in triggers], moments, watches


def _watch(name: str, node: Formula) -> Watch:
    left, right = node.args
    if node.op in ("gt", "ge"):
        return Watch(node, make("sub", left, right))
    if node.op in ("lt", "le"):
        return Watch(node, make("sub", right, left))
    smooth = nodes(node.args, lambda node: node.op not in _STEPWISE)
    if any(drifts(leaf) for leaf in smooth if not leaf.args):
        raise ValueError(
            f"The trigger of event {name!r} tests a continuously changing value for "
            "equality, which a solver would step over. Use >= or <= instead."
        )
    return Watch(node, make("where", node, ONE, number(-1)))


def _on_time(relation: Formula) -> tuple[str, Formula] | None:
    """The same comparison as `time op constant`, if it has that form."""
    if not relation.leaves <= {"time", "number", "parameter"}:
        return None
    difference = make("sub", *relation.args)
    line = fold(difference, lambda f: () if f.is_constant else f.args, _line, {})
    if line is None or not 0 < abs(line[0]) <= sys.float_info.max:
        return None
    slope, intercept = line
    op = relation.op if slope > 0 else _MIRRORED[relation.op]
    return op, make("div", intercept, number(-slope))


def _line(node: Formula, operands: list[_Line]) -> _Line:
    if node.is_constant:
        return 0.0, node
    if node == TIME:
        return 1.0, ZERO
    lines = [line for line in operands if line is not None]
    if len(lines) < len(operands):
        return None
    slopes, intercepts = zip(*lines, strict=True)
    if node.op in ("add", "sub", "neg"):
        return make(node.op, *map(number, slopes)).value, make(node.op, *intercepts)
    moving = [i for i, arg in enumerate(node.args) if arg.op != "number"]
    if (node.op == "mul" and len(moving) == 1) or (node.op == "div" and moving == [0]):
        factors = list(node.args)
        factors[moving[0]] = number(slopes[moving[0]])
        return make(node.op, *factors).value, make(node.op, *intercepts)
    return None
