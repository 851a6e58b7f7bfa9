"""`simulate_fleet`: many plants under one learner, over many seeds."""

from __future__ import annotations

from collections.abc import Sequence

import jax
from numpy.typing import ArrayLike, DTypeLike

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.core.tracing import record_shapes
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.model.kinds import Fleet
from jaxlqr.model.plant import Plant
from jaxlqr.results.fields import bytes_per_run, fields_of
from jaxlqr.results.result import FleetResult
from jaxlqr.runner.options import Options
from jaxlqr.runner.points import checked_point, count_seeds, host_call, list_seeds, refuse_traced
from jaxlqr.runner.simulate import run_point


@host_call()
def simulate_fleet(
    plants: Sequence[Plant],
    learner: FleetLearner,
    seeds: ArrayLike = 20,
    first_epoch: int = 1024,
    epochs: int = 8,
    method: str = "step",
    *,
    epoch_ends: ArrayLike | None = None,
    checkpoints: ArrayLike | None = None,
    horizon: int | None = None,
    dtype: DTypeLike = "float64",
    step_budget: int = 2**20,
    chunk_size: int | None = None,
    block_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    precision: float | None = None,
) -> FleetResult:
    """Run many plants under one learner that sees all their data, once for each seed.

    The plants run side by side on independent noise, each with its own K0, aborts and regret. A plant's noise depends
    only on the seed and its place in the list.

    Args:
        plants: a list of `Plant`, all of one size.
        learner: `SharedBasis`, `Alone`, or your own subclass of `FleetLearner`.
        seeds: a count, or the seed numbers. Each seed is one run of the whole fleet.
        first_epoch, epochs, method, epoch_ends, checkpoints, horizon: as for `simulate`.
        dtype, step_budget, chunk_size, block_size, devices, progress, precision: likewise.

    Returns:
        A `FleetResult`, whose arrays have an axis over the plants after that of the seeds.

    Example:
        >>> plants = [jl.Plant(A, 1) for A in (0.9, 1.0, 1.1)]
        >>> fleet = jl.simulate_fleet(plants, jl.Alone([jl.FixedGain(-0.5)] * 3), seeds=2, epochs=4)
        >>> fleet.regret.shape
        (2, 3, 4)
    """
    refuse_traced(seeds)
    timeline = Timeline.of(first_epoch, epochs, epoch_ends, checkpoints, horizon)
    options = Options(method, dtype, step_budget, chunk_size, block_size, devices)
    fleet, _ = point = checked_point(Fleet.of(plants), learner, timeline.epochs, options)
    fields = fields_of(timeline, fleet.dx, fleet.du, record_shapes(learner, timeline.epochs), plants=len(fleet))
    size = count_seeds(seeds) * bytes_per_run(fields)
    _checks.fits_in_memory("The result", size, "Use fewer seeds or checkpoints, or sweep into a store.")
    return FleetResult(**run_point(point, list_seeds(seeds), timeline, options, progress, precision=precision))
