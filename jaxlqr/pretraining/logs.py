"""A log that remembers where it came from, and the check that logs share a sample period."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

_SAME_PERIOD = 0.02


class Log(tuple[np.ndarray, np.ndarray]):
    """A pair (states, inputs) from `read_log`.

    Attributes:
        source: the file.
        experiment: the same for stretches that only a gap divides.
        clock: the column that was taken for the time, or None.
        period: the time between samples, in seconds if the clock's name gives its unit. None if it only counts rows.
    """

    source: str
    experiment: str
    clock: str | None
    period: float | None


def _disagreement(logs: Sequence[Any]) -> str | None:
    timed = sorted((log.period, log.source, log.clock) for log in logs if isinstance(log, Log) and log.period)
    if not timed or timed[-1][0] <= (1 + _SAME_PERIOD) * timed[0][0]:
        return None
    fast, slow = (f"{source} has {period:.4g} in {clock!r}" for period, source, clock in (timed[0], timed[-1]))
    return f"The sample periods differ: {fast}, and {slow}."


def check_periods(systems: Sequence[Sequence[Any]]) -> None:
    """Logs at two periods are of two discrete systems."""
    remedy = "Resample one. If only the clocks' units differ, name them, as in 'time (ms)', or pass --time none."
    for logs in systems:
        if message := _disagreement(logs):
            raise ValueError(f"{message} So they are not logs of one discrete system. {remedy}")
    if message := _disagreement([log for logs in systems for log in logs]):
        warnings.warn(f"{message} The basis must then span the change of period too. {remedy}", stacklevel=4)
