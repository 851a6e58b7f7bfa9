"""`read_log`: one system's log from a file or a DataFrame."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._archives import ARRAY_LIMIT
from jaxlqr._files import user_path
from jaxlqr.io import text
from jaxlqr.io.arrays import holds_arrays
from jaxlqr.io.extras import not_a_folder
from jaxlqr.io.logs.aligning import aligned
from jaxlqr.io.logs.arrow import is_feather, is_parquet, open_table
from jaxlqr.io.logs.columns import Pick, Wanted
from jaxlqr.io.logs.delimited import read_delimited
from jaxlqr.io.logs.gaps import at_one_period, check_one_unit, stretches
from jaxlqr.io.logs.header import find_header
from jaxlqr.io.logs.samples import Samples, checked_delays, checked_turns, unwrapped
from jaxlqr.io.logs.table import Table, read_table
from jaxlqr.io.logs.variables import read_experiments
from jaxlqr.io.workbooks import is_workbook, read_sheets
from jaxlqr.pretraining.logs import Log

if TYPE_CHECKING:
    import pandas as pd


def read_log(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    states: Sequence[Pick] | Pick | None = None,
    outputs: Sequence[Pick] | Pick | None = None,
    inputs: Sequence[Pick] | Pick | None = None,
    time: Pick | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    select: Mapping[Pick, Any] | None = None,
    unwrap: Mapping[Pick, float | str] | None = None,
    delay: Sequence[int] | int = 0,
    align: bool | None = None,
    period: float | None = None,
    resample: bool | float = False,
) -> list[Log]:
    """Read one system's log from delimited text, Excel, Parquet, Feather, NPZ, MAT or a DataFrame.

    Args:
        path: the file, or a pandas DataFrame.
        states, inputs: the columns or variables; by default x1, x2, ... and u1, u2, ..., or x and u. Each is a
            name, a number counted from 1, or part of a matrix such as "y(:,1:2)".
        outputs: another name for `states`, for a log that `identify` is to take. With neither, a log that has no
            x1, x2, ... gives its y1, y2, ..., or y.
        time: the column that reveals lost rows; by default one that is called, or behaves, like a clock.
            "none" ignores it.
        encoding, decimal: the code page, and "." or ",", where the file leaves them ambiguous.
        sheet: of a workbook, if several have these columns.
        select: keep only the rows with these values, as in {"unit": 2}.
        unwrap: the angles that wrap, each with its full turn: "rad", "deg" or a number, as in {"encoder": 4096}.
        delay: by how many rows the inputs act late; one number, or one for each input. With -1, a row holds the input
            that led to its own state.
        align: whether to put the inputs on the states' clock. By default that is done, with a warning, where they are
            on rows of their own or were filled forward.
        period: keep only the steps of this sample period, in a log whose period changes.
        resample: put a log whose clock drifts on one period: this one, or with True that of most rows. States are
            interpolated, and inputs averaged as held. Gaps still split the log, and `delay` counts the new rows.

    Returns:
        One entry of `pretrain`'s logs: a pair (states, inputs) for each stretch without a gap. A warning says where
        the log was split. A pair's `clock` is the column that was taken for the time, and its `period` the time
        between samples.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"angle": [350, 358, 6, 14], "volts": [1, 2, 3, 4]})
        >>> [(x, u)] = jl.read_log(table, states="angle", inputs="volts", unwrap={"angle": "deg"}, delay=1)
        >>> x.ravel().tolist(), u.ravel().tolist()
        ([358.0, 366.0, 374.0], [1.0, 2.0])
    """
    wanted = Wanted.of(states, outputs, inputs, time, select)
    turns, delays = checked_turns(unwrap), checked_delays(delay)
    if decimal is not None:
        _checks.choice("decimal", decimal, (".", ","))
    align = None if align is None else _checks.flag("align", align)
    period = None if period is None else _checks.number("period", period, positive=True)
    is_flag = resample is None or isinstance(resample, bool | np.bool_)
    new_period = None if is_flag else _checks.number("resample, if not True or False,", resample, positive=True)
    if resample and period:
        raise ValueError("period drops the rows of other periods, and resample keeps them. Give only one of the two.")
    logs: list[Log] = []
    with _opened(path, wanted, encoding, decimal, sheet) as experiments:
        for where, samples in experiments.items():
            check_one_unit(samples, where)
            samples = aligned(unwrapped(samples, turns, wanted, where), align, where)
            samples = at_one_period(samples, new_period, where) if resample else samples
            logs += stretches(samples, where, delays, period)
    return logs


@contextlib.contextmanager
def _opened(
    source: Any, wanted: Wanted, encoding: str | None, decimal: str | None, sheet: str | None
) -> Iterator[dict[str, Samples]]:
    """Each experiment in it, by the words that name it in a message."""
    if "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame):
        where = f"DataFrame {id(source):#x}"
        yield {where: read_table(Table.of_pandas(source, where), wanted, decimal, where)}
    elif holds_arrays(path := not_a_folder(user_path(source))):
        yield read_experiments(path, wanted)
    elif is_parquet(path) or is_feather(path):
        with open_table(path) as table:
            yield {str(path): read_table(table, wanted, decimal, str(path))}
    elif is_workbook(path):
        yield _read_workbook(path, wanted, decimal, sheet)
    else:
        yield _read_text(path, wanted, encoding, decimal)


def _read_text(path: Path, wanted: Wanted, encoding: str | None, decimal: str | None) -> dict[str, Samples]:
    try:
        return {str(path): read_delimited(text.read_lines(path, encoding, ARRAY_LIMIT), wanted, decimal, str(path))}
    except ValueError:
        if path.suffix.lower() not in (".json", ".jsonl", ".ndjson"):
            raise
    raise ValueError(
        f"{path} is JSON, which is not read, as it may nest its rows in any way. Make a DataFrame of them, as with "
        "pandas.read_json, and pass that to read_log or save it as CSV."
    )


def _read_workbook(path: Path, wanted: Wanted, decimal: str | None, sheet: str | None) -> dict[str, Samples]:
    sheets = read_sheets(path, sheet)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}. {_checks.suggestion(sheet, sheets)}")

    def has_columns(name: str, option: str) -> bool:
        try:
            return bool(find_header(sheets[name], wanted._replace(option=wanted.option or option), name))
        except ValueError:
            return False

    by_option = ([name for name in sheets if has_columns(name, option)] for option in ("states", "outputs"))
    fitting = [sheet] if sheet is not None else next(filter(None, by_option), [])
    if len(fitting) > 1:
        raise ValueError(f"{path}: the sheets {', '.join(map(repr, fitting))} all have these columns. Pass --sheet.")
    name = fitting[0] if fitting else max(sheets, key=lambda name: len(sheets[name]))
    where = f"{path}, sheet {name!r}"
    return {where: read_delimited(sheets[name], wanted, decimal, where)._replace(unit="row")}
