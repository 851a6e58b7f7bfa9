"""Chooses what to compile for a job. The choice follows from the job alone, so its bits never depend on a cache."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxlqr.core.case import Method
from jaxlqr.core.resumable import LoopSettings
from jaxlqr.learners.stepwise import StepLearner
from jaxlqr.learners.traits import updates_off_schedule
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.walk import least_runs
from jaxlqr.model.history import HistoryView
from jaxlqr.model.kinds import ChangingArrays
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch

T = TypeVar("T")
FEW_CHECKPOINTS = 64  # more than doubling epochs can make
_MOST_CHECKPOINTS = 4096  # in one window
_MOST_DENSE = 8  # likewise, if each has the regrets of many steps
_LOG_BYTES = 2**25
_TRAJECTORY_BYTES = 2**22  # in one call
_BRIEF_WORK = 2**14  # updates of a small plant's runs. Untuned, each takes from 3 to 150 microseconds more
_FEW_CALLS = 1024  # from the host, of half a millisecond each


def work_per_call_for(platform: str, size: int, runs: int) -> int:
    """Each run's steps in one call: about a tenth of a second's work, for a plant whose dx + du is this size."""
    return 2**15 if platform != "cpu" else 256 * max(1, 2**20 // (max(runs, 16) * size * max(size, 8)))


def settings_for(batch: Batch, options: Options, width: int, platform: str) -> LoopSettings:
    """All that the loop is compiled for, given the job."""
    (dx, du), timeline, runs = batch.sizes, batch.timeline, width * (batch.shapes.plants or 1)
    off_schedule, few = updates_off_schedule(batch.learners), len(timeline.times) <= FEW_CHECKPOINTS
    # Few runs are due at once with a trigger, and with few checkpoints a chunk may be mostly filler.
    group = 32 if off_schedule else 64 if few else width
    walks = not batch.is_linear or off_schedule  # or else one program serves any number of steps
    generated = walks and batch.total >= least_runs(timeline.horizon) and not options.trajectory
    method = Method(
        Stepping(batch.noise, options.dtype, options.block_size, least_runs=1 if generated else math.inf),
        batch.shapes,
        leap=options.method == "leap",
        thorough=False,
        one_by_one=batch.shapes.calls_lapack and platform == "cpu",
        group=group if platform == "cpu" and group < width else 0,
    )
    dense = timeline.is_dense and batch.is_linear and not (method.leap or batch.shapes.plants or off_schedule)
    row = 8 * (runs * (7 + du * dx) + width * sum(math.prod(shape) for _, shape in batch.shapes.records))
    most = int(np.clip(_LOG_BYTES // row, 1, _MOST_DENSE if dense else _MOST_CHECKPOINTS))
    checkpoints = min(most, FEW_CHECKPOINTS) if few else most
    epochs = min(most, FEW_CHECKPOINTS) if timeline.epochs <= FEW_CHECKPOINTS else most
    kept = int(np.clip(_TRAJECTORY_BYTES // (8 * runs * (dx + du)), 256, 8192)) * options.trajectory
    work_per_call = work_per_call_for(platform, dx + du, runs)
    if platform == "cpu" and not walks and isinstance(batch.plants.first.linear.view, HistoryView):
        work_per_call *= max(1, (dx + du) // 5)  # a history's step grows with its size, and not with the square
    return LoopSettings(
        method, batch.own_plants, batch.own_learners, batch.features[1], checkpoints, epochs, work_per_call, kept, dense
    )


class Effort(NamedTuple):
    """How much compiling a job repays."""

    learner_outside: bool  # the host calls the learner, so that all learners share one loop
    tuned: bool  # XLA optimises the work between the kernels


def effort_for(batch: Batch, options: Options, width: int) -> Effort:
    """Choose how much to compile. The number of steps hardly matters, since the kernels take them."""
    timeline, off_schedule, leap = batch.timeline, updates_off_schedule(batch.learners), options.method == "leap"
    stops = timeline.horizon if off_schedule else len(timeline.times)  # at the most
    few_calls = len(timeline.times) <= FEW_CHECKPOINTS and math.ceil(batch.total / width) * stops <= _FEW_CALLS
    work = stops * max(1, sum(batch.sizes) / 5) * (3 if leap else 1)
    if isinstance(batch.plants, ChangingArrays):
        work += batch.plants.ends.shape[-1]
    if options.trajectory:
        work += min(timeline.horizon, options.step_budget if leap else math.inf) / 16
    brief = batch.total * work <= _BRIEF_WORK
    # A trigger's loop is costly to compile, and it seldom stops at every step.
    can_be_outside = not (batch.shapes.plants or isinstance(batch.learners, StepLearner))
    return Effort(learner_outside=can_be_outside and few_calls and (brief or off_schedule), tuned=not brief)


class Solvers:
    """Keeps the thorough solvers out of a job's programs until it needs them, since they take long to compile."""

    thorough = False

    def call(self, program: Callable[[bool], T], unsolved: Callable[[T], object]) -> T:
        """program(thorough). With the thorough solvers it makes the retry itself: see `decisions.with_retry`."""
        found = program(self.thorough)
        if self.thorough or not unsolved(found):
            return found
        self.thorough = True
        return program(True)
