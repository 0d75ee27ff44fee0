"""Keeping reactions from using up more of a continuous species than there is.

Each rate law that could do so gets a factor, which falls to zero with the amount. The
factors are ramps and not steps, so that no path slides along a switch and gradients
stay exact.
"""

from collections.abc import Collection

from ._definition import Definition, ReactionStep
from ._formula import ONE, ZERO, Formula, fold, make, number, variable
from ._partition import as_jumps

# A flow fades out over this share of the initial amount, or over one molecule if that
# is less. A wider ramp would slow the flow sooner, and a narrower one is stiffer.
_LAST_SHARE = 1e-3
# These operations give zero if their first operand is zero.
_KEEP_ZERO = frozenset({"abs", "choose", "div", "neg", "sqrt", "tanh"})


def last_amounts(definition: Definition) -> dict[str, float]:
    """For each species that reactions use up, the amount below which a flow fades out.

    A species that starts below zero, such as a voltage, is no amount and is left out.
    """
    used_up = {
        name
        for step in definition.steps
        for name, change in (*step.changes.items(), *step.later.items())
        if step.is_net or change.op != "number" or change.value < 0
    }
    stated = {k: x.value for k, x in definition.initial.items() if x.op == "number"}
    usual = max((stated.get(name, 0) for name in definition.species), default=0)
    return {
        name: min(_LAST_SHARE * (stated.get(name) or usual or 1), 1)
        for name in definition.species
        if name in used_up and stated.get(name, 0) >= 0
    }


def flowing_rate(
    step: ReactionStep, definition: Definition, last: dict[str, float]
) -> Formula:
    """The rate of a reaction in the flow. A law that stops by itself stays as it is,
    and so does a function of the user's, which cannot be read."""
    if not last.keys() & step.changes.keys() or "function" in step.rate.leaves:
        return step.rate
    parts, rates = as_jumps(step, definition), []
    for part in parts:
        lacking = [x for x in losses(part, last) if not _vanishes(part.rate, x)]
        shares = (make("div", variable(x), number(last[x])) for x in lacking)
        rates.append(make("mul", part.rate, *(make("minimum", x, ONE) for x in shares)))
    if parts[0].is_net or rates == [part.rate for part in parts]:
        return step.rate
    return rates[0] if len(rates) == 1 else make("sub", *rates)


def allowed_share(
    step: ReactionStep, continuous: Collection[str], flowing: Collection[str]
) -> Formula:
    """The factor on the rate of a jump that takes n of a continuous species: 0 below n,
    and 1 from 2 n on. If no flow moves the species, it is 1 from n on."""

    def share(name: str, n: float) -> Formula:
        if name not in flowing:
            return make("where", make("lt", variable(name), number(n)), ZERO, ONE)
        spare = make("sub", make("div", variable(name), number(n)), ONE)
        return make("minimum", make("maximum", spare, ZERO), ONE)

    return make("mul", *(share(*each) for each in losses(step, continuous).items()))


def losses(step: ReactionStep, among: Collection[str]) -> dict[str, float]:
    """How much of each of these species a firing takes."""
    changes = step.changes.items()
    return {
        k: -x.value
        for k, x in changes
        if k in among and x.op == "number" and x.value < 0
    }


def _vanishes(rate: Formula, name: str) -> bool:
    """Whether the formula is surely zero when this species is."""

    def combine(node: Formula, are_zero: list[bool]) -> bool:
        match node.op:
            case "mul":
                return any(are_zero)
            case "add" | "sub":
                return all(are_zero)
            case "where":
                return all(are_zero[1:])
            case "integer_power":
                return are_zero[0] and node.value > 0
            case "power":
                exponent = node.args[1]
                return are_zero[0] and (exponent.op != "number" or exponent.value > 0)
        return are_zero[0] if node.op in _KEEP_ZERO else node in (ZERO, variable(name))

    return fold(rate, lambda node: node.args, combine, {})
