"""From the bytes of a file to libsbml's document, within limits."""

import codecs
import os
import re
from typing import Any
from xml.parsers import expat

MOST_BYTES = 50_000_000
MOST_ELEMENTS = 1_000_000
# libsbml recurses over elements, and nests the operands of a sum or product in pairs.
MOST_NESTING = 1_000
MOST_OPERANDS = 5_000

_MATHML = "http://www.w3.org/1998/Math/MathML"
# The longer marks come first, since UTF-32's starts like UTF-16's.
_SIGNATURES = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"<\0\0\0", "utf-32-le"),
    (b"\0\0\0<", "utf-32-be"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_DECLARATION = re.compile(r"[\s\ufeff]*<\?xml\s[^>]*\?>")
_ENCODING = re.compile(rb"""<\?xml\s[^>]*encoding\s*=\s*["']([\w.-]+)""")


def import_libsbml() -> Any:
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "Reading SBML needs python-libsbml: pip install 'pdmpjax[sbml]'."
        ) from error
    return libsbml


def read_document(path: str | os.PathLike) -> Any:
    libsbml = import_libsbml()
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"The file is larger than the limit of {MOST_BYTES:,} bytes.")
    if data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise ValueError("The file is an archive. Unpack it and pass the SBML file.")
    text = _as_utf8_document(_decode(data))
    _Screen().check(text)
    document = libsbml.readSBMLFromString(text)
    for i in range(document.getNumErrors()):
        error = document.getError(i)
        if error.isError() or error.isFatal():
            message = " ".join(error.getMessage().split())
            raise ValueError(f"Invalid SBML at line {error.getLine()}: {message}")
    if document.getModel() is None:
        raise ValueError("The file has no <model>.")
    return document


def _decode(data: bytes) -> str:
    for signature, encoding in _SIGNATURES:
        if data.startswith(signature):
            return data.decode(encoding, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    declared = _ENCODING.search(data[:1000])
    for encoding in ("utf-8", declared[1].decode() if declared else "utf-8"):
        try:
            if "<" in (text := data.decode(encoding))[:1000]:
                return text
        except (UnicodeError, LookupError):
            continue
    # Ids and numbers are ASCII, so a wrong code page can garble only names and notes.
    return data.decode("latin-1")


def _as_utf8_document(text: str) -> str:
    """Declare the encoding that libsbml will get, without moving any line."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    old = _DECLARATION.match(text)
    body = "\n" * old[0].count("\n") + text[old.end() :] if old else text
    return '<?xml version="1.0" encoding="UTF-8"?>' + body


class _Screen:
    """A first pass, which keeps from libsbml what could exhaust it."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.n_elements = 0
        # For each open element: its children, and the most operands along a branch.
        self.open = [[0, 0]]

    def check(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise ValueError(
                f"Invalid XML at line {error.lineno}: {expat.ErrorString(error.code)}."
            ) from None

    def refuse(self, message: str) -> ValueError:
        return ValueError(f"Line {self.parser.CurrentLineNumber}: {message}")

    def doctype(self, *_: Any) -> None:
        raise self.refuse(
            "a DOCTYPE is not supported, since it can define entities and load "
            "external ones. Remove it."
        )

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if self.n_elements == 0:
            self.check_root(tag, attributes)
        self.n_elements += 1
        self.open[-1][0] += 1
        self.open.append([0, 0])
        if self.n_elements > MOST_ELEMENTS:
            raise self.refuse(f"more elements than the limit of {MOST_ELEMENTS:,}.")
        if len(self.open) - 1 > MOST_NESTING:
            raise self.refuse(f"nesting deeper than the limit of {MOST_NESTING:,}.")

    def end(self, tag: str) -> None:
        children, below = self.open.pop()
        is_formula = tag.startswith(_MATHML) or tag.endswith(" apply")
        operands = below + max(children - 1, 0) if is_formula else 0
        if operands > MOST_OPERANDS:
            raise self.refuse(
                f"a formula has more operands than the limit of {MOST_OPERANDS:,}."
            )
        self.open[-1][1] = max(self.open[-1][1], operands)

    def check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if (name := tag.rpartition(" ")[2]) != "sbml":
            raise self.refuse(f"this is not SBML: it starts with <{name}>, not <sbml>.")
        if (level := attributes.get("level", "").strip()) not in ("2", "3"):
            raise self.refuse(
                f"SBML Level {level or '(none)'} is not supported. Convert the model "
                "to Level 2 or 3."
            )
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                uri = key.rpartition(" ")[0]
                package = re.sub(r".*/([^/]+)/version\d+$", r"\1", uri)
                raise self.refuse(
                    f"the SBML package {package!r} is not supported. Export the model "
                    "as core SBML, flattened if it has submodels."
                )
