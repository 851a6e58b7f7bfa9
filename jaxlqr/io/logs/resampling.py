"""Puts a log's signals on one clock: the states', if they were logged on rows of their own, or else a steady one."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlqr.io.logs.clocks import LONGEST_TICK, STEADY, are_regular, usual_tick
from jaxlqr.io.logs.samples import Samples
from jaxlqr.io.memory_budget import check_rows
from jaxlqr.pretraining.logs import is_filled, is_new_row

_MOST_OF_A_STEP = 0.8  # the share of a step for which an input must be held to stand for that step
_ROUNDING = 1e-9  # of a step, within which two times are the same


def aligned(samples: Samples, align: bool | None, where: str) -> Samples:
    """Resample to one row for each sample of the slowest state, if the rows call for that or `align` does."""
    known, dx = np.hstack([np.isfinite(samples.states), np.isfinite(samples.inputs)]), samples.states.shape[1]
    apart = known.sum(0).min() > 2 and samples.whole_steps().sum() < 0.05 * known[:, :dx].sum(0).min()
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
    rows: Any = slice(None) if complete.all() else complete  # which saves a copy
    filled = not apart and complete.any() and (align or is_filled(samples.states[rows], times[rows]))
    if not apart and not filled:
        return samples
    if filled:
        rows = known[:, :dx].all(1)
        known[~rows, :dx], known[rows, :dx] = False, _fresh(samples.states[rows], times[rows])

    signals = [_OwnSamples(samples, known[:, i], i, where) for i in range(known.shape[1])]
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
    clock = clock._replace(times=times[rows])
    return Samples(states[span], inputs[span], samples.names, clock, samples.place[rows], samples.unit)


def _fresh(states: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Which values are new. States that move together at a steady rate come from one sensor."""
    together, apart = is_new_row(states), np.column_stack([is_new_row(column[:, None]) for column in states.T])
    is_steady = are_regular(np.diff(times[together])).mean() >= STEADY
    return together[:, None] if is_steady and apart.sum(0).max() > STEADY * together.sum() else apart


class _OwnSamples:
    """One column, at only those times at which it was logged."""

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
        values, first, last = _held(self.times, self.values, starts, ends, _MOST_OF_A_STEP)
        unknown = (first < 0) | np.isnan(ends)
        if may_be_lost and len(self._ticks) and are_regular(self._ticks).mean() >= STEADY:
            lost = self._ticks > LONGEST_TICK * self._period
            late = np.append(0, np.cumsum(lost))
            overdue = starts + _MOST_OF_A_STEP * (ends - starts) - self.times[last] > 1.1 * self._period
            unknown |= (late[last] > late[first]) | (overdue & np.append(lost, True)[last])
        return np.where(unknown, np.nan, values)


def resampled(samples: Samples, gaps: np.ndarray, period: float, where: str) -> Samples:
    """Samples at one period, in the clock's unit, between each two of these gaps. The new clock leaps at each."""
    assert samples.clock is not None
    times, dx = samples.clock.times, samples.states.shape[1]
    edges = np.concatenate([[0], np.flatnonzero(gaps) + 1, [len(times)]])
    counts = np.nan_to_num((times[edges[1:] - 1] - times[edges[:-1]]) / period + _ROUNDING) // 1 + 1
    if counts.max() < 2:
        raise ValueError(f"{where} has no stretch that lasts as long as the period of resample.")
    check_rows(int(counts.sum()), f"{where}, once resampled,")
    parts, rows, steps = [], [], [np.array([0])]
    for start, end, count in zip(edges[:-1][counts > 1], edges[1:][counts > 1], counts[counts > 1], strict=True):
        old, new = times[start:end] - times[start], period * np.arange(count)
        states = [_between(np.interp, new, old, column) for column in samples.states[start:end].T]
        inputs = [_between(_step_means, new, old, column) for column in samples.inputs[start:end].T]
        parts.append(np.column_stack(states + inputs))
        rows.append(start + np.searchsorted(old, new + _ROUNDING * period, "right") - 1)
        steps.append(steps[-1][-1] + 3 + np.arange(count))
    values, near = np.vstack(parts), np.concatenate(rows)
    clock = samples.clock._replace(times=period * np.concatenate(steps[1:]), guessed=False)
    moved = Samples(values[:, :dx], values[:, dx:], samples.names, clock, samples.place[near], samples.unit)
    return moved._replace(restarted=np.unique(np.searchsorted(near, samples.restarted)))


def _between(rule: Callable[..., np.ndarray], new: np.ndarray, old: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values at new times, but NaN wherever a missing one has a share."""
    missing = ~np.isfinite(values)
    return np.where(rule(new, old, 1.0 * missing) > _ROUNDING, np.nan, rule(new, old, np.where(missing, 0, values)))


def _step_means(starts: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A held signal's mean over the step from each of these even times. Where it does not change, that is exact."""
    moved = is_new_row(values[:, None])
    return _held(times[moved], values[moved], starts, starts + starts[1] - starts[0], 1 - _ROUNDING)[0]


def _held(times: np.ndarray, values: np.ndarray, starts: np.ndarray, ends: np.ndarray, most: float) -> tuple[Any, ...]:
    """For each step, the value that is held for `most` of it, or else the mean; and the first and last such sample."""
    lengths, areas = ends - starts, np.append(0, np.cumsum(values[:-1] * np.diff(times)))
    first, last = (np.searchsorted(times, starts + share * lengths, "right") - 1 for share in (1 - most, most))
    latest = (np.searchsorted(times, edges := np.array([starts, ends]), "right") - 1).clip(0)
    before, after = areas[latest] + values[latest] * (edges - times[latest])
    return np.where(first == last, values[first], (after - before) / lengths), first, last
