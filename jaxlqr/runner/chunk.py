"""Runs one chunk of runs to the end, in calls that are short enough for progress and Ctrl-C."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from jaxlqr.core import resumable
from jaxlqr.core.algorithm import Run
from jaxlqr.core.report import as_fields
from jaxlqr.core.resumable import Log, Program
from jaxlqr.core.setting import Case, Method
from jaxlqr.core.stepping import Stepping
from jaxlqr.core.timeline import PASSED_WITHIN
from jaxlqr.core.watching import Trajectory
from jaxlqr.learners.protocols import has_own_pace
from jaxlqr.results.fields import RECORD, Outcome
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.compiling import compiled
from jaxlqr.runner.devices import Tick
from jaxlqr.runner.options import Options

FEW_CHECKPOINTS = 64  # more than doubling epochs can make
_MOST_CHECKPOINTS = 4096  # in one window
_MOST_PASSING = 8  # likewise, if each has the regrets of many steps
_LOG_BYTES = 2**25
_TRAJECTORY_BYTES = 2**22  # in one call
_HEADER = 3  # numbers before the runs' times in what `resume` says of its progress

_warm: set[Hashable] = set()
_warming = threading.Lock()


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
    passing = timeline.is_dense and not (method.leap or batch.outline.plants or own_pace)
    row = 8 * (runs * (7 + du * dx) + width * sum(math.prod(shape) for _, shape in batch.outline.records))
    most = int(np.clip(_LOG_BYTES // row, 1, _MOST_PASSING if passing else _MOST_CHECKPOINTS))
    checkpoints = min(most, FEW_CHECKPOINTS) if few else most
    epochs = min(most, FEW_CHECKPOINTS) if timeline.epochs <= FEW_CHECKPOINTS else most
    kept = int(np.clip(_TRAJECTORY_BYTES // (8 * runs * (dx + du)), 256, 8192)) * options.trajectory
    allowance = allowance_for(platform, dx + du, runs)
    return Program(method, batch.own_plants, batch.own_learners, checkpoints, epochs, allowance, kept, passing)


class Chunk:
    """Some `rows` of a batch, filled up with copies to the compiled `width`, on `recorded` noise if there is any."""

    def __init__(
        self,
        batch: Batch,
        options: Options,
        rows: Sequence[int],
        width: int,
        recorded: np.ndarray | None,
        device: jax.Device,
    ) -> None:
        self._rows, self._timeline, self._device = slice(rows[0], rows[-1] + 1), batch.timeline, device
        self._runs, self._program = len(rows), program_for(batch, options, width, device.platform)
        self._padded, self._plants, self._recorded = np.resize(rows, width), batch.outline.plants, recorded
        self._case = batch.case(self._padded)
        if recorded is not None:  # it is added to the state as it is
            plant = self._case.plant
            identity = np.broadcast_to(np.eye(batch.sizes[0]), plant.noise_factor.shape)
            self._case = self._case._replace(plant=plant._replace(noise_factor=identity))
        real = (np.arange(width) < len(rows)).reshape(width, *[1] * bool(self._plants))
        self._first = np.array(batch.timeline.span(0)), np.int64(options.step_budget), real
        self._look = batch.timeline.first_look(batch.learners.first_look if self._plants else 0)
        self._times = np.zeros(width * (self._plants or 1), np.int64)
        self._done = 0.0  # runs' worth of work

    def run(self, outcome: Outcome, tick: Tick) -> None:
        """Fill in these rows of the outcome. The device must be JAX's default."""
        timeline, size, passing = self._timeline, self._program.checkpoints, self._program.passing
        stops = timeline.stops if passing else np.arange(len(timeline.times))
        own = {name: values[self._rows] for name, values in outcome.items()}
        self._warm_up()
        self._case, run, log = self._start()(self._case, *self._first, program=self._program)
        looks = np.searchsorted(timeline.times, self._look[:, 0], "right").tolist()
        for first, last in itertools.pairwise(sorted({*range(0, len(stops), size), *looks, len(stops)})):
            if first in looks:
                run, log = self._through(self._look, run, log, own, tick)
            window = timeline.passing(slice(first, last)) if passing else timeline.checkpoints[first:last]
            run, log = self._through(window, run, log, own, tick)
            self._keep_log(own, log, window, stops[first:last])
        for name in ("status", "abort_time"):
            own[name][:] = jax.device_get(getattr(run.control, name))[: self._runs]
        tick(self._runs - self._done)

    def _start(self) -> jax.stages.Wrapped:
        return compiled(resumable.start, self._device.platform, "program")

    def _resume(
        self, case: Case, run: Run, log: Log, window: np.ndarray, progress: Array | np.ndarray
    ) -> tuple[Run, Log, Array, Trajectory | None]:
        if self._recorded is not None:
            steps = np.minimum(self._times[:, None] + np.arange(self._program.trajectory), self._recorded.shape[1] - 1)
            ahead: dict = {"recorded": self._recorded[self._padded[:, None], steps], "recorded_from": self._times}
            case = case._replace(source=case.source._replace(**ahead))
        resume = compiled(resumable.resume, self._device.platform, "program", donate="log")
        return resume(case, run, log, window, progress, program=self._program)

    def _open(self, checkpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The window, with a time of 0 after its last checkpoint; and the progress at its start."""
        window = np.zeros((self._program.checkpoints + 1, 8 + PASSED_WITHIN * self._program.passing), np.int64)
        window[: len(checkpoints), : checkpoints.shape[1]] = checkpoints
        return window, np.zeros(_HEADER + len(self._times), np.int64)

    def _warm_up(self) -> None:
        """The first thread to need a program compiles it, by running it on an empty window. The others wait."""
        leaves, structure = jax.tree.flatten(self._case)
        shapes = tuple((a.shape, a.dtype) for a in leaves)
        signature = self._program, self._device, self._recorded is None, structure, shapes
        if signature in _warm or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return
        with _warming, ThreadPoolExecutor(1) as pool:
            if signature not in _warm:
                # Side by side: compiling the first needs no Python, and tracing the second little else.
                lowered = self._start().lower(self._case, *self._first, program=self._program)
                pool.submit(lowered.compile)
                case, run, log = jax.tree.map(_zeros, lowered.out_info)
                self._resume(case, run, log, *self._open(self._timeline.checkpoints[:0]))
                _warm.add(signature)

    def _through(self, checkpoints: np.ndarray, run: Run, log: Log, own: Outcome, tick: Tick) -> tuple[Run, Log]:
        progress: Array | np.ndarray
        window, progress = self._open(checkpoints)
        while True:
            after, log, reached, trajectory = self._resume(self._case, run, log, window, progress)
            (passed, _, unsolved), times = np.split(jax.device_get(reached), [_HEADER])
            if unsolved and not self._program.method.thorough:  # so only the few jobs that need those compile them
                method = dataclasses.replace(self._program.method, thorough=True)
                self._program = dataclasses.replace(self._program, method=method)
                self._warm_up()
                continue
            self._times = times
            if trajectory is not None:
                self._keep_steps(own, *jax.device_get((trajectory, after.x)))
            self._show_progress(tick)
            if passed == len(checkpoints):
                return after, log
            run, progress = after, reached

    def _show_progress(self, tick: Tick) -> None:
        clock = np.log1p if self._program.method.leap else np.asarray  # a leap's work does not grow with its length
        plants = self._plants or 1
        done = float(clock(self._times[: self._runs * plants]).sum() / clock(self._timeline.horizon)) / plants
        tick(done - self._done)
        self._done = done

    def _keep_steps(self, own: Outcome, trajectory: Trajectory, x: np.ndarray) -> None:
        states, inputs = trajectory.states_and_inputs(x.shape[1])
        for row, (first, last) in enumerate(zip(trajectory.first[: self._runs], self._times, strict=False)):
            steps = min(last - first, inputs.shape[1])
            own["states"][row, first : first + steps + 1] = states[row, : steps + 1]
            own["inputs"][row, first : first + steps] = inputs[row, :steps]
            own["states"][row, last] = x[row]  # a leap may have ended beyond the window

    def _keep_log(self, own: Outcome, log: Log, window: np.ndarray, stops: np.ndarray) -> None:
        """`stops` are the positions of the window's checkpoints among all times."""
        regrets, reports, passed = jax.device_get(log)
        first, last = np.searchsorted(self._timeline.epoch_positions, [stops[0], stops[-1] + 1])
        fields, records = as_fields(jax.tree.map(lambda a: a[: last - first], reports), fleet=self._plants > 0)
        axis = 2 if self._plants else 1  # of time in the result; a fleet's records have no axis over its plants
        for i, name in enumerate(("regret", "denoised_regret")):
            np.moveaxis(own[name], axis, 0)[stops] = regrets[: len(stops), : self._runs, ..., i]
            for row, stop in enumerate(stops if passed else ()):
                steps = np.flatnonzero(window[row, -PASSED_WITHIN:])
                count, found = len(steps), passed.regrets[row, : self._runs, :, i]
                is_range = count and steps[-1] == count - 1  # which is copied several times as fast
                own[name][:, stop - count : stop] = found[:, :count] if is_range else found[:, steps]
        for name, values in fields.items():
            np.moveaxis(own[name], axis, 0)[first:last] = values[:, : self._runs]
        for name, values in records.items():
            np.moveaxis(own[RECORD + name], 1, 0)[first:last] = values[:, : self._runs]


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    """Made on the host, which compiles nothing; unless it is a random key in a learner's state."""
    return jax.device_put((np if isinstance(like.dtype, np.dtype) else jax.numpy).zeros(like.shape, like.dtype))
