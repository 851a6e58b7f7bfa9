"""The sheets of an Excel workbook as lines of text, so that they are read just as a CSV file is."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from jaxlqr._archives import check_size
from jaxlqr.io.opening import first_bytes, library, reading
from jaxlqr.io.text import TEXT_LIMIT

_KIND = "an Excel workbook"
_OLD = b"\xd0\xcf\x11\xe0"
_LAST_ROW = 2**20
_BLANK_CELLS = 2**21  # beyond one for each byte of the file
_LONGEST_CELL = 500  # letters that are kept
Sheets = dict[str, list[str]]


def is_workbook(path: Path) -> bool:
    """Many instruments give plain text the suffix .xls."""
    return path.suffix.lower() in (".xlsx", ".xlsm", ".xls") and first_bytes(path, 4) in (b"PK\x03\x04", _OLD)


def read_sheets(path: Path, only: str | None = None) -> Sheets:
    """A formula gives the value that was saved with it. Given `only` one sheet's name, the others are left empty."""
    old = first_bytes(path, 4) == _OLD
    reader = library("xlrd" if old else "openpyxl", path, _KIND)
    # The libraries' warnings are about styles and charts.
    with open(path, "rb") as file, reading(path, _KIND), warnings.catch_warnings(action="ignore"):
        size = path.stat().st_size if old else sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        check_size(size, TEXT_LIMIT)
        return _as_lines((_old_sheets if old else _sheets)(reader, file), only, _BLANK_CELLS + size)


def _sheets(openpyxl: Any, file: IO[bytes]) -> Iterator[tuple[str, Iterable[Any]]]:
    for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut the sheet short
        yield sheet.title, sheet.iter_rows(values_only=True)


def _old_sheets(xlrd: Any, file: IO[bytes]) -> Iterator[tuple[str, Iterable[Any]]]:
    book = xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        yield sheet.name, ([value(cell) for cell in row] for row in sheet.get_rows())


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "" if value is None else str(int(value))
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    return " ".join(str(value)[:_LONGEST_CELL].split())


def _as_lines(sheets: Iterable[tuple[str, Iterable[Any]]], only: str | None, most_cells: int) -> Sheets:
    """A cell far from the others costs the file nothing, but would cost us."""
    lines, cells, letters = {}, 0, 0
    for name, rows in sheets:
        writer = csv.writer(buffer := io.StringIO(), delimiter="\t", lineterminator="\n")
        for number, row in enumerate(rows if only in (None, name) else (), 1):
            if number > _LAST_ROW:
                raise ValueError(f"it has a row beyond the limit of a sheet, {_LAST_ROW:,} rows")
            if (cells := cells + (len(row) or 1)) > most_cells:
                raise ValueError(f"its cells lie so far apart that the blank ones pass the limit, {_BLANK_CELLS:,}")
            check_size(letters := letters + writer.writerow(map(_text, row)), TEXT_LIMIT)
        lines[name] = buffer.getvalue().split("\n")
    return lines
