"""A log's time column, which may hold numbers, clock times or dates; its period, and where that changes."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlqr.io import text
from jaxlqr.io.logs.columns import bare, counts_rows, speaks_of_time
from jaxlqr.pretraining.logs import SAME_PERIOD

ROS_TIME = "%time"  # in nanoseconds
_UNITS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "msec": 1e-3, "millis": 1e-3, "micros": 1e-6}
_UNITS |= {"usec": 1e-6, "nsec": 1e-9}
_UNITS |= {"milliseconds": 1e-3, "microseconds": 1e-6, "min": 60, "minutes": 60, "h": 3600, "hours": 3600}
STEADY = 0.75  # the share of a clock's ticks that last about one period, unless many rows are lost
LONGEST_TICK = 1.6  # periods, beyond which a row counts as lost
_SHORTEST = 30  # ticks, that a period must last
_CERTAIN = 6  # standard errors
_MOST_HALVINGS = 4


class TimeColumn(NamedTuple):
    name: str
    times: np.ndarray  # NaN where one is missing
    dated: bool = False  # read from dates or times of day, so in seconds
    guessed: bool = False  # from its behaviour

    def regular(self) -> np.ndarray:
        return are_regular(np.diff(self.times))

    def period(self) -> float | None:
        """The time between samples; None if the column only counts rows."""
        ticks = np.diff(self.times)
        ticks = ticks[are_regular(ticks)]
        if not ticks.size or (not self.dated and (counts_rows(self.name) or (self.guessed and (ticks == 1).all()))):
            return None
        return float(ticks.mean()) * self.seconds_per_unit()

    def seconds_per_unit(self) -> float:
        """As far as the column's name tells, and else 1."""
        if self.dated or self.name == ROS_TIME:
            return 1 if self.dated else _UNITS["ns"]
        words = re.findall(r"[^\W\d_]+", self.name.casefold()) or [""]
        return _UNITS.get(words[-1], _UNITS.get(bare(self.name).removeprefix("time"), 1))

    def is_doubtful(self) -> bool:
        """Whether this may be no clock. A signal that only rises may look like a clock with many lost rows."""
        return self.guessed and not speaks_of_time(self.name) and self.regular().mean() < STEADY


def behaves_as_clock(clock: TimeColumn) -> bool:
    """Whether a column rises by one period at a time, or by several where rows are lost, but for a few restarts."""
    ticks = np.diff(clock.times)
    if len(ticks) < 4 or np.mean(ticks > 0) < 0.25 or np.mean(ticks <= 0) > 0.05:
        return False
    if (regular := clock.regular()).mean() >= STEADY:
        return True
    if speaks_of_time(clock.name) and any(are_regular(part).mean() >= STEADY for part in np.array_split(ticks, 4)):
        return True
    periods = ticks / np.median(ticks[regular])
    return bool(np.mean((abs(periods - periods.round()) < 0.25) & (periods > 0.5)) >= 0.9)


def choose_clock(named: TimeColumn | None, others: Iterable[TimeColumn]) -> TimeColumn | None:
    """The column that is `named` like a clock, or else the other that behaves most like one.

    A count of rows may have been added after some were lost, so a true clock goes before one that shows no gap.
    """
    if named and (named.period() or not named.regular().all()):
        return named
    found = [clock._replace(guessed=True) for clock in others if behaves_as_clock(clock)]

    def doubt(clock: TimeColumn) -> tuple[bool, bool, float]:
        ticks = np.diff(clock.times)[regular := clock.regular()]
        return not clock.period() and bool(regular.all()), clock.is_doubtful(), float(ticks.std() / ticks.mean())

    best = min(found, key=doubt, default=None)
    return best if best and not (named and doubt(best)[0]) else named


def as_seconds(values: np.ndarray) -> np.ndarray:
    """Times as floats. Dates and durations count from the first, and so do integers, lest floats round off a tick."""
    if values.dtype.kind in "Mm":
        known = values[~np.isnat(values)]
        return (values - (known if known.size else values).flat[0]) / np.timedelta64(1, "s")
    if values.dtype.kind in "iu":
        values = values.astype(np.int64) - values.flat[0].astype(np.int64)
    return values if values.dtype.kind == "f" else values * 1.0


def _seconds(cells: list[str]) -> np.ndarray:
    """Read durations or dates as seconds from any origin; NaN for a cell that is neither."""
    with contextlib.suppress(ValueError):  # the usual form, which is read far more quickly
        if re.match(r"\d{4}-\d\d-\d\d", cells[0]):
            dates = pd.to_datetime(pd.Series(cells), format="ISO8601", utc=True)
            return (dates - dates.min()).dt.total_seconds().to_numpy()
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


def read_clock(name: str, cells: list[str], decimal: str) -> TimeColumn:
    """Read a column as times, with NaN where a cell holds none."""
    some = cells[:: max(len(cells) // 1000, 1)]
    stamps = sum(text.parse_number(cell, decimal) is None and bool(re.search(r"\d[-:/.]\d", cell)) for cell in some)
    dated = stamps > len(some) / 2
    clock = TimeColumn(name, _seconds(cells) if dated else text.parse_numbers(cells, decimal)[0], dated)
    # States and inputs that are whole numbers do not show the decimal mark.
    if decimal != "," and any("," in cell for cell in cells):
        return min(clock, read_clock(name, cells, ","), key=lambda clock: np.isnan(clock.times).sum())
    return clock


def usual_tick(ticks: np.ndarray) -> float:
    """The usual time between two rows. Lost rows only lengthen ticks, so it is their lower quartile."""
    return float(np.quantile(rising, 0.25, overwrite_input=True)) if (rising := ticks[ticks > 0]).size else np.nan


def are_regular(ticks: np.ndarray) -> np.ndarray:
    """Whether each tick lasts about one period."""
    period = usual_tick(ticks)
    return (ticks > 0.4 * period) & (ticks < LONGEST_TICK * period)


def _periods_differ(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether both runs of ticks are steady, and at periods that are certainly not the same."""
    means, errors = [], []
    for ticks in (before, after):
        regular = ticks[are_regular(ticks)]
        # Where most rows are lost, ticks of two and of three periods would pass for regular ones.
        if len(regular) <= len(ticks) / 2 or np.mean((ticks > 0) & (ticks < 0.6 * regular.mean())) >= 0.1:
            return False
        means.append(regular.mean())
        errors.append(regular.std() / len(regular) ** 0.5)
    return abs(means[0] - means[1]) > max(SAME_PERIOD * min(means), _CERTAIN * math.hypot(*errors))


def changes_of_period(ticks: np.ndarray) -> list[int]:
    """The first tick of each new period."""
    if (lengths := ticks[ticks > 0]).size < 2 * _SHORTEST or np.ptp(lengths) < SAME_PERIOD / 8 * lengths.min():
        return []
    lengths = np.log(lengths / np.median(lengths)).clip(-1, 1)  # a long pause counts as one lost row
    changes: list[int] = []
    shifts = _shifts(lengths, _MOST_HALVINGS)
    cuts = np.flatnonzero(ticks > 0)[shifts].tolist()
    for cut, end in zip(cuts, [*cuts[1:], len(ticks)], strict=False):
        if _periods_differ(ticks[max(changes, default=0) : cut], ticks[cut:end]):
            changes.append(cut)
    return changes


def _shifts(values: np.ndarray, halvings: int) -> list[int]:
    """Where the mean shifts, by binary segmentation. A change in the share of lost rows is found too."""
    if not halvings or len(values) < 2 * _SHORTEST:
        return []
    sums = np.cumsum(values - values.mean())[_SHORTEST - 1 : -_SHORTEST]
    roots = np.arange(_SHORTEST, len(values) - _SHORTEST + 1.0)  # the root of each place's weight, made in place
    roots *= 1 - roots / len(values)
    scores = np.divide(np.abs(sums, out=sums), np.sqrt(roots, out=roots), out=sums)
    score, root, cut = scores[best := scores.argmax()], roots[best], _SHORTEST + int(best)
    del sums, scores, roots
    if score / root < SAME_PERIOD / 4 or score < 4 * values.std():
        return []
    return [*_shifts(values[:cut], halvings - 1), cut, *(cut + later for later in _shifts(values[cut:], halvings - 1))]
