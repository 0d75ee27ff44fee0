"""Reading a CSV file as spreadsheets and instruments write it."""

import codecs
import collections
import csv
import io
import pathlib
import re
from collections.abc import Callable

from .._model.files import FilePath

_SEPARATORS = ",;\t| "
# UTF-32 first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx, xls and gzip
# The header is looked for in so many lines, below any title.
_MOST_TITLE_LINES = 100


def read_delimited(
    path: FilePath, is_header: Callable[[list[str]], bool], time: str
) -> tuple[list[tuple[str, list[str]]], str]:
    """Each column's name and cells, and the separator."""
    text = re.sub(r"\r\n?", "\n", _decoded(path)).rstrip("\x1a")
    lines = text.split("\n")
    for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
        splits = {each: next(_rows(line, each), []) for each in _SEPARATORS}
        found = [
            x for x, cells in splits.items() if len(cells) > 1 and is_header(cells)
        ]
        body = [x for x in lines[start + 1 : start + 50] if x.strip()]
        for separator in found if not line.startswith("#") else ():
            widths = collections.Counter(map(len, _rows("\n".join(body), separator)))
            usual = max(widths, key=widths.__getitem__, default=len(splits[separator]))
            if usual > 1 and (separator != " " or usual == len(splits[separator])):
                return _columns(path, lines, start, separator), separator
    raise ValueError(
        f"{path} needs a header with a column `{time}`, and a column for each "
        f"variable. It begins with {text.strip()[:80]!r}."
    )


def _decoded(path: FilePath) -> str:
    raw = pathlib.Path(path).read_bytes()
    if raw.startswith(_PACKED):
        raise ValueError(
            f"{path} is a workbook or an archive. Save it as CSV, or read it with "
            "pandas and give the DataFrame."
        )
    marked = [name for mark, name in _MARKS.items() if raw.startswith(mark)]
    if not marked and b"\0" in raw[:4]:
        marked = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    try:
        return raw.decode(marked[0] if marked else "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if marked:
            raise ValueError(f"{path} is damaged: {error}.") from None
        # Digits are the same in every code page, so a wrong guess only spoils a name.
        return raw.decode("cp1252", "replace")


def _rows(text: str, separator: str) -> "csv._reader":  # pyright: ignore
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _columns(
    path: FilePath, lines: list[str], start: int, separator: str
) -> list[tuple[str, list[str]]]:
    reader, rows = _rows("\n".join(lines[start:]), separator), []
    try:
        header = next(reader)
        width = max(i for i, name in enumerate(header) if name.strip()) + 1
        for row in reader:
            if not "".join(row).strip() or row[0].startswith("# ") or row == header:
                continue
            if len(row) < width or "".join(row[len(header) :]).strip():
                raise csv.Error(f"it has {len(row)} cell(s), and the header {width}")
            rows.append(row)
    except csv.Error as error:
        raise ValueError(
            f"Cannot read line {start + reader.line_num} of {path}: {error}. Give each "
            f"row a cell for each column, separated by {separator!r}."
        ) from None
    return [(name, [row[i] for row in rows]) for i, name in enumerate(header[:width])]
