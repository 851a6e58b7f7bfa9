"""Cuts a log's rows into stretches of consecutive steps."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.special

from jaxlqr.io.logs.clocks import LONGEST_TICK, TimeColumn, changes_of_period
from jaxlqr.io.logs.resampling import resampled
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.pretraining.logs import SAME_PERIOD, Log

_JUMP, _CHANGE, _HEADER = "a jump in time", "a change of period", "a repeated header"
_SHARED = 0.2  # the share of rows that repeat the time before, from which that needs explaining


def check_not_interleaved(states: np.ndarray, clock: TimeColumn | None, others: Iterable[tuple[str, Any]]) -> None:
    """Refuse a log of several rigs, whose rows share their times and have a column that tells them apart.

    `others` has the name and the first rows of each column that was not picked.
    """
    rows = np.flatnonzero(np.isfinite(states[:GLANCE]).all(1))
    if clock is None or len(rows) < 2:
        return
    times = clock.times[rows]
    if np.mean(np.diff(times) == 0) < _SHARED or _are_consecutive(states[rows], times):
        return
    for name, labels in others:
        seen = rows < len(labels)
        values, codes = np.unique(np.asarray(labels)[rows[seen]].astype(str), return_inverse=True)
        ticks = (np.diff(times[seen][codes == code]) for code in range(len(values)))
        if 1 < len(values) <= seen.sum() / 4 and np.mean(np.concatenate(list(ticks)) <= 0) < 0.05:
            first, listed = str(values[0]), ", ".join(values[:6]) + ", ..." * (len(values) > 6)
            raise ValueError(
                f"several rows share each time in {clock.name!r}, and the column {name!r} tells them apart, with the "
                f"values {listed}. Read one at a time: pass select={{{name!r}: {first!r}}}, or "
                f"--select {name + '=' + first!r}."
            )


def _are_consecutive(states: np.ndarray, times: np.ndarray) -> bool:
    """Whether rows that share a time follow each other as all rows do, which means that the clock is coarse."""
    scaled = states / np.where(states.std(0) > 0, states.std(0), 1)
    steps, shared = np.sum(np.diff(scaled, axis=0) ** 2, axis=1), np.diff(times) == 0
    if len(states) < 8 or not shared.any():
        return False
    two_steps = np.sum((scaled[2:] - scaled[:-2]) ** 2, axis=1)
    alike = shared.all() or steps[shared].mean() > steps[~shared].mean() / 3
    return bool(alike and two_steps.mean() > 1.2 * steps.mean())


def _check_rises(samples: Samples, clock: TimeColumn, where: str) -> None:
    ticks = np.diff(clock.times)
    known = ticks[np.isfinite(ticks)]
    if known.size and np.median(known, overwrite_input=True) > 0 and np.mean(known == 0) < 0.45:
        return
    rows = np.flatnonzero(np.isfinite(samples.states[:GLANCE]).all(1))
    if not known.size or np.mean(known < 0) > 0.25:
        remedy = "Sort the rows oldest first."
    elif _are_consecutive(samples.states[rows], clock.times[rows]):
        remedy = "The states go on moving, so it seems too coarse. If no row is missing, pass --time none."
    else:
        remedy = "Rows that share a time seem to be copies, or of several units. Keep one row for each time."
    raise ValueError(f"{where}: the time column {clock.name!r} does not increase from row to row. {remedy}")


def _which_clock(clock: TimeColumn) -> str:
    if clock.guessed:
        return f" The clock is {clock.name!r}, since it rises steadily; if it is none, pass --time NAME or --time none."
    return f" The clock is {clock.name!r}." if clock.name else " The clock is the column without a name."


def _regression(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The states and inputs of each whole step, and the states that follow."""
    whole = samples.whole_steps()
    return np.hstack([samples.states, samples.inputs])[:-1][whole], samples.states[1:][whole]


def _state_jumps(z: np.ndarray, following: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Steps that a linear model of the trusted ones misses by more than their own noise explains."""
    if trusted.sum() < 4 * z.shape[1]:
        return np.zeros(len(z), bool)
    miss = following - z @ np.linalg.lstsq(z[trusted], following[trusted])[0]
    spread = miss[trusted].T @ miss[trusted] / (trusted.sum() - z.shape[1])
    spread += np.diag(1e-20 * (following[trusted] ** 2).mean(0) + 1e-300)
    return np.sum(miss @ np.linalg.inv(spread) * miss, axis=1) > scipy.special.chdtri(len(spread), 1e-4)


def _states_agree(regular: np.ndarray, z: np.ndarray, following: np.ndarray) -> bool:
    """Whether the steps that a clock calls long are harder to predict, as they are if rows were lost."""
    if min(regular.sum(), (~regular).sum()) < 4 * z.shape[1]:
        return False
    miss = (following - z @ np.linalg.lstsq(z[regular], following[regular])[0]) ** 2
    margin = 1.2 + 4 * np.sqrt(2 / regular.sum() + 2 / (~regular).sum())
    return bool((miss[~regular].mean(0) > margin * miss[regular].mean(0)).any())


def _timing(clock: TimeColumn) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The steps that the clock rules out, by cause; and the period at each step, or NaN."""
    steps = len(clock.times) - 1
    cuts = changes_of_period(np.diff(clock.times))
    jumps, changes, periods = np.zeros(steps, bool), np.zeros(steps, bool), np.zeros(steps)
    for start, end in zip([0, *cuts], [*cuts, steps], strict=True):
        part = clock._replace(times=clock.times[start : end + 1])
        jumps[start:end], periods[start:end] = ~part.regular(), part.period() or np.nan
    changes[cuts] = True
    return {_JUMP: jumps & ~changes, _CHANGE: changes}, periods


def at_one_period(samples: Samples, period: float | None, where: str) -> Samples:
    """Resample to this period, or else to that of most rows. Gaps stay gaps."""
    clock, breaks, periods = _breaks(samples, where) if samples.clock else (None, {}, np.zeros(0))
    if clock is None or not np.isfinite(periods).any():
        raise ValueError(f"{where}: resampling needs a clock that tells the time. Name it with time=, or --time.")
    # The step at which the period changes is a gap only if it is too long for both periods.
    ticks, gaps = np.diff(clock.times) * clock.seconds_per_unit(), breaks[_JUMP] | breaks[_HEADER]
    for cut in np.flatnonzero(breaks[_CHANGE]):
        gaps[cut] |= not 0 < ticks[cut] < LONGEST_TICK * periods[cut - 1 : cut + 1].max()
    return resampled(samples, gaps, (period or float(np.nanmedian(periods))) / clock.seconds_per_unit(), where)


def stretches(samples: Samples, where: str, delays: list[int], period: float | None) -> list[Log]:
    """Cut a log wherever a step is missing or incomplete. Every cut is reported in a warning."""
    rows, count = samples.inputs.shape
    if len(delays) not in (1, count):
        raise ValueError(f"{where}: delay has {len(delays)} entries, but there are {count} inputs.")
    if any(delays):  # For each row and input, the row whose input acts in it. That may lie outside the log.
        acting = np.arange(rows)[:, None] - np.broadcast_to(delays, count)
        samples = samples._replace(inputs=np.take_along_axis(samples.inputs, acting.clip(0, len(acting) - 1), axis=0))
    states, inputs, whole = samples.states, samples.inputs, samples.whole_steps()
    clock, breaks, periods = _breaks(samples, where)
    broken, meant = np.any(list(breaks.values()), axis=0), _at_period(periods, period, where)
    if any(delays):  # an input acts only within its own stretch
        stretch = np.append(0, np.cumsum(broken))
        same = (acting >= 0) & (acting < len(states)) & (stretch[acting.clip(0, len(broken))] == stretch[:, None])
        meant &= same[:-1].all(1) | broken

    for cause, cuts in {"a missing value": ~whole, **breaks}.items():
        cuts = cuts & meant & (whole if cause == _JUMP else True)
        if cuts.any() and not (cause == _CHANGE and period):
            which = _which_clock(clock) if clock and cause in (_JUMP, _CHANGE) else ""
            which += " If it only drifts, pass resample=True, or --resample." * (cause == _CHANGE)
            warnings.warn(f"{where}: split at a gap, {cause}, at {_places(samples, cuts)}.{which}", stacklevel=3)
    if len(broken) and not any(delays) and np.isnan(inputs[0]).all() and np.isfinite([*states[0], *inputs[-1]]).all():
        warnings.warn(
            f"{where}: the first row has no input. A row's input is taken to act on the next row's state; if it "
            "led to its own row's, pass delay=-1, or --delay=-1.",
            stacklevel=3,
        )
    if not (usable := whole & meant & ~broken).any():
        raise ValueError(f"{where} holds no two consecutive, complete rows{' after that delay' * any(delays)}.")
    return _as_logs(samples._replace(clock=clock), usable, periods, delays, where)


def _places(samples: Samples, steps: np.ndarray) -> str:
    """Where the first few of these steps stand in the file, for a message. After a full row, that is the next one."""
    rows = np.flatnonzero(steps)
    rows += np.isfinite(samples.states[rows]).all(1) & np.isfinite(samples.inputs[rows]).all(1)
    places = np.unique(samples.place[rows])
    more = f" and {len(places) - 5} more" * (len(places) > 5)
    return f"{samples.unit} {', '.join(map(str, places[:5]))}{more}"


def _breaks(samples: Samples, where: str) -> tuple[TimeColumn | None, dict[str, np.ndarray], np.ndarray]:
    """The clock, if it is believed; the steps that cross a gap, by cause; and the period at each step, or NaN."""
    clock, whole = samples.clock, samples.whole_steps()
    interrupted = np.isin(np.arange(1, len(samples.states)), samples.interrupted)
    restarted = np.isin(np.arange(1, len(samples.states)), samples.restarted)
    breaks, periods = {_HEADER: restarted}, np.broadcast_to(np.nan, len(whole))
    if clock and clock.is_doubtful() and not _states_agree(clock.regular()[whole], *_regression(samples)):
        clock = None
    if clock and len(whole):
        _check_rises(samples, clock, where)
        by_clock, periods = _timing(clock)
        breaks |= by_clock
    elif (doubtful := interrupted & whole & ~restarted).any():
        jumps, trusted = doubtful.copy(), ~doubtful & ~restarted
        jumps[whole] &= _state_jumps(*_regression(samples), trusted[whole])
        breaks["a blank or comment row across which the state jumps"] = jumps
        if (doubtful & ~jumps).any():
            warnings.warn(
                f"{where}: a blank or comment row comes before {_places(samples, doubtful & ~jumps)}. The state shows "
                "no jump there, so it is not taken for a lost sample. A time column would make that certain.",
                stacklevel=4,
            )
    return clock, breaks, periods


def _as_logs(samples: Samples, usable: np.ndarray, periods: np.ndarray, delays: list[int], where: str) -> list[Log]:
    """One log for each stretch of usable steps."""
    states, inputs, names, clock, *_ = samples
    shared = {"source": where, "clock": clock and clock.name, "names": tuple(names), "unit": samples.unit}
    shared["delays"] = tuple(np.broadcast_to(delays, inputs.shape[1]).tolist())
    logs = []
    for start, end in np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2).tolist():
        log = Log((states[start : end + 1], inputs[start:end]))
        vars(log).update(shared, places=samples.place[start : end + 1])
        log.experiment = f"{where} {samples.restarted.searchsorted(start, 'right')}"
        log.period = None if np.isnan(periods[start]) else float(periods[start])
        logs.append(log)
    return logs


def _at_period(periods: np.ndarray, period: float | None, where: str) -> np.ndarray:
    """Which steps have this period. Their entries in `periods` are made to agree."""
    if period is None:
        return np.ones(len(periods), bool)
    if not (kept := abs(periods / period - 1) < SAME_PERIOD).any():
        found = " and ".join(f"{each:.4g}" for each in np.unique(periods[np.isfinite(periods)]))
        raise ValueError(f"{where} has no steps of period {period:g}. It has {found or 'no clock that shows one'}.")
    if periods[kept].max() > (1 + SAME_PERIOD) * periods[kept].min():
        periods[kept] = period  # those on either side of it would else be told apart again
    return kept
