"""A log's samples from a table of typed columns: a pandas DataFrame, or a Parquet or Feather file."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.clocks import TimeColumn, as_seconds, behaves_as_clock, choose_clock, read_clock
from jaxlqr.io.logs.columns import Wanted, find_columns
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.io.logs.selection import selected_rows


class Frame(NamedTuple):
    """A table of typed columns. Its index may be the clock, and so show the rows that were filtered out."""

    names: list[str]  # of the columns and of the index's named levels
    column: Callable[[int], Any]  # as a pandas Series
    glance: Callable[[int], Any]  # its first rows, at least GLANCE; None if it could be neither a clock nor a label
    unnamed_index: bool  # which is then one column more. Such labels need not be a clock at all
    numbers_for_names: bool

    @classmethod
    def of_pandas(cls, frame: Any, where: str) -> "Frame":
        if frame.empty:
            raise ValueError(f"{where} is empty.")
        series = [(str(name), column) for name, column in frame.items()]
        for level, name in enumerate(frame.index.names):
            series.append(("index" if name is None else str(name), frame.index.get_level_values(level).to_series()))
        unnamed = frame.index.names == [None]
        names, columns = [name for name, _ in series[: len(series) - unnamed]], [column for _, column in series]
        return cls(names, columns.__getitem__, columns.__getitem__, unnamed, frame.columns.inferred_type == "integer")

    def only(self, kept: np.ndarray) -> "Frame":
        """Keep these rows. An unnamed index counts the others too, so it is no clock any more."""

        def glance(index: int) -> Any:
            return None if (first := self.glance(index)) is None else first[kept[: len(first)]]

        return self._replace(column=lambda index: self.column(index)[kept], glance=glance, unnamed_index=False)


def _cells(column: Any) -> list[str]:
    return ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]


def _numbers(name: str, column: Any, decimal: str | None, where: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = _cells(column)
    values, wrong = text.parse_numbers(cells, decimal or text.decimal_mark(cells, "\t", where))
    if wrong.any():
        row = wrong.argmax()
        raise ValueError(f"{where}, row {row + 1}: {cells[row][:40]!r} under {name!r} is not a number.")
    return values


def _clock(name: str, column: Any, decimal: str | None) -> TimeColumn:
    if column.dtype.kind in "Mm":
        return TimeColumn(name, (column - column.min()).dt.total_seconds().to_numpy(float, na_value=np.nan), True)
    if column.dtype.kind in "biuf":
        return TimeColumn(
            name, as_seconds(column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy())
        )
    return read_clock(name, _cells(column), decimal or ".")


def read_frame(frame: Frame, wanted: Wanted, decimal: str | None, where: str) -> Samples:
    picks = [*(wanted.states or ()), *(wanted.inputs or ()), wanted.time]
    if any(isinstance(pick, int) for pick in picks) and frame.numbers_for_names:
        raise ValueError(
            f"{where} has numbers for labels, so a number could be a label or a place counted from 1. Give the "
            f"labels as text, such as {wanted.option or 'states'}=['0', '1']."
        )
    try:
        columns = find_columns(frame.names, wanted)
    except (LookupError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None
    kept = selected_rows(wanted.select, frame.names, frame.column, where) if wanted.select else None
    frame = frame if kept is None else frame.only(kept)
    names = [*frame.names, *["the index"] * frame.unnamed_index]
    states, inputs = (
        np.column_stack([_numbers(names[i], frame.column(i), decimal, where) for i in part]) for part in columns[:2]
    )

    def first_rows() -> Iterator[tuple[int, Any]]:
        glances = ((i, frame.glance(i)) for i in columns.others(len(names)))
        return ((i, first.iloc[:GLANCE]) for i, first in glances if first is not None and len(first))

    def others() -> Iterator[tuple[str, list[str]]]:
        return ((names[i], _cells(first)) for i, first in first_rows() if i < len(frame.names))

    clock = None if columns.time is None else _clock(names[columns.time], frame.column(columns.time), decimal)
    if wanted.time is None:
        likely = (i for i, first in first_rows() if behaves_as_clock(_clock(names[i], first, decimal)))
        clock = choose_clock(clock, (_clock(names[i], frame.column(i), decimal) for i in likely))
    return Samples.unbroken(states, inputs, [names[i] for i in columns.states + columns.inputs], clock, others, kept)
