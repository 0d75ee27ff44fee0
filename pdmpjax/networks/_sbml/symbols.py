"""What each id of an SBML model means in a formula, at the start and afterwards."""

import contextlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from pdmpjax.networks._definition import suggestion
from pdmpjax.networks._formula import (
    ONE,
    TIME,
    ZERO,
    Formula,
    fold,
    make,
    names,
    number,
    parameter,
    rebuild,
    substitution,
    variable,
)

from .mathml import Translator, in_order, symbol

if TYPE_CHECKING:
    import libsbml


def describe(element: Any, name: str | None = None) -> str:
    name = name or element.getId()
    label = f"{element.getElementName()} {name!r}" if name else element.getElementName()
    return f"{label} (line {element.getLine()})"


def references(reaction: "libsbml.Reaction") -> list[tuple[int, Any]]:
    """Each reactant with -1 and each product with +1."""
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    return [(sign, reference) for sign, side in sides for reference in side]


class _Meanings:
    """Resolves symbols when they are first used, so unused ones may lack a value."""

    def __init__(self, meanings: Mapping[str, Formula], delay: Callable, what: str):
        in_order({k: names([v], "symbol") for k, v in meanings.items()}, what)
        self.meanings, self.delay, self.done = meanings, delay, {}

    def __call__(self, formula: Formula) -> Formula:
        return fold(formula, self.children, self.combine, self.done)

    def children(self, node: Formula) -> tuple[Formula, ...]:
        if node.op == "missing":
            raise ValueError(node.value)
        return (self.meanings[node.value],) if node.op == "symbol" else node.args

    def combine(self, node: Formula, args: list[Formula]) -> Formula:
        if node.op == "lagged":
            return self.delay(node, *args)
        return args[0] if node.op == "symbol" else rebuild(node, args)


def _shifted(_: Formula, value: Formula, lag: Formula) -> Formula:
    return substitution({TIME: make("sub", TIME, lag)})(value)


class Symbols:
    """The meaning of each id. A species' variable holds its amount, even where its id
    means a concentration."""

    def __init__(self, model: "libsbml.Model", fixed: frozenset[str] = frozenset()):
        self.model, self.fixed = model, fixed
        self.translator = Translator(model.getListOfFunctionDefinitions())
        self.elements = _elements(model)
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.parameters: dict[str, float] = {}
        self.initial_assignments = self._by_target(model.getListOfInitialAssignments())
        rules = self._by_target(model.getListOfRules())
        self.rate_rules, self.assignment_rules = {}, {}
        for rule in model.getListOfRules():
            if (name := rule.getVariable()) in rules:
                self.check_variable(name, rule)
                kind = self.rate_rules if rule.isRate() else self.assignment_rules
                kind[name] = rules[name]
        for name in self.assignment_rules.keys() & self.initial_assignments.keys():
            raise ValueError(
                f"{name!r} has both an initial assignment and an assignment rule. "
                "Remove one."
            )
        self.reacting = self._reacting()
        changing = self.reacting | self._event_targets() | self.rate_rules.keys()
        start = {name: self._at_start(name) for name in self.elements}
        functions = model.getListOfFunctionDefinitions()
        has_rates = model.getLevel() == 3 or any(x.isSetAnnotation() for x in functions)
        rates = self._rates() if has_rates else {}
        # Initial assignments hold at every time up to 0, which `delay` can see.
        self.early = _Meanings(
            start | rates, _shifted, "Initial values, rules or rate laws"
        )
        self._at_zero = substitution({TIME: ZERO})
        changing |= self._drawn()
        self.variables = dict.fromkeys(k for k in self.elements if k in changing)
        later = {name: self._later(name, start) for name in start}
        self.resolve = _Meanings(later | rates, self._delayed, "Rules or rate laws")

    def at_start(self, formula: Formula) -> Formula:
        return self._at_zero(self.early(formula))

    def _delayed(self, call: Formula, value: Formula, lag: Formula) -> Formula:
        """The formula for `delay(value, lag)`. A model's history is its initial state,
        so a history that varies with the time is written into the formula."""
        lagged = make("lagged", value, lag)
        if all(self.early(x).is_constant for x in self.initial_assignments.values()):
            return lagged
        history = _shifted(call, self.early(call.args[0]), lag)
        return make("where", make("lt", TIME, lag), history, lagged)

    def math(self, element: Any, where: str, local: Mapping | None = None) -> Formula:
        """An element's formula, with its ids checked but not resolved."""
        if not element.isSetMath():
            raise ValueError(f"The formula of {where} is empty.")
        formula = self.translator(element.getMath(), where)
        local = local or {}
        for name in names([formula], "symbol"):
            if name not in self.elements and name not in local:
                raise ValueError(
                    f"{name!r} in {where} is not defined in the model."
                    + suggestion(name, self.elements)
                )
        done = {symbol(name): value for name, value in local.items()}

        def combine(node: Formula, args: list[Formula]) -> Formula:
            if node.op != "rate_of" or args[0].is_constant:
                return rebuild(node, args)
            if args[0].op != "symbol":
                raise ValueError(f"rateOf in {where} takes an id, not a formula.")
            return _rate_of(args[0].value)

        return fold(formula, lambda node: node.args, combine, done)

    def changes(self, reaction: "libsbml.Reaction") -> dict[str, Formula]:
        """What one firing adds to each amount, with the ids not resolved."""
        changes: dict[str, Formula] = {}
        for sign, reference in references(reaction):
            if (name := reference.getSpecies()) in self.reacting:
                named = reference.isSetId()
                size = (
                    symbol(reference.getId())
                    if named
                    else self.stoichiometry(reference)
                )
                term = make("mul", number(sign), size, self.conversion(name))
                changes[name] = make("add", changes.get(name, ZERO), term)
        return changes

    def conversion(self, name: str) -> Formula:
        for owner in (self.species[name], self.model):
            if owner.isSetConversionFactor():
                if (factor := owner.getConversionFactor()) not in self.elements:
                    raise ValueError(f"The conversionFactor {factor!r} is not defined.")
                return symbol(factor)
        return ONE

    def reads_both_sides(self, reaction: "libsbml.Reaction") -> bool:
        """Whether the law names a reactant and a product, fixed ones included."""
        sides = {
            sign: {x.getSpecies() for own, x in references(reaction) if own == sign}
            for sign in (-1, 1)
        }
        read = set(names([self._rate_law(reaction)], "symbol"))
        return all(read & (sides[sign] - sides[-sign]) for sign in sides)

    def _rates(self) -> dict[str, Formula]:
        """The meaning of rateOf for each id."""
        gains = dict.fromkeys(self.elements, ZERO)
        for reaction in self.model.getListOfReactions():
            for name, change in self.changes(reaction).items():
                gains[name] = make(
                    "add", gains[name], make("mul", change, symbol(reaction.getId()))
                )
        rates = {}
        for name, gain in gains.items():
            if (
                name in self.assignment_rules
                or self.elements[name].getElementName() == "reaction"
            ):
                gain = Formula(
                    "missing",
                    value=f"rateOf({name}) is not supported, since a formula sets it.",
                )
            elif name not in self.rate_rules and (size := self.scale(name)) != ONE:
                diluted = make("mul", symbol(name), _rate_of(size.value))
                gain = make("div", make("sub", gain, diluted), size)
            rates[_rate_of(name).value] = self.rate_rules.get(name, gain)
        return rates

    def scale(self, name: str) -> Formula:
        """What turns the value of an id into what its variable holds."""
        species = self.species.get(name)
        if species is None or species.getHasOnlySubstanceUnits():
            return ONE
        return self._size(species)

    def amount(self, name: str) -> Formula:
        """What a variable holds, or would hold, in terms of the state."""
        if name in self.assignment_rules:
            return self.resolve(make("mul", symbol(name), self.scale(name)))
        return variable(name) if name in self.variables else self.initial(name)

    def concentration(self, name: str) -> Formula:
        if name not in self.species:
            return self.amount(name)
        return make(
            "div", self.amount(name), self.resolve(self._size(self.species[name]))
        )

    def initial(self, name: str) -> Formula:
        if name in self.species and name not in self.initial_assignments:
            return self.at_start(self._stated_amount(self.species[name]))
        return self.at_start(make("mul", symbol(name), self.scale(name)))

    def check_variable(self, name: str, changer: "libsbml.SBase") -> None:
        element = self.elements.get(name)
        if element is None or element.getElementName() == "reaction":
            problem = "is not a species, compartment, parameter or stoichiometry"
        elif element.getConstant():
            problem = 'is constant. Give it constant="false"'
        else:
            return
        raise ValueError(f"The target of {describe(changer, name)} {problem}.")

    def _by_target(self, elements: Any) -> dict[str, Formula]:
        formulas = {}
        for element in elements:
            is_initial = element.getElementName() == "initialAssignment"
            name = element.getSymbol() if is_initial else element.getVariable()
            where = describe(element, name)
            target = self.elements.get(name)
            if target is None or target.getElementName() == "reaction":
                raise ValueError(f"The target of {where} is not a model's quantity.")
            if name in formulas:
                raise ValueError(f"The {where} is the second for its target.")
            # Level 3 Version 2 allows an element without math, and it has no effect.
            if element.isSetMath():
                formulas[name] = self.math(element, where)
        return formulas

    def _reacting(self) -> set[str]:
        reacting = set()
        for reaction in self.model.getListOfReactions():
            for _, reference in references(reaction):
                name = reference.getSpecies()
                if name not in self.species:
                    raise ValueError(
                        f"Species {name!r} in {describe(reaction)} is not defined."
                        + suggestion(name, self.species)
                    )
                if self.species[name].getBoundaryCondition():
                    continue
                ruled = name in self.rate_rules or name in self.assignment_rules
                if ruled or self.species[name].getConstant():
                    raise ValueError(
                        f"Species {name!r} {'has a rule' if ruled else 'is constant'}, "
                        f"so {describe(reaction)} cannot change it. Give it "
                        'boundaryCondition="true".'
                    )
                reacting.add(name)
        return reacting

    def _drawn(self) -> set[str]:
        """The ids with a random initial value. Even a constant one joins the state."""
        formulas = (*self.initial_assignments.values(), *self.assignment_rules.values())
        if not any(formula.is_random for formula in formulas):
            return set()
        drawn = set()
        for name in {*self.initial_assignments, *self.species}:
            # What has no value is refused where it is used.
            with contextlib.suppress(ValueError):
                if name not in self.assignment_rules and self.initial(name).is_random:
                    drawn.add(name)
        return drawn

    def _event_targets(self) -> set[str]:
        targets = set()
        for event in self.model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                self.check_variable(name := assignment.getVariable(), assignment)
                if name in self.assignment_rules:
                    raise ValueError(
                        f"{name!r} has an assignment rule, so {describe(event)} cannot "
                        "set it."
                    )
                if can_fire(event):
                    targets.add(name)
        return targets

    def _size(self, species: "libsbml.Species") -> Formula:
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ValueError(f"The compartment of {describe(species)} is not defined.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        return ONE if is_point else symbol(compartment.getId())

    def _stated_amount(self, species: "libsbml.Species") -> Formula:
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise ValueError(
                f"The {describe(species)} has both an initialAmount and an "
                "initialConcentration. Remove one."
            )
        if species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if species.isSetInitialConcentration():
            concentration = number(species.getInitialConcentration())
            return make("mul", concentration, self._size(species))
        return _missing(species, "initialAmount")

    def _at_start(self, name: str) -> Formula:
        element = self.elements[name]
        for formulas in (self.assignment_rules, self.initial_assignments):
            if name in formulas:
                return formulas[name]
        match element.getElementName():
            case "species":
                return make("div", self._stated_amount(element), self.scale(name))
            case "reaction":
                return self._rate_law(element)
            case "parameter":
                return self._parameter(element, name)
            case "compartment" if element.isSetSize():
                return number(element.getSize())
            case "compartment":
                return ONE  # as other simulators take it
        return self.stoichiometry(element)

    def _later(self, name: str, start: Mapping) -> Formula:
        kind = self.elements[name].getElementName()
        is_ruled = name in self.assignment_rules or kind == "reaction"
        if is_ruled or (kind == "speciesReference" and self.model.getLevel() == 2):
            return start[name]
        try:
            held = self.amount(name)
        except ValueError as error:  # raised again if the id is ever used
            return Formula("missing", value=str(error))
        return make("div", held, self.scale(name))

    def stoichiometry(self, reference: "libsbml.SpeciesReference") -> Formula:
        if reference.isSetStoichiometryMath():
            return self.math(reference.getStoichiometryMath(), describe(reference))
        if reference.getLevel() == 2 or reference.isSetStoichiometry():
            return number(reference.getStoichiometry() / reference.getDenominator())
        return _missing(reference, "stoichiometry")

    def _parameter(self, element: Any, name: str) -> Formula:
        if not element.isSetValue():
            return _missing(element, "value")
        if name in self.fixed:
            return number(element.getValue())
        self.parameters[name] = element.getValue()
        return parameter(name)

    def _rate_law(self, reaction: "libsbml.Reaction") -> Formula:
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise ValueError(f"The {describe(reaction)} has no kinetic law. Add one.")
        local = {}
        for each in map(law.getParameter, range(law.getNumParameters())):
            if (name := each.getId()) in local:
                raise ValueError(f"The id of {describe(each)} is used twice.")
            local[name] = self._parameter(each, f"{reaction.getId()}.{name}")
        return self.math(law, f"the kinetic law of {describe(reaction)}", local)


def _rate_of(name: str) -> Formula:
    return symbol(f"rateOf({name})")


def can_fire(event: "libsbml.Event") -> bool:
    return event.isSetTrigger() and event.getTrigger().isSetMath()


def _missing(element: "libsbml.SBase", attribute: str) -> Formula:
    remedy = f"Give it `{attribute}` or an initial assignment."
    return Formula("missing", value=f"The {describe(element)} has no value. {remedy}")


def _elements(model: "libsbml.Model") -> dict[str, Any]:
    reactions = list(model.getListOfReactions())
    named = [ref for each in reactions for _, ref in references(each) if ref.isSetId()]
    lists = (
        model.getListOfCompartments(),
        model.getListOfSpecies(),
        model.getListOfParameters(),
    )
    elements, taken = {}, set()
    for element in (*(each for part in lists for each in part), *reactions, *named):
        elements[element.getId()] = element
        _claim(element, taken)
    for function in model.getListOfFunctionDefinitions():
        _claim(function, taken)
    return elements


def _claim(element: "libsbml.SBase", taken: set[str]) -> None:
    if element.getId() in taken:
        raise ValueError(f"The id of {describe(element)} is used twice.")
    taken.add(element.getId())
