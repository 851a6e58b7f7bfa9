"""A sweep that has been checked and planned, and the running of it."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr import _checks, _machine
from jaxlqr.core.timeline import Timeline
from jaxlqr.core.tracing import record_shapes
from jaxlqr.results.comparisons import AxisNames, axes_named
from jaxlqr.results.fields import Outcome, bytes_per_run
from jaxlqr.results.precision import checked_precision, rounds
from jaxlqr.results.risk import AbortRule
from jaxlqr.runner.advice import advise
from jaxlqr.runner.arguments import Options, Point, count_seeds, list_seeds, plants_in
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunking import check_chunks_fit, chunk_width, even_size, prepare, run_batches, run_here
from jaxlqr.runner.devices import Tick, progress_bar, side_by_side, spread, workers
from jaxlqr.sweeps import manifest
from jaxlqr.sweeps.changed_code import refuse_changed_code
from jaxlqr.sweeps.corrections import check_corrections
from jaxlqr.sweeps.dataset import SweepArrays
from jaxlqr.sweeps.grid import Grid
from jaxlqr.sweeps.plan import Chunk, Group, Plan, SeedSet, SomeRuns
from jaxlqr.sweeps.remote import ChunkWork, run_remotely
from jaxlqr.sweeps.rounds import InMemory, add_seeds_per_point, run_rounds
from jaxlqr.sweeps.store import Store

_CHUNK_WORK = 2**31  # steps times (dx + du)^2: a few seconds of one core, which is all that a kill loses
_CHUNK_BYTES = 2**24  # of results
_RESUME = "The finished chunks are stored, so running again resumes."
_NO_STORE = "Pass out to keep the finished chunks, so that running again resumes."


class Filled(NamedTuple):
    """What it took to fill a store."""

    runs: int  # that were missing, and are done
    seeds_used: np.ndarray  # the number at each point


class Job:
    """A sweep's grid, seeds and plan. Making one checks everything, but compiles and writes nothing."""

    def __init__(
        self,
        build: Callable[..., Point],
        grid: Mapping[str, Any],
        seeds: Any,
        timeline: Timeline,
        options: Options,
        task_size: int | None = None,
        independent: AxisNames | None = None,
        precision: float | None = None,
    ) -> None:
        self.options, self.precision = options, checked_precision(precision)
        self._room = math.inf  # the most seeds for which a result fits in memory
        self._task_size = None if task_size is None else _checks.integer("task_size", task_size)
        _checks.fits_in_memory("The list of seeds", 64 * count_seeds(seeds), "Use fewer seeds.")
        self.seeds = list_seeds(seeds)
        self.grid = Grid.of(build, grid, timeline, options)
        advise(self.grid.points, int(timeline.ends[0]), stacklevel=5)
        groups, points = [self._group(g, timeline) for g in self.grid.groups], self.grid.points
        apart = axes_named("independent", independent, self.grid.axes)
        self.plan = Plan(
            self.grid.axes,
            timeline,
            groups,
            [],
            options.trajectory,
            apart,
            lambda i, member: AbortRule.of(*points[i], member),
        )
        used = {word for name, field in self.plan.widest.items() for word in (name, *field.dims)}
        if taken := set(self.grid.axes) & used - {"excess_cost"}:  # version 0.1 let an axis have that name
            raise ValueError(f"A grid axis cannot be called {min(taken)!r}, since these results use that name.")
        _checks.fits_in_memory("One run's results", bytes_per_run(self.plan.widest), "Keep a shorter trajectory.")
        self.plan.seed_sets.append(SeedSet.of(self.seeds, self.chunk_runs(len(self.seeds))))

    def _group(self, points: list[int], timeline: Timeline) -> Group:
        plant, learner = self.grid.points[points[0]]
        return Group(
            np.array(points), plant.dx, plant.du, record_shapes(learner, timeline.epochs), plants_in((plant, learner))
        )

    @functools.cached_property
    def experiment(self) -> dict[str, Any]:
        """The description that a store's manifest holds."""
        return manifest.describe(self.grid, self.plan, self.options)

    def chunk_runs(self, seeds: int) -> list[int]:
        """For each group, the runs in one chunk of a set of so many seeds."""
        threads, timeline = workers(self.options.devices), self.plan.timeline
        at_once = side_by_side(threads)
        steps = timeline.horizon if self.options.method == "step" else 2048 * timeline.epochs

        def size(group: Group) -> int:
            runs, sizes = seeds * len(group.points), (group.dx, group.du)
            width = chunk_width(sizes, timeline, self.options, -(-runs // at_once), threads[0].platform, group.plants)
            check_chunks_fit(sizes, width * (group.plants or 1), threads[: -(-runs // width)])
            most = min(
                _CHUNK_WORK // (steps * (group.plants or 1) * sum(sizes) ** 2),
                _CHUNK_BYTES // bytes_per_run(self.plan.fields(group)),
            )
            return even_size(runs, width, width * max(1, most // width), at_once)

        return [self._task_size or size(group) for group in self.plan.groups]

    def expect_collecting(self) -> None:
        """Refuse a result that cannot fit in memory. Under a precision, the rounds end before it would not."""
        least = rounds(len(self.seeds))[0] if self.precision else len(self.seeds)
        _checks.fits_in_memory("The result", self.plan.size(least), "Pass out and collect=False.")
        self._room = _machine.memory() / 4 / self.plan.size(1)  # the chunks may be in memory beside it

    def into_memory(self, client: Any, progress: bool | None) -> SweepArrays:
        """Do all runs without a store."""
        if self.precision:
            kept = InMemory(self.plan)
            return self.collect(kept, self._fill(kept, (0, 1), client, progress, _NO_STORE).seeds_used)
        arrays = SweepArrays(self.plan, self.seeds)
        self._run(self.plan, list(self.plan.chunks()), arrays.put, lambda _: False, client, progress, _NO_STORE)
        return arrays

    def collect(self, store: Store | InMemory, used: np.ndarray) -> SweepArrays:
        """Read back the runs of the seeds that each point `used`."""
        return SweepArrays(store.plan, self.seeds[: used.max()]).fill(store, used)

    def into_store(
        self,
        folder: str | os.PathLike[str],
        shard: tuple[int, int],
        client: Any,
        progress: bool | None,
        source: str | None = None,
    ) -> tuple[Store, Filled]:
        """Open or create a store, check that it may be extended, and do this shard's missing runs.

        `source` is the text of the experiment's file, if it has one.
        """
        if self.precision and shard[1] > 1:
            raise ValueError(
                "A precision cannot be shared out in shards, since each round needs all runs of the last. Use a Dask "
                "client, or a fixed number of seeds."
            )
        store = Store.create(folder, self.experiment, source)
        redo = functools.partial(self._redo, store.plan)
        check_corrections(store, self.grid, redo)
        if store.experiment["records"] != self.experiment["records"]:
            message = "was begun by an earlier jaxlqr, which dropped the records of the learners in Alone. It stays so."
            warnings.warn(f"{store.folder} {message}", stacklevel=4)
        refuse_changed_code(store, [batch.code for batch in self._batches], redo)
        if self.precision:
            store.note_precision(self.precision)
        return store, self._fill(store, shard, client, progress, _RESUME)

    def _fill(
        self, store: Store | InMemory, shard: tuple[int, int], client: Any, progress: bool | None, remedy: str
    ) -> Filled:
        """Do the runs that the store lacks."""
        done = []

        def run(start: int, stop: int, points: np.ndarray) -> None:
            seeds = self.seeds[start:stop]
            if start:
                add_seeds_per_point(store, seeds, self.chunk_runs)
            else:
                store.add_seeds(seeds, self.chunk_runs)
            missing = [chunk for chunk in store.plan.chunks(seeds, shard, points) if store.read(chunk) is None]
            unit = f"runs that make {stop:,} seeds at {len(points):,} points" if self.precision else "runs"
            self._run(store.plan, missing, store.write, store.holds, client, progress, remedy, unit)
            done.append(sum(chunk.stop - chunk.start for chunk in missing))

        if self.precision:
            used = run_rounds(store, self.seeds, self.precision, run, self._room)
        else:
            run(0, len(self.seeds), np.arange(self.plan.points))
            used = np.full(self.plan.points, len(self.seeds))
        return Filled(sum(done), used)

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        """A batch for each group, with no runs yet."""
        none, points = np.zeros(0, int), self.grid.points
        return [Batch.of([points[i] for i in g.points], self.plan.timeline, none, none) for g in self.plan.groups]

    def _batch_for(self, plan: Plan, runs: SomeRuns) -> tuple[Batch, int]:
        """A batch of these runs, and the share of runs that fixes its compiled width.

        The share follows from the plan alone, so no bit of a result depends on who runs it.
        """
        seed_set, points = plan.seed_sets[runs.seed_set], plan.groups[runs.group].points
        total, seeds = seed_set.size * len(points), plan.noise_seeds(points[runs.members], runs.seeds)
        batch = self._batches[runs.group].with_runs(runs.members, seeds, total)
        return batch, min(seed_set.chunk_runs[runs.group], total)

    def _redo(self, plan: Plan, wanted: list[SomeRuns]) -> list[Outcome]:
        return run_batches([self._batch_for(plan, runs) for runs in wanted], self.options, lambda _: None)

    def _run(
        self,
        plan: Plan,
        chunks: list[Chunk],
        keep: Callable[[Chunk, Outcome], None],
        done_elsewhere: Callable[[Chunk], bool],
        client: Any,
        progress: bool | None,
        remedy: str,
        unit: str = "runs",
    ) -> None:
        """Do these chunks, here or on a cluster, and `keep` each outcome.

        `remedy` says how to go on if a cluster fails.
        """

        def work(skip: Tick, chunks: Iterable[Chunk] = chunks) -> Iterator[ChunkWork]:
            for chunk in chunks:
                if done_elsewhere(chunk):
                    skip(chunk.stop - chunk.start)
                    continue
                yield chunk, *self._batch_for(plan, SomeRuns(chunk.seed_set, chunk.group, *plan.runs(chunk)))

        def task(chunk: Chunk, batch: Batch, share: int, device: jax.Device, tick: Tick) -> None:
            keep(chunk, run_here(batch, self.options, share, device, tick))

        def finish(chunk: Chunk, outcome: Outcome) -> None:
            keep(chunk, outcome)
            bar.update(chunk.stop - chunk.start)

        with progress_bar(sum(chunk.stop - chunk.start for chunk in chunks), progress, unit) as bar:
            if client is None:
                for _, batch, share in work(lambda _: None, {each.group: each for each in chunks}.values()):
                    prepare(batch, self.options, share)  # so that the groups compile side by side
                tasks = (functools.partial(task, *given) for given in work(bar.update))
                spread(tasks, workers(self.options.devices), bar.update)
            else:
                run_remotely(client, work(bar.update), len(chunks), self.options, finish, remedy)
