"""`simulate` and `simulate_fleet`: one learner on a plant, or on many, over many seeds."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.core.tracing import record_shapes
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.model.kinds import AnyPlant, Fleet
from jaxlqr.model.plant import Plant
from jaxlqr.results.fields import RECORD, Outcome, bytes_per_run, fields_of, records_in
from jaxlqr.results.precision import checked_precision, needs_more, rounds, shortfall, width_of
from jaxlqr.results.result import FleetResult, Result, last_row
from jaxlqr.results.risk import AbortRisk, AbortRule
from jaxlqr.runner.advice import advise
from jaxlqr.runner.arguments import (
    Options,
    Point,
    checked_point,
    checked_single,
    count_seeds,
    host_call,
    list_seeds,
    plants_in,
    refuse_traced,
)
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunking import run_batches
from jaxlqr.runner.devices import progress_bar, side_by_side, workers


@host_call()
def simulate(
    plant: AnyPlant,
    learner: Learner,
    seeds: ArrayLike = 1000,
    first_epoch: int = 1024,
    epochs: int = 8,
    method: str = "step",
    *,
    epoch_ends: ArrayLike | None = None,
    checkpoints: ArrayLike | None = None,
    dtype: DTypeLike = "float64",
    step_budget: int = 2**20,
    chunk_size: int | None = None,
    block_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    trajectory: bool = False,
    horizon: int | None = None,
    precision: float | None = None,
) -> Result:
    """Run a learner on a plant, once for each seed, and record its regret.

    Each seed has its own noise, and all learners see the same noise for the same seed. The arithmetic is in float64
    whatever JAX's settings say. A run that goes wrong gets a status, and leaves the others alone.

    Args:
        plant: the true system: a `Plant`, `OutputPlant`, `ChangingPlant`, `NonlinearPlant`, `DisturbedPlant` or
            `DrivenPlant`.
        learner: such as `SelfTuning` or `CertaintyEquivalent`, or your own subclass of `Learner` or `StepLearner`.
        seeds: a count n, meaning 0 to n - 1, or the seed numbers themselves.
        first_epoch: the steps before the learner's first update.
        epochs: how many there are. Epoch k = 1, 2, ... ends at step first_epoch * 2^(k-1).
        method: "step" takes every step. "leap" draws the sums over a whole epoch at once where that is valid, which is
            an approximation that reaches billions of steps.
        epoch_ends: the steps at which epochs end, in place of `first_epoch` and `epochs`.
        checkpoints: further steps at which to record regret, besides the epochs' ends.
        dtype: "float64" or "float32", for the stepping. The learner always works in float64.
        step_budget: when leaping, the most steps that one run may take where it cannot leap.
        chunk_size: the runs in one compiled call. The default suits the device.
        block_size: an even number of steps, whose noise is drawn together. Neither size changes results by more than
            round-off, which only an unstable gain magnifies.
        devices: the JAX devices to use; all local ones by default.
        progress: whether to show a bar; by default, for long jobs in a terminal or a notebook.
        trajectory: whether to keep every state and input. They are NaN where a run leaps.
        horizon: any number of steps, in place of `epochs`. It cuts the last epoch short.
        precision: such as 0.01. Seeds are then added in rounds, until the 95% interval of the mean denoised regret at
            the horizon is at most that share of the mean from end to end. `seeds` is the most that may be used, and a
            warning says if they were too few.

    Returns:
        A `Result`, whose arrays have the seeds along their first axis.

    Example:
        >>> plant = jl.Plant(A=1, B=1)
        >>> learner = jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0=-1, exploration=0.1)
        >>> result = jl.simulate(plant, learner, seeds=100, first_epoch=100, epochs=4)
        >>> result.times.tolist(), result.regret.shape
        ([100, 200, 400, 800], (100, 4))
        >>> round(float(np.median(result.gains[:, -1])), 1), round(plant.K.item(), 1)
        (-0.6, -0.6)
    """
    refuse_traced(seeds)
    timeline = Timeline.of(first_epoch, epochs, epoch_ends, checkpoints, horizon)
    options = Options(method, dtype, step_budget, chunk_size, block_size, devices, trajectory)
    point = checked_single(plant, learner, timeline, options)
    numbers = _seeds_that_fit(seeds, point, timeline, options)
    return Result(**run_point(point, numbers, timeline, options, progress, precision=precision))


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
    point = checked_point(Fleet.of(plants), learner, timeline, options)
    numbers = _seeds_that_fit(seeds, point, timeline, options)
    return FleetResult(**run_point(point, numbers, timeline, options, progress, precision=precision))


def _seeds_that_fit(seeds: ArrayLike, point: Point, timeline: Timeline, options: Options) -> np.ndarray:
    """List the seeds, unless their result would not fit into memory."""
    plant, records = point[0], record_shapes(point[1], timeline.epochs)
    fields = fields_of(timeline, plant.dx, plant.du, records, options.trajectory, plants_in(point))
    remedy = "Use fewer seeds or checkpoints, or sweep into a store."
    if options.trajectory:
        remedy = "Keep the trajectories of fewer seeds or epochs."
    _checks.fits_in_memory("The result", count_seeds(seeds) * bytes_per_run(fields), remedy)
    return list_seeds(seeds)


def run_point(
    point: Point,
    seeds: np.ndarray,
    timeline: Timeline,
    options: Options,
    progress: bool | None,
    noise: np.ndarray | None = None,
    precision: float | None = None,
) -> dict[str, Any]:
    """Run one checked point on these seeds, or on as many as the precision takes. Returns the fields of its result."""
    precision = checked_precision(precision)
    advise([point], int(timeline.ends[0]), stacklevel=5)
    batch = Batch.of([point], timeline, np.zeros(len(seeds), np.int32), seeds)
    risk = AbortRisk(lambda _, member: AbortRule.of(*point, member), 1, timeline, batch.shapes.plants)

    def run(start: int, stop: int, unit: str = "runs") -> Outcome:
        """Every round has the width of the whole job, so that one program serves them all."""
        part = dataclasses.replace(batch, point=batch.point[start:stop], seeds=seeds[start:stop])
        share = -(-len(seeds) // side_by_side(workers(options.devices)))
        with progress_bar(stop - start, progress, unit) as bar:
            (outcome,) = run_batches([(part, share)], options, bar.update, noise)
        risk.see(0, outcome)
        return outcome

    def fields(outcome: Outcome) -> dict[str, Any]:
        return {
            "seeds": seeds[: len(outcome["status"])].copy(),
            "times": timeline.times,
            "epoch_ends": timeline.recorded_ends,
            "records": records_in(outcome),
            "warning_sign": risk.warning_sign(),
            "abort_regret": risk.abort_regret()[0],
            **{name: values for name, values in outcome.items() if not name.startswith(RECORD)},
        }

    if precision is None:
        return fields(run(0, len(seeds)))
    so_far: Outcome = {}
    for start, stop in itertools.pairwise([0, *rounds(len(seeds))]):
        new = run(start, stop, f"runs that make {stop:,} seeds")
        so_far = {name: np.concatenate([so_far.get(name, values[:0]), values]) for name, values in new.items()}
        if not needs_more(last := last_row(Result(**fields(so_far)), denoised=True), precision):
            break
    if width_of(last) > precision:
        warnings.warn(f"precision={precision:g} was not reached: {shortfall(last, stop, precision)}", stacklevel=4)
    return fields(so_far)
