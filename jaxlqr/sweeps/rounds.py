"""A sweep with a `precision`: seeds are added in rounds, to each point until its own interval is narrow enough."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np

from jaxlqr.results.fields import Outcome
from jaxlqr.results.precision import SummaryRow, needs_more, rounds, shortfall, width_of
from jaxlqr.sweeps.analysis import last_rows
from jaxlqr.sweeps.plan import Chunk, Plan, SeedSet, absent
from jaxlqr.sweeps.store import Store


class InMemory:
    """Stands in for a store. Chunks must be kept apart, since the number of seeds is known only at the end."""

    def __init__(self, plan: Plan) -> None:
        self.plan = dataclasses.replace(plan, seed_sets=[])
        self._outcomes: dict[Chunk, Outcome] = {}
        self.write, self.read, self.holds = self._outcomes.__setitem__, self._outcomes.get, self._outcomes.__contains__

    def add_seeds(self, seeds: np.ndarray, chunk_runs: Callable[[int], list[int]]) -> None:
        new = absent(seeds, self.plan.seed_sets)
        self.plan.seed_sets.append(SeedSet.of(new, chunk_runs(len(new))))

    def completed(self, chunk: Chunk, outcome: Outcome) -> Outcome:
        return outcome


def add_seeds_per_point(store: Store | InMemory, seeds: np.ndarray, chunk_runs: Callable[[int], list[int]]) -> None:
    """Add seeds so that no two points share a chunk, and each can stop for itself.

    So a set of seeds is either one chunk for each point, or a power of two that is cut into smaller ones.
    """

    def dividing(count: int) -> list[int]:
        return [count if count <= usual else _power_of_two(usual) for usual in chunk_runs(count)]

    while len(seeds := absent(seeds, store.plan.seed_sets)):
        count = len(seeds) if len(seeds) <= min(chunk_runs(len(seeds))) else _power_of_two(len(seeds))
        store.add_seeds(seeds[:count], dividing)


def _power_of_two(most: int) -> int:
    return 2 ** (most.bit_length() - 1)


def run_rounds(
    store: Store | InMemory,
    seeds: np.ndarray,
    precision: float,
    run: Callable[[int, int, np.ndarray], None],
    room: float,
) -> np.ndarray:
    """Add seeds in rounds, warn of points that stay short of the precision, and return the seeds that each used.

    `run(start, stop, points)` puts those of the seeds into the store. What a point uses follows from its own runs
    alone, whatever else the store holds. The result has `room` for so many seeds.
    """
    points, start, remedy = np.arange(store.plan.points), 0, "raise seeds"
    used, short = np.zeros(len(points), int), dict[int, SummaryRow]()
    for stop in rounds(len(seeds)):
        if start and stop > room:
            remedy = "pass out and collect=False, since a result with more seeds would not fit in memory"
            break
        run(start, stop, points)
        used[points], start = stop, stop
        rows = dict(zip(points.tolist(), last_rows(store, seeds[:stop], points), strict=True))
        short = {point: row for point, row in (short | rows).items() if width_of(row) > precision}
        if not (points := np.array([point for point, row in rows.items() if needs_more(row, precision)], int)).size:
            break
    for is_open in (False, True):
        if alike := {point: width_of(row) for point, row in short.items() if (width_of(row) == np.inf) == is_open}:
            point = max(alike, key=alike.__getitem__)
            where = f" at {len(alike)} of {len(used)} points. At {store.plan.labels_of(point)}" * bool(store.plan.axes)
            why = shortfall(short[point], used[point], precision, remedy)
            warnings.warn(f"precision={precision:g} was not reached{where}: {why}", stacklevel=6)
    return used
