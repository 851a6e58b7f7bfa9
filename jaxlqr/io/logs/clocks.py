"""A log's time column, which may hold numbers, clock times or dates."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxlqr.io import text


def _seconds(cells: list[str]) -> np.ndarray:
    """Of durations or dates, from any origin; NaN for a cell that is neither."""
    import pandas as pd

    stamps = pd.Series([re.sub(r"(?<=:\d\d),(?=\d)", ".", cell) for cell in cells])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spans = stamps.str.replace(r"^(\d+:\d\d(\.\d*)?)$", r"00:\1", regex=True)
        readings = [pd.to_timedelta(spans.where(spans.str.contains(":")), errors="coerce")]
        for dayfirst in (False, True):
            dates = pd.to_datetime(stamps, errors="coerce", format="mixed", dayfirst=dayfirst, utc=True)
            if dates.notna().any():
                readings.append(dates - dates.min())
    # Day and month may come in either order. The wrong one makes the clock leap, so take the steadier.
    clocks = [reading.dt.total_seconds().to_numpy() for reading in readings]
    return min(clocks, key=lambda clock: (np.isnan(clock).sum(), np.nansum(abs(np.diff(clock)))))


def read_clock(cells: list[str], lines: list[int], decimal: str, path: Path) -> np.ndarray:
    """NaN where a time is missing."""
    numbers = [text.parse_number(cell, decimal) for cell in cells]
    times = _seconds(cells) if numbers.count(None) > len(cells) / 2 else np.array(numbers, float)
    for i in np.flatnonzero(np.isnan(times)):
        if not text.is_missing(cells[i]):
            raise ValueError(f"{path}, line {lines[i]}: {cells[i]!r} is not a time. Correct it, or pass --time none.")
    return times
