"""A host's way to call `advance`: for a chunk of runs, in a loop that pauses when a call's work is done.

That lets the host show progress and stop in the middle of a long epoch. And since the checkpoints come as a window
of fixed size, other epochs need no other program. The first axis runs over the runs; or over fleets, and then plants.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import strongly_typed
from jaxlqr.core import fleet
from jaxlqr.core.algorithm import Run, advance, begin, is_behind, steps_allowed
from jaxlqr.core.control import Control
from jaxlqr.core.every_step import Passed
from jaxlqr.core.report import EpochReport
from jaxlqr.core.setting import Case, Method
from jaxlqr.core.status import Status
from jaxlqr.core.timeline import PASSED_WITHIN, Checkpoint
from jaxlqr.core.types import Count, Span, Tree
from jaxlqr.core.watching import Trajectory


def _axes(kind: Tree, **others: Tree) -> Tree:
    """For `vmap`: the first axis of each of this record's fields but these."""
    return kind(**dict.fromkeys(kind._fields, 0) | others)


@dataclasses.dataclass(frozen=True)
class Program:
    """All that the loop is compiled for, besides the shapes of its arguments."""

    method: Method
    own_plants: bool  # whether the case has a first axis over the runs there, or all share one
    own_learners: bool
    checkpoints: int  # the most in one window
    epochs: int
    allowance: int  # each run's work in one call, in steps
    trajectory: int  # the steps that a call can keep; 0 if it keeps none
    passing: bool  # whether some checkpoints are recorded in passing, and so have no row in the window

    def over_runs(
        self, function: Callable[..., tuple[Run, EpochReport]], case: Case, *run: Run
    ) -> tuple[Run, EpochReport]:
        """Map a function of one run's case, and perhaps of its state."""
        if self.method.learner.plants:  # the plants share the learner, its state and its records
            report = _axes(EpochReport, records=None)
            state = _axes(Run, control=_axes(Control, learner_state=None), report=report)
            function = jax.vmap(function, (_axes(Case, fleet=None), *[state] * len(run)), (state, report), fleet.AXIS)
        shared = {name: None for name, own in (("plant", self.own_plants), ("learner", self.own_learners)) if not own}
        return jax.vmap(function, (_axes(Case, **shared), *[0] * len(run)))(case, *run)


class Log(NamedTuple):
    """The results of a window. The first axis runs over its checkpoints, or over the epochs that end in it."""

    regrets: Array
    reports: EpochReport
    passed: Passed | None


class Place(NamedTuple):
    """How far the runs have come in their window."""

    checkpoint: Count
    epoch: Count


def start(case: Case, first_epoch: Span, step_budget: Count, real: Array, program: Program) -> tuple[Case, Run, Log]:
    """The runs that are not `real` fill up the compiled shape, and never move.

    The case comes back too, which is the quickest way to put its many small arrays on the device.
    """

    def one(case: Case) -> tuple[Run, EpochReport]:
        return (run := begin(case, first_epoch, step_budget, jnp.array(True), program.method)), run.report

    case = strongly_typed(case)
    run, report = program.over_runs(one, case)
    status = jnp.where(real, run.control.status, Status.STEP_BUDGET.value)
    run = run._replace(ended=run.ended | ~real, control=run.control._replace(status=status))
    if program.passing:
        run = run._replace(passed=Passed(jnp.zeros((*run.time.shape, PASSED_WITHIN, 2))))
    regrets, passed = _blank(program.checkpoints, (run.regrets, run.passed))
    return case, run, Log(regrets, _blank(program.epochs, report), passed)


def resume(
    case: Case, run: Run, log: Log, window: Array, progress: Array, program: Program
) -> tuple[Run, Log, Array, Trajectory | None]:
    """Go on through the window, until a checkpoint has the time 0 or a run's allowance is used up.

    `progress` starts with the fields of a `Place`. It comes back followed by whether some learner found no policy,
    and by each run's time, so that the host needs to fetch only one array after each call.
    """

    def checkpoint_at(place: Place) -> Checkpoint:
        return Checkpoint.of(lax.dynamic_index_in_dim(window, place.checkpoint, keepdims=False))

    def go_on(carry: tuple[Run, Log, Place]) -> tuple[Run, Log, Place]:
        (run, log, place), checkpoint = carry, checkpoint_at(carry[2])
        run, report = program.over_runs(lambda case, run: advance(case, run, checkpoint, program.method), case, run)
        passed = run.passed and jax.vmap(Passed.after_end, (0, 0, 0, 0, None))(
            run.passed, run.ended, run.time, run.regrets, checkpoint
        )
        regrets, passed = _write((log.regrets, log.passed), place.checkpoint, (run.regrets, passed))
        log = Log(regrets, _write(log.reports, place.epoch, report), passed)
        arrived = ~is_behind(run, checkpoint).any()
        return (
            run,
            log,
            Place(place.checkpoint + arrived.astype(int), place.epoch + (arrived & checkpoint.ends_epoch).astype(int)),
        )

    run = run._replace(allowance=jnp.full_like(run.allowance, program.allowance))
    if program.trajectory:
        blank = jax.vmap(lambda time: Trajectory.blank(time, program.trajectory, sum(run.control.gain.shape[1:])))
        run = run._replace(trajectory=blank(run.time))
    run, log, place = lax.while_loop(
        lambda now: (checkpoint_at(now[2]).time > 0) & (steps_allowed(now[0]) > 0).all(),
        go_on,
        (run, log, Place(progress[0], progress[1])),
    )
    progress = jnp.concatenate([jnp.stack([*place, run.unsolved.any().astype(int)]), run.time.ravel()])
    return run._replace(trajectory=None), log, progress, run.trajectory


def _blank(rows: int, row: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), row)


def _write(rows: Tree, index: Count, row: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)
