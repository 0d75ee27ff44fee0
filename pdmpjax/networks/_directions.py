"""Splitting a net rate law into the rates of its two directions.

The outermost difference is taken as the one between the directions, through any factors
and denominators around it. Inner ones, like `total - bound`, are left whole. The split
is accepted only if the backward rate is not a multiple of a reactant, and the forward
rate is not a multiple of a product.
"""

import collections
from collections.abc import Mapping
from typing import NamedTuple

from ._definition import ReactionStep
from ._formula import (
    ONE,
    ZERO,
    Formula,
    make,
    names,
    nodes,
    number,
    parameter,
    substitution,
)

# Differences nested deeper than this are left whole, to stay within Python's stack.
_DEEPEST = 50
# These functions can be negative without a difference, so their sign is unknown.
_UNSIGNED = ("log", "log10", "sin", "cos", "tan")


class _Term(NamedTuple):
    """A sign times a product of powers."""

    sign: int
    powers: Mapping[Formula, int]

    def times(self, other: "_Term") -> "_Term":
        powers = collections.Counter(self.powers)
        powers.update(other.powers)
        return _Term(self.sign * other.sign, {f: n for f, n in powers.items() if n})

    @property
    def amounts(self) -> set[str]:
        """The variables without which the term is zero."""
        factors = (f for f, n in self.powers.items() if n > 0)
        bases = (f.args[0] if f.op == "power" else f for f in factors)
        parts = nodes(bases, lambda f: f.op in ("mul", "div"))
        return {f.value for f in parts if f.op == "variable"}

    @property
    def size(self) -> Formula:
        def product(sign: int) -> Formula:
            own = ((f, sign * n) for f, n in self.powers.items() if sign * n > 0)
            return make(
                "mul", *(f if n == 1 else make("power", f, number(n)) for f, n in own)
            )

        return make("div", product(1), product(-1))


def directions(
    step: ReactionStep, parameters: Mapping[str, float]
) -> list[ReactionStep] | None:
    """The reaction as one or two irreversible ones, or None if it cannot be."""
    splitter = _Splitter(parameters)
    whole = splitter.product(step.rate)
    signed = [f for f, n in whole.powers.items() if n == 1 and splitter.is_signed(f)]
    if not signed and any(
        f.op in _UNSIGNED for f in nodes([step.rate]) if not f.is_constant
    ):
        return None
    options = [[whole]] if not signed else [splitter.expanded(whole, f) for f in signed]
    options = [terms for terms in options if not signed or _fits(terms, step)]
    if len(options) != 1:
        return None
    forward, backward = (_total(options[0], sign) for sign in (1, -1))
    if backward == ZERO:
        return [step._replace(is_net=False)]
    undone = {name: make("neg", change) for name, change in step.changes.items()}
    return [
        ReactionStep(step.name, forward, step.changes),
        ReactionStep(f"{step.name} (reverse)", backward, undone),
    ]


def runs_both_ways(
    step: ReactionStep, parameters: Mapping[str, float], reads_both_sides: bool
) -> bool:
    """Whether a law is surely forward minus backward, though it is not marked so.

    Most differences in a one-way law count what is left, as in k (total - bound),
    x (x - 1) or r x (1 - x / K). To split those would add noise that the model does not
    have. So each direction must be a multiple of something that it uses up. And the law
    must read a reactant and a product, or give each direction its own rate constants.
    """
    parts = directions(step, parameters) or []
    if len(parts) != 2:
        return False
    splitter = _Splitter(parameters)
    sides = [
        {k for k, c in part.changes.items() if splitter.product(c).sign < 0}
        for part in parts
    ]
    for part, used in zip(parts, sides, strict=True):
        summands = part.rate.args if part.rate.op == "add" else [part.rate]
        terms = [
            term for term in map(splitter.product, summands) if splitter.acts(term)
        ]
        if not terms or (used and not all(term.amounts & used for term in terms)):
            return False
    forward, backward = (set(names([part.rate], "parameter")) for part in parts)
    has_own_constants = bool(forward and backward and not forward & backward)
    return all(sides) or reads_both_sides or has_own_constants


def _total(terms: list[_Term], sign: int) -> Formula:
    return make("add", *(term.size for term in terms if term.sign == sign))


def _fits(terms: list[_Term], step: ReactionStep) -> bool:
    """Whether each direction can run while the species that it makes are absent."""
    signs = {
        name: 1 if c.op != "number" or c.value > 0 else -1
        for name, c in step.changes.items()
    }
    has_both = len(set(signs.values())) == 2

    def needs_own_product(term: _Term) -> bool:
        factors = (
            f.value for f, n in term.powers.items() if f.op == "variable" and n > 0
        )
        return any(signs.get(name) == term.sign for name in factors)

    # If a reaction only makes or only uses up species, as in logistic growth, both
    # directions may read those species.
    sides = ([term for term in terms if term.sign == sign] for sign in (1, -1))
    return not (
        has_both and any(side and all(map(needs_own_product, side)) for side in sides)
    )


class _Splitter:
    def __init__(self, parameters: Mapping[str, float]):
        self.evaluate = substitution(
            {parameter(k): number(x) for k, x in parameters.items()}
        )
        self.known: dict[Formula, list[_Term]] = {}

    def product(self, formula: Formula, depth: int = 0) -> _Term:
        """The formula as a single term."""
        op, args = formula.op if depth < _DEEPEST else None, formula.args
        if op in ("mul", "div", "neg", "integer_power"):
            exponents = {"div": (1, -1), "integer_power": (formula.value,)}.get(
                op, (1,) * len(args)
            )
            term = _Term(-1 if op == "neg" else 1, {})
            for arg, n in zip(args, exponents, strict=True):
                sign, powers = self.product(arg, depth + 1)
                term = term.times(
                    _Term(sign ** abs(n), {f: n * m for f, m in powers.items()})
                )
            return term
        if formula.is_constant and self.evaluate(formula).value < 0:
            return _Term(-1, {make("neg", formula): 1})
        return _Term(1, {} if formula == ONE else {formula: 1})

    def acts(self, term: _Term) -> bool:
        """False if a rate constant is zero, which is how tools write a one-way law."""
        constants = (f for f, n in term.powers.items() if f.is_constant and n > 0)
        return term.size != ZERO and all(self.evaluate(f).value for f in constants)

    def is_signed(self, formula: Formula, depth: int = 0) -> bool:
        return any(term.sign < 0 for term in self.terms(formula, depth))

    def expanded(self, term: _Term, factor: Formula, depth: int = 0) -> list[_Term]:
        rest = term.times(_Term(1, {factor: -1}))
        return [rest.times(each) for each in self.terms(factor, depth)]

    def terms(self, formula: Formula, depth: int) -> list[_Term]:
        if formula not in self.known:
            self.known[formula] = self._terms(formula, depth + 1)
        return self.known[formula]

    def _terms(self, formula: Formula, depth: int) -> list[_Term]:
        if formula.is_constant or depth > _DEEPEST:
            return [self.product(formula, depth)]
        if formula.op == "where":
            test, *branches = formula.args
            sides = [self._opened([self.product(x)], depth) for x in branches]
            rates = {
                s: make("where", test, *(_total(x, s) for x in sides)) for s in (1, -1)
            }
            signs = {term.sign for side in sides for term in side}
            return [_Term(s, {rates[s]: 1}) for s in sorted(signs)]
        if formula.op not in ("add", "sub"):
            return [self.product(formula, depth)]
        terms, pending = [], [(1, formula)]
        while pending and len(terms) < 10_000:
            sign, part = pending.pop()
            if part.op in ("add", "sub") and not part.is_constant:
                last = -sign if part.op == "sub" else sign
                pending += [
                    (last, part.args[-1]),
                    *((sign, x) for x in part.args[-2::-1]),
                ]
            else:
                terms.append(_Term(sign, {}).times(self.product(part)))
        return [_Term(1, {formula: 1})] if pending else self._opened(terms, depth)

    def _opened(self, terms: list[_Term], depth: int) -> list[_Term]:
        """If all `terms` have one sign, expand the difference that each may contain."""
        if len({term.sign for term in terms}) == 2:
            return terms
        opened = []
        for term in terms:
            signed = [
                f for f, n in term.powers.items() if n == 1 and self.is_signed(f, depth)
            ]
            opened += (
                self.expanded(term, signed[0], depth) if len(signed) == 1 else [term]
            )
        return opened if len(opened) < 10_000 else terms
