"""Numbers from arrays, and from cells of text in any common spelling."""

import itertools
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pdmpjax._api import checks

_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "."}
_TRUTHS = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}({0}\d{{3}})+({1}\d*)?"


def is_blank(cell: object) -> bool:
    return cell is None or str(cell).strip().casefold() in _BLANKS


class _BadCell(ValueError):
    def __init__(self, cell: str, problem: str):
        super().__init__(f"{cell!r} {problem}")
        self.cell = cell


def numbers(
    name: str,
    values: Any,
    has_commas: bool = False,
    *,
    is_time: bool = False,
    place: Callable[[int], str] = lambda row: "",
) -> np.ndarray:
    """The values as a float array, with NaN for what is missing.

    `place(row)` gives the words that locate a row in an error message.
    """
    checks.unitless(name, values)
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if (array := _plain_numbers(values)) is None:
            array = np.ma.asarray(values)
            if array.dtype.kind in "OUT":
                parsed = _parsed(array.data.ravel().tolist(), has_commas)
                array = np.ma.array(parsed.reshape(array.shape), mask=array.mask)
            array = np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        where = ""
        if isinstance(error, _BadCell):
            where = place(np.asarray(values, object).ravel().tolist().index(error.cell))
        raise TypeError(f"{name} must hold real numbers{where}: {error}.") from error
    if not is_time and np.isinf(array).any():  # an infinite time is the steady state
        raise ValueError(
            f"{name} has infinite values{place(int(np.isinf(array).argmax()))}. Mark "
            "missing ones with NaN."
        )
    return array


def has_plain_point(cells: np.ndarray) -> bool:
    """Whether one of the first cells with a point shows that the point is a decimal
    mark, as 1.5 does and 1.200 does not."""
    marked = itertools.islice((x.strip() for x in cells if "." in x), 1000)
    return any(x != "." and not _THOUSANDS.fullmatch(x) for x in marked)


def _plain_numbers(cells: Any) -> np.ndarray | None:
    """The fast path: floats from a column of text that has no mark but an unambiguous
    decimal one. Any other input gives None."""
    is_column = (
        isinstance(cells, np.ndarray) and cells.ndim == 1 and cells.dtype == object
    )
    if (
        not is_column
        or np.ma.isMA(cells)
        or infer_dtype(cells, skipna=False) != "string"
    ):
        return None
    cells = np.where(pd.Series(cells, dtype=object).isin(["", "NA", "."]), "nan", cells)
    whole = "".join(cells)
    marks = {x for x in ".,_" if x in whole}  # Python would skip an underscore
    if marks == {","}:
        cells = np.array([x.replace(",", ".") for x in cells], object)
    if marks and (marks not in ({"."}, {","}) or not has_plain_point(cells)):
        return None
    try:
        return cells.astype(float)
    except ValueError:
        return None


def _parsed(cells: list, has_commas: bool) -> np.ndarray:
    texts = {x: _tidy(x) for x in cells if isinstance(x, str) and not is_blank(x)}
    point, group = _marks(texts, has_commas)
    values = {}
    for cell, text in texts.items():
        for mark in (group, " ", "'"):
            if re.fullmatch(_GROUPED.format(*map(re.escape, (mark, point))), text):
                text = text.replace(mark, "")
        if group in text or not _NUMBER.fullmatch(text := text.replace(point, ".")):
            raise _BadCell(
                cell,
                "is none. Leave a missing value empty, and put a unit in the column's "
                "name",
            )
        values[cell] = float(text)
    each = (np.nan if is_blank(x) else values.get(x, x) for x in cells)
    return np.array([float(x) for x in each])


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    return _TRUTHS.get(text, text.replace("\u2212", "-").replace("\u2019", "'"))


def _marks(texts: dict[str, str], has_commas: bool) -> tuple[str, str]:
    """The decimal mark, and the one between thousands."""
    # A program that writes 950 with no decimals would not write 1.2 as 1.200.
    has_hundreds = any(re.fullmatch(r"[+-]?[1-9]\d\d", x) for x in texts.values())
    doubtful = None
    for cell, text in texts.items():
        if not (marks := re.findall("[.,]", text)):
            continue
        last, other = marks[-1], ".,".replace(marks[-1], "")
        if marks.count(last) > 1:
            return other, last
        if other in marks or not _THOUSANDS.fullmatch(text):
            return last, other
        if last == "," or has_commas or (has_hundreds and text.endswith("0")):
            doubtful = doubtful or cell
    if doubtful:
        raise _BadCell(
            doubtful,
            "may be a decimal or in thousands. Write it with no mark between "
            "thousands, or read the file with pandas and its `decimal`",
        )
    return ".", ","
