"""Which runs a sweep holds, and which chunk each belongs to."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.loop.noise import derived_seeds
from jaxlqr.results.fields import Fields, bytes_per_run, fields_of
from jaxlqr.results.risk import AbortRule
from jaxlqr.sweeps.grid import GridAxes

TOO_WIDE = (
    "Load fewer seeds or variables, or pass the folder to jaxlqr.summarise. `jaxlqr trim` removes unstarted seeds."
)
_LARGEST = 2**63 - 1  # seed, or count of seeds


def ranges_of(numbers: np.ndarray) -> np.ndarray:
    """A row [first, count] for each stretch of consecutive numbers."""
    starts = np.flatnonzero(np.append(True, np.diff(numbers) != 1)[: len(numbers)])
    return np.stack([numbers[starts], np.diff(starts, append=len(numbers))], axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class SeedSet:
    """The seeds that were added to a sweep together, as ranges so that a huge count need not be listed.

    Later sets leave its chunks as they are.
    """

    ranges: np.ndarray
    chunk_runs: list[int]  # the runs in one chunk, for each group
    kept: int  # only its first so many seeds count. Those that `trim` removed leave a gap in the order of its runs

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
                _checks.integer("A range's first seed", first, 0, _LARGEST),
                _checks.integer("Its count", count, 1, _LARGEST - first + 1),
            )
            for first, count in ranges
        ]
        size = _checks.integer("The number of seeds", sum(count for _, count in rows), 1, _LARGEST)
        return cls(
            np.array(rows, np.int64), [_checks.integer("chunk_runs", runs, 1, _LARGEST) for runs in chunk_runs], size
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
    """List the seeds that these sets have kept."""
    return np.concatenate(
        [np.zeros(0, np.int64), *(seed_set.seeds_at(np.arange(seed_set.kept)) for seed_set in seed_sets)]
    )


def absent(seeds: np.ndarray, seed_sets: Iterable[SeedSet]) -> np.ndarray:
    """Those of the seeds that none of these sets has."""
    for seed_set in seed_sets:
        seeds = seeds[seed_set.positions_of(seeds) < 0]
    return seeds


class Group(NamedTuple):
    """Points of one shape."""

    points: np.ndarray
    dx: int
    du: int
    records: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the name and the shape of each
    plants: int = 0  # the size of their fleets; 0 for single plants


class Chunk(NamedTuple):
    """Runs `start` to `stop` of a seed set and a group, which are ordered by point and then by seed."""

    seed_set: int
    group: int
    start: int
    stop: int


class SomeRuns(NamedTuple):
    """Any runs of a seed set and a group."""

    seed_set: int
    group: int
    members: np.ndarray  # each run's position among the group's points
    seeds: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A sweep's axes, times, groups of points and seed sets, from which each chunk's runs follow."""

    axes: GridAxes
    timeline: Timeline
    groups: list[Group]
    seed_sets: list[SeedSet]
    trajectory: bool
    independent: list[str]  # the axes along which points have noise of their own
    abort_rule_of: Callable[[int, int], AbortRule]  # takes a point and, in a fleet, one of its plants

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def plants(self) -> int:
        """The size of the largest fleet; 0 if the points are single plants."""
        return max(group.plants for group in self.groups)

    def labels_of(self, point: int) -> str:
        place = zip(self.axes.items(), np.unravel_index(point, self.shape) if self.axes else (), strict=True)
        return ", ".join(f"{axis} = {labels[i]!r}" for (axis, labels), i in place)

    def fields(self, group: Group) -> Fields:
        return fields_of(self.timeline, group.dx, group.du, group.records, self.trajectory, group.plants)

    @functools.cached_property
    def widest(self) -> Fields:
        """The fields of all groups, each with room for its largest shape."""
        widest: Fields = {}
        for name, field in (item for group in self.groups for item in self.fields(group).items()):
            if (other := widest.get(name, field)).dims != field.dims:
                raise ValueError(f"The learners give {name} different numbers of axes. Record them under two names.")
            widest[name] = field._replace(shape=tuple(map(max, field.shape, other.shape)))
        return widest

    @property
    def seeds(self) -> np.ndarray:
        count = sum(seed_set.kept for seed_set in self.seed_sets)
        _checks.fits_in_memory(f"{count:,} seeds", 64 * count, TOO_WIDE)
        return seeds_of(self.seed_sets)

    def size(self, seeds: int) -> int:
        """Bytes that the results of so many seeds take in memory."""
        return self.points * seeds * bytes_per_run(self.widest)

    def chunks(
        self, seeds: np.ndarray | None = None, shard: tuple[int, int] = (0, 1), points: np.ndarray | None = None
    ) -> Iterator[Chunk]:
        """The chunks that hold any of these seeds at any of these points; and of those, only this shard's."""
        members = [np.flatnonzero(np.isin(g.points, g.points if points is None else points)) for g in self.groups]
        before = 0
        for i, seed_set in enumerate(self.seed_sets):
            first, last = seed_set.spans(seeds)
            for j, (group, step) in enumerate(zip(self.groups, seed_set.chunk_runs, strict=True)):
                runs, starts = len(group.points) * seed_set.size, seed_set.size * members[j][:, None]
                count = -(-runs // step)
                opened, closed = (
                    np.bincount(a.ravel(), minlength=count + 1)
                    for a in ((starts + first) // step, (starts + last) // step + 1)
                )
                for n in np.flatnonzero(np.cumsum(opened - closed)).tolist():
                    if (before + n) % shard[1] == shard[0]:
                        yield Chunk(i, j, n * step, min((n + 1) * step, runs))
                before += count

    def runs(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Each run's position among its group's points, and its seed."""
        seed_set = self.seed_sets[chunk.seed_set]
        member, position = np.divmod(np.arange(chunk.start, chunk.stop), seed_set.size)
        return member, seed_set.seeds_at(position)

    def noise_seeds(self, points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """What the generator is given for these runs: the seed, hashed with the position on each independent axis."""
        for axis in self.independent:
            seeds = derived_seeds(seeds, np.unravel_index(points, self.shape)[list(self.axes).index(axis)])
        return seeds
