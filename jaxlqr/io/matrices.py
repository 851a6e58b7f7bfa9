"""One matrix from a CSV, NPY, NPZ or MAT file."""

import itertools
import re
from pathlib import Path

import numpy as np

from jaxlqr import _checks
from jaxlqr.io import text
from jaxlqr.io.arrays import by_name, holds_arrays, read_variables
from jaxlqr.io.memory_budget import MemoryBudget
from jaxlqr.io.opening import not_a_folder

Lines = dict[int, list[str]]  # the cells of each line, by its number


def read_matrix(path: Path, name: str, variable: str | None = None) -> np.ndarray:
    """Read one matrix. From a file of several arrays, `variable` is taken, or else the one called `name`."""
    if not holds_arrays(not_a_folder(path)):
        return _read_grid(path)
    budget = MemoryBudget(lambda stored: stored in re.split(r"[.{(]", variable or name))
    variables = by_name(read_variables(path, budget))
    if variable is None and len(variables) == 1 and not budget.skipped:
        (variable,) = variables
    variable, variables = variable or name, variables | {each.path: each for each in variables.values()}
    if variable not in variables:
        if len(hits := {each.path for each in variables.values() if f".{each.path}".endswith(f".{variable}")}) != 1:
            hint = f"Say which of {', '.join(sorted(hits))}." if hits else _checks.suggestion(variable, variables)
            raise ValueError(f"{path} has no variable {variable!r}. {hint}{budget.remark()}")
        (variable,) = hits
    return _checks.array(f"{variable} in {path}", variables[variable].values)


def _is_heading(cells: list[str], delimiter: str) -> bool:
    """A title, or the names of the columns, which pandas counts from 0 beside an empty corner."""
    if not cells[0] and text.counts_from_0(cells):
        return True
    words = [cell for cell in cells if not text.looks_numeric(cell) and not text.is_missing(cell)]
    if delimiter == " " and len(words) > 1:
        return True
    last = next(cell for cell in reversed(cells) if cell)
    return bool(words) and not text.looks_numeric(cells[0]) and not text.looks_numeric(last)


def _body(rows: Lines, delimiter: str, path: Path) -> Lines:
    """The rows without headings, a column of row labels, or empty margins."""
    headings = list(itertools.takewhile(lambda cells: _is_heading(cells, delimiter), rows.values()))
    rows = dict(list(rows.items())[len(headings) :])
    names = headings[-1] if headings else []
    empty_corner = len(names) > 1 and not names[0]
    labelled = empty_corner or not any(text.looks_numeric(row[0]) or text.is_missing(row[0]) for row in rows.values())
    used = {i for cells in rows.values() for i, cell in enumerate(cells) if cell and i >= labelled}
    if not used:
        raise ValueError(f"{path} holds no numbers.")
    if delimiter != " " and used < (named := {i for i, name in enumerate(names) if name and i >= labelled}):
        used = named  # an empty column that has a name is missing, and no margin
    return {number: (cells + [""] * max(used))[min(used) : max(used) + 1] for number, cells in rows.items()}


def _read_grid(path: Path) -> np.ndarray:
    joined = (line or "" for line in text.join_quoted(text.read_lines(path)))
    lines = ["" if text.is_comment(line) or line.startswith("```") else line for line in joined]
    delimiter = text.delimiter_of(lines, str(path))
    rows = {number: cells for number, line in enumerate(lines, 1) if any(cells := text.split(line, delimiter))}
    body = _body(rows, delimiter, path)
    decimal = text.decimal_mark(itertools.chain(*body.values()), delimiter, str(path))

    def entry(cell: str, line: int) -> float:
        if (value := text.parse_number(cell, decimal)) is None or not np.isfinite(value):
            fault = f"{cell[:40]!r} is not a number" if cell else "an entry is missing"
            raise ValueError(f"{path}, line {line}: {fault}.")
        return value

    return np.array([[entry(cell, line) for cell in cells] for line, cells in body.items()])
