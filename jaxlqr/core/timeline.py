"""When epochs end and when regret is recorded."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxlqr import _checks
from jaxlqr.loop.noise import MAX_HORIZON
from jaxlqr.loop.types import Flag, Time

Span = Int[Array, "3"]  # an epoch's index, start and end
DENSE_WINDOW = 64  # steps after a checkpoint, within which others are recorded without stopping
ROW = 8  # numbers that describe a checkpoint, besides those that it passes


class Checkpoint(NamedTuple):
    """A time at which regret is recorded: an epoch's end, or one that the user asked for."""

    time: Time
    ends_epoch: Flag
    updates: Flag  # the learner, unless it has a trigger
    is_last: Flag
    next_epoch: Span
    since: Time  # the time of the one before
    is_recorded: Bool[Array, " steps"]  # whether there is another checkpoint after each step that follows that one

    @classmethod
    def of(cls, row: Array) -> Self:
        """Read a row of `Timeline.checkpoints`."""
        return cls(row[0], row[1] > 0, row[2] > 0, row[3] > 0, row[4:7], row[7], row[ROW:] > 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """The ends of the epochs, and all times at which regret is recorded."""

    ends: np.ndarray  # of the epochs, as the learner is told them; the horizon may cut the last short
    times: np.ndarray
    early_updates: tuple[int, ...] = ()  # times within the first epoch at which the learner updates too

    @classmethod
    def of(
        cls, first_epoch: int, epochs: int, epoch_ends: Any = None, checkpoints: Any = None, horizon: int | None = None
    ) -> Self:
        """Check a user's arguments.

        With a `horizon` there are as many epochs as reach it, and the last is cut short.
        """
        horizon = None if horizon is None else _checks.integer("horizon", horizon, 1, MAX_HORIZON)
        if epoch_ends is None:
            first = _checks.integer("first_epoch", first_epoch, 1, MAX_HORIZON)
            count = _checks.integer("epochs", epochs) if horizon is None else ((horizon - 1) // first).bit_length() + 1
            if count > 43 or first << (count - 1) > MAX_HORIZON:
                raise ValueError(
                    f"epochs = {count} doublings of first_epoch = {first} pass the longest horizon, 2^42 steps."
                )
            ends = first << np.arange(count, dtype=np.int64)
        else:
            ends = _checks.whole_numbers("epoch_ends", epoch_ends, 1, MAX_HORIZON)
            if not ends.size or (np.diff(ends) <= 0).any():
                raise ValueError("epoch_ends must hold at least one time, and increase strictly.")
            if horizon is not None and ends[-1] < horizon:
                raise ValueError(f"epoch_ends stops at {ends[-1]}, before the run's {horizon} steps do.")
        horizon = int(ends[-1]) if horizon is None else horizon
        ends = ends[: np.searchsorted(ends, horizon) + 1]
        extra = _checks.whole_numbers("checkpoints", [] if checkpoints is None else checkpoints, 1, horizon)
        return cls(ends, np.union1d(np.minimum(ends, horizon), extra))

    @property
    def epochs(self) -> int:
        return len(self.ends)

    @property
    def horizon(self) -> int:
        return int(self.times[-1])

    @property
    def recorded_ends(self) -> np.ndarray:
        return np.minimum(self.ends, self.horizon)

    def span(self, index: int) -> tuple[int, int, int]:
        """An epoch's index, start and end. Each one after the last is taken to double the horizon."""
        return index, self._end(index - 1) if index else 0, self._end(index)

    def _end(self, index: int) -> int:
        last = self.epochs - 1
        return int(self.ends[min(index, last)]) << max(index - last, 0)

    @functools.cached_property
    def epoch_positions(self) -> np.ndarray:
        """The positions in `times` at which epochs end."""
        return np.searchsorted(self.times, self.recorded_ends)

    def with_early_updates(self, shares: Iterable[float]) -> "Timeline":
        """Add an early update, and so a checkpoint, after each of these shares of the first epoch."""
        times = sorted({int(share * self.ends[0]) for share in shares})
        early_updates = tuple(time for time in times if 0 < time < self.recorded_ends[0])
        return Timeline(self.ends, np.union1d(self.times, early_updates), early_updates) if early_updates else self

    def with_times(self, times: Iterable[int]) -> "Timeline":
        """Add a checkpoint at each of these times that the run reaches."""
        reached = np.array([time for time in times if time < self.horizon], np.int64)
        return Timeline(self.ends, np.union1d(self.times, reached), self.early_updates)

    @functools.cached_property
    def checkpoints(self) -> np.ndarray:
        """A row for each time, with the fields of a `Checkpoint` that passes no other."""
        epoch, ends = np.searchsorted(self.ends, self.times), np.append(self.ends, self._end(self.epochs))
        is_last = self.times == self.horizon
        ends_epoch = (self.times == ends[epoch]) | is_last
        following, since = (epoch + 1, ends[epoch], ends[epoch + 1]), np.append(0, self.times[:-1])
        rows = np.stack([self.times, ends_epoch, ends_epoch, is_last, *following, since], axis=1)
        for time in self.early_updates:
            rows[np.searchsorted(self.times, time), 2:7] = True, False, 0, time, self.ends[0]
        return rows

    @functools.cached_property
    def is_dense(self) -> bool:
        """Whether most checkpoints can be recorded without stopping, and there are enough for that to pay."""
        close = np.count_nonzero(np.diff(self.times) <= DENSE_WINDOW // 4) - self.epochs
        return bool(close > max(DENSE_WINDOW, 0.75 * len(self.times)))

    @functools.cached_property
    def stops(self) -> np.ndarray:
        """The positions of the fewest checkpoints that leave all others to be passed. Each update is at one."""
        found, ends = [-1], np.flatnonzero(self.checkpoints[:, 2])
        while found[-1] < len(self.times) - 1:
            beyond = np.searchsorted(
                self.times, (self.times[found[-1]] if found[-1] >= 0 else 0) + DENSE_WINDOW, "right"
            )
            found.append(min(max(int(beyond) - 1, found[-1] + 1), int(ends[np.searchsorted(ends, found[-1], "right")])))
        return np.array(found[1:])

    def dense_rows(self, stops: slice) -> np.ndarray:
        """The rows of some of the `stops`, with the checkpoints that each passes."""
        rows = self.checkpoints[self.stops[stops]]
        rows[:, -1] = np.append(0, self.times[self.stops[:-1]])[stops]
        steps = rows[:, -1:] + 1 + np.arange(DENSE_WINDOW)
        known = self.times[np.searchsorted(self.times, steps).clip(max=len(self.times) - 1)] == steps
        return np.hstack([rows, known & (steps < rows[:, :1])])
