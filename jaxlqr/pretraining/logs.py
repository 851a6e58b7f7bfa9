"""A log that remembers where it came from, and the check that logs share a sample period."""

import warnings
from collections.abc import Sequence

import numpy as np

SAME_PERIOD = 0.02


class Log(tuple[np.ndarray, np.ndarray]):
    """A pair (states, inputs) from `read_log`.

    Attributes:
        source: the file.
        experiment: the same for stretches that only a gap divides.
        clock: the column that was taken for the time, or None.
        period: the time between samples, in seconds if the clock's name gives its unit. None if it only counts rows.
        names: of the states, and then of the inputs.
        delays: the rows by which each input was moved.
        places, unit: where each state stands in the file, and whether that counts a "line" or a "row".
    """

    source: str
    experiment: str
    clock: str | None
    period: float | None
    names: tuple[str, ...]
    delays: tuple[int, ...]
    places: np.ndarray
    unit: str


def _extremes(logs: Sequence[Log]) -> tuple[Log, Log] | None:
    """The logs of the shortest and the longest period, if those differ."""
    timed = sorted((log for log in logs if log.period), key=lambda log: log.period or 0)
    if timed and (timed[-1].period or 0) > (1 + SAME_PERIOD) * (timed[0].period or 0):
        return timed[0], timed[-1]
    return None


def _disagreement(fast: Log, slow: Log, consequence: str) -> str:
    if fast.source == slow.source:
        each = [f"{log.period:.4g} at {log.unit} {log.places[0]}" for log in (fast, slow)]
        return (
            f"The sample periods differ within {fast.source}: {fast.clock!r} has {each[0]}, and {each[1]}. "
            f"{consequence} Keep one: pass period={fast.period:.4g} to read_log, or --period {fast.period:.4g}."
        )
    each = [f"{log.source} has {log.period:.4g} in {log.clock!r}" for log in (fast, slow)]
    return (
        f"The sample periods differ: {each[0]}, and {each[1]}. {consequence} Leave one out. If only the clocks' units "
        "differ, name them, as in 'time (ms)'."
    )


def check_periods(systems: Sequence[Sequence[Log]]) -> None:
    """Logs at two periods are of two discrete systems."""
    for logs in systems:
        if pair := _extremes(logs):
            raise ValueError(_disagreement(*pair, "So they are not logs of one discrete system."))
    if pair := _extremes([log for logs in systems for log in logs]):
        warnings.warn(_disagreement(*pair, "The basis must then span the change of period too."), stacklevel=4)
