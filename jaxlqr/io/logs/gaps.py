"""Cuts a log's rows into stretches of consecutive steps."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxlqr.io.logs.clocks import Clock
from jaxlqr.pretraining.logs import Log


class Samples(NamedTuple):
    """One row for each sample, with NaN where a value is missing."""

    states: np.ndarray
    inputs: np.ndarray
    clock: Clock | None
    place: np.ndarray  # the line or row, for messages
    interrupted: np.ndarray  # a blank or comment row comes before this one
    restarted: np.ndarray  # the header comes again before this one
    unit: str = "line"

    @classmethod
    def unbroken(cls, states: np.ndarray, inputs: np.ndarray, clock: Clock | None) -> "Samples":
        never = np.zeros(len(states), bool)
        return cls(states, inputs, clock, np.arange(1, len(states) + 1), never, never, "row")


def _clock_jumps(clock: Clock, where: str) -> np.ndarray:
    ticks = np.diff(clock.times)
    known = ticks[np.isfinite(ticks)]
    if not known.size or np.median(known) <= 0:
        raise ValueError(
            f"{where}: the time column {clock.name!r} does not increase from row to row. Sort the rows oldest first; "
            "or, if the clock is merely too coarse and no row is missing, pass --time none."
        )
    return ~clock.regular()


def _which(clock: Clock) -> str:
    if clock.guessed:
        return f" The clock is {clock.name!r}, since it rises steadily; if it is none, pass --time NAME or --time none."
    return f" The clock is {clock.name!r}." if clock.name else " The clock is the column without a name."


def _state_jumps(z: np.ndarray, following: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Steps that a linear model of the trusted ones misses by more than their own noise explains."""
    if trusted.sum() < 4 * z.shape[1]:
        return np.zeros(len(z), bool)
    miss = following - z @ np.linalg.lstsq(z[trusted], following[trusted])[0]
    spread = miss[trusted].T @ miss[trusted] / (trusted.sum() - z.shape[1])
    spread += np.diag(1e-20 * (following[trusted] ** 2).mean(0) + 1e-300)
    return np.sum(miss @ np.linalg.inv(spread) * miss, axis=1) > scipy.special.chdtri(len(spread), 1e-4)


def stretches(samples: Samples, where: str) -> list[Log]:
    """A step counts only if nothing is missing from it. Every cut is reported in a warning."""
    states, inputs, clock = samples.states, samples.inputs, samples.clock
    z, following = np.hstack([states, inputs])[:-1], states[1:]
    whole = np.isfinite(z).all(1) & np.isfinite(following).all(1)
    causes = {"a missing value": ~whole, "a repeated header": samples.restarted[1:]}
    doubtful = samples.interrupted[1:] & whole & ~samples.restarted[1:]

    def places(steps: np.ndarray) -> str:
        rows = np.flatnonzero(steps)
        rows = np.unique(samples.place[rows + np.isfinite(z[rows]).all(1)])
        return f"{samples.unit} {', '.join(map(str, rows[:5]))}" + f" and {len(rows) - 5} more" * (len(rows) > 5)

    if clock and len(z):
        causes["a jump in time"] = _clock_jumps(clock, where) & whole
    elif doubtful.any():
        jumps = doubtful.copy()
        jumps[whole] &= _state_jumps(z[whole], following[whole], (~doubtful & ~samples.restarted[1:])[whole])
        causes["a blank or comment row across which the state jumps"] = jumps
        if (doubtful & ~jumps).any():
            warnings.warn(
                f"{where}: a blank or comment row comes before {places(doubtful & ~jumps)}. The state shows no jump "
                "there, so it is not taken for a lost sample. A time column would make that certain.",
                stacklevel=3,
            )
    for cause, steps in causes.items():
        if steps.any():
            which = _which(clock) if clock and cause == "a jump in time" else ""
            warnings.warn(f"{where}: split at a gap, {cause}, at {places(steps)}.{which}", stacklevel=3)
    if len(z) and np.isnan(inputs[0]).all() and np.isfinite(states[0]).all() and np.isfinite(inputs[-1]).all():
        warnings.warn(
            f"{where}: the first row has no input. A row's input is taken to act on the next row's state; if it "
            "led to its own row's, move the inputs up by one row.",
            stacklevel=3,
        )

    usable = ~np.any(list(causes.values()), axis=0)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], usable, [0]]))).reshape(-1, 2)
    if not len(edges):
        raise ValueError(f"{where} holds no two consecutive, complete rows.")
    logs = [Log((states[start : end + 1], inputs[start:end])) for start, end in edges]
    period = clock.period() if clock else None
    for log, headers in zip(logs, np.cumsum(samples.restarted)[edges[:, 0]], strict=True):
        log.source, log.experiment, log.clock, log.period = where, f"{where} {headers}", clock and clock.name, period
    return logs
