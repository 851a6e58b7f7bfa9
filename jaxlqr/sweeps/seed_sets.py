"""A sweep's seeds, kept as ranges so that a huge count need not be listed."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Self

import numpy as np

from jaxlqr import _checks

_LAST = 2**63 - 1  # seed


def ranges_of(numbers: np.ndarray) -> np.ndarray:
    """A row [first, count] for each stretch of consecutive numbers."""
    starts = np.flatnonzero(np.append(True, np.diff(numbers) != 1)[: len(numbers)])
    return np.stack([numbers[starts], np.diff(starts, append=len(numbers))], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class SeedSet:
    """The seeds that were added to a sweep together. Later sets leave its chunks as they are."""

    ranges: np.ndarray
    chunk_runs: list[int]  # for each group
    kept: int  # its first seeds; the others were trimmed away, and only leave their gap in the order of its runs

    @classmethod
    def of(cls, seeds: np.ndarray, chunk_runs: list[int]) -> Self:
        return cls(ranges_of(seeds), chunk_runs, len(seeds))

    @classmethod
    def checked(cls, ranges: list[list[int]], chunk_runs: list[int], groups: int) -> Self:
        """Make a seed set from a file's numbers, which are checked."""
        if not ranges or len(chunk_runs) != groups:
            raise ValueError(f"it must have a range of seeds, and chunk_runs for each of {groups} groups")
        rows = [
            (
                _checks.integer("A range's first seed", first, 0, _LAST),
                _checks.integer("Its count", count, 1, _LAST - first + 1),
            )
            for first, count in ranges
        ]
        size = _checks.integer("The number of seeds", sum(count for _, count in rows), 1, _LAST)
        return cls(
            np.array(rows, np.int64), [_checks.integer("chunk_runs", runs, 1, _LAST) for runs in chunk_runs], size
        )

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.ranges[:, 1]))

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    def seeds_at(self, positions: np.ndarray) -> np.ndarray:
        row = np.searchsorted(self._starts, positions, "right") - 1
        return self.ranges[row, 0] + (positions - self._starts[row])

    def positions_of(self, seeds: np.ndarray) -> np.ndarray:
        """The position of each seed in this set; -1 for one that it does not have."""
        order = np.argsort(self.ranges[:, 0])
        row = order[np.searchsorted(self.ranges[order, 0], seeds, "right") - 1]
        within = seeds - self.ranges[row, 0]
        inside = (within >= 0) & (within < np.minimum(self.ranges[:, 1], self.kept - self._starts[:-1])[row])
        return np.where(inside, self._starts[row] + within, -1)

    def spans(self, seeds: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last position of each stretch that holds these seeds, or all that are kept."""
        if seeds is None:
            ranges = np.array([[0, self.kept]])[: int(self.kept > 0)]
        else:
            positions = self.positions_of(seeds)
            ranges = ranges_of(np.sort(positions[positions >= 0]))
        return ranges[:, 0], ranges.sum(1) - 1


def seeds_of(seed_sets: Iterable[SeedSet]) -> np.ndarray:
    return np.concatenate(
        [np.zeros(0, np.int64), *(seed_set.seeds_at(np.arange(seed_set.kept)) for seed_set in seed_sets)]
    )


def absent(seeds: np.ndarray, seed_sets: Iterable[SeedSet]) -> np.ndarray:
    for seed_set in seed_sets:
        seeds = seeds[seed_set.positions_of(seeds) < 0]
    return seeds
