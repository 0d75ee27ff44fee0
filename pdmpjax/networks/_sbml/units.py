"""From a file's amounts, which are often moles, to molecules."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

from pdmpjax.networks._definition import Definition, ReactionStep
from pdmpjax.networks._formula import Formula, make, number, substitution, variable

if TYPE_CHECKING:
    import libsbml

_AVOGADRO = 6.02214076e23
_MOLECULES = {
    "mole": _AVOGADRO,
    "avogadro": _AVOGADRO,
    "item": 1.0,
    "dimensionless": 1.0,
}
# A change within this relative distance of a whole number is rounded to it, since files
# use different values of Avogadro's number.
_NEARLY_WHOLE = 1e-4
# From this size on, a conversion factor is taken as a change of units, and not as the
# size of a burst.
_UNIT_CONVERSION = 1e4
# A compartment smaller than this is taken as a volume in litres, which suggests that
# its species are not counts.
_SMALLEST_SCALE = 1e-3


def check_system_size(size: Any) -> None:
    is_number = isinstance(size, numbers.Real) and not isinstance(size, bool)
    if not (
        size is None or (0 < float(size) < math.inf if is_number else size == "units")
    ):
        raise ValueError(
            '`system_size` must be "units", or the positive number of molecules in one '
            f"unit of amount; got {size!r}."
        )


def unit_of(model: "libsbml.Model", species: "libsbml.Species") -> str:
    """The id of the species' unit of amount, or "" if the file does not say."""
    default = "substance" if model.getLevel() == 2 else model.getSubstanceUnits()
    return species.getSubstanceUnits() or default


def molecules_in(
    model: "libsbml.Model", unit: str, libsbml: ModuleType
) -> float | None:
    """The molecules in one `unit`, or None if it counts nothing, as for a mass."""
    definition = model.getUnitDefinition(unit) if unit else None
    if definition is None:
        is_default = unit == "substance" and model.getLevel() == 2
        return _MOLECULES.get("mole" if is_default else unit)
    total, order = 1.0, 0.0
    for part in definition.getListOfUnits():
        kind, exponent = (
            libsbml.UnitKind_toString(part.getKind()),
            part.getExponentAsDouble(),
        )
        size = part.getMultiplier() * 10.0 ** min(part.getScale(), 300)
        if kind not in _MOLECULES or not size > 0 or abs(exponent) != 1:
            return None
        total *= (size * _MOLECULES[kind]) ** exponent
        order += exponent * (kind in ("mole", "item"))
    return total if order in (0, 1) and 0 < total < math.inf else None


def sign_of_other_units(
    model: "libsbml.Model", species: "libsbml.Species", libsbml: ModuleType
) -> str:
    """A reason to doubt that the species' amount is a count, or "" if there is none.
    Level 2's default unit of moles is no such reason."""
    unit = unit_of(model, species)
    size, cell = (
        molecules_in(model, unit, libsbml),
        model.getCompartment(species.getCompartment()),
    )
    is_stated = unit != "substance" or model.getUnitDefinition(unit) is not None
    if unit and is_stated and size != 1:
        return f"its unit {unit!r} is not one molecule"
    is_small = cell.isSetSize() and 0 < cell.getSize() < _SMALLEST_SCALE
    if is_small and size != 1 and not species.getHasOnlySubstanceUnits():
        return f"it is a concentration in a compartment of size {cell.getSize():g}"
    return ""


def sizes_of(
    model: "libsbml.Model", system_size: float | str | None, libsbml: ModuleType
) -> dict[str, float]:
    """The molecules in one unit of each species."""
    sizes = {}
    for species in model.getListOfSpecies():
        name, unit = species.getId(), unit_of(model, species)
        size = (
            molecules_in(model, unit, libsbml)
            if system_size == "units"
            else system_size
        )
        if size is None:
            problem = (
                f"the unit {unit!r}, which counts no molecules" if unit else "no unit"
            )
            raise ValueError(
                f"Species {name!r} has {problem}. Give `system_size` the number of "
                "molecules in one unit of amount."
            )
        sizes[name] = float(size)
    return sizes


def in_molecules(definition: Definition, sizes: Mapping[str, float]) -> Definition:
    """The same model, whose variables for species hold molecules."""
    read = substitution(
        {variable(k): make("div", variable(k), number(x)) for k, x in sizes.items()}
    )

    def scaled(name: str, formula: Formula) -> Formula:
        return make("mul", read(formula), number(sizes.get(name, 1)))

    def each(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
        return {name: scaled(name, formula) for name, formula in formulas.items()}

    def step(old: ReactionStep) -> ReactionStep:
        changes = each(old.changes)
        firings = _firings(changes, sizes, definition.conversions)
        changes = {
            k: _tidy(make("div", x, number(firings))) for k, x in changes.items()
        }
        return old._replace(
            rate=make("mul", read(old.rate), number(firings)), changes=changes
        )

    events = tuple(
        event.rewritten(read)._replace(
            assignments=tuple(
                x._replace(value=read(x.value), scale=scaled(x.target, x.scale))
                for x in event.assignments
            )
        )
        for event in definition.events
    )
    return dataclasses.replace(
        definition,
        initial=each(definition.initial),
        steps=tuple(map(step, definition.steps)),
        observables=each(definition.observables)
        | {k: x for k, x in definition.observables.items() if x == variable(k)},
        derivatives=each(definition.derivatives),
        events=events,
        reports={
            k: {n: read(f) for n, f in x.items()} for k, x in definition.reports.items()
        },
        rounds=True,
        system_sizes=tuple(sorted({*map(float, sizes.values())})),
    )


def _firings(
    changes: Mapping[str, Formula],
    sizes: Mapping[str, float],
    conversions: Mapping[str, float],
) -> float:
    """The firings in one unit of a reaction's extent that make its changes whole.

    The first choice keeps each firing as large as the file states it.
    """
    amounts = [abs(x.value) for x in changes.values() if x.op == "number"]
    factors = {name: abs(conversions.get(name, 1)) for name in changes}
    own = sorted(sizes[name] for name in changes)
    converted = sorted(sizes[name] * x for name, x in factors.items() if x)
    is_converted = max(factors.values(), default=1) >= _UNIT_CONVERSION
    for size in (*([] if is_converted else own), *converted, min(amounts, default=1.0)):
        whole = [_tidy(number(x / size)).value for x in amounts]
        if all(x % 1 == 0 and x > 0 for x in whole):
            return size
    return min(own, default=1.0)


def resized_jumps(
    stated: Definition,
    scaled: Definition,
    channels: Sequence[str],
    system_size: float | str | None,
) -> list[str]:
    """A remark on the jumps that are not as large as the file says, if any are."""
    jumping, found = set(channels), []
    for old, new in zip(stated.steps, scaled.steps, strict=True):
        if old.name not in jumping or not old.changes:
            continue
        # With "units", species may differ in unit, so a change may differ from the
        # stated one by its conversion factor.
        factors = stated.conversions if system_size == "units" else {}
        kept = (
            math.isclose(
                new.changes[name].value * factor, x.value, rel_tol=_NEARLY_WHOLE
            )
            for name, x in old.changes.items()
            for factor in (1, factors.get(name, 1))
        )
        if not any(kept):
            name = next(iter(old.changes))
            sizes = old.changes[name].value, new.changes[name].value
            found.append(
                "{!r} changes {!r} by {:g}, which becomes {:g}".format(
                    old.name, name, *sizes
                )
            )
    remark = (
        f"To move whole molecules, {'; '.join(found[:4])}, at a rate that keeps the "
        "mean but not the noise. Give a whole stoichiometry, or name the reaction in "
        "`continuous`."
    )
    return [remark] * bool(found)


def _tidy(change: Formula) -> Formula:
    if change.op != "number" or not math.isfinite(change.value):
        return change
    whole = round(change.value)
    return (
        number(whole)
        if math.isclose(change.value, whole, rel_tol=_NEARLY_WHOLE)
        else change
    )
