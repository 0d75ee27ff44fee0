"""Reading an SBML model as a network."""

import dataclasses
import functools
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax.networks._definition import Assignment, Definition, Event, ReactionStep
from pdmpjax.networks._directions import runs_both_ways
from pdmpjax.networks._formula import ZERO, Formula, make, names, variable
from pdmpjax.networks._network import ImportedNetwork, Network
from pdmpjax.networks._plan import lay_out
from pdmpjax.networks._values import emptied

from .annotations import ignored_annotations
from .automatic import automatic
from .document import import_libsbml, read_document
from .events import NetworkWithEvents
from .mathml import symbol, truth
from .submodels import flatten
from .symbols import Symbols, can_fire, describe
from .units import (
    check_system_size,
    in_molecules,
    resized_jumps,
    sign_of_other_units,
    sizes_of,
)

if TYPE_CHECKING:
    import libsbml


@entry_point
def read_sbml(
    path: str | os.PathLike,
    *,
    continuous: Iterable[str] | Literal["all", "auto"] = (),
    system_size: float | Literal["units"] | None = None,
    t1: float | None = None,
) -> Network:
    """Read a model in SBML Level 2 or 3. It needs the extra `sbml`.

    Args:
        path: The file. It may be compressed, a COMBINE archive, or Antimony (`.ant`).
        continuous: Ids of species and reactions. A reaction becomes part of the flow if
            it is named, or if every species that it changes is. `"all"` gives the ODE.
            `"auto"` chooses from a trial run of it.
        system_size: The number of molecules in one unit of amount, or `"units"` to take
            that from the file. By default each amount is a number of molecules.
        t1: How long the trial run of `"auto"` lasts. Give the end of your own runs.

    Raises:
        ValueError: The file is invalid, or uses something that is not supported.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the path of a file, got {type(path)}.")
    if isinstance(path, str) and path.lstrip().startswith("<"):
        raise ValueError("`path` holds XML. Write it to a file and pass its path.")
    check_system_size(system_size)
    if t1 is not None and not (isinstance(t1, numbers.Real) and 0 < t1 < math.inf):
        raise ValueError(f"`t1` must be a positive number, got {t1!r}.")
    try:
        # The document owns the memory of the model, so it must stay in scope.
        (document, remarks), libsbml = read_document(path), import_libsbml()
        flatten(document, libsbml)
        model = document.getModel()
        stated = definition = _define(model)
        remarks += ignored_annotations(model)
        if system_size is not None:
            definition = in_molecules(definition, sizes_of(model, system_size, libsbml))
        build = functools.partial(_network, definition)
        if isinstance(continuous, str) and continuous == "auto":
            definition = dataclasses.replace(definition, rounds=True)
            continuous, doubts = automatic(definition, build, t1)
            remarks += doubts
        network = _network(definition, continuous)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    remarks += _unmarked_splits(model, network)
    remarks += resized_jumps(stated, definition, network.channels, system_size)
    remarks += filter(None, [_doubt(model, definition, network, system_size)])
    if remarks:
        warnings.warn(f"{os.fspath(path)}: {' '.join(remarks)}", stacklevel=3)
    return network


def _network(definition: Definition, continuous: Iterable[str]) -> Network:
    is_own_ode = isinstance(continuous, str) and continuous == "all"
    plan = lay_out(definition, continuous, as_written=is_own_ode)
    kind = NetworkWithEvents if plan.events else ImportedNetwork
    return kind(plan, definition.parameters)


def _unmarked_splits(model: "libsbml.Model", network: Network) -> list[str]:
    channels = set(network.channels)
    split = [
        repr(reaction.getId())
        for reaction in model.getListOfReactions()
        if not reaction.getReversible() and f"{reaction.getId()} (reverse)" in channels
    ]
    remark = (
        f"The law of {', '.join(split[:8])} has both directions, so it is split into "
        'two reactions although it is not marked reversible. Give it reversible="true".'
    )
    return [remark] * bool(split)


def _doubt(
    model: "libsbml.Model",
    definition: Definition,
    network: Network,
    system_size: float | str | None,
) -> str:
    """Why the counts may not be what the file's author meant."""
    lost = emptied(network._plan, definition.parameters)
    if lost:
        listed = ", ".join(f"{name} ({x:.2g})" for name, x in list(lost.items())[:8])
        return (
            f"Rounding to whole molecules empties {listed}. Raise `system_size`, or "
            "name them in `continuous`."
        )
    if system_size is not None or not network.channels:
        return ""
    for name in network.discrete:
        if sign := sign_of_other_units(model, model.getSpecies(name), import_libsbml()):
            return (
                f"The amount of {name!r} is taken as a number of molecules, but "
                f'{sign}. Give system_size="units" to convert it, or 1 if it does '
                "count molecules."
            )
    return ""


def _define(model: "libsbml.Model") -> Definition:
    _refuse_unsupported(model)
    symbols = Symbols(model)
    reactions = list(model.getListOfReactions())
    # A jump has a fixed size, so the parameters that set it cannot be trained.
    sizes = [size for each in reactions for size in _changes(symbols, each).values()]
    if fixed := names([size for size in sizes if size.is_constant], "parameter"):
        symbols = Symbols(model, frozenset(fixed))
    shown = {*symbols.variables, *symbols.assignment_rules} - symbols.species.keys()
    observed = [*symbols.species, *(name for name in symbols.elements if name in shown)]
    # Where nothing changes, the parameters are all there is to show.
    observed = observed or [
        name for name in symbols.parameters if name in symbols.elements
    ]
    amounts = {name: symbols.amount(name) for name in observed}
    concentrations = {name: symbols.concentration(name) for name in observed}
    factors = {k: symbols.resolve(symbols.conversion(k)) for k in symbols.reacting}
    definition = Definition(
        parameters=symbols.parameters,
        initial={name: symbols.initial(name) for name in symbols.variables},
        species=tuple(symbols.species),
        counted=frozenset(symbols.reacting),
        steps=tuple(_step(symbols, reaction) for reaction in reactions),
        observables=amounts,
        reports={"amount": amounts, "concentration": concentrations},
        derivatives={name: _derivative(symbols, name) for name in symbols.rate_rules},
        events=tuple(
            _event(symbols, event, i)
            for i, event in enumerate(model.getListOfEvents())
            if can_fire(event)
        ),
        conversions={k: x.value for k, x in factors.items() if x.op == "number"},
        system_sizes=(1.0,),
    )
    _refuse_ceaseless_draws(definition)
    return definition


def _refuse_ceaseless_draws(definition: Definition) -> None:
    """Refuse a draw in a formula that holds at every moment: it has no time to draw."""
    holding = {
        **{f"the rule for {k!r}": [x] for k, x in definition.observables.items()},
        **{f"the rate rule for {k!r}": [x] for k, x in definition.derivatives.items()},
        **{
            f"reaction {x.name!r}": [x.rate, *x.changes.values()]
            for x in definition.steps
        },
        **{f"the trigger of event {x.name!r}": [x.trigger] for x in definition.events},
    }
    for where, formulas in holding.items():
        if any(formula.is_random for formula in formulas):
            raise ValueError(
                f"A random draw in {where} is not supported, since that holds at every "
                "moment. Draw from the distribution in an event or initial assignment."
            )


def _refuse_unsupported(model: "libsbml.Model") -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise ValueError(
                f"The {describe(rule)} is not supported. Solve the algebraic rule for "
                "one variable and write it as an assignment rule."
            )
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            raise ValueError(
                f"The {describe(constraint)} is not supported. Remove it, and test its "
                "condition on the solution."
            )
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(
                f'fast="true" in {describe(reaction)} is not supported. Give it its '
                'real rate and fast="false", and name it in `continuous`.'
            )


def _changes(symbols: Symbols, reaction: "libsbml.Reaction") -> dict[str, Formula]:
    changes = {k: symbols.resolve(x) for k, x in symbols.changes(reaction).items()}
    return {name: change for name, change in changes.items() if change != ZERO}


def _step(symbols: Symbols, reaction: "libsbml.Reaction") -> ReactionStep:
    rate = symbols.resolve(symbol(reaction.getId()))
    step = ReactionStep(reaction.getId(), rate, _changes(symbols, reaction))
    is_net = reaction.getReversible() or runs_both_ways(
        step, symbols.parameters, symbols.reads_both_sides(reaction)
    )
    return step._replace(is_net=is_net)


def _derivative(symbols: Symbols, name: str) -> Formula:
    """A rule for a concentration c gives its amount the derivative c' V + c V'."""
    scale = symbols.scale(name)
    size = symbols.resolve(scale)
    change = make("mul", symbols.resolve(symbols.rate_rules[name]), size)
    if scale.value in symbols.rate_rules:
        growth = make("div", symbols.resolve(symbols.rate_rules[scale.value]), size)
        return make("add", change, make("mul", variable(name), growth))
    if scale.value in symbols.assignment_rules and not size.is_constant:
        raise ValueError(
            f"A rate rule for the concentration of {name!r} is not supported while an "
            f"assignment rule varies its compartment. Give {scale.value!r} a rate rule."
        )
    return change


def _event(symbols: Symbols, event: "libsbml.Event", position: int) -> Event:
    def formula(element: Any) -> Formula | None:
        if element is None or not element.isSetMath():
            return None
        where = f"the {element.getElementName()} of {describe(event)}"
        return symbols.resolve(symbols.math(element, where))

    delay = formula(event.getDelay())
    assignments: dict[str, Assignment] = {}
    for each in event.getListOfEventAssignments():
        if (name := each.getVariable()) in assignments:
            raise ValueError(f"The {describe(event)} assigns to {name!r} twice.")
        if (value := formula(each)) is not None:
            scale = symbols.resolve(symbols.scale(name))
            assignments[name] = Assignment(name, value, scale)
    trigger, is_level_2 = event.getTrigger(), event.getLevel() == 2
    return Event(
        name=event.getId() or f"number {position + 1}",
        trigger=truth(formula(trigger) or ZERO),
        assignments=tuple(assignments.values()),
        priority=formula(event.getPriority()),
        initial_value=is_level_2 or trigger.getInitialValue(),
        persistent=is_level_2 or trigger.getPersistent(),
        uses_trigger_values=event.getUseValuesFromTriggerTime(),
        delay=None if delay == ZERO else delay,
    )
