"""A log's samples from CSV or TSV."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.clocks import read_clock
from jaxlqr.io.logs.columns import Columns, Wanted, find_columns
from jaxlqr.io.logs.gaps import Samples

_PREAMBLE = 500  # lines in which the header is looked for


class _Header(NamedTuple):
    line: int  # counted from 1
    delimiter: str
    names: list[str]
    columns: Columns


class _Row(NamedTuple):
    line: int
    cells: list[str]  # at least one for each name; all empty for a lost sample
    interrupted: bool
    restarted: bool


def _uncommented(line: str, delimiter: str) -> list[str]:
    return text.split(re.sub(r"^\s*(#+|%+|//) *", "", line), delimiter)


def _objection(number: int, names: list[str], delimiter: str, error: Exception) -> tuple[tuple[bool, int], str]:
    """How much a refused line looks like the header that was meant, and what to say if it is the likeliest."""
    if sum(map(text.looks_numeric, names)) > len(names) / 2:
        return (False, 1), "it has no header. Add a row of names, such as x1,x2,u1."
    # Any sentence splits at spaces. A ValueError means that the right kind of names was there.
    likeness = (False, 1) if delimiter == " " else (isinstance(error, ValueError), len(names))
    return likeness, f"line {number}: {error}"


def _header(lines: list[str], wanted: Wanted, path: Path) -> _Header:
    """The last line before the numbers that names all columns."""
    found = None
    objections = [((False, 0), "no row names its states and inputs." if any(lines) else "it is empty.")]
    for number, line in enumerate(lines[:_PREAMBLE], 1):
        if found and any(map(text.looks_numeric, text.split(line, found.delimiter))) and not text.is_comment(line):
            break
        for delimiter in (d for d in text.DELIMITERS if d in line):
            names = _uncommented(line, delimiter)
            try:
                found = _Header(number, delimiter, names, find_columns(names, wanted))
                break
            except (LookupError, ValueError) as error:
                objections.append(_objection(number, names, delimiter, error))
    if found is None:
        raise ValueError(f"{path}: {max(objections, key=lambda each: each[0])[1]}")
    return found


def _aligned(cells: list[str], header: _Header) -> bool:
    """In a short row the cells may have slipped, unless all that is absent is the closing inputs."""
    states, inputs, time = header.columns
    absent = set(range(len(cells), len(header.names))) & {*states, *inputs, time}
    return not absent or absent == set(inputs)


def _rows(lines: list[str], header: _Header, path: Path) -> Iterator[_Row]:
    blank = [""] * len(header.names)
    begun = interrupted = restarted = False
    words = None  # the first line of words since the last row; harmless as units or a footer
    for number, line in enumerate(lines[header.line :], header.line + 1):
        cells, comment = text.split(line, header.delimiter), text.is_comment(line)
        commented_row = comment and all(map(text.looks_numeric, _uncommented(line, header.delimiter) or [""]))
        if line.strip() == lines[header.line - 1].strip():
            restarted = True
        elif not any(cells) or (comment and not commented_row):
            interrupted = True
        elif not any(map(text.looks_numeric, cells)) and not all(map(text.is_missing, cells)):
            words = words or (number if begun else None)
        elif words and not restarted:
            raise ValueError(f"{path}, line {words}: {lines[words - 1][:60]!r} is not a row of numbers. Remove it.")
        elif any(cells[len(blank) :]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells under {len(blank)} names. Are commas both the "
                "delimiter and the decimal mark?"
            )
        else:
            lost = commented_row or not _aligned(cells, header)
            yield _Row(number, blank if lost else cells + blank, interrupted, restarted)
            begun, interrupted, restarted, words = True, False, False, None


def _values(rows: list[_Row], header: _Header, picked: list[int], decimal: str, path: Path) -> np.ndarray:
    values = np.empty((len(rows), len(picked)))
    for r, row in enumerate(rows):
        numbers = [text.parse_number(row.cells[i], decimal) for i in picked]
        if None in numbers:
            i = picked[numbers.index(None)]
            raise ValueError(
                f"{path}, line {row.line}: {row.cells[i][:40]!r} under {header.names[i]!r} is not a number "
                f"with the decimal mark {decimal!r}."
            )
        values[r] = numbers
    if (empty := np.isnan(values).all(0)).any():
        raise ValueError(f"{path}: the column {header.names[picked[empty.argmax()]]!r} has no values.")
    return values


def read_table(path: Path, wanted: Wanted, encoding: str | None, decimal: str | None) -> Samples:
    lines = text.read_text(path, encoding).split("\n")
    header = _header(lines, wanted, path)
    if not (rows := list(_rows(lines, header, path))):
        raise ValueError(f"{path} has no rows of numbers under its header on line {header.line}.")
    places, cells, interrupted, restarted = map(list, zip(*rows, strict=True))
    columns, picked = header.columns, header.columns.states + header.columns.inputs
    decimal = decimal or text.decimal_mark((row[i] for row in cells for i in picked), header.delimiter, str(path))
    states, inputs = np.split(_values(rows, header, picked, decimal, path), [len(columns.states)], axis=1)
    time = None
    if columns.time is not None:
        time = read_clock([row[columns.time] for row in cells], places, decimal, path)
    elif wanted.time is None and not header.names[0] and all(row[0].isdecimal() for row in cells):
        time = np.array([float(row[0]) for row in cells])  # the unnamed row numbers of pandas and R
    return Samples(states, inputs, time, np.array(places), np.array(interrupted), np.array(restarted))
