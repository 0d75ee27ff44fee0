"""The rows of cells in an Excel workbook, through openpyxl."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from pdmpjax._model.files import DAMAGE, FilePath

from .delimited import MOST_TITLE_LINES, IsHeader, Row, Sheet


def unpacked_size(path: FilePath, raw: bytes) -> int:
    with _explained(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return sum(part.file_size for part in archive.infolist())


def workbook(path: FilePath, raw: bytes, is_header: IsHeader, time: str) -> Sheet:
    """The one sheet that has a header with the time."""
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            f"Reading {path} as a workbook needs: pip install 'pdmpjax[excel]'."
        ) from error
    with _explained(path):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)
            for cached in (True, False)
        )
    sheets = {}
    for page in values.worksheets:
        rows = _rows(path, page, formulas[page.title])
        titles: list[Row] = []
        for line, row in itertools.islice(rows, MOST_TITLE_LINES):
            header: list = [str(cell) for cell in row]
            if sum(map(bool, header)) > 1 and is_header(header):
                sheets[page.title] = Sheet(header, titles, rows)
                break
            titles.append((line, row))
    if not sheets:
        raise ValueError(
            f"{path} needs a sheet whose header has a column `{time}`, and a column "
            f"for each variable. Its sheets are {values.sheetnames}."
        )
    if len(sheets) > 1:
        raise ValueError(
            f"Any of the sheets {list(sheets)} of {path} could hold the data. Choose "
            "with pandas.read_excel(path, sheet_name=...), and give the DataFrame."
        )
    return next(iter(sheets.values()))


def _rows(path: FilePath, values: Any, formulas: Any) -> Iterator[Row]:
    """The rows of a sheet. Numbers stay numbers, and any other cell becomes text."""
    # The stated size of a sheet is often wrong, and would cut its rows off.
    values.reset_dimensions()
    formulas.reset_dimensions()
    pairs = zip(values.iter_rows(), formulas.values, strict=True)
    for line in itertools.count(1):
        with _explained(path):
            pair = next(pairs, None)
        if pair is None:
            return
        for cell, source in zip(*pair, strict=True):
            # A formula whose result is empty text has the type "str".
            if cell.value is None and source is not None and cell.data_type == "n":
                raise ValueError(
                    f"Line {line} of {path} has a formula that was never computed. "
                    "Open the workbook in a spreadsheet program, and save it."
                )
        yield line, [_plain(cell.value) for cell in pair[0]]


def _plain(value: object) -> object:
    return value if isinstance(value, int | float) else str(value or "")


@contextlib.contextmanager
def _explained(path: FilePath) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which are not read anyway.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except DAMAGE as error:
        raise ValueError(
            f"Cannot read {path} as an Excel workbook: {error}. Save it as .xlsx or "
            "CSV, or read it with pandas and give the DataFrame."
        ) from None
