"""`read_log`: one system's log from a file or a DataFrame."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxlqr import _checks
from jaxlqr._files import user_path
from jaxlqr.io import text
from jaxlqr.io.arrays import holds_arrays
from jaxlqr.io.logs.columns import Pick, Wanted
from jaxlqr.io.logs.frames import is_parquet, read_frame, read_parquet
from jaxlqr.io.logs.gaps import Samples, stretches
from jaxlqr.io.logs.header import find_header
from jaxlqr.io.logs.table import read_table
from jaxlqr.io.logs.variables import read_experiments
from jaxlqr.io.workbooks import is_workbook, read_sheets
from jaxlqr.pretraining.logs import Log

if TYPE_CHECKING:
    import pandas as pd


def read_log(
    path: "str | os.PathLike[str] | pd.DataFrame",
    *,
    states: Sequence[Pick] | Pick | None = None,
    inputs: Sequence[Pick] | Pick | None = None,
    time: Pick | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[Log]:
    """Read delimited text, Excel, Parquet, NPZ, MAT or a DataFrame into (states, inputs) pairs: one entry of
    `pretrain`'s logs.

    There is one pair for each stretch without a gap, and a warning says where the log was split. A pair's
    `clock` is the column that was taken for the time, and its `period` the time between samples.

    Args:
        states, inputs: the columns or variables; by default x1, x2, ... and u1, u2, ..., or x and u. Each is a
            name, a number counted from 1, or part of a matrix such as "y(:,1:2)".
        time: the column that reveals lost rows; by default one that is called, or behaves, like a clock.
            "none" ignores it.
        encoding, decimal: the code page, and "." or ",", where the file leaves them ambiguous.
        sheet: of a workbook, if several have these columns.
    """
    wanted = Wanted.of(states, inputs, time)
    if decimal is not None:
        _checks.choice("decimal", decimal, (".", ","))
    if "pandas" in sys.modules and isinstance(path, sys.modules["pandas"].DataFrame):
        where = f"DataFrame {id(path):#x}"
        return stretches(read_frame(path, wanted, decimal, where), where)
    path = user_path(path)
    if holds_arrays(path):
        experiments = read_experiments(path, wanted)
    elif is_parquet(path):
        experiments = {str(path): read_frame(read_parquet(path), wanted, decimal, str(path))}
    elif is_workbook(path):
        experiments = _read_workbook(path, wanted, decimal, sheet)
    else:
        experiments = {str(path): read_table(text.read_text(path, encoding).split("\n"), wanted, decimal, str(path))}
    logs: list[Log] = []
    for where, samples in experiments.items():
        logs += stretches(samples, where)
    return logs


def _read_workbook(path: Path, wanted: Wanted, decimal: str | None, sheet: str | None) -> dict[str, Samples]:
    sheets = read_sheets(path)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}. {_checks.suggestion(sheet, sheets)}")

    def has_columns(name: str) -> bool:
        try:
            return bool(find_header(sheets[name], wanted, name))
        except ValueError:
            return False

    fitting = [sheet] if sheet is not None else list(filter(has_columns, sheets))
    if len(fitting) > 1:
        raise ValueError(f"{path}: the sheets {', '.join(map(repr, fitting))} all have these columns. Pass --sheet.")
    name = fitting[0] if fitting else max(sheets, key=lambda name: len(sheets[name]))
    where = f"{path}, sheet {name!r}"
    return {where: read_table(sheets[name], wanted, decimal, where)._replace(unit="row")}
