"""`read_log`: one system's log from a file or a DataFrame."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxlqr import _checks
from jaxlqr._archives import ARRAY_LIMIT
from jaxlqr._files import user_path
from jaxlqr.io import text
from jaxlqr.io.arrays import holds_arrays
from jaxlqr.io.logs.arrow import Feather, Parquet
from jaxlqr.io.logs.columns import Pick, Wanted
from jaxlqr.io.logs.delimited import read_delimited
from jaxlqr.io.logs.gaps import at_one_period, stretches
from jaxlqr.io.logs.header import find_header
from jaxlqr.io.logs.resampling import aligned
from jaxlqr.io.logs.samples import Samples, checked_turns, unwrapped
from jaxlqr.io.logs.table import LogTable, read_table
from jaxlqr.io.logs.variables import read_experiments
from jaxlqr.io.opening import first_bytes, not_a_folder
from jaxlqr.io.workbooks import is_workbook, read_sheets
from jaxlqr.pretraining.logs import Log

_LONGEST_DELAY = 10**6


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
    turns = checked_turns(unwrap)
    listed: Any = delay if np.ndim(delay) == 1 else [delay]
    delays = [_checks.integer("delay", rows, -_LONGEST_DELAY, _LONGEST_DELAY) for rows in listed]
    if decimal is not None:
        _checks.choice("decimal", decimal, (".", ","))
    align = None if align is None else _checks.flag("align", align)
    period = None if period is None else _checks.number("period", period, positive=True)
    is_flag = resample is None or isinstance(resample, bool | np.bool_)
    new_period = None if is_flag else _checks.number("resample, if not True or False,", resample, positive=True)
    if resample and period:
        raise ValueError("period drops the rows of other periods, and resample keeps them. Give only one of the two.")
    logs: list[Log] = []
    for where, samples in _experiments(path, wanted, encoding, decimal, sheet).items():
        samples = aligned(unwrapped(samples, turns, wanted, where), align, where)
        samples = at_one_period(samples, new_period, where) if resample else samples
        logs += stretches(samples, where, delays, period)
    return logs


def _experiments(
    source: Any, wanted: Wanted, encoding: str | None, decimal: str | None, sheet: str | None
) -> dict[str, Samples]:
    """Each experiment in it, by the words that name it in a message."""
    if isinstance(source, pd.DataFrame):
        where = f"DataFrame {id(source):#x}"
        return {where: read_table(LogTable.of_pandas(source, where), wanted, decimal, where)}
    path = not_a_folder(user_path(source))
    where = str(path)
    if holds_arrays(path):
        return read_experiments(path, wanted)
    for form in (Parquet, Feather):
        if first_bytes(path).startswith(form.signature) or path.suffix.lower() in form.suffixes:
            with form.open(path) as file:
                return {where: read_table(form(path, file).as_table(), wanted, decimal, where)}
    if is_workbook(path):
        return _read_workbook(path, wanted, decimal, sheet)
    try:
        return {where: read_delimited(text.read_lines(path, encoding, ARRAY_LIMIT), wanted, decimal, where)}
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
