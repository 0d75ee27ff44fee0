"""Translating libsbml's trees into formulas."""

import graphlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxtyping import PyTree

from pdmpjax.networks._compute.distributions import FAMILIES
from pdmpjax.networks._compute.operations import LOGICAL, RELATIONS
from pdmpjax.networks._formula import (
    ONE,
    TIME,
    ZERO,
    Formula,
    fold,
    make,
    names,
    nodes,
    number,
    rebuild,
    substitution,
)

from .annotations import stands_for
from .document import import_libsbml

# Functions that call each other can grow exponentially when they are written out.
MOST_EXPANDED = 200_000

_Build = Callable[..., Formula]


def symbol(name: str) -> Formula:
    """An id whose meaning is not yet known."""
    return Formula("symbol", value=name)


def truth(formula: Formula) -> Formula:
    """Level 3 Version 2 lets a number stand for a condition."""
    is_condition = formula.op in RELATIONS or formula.op in LOGICAL
    return formula if is_condition else make("ne", formula, ZERO)


def _plain(op: str) -> _Build:
    return lambda *args: make(op, *args)


def _logical(op: str, if_empty: Formula) -> _Build:
    return lambda *args: make(op, *map(truth, args)) if args else if_empty


def _chained(op: str) -> _Build:
    def build(*args: Formula) -> Formula:
        links = [make(op, *pair) for pair in itertools.pairwise(args)]
        return links[0] if len(links) == 1 else make("and", *links)

    return build


def _piecewise(*args: Formula) -> Formula:
    result = args[-1] if len(args) % 2 else number(math.nan)
    for i in reversed(range(len(args) // 2)):
        result = make("where", truth(args[2 * i + 1]), args[2 * i], result)
    return result


def _root(*args: Formula) -> Formula:
    degree, x = args if len(args) == 2 else (number(2), *args)
    if degree.op == "number" and degree.value % 2 == 1:
        size = make("power", make("abs", x), make("div", ONE, degree))
        return make("where", make("lt", x, ZERO), make("neg", size), size)
    return make("power", x, make("div", ONE, degree))


def _log(*args: Formula) -> Formula:
    if len(args) == 1 or args[0] == number(10):
        return make("log10", args[-1])
    return make("div", make("log", args[1]), make("log", args[0]))


def _operators() -> dict[str, tuple[int, float, _Build]]:
    """By libsbml's name of a node: its fewest and most operands, and its builder."""
    many = math.inf
    table: dict[str, tuple[int, float, _Build]] = {
        "PLUS": (0, many, _plain("add")),
        "TIMES": (0, many, _plain("mul")),
        "MINUS": (1, 2, lambda *x: make("neg" if len(x) == 1 else "sub", *x)),
        "DIVIDE": (2, 2, _plain("div")),
        "POWER": (2, 2, _plain("power")),
        "FUNCTION_POWER": (2, 2, _plain("power")),
        "FUNCTION_ROOT": (1, 2, _root),
        "FUNCTION_LOG": (1, 2, _log),
        "FUNCTION_LN": (1, 1, _plain("log")),
        "FUNCTION_CEILING": (1, 1, _plain("ceil")),
        "FUNCTION_MAX": (1, many, _plain("maximum")),
        "FUNCTION_MIN": (1, many, _plain("minimum")),
        "FUNCTION_REM": (2, 2, _plain("fmod")),
        "FUNCTION_QUOTIENT": (2, 2, lambda a, b: make("trunc", make("div", a, b))),
        "FUNCTION_PIECEWISE": (1, many, _piecewise),
        "LOGICAL_AND": (0, many, _logical("and", ONE)),
        "LOGICAL_OR": (0, many, _logical("or", ZERO)),
        "LOGICAL_XOR": (0, many, _logical("xor", ZERO)),
        "LOGICAL_NOT": (1, 1, _logical("not", ONE)),
        "LOGICAL_IMPLIES": (
            2,
            2,
            lambda a, b: make("or", make("not", truth(a)), truth(b)),
        ),
        "RELATIONAL_NEQ": (2, 2, _plain("ne")),
        "CONSTANT_TRUE": (0, 0, lambda: ONE),
        "CONSTANT_FALSE": (0, 0, lambda: ZERO),
        "CONSTANT_PI": (0, 0, lambda: number(math.pi)),
        "CONSTANT_E": (0, 0, lambda: number(math.e)),
        "NAME_AVOGADRO": (0, 0, lambda: number(6.02214179e23)),  # as SBML fixes it
        "FUNCTION_RATE_OF": (1, 1, lambda x: Formula("rate_of", [x])),
        "FUNCTION_DELAY": (2, 2, _plain("lagged")),
        "NAME_TIME": (0, 0, lambda: TIME),
    }
    for name in ("EQ", "LT", "GT", "LEQ", "GEQ"):
        table[f"RELATIONAL_{name}"] = 2, many, _chained(name[:2].lower())
    unary = {op: _plain(op) for op in ("abs", "exp", "floor", "factorial")}
    reciprocals = (("sin", "csc"), ("cos", "sec"), ("tan", "cot"))
    for (op, over), h in itertools.product(reciprocals, ("", "h")):
        op, over = op + h, over + h
        unary[op], unary[f"arc{op}"] = _plain(op), _plain(f"arc{op}")
        unary[over] = lambda x, op=op: make("div", ONE, make(op, x))
        unary[f"arc{over}"] = lambda x, op=op: make(f"arc{op}", make("div", ONE, x))
    return table | {f"FUNCTION_{k.upper()}": (1, 1, v) for k, v in unary.items()}


def in_order(needs: Mapping[str, Iterable[str]], what: str) -> list[str]:
    """The keys, each after those that it needs."""
    try:
        order = graphlib.TopologicalSorter(needs).static_order()
        return [name for name in order if name in needs]
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1][:10])
        raise ValueError(
            f"{what} depend on each other in a circle: {circle}."
        ) from None


class Translator:
    """Writes out calls of the model's functions, and leaves other ids as symbols.

    Formulas that look alike are one node, but two draws must differ. So each draw has a
    key with a serial number, and each call of a function gives its draws new ones.
    """

    def __init__(self, definitions: Iterable[Any]):
        self.libsbml = libsbml = import_libsbml()
        self.operators = {
            getattr(libsbml, f"AST_{name}"): rule for name, rule in _operators().items()
        }
        self.distributions = {
            getattr(libsbml, f"AST_DISTRIB_FUNCTION_{name.upper()}"): name
            for name in FAMILIES
        }
        self.n_expanded, self.serials = 0, itertools.count()
        self.functions: dict[str, tuple[list[Formula], Formula]] = {}
        # A function is translated only if it is used, and then only once.
        self.definitions = {each.getId(): each for each in definitions}

    def __call__(self, tree: PyTree, where: str) -> Formula:
        formula = self.translate(tree, where)
        self.define(_calls(formula), where)
        return self.expand(formula, where)

    def define(self, called: list[str], where: str) -> None:
        bodies: dict[str, Formula] = {}
        while called:
            if (name := called.pop()) in self.functions or name in bodies:
                continue
            definition = self.definitions.get(name)
            if definition is None or definition.getBody() is None:
                raise ValueError(f"The function {name!r} in {where} is not defined.")
            bodies[name] = self.translate(definition.getBody(), f"function {name!r}")
            called += _calls(bodies[name])
        for name in in_order({k: _calls(v) for k, v in bodies.items()}, "Functions"):
            definition = self.definitions[name]
            count = definition.getNumArguments()
            arguments = [definition.getArgument(i).getName() for i in range(count)]
            arguments = [each.strip() for each in arguments]
            for free in set(names([bodies[name]], "symbol")) - set(arguments):
                raise ValueError(
                    f"Function {name!r} uses {free!r}, which is not one of its "
                    "arguments. Pass it as one."
                )
            body = self.expand(bodies[name], f"function {name!r}")
            self.functions[name] = [symbol(each) for each in arguments], body

    def expand(self, formula: Formula, where: str) -> Formula:
        def combine(node: Formula, args: list[Formula]) -> Formula:
            if node.op != "call":
                return rebuild(node, args)
            name, _ = node.value
            arguments, body = self.functions[name]
            if len(args) != len(arguments):
                raise ValueError(
                    f"Function {name!r} takes {len(arguments)} arguments, but "
                    f"gets {len(args)} in {where}."
                )
            self.n_expanded += len(parts := nodes([body]))
            if self.n_expanded > MOST_EXPANDED:
                raise ValueError(
                    f"Calls of functions, up to those in {where}, expand to more terms "
                    f"than the limit of {MOST_EXPANDED:,}."
                )
            keys = {part: self.new_key() for part in parts if part.op == "key"}
            return substitution(keys | dict(zip(arguments, args, strict=True)))(body)

        return fold(formula, lambda node: node.args, combine, {})

    def translate(self, tree: PyTree, where: str) -> Formula:
        # libsbml makes a new proxy at each access, so number the nodes.
        trees = [tree]

        def children(i: int) -> Sequence[int]:
            first = len(trees)
            trees.extend(self.operands(trees[i]))
            return range(first, len(trees))

        return fold(0, children, lambda i, args: self.node(trees[i], args, where), {})

    def operands(self, tree: PyTree) -> list[Any]:
        found = [tree.getChild(i) for i in range(tree.getNumChildren())]
        kind, later = tree.getType(), []
        # Undo libsbml's nesting of a long sum or product.
        if kind in (self.libsbml.AST_PLUS, self.libsbml.AST_TIMES):
            while found and found[0].getType() == kind:
                later += reversed(found[1:])
                found = [found[0].getChild(i) for i in range(found[0].getNumChildren())]
        return found + later[::-1]

    def node(self, tree: PyTree, args: list[Formula], where: str) -> Formula:
        libsbml, kind = self.libsbml, tree.getType()
        if kind == libsbml.AST_NAME:
            return symbol(tree.getName().strip())
        if kind == libsbml.AST_REAL_E:  # mantissa * 10**exponent would round twice
            digits, _, power = repr(tree.getMantissa()).partition("e")
            return number(float(f"{digits}e{int(power or 0) + tree.getExponent()}"))
        if tree.isNumber():
            return number(tree.getValue())
        if kind == libsbml.AST_FUNCTION:
            return self.call(tree.getName().strip(), args, where)
        if kind in self.distributions:
            return self.draw(self.distributions[kind], args, where)
        url = tree.getDefinitionURLString() or ""
        name = url.rpartition("/")[2] or tree.getName() or tree.getOperatorName()
        if kind not in self.operators:
            raise ValueError(
                f"The function {name or 'lambda'!r} in {where} is not supported. "
                "Rewrite the formula without it."
            )
        fewest, most, build = self.operators[kind]
        if not fewest <= len(args) <= most:
            raise ValueError(f"{name!r} in {where} cannot take {len(args)} operands.")
        return build(*args)

    def call(self, name: str, args: list[Formula], where: str) -> Formula:
        meaning = (
            stands_for(self.definitions[name]) if name in self.definitions else None
        )
        if meaning is None:
            return Formula("call", args, (name, next(self.serials)))
        if meaning != "rateOf":
            return self.draw(meaning, args, where)
        if len(args) != 1:
            raise ValueError(
                f"{name!r} in {where} stands for rateOf, so it takes one id."
            )
        return Formula("rate_of", args)

    def draw(self, name: str, args: list[Formula], where: str) -> Formula:
        family = FAMILIES[name]
        if name in ("cauchy", "laplace") and len(args) == 1:  # only the scale is given
            args = [ZERO, *args]
        counts = [
            family.n_parameters,
            *[family.n_parameters + 2] * bool(family.truncated),
        ]
        if len(args) not in counts:
            raise ValueError(
                f"The distribution {name!r} in {where} takes "
                f"{' or '.join(map(str, counts))} arguments, but gets {len(args)}."
            )
        return Formula("draw", [self.new_key(), *args], name)

    def new_key(self) -> Formula:
        return Formula("key", value=next(self.serials))


def _calls(formula: Formula) -> list[str]:
    return [name for name, _ in names([formula], "call")]
