"""A log that remembers where it came from, and two checks of its sampling: one period, and no filling forward."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

SAME_PERIOD = 0.02  # the share by which two periods may differ and yet count as one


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


def _commonest(logs: Sequence[Log]) -> tuple[float, float]:
    """The value of `period=` that keeps most steps, and their share."""
    periods, which = np.unique([log.period for log in logs if log.period], return_inverse=True)
    steps = np.bincount(which, [len(log[1]) for log in logs if log.period])
    offers = [float(f"{period:.4g}") for period in periods]
    kept = [steps[abs(periods / offer - 1) < SAME_PERIOD].sum() for offer in offers]
    best = max(range(len(offers)), key=lambda i: (kept[i], steps[i]))
    return offers[best], kept[best] / steps.sum()


def _disagreement(logs: Sequence[Log], consequence: str) -> str | None:
    """The message, if these logs differ in their periods."""
    if not (across := _extremes(logs)):
        return None
    period, share = _commonest(logs)
    resample = f"resample={period:g} to read_log, or --resample {period:g}."
    by_source = itertools.groupby(logs, lambda log: log.source)
    if within := next(filter(None, (_extremes(list(own)) for _, own in by_source)), None):
        each = [f"{log.period:.4g} at {log.unit} {log.places[0]}" for log in within]
        return (
            f"The sample periods differ within {within[0].source}: {within[0].clock!r} has {each[0]}, and {each[1]}. "
            f"{consequence} To keep the commonest, with {share:.0%} of the rows, pass period={period:g} to read_log, "
            f"or --period {period:g}. If the clock only drifts, keep them all: pass {resample}"
        )
    each = [f"{log.source} has {log.period:.4g} in {log.clock!r}" for log in across]
    return (
        f"The sample periods differ: {each[0]}, and {each[1]}. {consequence} Leave one out. If only the clocks' units "
        f"differ, name them, as in 'time (ms)'. If the clock only drifts, pass {resample}"
    )


def check_periods(systems: Sequence[Sequence[Log]]) -> None:
    """Refuse two sample periods within one system, since they make two discrete systems. Between systems, warn."""
    for logs in systems:
        if message := _disagreement(logs, "So they are not logs of one discrete system."):
            raise ValueError(message)
    pooled = [log for logs in systems for log in logs]
    if message := _disagreement(pooled, "The basis must then span the change of period too."):
        warnings.warn(message, stacklevel=4)


def is_new_row(values: np.ndarray) -> np.ndarray:
    """Whether each row differs from the one before. The first does."""
    return np.append(True, (values[1:] != values[:-1]).any(1))


def is_filled(states: np.ndarray, times: np.ndarray) -> bool:
    """Whether the states were filled forward, so that they repeat from one sample to the next.

    A coarse sensor repeats its readings too, but at no steady rate, and between them it moves by a few counts.
    """
    count = (is_new := is_new_row(states)).sum() - 1
    if count < 20 or (share := count / len(states)) > 0.85:
        return False
    moved = np.flatnonzero(is_new)[1:]
    sizes = abs(states[moved] - states[moved - 1])
    if not any(len(np.unique(np.round(size / size.max(), 3))) > 10 for size in sizes.T if size.max() > 0):
        return False
    waits, rows = np.diff(times[moved]), np.diff(moved)
    usual = np.median(waits)
    on_time = np.mean(abs(waits - usual) < 0.2 * usual) > 0.85 and np.mean(rows > 1) > 0.15
    # Readings that repeat by chance would make the waits vary by (1 - share) / share^2 rows squared.
    return bool(
        (on_time and usual > 1.15 * np.diff(times).clip(0, usual).mean()) or rows.var() < 0.4 * (1 - share) / share**2
    )
