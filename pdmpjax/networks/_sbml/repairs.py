"""Mending the faults of a file that do not touch its mathematics.

Start tags are rewritten in the text, with every line left in its place. libsbml then
judges the result, so a fault that is not listed here, like a misspelt attribute, is
still refused.
"""

import re
from typing import NamedTuple
from xml.parsers import expat

from .screen import REMARKS

# Level 3 requires these attributes, and Level 2 has defaults. Two values differ from
# Level 2's, and are safe: `constant` only forbids changes, and a law that is not marked
# `reversible` is still split if it is seen to have both directions.
_DEFAULTS = {
    "compartment": {"constant": "false"},
    "species": dict.fromkeys(
        ("hasOnlySubstanceUnits", "boundaryCondition", "constant"), "false"
    ),
    "parameter": {"constant": "false"},
    "reaction": {"reversible": "false", "fast": "false"},
    "speciesReference": {"constant": "false", "stoichiometry": "1"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
}
# These attributes exist only in Level 2, and do not affect the mathematics.
_OBSOLETE = {
    "compartment": ("outside", "compartmentType"),
    "species": ("charge", "speciesType"),
    "localParameter": ("constant",),
}
_FOLLOWED = ("comp", "distrib")
_DESCRIPTIVE = ("layout", "render", "groups", "fbc")
_ALWAYS_REQUIRED = ("arrays", "dyn", "multi", "qual", "spatial")

_PACKAGE = re.compile(r"sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_ATTRIBUTE = re.compile(r"""\s+([^\s=/>]+)\s*=\s*("[^"]*"|'[^']*')""")
_START_TAG = re.compile(rf"<[^\s/>]+(?:{_ATTRIBUTE.pattern})*".encode())
_TRUE, _FALSE = ("true", "1"), ("false", "0")


class _Tag(NamedTuple):
    offset: int
    line: int
    prefix: str
    name: str
    attributes: dict[str, str]


# New values by the offset of their tag. None removes an attribute.
_Edits = dict[int, dict[str, str | None]]


def repaired(text: str) -> tuple[str, list[str]]:
    """Screened XML with its harmless faults mended, and a phrase for each kind."""
    data = text.encode()
    tags, edits = _tags(data), {}
    faults = _settle_packages(tags, edits)
    if tags[0].attributes["level"].strip() == "3":
        faults += _settle_attributes(tags, edits)
    pieces, done = [], 0
    for offset in sorted(edits):
        tag = _START_TAG.match(data, offset)
        assert tag is not None
        pieces += [data[done:offset], _edited(tag[0].decode(), edits[offset]).encode()]
        done = tag.end()
    return b"".join([*pieces, data[done:]]).decode(), faults


def _tags(data: bytes) -> list[_Tag]:
    """The start tags outside notes and annotations."""
    parser, tags, in_remark = expat.ParserCreate(), [], [False]

    def start(tag: str, attributes: dict[str, str]) -> None:
        prefix, _, name = tag.rpartition(":")
        in_remark.append(in_remark[-1] or name in REMARKS)
        if not in_remark[-1]:
            place = parser.CurrentByteIndex, parser.CurrentLineNumber
            tags.append(_Tag(*place, prefix, name, attributes))

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: in_remark.pop()
    parser.Parse(data, True)
    return tags


def _edited(tag: str, changes: dict[str, str | None]) -> str:
    def kept(old: re.Match) -> str:
        return "\n" * old[0].count("\n") if old[1] in changes else old[0]

    added = (f' {key}="{x}"' for key, x in changes.items() if x is not None)
    return _ATTRIBUTE.sub(kept, tag) + "".join(added)


def _settle_attributes(tags: list[_Tag], edits: _Edits) -> list[str]:
    has_fast = tags[0].attributes.get("version", "").strip() == "1"
    targets = {x.attributes.get(k, "") for x in tags for k in ("symbol", "variable")}
    filled: dict[str, None] = {}
    dropped: dict[str, None] = {}
    for tag in (tag for tag in tags if tag.prefix == tags[0].prefix):
        given = tag.attributes
        needed = dict(_DEFAULTS.get(tag.name, {}))
        surplus = [key for key in _OBSOLETE.get(tag.name, ()) if key in given]
        if not has_fast and needed.pop("fast", None) and given.get("fast") in _FALSE:
            surplus.append("fast")
        if given.get("id") in targets:
            needed.pop("stoichiometry", None)
        missing = {key: x for key, x in needed.items() if key not in given}
        if missing or surplus:
            edits.setdefault(tag.offset, {}).update(missing | dict.fromkeys(surplus))
        filled |= dict.fromkeys(f'{key}="{x}"' for key, x in missing.items())
        dropped |= dict.fromkeys(surplus)
    faults = [f"attributes are left out, and taken as {', '.join(filled)}"] * bool(
        filled
    )
    return faults + [f"`{key}` is not part of its Level and Version" for key in dropped]


def _settle_packages(tags: list[_Tag], edits: _Edits) -> list[str]:
    """Mend each package's declaration to match its use, and return the faults."""
    root, faults = tags[0], []
    for key, uri in root.attributes.items():
        if not key.startswith("xmlns:"):
            continue
        prefix = key.removeprefix("xmlns:")
        flag, known = f"{prefix}:required", _PACKAGE.search(uri)
        if not known and flag not in root.attributes:
            continue
        package, stated = known[1] if known else prefix, root.attributes.get(flag, "")
        use = next((x for x in tags[1:] if _uses(x, prefix, uri, package)), None)
        if package in _DESCRIPTIVE:
            is_right = stated in _FALSE
        elif package in _FOLLOWED + _ALWAYS_REQUIRED:
            is_right = package in _FOLLOWED and stated in _TRUE
        else:
            is_right = stated in _FALSE
        if use and not is_right and package not in _FOLLOWED + _DESCRIPTIVE:
            raise ValueError(
                f"Line {use.line}: the SBML package {package!r} is not supported. "
                "Export the model as core SBML."
            )
        changes = edits.setdefault(root.offset, {})
        if use:
            changes[flag] = "true" if package in _FOLLOWED else "false"
        else:
            changes[key] = f"urn:unused:{len(changes)}"
            for tag in tags:
                if own := [x for x in tag.attributes if x.startswith(f"{prefix}:")]:
                    edits.setdefault(tag.offset, {}).update(dict.fromkeys(own))
        if not is_right and package not in ("layout", "render"):
            how = "wrongly" if use else "wrongly or in vain"
            faults.append(f"the package {package!r} is declared {how}")
    return faults


def _uses(tag: _Tag, prefix: str, uri: str, package: str) -> bool:
    given = tag.attributes
    if tag.prefix == prefix or uri in given.values():
        return True
    if f"/symbols/{package}/" in given.get("definitionURL", ""):
        return True
    # An attribute like spatial:isLocal="false" only says that the package is not used.
    return any(k.startswith(f"{prefix}:") and x != "false" for k, x in given.items())
