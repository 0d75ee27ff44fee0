"""The columns of a table in a file, within limits and with no row lost unseen."""

import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdmpjax._model.files import FilePath

from .cells import has_plain_point
from .delimited import IsHeader, Row, Sheet, delimited
from .workbooks import unpacked_size, workbook

# The limits admit a flow cytometer's million cells with 40 channels each, which take
# about 1.5 GB of memory.
MOST_BYTES = 400_000_000
MOST_CELLS = 40_000_000

# The number of first rows from which `_parsed` infers how a column writes numbers.
_SAMPLED_ROWS = 1000
# Before 3.1, pandas keeps only 17 digits by default, and counts leading zeros among
# them.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _IS_OLD else {}
_SUMMARIES = ("total", "grand total", "sum", "mean", "average")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# A number whose comma cannot stand between thousands.
_DECIMAL = re.compile(r"[+-]?(0,\d+|\d+,(\d{1,2}|\d{4,})|\d+,\d+[eE][+-]?\d+)")
_NUMBER = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?|inf", re.IGNORECASE)


class FileColumns(NamedTuple):
    columns: list[tuple[str, np.ndarray]]
    has_commas: bool  # some number has a decimal comma
    lines: np.ndarray  # on which each row begins


def read_columns(
    path: FilePath, is_header: IsHeader, time: str, is_text: Callable[[str], bool]
) -> FileColumns:
    """Read the table in a file. A column for whose name `is_text` is true holds labels,
    and keeps spellings such as the zeros of 007."""
    try:
        return _columns(path, _sheet(path, is_header, time), is_header, is_text)
    except MemoryError:
        raise MemoryError(
            f"{path} does not fit in the memory that is left. Read the columns that "
            "you need with pandas.read_csv(path, usecols=...), and give the DataFrame."
        ) from None


def _check_size(path: FilePath, size: int, most: int, unit: str) -> None:
    if size > most:
        raise ValueError(
            f"{path} is larger than the limit of {most:,} {unit}. Read the columns "
            "that you need with pandas.read_csv(path, usecols=...), and give the "
            "DataFrame."
        )


def _sheet(path: FilePath, is_header: IsHeader, time: str) -> Sheet:
    _check_size(path, os.stat(path).st_size, MOST_BYTES, "bytes")
    with open(path, "rb") as file:
        raw = _within_limit(path, file)
    if raw.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(io.BytesIO(raw)) as file:
                raw = _within_limit(path, file)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is damaged: {error}.") from None
    if raw.startswith(_OLD_EXCEL):
        raise ValueError(
            f"{path} is a workbook that is encrypted, or of Excel 2003. Save it as "
            ".xlsx or CSV."
        )
    if raw.startswith(b"PK\3\4"):
        _check_size(path, unpacked_size(path, raw), MOST_BYTES, "bytes, unpacked")
        return workbook(path, raw, is_header, time)
    sheet = delimited(path, raw, is_header, time)
    n_lines = raw.count(b"\n") or raw.count(b"\r")
    _check_size(path, (n_lines - 1) * len(sheet.header), MOST_CELLS, "cells")
    return sheet


def _within_limit(path: FilePath, file: io.BufferedIOBase) -> bytes:
    parts: list[bytes] = []
    while part := file.read(2**25):
        parts.append(part)
        _check_size(path, sum(map(len, parts)), MOST_BYTES, "bytes")
    return b"".join(parts)


def _columns(
    path: FilePath, sheet: Sheet, is_header: IsHeader, is_text: Callable[[str], bool]
) -> FileColumns:
    header, separator = sheet.header, sheet.separator
    width = max(i for i, name in enumerate(header) if (name or "").strip()) + 1
    rows, lines, count = [], [], 0
    for line, row in _data_rows(path, sheet, width, is_header):
        rows.append(row)
        lines.append(line + np.arange(row.count("\n") if isinstance(row, str) else 1))
        count += len(lines[-1])
        _check_size(path, count * width, MOST_CELLS, "cells")
    if not lines:
        raise ValueError(
            f"{path} has no rows below its header, on line {len(sheet.titles) + 1}."
        )
    if separator:
        texts = [is_text(name or "") for name in header[:width]]
        table, has_commas = _parsed(rows, separator, len(header), texts)
        has_commas |= separator == ";" or any(map(_has_decimal_comma, table))
    else:
        table, has_commas = list(np.array(rows, object).T), False
    columns = [(x, own) for x, own in zip(header, table, strict=False) if x is not None]
    first = [str(cell).strip(" :").casefold() for cell in table[0][-2:]]
    if first[-1] in _SUMMARIES and first[0] != first[-1]:
        raise ValueError(
            f"Line {lines[-1][-1]} of {path} is a row of {first[-1]}s, and no "
            "measurement. Remove it."
        )
    return FileColumns(columns, has_commas, np.concatenate(lines))


def _parsed(
    rows: list, separator: str, n_cells: int, texts: list[bool]
) -> tuple[list[np.ndarray], bool]:
    """The first `len(texts)` columns, and whether the first rows have decimal commas.

    A column is numbers where pandas cannot misread it, and otherwise text for
    `cells.numbers` to parse. `texts` flags the columns of labels.
    """

    def written(row: list[str]) -> str:
        cells = (x.replace('"', '""') for x in row + [""] * (n_cells - len(row)))
        return '"' + f'"{separator}"'.join(cells) + '"\n'

    data = "".join(x if isinstance(x, str) else written(x) for x in rows).encode()

    def read(
        numbers: list[int], others: list[int], **more: Any
    ) -> dict[int, np.ndarray]:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            usecols=numbers + others,
            dtype=dict.fromkeys(others, object),
            na_values=dict.fromkeys(numbers, ("", "NA", ".")),
            keep_default_na=False,
            skipinitialspace=True,
            **_EXACT,
            **more,
        )
        return {k: frame[k].to_numpy() for k in numbers + others}

    every = list(range(len(texts)))
    sample = read([], every, nrows=_SAMPLED_ROWS)
    has_commas = separator != "," and any(map(_has_decimal_comma, sample.values()))
    point, group = ",." if has_commas else ".,"

    def is_words(k: int) -> bool:
        """Whether column k is read as text from the start: labels of which two could be
        one number, like 7 and 007, or cells with the mark between thousands."""
        cells = "".join(sample[k])
        if texts[k]:
            return (
                not cells.isdecimal() or b"+" in data or _has_leading_zero(data, point)
            )
        return group in cells

    words = list(filter(is_words, every))
    # A column of mixed types is read again below, as text.
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        table = read([k for k in every if k not in words], words, decimal=point)

    def is_sure(k: int) -> bool:
        """Whether column k needs no second reading as text. pandas takes 1.200 for a
        decimal, which is certain only if the column also has a number like 1.5."""
        if (kind := table[k].dtype.kind) != "f" or texts[k]:
            return k in words or kind == "i"
        return has_plain_point(np.array([x.replace(point, ".") for x in sample[k]]))

    if unsure := [k for k in every if not is_sure(k)]:
        table |= read([], unsure)
    return [table[k] for k in every], has_commas


def _has_leading_zero(data: bytes, point: str) -> bool:
    codes = np.frombuffer(b" " + data, np.uint8)
    is_digit = codes - np.uint8(ord("0")) < 10
    is_inside = is_digit[:-2] | (codes[:-2] == ord(point))
    return bool(np.any((codes[1:-1] == ord("0")) & is_digit[2:] & ~is_inside))


def _has_decimal_comma(column: np.ndarray) -> bool:
    cells = column if column.dtype == object and "," in "".join(column.tolist()) else ()
    return any(_DECIMAL.fullmatch(x.strip()) for x in cells if "," in x)


def _data_rows(
    path: FilePath, sheet: Sheet, width: int, is_header: IsHeader
) -> Iterator[Row]:
    """The rows that are not empty, a comment or the header again, cut to `width`."""
    header, separator = sheet.header, sheet.separator
    times = [i for i, name in enumerate(header) if name and is_header([name])]
    headings = [name for name in header if name is not None]
    # Above the header, only a line of nothing but numbers looks like data.
    left_out = [
        line
        for line, row in sheet.titles
        if len(row) >= width and all(map(_is_number, row[:width]))
    ]
    for line, row in sheet.rows:
        if isinstance(row, str):
            yield line, row
            continue
        first = str(row[0]) if row else ""
        if row == headings or not (first.strip() or "".join(map(str, row)).strip()):
            continue
        if first.startswith("# ") or (first == "#" and separator == " "):
            has_time = len(row) == width and any(_is_number(row[i]) for i in times)
            if not has_time:
                left_out += [line] * (len(row) >= width and _is_number(row[-1]))
                continue
        if len(row) != width:
            row += [""] * (width - len(row)) * (not separator)
            # In a workbook, a note beside the table cannot have shifted its cells.
            if len(row) < width or (separator and "".join(row[len(header) :]).strip()):
                raise ValueError(
                    f"Cannot read line {line} of {path}: it has {len(row)} cell(s), "
                    f"and the header {width}. Give each row a cell for each column, "
                    f"separated by {separator!r}."
                )
        yield line, row[:width]
    if left_out:
        warnings.warn(
            f"{len(left_out):,} line(s) of {path} look like data and are left out, as "
            f"comments or for standing above the header. The first is line "
            f"{left_out[0]}.",
            stacklevel=2,
        )


def _is_number(cell: object) -> bool:
    return _NUMBER.fullmatch(str(cell).strip()) is not None
