"""A log's samples from a pandas DataFrame or a Parquet file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._archives import check_size
from jaxlqr.io import text
from jaxlqr.io.extras import library, opening, reading
from jaxlqr.io.logs.clocks import Clock, as_seconds, choose_clock, read_clock
from jaxlqr.io.logs.columns import Wanted, find_columns
from jaxlqr.io.logs.gaps import Samples

_KIND = "a Parquet file"


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq") or opening(path, 5) == b"PAR1\x15"


def read_parquet(path: Path) -> Any:
    parquet = library("pyarrow.parquet", path, _KIND)
    with open(path, "rb") as file, reading(path, _KIND):
        about = (table := parquet.ParquetFile(file)).metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_size(max(unpacked, 8 * about.num_rows * about.num_columns))
        return table.read(use_threads=False).to_pandas(use_threads=False)


def _cells(column: Any) -> list[str]:
    return ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]


def _numbers(name: str, column: Any, decimal: str | None, where: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = _cells(column)
    mark = decimal or text.decimal_mark(cells, "\t", where)
    if None in (numbers := [text.parse_number(cell, mark) for cell in cells]):
        row = numbers.index(None)
        raise ValueError(f"{where}, row {row + 1}: {cells[row][:40]!r} under {name!r} is not a number.")
    return np.array(numbers, float)


def _clock(name: str, column: Any, decimal: str | None) -> Clock:
    if column.dtype.kind in "Mm":
        return Clock(name, (column - column.min()).dt.total_seconds().to_numpy(float, na_value=np.nan), True)
    if column.dtype.kind in "biuf":
        return Clock(name, as_seconds(column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()))
    return read_clock(name, _cells(column), decimal or ".")


def read_frame(frame: Any, wanted: Wanted, decimal: str | None, where: str) -> Samples:
    """Its index may be the clock, and so shows the rows that were filtered out."""
    if frame.empty:
        raise ValueError(f"{where} is empty.")
    picks = [*(wanted.states or ()), *(wanted.inputs or ()), wanted.time]
    if any(isinstance(pick, int) for pick in picks) and frame.columns.inferred_type == "integer":
        raise ValueError(
            f"{where} has numbers for labels, so a number could be a label or a place counted from 1. Give the "
            "labels as text, such as states=['0', '1']."
        )
    series = [(str(name), column) for name, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        series.append(("index" if name is None else str(name), frame.index.get_level_values(level).to_series()))
    unnamed = [series.pop()[1]] if frame.index.names == [None] else []  # such labels need not be a clock at all
    try:
        columns = find_columns([name for name, _ in series], wanted)
    except (LookupError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None
    states, inputs = (np.column_stack([_numbers(*series[i], decimal, where) for i in part]) for part in columns[:2])

    def others() -> Iterator[Clock]:
        for i in sorted(set(range(len(series))) - {*columns.states, *columns.inputs}):
            yield _clock(*series[i], decimal)
        yield from (_clock("the index", labels, decimal) for labels in unnamed)

    clock = None if columns.time is None else _clock(*series[columns.time], decimal)
    return Samples.unbroken(states, inputs, choose_clock(clock, others()) if wanted.time is None else clock)
