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

from jaxlqr._tracing import Tree, strongly_typed
from jaxlqr.core import fleet
from jaxlqr.core.algorithm import Run, advance, apply_update, begin, is_behind, request_update, steps_allowed
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control
from jaxlqr.core.dense import DenseRegrets
from jaxlqr.core.learning import Update, UpdateRequest, first_control
from jaxlqr.core.report import EpochReport
from jaxlqr.core.status import Status
from jaxlqr.core.timeline import DENSE_WINDOW, ROW, Checkpoint
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.core.types import Count, Flag, Span


def _axes(kind: Tree, **others: Tree) -> Tree:
    """The axes of a record for `vmap`: the first of each field, except for those that are named."""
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
    work_per_call: int  # each run's work in one call, in steps
    trajectory: int  # the steps that a call can keep; 0 if it keeps none
    dense: bool  # whether some checkpoints are dense (see dense.py), and so have no row in the window

    def window(self, checkpoints: np.ndarray) -> np.ndarray:
        """Pad these checkpoints to the compiled size. A time of 0 follows the last."""
        window = np.zeros((self.checkpoints + 1, ROW + DENSE_WINDOW * self.dense), np.int64)
        window[: len(checkpoints), : checkpoints.shape[1]] = checkpoints
        return window

    @property
    def axes(self) -> Case:
        """The axes of a case, for `vmap`."""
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
    dense: DenseRegrets | None


class Position(NamedTuple):
    """How far the runs have come in their window of checkpoints."""

    checkpoint: Count
    epoch: Count


class Progress(NamedTuple):
    """What the host learns of a call."""

    position: np.ndarray  # the fields of a `Position`
    unsolved: bool  # some learner found no policy
    waiting: bool  # some run waits for a learner that is outside the loop
    times: np.ndarray

    @classmethod
    def of(cls, packed: Array) -> Self:
        numbers = np.asarray(packed)
        return cls(numbers[:2], bool(numbers[2]), bool(numbers[3]), numbers[4:])


def start(
    case: Case, control: Control | None, first_epoch: Span, step_budget: Count, real: Array, program: Program
) -> tuple[Case, Run, Log]:
    """Begin a chunk's runs.

    `control` is given if the learner is outside the loop. Runs that are not `real` fill up the compiled shape, and
    never move.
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
    if program.dense:
        run = run._replace(dense=DenseRegrets(jnp.zeros((*run.time.shape, DENSE_WINDOW, 2))))
    regrets, dense = _blank(program.checkpoints, (run.regrets, run.dense))
    return case, run, Log(regrets, _blank(program.epochs, report), dense)


def resume(
    case: Case, run: Run, log: Log, update: Update | None, window: Array, begun: Array, program: Program
) -> tuple[Run, Log, UpdateRequest | None, Array, Trajectory | None]:
    """Go on through the window from the position `begun`, until a checkpoint has the time 0 or the runs pause.

    If the learner is outside the loop, the runs that were waiting apply its `update`, and the next request comes back.
    The array has the fields of a `Progress`, so that the host needs to fetch only one after each call.
    """

    def checkpoint_at(position: Position) -> Checkpoint:
        return Checkpoint.of(lax.dynamic_index_in_dim(window, position.checkpoint, keepdims=False))

    def go_on(carry: tuple[Run, Log, Position, Flag | None]) -> tuple[Run, Log, Position, Flag | None]:
        (run, log, position, just_updated), checkpoint = carry, checkpoint_at(carry[2])
        step = functools.partial(advance, checkpoint=checkpoint, method=program.method, just_updated=just_updated)
        run, report = program.over_runs(step, case, run)
        dense = run.dense and jax.vmap(DenseRegrets.after_end, (0, 0, 0, 0, None))(
            run.dense, run.ended, run.time, run.regrets, checkpoint
        )
        regrets, dense = _write((log.regrets, log.dense), position.checkpoint, (run.regrets, dense))
        log = Log(regrets, _write(log.reports, position.epoch, report), dense)
        arrived = ~is_behind(run, checkpoint).any()
        position = Position(
            position.checkpoint + arrived.astype(int), position.epoch + (arrived & checkpoint.ends_epoch).astype(int)
        )
        return run, log, position, None if just_updated is None else jnp.array(False)

    position, just_updated, request, waiting = Position(begun[0], begun[1]), None, None, jnp.array(False)
    if run.waiting is not None and update is not None:
        just_updated = run.waiting.any()
        run = jax.vmap(apply_update, (program.axes, 0, 0, 0, None))(
            case, run, run.waiting, update, checkpoint_at(position)
        )
        run = run._replace(waiting=jnp.zeros_like(run.ended))
    run = run._replace(work_left=jnp.full_like(run.work_left, program.work_per_call))
    if program.trajectory:
        blank = jax.vmap(lambda time: Trajectory.blank(time, program.trajectory, sum(run.control.gain.shape[1:])))
        run = run._replace(trajectory=blank(run.time))
    run, log, position, _ = lax.while_loop(
        lambda now: (checkpoint_at(now[2]).time > 0) & (steps_allowed(now[0]) > 0).all(),
        go_on,
        (run, log, position, just_updated),
    )
    if run.waiting is not None:
        asked = functools.partial(request_update, checkpoint=checkpoint_at(position), method=program.method)
        request, waiting = jax.vmap(asked, (program.axes, 0, 0))(case, run, run.waiting), run.waiting.any()
    progress = jnp.stack([*position, run.unsolved.any().astype(int), waiting.astype(int)])
    return run._replace(trajectory=None), log, request, jnp.concatenate([progress, run.time.ravel()]), run.trajectory


def _blank(rows: int, row: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), row)


def _write(rows: Tree, index: Count, row: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)
