"""Which runs a sweep holds, and which chunk each belongs to."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlqr.engine.rollout import bytes_per_run
from jaxlqr.engine.timeline import Timeline
from jaxlqr.sweeps.grid import Axes


class Group(NamedTuple):
    """Points of one shape."""

    points: np.ndarray
    dx: int
    du: int


class Lot(NamedTuple):
    """Seeds that were added together. Later lots leave its chunks as they are."""

    seeds: np.ndarray
    chunk_runs: list[int]  # for each group


class Chunk(NamedTuple):
    """Runs `start` to `stop` of a lot and a group, which are ordered by point and then by seed."""

    lot: int
    group: int
    start: int
    stop: int


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    axes: Axes
    timeline: Timeline
    groups: list[Group]
    lots: list[Lot]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def sizes(self) -> tuple[int, int]:
        """The largest dx and du."""
        return max(group.dx for group in self.groups), max(group.du for group in self.groups)

    @functools.cached_property
    def seeds(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.int64), *(lot.seeds for lot in self.lots)])

    def size(self, seeds: int) -> int:
        """Bytes that the results of so many seeds take in memory."""
        return self.points * seeds * bytes_per_run(self.timeline, *self.sizes)

    def chunks(self) -> Iterator[Chunk]:
        for i, lot in enumerate(self.lots):
            for j, (group, step) in enumerate(zip(self.groups, lot.chunk_runs, strict=True)):
                runs = len(group.points) * len(lot.seeds)
                yield from (Chunk(i, j, start, min(start + step, runs)) for start in range(0, runs, step))

    def runs(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Each run's position among its group's points, and its seed."""
        seeds = self.lots[chunk.lot].seeds
        member, column = np.divmod(np.arange(chunk.start, chunk.stop), len(seeds))
        return member, seeds[column]

    def point_range(self, chunk: Chunk) -> tuple[int, int]:
        """The first and the last point that the chunk touches."""
        points, count = self.groups[chunk.group].points, len(self.lots[chunk.lot].seeds)
        return points[chunk.start // count], points[(chunk.stop - 1) // count]
