"""Chooses what to compile for a job. The choice follows from the job alone, so its bits never depend on a cache."""

import math
from typing import NamedTuple

import numpy as np

from jaxlqr.core.resumable import Program
from jaxlqr.core.setting import Method
from jaxlqr.core.stepping import Stepping
from jaxlqr.learners.traits import has_own_pace
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.options import Options

FEW_CHECKPOINTS = 64  # more than doubling epochs can make
_MOST_CHECKPOINTS = 4096  # in one window
_MOST_PASSING = 8  # likewise, if each has the regrets of many steps
_LOG_BYTES = 2**25
_TRAJECTORY_BYTES = 2**22  # in one call
_BRIEF_WORK = 2**14  # updates of a small plant's runs. Untuned, each takes from 3 to 150 microseconds more
_FEW_CALLS = 1024  # from the host, of half a millisecond each


def allowance_for(platform: str, size: int, runs: int) -> int:
    """Each run's steps in one call: about a tenth of a second's work, for a plant whose dx + du is this size."""
    return 2**15 if platform != "cpu" else 256 * max(1, 2**20 // (max(runs, 16) * size * max(size, 8)))


def program_for(batch: Batch, options: Options, width: int, platform: str) -> Program:
    (dx, du), timeline, runs = batch.sizes, batch.timeline, width * (batch.outline.plants or 1)
    own_pace, few = has_own_pace(batch.learners), len(timeline.times) <= FEW_CHECKPOINTS
    # Few runs are due at once with a trigger, and with few checkpoints a chunk may be mostly filler.
    group = 32 if own_pace else 64 if few else width
    method = Method(
        Stepping(batch.noise, options.dtype, options.block_size),
        batch.outline,
        leap=options.method == "leap",
        thorough=False,
        one_by_one=batch.outline.calls_lapack and platform == "cpu",
        group=group if platform == "cpu" and group < width else 0,
    )
    passing = timeline.is_dense and batch.is_linear and not (method.leap or batch.outline.plants or own_pace)
    row = 8 * (runs * (7 + du * dx) + width * sum(math.prod(shape) for _, shape in batch.outline.records))
    most = int(np.clip(_LOG_BYTES // row, 1, _MOST_PASSING if passing else _MOST_CHECKPOINTS))
    checkpoints = min(most, FEW_CHECKPOINTS) if few else most
    epochs = min(most, FEW_CHECKPOINTS) if timeline.epochs <= FEW_CHECKPOINTS else most
    kept = int(np.clip(_TRAJECTORY_BYTES // (8 * runs * (dx + du)), 256, 8192)) * options.trajectory
    allowance = allowance_for(platform, dx + du, runs)
    return Program(
        method, batch.own_plants, batch.own_learners, batch.features[1], checkpoints, epochs, allowance, kept, passing
    )


class Effort(NamedTuple):
    """How much compiling a job repays."""

    apart: bool  # the host calls the learner, so that all learners share one loop
    tuned: bool  # XLA optimises the work between the kernels


def effort_for(batch: Batch, options: Options, width: int) -> Effort:
    """The number of steps hardly matters, since the kernels take them."""
    timeline, own_pace, leap = batch.timeline, has_own_pace(batch.learners), options.method == "leap"
    stops = timeline.horizon if own_pace else len(timeline.times)  # at the most
    few_calls = len(timeline.times) <= FEW_CHECKPOINTS and math.ceil(batch.total / width) * stops <= _FEW_CALLS
    work = stops * max(1, sum(batch.sizes) / 5) * (3 if leap else 1)
    if changes := batch.plants.changes:
        work += changes.ends.shape[-1]
    if options.trajectory:
        work += min(timeline.horizon, options.step_budget if leap else math.inf) / 16
    brief = few_calls and batch.total * work <= _BRIEF_WORK
    # A trigger's loop is costly to compile, and it seldom stops at every step.
    return Effort(apart=(brief or (few_calls and own_pace)) and not batch.outline.plants, tuned=not brief)
