"""Puts signals that were logged on rows of their own, as a robot's topics are, on the clock of the states."""

import warnings

import numpy as np

from jaxlqr.io.logs.periods import LONGEST_TICK, STEADY, are_regular, usual_tick
from jaxlqr.io.logs.samples import Samples
from jaxlqr.pretraining.filled_forward import is_filled, moves

_MOST_OF_A_STEP = 0.8


def aligned(samples: Samples, align: bool | None, where: str) -> Samples:
    """Resample to one row for each sample of the slowest state, if the rows call for that or `align` does."""
    known, dx = np.isfinite(np.hstack([samples.states, samples.inputs])), samples.states.shape[1]
    whole = known[:-1].all(1) & known[1:, :dx].all(1)
    apart = known.sum(0).min() > 2 and whole.sum() < 0.05 * known[:, :dx].sum(0).min()
    clock = samples.clock
    if clock and not align and not clock.period() and (np.diff(clock.times) > 0).all():
        clock = None  # a count of rows does not say when a command came
    if align is False or (clock is None and not (align or apart)):
        return samples
    if clock is None:
        raise ValueError(
            f"{where}: the states and inputs are on rows of their own, and aligning them needs a clock. Name it with "
            "time=, or --time."
        )
    times, complete = clock.times, known[:, :dx].all(1)
    known &= np.isfinite(times)[:, None]
    filled = not apart and complete.any() and (align or is_filled(samples.states[complete], times[complete]))
    if not apart and not filled:
        return samples
    if filled:
        known[:, :dx] &= _fresh(samples.states, times, known[:, :dx].all(1))

    signals = [_Signal(samples, known[:, i], i, where) for i in range(known.shape[1])]
    slowest = min(signals[:dx], key=lambda signal: len(signal.times))
    states = np.column_stack([signal.at(slowest.times) for signal in signals[:dx]])
    inputs = np.column_stack([signal.held_from(slowest.times, may_be_lost=not filled) for signal in signals[dx:]])
    if not (usable := np.flatnonzero(np.isfinite(states).all(1) & np.isfinite(inputs).all(1))).size:
        raise ValueError(f"{where}: the states and the inputs were not logged over the same span of time.")
    span = slice(usable[0], usable[-1] + 2)
    rows = slowest.rows[span]
    if align is None:
        fault = "look filled forward, since the states repeat" if filled else "hold the states and inputs apart"
        warnings.warn(
            f"{where}: its rows {fault}. They were aligned on the {len(rows)} samples of {slowest.name!r}, each with "
            "the input that was held until the next. Pass align=True, or --align, to do so without this warning.",
            stacklevel=3,
        )
    never = np.zeros(len(rows), bool)
    clock = clock._replace(times=times[rows])
    return samples._replace(
        states=states[span],
        inputs=inputs[span],
        clock=clock,
        place=samples.place[rows],
        interrupted=never,
        restarted=never,
    )


def _fresh(states: np.ndarray, times: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """Which values are new. States that move together at a steady rate come from one sensor."""
    fresh = np.zeros(states.shape, bool)
    rows = np.flatnonzero(complete)
    together = moves(states[rows])
    if are_regular(np.diff(times[rows[together]])).mean() >= STEADY and _one_source(states[rows], together):
        fresh[rows] = together[:, None]
    else:
        fresh[rows] = np.column_stack([moves(column[:, None]) for column in states[rows].T])
    return fresh


def _one_source(states: np.ndarray, together: np.ndarray) -> bool:
    return max(moves(column[:, None]).sum() for column in states.T) > STEADY * together.sum()


class _Signal:
    """One column's own samples."""

    def __init__(self, samples: Samples, known: np.ndarray, index: int, where: str) -> None:
        assert samples.clock is not None
        dx, rows, self.name = samples.states.shape[1], np.flatnonzero(known), samples.names[index]
        ticks = np.diff(samples.clock.times[rows])
        if len(rows) < 2 or (ticks < 0).any():
            place = f" at {samples.unit} {samples.place[rows[1:][ticks < 0][0]]}" if len(rows) > 1 else ""
            raise ValueError(f"{where}: the times of {self.name!r} do not increase{place}. Sort or split the log.")
        self.rows = rows[np.append(ticks > 0, True)]  # of those at one time, the last
        self.times = samples.clock.times[self.rows]
        self.values = samples.states[self.rows, index] if index < dx else samples.inputs[self.rows, index - dx]
        self._ticks = np.diff(self.times)
        self._period = usual_tick(self._ticks)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The signal at these times, interpolated; NaN where its samples are lost."""
        before = (np.searchsorted(self.times, times, "right") - 1).clip(0)
        bridged = np.append(self._ticks < LONGEST_TICK * self._period, False)[before] & (times >= self.times[0])
        return np.where(bridged | (self.times[before] == times), np.interp(times, self.times, self.values), np.nan)

    def held_from(self, times: np.ndarray, may_be_lost: bool) -> np.ndarray:
        """For the step from each of these times: the value that is held for most of it, or else the mean.

        A command that comes at a steady rate is unknown where one is lost. Any other holds until the next.
        """
        starts, ends = times, np.append(times[1:], np.nan)
        lengths = ends - starts
        first, last = (
            np.searchsorted(self.times, starts + share * lengths, "right") - 1
            for share in (1 - _MOST_OF_A_STEP, _MOST_OF_A_STEP)
        )
        areas = np.append(0, np.cumsum(self.values[:-1] * self._ticks))

        def integral(until: np.ndarray) -> np.ndarray:
            latest = (np.searchsorted(self.times, until, "right") - 1).clip(0)
            return areas[latest] + self.values[latest] * (until - self.times[latest])

        values = np.where(first == last, self.values[first], (integral(ends) - integral(starts)) / lengths)
        unknown = (first < 0) | np.isnan(ends)
        if may_be_lost and len(self._ticks) and are_regular(self._ticks).mean() >= STEADY:
            lost = self._ticks > LONGEST_TICK * self._period
            late = np.append(0, np.cumsum(lost))
            overdue = starts + _MOST_OF_A_STEP * lengths - self.times[last] > 1.1 * self._period
            unknown |= (late[last] > late[first]) | (overdue & np.append(lost, True)[last])
        return np.where(unknown, np.nan, values)
