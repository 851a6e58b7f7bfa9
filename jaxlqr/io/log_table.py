"""A log's samples from CSV or TSV."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.columns import Columns, Wanted, find_columns
from jaxlqr.io.gaps import Samples

_PREAMBLE = 500  # lines in which the header is looked for


def _names(line: str, delimiter: str) -> list[str]:
    return text.split(re.sub(r"^\s*(#+|%+|//) *", "", line), delimiter)


def _header(lines: list[str], wanted: Wanted, path: Path) -> tuple[int, str, Columns]:
    """The last line before the numbers that names all columns, and the delimiter with which it does."""
    found, complaint, widest = None, "it is empty.", 0
    for number, line in enumerate(lines[:_PREAMBLE]):
        if found and any(map(text.looks_numeric, text.split(line, found[1]))) and not text.is_comment(line):
            break
        for delimiter in (d for d in text.DELIMITERS if d in line):
            names = _names(line, delimiter)
            try:
                found = (number, delimiter, find_columns(names, wanted))
                break
            except (LookupError, ValueError) as error:
                numeric = sum(map(text.looks_numeric, names)) > len(names) / 2
                likeness = 1 if numeric or delimiter == " " else 1000 * isinstance(error, ValueError) + len(names)
                if likeness > widest:
                    headless = "it has no header. Add a row of names, such as x1,x2,u1."
                    complaint, widest = headless if numeric else f"line {number + 1}: {error}", likeness
    if found is None:
        raise ValueError(f"{path}: {complaint if widest or not any(lines) else 'no row names its states and inputs.'}")
    return found


def _clock(cells: list[str], places: list[int], decimal: str, path: Path) -> np.ndarray:
    numbers = [text.parse_number(cell, decimal) for cell in cells]
    if None not in numbers:
        return np.array(numbers, float)
    import pandas as pd

    # Day and month may come in either order. The wrong one makes the clock leap, so take the steadier.
    stamps = pd.Series([re.sub(r"(?<=:\d\d),(?=\d)", ".", cell) for cell in cells])
    if numbers.count(None) > len(cells) / 2:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spans = stamps.str.replace(r"^(\d+:\d\d(\.\d*)?)$", r"00:\1", regex=True)
            readings = [pd.to_timedelta(spans.where(spans.str.contains(":")), errors="coerce")]
            for dayfirst in (False, True):
                dates = pd.to_datetime(stamps, errors="coerce", format="mixed", dayfirst=dayfirst, utc=True)
                readings.append(dates - dates.min() if dates.notna().any() else readings[0])
        clocks = [reading.dt.total_seconds().to_numpy() for reading in readings]
        best = min(clocks, key=lambda clock: (np.isnan(clock).sum(), np.nansum(abs(np.diff(clock)))))
        numbers = [
            None if np.isnan(t) and not text.is_missing(cell) else t for t, cell in zip(best, cells, strict=True)
        ]
    if None in numbers:
        bad = numbers.index(None)
        raise ValueError(f"{path}, line {places[bad]}: {cells[bad]!r} is not a time. Correct it, or pass --time none.")
    return np.array(numbers, float)


def read_table(path: Path, wanted: Wanted, encoding: str | None, decimal: str | None) -> Samples:
    lines = text.read_text(path, encoding).split("\n")
    top, delimiter, columns = _header(lines, wanted, path)
    names, picked = _names(lines[top], delimiter), columns.states + columns.inputs
    rows: list[list[str]] = []
    places, interrupted, restarted = [], [], []
    skipped = again = False
    words = None  # the first line of words since the last row of numbers
    for number, line in enumerate(lines[top + 1 :], top + 2):
        cells = text.split(line, delimiter)
        if line.strip() == lines[top].strip():
            again = True
        elif not any(cells) or (
            text.is_comment(line) and not all(map(text.looks_numeric, _names(line, delimiter) or [""]))
        ):
            skipped = True
        elif not any(map(text.looks_numeric, cells)) and not all(map(text.is_missing, cells)):
            words = words or (number if rows and not again else None)  # units, or a footer, are harmless
        elif words and not again:
            raise ValueError(f"{path}, line {words}: {lines[words - 1][:60]!r} is not a row of numbers. Remove it.")
        elif any(cells[len(names) :]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells under {len(names)} names. Are commas both the "
                "delimiter and the decimal mark?"
            )
        else:
            # A commented-out row is a lost sample.
            # In a short row the cells may have slipped, unless all that is absent is the closing inputs.
            absent = set(range(len(cells), len(names))) & {*picked, columns.time}
            lost = text.is_comment(line) or (absent and absent != set(columns.inputs))
            rows.append([""] * len(names) if lost else cells + [""] * len(names))
            places.append(number)
            interrupted.append(skipped)
            restarted.append(again)
            skipped, again, words = False, False, None
    if not rows:
        raise ValueError(f"{path} has no rows of numbers under its header on line {top + 1}.")

    decimal = decimal or text.decimal_mark((row[i] for row in rows for i in picked), delimiter, str(path))
    values = np.empty((len(rows), len(picked)))
    for r, row in enumerate(rows):
        numbers = [text.parse_number(row[i], decimal) for i in picked]
        if None in numbers:
            i = picked[numbers.index(None)]
            raise ValueError(
                f"{path}, line {places[r]}: {row[i][:40]!r} under {names[i]!r} is not a number "
                f"with the decimal mark {decimal!r}."
            )
        values[r] = numbers
    if (empty := np.isnan(values).all(0)).any():
        raise ValueError(f"{path}: the column {names[picked[empty.argmax()]]!r} has no values.")
    time = None
    if columns.time is not None:
        time = _clock([row[columns.time] for row in rows], places, decimal, path)
    elif wanted.time is None and not names[0] and all(row[0].isdecimal() for row in rows):
        time = np.array([float(row[0]) for row in rows])  # the unnamed row numbers of pandas and R
    states, inputs = np.split(values, [len(columns.states)], axis=1)
    return Samples(states, inputs, time, np.array(places), np.array(interrupted), np.array(restarted))
