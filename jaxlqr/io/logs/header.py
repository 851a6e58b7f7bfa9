"""Finds the header of a log in delimited text, among titles, comments and units."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from jaxlqr.io import text
from jaxlqr.io.logs.clocks import ROS_TIME
from jaxlqr.io.logs.columns import Columns, Wanted, find_columns, finding_columns, position

PREAMBLE = 500  # lines in which the header is looked for


class Header(NamedTuple):
    line: int  # counted from 1; the data come after it
    delimiter: str
    names: list[str]
    columns: Columns
    text: str | None  # None if the table has no header


def uncommented(line: str, delimiter: str) -> list[str]:
    """A line's cells, without a comment's mark before them. ROS's %time is a name, and no comment."""
    if line.startswith(f"{ROS_TIME},"):
        return text.split(line, delimiter)
    return text.split(re.sub(r"^\s*(#+|%+|//) *", "", line), delimiter)


def _by_names(lines: list[str], wanted: Wanted, where: str) -> Header:
    """The last line before the numbers that names all columns. Failing that, the objection to the likeliest line."""
    found, option = None, wanted.option or "states"
    objections = [((False, 0), f"no row names its {option} and inputs." if any(lines) else "it is empty.")]
    for number, line in enumerate(lines, 1):
        if found and any(map(text.looks_numeric, text.split(line, found.delimiter))) and not text.is_comment(line):
            break
        for delimiter in (d for d in text.DELIMITERS if d in line):
            names = uncommented(line, delimiter)
            try:
                found = Header(number, delimiter, names, find_columns(names, wanted), line.strip())
                break
            except (LookupError, ValueError) as error:
                if sum(map(text.looks_numeric, names)) > sum(map(bool, names)) / 2:
                    remedy = f"Pick its columns by number, as with --{option} 1,2 --inputs 3."
                    objections.append(((False, 1), f"it has no header. {remedy}"))
                else:  # Any sentence splits at spaces. A ValueError means that the right kind of names was there.
                    likeness = (False, 1) if delimiter == " " else (isinstance(error, ValueError), len(names))
                    objections.append((likeness, f"line {number}: {error}"))
    if found is None:
        raise ValueError(f"{where}: {max(objections, key=lambda each: each[0])[1]}")
    return found


def _by_places(lines: list[str], wanted: Wanted, where: str) -> Header:
    """The data begin at the first row that has numbers at the wanted places, and is as wide as the later rows."""
    delimiter = text.delimiter_of(lines, where)
    rows = {i: text.split(line, delimiter) for i, line in enumerate(lines) if not text.is_comment(line)}
    rows = {i: cells for i, cells in rows.items() if any(map(text.looks_numeric, cells))}
    if not rows:
        raise ValueError(f"{where} holds no numbers.")
    widths = [len(cells) for cells in rows.values()]
    width = max(sorted(set(widths), reverse=True), key=widths.count)
    places = [int(pick) for pick in wanted.signals if int(pick) <= width]
    all_fit, are_names = len(places) == len(wanted.signals), set(wanted.signals).issubset
    rows = {i: cells for i, cells in rows.items() if len(cells) >= width}
    data = (i for i, cells in rows.items() if all(text.is_value(cells[place - 1]) for place in places))
    first = next(data, min(rows))

    # A first row of numbers may yet be names: those of pandas, or of numbered channels.
    below = rows.get(first + 1, rows[first])
    worded = any(not text.is_value(a) and text.looks_numeric(b) for a, b in zip(rows[first], below, strict=False))
    if text.counts_from_0(rows[first], 2) or ((worded or not all_fit) and are_names(rows[first])):
        heads, first = [first], first + 1
        if all_fit and not worded:
            how = "these names" if are_names(rows[heads[0]]) else "places counted from 1"
            warnings.warn(f"{where}: line {first} is taken for a header, and your numbers for {how}.", stacklevel=5)
    else:
        heads = [i for i in range(first) if len(uncommented(lines[i], delimiter)) == width and lines[i].strip()]
    headers = [(uncommented(lines[i], delimiter), lines[i].strip()) for i in reversed(heads)]
    headers.append(([f"column {i + 1}" for i in range(width)], ""))
    with finding_columns(where):
        # Of a title, a row of names and a row of units, the fullest one that comes first.
        names, line = max(headers[-2::-1] or headers, key=lambda head: len(set(filter(None, head[0]))))
        return Header(first, delimiter, names, find_columns(names, wanted), line or None)


def find_header(lines: Sequence[str | None], wanted: Wanted, where: str) -> Header:
    """The header among the first lines. A table needs none if all its columns are picked by their places."""
    picks = [*wanted.signals, *([] if wanted.time is None or wanted.no_time else [wanted.time])]
    by_places = wanted.states and wanted.inputs and None not in map(position, picks)
    return (_by_places if by_places else _by_names)([line or "" for line in lines[:PREAMBLE]], wanted, where)
