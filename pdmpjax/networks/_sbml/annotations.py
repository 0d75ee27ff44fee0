"""Annotations that other simulators take as part of the model.

SBML says that an annotation changes no mathematics, but tools keep there what the
standard cannot express. Those that we understand are followed. On a part that has
mathematics, any other that is not known to be a mere description gets a warning.
"""

import re
import urllib.parse
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pdmpjax.networks._compute.distributions import FAMILIES

if TYPE_CHECKING:
    import libsbml

_STAND_INS = re.compile(r"sbml\.org/annotations/(distribution|symbols)")
# These annotations hold references, drawings, or the name of a law in the file.
_DESCRIPTIVE = re.compile(
    r"rdf-syntax|copasi|celldesigner|layout|render|jigcell|vcell|mathworks|sys-bio"
    r"|mpf\.biol|sabio|mathsbml|jws|pysces|sbml\.org/annotations/",
    re.IGNORECASE,
)
_BIOSCRAPE_CHANGES = re.compile(
    r"<DelayType>\s*type=(?!none\b)|rule_frequency=(?!repeat)", re.IGNORECASE
)
_SYNONYMS = {"derivative": "rateOf", "chisquared": "chisquare", "gaussian": "normal"}


def _entries(element: "libsbml.SBase") -> Iterator[Any]:
    if (annotation := element.getAnnotation()) is not None:
        children = map(annotation.getChild, range(annotation.getNumChildren()))
        yield from (child for child in children if child.isElement())


def stands_for(function: "libsbml.FunctionDefinition") -> str | None:
    """The distribution, or "rateOf", for which a function's body is only a stand-in.

    COPASI, libsbml and Antimony name it by an address of UncertML or Wikipedia.
    """
    for entry in _entries(function):
        if not _STAND_INS.search(
            entry.toXMLString().partition(">")[0] + entry.getURI()
        ):
            continue
        address = entry.getAttrValue("definition")
        page = urllib.parse.unquote(address).rstrip("/").rpartition("/")[2].lower()
        name = re.sub(r"distribution|truncated|\(?continu?ous\)?|[^a-z]", "", page)
        if (name := _SYNONYMS.get(name, name)) not in (*FAMILIES, "rateOf"):
            raise ValueError(
                f"The function {function.getId()!r} is annotated as {address!r}, which "
                f"is not supported. Use one of {', '.join(sorted(FAMILIES))}."
            )
        return name
    return None


def ignored_annotations(model: "libsbml.Model") -> list[str]:
    """A remark on annotations that may change the model. Raises if one surely does."""
    found: dict[str, list[str]] = {}
    for owner, element in _with_mathematics(model):
        for entry in _entries(element):
            if entry.getName() == "BioscrapeAnnotation":
                if _BIOSCRAPE_CHANGES.search(entry.toXMLString()):
                    raise ValueError(
                        f"{owner!r} is annotated with one of bioscrape's delays and "
                        "timed rules, which are not supported. State it in SBML "
                        "itself, or in a px.Network, whose reactions take a `delay`."
                    )
            elif not _DESCRIPTIVE.search(entry.getURI() or entry.getName()):
                found.setdefault(f"<{entry.getName()}>", []).append(owner)
    if not found:
        return []
    listed = "; ".join(
        f"{what} on {', '.join(map(repr, owners[:4]))}" + ", ..." * (len(owners) > 4)
        for what, owners in list(found.items())[:4]
    )
    return [
        f"Annotations that another simulator may act on are ignored: {listed}. State "
        "what they mean in SBML itself, or in a px.Network, whose reactions take a "
        "`delay`."
    ]


def _with_mathematics(model: "libsbml.Model") -> Iterator[tuple[str, Any]]:
    for reaction in model.getListOfReactions():
        sides = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        parts = (reaction, reaction.getKineticLaw(), *sides)
        yield from ((reaction.getId(), x) for x in parts if x is not None)
    for event in model.getListOfEvents():
        parts = (event, event.getTrigger(), event.getDelay())
        parts += tuple(event.getListOfEventAssignments())
        yield from ((event.getId(), x) for x in parts if x is not None)
    yield from ((x.getVariable(), x) for x in model.getListOfRules())
    yield from ((x.getSymbol(), x) for x in model.getListOfInitialAssignments())
    yield from ((x.getId(), x) for x in model.getListOfFunctionDefinitions())
