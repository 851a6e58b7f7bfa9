"""A host's way to play and learn: for a chunk of runs, in a loop that pauses when a call's work is done.

That lets the host show progress and stop in the middle of a long epoch. And since the checkpoints come as a window
of fixed size, other epochs need no other program. The first axis runs over the runs; or over fleets, and then plants.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import Tree, strongly_typed
from jaxlqr.core import fleet
from jaxlqr.core.algorithm import learn, play
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control
from jaxlqr.core.dense import DenseRegrets
from jaxlqr.core.learning import Update, UpdateRequest, first_control
from jaxlqr.core.report import EpochReport
from jaxlqr.core.run import Run
from jaxlqr.core.schedules import schedule_of
from jaxlqr.core.status import Status
from jaxlqr.core.timeline import DENSE_WINDOW, ROW, Checkpoint, Span
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.kernels.control_flow import any_run
from jaxlqr.loop.types import Count, Flag

_ROUND_WORK, _UPDATE_WORK = 16, 256  # in plain steps


class Paused(NamedTuple):
    """A run, with what only the host needs to know."""

    run: Run
    work_left: Count  # that it may do before it pauses
    unsolved: Flag  # its learner has found no policy
    waiting: Flag  # an update is due, and the learner is outside the loop

    @property
    def may_go_on(self) -> Flag:
        trajectory: Any = self.run.keepers.get("trajectory")
        return (self.work_left > 0) & (trajectory is None or self.run.time < trajectory.end)

    def is_behind(self, checkpoint: Checkpoint) -> Flag:
        return self.run.is_behind(checkpoint) | self.waiting

    def updated(self, due: Flag, run: Run, update: Update) -> "Paused":
        wanted = due & self.run.control.live
        work_left, unsolved = self.work_left - _UPDATE_WORK * wanted.astype(int), wanted & update.decision.failed
        return Paused(run, work_left, self.unsolved | unsolved, jnp.zeros_like(self.waiting))


def _axes(kind: Tree, **others: Tree) -> Tree:
    """The axes of a record for `vmap`: the first of each field, except for those that are named."""
    return kind(**dict.fromkeys(kind._fields, 0) | others)


@dataclasses.dataclass(frozen=True)
class LoopSettings:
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
    learner_outside: bool = False  # whether the runs wait at each update, so that the host can call the learner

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
        return _axes(Case, plant=plants, learner=learners, features=features)

    def over_runs(self, function: Callable[..., tuple[Paused, EpochReport]], case: Case, *now: Paused) -> Any:
        """Map a function of one run's case, and perhaps of its state."""
        if self.method.learner.plants:  # the plants share the learner, its state and its records
            report = _axes(EpochReport, records=None)
            state = _axes(Paused, run=_axes(Run, control=_axes(Control, learner_state=None), report=report))
            function = jax.vmap(function, (_axes(Case, fleet=None), *[state] * len(now)), (state, report), fleet.AXIS)
        return jax.vmap(function, (self.axes, *[0] * len(now)))(case, *now)


class WindowLog(NamedTuple):
    """The results of a window. The first axis runs over its checkpoints, or over the epochs that end in it."""

    regrets: Array
    reports: EpochReport
    dense: Array | None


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
    case: Case, control: Control | None, first_epoch: Span, step_budget: Count, real: Array, settings: LoopSettings
) -> tuple[Case, Paused, WindowLog]:
    """Begin a chunk's runs. Those that are not `real` fill up the compiled shape, and never move.

    `control` is given if the learner is outside the loop. The case comes back too, which is the quickest way to put its
    many small arrays on the device.
    """

    def one(case: Case, given: Control | None = None) -> tuple[Paused, EpochReport]:
        control, no = given or first_control(case, first_epoch, settings.method), jnp.array(False)
        run = Run.first(case, control, step_budget, ~no, settings.method)
        if settings.dense:
            run = run._replace(keepers={"dense": DenseRegrets(jnp.zeros((DENSE_WINDOW, 2)), run.time)})
        return Paused(run, run.time, no, no), run.report

    case = strongly_typed(case)
    now, report = jax.vmap(one, (settings.axes, 0))(case, control) if control else settings.over_runs(one, case)
    status = jnp.where(real, now.run.control.status, Status.STEP_BUDGET.value)
    run = now.run._replace(ended=now.run.ended | ~real, control=now.run.control._replace(status=status))
    kept: Any = run.keepers.get("dense")
    regrets, dense = _blank(settings.checkpoints, (run.regrets, kept and kept.regrets))
    return case, now._replace(run=run), WindowLog(regrets, _blank(settings.epochs, report), dense)


def _advance(
    case: Case, now: Paused, checkpoint: Checkpoint, just_updated: Flag, settings: LoopSettings
) -> tuple[Paused, EpochReport]:
    """`algorithm.advance`, until the work is used up. The batch may have `just_updated` at this very checkpoint."""
    method, work = settings.method, schedule_of(case.learner).work

    def play_and_learn(carry: tuple[Paused, Flag]) -> tuple[Paused, Flag]:
        now, time = carry[0], carry[0].run.time
        run, due, result = play(case, now.run, checkpoint, time + (now.work_left + work - 1) // work, method)
        now = now._replace(run=run, work_left=now.work_left - work * (result.stepped_until - time) - _ROUND_WORK)
        if settings.learner_outside:
            now = now._replace(waiting=due, work_left=jnp.where(any_run(due), 0, now.work_left))
        else:
            now = lax.cond(
                any_run(due), lambda: now.updated(due, *learn(case, run, due, checkpoint, method)), lambda: now
            )
        return now, any_run(now.is_behind(checkpoint) & now.may_go_on)

    now = lax.while_loop(
        lambda carry: carry[1], play_and_learn, (now, ~just_updated | any_run(now.is_behind(checkpoint)))
    )[0]
    run, report = now.run.at_checkpoint(checkpoint, ~any_run(now.is_behind(checkpoint)))
    return now._replace(run=run), report


def resume(
    case: Case, now: Paused, log: WindowLog, update: Update | None, window: Array, begun: Array, settings: LoopSettings
) -> tuple[Paused, WindowLog, UpdateRequest | None, Array, Trajectory | None]:
    """Go on through the window from the position `begun`, until a checkpoint has the time 0 or the runs pause.

    If the learner is outside the loop, the runs that were waiting apply its `update`, and the next request comes back.
    The array has the fields of a `Progress`, so that the host needs to fetch only one after each call.
    """

    def checkpoint_at(position: Position) -> Checkpoint:
        return Checkpoint.of(lax.dynamic_index_in_dim(window, position.checkpoint, keepdims=False))

    def go_on(carry: tuple[Paused, WindowLog, Position, Flag]) -> tuple[Paused, WindowLog, Position, Flag]:
        (now, log, position, just_updated), checkpoint = carry, checkpoint_at(carry[2])
        step = functools.partial(_advance, checkpoint=checkpoint, just_updated=just_updated, settings=settings)
        now, report = settings.over_runs(step, case, now)
        run, dense = now.run, None
        if settings.dense:
            given = run.keepers["dense"], run.ended, run.time, run.regrets, checkpoint
            dense = jax.vmap(DenseRegrets.after_end, (0, 0, 0, 0, None))(*given)
        regrets, dense = _write((log.regrets, log.dense), position.checkpoint, (run.regrets, dense))
        log = WindowLog(regrets, _write(log.reports, position.epoch, report), dense)
        arrived = ~now.is_behind(checkpoint).any()
        position = Position(
            position.checkpoint + arrived.astype(int), position.epoch + (arrived & checkpoint.ends_epoch).astype(int)
        )
        return now, log, position, jnp.array(False)

    def adopt(case: Case, now: Paused, update: Update) -> Paused:
        return now.updated(now.waiting, now.run.adopting(case, update, now.waiting, checkpoint_at(position)), update)

    def ask(case: Case, now: Paused) -> UpdateRequest:
        return now.run.data_for_update(case, now.waiting, checkpoint_at(position), settings.method)

    position, just_updated = Position(begun[0], begun[1]), now.waiting.any()
    if update is not None:
        now = jax.vmap(adopt, (settings.axes, 0, 0))(case, now, update)
    keepers: dict[str, Any] = dict(now.run.keepers)
    if settings.trajectory:
        dz = sum(now.run.report.gain.shape[1:])
        keepers["trajectory"] = jax.vmap(lambda time: Trajectory.blank(time, settings.trajectory, dz))(now.run.time)
    now = now._replace(
        run=now.run._replace(keepers=keepers), work_left=jnp.full_like(now.work_left, settings.work_per_call)
    )
    now, log, position, _ = lax.while_loop(
        lambda carry: (checkpoint_at(carry[2]).time > 0) & carry[0].may_go_on.all(),
        go_on,
        (now, log, position, just_updated),
    )
    request = jax.vmap(ask, (settings.axes, 0))(case, now) if settings.learner_outside else None
    progress = jnp.stack([*position, now.unsolved.any().astype(int), now.waiting.any().astype(int)])
    trajectory: Any = now.run.keepers.pop("trajectory", None)
    return now, log, request, jnp.concatenate([progress, now.run.time.ravel()]), trajectory


def _blank(rows: int, row: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), row)


def _write(rows: Tree, index: Count, row: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)
