"""The sheets of an Excel workbook as lines of text, so that they are read just as a CSV file is."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxlqr._archives import check_size
from jaxlqr.io.extras import library, opening, reading
from jaxlqr.io.text import TEXT_LIMIT

_KIND = "an Excel workbook"
_OLD = b"\xd0\xcf\x11\xe0"
Sheets = dict[str, list[str]]


def is_workbook(path: Path) -> bool:
    """Many instruments give plain text the suffix .xls."""
    return path.suffix.lower() in (".xlsx", ".xlsm", ".xls") and opening(path, 4) in (b"PK\x03\x04", _OLD)


def read_sheets(path: Path) -> Sheets:
    """A formula gives the value that was saved with it."""
    old = opening(path, 4) == _OLD
    reader = library("xlrd" if old else "openpyxl", path, _KIND)
    with reading(path, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and charts
        check_size(path.stat().st_size, TEXT_LIMIT)
        return {name: _lines(rows) for name, rows in (_old_sheets if old else _sheets)(reader, path)}


def _sheets(openpyxl: Any, path: Path) -> Iterator[tuple[str, Iterable[Any]]]:
    with open(path, "rb") as file:
        check_size(sum(member.file_size for member in zipfile.ZipFile(file).infolist()), TEXT_LIMIT)
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets:
            sheet.reset_dimensions()  # some programs write a wrong size, which would cut the sheet short
            yield sheet.title, sheet.iter_rows(values_only=True)


def _old_sheets(xlrd: Any, path: Path) -> Iterator[tuple[str, Iterable[Any]]]:
    book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    for sheet in book.sheets():
        yield sheet.name, (map(value, row) for row in sheet.get_rows())


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if value is None or isinstance(value, bool):
        return "" if value is None else str(int(value))
    return " ".join(str(value).split())


def _lines(rows: Iterable[Any]) -> list[str]:
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(map(_text, row))
        check_size(buffer.tell(), TEXT_LIMIT)
    return buffer.getvalue().split("\n")
