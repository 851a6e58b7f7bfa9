"""Cuts a batch into chunks of a compiled width, and hands them to the threads.

Chunks are kept within a device's memory: by an estimate beforehand, and by narrowing them if that was too low.
"""

import functools
import math
import warnings
from collections.abc import Sequence

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.core.timeline import Timeline
from jaxlqr.loop.stepping import gpu_block
from jaxlqr.results.fields import Outcome, blank_outcome
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunk import RunningChunk
from jaxlqr.runner.devices import CHUNKS_ON_A_GPU, Task, Tick, side_by_side, spread, workers
from jaxlqr.runner.strategy import FEW_CHECKPOINTS

_SHARE = 0.8  # of a GPU's memory that chunks may take
_LOG_BYTES = 2**27  # a window of results, and its copies
_too_wide: dict[tuple[jax.Device, tuple[int, int], int], int] = {}  # the least width that has run out of memory
_NARROW = 16  # runs that fill the widest vectors
_SMALL_PLANT = 16  # dx + du
_IDLE_GPU = 1024  # runs of a tiny plant, which take a GPU no longer than a few do
_OWN_BYTES = 2**27  # of a chunk on a CPU


def widest(platform: str, dx: int, du: int) -> int:
    """A CPU wants a chunk's matrices in its cache. A GPU pays for each kernel launch, so it wants many runs."""
    if platform == "cpu":
        return 256 if dx + du <= 8 else 64 if dx + du <= _SMALL_PLANT else 32 if dx + du <= 32 else _NARROW
    return max(256, min(2**15, 2**22 // (dx + du) ** 2 // 256 * 256))


def chunk_width(
    sizes: tuple[int, int],
    timeline: Timeline,
    options: Options,
    share: int,
    platform: str,
    plants: int = 0,
    linear: bool = True,
) -> int:
    """The runs in one call, for a thread that has `share` runs to do. A fleet of `plants` counts as one.

    There are so few widths that another number of seeds seldom compiles again.
    """
    most = widest(platform, *sizes)
    if plants:
        return max(1, min((options.chunk_size or most) // plants, 1 << (share - 1).bit_length()))
    if options.chunk_size is not None:
        return min(options.chunk_size, max(most, share))
    if share <= 2:
        return 1
    small = sum(sizes) <= _SMALL_PLANT
    if small and linear and len(timeline.times) <= FEW_CHECKPOINTS and not options.trajectory:
        if platform == "cpu":
            return most  # the filler costs little, since the C++ skips it
        if sum(sizes) <= 8:
            share = max(share, _IDLE_GPU)
    # A large plant's runs are costly enough to share between threads even when they are few.
    width = 1 << (share - 1).bit_length()
    return max(_NARROW if small else _NARROW // 2, min(most, width * 3 // 4 if share <= width * 3 // 4 else width))


def width_for(batch: Batch, options: Options, share: int, platform: str) -> int:
    """The width for this batch. Unless the user has chosen it, it is halved while the runs' own data are too much."""
    width = chunk_width(batch.sizes, batch.timeline, options, share, platform, batch.shapes.plants, batch.is_linear)
    most = math.inf if options.chunk_size or platform != "cpu" else _OWN_BYTES / max(batch.own_bytes, 1)
    while width > max(most, 1):
        width //= 2
    return width


def working_bytes(sizes: tuple[int, int], runs: int) -> int:
    """The memory that so many runs need at once: some dozens of square matrices for each."""
    return runs * 400 * sum(sizes) ** 2


def gpu_bytes(sizes: tuple[int, int], runs: int) -> int:
    """A GPU also holds a few copies of the noise and the states of a block of steps."""
    return working_bytes(sizes, runs) + 48 * runs * sum(sizes) * gpu_block(runs, sum(sizes)) + _LOG_BYTES


def check_chunks_fit(sizes: tuple[int, int], runs: int, threads: Sequence[jax.Device], more: int = 0) -> None:
    """Refuse if so many runs in each thread's call, and `more` bytes, would not fit. A GPU narrows them instead."""
    if threads[0].platform == "cpu":
        what = f"Working on {runs:,} runs of {sizes[0]} states at once"
        _checks.fits_in_memory(what, len(threads) * (working_bytes(sizes, runs) + more), "Lower chunk_size.")


def memory_of(device: jax.Device) -> float:
    """What JAX may use of an accelerator's, which is what it has preallocated. Infinite if unknown, as for a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit") or math.inf


def fitting_width(batch: Batch, options: Options, width: int, device: jax.Device) -> int:
    """This width, halved until it fits. The estimate does not overrule a user's `chunk_size`."""
    plants, limit = batch.shapes.plants or 1, math.inf if options.chunk_size else memory_of(device)
    failed = _too_wide.get((device, batch.sizes, plants), math.inf)

    def needed(width: int) -> int:
        return CHUNKS_ON_A_GPU * (gpu_bytes(batch.sizes, width * plants) + width * batch.own_bytes)

    while width > 1 and (width >= failed or needed(width) > _SHARE * limit):
        width //= 2
    return width


def note_exhaustion(batch: Batch, width: int, device: jax.Device, error: Exception) -> None:
    """Remember that this width ran out of memory, so that `fitting_width` gives less."""
    if width == 1:
        raise MemoryError(f"{device} has too little free memory for one run. Is another process using it?") from error
    warnings.warn(f"{device} ran out of memory for {width:,} runs at once, so it now takes half as many.", stacklevel=1)
    kind = device, batch.sizes, batch.shapes.plants or 1
    _too_wide[kind] = min(width, _too_wide.get(kind, width))


def even_size(runs: int, width: int, most: int, threads: int) -> int:
    """The runs in a chunk: up to `most`, in pieces that are as even as can be among the threads and waste no step."""
    rounds, unit = -(-runs // (most * threads)), min(width, _NARROW // 2)
    return min(most, unit * -(-runs // (unit * rounds * threads)))


def _run_rows(
    batch: Batch,
    options: Options,
    rows: range,
    width: int,
    noise: np.ndarray | None,
    outcome: Outcome,
    device: jax.Device,
    tick: Tick,
) -> None:
    """A chunk that runs out of memory is redone in halves."""
    while rows:
        width = fitting_width(batch, options, width, device)
        chunk = RunningChunk(batch, options, rows[:width], width, noise, device)
        try:
            chunk.run(outcome, tick)
            rows = rows[width:]
        except (RuntimeError, ValueError) as error:  # JAX raises either
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            note_exhaustion(batch, width, device, error)
            tick(-chunk.done)


def run_batches(
    batches: Sequence[tuple[Batch, int | None]], options: Options, report: Tick, noise: np.ndarray | None = None
) -> list[Outcome]:
    """Do every run on all cores, on `noise` if that is given. With each batch may come a share that pins its width."""
    threads = workers(options.devices)
    tasks: list[Task] = []

    def plan(batch: Batch, share: int | None) -> Outcome:
        runs, own_threads, plants = len(batch.seeds), -(-side_by_side(threads) // len(batches)), batch.shapes.plants
        share = share or -(-runs // own_threads)
        width = width_for(batch, options, share, threads[0].platform)
        starts = range(0, runs, size := even_size(runs, width, width, own_threads))
        check_chunks_fit(batch.sizes, width * (plants or 1), threads[: len(starts)], width * batch.own_bytes)
        outcome = blank_outcome(runs, batch.fields(options.trajectory))
        for rows in (range(runs)[i : i + size] for i in starts):
            tasks.append(functools.partial(_run_rows, batch, options, rows, width, noise, outcome))
        return outcome

    outcomes = [plan(*given) for given in batches]
    spread(tasks, threads[: len(tasks)], report)
    return outcomes


def prepare(batch: Batch, options: Options, share: int) -> None:
    """Trace what `run_here` will need, and leave XLA to compile it."""
    device = workers(options.devices)[0]
    width = width_for(batch, options, share, device.platform)
    with enable_x64():
        RunningChunk(batch, options, range(1), fitting_width(batch, options, width, device), None, device)


def run_here(batch: Batch, options: Options, share: int, device: jax.Device, tick: Tick) -> Outcome:
    """Do every run in this thread, from within a task."""
    runs, width = len(batch.seeds), width_for(batch, options, share, device.platform)
    outcome = blank_outcome(runs, batch.fields(options.trajectory))
    _run_rows(batch, options, range(runs), width, None, outcome, device, tick)
    return outcome
