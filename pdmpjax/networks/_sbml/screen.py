"""A first pass over the XML, which refuses what would exhaust or mislead libsbml."""

import dataclasses
import re
from xml.parsers import expat

MOST_ELEMENTS = 1_000_000
# libsbml recurses over elements, and nests the operands of a sum or product in pairs.
MOST_NESTING = 1_000
MOST_OPERANDS = 5_000

_MATHML = "http://www.w3.org/1998/Math/MathML"
_WHOLE = r"\s*[+-]?[0-9]+(\.0*)?\s*"
_REAL = r"\s*[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?\s*"
_NUMBERS = {
    "real": re.compile(_REAL),
    "integer": re.compile(_WHOLE),
    "rational": re.compile(f"{_WHOLE}<sep/>{_WHOLE}"),
    "e-notation": re.compile(f"{_REAL}(<sep/>{_WHOLE})?"),
}
REMARKS = ("notes", "annotation", "annotation-xml")
_QUALIFIERS = {"root": "degree", "log": "logbase"}


@dataclasses.dataclass(slots=True)
class _Element:
    name: str
    attributes: dict[str, str]
    is_remark: bool  # within notes or an annotation, which do not affect the model
    children: list[str] = dataclasses.field(default_factory=list)
    text: list[str] = dataclasses.field(default_factory=list)
    operands: int = 0  # the most along any branch below


def screen(text: str) -> None:
    try:
        _Screen().parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"Invalid XML at line {error.lineno}: {expat.ErrorString(error.code)}."
        ) from None


class _Screen:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.n_elements = 0
        self.open = [_Element("", {}, False)]

    def refuse(self, message: str) -> ValueError:
        return ValueError(f"Line {self.parser.CurrentLineNumber}: {message}")

    def doctype(self, *_: object) -> None:
        raise self.refuse(
            "a DOCTYPE is not supported, since it can define entities and load "
            "external ones. Remove it."
        )

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name, parent = tag.rpartition(" ")[2], self.open[-1]
        if self.n_elements == 0:
            self.check_root(name, attributes)
        if name == "externalModelDefinition":
            raise self.refuse(
                "a submodel in another file is not supported. Export it flattened."
            )
        self.n_elements += 1
        if self.n_elements > MOST_ELEMENTS:
            raise self.refuse(f"more elements than the limit of {MOST_ELEMENTS:,}.")
        if len(self.open) > MOST_NESTING:
            raise self.refuse(f"nesting deeper than the limit of {MOST_NESTING:,}.")
        is_remark = parent.is_remark or name in REMARKS
        self.open.append(element := _Element(name, attributes, is_remark))
        parent.children.append(name)
        if parent.name == "cn":
            parent.text.append(f"<{name}/>")
        elif name == "cn":
            self.parser.CharacterDataHandler = element.text.append

    def end(self, tag: str) -> None:
        element = self.open.pop()
        if element.name == "cn":
            self.parser.CharacterDataHandler = None
            self.check_number(element)
        elif element.name == "apply":
            self.check_qualifiers(element)
        elif not tag.startswith(_MATHML):
            return
        operands = element.operands + max(len(element.children) - 1, 0)
        if operands > MOST_OPERANDS:
            raise self.refuse(
                f"a formula has more operands than the limit of {MOST_OPERANDS:,}."
            )
        self.open[-1].operands = max(self.open[-1].operands, operands)

    def check_number(self, element: _Element) -> None:
        """Refuse a base, or text after the digits. libsbml would ignore both."""
        if element.is_remark:
            return
        if element.attributes.get("base", "10").strip() != "10":
            raise self.refuse("a number's `base` is not supported. Use decimal.")
        kind, text = element.attributes.get("type", "real"), "".join(element.text)
        if kind in _NUMBERS and not _NUMBERS[kind].fullmatch(text):
            raise self.refuse(
                f"{text.strip()[:40]!r} is not a number of type {kind!r}."
            )

    def check_qualifiers(self, element: _Element) -> None:
        """Refuse a misplaced degree or base. libsbml goes by position, not by tag."""
        if element.is_remark or not element.children:
            return
        operator, *operands = element.children
        own = _QUALIFIERS.get(operator)
        if operands[:1] == [own]:
            operands = operands[1:]
        if set(operands) & {*_QUALIFIERS.values()} or (own and len(operands) != 1):
            raise self.refuse(
                f"cannot read the operands of <{operator}>. <root> and <log> take one, "
                "after an optional <degree> or <logbase>."
            )

    def check_root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise self.refuse(f"this is not SBML: it starts with <{name}>, not <sbml>.")
        if (level := attributes.get("level", "").strip()) not in ("2", "3"):
            raise self.refuse(
                f"SBML Level {level or '(none)'} is not supported. Convert the model "
                "to Level 2 or 3."
            )
