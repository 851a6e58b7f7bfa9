"""`sweep`: many plants and learners on the same seeds."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.runner.arguments import Options, Point, host_call
from jaxlqr.sweeps.job import Job
from jaxlqr.sweeps.manifest import settings

if TYPE_CHECKING:
    from distributed import Client


@host_call()
def sweep(
    build: Callable[..., Point],
    grid: Mapping[str, Any],
    seeds: ArrayLike = 1000,
    first_epoch: int = 1024,
    epochs: int = 8,
    out: str | os.PathLike[str] | None = None,
    *,
    method: str = "step",
    epoch_ends: ArrayLike | None = None,
    checkpoints: ArrayLike | None = None,
    dtype: DTypeLike = "float64",
    step_budget: int = 2**20,
    chunk_size: int | None = None,
    block_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    client: Client | None = None,
    shard: tuple[int, int] | None = None,
    task_size: int | None = None,
    collect: bool = True,
    trajectory: bool = False,
    independent: str | Sequence[str] | None = None,
    horizon: int | None = None,
    precision: float | None = None,
) -> xr.Dataset:
    """Run `simulate` at every point of a grid, on the same seeds.

    Points whose plants and learners have the same shapes run together, and compile once.

    Args:
        build: takes one keyword argument for each axis, and returns a plant and a learner; or a list of plants and a
            fleet's learner, which adds the axis "plant" after "seed".
        grid: each axis's values, as a list, or as a dict from labels to any objects.
        seeds, first_epoch, epochs: as for `simulate`.
        out: a folder to store results in as they come. Running again resumes it, and more seeds extend it.
        method, epoch_ends, checkpoints, dtype, step_budget, trajectory, horizon: as for `simulate`.
        chunk_size, block_size, devices, progress: likewise.
        client: a `distributed.Client` whose workers do the runs.
        shard: (i, n) does share i, from 0, of n jobs that write to the same `out`.
        task_size: the runs in one stored file; by default a few seconds' work. A Dask task takes enough of those to
            fill its worker's cores.
        collect: False leaves the results in `out`, for a sweep beyond memory, and returns no variables.
        independent: axes along which each value gets noise of its own, as random plants or directions should. Along the
            others, runs of one seed share their noise. The variable `noise_seed` then holds the seed with which
            `simulate` repeats each run.
        precision: as for `simulate`, at each point for itself. All points take the seeds in the same order, so those
            that two have in common stay paired. `done` is false for the seeds that a point did not need.

    Returns:
        An xarray Dataset over the grid's axes, "seed", and "time" or "epoch". It has the fields of a `Result`, and
        `done`. A learner's record "name" is the variable `record_name`.

    Example:
        >>> data = jl.sweep(lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5, -1.0]}, seeds=10, epochs=3)
        >>> dict(data["regret"].sizes)
        {'K': 2, 'seed': 10, 'time': 3}
    """
    timeline = Timeline.of(first_epoch, epochs, epoch_ends, checkpoints, horizon)
    options = Options(method, dtype, step_budget, chunk_size, block_size, devices, trajectory)
    if out is None and (shard is not None or not collect):
        raise ValueError("shard and collect=False need a store. Pass out.")
    if client is not None and (devices is not None or not hasattr(client, "nthreads")):
        raise ValueError("client must be a distributed.Client, and its workers choose their own devices.")
    if shard is not None and np.shape(shard) != (2,):
        raise ValueError(f"shard must be a pair (i, n), but is {shard!r}.")
    count = _checks.integer("The number of shards", shard[1]) if shard else 1
    index = _checks.integer("The shard's index", shard[0], 0, count - 1) if shard else 0

    job = Job(build, grid, seeds, timeline, options, task_size, independent, precision)
    if collect:
        job.expect_collecting()
    if out is None:
        return job.into_memory(client, progress).dataset(settings(options), job.precision)
    store, filled = job.into_store(out, (index, count), client, progress)
    if not collect:
        return xr.Dataset(coords=job.plan.axes | {"time": timeline.times})
    return job.collect(store, filled.seeds_used).dataset(settings(options), store.precision)
