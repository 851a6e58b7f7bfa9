"""Cuts a batch into chunks and spreads them over the cores and devices."""

import itertools
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait

import jax
import numpy as np

from jaxlqr.engine.batch import Batch
from jaxlqr.engine.layout import NARROW, Layout, choose_layout, tiles_per_chunk, widest_tile
from jaxlqr.engine.movers import Replayer, Stepper, Tick
from jaxlqr.engine.options import Options
from jaxlqr.engine.records import take
from jaxlqr.engine.rollout import Outcome, Rollout, blank_outcome


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers(options: Options) -> list[jax.Device]:
    """The device of each host thread.

    One XLA call hardly uses a second core, so a CPU gets a thread for each. An accelerator gets two, so
    that it is busy while the host keeps the other chunk's books.
    """
    devices = list(options.devices or jax.local_devices())
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return list(itertools.islice(itertools.cycle(devices), count))


def tile_size(batch: Batch, options: Options, runs: int) -> int:
    """Few runs get narrower tiles, from so few sizes that another number of seeds seldom compiles again."""
    if options.chunk_size is not None:
        return min(options.chunk_size, runs)
    devices = workers(options)
    share = -(-runs // len(devices))
    if share <= 2:
        return 1
    return max(NARROW, min(widest_tile(devices[0].platform, *batch.sizes), 1 << (share - 1).bit_length()))


def run_batch(
    batch: Batch,
    options: Options,
    report: Callable[[float], None],
    tile: int | None = None,
    noise: np.ndarray | None = None,
) -> Outcome:
    """Do every run, on `noise` if given. `report` hears of the number of runs done since its last call."""
    runs, (dx, du), devices = len(batch.seeds), batch.sizes, workers(options)
    platform = devices[0].platform
    tile = tile or tile_size(batch, options, runs)
    layout = choose_layout(platform, dx, du, tile, options.dtype, batch.noise, options.block_size)
    shared = options.chunk_size is None and tile == widest_tile(platform, dx, du)
    width = tile * (tiles_per_chunk(platform, dx, du) if shared else 1)
    # Whole tiles, in chunks that are as even as can be among the threads.
    rounds = -(-runs // (width * len(devices)))
    size = tile * -(-runs // (tile * rounds * len(devices)))
    devices = devices[: -(-runs // size)]

    outcome = blank_outcome(runs, batch.timeline, dx, du)
    if noise is not None:
        outcome |= {
            "states": np.empty((runs, noise.shape[1] + 1, dx)),
            "inputs": np.empty((*noise.shape[:2], du)),
        }
    starts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    for item in (*range(0, runs, size), *[None] * len(devices)):
        starts.put(item)
    done, stop = [0.0] * len(devices), threading.Event()

    def work(worker: int) -> None:
        def tick(worth: float) -> None:
            if stop.is_set():
                raise CancelledError
            done[worker] += worth

        with jax.enable_x64(True), jax.default_device(devices[worker]):
            for start in iter(starts.get, None):
                rows = np.arange(start, min(start + size, runs))
                for name, values in _run_chunk(
                    batch, rows, width, layout, options, devices[worker], tick, noise
                ).items():
                    outcome[name][rows] = values[: len(rows)]

    pool, reported = ThreadPoolExecutor(len(devices), thread_name_prefix="jaxlqr"), 0.0
    try:
        pending = {pool.submit(work, worker) for worker in range(len(devices))}
        while pending:
            finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
            total = int(sum(done) * 64) / 64 if pending else runs  # exact in binary, so the parts add up
            report(total - reported)
            reported = total
    finally:
        stop.set()
        pool.shutdown(wait=False)
    return outcome


def _run_chunk(
    batch: Batch,
    rows: np.ndarray,
    width: int,
    layout: Layout,
    options: Options,
    device: jax.Device,
    tick: Tick,
    noise: np.ndarray | None,
) -> Outcome:
    padded = np.resize(rows, width)  # to keep the compiled shape; the copies are never stepped
    world, learner = take((batch.world, batch.learner), batch.point[padded])
    if noise is not None:
        world = world._replace(noise_factor=np.eye(len(world.A))[..., None])  # the user's w is not whitened
    setting = (world, layout, device, batch.timeline.horizon, tick)

    def run(mover: Stepper) -> Outcome:
        return Rollout(learner, batch.seeds[padded], len(rows), batch.timeline, mover).run()

    if noise is None:
        return run(Stepper(*setting))
    replayer = Replayer(*setting)
    replayer.load(noise[rows])
    return run(replayer) | {"states": replayer.states, "inputs": replayer.inputs}
