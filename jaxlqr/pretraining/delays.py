"""Finds by how many rows each input of a log acts late."""

import numpy as np

from jaxlqr.pretraining.instruments import Projection
from jaxlqr.pretraining.regression import Significance, covariance, improvement, least_squares, resolution, whitener
from jaxlqr.pretraining.steps import Steps

_LONGEST = 50  # rows
_PAST = 3  # steps of earlier states that are regressors too, so that sensor noise is not taken for a delay
_NEEDED = 0.25  # a row nearer the present counts as acting if it explains this share of what the best one does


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
        """The variance of that part, and whether it is beyond chance."""
        projection = Projection.of(with_delays(steps, delays), 1)
        (count, width), misses = projection.instruments.shape, projection.fit()[1]
        whole, left = (np.mean(each**2, axis=0) for each in (misses, least_squares(projection.instruments, misses)[1]))
        statistic = count * np.max((whole - left) / (whole + resolution(steps)))
        return np.sum((whole - left) / units), significance.exceeds_chance(
            statistic, width - steps.z.shape[1], steps.dx
        )

    least, is_clear = predictable(delays)
    for option in map(list, options):
        if is_clear and (found := predictable(option))[0] < least / 2:
            delays, (least, is_clear) = option, found
    return delays


def with_delays(steps: Steps, delays: list[int]) -> Steps:
    """A negative delay takes the input of a later row."""
    ahead = max(-min(delays), 0)
    rows = np.flatnonzero((steps.age >= max(delays)) & (np.append(steps.age, np.full(ahead, -1))[ahead:] >= ahead))
    inputs = [steps.z[rows - delay, steps.dx + index] for index, delay in enumerate(delays)]
    return steps.take(rows)._replace(z=np.column_stack([steps.z[rows, : steps.dx], *inputs]))
