"""Cuts a batch into chunks of a compiled shape, and runs them."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxlqr.engine.batch import Batch
from jaxlqr.engine.devices import Tick, spread, workers
from jaxlqr.engine.layout import choose_layout, narrowest_tile, tiles_per_chunk, widest_tile
from jaxlqr.engine.movers import Leaper, Replayer, Stepper
from jaxlqr.engine.options import Options
from jaxlqr.engine.records import take
from jaxlqr.engine.rollout import Outcome, Rollout, blank_outcome


def chunk_shape(sizes: tuple[int, int], options: Options, share: int, platform: str) -> tuple[int, int]:
    """The runs in a tile and in a chunk, for a thread that has `share` runs to do.

    Few runs get narrower tiles, from so few sizes that another number of seeds seldom compiles again.
    """
    widest = widest_tile(platform, *sizes)
    if options.chunk_size is not None:
        tile = min(options.chunk_size, max(widest, share))
        return tile, tile
    tile = 1 if share <= 2 else max(narrowest_tile(*sizes), min(widest, 1 << (share - 1).bit_length()))
    return tile, tile * (tiles_per_chunk(platform, *sizes) if tile == widest else 1)


def even_size(runs: int, tile: int, most: int, threads: int) -> int:
    """Whole tiles, up to `most` runs, in pieces that are as even as can be among the threads."""
    rounds = -(-runs // (most * threads))
    return tile * -(-runs // (tile * rounds * threads))


def run_batch(
    batch: Batch, options: Options, report: Tick, share: int | None = None, noise: np.ndarray | None = None
) -> Outcome:
    """Do every run on all cores, on `noise` if that is given. A given `share` pins the compiled shape."""
    runs, threads = len(batch.seeds), workers(options.devices)
    shape = chunk_shape(batch.sizes, options, share or -(-runs // len(threads)), threads[0].platform)
    size, outcome = even_size(runs, *shape, len(threads)), _blank(batch, noise)
    task = functools.partial(_run_chunk, batch, options, shape, outcome, noise)
    starts = range(0, runs, size)
    spread((functools.partial(task, range(runs)[i : i + size]) for i in starts), threads[: len(starts)], report)
    return outcome


def run_here(batch: Batch, options: Options, share: int, device: jax.Device, tick: Tick) -> Outcome:
    """Do every run in this thread, from within a task."""
    runs, shape = len(batch.seeds), chunk_shape(batch.sizes, options, share, device.platform)
    outcome = _blank(batch, None)
    for start in range(0, runs, shape[1]):
        _run_chunk(batch, options, shape, outcome, None, range(runs)[start : start + shape[1]], device, tick)
    return outcome


def _blank(batch: Batch, noise: np.ndarray | None) -> Outcome:
    runs, (dx, du) = len(batch.seeds), batch.sizes
    outcome = blank_outcome(runs, batch.timeline, dx, du)
    if noise is not None:
        outcome |= {"states": np.empty((runs, noise.shape[1] + 1, dx)), "inputs": np.empty((*noise.shape[:2], du))}
    return outcome


def _run_chunk(
    batch: Batch,
    options: Options,
    shape: tuple[int, int],
    outcome: Outcome,
    noise: np.ndarray | None,
    rows: Sequence[int],
    device: jax.Device,
    tick: Tick,
) -> None:
    padded = np.resize(rows, shape[1])  # to keep the compiled shape; the copies are never moved
    world, learner = take((batch.world, batch.learner), batch.point[padded])
    layout = choose_layout(device.platform, *batch.sizes, shape[0], options.dtype, batch.noise, options.block_size)
    setting = (layout, device, batch.timeline.horizon, tick)
    mover: Stepper
    if noise is not None:
        mover = Replayer(world, *setting, noise[rows])
    elif options.method == "leap":
        mover = Leaper(world, *setting, options.step_budget)
    else:
        mover = Stepper(world, *setting)
    for name, values in Rollout(learner, batch.seeds[padded], len(rows), batch.timeline, mover).run().items():
        outcome[name][rows] = values[: len(rows)]
    if isinstance(mover, Replayer):
        outcome["states"][rows], outcome["inputs"][rows] = mover.states, mover.inputs
