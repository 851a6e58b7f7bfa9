"""Runs one chunk of runs to the end, in calls that are short enough for progress and Ctrl-C."""

import dataclasses
import itertools
import math
import threading
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlqr.core import resumable
from jaxlqr.core.resumable import Log, Place, Program
from jaxlqr.core.state import Case, Method, Run, nan_for_none
from jaxlqr.core.stepping.layout import NARROW, SMALL_PLANT, Stepping, widest
from jaxlqr.core.timeline import Timeline
from jaxlqr.linalg.kernels import SMALL
from jaxlqr.results.fields import RECORD, Outcome
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.compiling import compiled
from jaxlqr.runner.devices import Tick
from jaxlqr.runner.options import Options

_FEW_MARKS = 64  # more than doubling epochs can make
_LOG_BYTES = 2**25
_MOST_MARKS = 4096

_warm: set[Hashable] = set()
_warming = threading.Lock()


def room_for(steps: int) -> int:
    """A power of two, so that another horizon seldom compiles again."""
    return max(1024, 1 << (steps - 1).bit_length())


def steps_per_call(platform: str, dx: int, du: int, runs: int) -> int:
    """About a tenth of a second's work, so that the host soon sees progress and Ctrl-C."""
    if platform != "cpu":
        return 2**15
    return 256 * max(1, 2**19 // (max(runs, NARROW) * (dx + du) * max(dx + du, 4)))


def is_roomy(sizes: tuple[int, int], timeline: Timeline, options: Options) -> bool:
    """Whether a chunk that is mostly filler costs little, so that one compiled width serves any number of runs."""
    return sum(sizes) <= SMALL_PLANT and len(timeline.times) <= _FEW_MARKS and not options.trajectory


def program_for(batch: Batch, options: Options, width: int, platform: str) -> Program:
    (dx, du), leap, timeline = batch.sizes, options.method == "leap", batch.timeline
    method = Method(
        Stepping(
            batch.noise, options.dtype, options.block_size, sparse=leap or is_roomy(batch.sizes, timeline, options)
        ),
        batch.outline,
        leap,
        trajectory=room_for(timeline.horizon) if options.trajectory else 0,
        thorough=False,
        one_by_one=batch.outline.calls_lapack and platform == "cpu",
    )
    runs = width * (batch.outline.plants or 1)
    row = 8 * (runs * (5 + du * dx) + width * sum(math.prod(shape) for _, shape in batch.outline.records))
    many = int(np.clip(_LOG_BYTES // row, 1, _MOST_MARKS))
    marks, epochs = (min(many, _FEW_MARKS) if n <= _FEW_MARKS else many for n in (len(timeline.times), timeline.epochs))
    # With many marks, launching each small operation on its own would take most of the time.
    plain = (
        batch.outline.fits_one_kernel
        and dx + du <= SMALL
        and not (leap or options.trajectory or batch.outline.own_pace)
    )
    usual = width <= widest(platform, dx, du) and options.block_size is None  # or stepping would call libraries
    fused = platform == "cpu" and plain and usual and len(timeline.times) > _FEW_MARKS
    return Program(
        method, batch.own_plants, batch.own_learners, marks, epochs, steps_per_call(platform, dx, du, runs), fused
    )


class Chunk:
    """Some `rows` of a batch, filled up with copies to the compiled `width`, on `given` noise if there is any."""

    def __init__(
        self,
        batch: Batch,
        options: Options,
        rows: Sequence[int],
        width: int,
        given: np.ndarray | None,
        device: jax.Device,
    ) -> None:
        self._rows, self._timeline, self._device = slice(rows[0], rows[-1] + 1), batch.timeline, device
        self._runs, self._program = len(rows), program_for(batch, options, width, device.platform)
        self._case, self._plants = batch.case(padded := np.resize(rows, width)), batch.outline.plants
        if given is not None:
            tape = np.zeros((width, room_for(given.shape[1]), given.shape[2]))
            tape[: len(rows), : given.shape[1]] = given[self._rows]
            plant, learner, source, _ = self._case
            plant = plant._replace(noise_factor=np.broadcast_to(np.eye(batch.sizes[0]), plant.noise_factor.shape))
            self._case = Case(plant, learner, source._replace(given=tape, row=padded - rows[0]))
        self._real = len(rows) * (self._plants or 1)
        self._first = np.array(batch.timeline.span(0)), np.int64(options.step_budget), np.int64(self._real)
        self._look = batch.timeline.first_look(batch.learners.first_look if self._plants else 0)
        self._done = 0.0  # runs' worth of work

    def run(self, outcome: Outcome, tick: Tick) -> None:
        """Fill in these rows of the outcome. The device must be JAX's default."""
        marks, size = self._timeline.marks, self._program.marks
        self._warm_up()
        self._case, run, log = self._start()
        looks = np.searchsorted(self._timeline.times, self._look[:, 0], "right").tolist()
        for first, stop in itertools.pairwise(sorted({*range(0, len(marks), size), *looks, len(marks)})):
            if first in looks:
                run, log = self._through(self._look, run, log, tick)
            run, log = self._through(marks[times := slice(first, stop)], run, log, tick)
            self._keep(
                outcome, log, times, slice(*np.searchsorted(self._timeline.epoch_marks, [times.start, times.stop]))
            )
        ending = {"status": run.status, "abort_time": run.abort_time} | (
            run.trajectory._asdict() if run.trajectory else {}
        )
        for name, values in jax.device_get(ending).items():
            wanted = self._by_row(name, values)[:, *map(slice, outcome[name].shape[1:])]
            outcome[name][self._rows] = nan_for_none(wanted)
        tick(self._runs - self._done)

    def _start(self) -> tuple[Case, Run, Log]:
        return compiled(resumable.start, self._device.platform, "program")(
            self._case, *self._first, program=self._program
        )

    def _resume(self, case: Case, run: Run, log: Log, marks: Any, place: Any) -> tuple[Run, Log, Any]:
        large = sum(case.plant.B.shape[-2:]) > SMALL_PLANT
        resume = compiled(resumable.resume, self._device.platform, "program", large=large, donate="log")
        return resume(case, run, log, marks, place, program=self._program)

    def _open(self, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The window, with a time of 0 after its last mark; and the place where it begins."""
        marks = np.zeros((self._program.marks + 1, window.shape[1]), np.int64)
        marks[: len(window)] = window
        return marks, np.zeros(len(Place._fields) + self._case.source.key.shape[-1], np.int64)

    def _warm_up(self) -> None:
        """The first thread to need a program compiles it, by running it for no marks. The others wait."""
        leaves, structure = jax.tree.flatten(self._case)
        signature = (self._program, self._device, structure, *((a.shape, a.dtype) for a in leaves))
        if signature in _warm or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return
        with _warming:
            if signature not in _warm:
                self._compile()
                _warm.add(signature)

    def _compile(self) -> None:
        """Both programs side by side: compiling the first needs no Python, and tracing the second little else."""
        start = compiled(resumable.start, self._device.platform, "program")
        lowered = start.lower(self._case, *self._first, program=self._program)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lowered.compile)
            case, run, log = jax.tree.map(_zeros, lowered.out_info)
            self._resume(case, run, log, *self._open(self._timeline.marks[:0]))

    def _through(self, window: np.ndarray, run: Run, log: Log, tick: Tick) -> tuple[Run, Log]:
        marks, place = self._open(window)
        while True:
            after, log, reached = self._resume(self._case, run, log, marks, place)
            numbers, times = np.split(jax.device_get(reached), [len(Place._fields)])
            if Place(*numbers).unsolved:  # few jobs need the thorough solvers, so only those compile them
                method = dataclasses.replace(self._program.method, thorough=True)
                self._program = dataclasses.replace(self._program, method=method, fused=False)
                self._warm_up()
                continue
            self._report(times[: self._real], tick)
            if Place(*numbers).mark == len(window):
                return after, log
            run, place = after, reached

    def _report(self, times: np.ndarray, tick: Tick) -> None:
        clock = np.log1p if self._program.method.leap else np.asarray  # a leap's work does not grow with its length
        done = float(clock(times).sum() / clock(self._timeline.horizon)) / (self._plants or 1)
        tick(done - self._done)
        self._done = done

    def _by_plant(self, name: str) -> bool:
        return self._plants > 0 and not name.startswith(RECORD)

    def _by_row(self, name: str, values: np.ndarray) -> np.ndarray:
        """With the runs first and no filler; and in a fleet, the plants next."""
        values = np.moveaxis(values, -1, 0)
        if self._by_plant(name):
            values = values.reshape(len(values) // self._plants, self._plants, *values.shape[1:])
        return values[: self._runs]

    def _keep(self, outcome: Outcome, log: Log, times: slice, epochs: slice) -> None:
        regrets, reports, _ = jax.device_get(log)

        def copy(name: str, columns: slice, values: np.ndarray) -> None:
            found = self._by_row(name, values[: columns.stop - columns.start])
            outcome[name][self._rows, *[slice(None)] * self._by_plant(name), columns] = found

        copy("regret", times, regrets.realised)
        copy("denoised_regret", times, regrets.denoised)
        found = reports._asdict()
        found |= {RECORD + name: values for name, values in found.pop("records").items()}
        for name, values in found.items():
            copy(name, epochs, values if name == "excess_cost" else nan_for_none(values[: epochs.stop - epochs.start]))


def _zeros(like: Any) -> jax.Array:
    """Made on the host, which compiles nothing; unless it is a random key in a learner's state."""
    return jax.device_put((np if isinstance(like.dtype, np.dtype) else jax.numpy).zeros(like.shape, like.dtype))
