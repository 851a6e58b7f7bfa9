"""A log's samples from the lines of a delimited table."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.clocks import Clock, behaves_as_clock, choose_clock, read_clock
from jaxlqr.io.logs.columns import Wanted
from jaxlqr.io.logs.gaps import Samples
from jaxlqr.io.logs.header import Header, find_header, uncommented

_GLANCE = 1000  # rows that show whether a column may be a clock


class _Row(NamedTuple):
    line: int
    cells: list[str]  # at least one for each name; all empty for a lost sample
    interrupted: bool
    restarted: bool


def _aligned(cells: list[str], header: Header) -> bool:
    """In a short row the cells may have slipped, unless all that is absent is the closing inputs."""
    states, inputs, time = header.columns
    absent = set(range(len(cells), len(header.names))) & {*states, *inputs, time}
    return not absent or absent == set(inputs)


def _rows(lines: list[str | None], header: Header, where: str) -> Iterator[_Row]:
    blank = [""] * len(header.names)
    begun = interrupted = restarted = False
    words = None  # the first line of words since the last row; harmless as units or a footer
    for number, line in enumerate(lines[header.line :], header.line + 1):
        if line is None:
            continue
        cells, comment = text.split(line, header.delimiter), text.is_comment(line)
        commented_row = comment and all(map(text.looks_numeric, uncommented(line, header.delimiter) or [""]))
        if line.strip() == header.text:
            restarted = begun
        elif not any(cells) or (comment and not commented_row):
            interrupted = True
        elif not any(map(text.looks_numeric, cells)) and not all(map(text.is_missing, cells)):
            words = words or (f"line {number}: {line[:60]!r}" if begun else None)
        elif words and not restarted:
            raise ValueError(f"{where}, {words} is not a row of numbers. Remove it.")
        elif any(cells[len(blank) :]):
            raise ValueError(
                f"{where}, line {number}: {len(cells)} cells under {len(blank)} names. Are commas both the "
                "delimiter and the decimal mark?"
            )
        else:
            lost = commented_row or not _aligned(cells, header)
            yield _Row(number, blank if lost else cells + blank, interrupted, restarted)
            begun, interrupted, restarted, words = True, False, False, None


def _values(rows: list[_Row], header: Header, picked: list[int], decimal: str, where: str) -> np.ndarray:
    values = np.empty((len(rows), len(picked)))
    for r, row in enumerate(rows):
        numbers = [text.parse_number(row.cells[i], decimal) for i in picked]
        if None in numbers:
            i = picked[numbers.index(None)]
            raise ValueError(
                f"{where}, line {row.line}: {row.cells[i][:40]!r} under {header.names[i]!r} is not a number "
                f"with the decimal mark {decimal!r}."
            )
        values[r] = numbers
    if (empty := np.isnan(values).all(0)).any():
        raise ValueError(f"{where}: the column {header.names[picked[empty.argmax()]]!r} has no values.")
    return values


def _clock(rows: list[_Row], header: Header, wanted: Wanted, decimal: str, where: str) -> Clock | None:
    def column(index: int, count: int | None = None) -> Clock:
        cells = [row.cells[index] for row in rows[:count]]
        # States and inputs that are whole numbers do not show the decimal mark.
        readings = (
            read_clock(header.names[index], cells, mark)
            for mark in (decimal, ",")[: 1 + any("," in cell for cell in cells)]
        )
        return min(readings, key=lambda clock: np.isnan(clock.times).sum())

    (states, inputs, index), named = header.columns, None
    if index is not None:
        named = column(index)
        for row in (rows[i] for i in np.flatnonzero(np.isnan(named.times))):
            if not text.is_missing(cell := row.cells[index]):
                raise ValueError(f"{where}, line {row.line}: {cell!r} is not a time. Correct it, or pass --time none.")
    if wanted.time is not None:
        return named
    spare = [i for i in range(len(header.names)) if i not in (*states, *inputs, index)]
    if not named and 0 in spare and not header.names[0] and all(row.cells[0].isdecimal() for row in rows):
        named = column(0)  # the unnamed row numbers of pandas and R
    return choose_clock(named, (column(i) for i in spare if behaves_as_clock(column(i, _GLANCE).times)))


def read_table(lines: list[str], wanted: Wanted, decimal: str | None, where: str) -> Samples:
    joined = text.join_quoted(lines)
    header = find_header([line or "" for line in joined], wanted, where)
    if not (rows := list(_rows(joined, header, where))):
        raise ValueError(f"{where} has no rows of numbers under its header on line {header.line}.")
    places, cells, interrupted, restarted = map(list, zip(*rows, strict=True))
    columns, picked = header.columns, header.columns.states + header.columns.inputs
    decimal = decimal or text.decimal_mark((row[i] for row in cells for i in picked), header.delimiter, where)
    states, inputs = np.split(_values(rows, header, picked, decimal, where), [len(columns.states)], axis=1)
    clock = _clock(rows, header, wanted, decimal, where)
    return Samples(states, inputs, clock, np.array(places), np.array(interrupted), np.array(restarted))
