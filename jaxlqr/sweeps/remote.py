"""Runs chunks on a Dask cluster. Work goes out and results come back over the network, not by disk."""

import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import jax

from jaxlqr._version import __version__
from jaxlqr.loop.noise import NOISE_VERSION
from jaxlqr.results.fields import Outcome
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunking import run_batches, width_for
from jaxlqr.runner.devices import workers
from jaxlqr.sweeps.plan import Chunk

ChunkWork = tuple[Chunk, Batch, int]  # the number is the `share` of runs that fixes the batch's compiled width
_PATIENCE = 5.0  # seconds without any worker, or without a result while some are paused, before that is said


def _versions() -> str:
    return f"jaxlqr {__version__} (noise {NOISE_VERSION}) and JAX {jax.__version__}"


def _describe_worker() -> tuple[str, int, str]:
    """A worker's versions, its number of threads for chunks, and its platform."""
    threads = workers(None)
    return _versions(), len(threads), threads[0].platform


def _check_versions(theirs: str, ours: str, remedy: str) -> None:
    if theirs != ours:
        raise ValueError(f"A worker has {theirs}, and the client {ours}. Install the same on both. {remedy}")


def run_task(work: list[ChunkWork], options: Options, ours: str, remedy: str) -> list[Outcome]:
    """What a worker runs. It first checks that its versions and the user's code are the client's."""
    _check_versions(_versions(), ours, remedy)
    for _, batch, _ in work:
        if owner := batch.code.changed_on_the_way():
            raise ValueError(
                f"On a worker, the code of {owner}, or a value that it refers to, is not the client's. Give the "
                f"workers the same files, and restart them. {remedy}"
            )
    return run_batches([(batch, share) for _, batch, share in work], options, lambda _: None)


def _bundle(work: Iterator[ChunkWork], options: Options, threads: int, platform: str, most: int) -> list[ChunkWork]:
    """The next chunks, up to `most`, until they keep so many threads busy."""
    taken: list[ChunkWork] = []
    busy = 0
    while busy < threads and len(taken) < most and (item := next(work, None)):
        _, batch, share = item
        width = width_for(batch, options, share, platform)
        busy += -(-len(batch.seeds) // width)
        taken.append(item)
    return taken


class _Cluster:
    """Keeps two tasks out for each of the workers' threads, so memory stays flat. Dask resends those that it loses."""

    def __init__(self, client: Any, options: Options, remedy: str) -> None:
        self._client, self._options, self._remedy = client, options, remedy
        self._known: dict[str, tuple[str, int, str]] = {}  # for each worker's address, `_describe_worker`
        self._alone_since: float | None = time.monotonic()  # None once that has been said
        self._quiet_since: float | None = time.monotonic()  # likewise
        self.out: dict[Any, list[ChunkWork]] = {}  # the futures that are under way, with their work
        # Dask blames every task that a dying worker held. So each that it gives up on is tried once more, alone.
        self._suspects: list[list[ChunkWork]] = []
        self._retrying = False

    def _slots(self) -> dict[str, int]:
        """The number of tasks that each worker takes at once. It checks new workers, and warns if there are none."""
        slots = self._client.nthreads()
        if new := [address for address in slots if address not in self._known]:
            self._known |= self._client.run(_describe_worker, workers=new, on_error="ignore")
        for address in slots.keys() & self._known.keys():
            _check_versions(self._known[address][0], _versions(), self._remedy)
        if slots:
            self._alone_since = time.monotonic()
        elif self._alone_since is not None and time.monotonic() - self._alone_since > _PATIENCE:
            self._alone_since = None
            advice = "Start one with `dask worker ADDRESS`, or stop with Ctrl-C."
            warnings.warn(f"The Dask scheduler has no workers, so this waits. {advice} {self._remedy}", stacklevel=2)
        return slots

    def _say_if_paused(self) -> None:
        """Dask pauses a worker that nears its memory limit, and ours hold little that it could spill to disk."""
        if self._quiet_since is None or time.monotonic() - self._quiet_since < _PATIENCE:
            return
        every, self._quiet_since = self._client.scheduler_info(n_workers=-1)["workers"].values(), time.monotonic()
        if limits := [worker["memory_limit"] or 0 for worker in every if worker["status"] == "paused"]:
            self._quiet_since = None
            warnings.warn(
                f"This waits for Dask workers that are paused, {len(limits)} of {len(every)}, because they are near "
                f"their memory limit of {min(limits) / 1e9:.2g} GB. Dask gives a worker of one thread only one core's "
                f"share of the memory. Start them again with `--memory-limit 0.9`, or stop with Ctrl-C. {self._remedy}",
                stacklevel=2,
            )

    def send(self, work: Iterator[ChunkWork], chunks: int) -> None:
        """Submit tasks until enough are out. No task takes more than an even share of all the `chunks`."""
        slots = self._slots()
        sizes = [(-(-self._known[a][1] // slots[a]), self._known[a][2]) for a in slots if a in self._known]
        (threads, platform), count = max(sizes, default=(1, "cpu")), max(sum(slots.values()), 1)
        while len(self.out) < 2 * max(count, 4):
            if not (taken := _bundle(work, self._options, threads, platform, -(-chunks // count))):
                break
            self._submit(taken)
        if self._suspects and not self.out:
            self._retrying = True
            self._submit(self._suspects.pop())

    def _submit(self, taken: list[ChunkWork]) -> None:
        self.out[self._client.submit(run_task, taken, self._options, _versions(), self._remedy, pure=False)] = taken

    def finished(self) -> Iterator[tuple[list[Chunk], list[Outcome] | None]]:
        """The tasks that finish within a second. The outcomes are None if the task kept killing its worker."""
        from distributed import KilledWorker

        deadline = time.monotonic() + 1
        while not (done := [future for future in self.out if future.done()]) and time.monotonic() < deadline:
            time.sleep(0.01)
        if not done:
            self._say_if_paused()
        for future in done:
            try:
                outcomes = future.result()
            except KilledWorker:
                outcomes = None
            taken = self.out.pop(future)
            if outcomes is None and not self._retrying:
                self._suspects.append(taken)
                taken = []
            yield [chunk for chunk, _, _ in taken], outcomes
            future.release()


def run_remotely(
    client: Any,
    work: Iterator[ChunkWork],
    chunks: int,
    options: Options,
    finish: Callable[[Chunk, Outcome], None],
    remedy: str,
) -> None:
    """Do the work on the cluster, and `finish` each chunk here. `remedy` says how to resume."""
    cluster, lost = _Cluster(client, options, remedy), 0

    def step() -> list[tuple[list[Chunk], list[Outcome] | None]]:
        """Send tasks and collect results.

        This is kept from `finish`, so that the disk's errors are not taken for the network's.
        """
        try:
            cluster.send(work, chunks)
            return list(cluster.finished()) if cluster.out else []
        except Exception as error:
            from distributed.comm import CommClosedError

            if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
                raise
            raise ConnectionError(f"The Dask scheduler has gone, or has cancelled the work. {remedy}") from error

    try:
        while (done := step()) or cluster.out:
            for taken, outcomes in done:
                lost += sum(chunk.stop - chunk.start for chunk in taken) if outcomes is None else 0
                for chunk, outcome in zip(taken, outcomes or [], strict=False):
                    finish(chunk, outcome)
    finally:
        for future in cluster.out:
            future.release()
    if lost:
        raise ChildProcessError(
            f"{lost:,} runs kept killing their workers, most likely for lack of memory; all others are done. "
            f"Give the workers more, or lower chunk_size. {remedy}"
        )
