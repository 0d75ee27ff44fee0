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
# A number whose comma cannot stand between thousands.
_DECIMAL = re.compile(r"[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,}))")


def read_delimited(
    path: FilePath, is_header: Callable[[list[str]], bool], time: str
) -> tuple[list[tuple[str, list[str]]], bool]:
    """Each column's name and cells, and whether some number has a decimal comma."""
    text = re.sub(r"\r\n?", "\n", _decoded(path)).rstrip("\x1a")
    lines = text.split("\n")
    heads = list(enumerate(lines[:_MOST_TITLE_LINES]))
    # NumPy puts its header behind a `#`, as the last line before the numbers.
    behind = [(i, x.lstrip("# ")) for i, x in reversed(heads) if x.startswith("#")]
    for start, line in [(i, x) for i, x in heads if not x.startswith("#")] + behind:
        splits = {each: next(_rows(line, each), []) for each in _SEPARATORS}
        found = [
            x for x, cells in splits.items() if len(cells) > 1 and is_header(cells)
        ]
        body = [x for x in lines[start + 1 : start + 50] if x.strip()]
        for separator in found:
            header = splits[separator]
            rows = list(_rows("\n".join(body), separator))
            widths = collections.Counter(map(len, rows))
            usual = max(widths, key=widths.__getitem__, default=len(header))
            # R gives the column of its row names no heading.
            if rows and all(len(x) == len(header) + 1 and x[-1].strip() for x in rows):
                is_quoted = all(x.lstrip().startswith('"') for x in (line, *body))
                header = [None, *header] if is_quoted or separator == "\t" else header
            if usual > 1 and (separator != " " or usual == len(header)):
                times = [i for i, x in enumerate(header) if x and is_header([x])]
                columns = _columns(path, lines, start, header, times, separator)
                cells = (x.strip() for _, column in columns for x in column)
                has_commas = separator == ";" or any(map(_DECIMAL.fullmatch, cells))
                return columns, has_commas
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
    path: FilePath,
    lines: list[str],
    start: int,
    header: list,
    times: list[int],
    separator: str,
) -> list[tuple[str, list[str]]]:
    """`times` are the columns that may hold the time. A heading of None has no
    column."""
    reader, rows = _rows("\n".join(lines[start + 1 :]), separator), []
    width = max(i for i, name in enumerate(header) if (name or "").strip()) + 1
    line = start + 2  # on which the next row begins
    try:
        for row in reader:
            is_comment = "".join(row[:1]).startswith("# ") and not (
                len(row) >= width and any(_is_number(row[i]) for i in times)
            )
            if "".join(row).strip() and not is_comment and row != header:
                _check_quotes(row, width, separator)
                if len(row) < width or "".join(row[len(header) :]).strip():
                    raise csv.Error(
                        f"it has {len(row)} cell(s), and the header {width}. Give each "
                        f"row a cell for each column, separated by {separator!r}"
                    )
                rows.append(row)
            line = start + 2 + reader.line_num
    except csv.Error as error:
        raise ValueError(f"Cannot read line {line} of {path}: {error}.") from None
    named = [(i, name) for i, name in enumerate(header[:width]) if name is not None]
    return [(name, [row[i] for row in rows]) for i, name in named]


def _is_number(cell: str) -> bool:
    return (
        re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?|inf", cell.strip().lower()) is not None
    )


def _check_quotes(row: list[str], width: int, separator: str) -> None:
    """A cell may span lines, but not lines that would be whole rows of their own."""
    for i, cell in enumerate(row):
        counts = [line.count(separator) for line in cell.split("\n")[1:]]
        if counts and max(*counts, counts[-1] + len(row) - 1 - i) >= width - 1:
            raise csv.Error(
                "a quote opens there and takes in the rows below. Close or remove it"
            )
