"""Finds faults in the timing of a log's inputs: that one acts some rows late, or on the states of its own row."""

from typing import Literal, NamedTuple

import numpy as np

from jaxlqr.pretraining.arx import most_lags
from jaxlqr.pretraining.instruments import Projection, fading_mean
from jaxlqr.pretraining.regression import Significance, covariance, improvement, least_squares, resolution, whitener
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation.causes import remedy_by_option

_LONGEST = 50  # rows of delay
_PAST = 3  # steps of earlier states that are regressors too, so that sensor noise is not taken for a delay
_NEEDED = 0.25  # a row nearer the present counts as acting if it explains this share of what the best one does

_NEW, _FEW_LEVELS = 0.75, 10  # the share of a designed input that its past leaves open, or else its values
_MOST_LAGS, _MEMORIES = 8, (0.9, 0.98)
# These are twice the log of the likelihood ratio of one step.
_WORTH_NAMING = 0.2
_NEARLY_ALL = 5
_MAINLY = 5  # times what it tells of the next row
_FAINT = 0.1  # of the trace that feedback would leave


class _DelaySearch:
    def __init__(self, steps: Steps, significance: Significance) -> None:
        (count, dz), self.steps, self.significance = steps.z.shape, steps, significance
        with_past = np.cumsum(np.bincount(steps.age.clip(0, _LONGEST), minlength=_LONGEST + 1)[::-1])[::-1]
        self.longest = int(np.sum(with_past[1:] >= max(min(0.7 * count, 300), 4 * dz + 8)))
        if not self.longest and with_past[1] >= 4 * dz + 8:
            self.longest = 1
        self.rows = np.flatnonzero(steps.age >= self.longest)
        self.past = min(_PAST, self.longest, max(len(self.rows) // (4 * dz) - 1, 0))
        self.following, self.floor = steps.following[self.rows], resolution(steps)

    def earlier(self, lags: list[int], columns: slice) -> np.ndarray:
        return np.hstack([self.steps.z[self.rows - lag, columns] for lag in lags if lag <= self.longest])

    def delay_of(self, index: int, delays: list[int]) -> int:
        """The delay of one input, given those of the others."""
        dx, lags = self.steps.dx, list(range(self.past + 1))
        known = [self.earlier(lags, np.s_[:dx])]
        for other, delay in enumerate(delays):
            if other != index:
                known.append(self.earlier([delay + lag for lag in lags], np.s_[dx + other : dx + other + 1]))
        inputs = self.earlier(list(range(self.longest + 1)), np.s_[dx + index : dx + index + 1])
        misses, parts = np.split(least_squares(np.hstack(known), np.hstack([self.following, inputs]))[1], [dx], axis=1)
        parts *= np.sum(parts**2, axis=0) > 1e-10 * np.sum(inputs**2, axis=0)
        misses = misses @ whitener(covariance(misses, self.floor))

        def explained(lags: list[int]) -> float:
            return float(np.sum(misses**2) - np.sum(least_squares(parts[:, lags], misses)[1] ** 2))

        alone = np.sum((parts.T @ misses) ** 2, axis=1) / (np.sum(parts**2, axis=0) + 1e-300)
        delay = best = int(alone.argmax())
        while (
            delay
            and explained([*range(delay - 1, best + 1)]) - explained([*range(delay, best + 1)]) > _NEEDED * alone[best]
        ):
            delay -= 1
        if not delay:
            return 0

        # Under feedback an earlier input tells of an earlier state, so that state must not explain as much.
        known.append(self.earlier([delay], np.s_[:dx]))
        now, late = (least_squares(np.hstack([*known, inputs[:, [lag]]]), self.following)[1] for lag in (0, delay))
        freedom = len(self.rows) - sum(part.shape[1] for part in known) - dx
        return delay * self.significance.exceeds_chance(freedom * improvement(now, late, self.floor), dx, self.longest)


def find_delays(steps: Steps, significance: Significance) -> list[int]:
    """Each input's delay in rows. It is 0 unless an earlier row explains the states far better."""
    search, delays = _DelaySearch(steps, significance), [0] * steps.du
    for _ in range(2 if search.longest else 0):
        for index in range(steps.du):
            delays[index] = search.delay_of(index, delays)
        if not any(delays) or steps.du == 1:
            break
    return _refined(steps, delays, search.longest, significance) if any(delays) else delays


def _refined(steps: Steps, delays: list[int], longest: int, significance: Significance) -> list[int]:
    """Try slightly longer delays.

    If it is the states that are logged late, feedback makes the inputs after the true one explain them too.
    But only the true delay leaves errors that the past cannot predict.
    """
    longer = [[delay + more * (delay > 0) for delay in delays] for more in range(1, _PAST + 1)]
    alike = [[max(delays) + more] * len(delays) for more in range(_PAST + 1)]
    options = sorted({tuple(each) for each in (*alike, *longer) if max(each) < longest} - {tuple(delays)}, key=sum)
    if not options or np.sum(steps.age > max(map(max, options))) < 12 * steps.z.shape[1]:
        return delays
    units = np.mean(least_squares(steps.z, steps.following)[1] ** 2, axis=0) + resolution(steps)

    def predictable(delays: list[int]) -> tuple[float, bool]:
        """The variance of the part of the errors that the past predicts, and whether it is beyond chance."""
        projection = Projection.of(steps.with_delays(delays), 1)
        (count, width), misses = projection.instruments.shape, projection.fit()[1]
        whole, left = (np.mean(each**2, axis=0) for each in (misses, least_squares(projection.instruments, misses)[1]))
        statistic = count * np.max((whole - left) / (whole + resolution(steps)))
        is_clear = significance.exceeds_chance(statistic, width - steps.z.shape[1], steps.dx)
        return np.sum((whole - left) / units), is_clear

    least, is_clear = predictable(delays)
    for option in map(list, options):
        if is_clear and (found := predictable(option))[0] < least / 2:
            delays, (least, is_clear) = option, found
    return delays


class SameRow(NamedTuple):
    """The inputs that move with the states of their own row, and whether feedback is why."""

    delays: list[int]  # -1 for each input that moves so, and 0 for the others
    loop: Literal["open", "closed", "either"]


def same_row(steps: Steps, significance: Significance, least: float = _WORTH_NAMING) -> SameRow | None:
    """Find the inputs that move with the states of their own row. None if none does, by more than the `least`.

    An input may do so because it acts on them at once, or because it answers to them. Only the past tells those apart:
    under feedback, the earlier states say something of the input that its own past does not. That trace is faint if
    little noise is added to the feedback, or noise as smooth as the states. So a loop counts as open only if the input
    also looks designed: it switches between a few levels; or it is mostly new at each step, and moves with its own row
    far more than with the next.
    """
    lags, dx = min(most_lags(steps), _MOST_LAGS), steps.dx
    rows, fewest = np.flatnonzero(steps.age >= max(lags, 2)), 5 * lags * steps.z.shape[1] + 10
    if len(rows) < fewest:
        return None
    if len(ticks := np.intersect1d(rows, _ticks(steps))) >= fewest:
        rows = ticks
    past, now = steps.z[rows[:, None] - np.arange(1, lags + 1)], steps.z[rows]
    # The states remember the input's level for longer than these lags, which must not pass for feedback.
    levels = np.hstack([fading_mean(steps.z[:, dx:], memory)[rows - 2] for memory in _MEMORIES])

    def surprise(known: np.ndarray, values: np.ndarray) -> np.ndarray:
        known = np.hstack([known.reshape(len(rows), -1), levels])
        return least_squares(known - known.mean(0), values - values.mean(0))[1]

    (of_x, of_u), floor = np.split(surprise(past, now), [dx], axis=1), 1e-8 * now[:, dx:].var(0) + 1e-200
    of_u = of_u * (of_u.var(0) > floor)
    together = np.array([improvement(of_x, least_squares(u[:, None], of_x)[1], resolution(steps)) for u in of_u.T])
    moves = [each > least and significance.exceeds_chance(len(rows) * each / 2, dx, steps.du) for each in together]
    if not any(moves):
        return None

    freedom, most = lags * dx * steps.du, together.max()
    trace = improvement(surprise(past[..., dx:], now[:, dx:]), of_u, floor) - freedom / len(rows)
    error, faint = 3 * np.sqrt(2 * freedom) / len(rows), _FAINT * min(most, np.exp(-most))
    delays = [-int(each) for each in moves]
    if trace > max(error, faint):
        return SameRow(delays, "closed")
    others = np.delete(past.reshape(len(rows), -1), np.flatnonzero(moves) + dx, axis=1)
    is_main_effect = most > _MAINLY * improvement(surprise(others, now[:, :dx]), of_x, resolution(steps))
    inputs = list(zip(now[:, dx:].T[moves], of_u.T[moves], strict=True))
    switches = all(len(np.unique(u)) <= _FEW_LEVELS for u, _ in inputs)
    is_new = is_main_effect and all(new.var() > _NEW * u.var() for u, new in inputs)
    if is_new and not switches and trace > error:  # in open loop, nothing could predict such an input
        return SameRow(delays, "closed")
    if switches or (is_new and error < 1.5 * faint):
        return SameRow(delays, "open")
    if most > _NEARLY_ALL or (is_new and most > _NEARLY_ALL / 3 and error < _WORTH_NAMING / 4):
        return SameRow(delays, "either")
    return None


def _ticks(steps: Steps) -> np.ndarray:
    """The rows at which inputs that are held for a fixed time can change.

    Between those, the states would help to tell how long a value has been held, which must not pass for feedback.
    """
    rows, inputs = np.arange(len(steps.z)), steps.z[:, steps.dx :]
    changes = (np.diff(inputs, axis=0, prepend=inputs[:1]) != 0).any(1) & (steps.age > 0)
    since = rows - np.maximum.accumulate(np.where(changes, rows, 0))
    follows_one = since < steps.age
    hold = np.gcd.reduce((since[:-1] + 1)[changes[1:] & follows_one[:-1]], initial=0)
    return rows[follows_one & (since % hold == 0)] if hold > 1 else rows


def lateness(steps: Steps, delays: list[int]) -> str:
    """These delays as a cause, in words."""
    inputs = zip(steps.names[steps.dx :], delays, strict=True)
    return " and ".join(f"{name!r} acts {delay} row{'s' * (delay > 1)} late" for name, delay in inputs if delay)


def delay_by(steps: Steps, delays: list[int]) -> str:
    """These delays as a remedy, in words. It includes any delay with which the log was read."""
    total = [int(each) for each in np.add(delays, steps.log.delays if steps.log else 0)]
    value = total[0] if len(set(total)) == 1 else total
    sliced = f"[{value}:] and inputs[:-{value}]." if value != -1 else "[:-1] and inputs[1:]."
    for_arrays = f"Use {steps.noun}s{sliced}" if value == total[0] else f"Move the inputs down by {total} rows."
    return remedy_by_option(steps, f"delay={value}", f"--delay={','.join(map(str, np.ravel(value)))}", for_arrays)
