"""A log's samples from a table of columns, which came from text, a DataFrame, or a Parquet or Feather file."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlqr.io import text
from jaxlqr.io.logs.clocks import TimeColumn, as_seconds, behaves_as_clock, choose_clock, read_clock
from jaxlqr.io.logs.columns import Columns, Pick, Wanted, find_column, find_columns, finding_columns, folded
from jaxlqr.io.logs.gaps import check_not_interleaved
from jaxlqr.io.logs.samples import GLANCE, Samples


class LogTable(NamedTuple):
    """A log's columns. Each is a pandas Series, which is read only when it is asked for."""

    names: list[str]  # of the columns, and of the named levels of an index, which may be the clock
    column: Callable[[int], pd.Series]
    glance: Callable[[int], Any]  # its first rows, at least GLANCE; None if it could be neither a clock nor a label
    place: np.ndarray  # the line or row of each sample
    unit: str  # "line" or "row"
    unnamed_index: bool = False  # which is then one column more. Such labels need not be a clock at all
    numbers_for_names: bool = False

    @classmethod
    def of_pandas(cls, frame: Any, where: str) -> "LogTable":
        if frame.empty:
            raise ValueError(f"{where} is empty.")
        names, columns = list(map(str, frame.columns)), [column for _, column in frame.items()]
        columns += [frame.index.get_level_values(level).to_series() for level in range(frame.index.nlevels)]
        if not (unnamed := frame.index.names == [None]):
            names += ["index" if name is None else str(name) for name in frame.index.names]
        place, numbered = np.arange(1, len(frame) + 1), frame.columns.inferred_type == "integer"
        return cls(names, columns.__getitem__, columns.__getitem__, place, "row", unnamed, numbered)

    def only(self, kept: np.ndarray) -> "LogTable":
        """Keep these rows. An unnamed index counts the others too, so it is no clock any more."""

        def glance(index: int) -> Any:
            return None if (first := self.glance(index)) is None else first[kept[: len(first)]]

        return LogTable(self.names, lambda index: self.column(index)[kept], glance, self.place[kept], self.unit)


def _cells(column: pd.Series) -> list[str]:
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
    if column.dtype.kind in "biuf":
        return {name: column.to_numpy(float, na_value=np.nan)}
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


def _clock(name: str, column: pd.Series, decimal: str | None) -> TimeColumn:
    if column.dtype.kind in "Mm":
        return TimeColumn(name, (column - column.min()).dt.total_seconds().to_numpy(float, na_value=np.nan), True)
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
        return TimeColumn(name, as_seconds(numbers))
    return read_clock(name, _cells(column), decimal or ".")


def samples_of(table: LogTable, columns: Columns, wanted: Wanted, decimal: str | None, where: str) -> Samples:
    """Read these columns as numbers. Unless the user named the clock, look for one among the others too."""
    names = [*table.names, "the index"] if table.unnamed_index else table.names

    def at(row: Any) -> str:
        return f"{where}, {table.unit} {table.place[row]}"

    def gather(indices: list[int]) -> tuple[np.ndarray, list[str]]:
        found = [each for i in indices for each in _signals(names[i], table.column(i), decimal, at, where).items()]
        for name in (name for name, values in found if np.isnan(values).all()):
            raise ValueError(f"{where}: the column {name!r} has no values.")
        return np.column_stack([values for _, values in found]), [name for name, _ in found]

    def first_rows(count: int) -> Iterator[tuple[int, pd.Series]]:
        for index in columns.others(count):
            if (first := table.glance(index)) is not None and len(first):
                yield index, first.iloc[:GLANCE]

    (states, measured), (inputs, applied), clock = gather(columns.states), gather(columns.inputs), None
    if columns.time is not None:
        clock = _clock(names[columns.time], stamps := table.column(columns.time), decimal)
        unknown = np.flatnonzero(np.isnan(clock.times)) if table.unit == "line" and stamps.dtype == object else ()
        for row in (row for row in unknown if not text.is_missing(stamps[row])):
            raise ValueError(f"{at(row)}: {stamps[row]!r} is not a time. Correct it, or empty it.")
    if wanted.time is None:
        likely = (i for i, first in first_rows(len(names)) if behaves_as_clock(_clock(names[i], first, decimal)))
        clock = choose_clock(clock, (_clock(names[i], table.column(i), decimal) for i in likely))
    with finding_columns(where):
        check_not_interleaved(states, clock, ((names[i], _cells(first)) for i, first in first_rows(len(table.names))))
    return Samples(states, inputs, measured + applied, clock, table.place, table.unit)


def read_table(table: LogTable, wanted: Wanted, decimal: str | None, where: str) -> Samples:
    """The samples of a table whose columns have types."""
    if any(isinstance(pick, int) for pick in (*wanted.signals, wanted.time)) and table.numbers_for_names:
        raise ValueError(
            f"{where} has numbers for labels, so a number could be a label or a place counted from 1. Give the "
            f"labels as text, such as {wanted.option or 'states'}=['0', '1']."
        )
    with finding_columns(where):
        columns = find_columns(table.names, wanted)
    if wanted.select:
        table = table.only(selected_rows(wanted.select, table.names, table.column, where))
    return samples_of(table, columns, wanted, decimal, where)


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
    matches = []
    for pick, value in select.items():
        with finding_columns(where):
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
