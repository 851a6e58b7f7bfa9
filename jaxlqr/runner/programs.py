"""The programs that take a chunk through its run: with the learner inside the loop, or outside it.

Making either kind traces what is new, and leaves XLA at work. Their methods wait for that.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxlqr._tracing import Tree
from jaxlqr.compiling.programs import compiled
from jaxlqr.compiling.stamps import stamped
from jaxlqr.compiling.traces import Trace
from jaxlqr.core import learner_outside, resumable
from jaxlqr.core.by_walking import STEPS_IN_JAX
from jaxlqr.core.case import Case, Method
from jaxlqr.core.learning import Update, UpdateRequest
from jaxlqr.core.resumable import LoopSettings, Paused, Progress, WindowLog
from jaxlqr.core.schedules import WATCHED
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.learners.base import Learner
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.runner.code import UsersCode

BEGINNING = np.zeros(2, np.int64)  # the position at which a window starts
First = tuple[np.ndarray, np.int64, np.ndarray]  # the first epoch, the step budget, and which runs are real


class ChunkState(NamedTuple):
    now: Paused
    held: learner_outside.Held | None = None
    request: UpdateRequest | None = None  # that the runs wait on


def _with_stamp(case: Case, stamp: Trace | None) -> Case:
    if case.fleet is None:
        return case._replace(learner=stamped(case.learner, stamp))
    return case._replace(fleet=stamped(case.fleet, stamp))


class LearnerInside:
    """One loop holds all the rules and the learner. It is the quickest to run, and each learner compiles it anew."""

    def __init__(
        self, case: Case, first: First, settings: LoopSettings, device: jax.Device, tuned: bool, is_linear: bool
    ) -> None:
        self.case, self.settings, self._first = case, settings, first
        self._hot = () if is_linear else (STEPS_IN_JAX, WATCHED.name)
        self._compiled = functools.partial(compiled, device=device, tuned=tuned)
        control, self._no_update = self._from_learner()
        self._start = self._compiled(resumable.start, case, control, *first, settings=settings)
        self._make(self._start.outputs[0])

    def _from_learner(self) -> tuple[Tree, Tree]:
        """The shapes of the control and the update that the host hands to the loop, if it does."""
        return None, None

    def _make(self, case: Case) -> None:
        given = case, *self._start.outputs[1:], self._no_update, self.settings.window(np.zeros((0, 0))), BEGINNING
        self._resume = self._compiled(resumable.resume, *given, donate="log", hot=self._hot, settings=self.settings)

    def start(self) -> tuple[ChunkState, WindowLog]:
        self.case, now, log = self._start(self.case, None, *self._first)
        return ChunkState(now), log

    def resume(
        self, state: ChunkState, log: WindowLog, window: np.ndarray, position: np.ndarray
    ) -> tuple[ChunkState, WindowLog, Progress, Trajectory | None]:
        now, log, _, progress, trajectory = self._resume(self.case, state.now, log, None, window, position)
        return ChunkState(now), log, Progress.of(progress), trajectory

    def add_thorough_solvers(self, code: UsersCode) -> None:
        if self.settings.method.thorough:
            return
        self.settings = dataclasses.replace(
            self.settings, method=dataclasses.replace(self.settings.method, thorough=True)
        )
        self.case = _with_stamp(self.case, code.thorough)
        self._make(self.case)

    def fetch(self, log: WindowLog) -> WindowLog:
        return jax.device_get(log)


class LearnerOutside(LearnerInside):
    """The loop returns to the host for each update. So all learners share it, and each compiles only itself."""

    def __init__(
        self,
        case: Case,
        first: First,
        settings: LoopSettings,
        device: jax.Device,
        tuned: bool,
        is_linear: bool,
        stand_ins: tuple[Learner, bool],
    ) -> None:
        """`stand_ins` are those of the runs, and whether each run has its own."""
        self._own = Case(case.plant.first.for_learner, case.learner, NoiseSource(case.source.key))
        self._axes = settings.axes
        self._method = dataclasses.replace(settings.method, stepping=Stepping(), leap=False)
        self._records: dict[int, dict[str, jax.Array]] = {}  # at the end of each epoch of the window
        method = Method(settings.method.stepping, learner_outside.NO_SHAPES, settings.method.leap)
        settings = dataclasses.replace(settings, method=method, own_learners=stand_ins[1], learner_outside=True)
        super().__init__(case._replace(learner=stand_ins[0]), first, settings, device, tuned, is_linear)
        self._make_updates(self._begin.outputs[0])

    def _from_learner(self) -> tuple[Tree, Tree]:
        given = self._own, self._first[0]
        self._begin = self._compiled(learner_outside.first, *given, tuned=False, method=self._method, axes=self._axes)
        return self._begin.outputs[2:]

    def _make_updates(self, case: Case) -> None:
        given = case, self._begin.outputs[1], self._resume.outputs[2]
        self._next_updates = self._compiled(learner_outside.next_updates, *given, method=self._method, axes=self._axes)

    def start(self) -> tuple[ChunkState, WindowLog]:
        self._own, held, control, self._no_update = self._begin(self._own, self._first[0])
        self.case, now, log = self._start(self.case, control, *self._first)
        return ChunkState(now, held), log

    def resume(
        self, state: ChunkState, log: WindowLog, window: np.ndarray, position: np.ndarray
    ) -> tuple[ChunkState, WindowLog, Progress, Trajectory | None]:
        held, update = self._pending_update(state)
        now, log, request, packed, trajectory = self._resume(self.case, state.now, log, update, window, position)
        progress = Progress.of(packed)
        self._records |= dict.fromkeys(range(position[1], progress.position[1]), held.records)
        return ChunkState(now, held, request if progress.waiting else None), log, progress, trajectory

    def _pending_update(self, state: ChunkState) -> tuple[learner_outside.Held, Update]:
        assert state.held is not None
        return self._next_updates(self._own, *state[1:]) if state.request else (state.held, self._no_update)

    def add_thorough_solvers(self, code: UsersCode) -> None:
        if self._method.thorough:
            return
        self._method = dataclasses.replace(self._method, thorough=True)
        self._own = _with_stamp(self._own, code.thorough)
        self._make_updates(self._own)

    def fetch(self, log: WindowLog) -> WindowLog:
        log, rows, self._records = jax.device_get(log), [self._records[i] for i in sorted(self._records)], {}
        records = jax.tree.map(lambda *each: np.stack(each), *rows) if rows else {}
        return log._replace(reports=log.reports._replace(records=records))
