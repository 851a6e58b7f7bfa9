"""`read_log`: one system's log from a file."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlqr import _checks
from jaxlqr._files import user_path
from jaxlqr.io.arrays import holds_arrays, read_variables
from jaxlqr.io.logs.columns import Wanted, find_columns
from jaxlqr.io.logs.gaps import Log, Samples, stretches
from jaxlqr.io.logs.table import read_table


def read_log(
    path: str | os.PathLike[str],
    *,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    time: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[Log]:
    """Read CSV, TSV, NPZ or MAT into (states, inputs) pairs: one entry of `pretrain`'s logs.

    There is one pair for each stretch without a gap, and a warning says where the log was split.

    Args:
        states, inputs: the columns or variables; by default x1, x2, ... and u1, u2, ..., or x and u.
        time: the column that reveals lost rows; by default one called t, time, step or the like.
            "none" ignores it.
        encoding, decimal: the code page, and "." or ",", where the file leaves them ambiguous.
    """
    path = user_path(path)
    states, inputs = ([names] if isinstance(names, str) else names for names in (states, inputs))
    wanted = Wanted(states, inputs, time)
    if decimal is not None:
        _checks.choice("decimal", decimal, (".", ","))
    if holds_arrays(path):
        return stretches(_read_variables(path, wanted), str(path), "row")
    return stretches(read_table(path, wanted, encoding, decimal), str(path), "line")


def _read_variables(path: Path, wanted: Wanted) -> Samples:
    variables = read_variables(path)
    names = list(variables)
    try:
        columns = find_columns(names, wanted)
    except (LookupError, ValueError) as error:
        raise ValueError(f"{path}: {str(error).replace('column', 'variable')}") from None

    def series(index: int) -> np.ndarray:
        """Time down the rows. MATLAB users often keep it along them, so it is taken to be the longer axis."""
        a = variables[names[index]]
        if a.ndim not in (1, 2) or a.dtype.kind == "c" or not a.size:
            raise ValueError(
                f"{path}: {names[index]!r} must be a real vector or matrix; it is {a.dtype} of shape {a.shape}."
            )
        a = ((a - a.flat[0]) / np.timedelta64(1, "s") if a.dtype.kind == "M" else a).astype(float).reshape(len(a), -1)
        return a.T if a.shape[1] > len(a) else a

    rows = len(series(columns.states[0]))

    def gather(indices: list[int], may_be_short: bool) -> np.ndarray:
        parts = [series(index) for index in indices]
        for index, part in zip(indices, parts, strict=True):
            if not rows - may_be_short <= len(part) <= rows:
                raise ValueError(
                    f"{path}: {names[index]!r} has {len(part)} samples, but {names[columns.states[0]]!r} has {rows}."
                )
        return np.hstack([np.pad(part, ((0, rows - len(part)), (0, 0)), constant_values=np.nan) for part in parts])

    time = None
    if columns.time is not None and (
        wanted.time or np.squeeze(variables[names[columns.time]]).shape in ((rows,), (rows - 1,))
    ):
        time = gather([columns.time], True)[:, 0]
        if np.isnan(time[-1]) and rows > 2:  # a clock kept with the inputs
            time[-1] = time[-2] + np.nanmedian(np.diff(time))
    never = np.zeros(rows, bool)
    return Samples(
        gather(columns.states, False), gather(columns.inputs, True), time, np.arange(1, rows + 1), never, never
    )
