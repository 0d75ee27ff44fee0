"""Sorting the comparisons in formulas by how they can change between jumps."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ._compute.operations import RELATIONS
from ._formula import (
    ONE,
    TIME,
    ZERO,
    Formula,
    fold,
    make,
    nodes,
    number,
    rebuild,
    substitution,
)
from ._lags import PAST

_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_ARITHMETIC = {"add", "sub", "neg", "mul", "div"}
_STEPWISE = RELATIONS | {"floor", "ceil", "trunc"}
# How long `with_instants` lets an equality hold, as a share of the time. float32 must
# be able to resolve that interval.
_MOMENT = 1e-5

# Slope and intercept in time, or None for any other formula.
_Line = tuple[float, Formula] | None


class SwitchTime(NamedTuple):
    time: Formula
    just_after: bool


class Watch(NamedTuple):
    """A comparison that the flow can change. `gap` is positive where it holds."""

    gap: Formula
    is_strict: bool


def drifts(formula: Formula) -> bool:
    """Whether the value may change between jumps."""
    return bool(formula.leaves & {"time", "xc", "function", *PAST.values()})


def switching_moments(formulas: Iterable[Formula]) -> list[SwitchTime]:
    """Where comparisons with the time make these formulas discontinuous."""
    found = map(_on_time, _comparisons_with_time(formulas))
    return [SwitchTime(each[1], False) for each in found if each is not None]


def watched_switches(formulas: Iterable[Formula]) -> list[Formula]:
    """The comparisons with the time that switch at no moment known in advance.

    They follow a cycle, like `rem(time, 24) < 1`, or wait for a time that the state or
    a product sets, like `time < last_dose + 1`.
    """
    return [
        node
        for node in _comparisons_with_time(formulas)
        if (with_cycles([node], 0)[1] or _is_deadline(node)) and not _is_fleeting(node)
    ]


def _is_deadline(relation: Formula) -> bool:
    timed = [node for node in nodes(relation.args) if drifts(node)]
    is_plain = all(node.op in _ARITHMETIC or node == TIME for node in timed)
    return is_plain and _on_time(relation) is None


def with_instants(trigger: Formula) -> Formula:
    """Let `time == next` hold for a moment from that time on, so that it is seen."""
    changes = {}
    for node in _comparisons_with_time([trigger]):
        timed, other = sorted(node.args, key=drifts, reverse=True)
        is_clocked = not (node.leaves & {"xc", "function"} or drifts(other))
        if node.op == "eq" and is_clocked and _is_fleeting(node) and not _on_time(node):
            until = make("add", other, make("mul", number(_MOMENT), make("abs", TIME)))
            changes[node] = make(
                "and", make("ge", timed, other), make("le", timed, until)
            )
    return substitution(changes)(trigger)


def with_cycles(
    triggers: Iterable[Formula], first_slot: int
) -> tuple[list[Formula], list[Formula]]:
    """Rewrite triggers to read the whole part of each phase from a stored value.

    A phase counts the cycles of a rounding, a remainder or a trigonometric function. A
    path stops whenever a phase passes a whole number. Otherwise a solver, which sees
    only the flow, would step over entire cycles. Returns the triggers and the phases.
    """
    slots: dict[Formula, Formula] = {}

    def floor(phase: Formula) -> Formula:
        return slots.setdefault(phase, Formula("value", value=first_slot + len(slots)))

    def trunc(x: Formula) -> Formula:
        size = floor(make("abs", x))
        return make("where", make("lt", x, ZERO), make("neg", size), size)

    def combine(node: Formula, args: list[Formula]) -> Formula:
        match node.op if any(map(drifts, args)) else None:
            case "floor":
                return floor(*args)
            case "ceil":
                return make("neg", floor(make("neg", *args)))
            case "trunc":
                return trunc(*args)
            case "fmod":
                whole = trunc(make("div", *args))
                return make("sub", args[0], make("mul", args[1], whole))
            case "sin" | "cos" | "tan":  # each is monotonic over a quarter of a turn
                floor(make("mul", number(2 / math.pi), *args))
        return rebuild(node, args)

    done: dict[Formula, Formula] = {}
    return [fold(f, lambda node: node.args, combine, done) for f in triggers], [*slots]


def _comparisons_with_time(formulas: Iterable[Formula]) -> list[Formula]:
    timed = nodes(formulas, lambda node: "time" in node.leaves)
    return [node for node in timed if node.op in RELATIONS and "time" in node.leaves]


def latched(
    triggers: Sequence[tuple[str, Formula]], clock: Formula
) -> tuple[list[Formula], list[SwitchTime], list[Watch]]:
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
                moments.append(SwitchTime(time, False))
            if op not in ("ge", "lt"):
                moments.append(SwitchTime(time, True))
    rewrite = substitution(changes)
    return [rewrite(trigger) for _, trigger in triggers], moments, watches


def _watch(name: str, node: Formula) -> Watch:
    left, right = node.args
    if node.op in ("gt", "ge"):
        return Watch(make("sub", left, right), node.op == "gt")
    if node.op in ("lt", "le"):
        return Watch(make("sub", right, left), node.op == "lt")
    if _is_fleeting(node):
        raise ValueError(
            f"The trigger of event {name!r} tests a continuously changing value for "
            "equality, which a solver would step over. Use >= or <= instead."
        )
    return Watch(make("where", node, ONE, number(-1)), True)


def _is_fleeting(relation: Formula) -> bool:
    """Whether it tests for equality something that passes through every value."""
    smooth = nodes(relation.args, lambda node: node.op not in _STEPWISE)
    return relation.op in ("eq", "ne") and any(drifts(x) for x in smooth if not x.args)


def _on_time(relation: Formula) -> tuple[str, Formula] | None:
    """The same comparison as `time op constant`, if it has that form."""
    if not relation.leaves <= {"time", "number", "parameter"}:
        return None
    difference = make("sub", *relation.args)
    line = fold(difference, lambda f: () if f.is_constant else f.args, _line, {})
    if line is None or not 0 < abs(line[0]) < math.inf:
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
