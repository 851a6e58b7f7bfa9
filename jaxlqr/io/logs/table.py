"""A log's samples from a table of columns, which came from text, a DataFrame, or a Parquet or Feather file."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.clocks import TimeColumn, as_seconds, behaves_as_clock, choose_clock, read_clock
from jaxlqr.io.logs.columns import Columns, Pick, Wanted, find_column, find_columns, folded, located
from jaxlqr.io.logs.samples import GLANCE, Samples, unbroken


class Table(NamedTuple):
    """A column is a pandas Series; or, from text, an array of numbers or a list of cells."""

    names: list[str]  # of the columns, and of the named levels of an index, which may be the clock
    column: Callable[[int], Any]
    glance: Callable[[int], Any]  # its first rows, at least GLANCE; None if it could be neither a clock nor a label
    unnamed_index: bool = False  # which is then one column more. Such labels need not be a clock at all
    numbers_for_names: bool = False
    is_text: bool = False

    @classmethod
    def of_pandas(cls, frame: Any, where: str) -> "Table":
        if frame.empty:
            raise ValueError(f"{where} is empty.")
        series = [(str(name), column) for name, column in frame.items()]
        for level, name in enumerate(frame.index.names):
            series.append(("index" if name is None else str(name), frame.index.get_level_values(level).to_series()))
        unnamed = frame.index.names == [None]
        names, columns = [name for name, _ in series[: len(series) - unnamed]], [column for _, column in series]
        return cls(names, columns.__getitem__, columns.__getitem__, unnamed, frame.columns.inferred_type == "integer")

    def only(self, kept: np.ndarray) -> "Table":
        """Keep these rows. An unnamed index counts the others too, so it is no clock any more."""

        def glance(index: int) -> Any:
            return None if (first := self.glance(index)) is None else first[kept[: len(first)]]

        return self._replace(column=lambda index: self.column(index)[kept], glance=glance, unnamed_index=False)


def _cells(column: Any) -> list[str]:
    if isinstance(column, list):
        return column
    cells = (cell.tolist() if isinstance(cell, np.ndarray) else cell for cell in column)  # an array prints 8 digits
    return ["" if absent else str(cell).strip() for cell, absent in zip(cells, column.isna(), strict=True)]


def _entries(cell: str) -> list[str]:
    """The entries of a list, a tuple or an array as Python prints it, or none. (1.5) is an accountant's -1.5."""
    inner = re.fullmatch(r"\[(.*)\]|\((.*,( .*)?)\)", re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell))
    return inner[0][1:-1].replace(",", " ").split() if inner else []


def is_vector(cell: str) -> bool:
    return bool(entries := _entries(cell)) and all(map(text.is_value, entries))


def _signals(name: str, column: Any, decimal: str | None, at: Callable[[Any], str], where: str) -> dict[str, Any]:
    """A column's numbers by its name. One whose cells are vectors gives a signal for each entry."""
    if not isinstance(column, list) and column.dtype.kind in "biuf":
        return {name: column if isinstance(column, np.ndarray) else column.to_numpy(float, na_value=np.nan)}
    cells = _cells(column)
    if is_vector(first := next((cell for cell in cells if not text.is_missing(cell)), "")):
        width = len(_entries(first))
        rows = [[""] * width if text.is_missing(cell) else _entries(cell) for cell in cells]
        if odd := [row for row, entries in enumerate(rows) if len(entries) != width]:
            raise ValueError(f"{at(odd[0])}: {cells[odd[0]][:40]!r} under {name!r} is not a list of {width} numbers.")
        labels = [f"{name}[{i}]" if width > 1 else name for i in range(width)]
        parts, decimal = dict(zip(labels, map(list, zip(*rows, strict=True)), strict=True)), "."
    else:
        parts, decimal = {name: cells}, decimal or text.decimal_mark(cells, "\t", where)
    signals = {}
    for label, part in parts.items():
        signals[label], wrong = text.parse_numbers(part, decimal)
        if wrong.any():
            cell = f"{part[wrong.argmax()][:40]!r} under {label!r}"
            raise ValueError(f"{at(wrong.argmax())}: {cell} is not a number with the decimal mark {decimal!r}.")
    return signals


def _clock(name: str, column: Any, decimal: str | None) -> TimeColumn:
    if isinstance(column, np.ndarray):
        return TimeColumn(name, column)
    if isinstance(column, list) or column.dtype.kind not in "biufMm":
        return read_clock(name, _cells(column), decimal or ".")
    if column.dtype.kind in "Mm":
        return TimeColumn(name, (column - column.min()).dt.total_seconds().to_numpy(float, na_value=np.nan), True)
    return TimeColumn(
        name, as_seconds(column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy())
    )


def samples_of(
    table: Table, columns: Columns, wanted: Wanted, decimal: str | None, where: str, place: np.ndarray | None
) -> Samples:
    """`place` is the line or row of each sample, unless they are simply counted."""
    names, unit = [*table.names, *["the index"] * table.unnamed_index], "line" if table.is_text else "row"
    glance, labelled = table.glance, len(table.names)  # `others` must not keep the whole table alive

    def at(row: Any) -> str:
        return f"{where}, {unit} {row + 1 if place is None else place[row]}"

    def gather(indices: list[int]) -> tuple[np.ndarray, list[str]]:
        found = [each for i in indices for each in _signals(names[i], table.column(i), decimal, at, where).items()]
        for name in (name for name, values in found if np.isnan(values).all()):
            raise ValueError(f"{where}: the column {name!r} has no values.")
        return np.column_stack([values for _, values in found]), [name for name, _ in found]

    def first_rows() -> Iterator[tuple[int, Any]]:
        glances = ((i, glance(i)) for i in columns.others(len(names)))
        return ((i, getattr(rows, "iloc", rows)[:GLANCE]) for i, rows in glances if rows is not None and len(rows))

    def others() -> Iterator[tuple[str, list[str]]]:
        return ((names[i], _cells(first)) for i, first in first_rows() if i < labelled)

    (states, measured), (inputs, applied), clock = gather(columns.states), gather(columns.inputs), None
    if columns.time is not None:
        clock = _clock(names[columns.time], stamps := table.column(columns.time), decimal)
        unknown = np.flatnonzero(np.isnan(clock.times)) if isinstance(stamps, list) else ()
        for row in (row for row in unknown if not text.is_missing(stamps[row])):
            raise ValueError(f"{at(row)}: {stamps[row]!r} is not a time. Correct it, or empty it.")
    if wanted.time is None:
        likely = (i for i, first in first_rows() if behaves_as_clock(_clock(names[i], first, decimal)))
        clock = choose_clock(clock, (_clock(names[i], table.column(i), decimal) for i in likely))
    return unbroken(states, inputs, measured + applied, clock, others, place, unit)


def read_table(table: Table, wanted: Wanted, decimal: str | None, where: str) -> Samples:
    """The samples of a table whose columns have types."""
    if any(isinstance(pick, int) for pick in (*wanted.signals, wanted.time)) and table.numbers_for_names:
        raise ValueError(
            f"{where} has numbers for labels, so a number could be a label or a place counted from 1. Give the "
            f"labels as text, such as {wanted.option or 'states'}=['0', '1']."
        )
    with located(where):
        columns = find_columns(table.names, wanted)
    if not wanted.select:
        return samples_of(table, columns, wanted, decimal, where, None)
    kept = selected_rows(wanted.select, table.names, table.column, where)
    return samples_of(table.only(kept), columns, wanted, decimal, where, np.flatnonzero(kept) + 1)


def _label(value: Any) -> Any:
    """A cell's value for comparing, so that 1, 1.0, "1" and "1,0" are the same."""
    cell = str(value).strip()
    number = text.parse_number(cell, "," if "," in cell else ".")
    if cell.isdecimal():  # a serial number may have more digits than a float
        return int(cell)
    return cell if number is None or np.isnan(number) else number


def selected_rows(
    select: Mapping[Pick, Any], names: Sequence[str], column: Callable[[int], Any], where: str
) -> np.ndarray:
    """Which rows have all these values."""
    import pandas as pd

    matches = []
    for pick, value in select.items():
        with located(where):
            index = find_column(pick, names)
        codes, labels = pd.factorize(pd.Series(column(index)))
        if not (hits := [code for code, label in enumerate(labels) if _label(label) == _label(value)]):
            shown = ", ".join(repr(str(label)[:40]) for label in labels[:8])
            raise ValueError(f"{where}: no row has {value!r} under {names[index]!r}. It holds {shown}.")
        letters = [re.sub(r"[\W_]", "", folded(str(label))) for label in (*labels, value)]
        alike = (label for i, label in enumerate(labels) if i not in hits and letters[i] == letters[-1])
        if isinstance(_label(value), str) and (near := [label for label in alike if isinstance(label, str)]):
            remark = f"rows with {near[0]!r} under {names[index]!r} are left out, as that is not {value!r}."
            warnings.warn(f"{where}: {remark}", stacklevel=2)
        matches.append(np.isin(codes, hits))
    if not (kept := np.all(matches, axis=0)).any():
        raise ValueError(f"{where}: no row has all of {dict(select)}.")
    return kept
