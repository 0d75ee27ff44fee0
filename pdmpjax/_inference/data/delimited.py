"""A text file as rows of cells, however spreadsheets and instruments write it."""

import collections
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from bs4.dammit import UnicodeDammit

from pdmpjax._model.files import FilePath

IsHeader = Callable[[list[str]], bool]
# A line number, from 1, and the cells of the row that begins there. A run of lines that
# `_plain_rows` matches is one `Row`, with their unsplit text in place of the cells.
Row = tuple[int, Any]

# The header must be among this many first lines, since titles may stand above it.
MOST_TITLE_LINES = 100

_SEPARATORS = ",;\t| "
# These are tried on a file without a byte order mark. All three have the same digits,
# so a wrong guess of Latin-1 spoils at most a name.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
# A run of null characters is damage, at which pandas would end a cell. Single ones
# stand between the letters of UTF-16.
_TIDIED = {"\0\0": "\ufffd", "\0": "", "\ufeff": "", "\r\n": "\n", "\r": "\n"}
# The number of lines below a header from which the separator is worked out.
_SAMPLED_LINES = 50
_LINE = re.compile(r".*\n")


class Sheet(NamedTuple):
    """A table's header and rows. R's column of row names has the heading None."""

    header: list[str | None]
    titles: list[Row]  # above the header
    rows: Iterable[Row]
    separator: str = ""


def delimited(path: FilePath, raw: bytes, is_header: IsHeader, time: str) -> Sheet:
    text = _text(path, raw)
    top = list(itertools.islice(_lines(text, 0), MOST_TITLE_LINES + _SAMPLED_LINES))
    heads = list(enumerate(top[:MOST_TITLE_LINES]))
    # NumPy puts its header behind a `#`, as the last line before the numbers.
    behind = [(i, x.lstrip("# ")) for i, x in reversed(heads) if x.startswith("#")]
    candidates = [(i, x) for i, x in heads if not x.startswith("#")] + behind
    for layout, (start, line) in itertools.product((_layout, _one_column), candidates):
        body = [x for x in top[start + 1 :] if x.strip() and not x.startswith("# ")]
        is_typed = top[start].startswith("#")
        if found := layout(line, body[:_SAMPLED_LINES], is_header, is_typed):
            header, separator = found
            titles = [(i + 1, _cells(x, separator)) for i, x in heads[:start]]
            place = start + 2, sum(map(len, top[: start + 1]))
            rows = _rows(path, text, *place, separator, header)
            return Sheet(header, titles, rows, separator)
    raise ValueError(
        f"{path} needs a header with a column `{time}`, and a column for each "
        f"variable. Line 1 is {''.join(top[:1]).strip()[:80]!r}."
    )


def _layout(
    line: str, body: list[str], is_header: IsHeader, is_typed: bool
) -> tuple[list, str] | None:
    """The headings and the separator, if this line is the header of these rows.

    NumPy's header is typed by its user, often with another separator than the rows'.
    """
    same = [(x, x) for x in _SEPARATORS]
    mixed = itertools.permutations(_SEPARATORS, 2) if is_typed else ()
    for of_header, separator in (*same, *mixed):
        header: list = _cells(line, of_header)
        if len(header) < 2 or not is_header(header):
            continue
        rows = [_cells(x, separator) for x in body]
        widths = collections.Counter(map(len, rows))
        usual = max(widths, key=widths.__getitem__, default=len(header))
        # R gives its row names no heading. Between commas, a cell too many may also
        # be a decimal comma.
        if rows and all(len(x) == len(header) + 1 and x[-1].strip() for x in rows):
            is_quoted = all(x.lstrip().startswith('"') for x in (line, *body))
            are_names = len({x[0] for x in rows}) == len(rows) and not is_typed
            if are_names and (is_quoted or separator != ","):
                header = [None, *header]
        is_loose = separator != " " and separator == of_header
        if usual > 1 and (is_loose or usual == len(header)):
            return header, separator
    return None


def _one_column(
    line: str, body: list[str], is_header: IsHeader, is_typed: bool
) -> tuple[list, str] | None:
    """The layout of a file with one column, such as of event times. It is tried last,
    since a title may also be the word "time"."""
    header = _cells(line, "\t")
    return (header, "\t") if len(header) == 1 and is_header(header) else None


def _text(path: FilePath, raw: bytes) -> str:
    """The decoded text of the file, in which each line ends with a newline."""
    found = UnicodeDammit(raw or b"\n", user_encodings=_ENCODINGS)
    marked, text = found.detector.sniffed_encoding, found.unicode_markup or ""
    if marked not in (None, "utf-8", found.original_encoding):
        raise ValueError(
            f"{path} is marked as {marked}, and is damaged or cut off. Save it again."
        )
    for old, new in _TIDIED.items():
        text = text.replace(old, new) if old[0] in text else text
    return text.rstrip("\x1a") + "\n"


def _lines(text: str, offset: int) -> Iterator[str]:
    return (line[0] for line in _LINE.finditer(text, offset))


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # pyright: ignore
    if separator == " ":
        lines = (re.sub(r"^ +| +$", "", line) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(_reader([line.rstrip("\n")], separator), [])
    except csv.Error:  # `_rows` reports the error if this line is a row of data
        return []


def _plain_rows(header: list, separator: str) -> re.Pattern:
    """A pattern for a run of plain rows: lines with a cell under each heading that are
    not empty, a comment or the header again."""
    mark, first = re.escape(separator), re.escape(header[0] or "")
    cell = rf'(?:[^{mark}"\n]*+|"[^"\n]*+")'
    row = rf"{cell}(?:{mark}{cell}){{{len(header) - 1}}}"
    if separator == " ":
        cell = cell.replace("*+", "++", 1)
        row = rf" *+{cell}(?: ++{cell}){{{len(header) - 1}}} *+"
    other = rf'[ "]*+(?:#|{first}"?[{mark}\n])|[{mark} \t"]*+\n'
    return re.compile(rf"(?:(?!{other}){row}\n)*+")


def _is_all_plain(body: str, header: list, separator: str) -> bool:
    """A fast test that every line of `body` is a plain row, from its separators, quotes
    and other marks alone. False leaves the decision to `_plain_rows`."""
    marks = f'{separator} \t"#\n'.encode()
    left = body.encode().translate(None, bytes(set(range(256)) - set(marks)))
    empty = separator * (len(header) - 1) + "\n"
    if separator == " " or left != empty.encode() * (len(left) // len(empty)):
        return False
    has_empty_row = body.startswith(empty) or "\n" + empty in body
    return not (has_empty_row or max(filter(None, header), key=len) in body)


def _rows(
    path: FilePath, text: str, line: int, offset: int, separator: str, header: list
) -> Iterator[Row]:
    """The rows from `offset` on. Lines that are not plain rows are split here, since
    pandas would silently pad a short row and shift a long one."""
    if _is_all_plain(body := text[offset:].rstrip("\n") + "\n", header, separator):
        yield line, body
        return
    plain = _plain_rows(header, separator)
    while offset < len(text):
        found = plain.match(text, offset)
        if found and found[0]:
            row = taken = found[0]
        else:
            reader = _reader(_lines(text, offset), separator)
            try:
                row = next(reader)
                if reader.line_num > 1:
                    _check_quotes(row, len(header), separator)
            except csv.Error as error:
                hint = " Is a quote left open?" * ("field limit" in str(error))
                message = f"Cannot read line {line} of {path}: {error}.{hint}"
                raise ValueError(message) from None
            taken = "".join(itertools.islice(_lines(text, offset), reader.line_num))
        yield line, row
        line, offset = line + taken.count("\n"), offset + len(taken)


def _check_quotes(row: list[str], width: int, separator: str) -> None:
    """A cell may span lines, but not lines that would be whole rows of their own."""
    for i, cell in enumerate(row):
        counts = [line.count(separator) for line in cell.split("\n")[1:]]
        if counts and max(*counts, counts[-1] + len(row) - 1 - i) >= width - 1:
            raise csv.Error(
                "a quote opens there and takes in the rows below. Close or remove it"
            )
