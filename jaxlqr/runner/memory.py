"""Keeps chunks within a device's memory: by an estimate beforehand, and by narrowing them if that was too low."""

import math
import warnings
from collections.abc import Sequence

import jax

from jaxlqr import _checks
from jaxlqr.loop.stepping import gpu_block
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.devices import CHUNKS_ON_A_GPU
from jaxlqr.runner.options import Options

_SHARE = 0.8  # of a GPU's memory that chunks may take
_LOG_BYTES = 2**27  # a window of results, and its copies

_too_wide: dict[tuple[jax.Device, tuple[int, int], int], int] = {}  # the least width that has run out of memory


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
