"""From the bytes of a file to libsbml's document, within limits."""

import os
import re
from types import ModuleType
from typing import Any

from bs4.dammit import UnicodeDammit

from .archives import from_antimony, is_antimony, unpacked
from .repairs import repaired
from .screen import screen

# These packages only say how to draw a model.
_DRAWING = re.compile("layout|render")
# libsbml's errors that leave the mathematics whole, by the number of SBML's rule.
_HARMLESS = {
    **dict.fromkeys((10307, 10308, 10309), "a metaid or an sboTerm is invalid"),
    **dict.fromkeys(range(10401, 10405), "an annotation is malformed"),
    **dict.fromkeys(range(99401, 99409), "an annotation is malformed"),
    **dict.fromkeys(range(10801, 10806), "notes are malformed"),
    **dict.fromkeys((20202, 21102, 21122, 21205), "elements are out of order"),
    **dict.fromkeys((20203, 20206, 20409, 21103, 21123, 21203), "a list is empty"),
}

_DECLARATION = re.compile(r"[\s\ufeff]*<\?xml\s[^>]*\?>")


def import_libsbml() -> ModuleType:
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "Reading SBML needs python-libsbml: pip install 'pdmpjax[sbml]'."
        ) from error
    return libsbml


def read_document(path: str | os.PathLike) -> tuple[Any, list[str]]:
    """The document, and a remark on its harmless faults if it has any."""
    libsbml = import_libsbml()
    name, data = unpacked(path)
    text = UnicodeDammit(data or b" ", user_encodings=["utf-8"]).unicode_markup or ""
    text = text.replace("\0", "")  # as between the letters of UTF-16 without its mark
    text = _as_utf8_document(from_antimony(text) if is_antimony(name, text) else text)
    screen(text)
    text, faults = repaired(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        message = " ".join(error.getMessage().split())
        is_drawn = _DRAWING.fullmatch(error.getPackage()) or _is_about_drawing(message)
        if not error.isFatal() and (is_drawn or not error.isError()):
            continue
        if error.getPackage() in ("fbc", "groups"):
            faults.append(f"its use of the package {error.getPackage()!r} is invalid")
        elif error.getErrorId() in _HARMLESS:
            faults.append(_HARMLESS[error.getErrorId()])
        else:
            raise ValueError(f"Invalid SBML at line {error.getLine()}: {message}")
    if document.getModel() is None:
        raise ValueError("The file has no <model>.")
    listed = "; ".join(dict.fromkeys(faults))
    return document, [f"The file is read, although {listed}."] * bool(faults)


def _is_about_drawing(message: str) -> bool:
    return re.search("[Pp]ackage '?(layout|render)", message) is not None


def _as_utf8_document(text: str) -> str:
    """Declare the encoding that libsbml will get, without moving any line."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    old = _DECLARATION.match(text)
    body = "\n" * old[0].count("\n") + text[old.end() :] if old else text
    return '<?xml version="1.0" encoding="UTF-8"?>' + body
