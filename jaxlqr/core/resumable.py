"""A host's way to call `advance`: for a chunk of runs, in a loop that pauses when a call's work is done.

That lets the host show progress and stop in the middle of a long epoch. And since the checkpoints come as a window
of fixed size, other epochs need no other program. The first axis runs over the runs; or over fleets, and then plants.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import strongly_typed
from jaxlqr.core import fleet
from jaxlqr.core.algorithm import Run, advance, ask, begin, follow, is_behind, steps_allowed
from jaxlqr.core.control import Control
from jaxlqr.core.every_step import Passed
from jaxlqr.core.learning import Question, Update, first_control
from jaxlqr.core.report import EpochReport
from jaxlqr.core.setting import Case, Method
from jaxlqr.core.status import Status
from jaxlqr.core.timeline import PASSED_WITHIN, ROW, Checkpoint
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.core.types import Count, Flag, Span, Tree


def _axes(kind: Tree, **others: Tree) -> Tree:
    """For `vmap`: the first axis of each of this record's fields but these."""
    return kind(**dict.fromkeys(kind._fields, 0) | others)


@dataclasses.dataclass(frozen=True)
class Program:
    """All that the loop is compiled for, besides the shapes of its arguments."""

    method: Method
    own_plants: bool  # whether the case has a first axis over the runs there, or all share one
    own_learners: bool
    own_features: bool
    checkpoints: int  # the most in one window
    epochs: int
    allowance: int  # each run's work in one call, in steps
    trajectory: int  # the steps that a call can keep; 0 if it keeps none
    passing: bool  # whether some checkpoints are recorded in passing, and so have no row in the window

    def window(self, checkpoints: np.ndarray) -> np.ndarray:
        """These rows, and a time of 0 after the last."""
        window = np.zeros((self.checkpoints + 1, ROW + PASSED_WITHIN * self.passing), np.int64)
        window[: len(checkpoints), : checkpoints.shape[1]] = checkpoints
        return window

    @property
    def axes(self) -> Case:
        """Of a case, for `vmap`."""
        plants, learners, features = (
            0 if own else None for own in (self.own_plants, self.own_learners, self.own_features)
        )
        return _axes(Case, plant=plants, learner=learners, nonlinearity=plants, changes=plants, features=features)

    def over_runs(
        self, function: Callable[..., tuple[Run, EpochReport]], case: Case, *run: Run
    ) -> tuple[Run, EpochReport]:
        """Map a function of one run's case, and perhaps of its state."""
        if self.method.learner.plants:  # the plants share the learner, its state and its records
            report = _axes(EpochReport, records=None)
            state = _axes(Run, control=_axes(Control, learner_state=None), report=report)
            function = jax.vmap(function, (_axes(Case, fleet=None), *[state] * len(run)), (state, report), fleet.AXIS)
        return jax.vmap(function, (self.axes, *[0] * len(run)))(case, *run)


class Log(NamedTuple):
    """The results of a window. The first axis runs over its checkpoints, or over the epochs that end in it."""

    regrets: Array
    reports: EpochReport
    passed: Passed | None


class Place(NamedTuple):
    """How far the runs have come in their window."""

    checkpoint: Count
    epoch: Count


class Progress(NamedTuple):
    """What the host learns of a call."""

    place: np.ndarray  # the fields of a `Place`
    unsolved: bool  # some learner found no policy
    waiting: bool  # some run waits for the learner that is apart
    times: np.ndarray

    @classmethod
    def of(cls, packed: Array) -> Self:
        numbers = np.asarray(packed)
        return cls(numbers[:2], bool(numbers[2]), bool(numbers[3]), numbers[4:])


def start(
    case: Case, control: Control | None, first_epoch: Span, step_budget: Count, real: Array, program: Program
) -> tuple[Case, Run, Log]:
    """`control` is given if the learner is apart. Runs that are not `real` fill up the compiled shape, and never move.

    The case comes back too, which is the quickest way to put its many small arrays on the device.
    """

    def one(case: Case, given: Control | None = None) -> tuple[Run, EpochReport]:
        control = given or first_control(case, first_epoch, program.method)
        run = begin(case, control, step_budget, jnp.array(True), program.method)
        return run._replace(waiting=given and jnp.array(False)), run.report

    case = strongly_typed(case)
    run, report = jax.vmap(one, (program.axes, 0))(case, control) if control else program.over_runs(one, case)
    status = jnp.where(real, run.control.status, Status.STEP_BUDGET.value)
    run = run._replace(ended=run.ended | ~real, control=run.control._replace(status=status))
    if program.passing:
        run = run._replace(passed=Passed(jnp.zeros((*run.time.shape, PASSED_WITHIN, 2))))
    regrets, passed = _blank(program.checkpoints, (run.regrets, run.passed))
    return case, run, Log(regrets, _blank(program.epochs, report), passed)


def resume(
    case: Case, run: Run, log: Log, update: Update | None, window: Array, begun: Array, program: Program
) -> tuple[Run, Log, Question | None, Array, Trajectory | None]:
    """Go on through the window from the place `begun`, until a checkpoint has the time 0 or the runs pause.

    If the learner is apart, the runs that were waiting follow its `update`, and it is asked the next question.
    The array has the fields of a `Progress`, so that the host needs to fetch only one after each call.
    """

    def checkpoint_at(place: Place) -> Checkpoint:
        return Checkpoint.of(lax.dynamic_index_in_dim(window, place.checkpoint, keepdims=False))

    def go_on(carry: tuple[Run, Log, Place, Flag | None]) -> tuple[Run, Log, Place, Flag | None]:
        (run, log, place, answered), checkpoint = carry, checkpoint_at(carry[2])
        step = functools.partial(advance, checkpoint=checkpoint, method=program.method, answered=answered)
        run, report = program.over_runs(step, case, run)
        passed = run.passed and jax.vmap(Passed.after_end, (0, 0, 0, 0, None))(
            run.passed, run.ended, run.time, run.regrets, checkpoint
        )
        regrets, passed = _write((log.regrets, log.passed), place.checkpoint, (run.regrets, passed))
        log = Log(regrets, _write(log.reports, place.epoch, report), passed)
        arrived = ~is_behind(run, checkpoint).any()
        place = Place(
            place.checkpoint + arrived.astype(int), place.epoch + (arrived & checkpoint.ends_epoch).astype(int)
        )
        return run, log, place, None if answered is None else jnp.array(False)

    place, answered, question, waiting = Place(begun[0], begun[1]), None, None, jnp.array(False)
    if run.waiting is not None and update is not None:
        answered = run.waiting.any()
        run = jax.vmap(follow, (program.axes, 0, 0, 0, None))(case, run, run.waiting, update, checkpoint_at(place))
        run = run._replace(waiting=jnp.zeros_like(run.ended))
    run = run._replace(allowance=jnp.full_like(run.allowance, program.allowance))
    if program.trajectory:
        blank = jax.vmap(lambda time: Trajectory.blank(time, program.trajectory, sum(run.control.gain.shape[1:])))
        run = run._replace(trajectory=blank(run.time))
    run, log, place, _ = lax.while_loop(
        lambda now: (checkpoint_at(now[2]).time > 0) & (steps_allowed(now[0]) > 0).all(),
        go_on,
        (run, log, place, answered),
    )
    if run.waiting is not None:
        asked = functools.partial(ask, checkpoint=checkpoint_at(place), method=program.method)
        question, waiting = jax.vmap(asked, (program.axes, 0, 0))(case, run, run.waiting), run.waiting.any()
    progress = jnp.stack([*place, run.unsolved.any().astype(int), waiting.astype(int)])
    return run._replace(trajectory=None), log, question, jnp.concatenate([progress, run.time.ravel()]), run.trajectory


def _blank(rows: int, row: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), row)


def _write(rows: Tree, index: Count, row: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)
