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
from jaxlqr.engine.layout import NARROW, choose_layout, default_width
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


def chunk_width(batch: Batch, options: Options, runs: int) -> int:
    """Few runs get narrower chunks, from few enough widths that another count seldom compiles again."""
    if options.chunk_size is not None:
        return min(options.chunk_size, runs)
    devices = workers(options)
    widest = default_width(devices[0].platform, *batch.sizes)
    share = -(-runs // len(devices))
    if share <= 2:
        return 1
    if options.method == "leap" and devices[0].platform == "cpu" and share >= 4 * widest:
        return 4 * widest  # a leap is too little work for a narrow chunk's overhead
    return NARROW if share <= NARROW else min(widest, 1 << (share - 1).bit_length())


def run_batch(
    batch: Batch, options: Options, report: Callable[[float], None], width: int | None = None, noise: np.ndarray | None = None
) -> Outcome:
    """Do every run, on `noise` if given. `report` hears of the number of runs done since its last call."""
    runs, (dx, du) = len(batch.seeds), batch.sizes
    width = width or chunk_width(batch, options, runs)
    outcome = blank_outcome(runs, batch.timeline, dx, du)
    if noise is not None:
        outcome |= {"states": np.empty((runs, noise.shape[1] + 1, dx)), "inputs": np.empty((*noise.shape[:2], du))}
    devices = workers(options)[: -(-runs // width)]
    starts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    for item in (*range(0, runs, width), *[None] * len(devices)):
        starts.put(item)
    done, stop = [0.0] * len(devices), threading.Event()

    def work(worker: int) -> None:
        def tick(share: float) -> None:
            if stop.is_set():
                raise CancelledError
            done[worker] += share * count

        with jax.enable_x64(True), jax.default_device(devices[worker]):
            for start in iter(starts.get, None):
                count = min(width, runs - start)
                # The last chunk is filled up with copies of its last run, to keep the compiled shape.
                rows = np.minimum(np.arange(start, start + width), runs - 1)
                for name, values in _run_chunk(batch, rows, options, devices[worker], tick, noise).items():
                    outcome[name][start : start + count] = values[:count]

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
    batch: Batch, rows: np.ndarray, options: Options, device: jax.Device, tick: Tick, noise: np.ndarray | None
) -> Outcome:
    world, learner = take((batch.world, batch.learner), batch.point[rows])
    layout = choose_layout(device.platform, *batch.sizes, len(rows), options.dtype, batch.noise, options.block_size)
    timeline, seeds = batch.timeline, batch.seeds[rows]
    if noise is None:
        return Rollout(world, learner, seeds, timeline, Stepper(world, layout, device, timeline.horizon, tick)).run()
    world = world._replace(noise_factor=np.eye(len(world.A))[..., None])  # the user's w is not whitened
    mover = Replayer(world, layout, device, timeline.horizon, tick)
    mover.load(noise[rows])
    outcome = Rollout(world, learner, seeds, timeline, mover).run()
    return outcome | {"states": mover.states, "inputs": mover.inputs}
