"""Tables that hold several units' rows: picks out one unit, and says so when a table needs that."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxlqr.io import text
from jaxlqr.io.logs.columns import Pick, find_column, located
from jaxlqr.io.logs.samples import GLANCE, Samples

_SHARED = 0.2  # the share of rows that repeat the time before, from which that needs explaining


def _label(value: Any) -> Any:
    """A cell's value for comparing, so that 1, 1.0, "1" and "1,0" are the same."""
    cell = str(value).strip()
    number = text.parse_number(cell, "," if "," in cell else ".")
    if cell.isdecimal():  # a serial number may have more digits than a float
        return int(cell)
    return cell if number is None or np.isnan(number) else number


def _letters(label: Any) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(label)).casefold())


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
        alike = (label for code, label in enumerate(labels) if code not in hits and isinstance(label, str))
        if isinstance(_label(value), str) and (
            near := [label for label in alike if _letters(label) == _letters(value)]
        ):
            warnings.warn(
                f"{where}: rows with {near[0]!r} under {names[index]!r} are left out, as that is not {value!r}.",
                stacklevel=2,
            )
        matches.append(np.isin(codes, hits))
    if not (kept := np.all(matches, axis=0)).any():
        raise ValueError(f"{where}: no row has all of {dict(select)}.")
    return kept


def check_one_unit(samples: Samples, where: str) -> None:
    """Refuse rows that share their times, if a column tells them apart."""
    rows = np.flatnonzero(np.isfinite(samples.states[:GLANCE]).all(1))
    if samples.clock is None or len(rows) < 2:
        return
    times = samples.clock.times[rows]
    if np.mean(np.diff(times) == 0) < _SHARED or are_consecutive(samples.states[rows], times):
        return
    for name, labels in samples.others():
        seen = rows < len(labels)
        values, codes = np.unique(np.asarray(labels)[rows[seen]].astype(str), return_inverse=True)
        ticks = (np.diff(times[seen][codes == code]) for code in range(len(values)))
        if 1 < len(values) <= seen.sum() / 4 and np.mean(np.concatenate(list(ticks)) <= 0) < 0.05:
            first, listed = str(values[0]), ", ".join(values[:6]) + ", ..." * (len(values) > 6)
            raise ValueError(
                f"{where}: several rows share each time in {samples.clock.name!r}, and the column {name!r} tells them "
                f"apart, with the values {listed}. Read one at a time: pass select={{{name!r}: {first!r}}}, or "
                f"--select {name + '=' + first!r}."
            )


def are_consecutive(states: np.ndarray, times: np.ndarray) -> bool:
    """Whether rows that share a time follow each other as all rows do, which means that the clock is coarse."""
    scaled = states / np.where(states.std(0) > 0, states.std(0), 1)
    steps, shared = np.sum(np.diff(scaled, axis=0) ** 2, axis=1), np.diff(times) == 0
    if len(states) < 8 or not shared.any():
        return False
    two_steps = np.sum((scaled[2:] - scaled[:-2]) ** 2, axis=1)
    alike = shared.all() or steps[shared].mean() > steps[~shared].mean() / 3
    return bool(alike and two_steps.mean() > 1.2 * steps.mean())
