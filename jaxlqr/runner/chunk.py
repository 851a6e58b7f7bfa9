"""Runs one chunk of runs to the end, in calls that are short enough for progress and Ctrl-C."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxlqr.compiling.programs import is_debugging
from jaxlqr.core.case import Case
from jaxlqr.core.report import as_fields
from jaxlqr.core.resumable import Progress, WindowLog
from jaxlqr.core.timeline import DENSE_WINDOW
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.model.plant import SolvedPlant
from jaxlqr.results.fields import RECORD, Outcome
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.devices import Tick
from jaxlqr.runner.programs import BEGINNING, ChunkState, LearnerInside, LearnerOutside
from jaxlqr.runner.strategy import Solvers, effort_for, settings_for


def _for_recorded_noise(plant: SolvedPlant) -> SolvedPlant:
    """The plant with a noise factor of I, since recorded noise is added to the state as it is."""
    return plant._replace(noise_factor=np.broadcast_to(np.eye(plant.A.shape[-1]), plant.A.shape))


class RunningChunk:
    """Some `rows` of a batch, filled up with copies to the compiled `width`, on `recorded` noise if there is any.

    Making one starts to compile what it needs.
    """

    def __init__(
        self,
        batch: Batch,
        options: Options,
        rows: Sequence[int],
        width: int,
        recorded: np.ndarray | None,
        device: jax.Device,
    ) -> None:
        self._rows, self._code, self._solvers = slice(rows[0], rows[-1] + 1), batch.code, Solvers()
        self._timeline, self._with_early_updates = batch.timeline, batch.with_early_updates
        self._runs, self._settings = len(rows), settings_for(batch, options, width, device.platform)
        self._padded, self._plants, self._recorded = np.resize(rows, width), batch.shapes.plants, recorded
        self._times = np.zeros(width * (self._plants or 1), np.int64)
        self._view = batch.plants.first.linear.view
        self.done = 0.0  # runs' worth of work
        case = batch.case(self._padded)
        if recorded is not None:
            case = self._with_noise_ahead(case._replace(plant=case.plant.with_linear(_for_recorded_noise)))
        real = (np.arange(width) < len(rows)).reshape(width, *[1] * bool(self._plants))
        given = case, (np.array(batch.timeline.span(0)), np.int64(options.step_budget), real), self._settings, device
        learner_outside, tuned = effort_for(batch, options, width)
        if learner_outside and not is_debugging():  # which would take a quick solver's NaN for a fault
            self._programs: LearnerInside = LearnerOutside(
                *given, tuned, batch.is_linear, batch.stand_ins(self._padded)
            )
        else:
            self._programs = LearnerInside(*given, tuned, batch.is_linear)

    def run(self, outcome: Outcome, tick: Tick) -> None:
        """Fill in these rows of the outcome. The device must be JAX's default."""
        timeline, size, dense = self._with_early_updates, self._settings.checkpoints, self._settings.dense
        own = {name: values[self._rows] for name, values in outcome.items()}
        state, log = self._programs.start()
        for first in range(0, len(timeline.stops if dense else timeline.times), size):
            rows = slice(first, first + size)
            window = timeline.dense_rows(rows) if dense else timeline.checkpoints[rows]
            state, log = self._through(window, state, log, own, tick)
            self._keep_log(own, self._programs.fetch(log), window)
        for name in ("status", "abort_time"):
            own[name][:] = np.asarray(getattr(state.now.run.control, name))[: self._runs]
        tick(self._runs - self.done)

    def _with_noise_ahead(self, case: Case) -> Case:
        """The recorded noise that the next call may need."""
        if self._recorded is None:
            return case
        steps = np.minimum(self._times[:, None] + np.arange(self._settings.trajectory), self._recorded.shape[1] - 1)
        rows, (dx, du) = self._recorded[self._padded[:, None], steps], case.plant.first.linear.B.shape[-2:]
        if older := dx + du - rows.shape[2]:  # entries of a history, which get no noise
            rows = np.insert(rows, [rows.shape[2] - du] * older, 0, axis=2)
        ahead: dict = {"recorded": rows, "recorded_from": self._times}
        return case._replace(source=case.source._replace(**ahead))

    def _through(
        self, checkpoints: np.ndarray, state: ChunkState, log: WindowLog, own: Outcome, tick: Tick
    ) -> tuple[ChunkState, WindowLog]:
        """Call the loop until all runs have passed this window of checkpoints."""
        programs, window, position = self._programs, self._settings.window(checkpoints), BEGINNING

        def resume(thorough: bool) -> tuple[ChunkState, Progress, Trajectory | None]:
            nonlocal log  # a call takes over its memory
            if thorough:
                programs.add_thorough_solvers(self._code)
            after, log, progress, trajectory = programs.resume(state, log, window, position)
            return after, progress, trajectory

        while position[0] < len(checkpoints):
            programs.case = self._with_noise_ahead(programs.case)
            after, progress, trajectory = self._solvers.call(resume, lambda found: found[1].unsolved)
            state, position, self._times = after, progress.position, progress.times
            if trajectory is not None:
                self._keep_steps(own, *jax.device_get((trajectory, state.now.run.x)))
            self._show_progress(tick)
        return state, log

    def _show_progress(self, tick: Tick) -> None:
        clock = np.log1p if self._settings.method.leap else np.asarray  # a leap's work does not grow with its length
        plants = self._plants or 1
        done = float(clock(self._times[: self._runs * plants]).sum() / clock(self._timeline.horizon)) / plants
        tick(done - self.done)
        self.done = done

    def _keep_steps(self, own: Outcome, trajectory: Trajectory, x: np.ndarray) -> None:
        """Copy a call's states and inputs into the outcome."""
        x = self._view.seen(x.T).T
        states, inputs = trajectory.states_and_inputs(x.shape[1])
        for row, (first, last) in enumerate(zip(trajectory.first[: self._runs], self._times, strict=False)):
            steps, known = min(last - first, inputs.shape[1]), int(first > 0)  # the last call gave the first state
            own["states"][row, first + known : first + steps + 1] = states[row, known : steps + 1]
            own["inputs"][row, first : first + steps] = inputs[row, :steps]
            own["states"][row, last] = x[row]  # a leap may have ended beyond the window

    def _keep_log(self, own: Outcome, log: WindowLog, window: np.ndarray) -> None:
        """Copy a window's regrets and reports into the outcome."""
        (regrets, reports, dense), times = log, window[:, 0]
        stops = np.searchsorted(self._timeline.times, times)
        kept = np.flatnonzero(self._timeline.times[stops] == times)  # nobody asked for regret at an early update
        first, last = np.searchsorted(self._timeline.recorded_ends, [times[0], times[-1] + 1])
        fields, records = as_fields(jax.tree.map(lambda a: a[: last - first], reports), self._settings.method.learner)
        axis = 2 if self._plants else 1  # of time in the result; a fleet's records have no axis over its plants
        for i, name in enumerate(("regret", "denoised_regret")):
            np.moveaxis(own[name], axis, 0)[stops[kept]] = regrets[..., i][kept, : self._runs]
            if dense is None:
                continue
            for row, stop in enumerate(stops):
                steps = np.flatnonzero(window[row, -DENSE_WINDOW:])
                count, found = len(steps), dense[row, : self._runs, :, i]
                is_range = count and steps[-1] == count - 1  # which is copied several times as fast
                own[name][:, stop - count : stop] = found[:, :count] if is_range else found[:, steps]
        for name, values in fields.items():
            np.moveaxis(own[name], axis, 0)[first:last] = values[:, : self._runs]
        for name, values in records.items():
            np.moveaxis(own[RECORD + name], 1, 0)[first:last] = values[:, : self._runs]
