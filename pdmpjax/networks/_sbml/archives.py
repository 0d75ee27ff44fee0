"""The bytes of the SBML in a file, which may be packed or written in Antimony."""

import bz2
import gzip
import io
import lzma
import os
import pathlib
import posixpath
import re
import urllib.parse
import zipfile
import zlib
from typing import IO
from xml.parsers import expat

MOST_BYTES = 50_000_000
ANTIMONY = (".ant", ".antimony", ".sb")

_COMPRESSIONS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (
    *(OSError, EOFError, KeyError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


def unpacked(path: str | os.PathLike) -> tuple[str, bytes]:
    """The name of the file that holds the model, and its bytes."""
    with open(path, "rb") as file:
        name, data = pathlib.Path(path).name, _within_limit(file)
    try:
        for signature, opener in _COMPRESSIONS.items():
            if data.startswith(signature):
                inner = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
                return inner, _within_limit(opener(io.BytesIO(data), "rb"))
        if data.startswith(b"PK\3\4"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                name = _model_in(archive)
                return name, _within_limit(archive.open(name))
    except _DAMAGE as error:
        raise ValueError(f"The archive is damaged or encrypted: {error}.") from None
    return name, data


def _within_limit(file: IO[bytes]) -> bytes:
    if len(data := file.read(MOST_BYTES + 1)) > MOST_BYTES:
        raise ValueError(f"The file is larger than the limit of {MOST_BYTES:,} bytes.")
    return data


def _model_in(archive: zipfile.ZipFile) -> str:
    """The model's file name, from a COMBINE manifest or else by its extension."""
    names = [x for x in archive.namelist() if not x.startswith("__MACOSX")]
    models = [x for x in names if x.lower().endswith((".xml", ".sbml", *ANTIMONY))]
    # Zipping the unpacked folder again puts everything one level down.
    manifests = [x for x in names if posixpath.basename(x) == "manifest.xml"]
    if manifest := min(manifests, key=len, default=None):
        entries = _entries(_within_limit(archive.open(manifest)))
        entries = [
            x for x in entries if "sbml" in x.get("format", "").rpartition("/")[2]
        ]
        masters = [x for x in entries if x.get("master") in ("true", "1")]
        folder, models = posixpath.dirname(manifest), []
        for entry in masters or entries:
            name = posixpath.normpath(f"/{folder}/{entry.get('location')}").lstrip("/")
            models.append(name if name in names else urllib.parse.unquote(name))
    if len(models := list(dict.fromkeys(models))) != 1:
        raise ValueError(
            f"The archive must hold one SBML model, or mark one as its master; it has "
            f"{models[:10]}. Unpack it and pass the SBML file."
        )
    return models[0]


def _entries(manifest: bytes) -> list[dict[str, str]]:
    """The attributes of each <content>."""
    parser, entries = expat.ParserCreate(), []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] == "content":
            entries.append({k.rpartition(":")[2]: x for k, x in attributes.items()})

    def refuse(*_: object) -> None:
        raise ValueError("A DOCTYPE in manifest.xml is not supported. Remove it.")

    parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, refuse
    try:
        parser.Parse(manifest.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(
            f"Invalid XML in manifest.xml: {error}. Unpack the archive and pass the "
            "SBML file."
        ) from None
    return entries


def is_antimony(name: str, text: str) -> bool:
    is_xml = text.lstrip("\ufeff \t\r\n").startswith("<")
    return name.lower().endswith((*ANTIMONY, ".txt")) and not is_xml


def from_antimony(text: str) -> str:
    try:
        import antimony
    except ImportError as error:
        raise ImportError(
            "Reading Antimony needs: pip install 'pdmpjax[antimony]'."
        ) from error
    if re.search(r"""\bimport\b(\s|/\*.*?\*/)*["']""", text, re.S):
        raise ValueError(
            "`import` is not supported, since it loads other files. Paste them in."
        )
    try:
        if antimony.loadAntimonyString(text) < 0:
            raise ValueError(f"Invalid Antimony: {antimony.getLastError()}")
        return antimony.getSBMLString(antimony.getMainModuleName()) or ""
    finally:
        antimony.clearPreviousLoads()
