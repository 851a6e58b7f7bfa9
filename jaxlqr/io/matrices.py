"""One matrix from a CSV, NPY, NPZ or MAT file."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxlqr import _checks
from jaxlqr.io import text
from jaxlqr.io.arrays import holds_arrays, read_variables


def read_matrix(path: Path, name: str, variable: str | None = None) -> np.ndarray:
    """From a file of several arrays, `variable` is taken, or else the one called `name`."""
    if not holds_arrays(path):
        return _read_grid(path)
    variables = read_variables(path)
    if variable is None and len(variables) == 1:
        (variable,) = variables
    if (variable := variable or name) not in variables:
        raise ValueError(f"{path} has no variable {variable!r}. {_checks.suggestion(variable, variables)}")
    return _checks.array(f"{variable} in {path}", variables[variable])


def _delimiter(lines: list[str], path: Path) -> str:
    """Chosen on the widest line of numbers, which a title or a header cannot mislead."""
    data = [line.strip() for line in lines if re.search(r"\d", line)]
    data = [line for line in data[:-1] if not re.search(r"[^\W\deEdD]", line)] + data[-1:]
    last = max(data, key=lambda line: len(re.findall(r"[\s;|,]+", line)), default="")
    for delimiter in "\t;|":
        if delimiter in last:
            return delimiter
    if "," not in last or (" " in last and all(map(text.looks_numeric, last.split()))):
        return " "
    cells = [cell for line in lines for cell in text.split(line, ",")[1:]]
    if "." not in "".join(lines) and any(len(cell) > 1 and cell[0] == "0" and cell.isdecimal() for cell in cells):
        warnings.warn(f"{path}: read as one column with decimal commas.", stacklevel=4)
        return ";"
    return ","


def _read_grid(path: Path) -> np.ndarray:
    lines = ["" if text.is_comment(line) else line for line in text.read_text(path).split("\n")]
    delimiter = _delimiter(lines, path)
    rows = {number: cells for number, line in enumerate(lines, 1) if any(cells := text.split(line, delimiter))}

    def is_heading(cells: list[str]) -> bool:
        """Words on top: a title, or the names of the columns. pandas leaves its corner empty."""
        counted = not cells[0] and cells[1:] == [str(i) for i in range(len(cells) - 1)]
        words = [cell for cell in cells if not text.looks_numeric(cell) and not text.is_missing(cell)]
        return (
            counted
            or (
                bool(words)
                and not text.looks_numeric(next(c for c in reversed(cells) if c))
                and not text.looks_numeric(cells[0])
            )
            or (delimiter == " " and len(words) > 1)
        )

    labelled = False
    while rows and is_heading(cells := rows[number := next(iter(rows))]):
        labelled = len(cells) > 1 and not cells[0]
        del rows[number]
    if not rows:
        raise ValueError(f"{path} holds no numbers.")
    labelled |= not any(text.looks_numeric(cells[0]) or text.is_missing(cells[0]) for cells in rows.values())
    width = max(i + 1 for cells in rows.values() for i, cell in enumerate(cells) if cell)
    margin = min(i for cells in rows.values() for i, cell in enumerate(cells) if cell and i >= labelled)
    grid = {number: (cells + [""] * width)[margin:width] for number, cells in rows.items()}
    decimal = text.decimal_mark((cell for cells in grid.values() for cell in cells), delimiter, str(path))
    for number, cells in grid.items():
        for cell in cells:
            if not np.isfinite(np.float64(text.parse_number(cell, decimal))):
                raise ValueError(
                    f"{path}, line {number}: " + (f"{cell[:40]!r} is not a number." if cell else "an entry is missing.")
                )
    return np.array([[text.parse_number(cell, decimal) for cell in cells] for cells in grid.values()])
