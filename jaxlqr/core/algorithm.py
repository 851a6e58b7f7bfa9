"""The paper's Algorithm 1, for one run. `rollout`, `simulate`, triggers and fleets all go through `advance`.

    for each epoch:                                                  a scan of `advance`
        for each step:                                               play
            if |x| >= state_bound, abort
            play u = K x + deviation g
        fit a model to the epoch's data, and take its gain for K     learn
        if |K| >= gain_bound, abort

To abort is to play u = K0 x for ever, or after a cold start to stop. With a trigger the learner updates when that says
so, and the scheduled epochs only say when results are recorded.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxlqr._tracing import select, strongly_typed
from jaxlqr.core import control as rules
from jaxlqr.core import learning, watching
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control, is_live
from jaxlqr.core.dense import DenseRegrets
from jaxlqr.core.learning import Update, UpdateRequest
from jaxlqr.core.motion import LinearMotion
from jaxlqr.core.nonlinear_motion import NonlinearMotion
from jaxlqr.core.regret import Regrets
from jaxlqr.core.report import EpochReport
from jaxlqr.core.status import Status, code
from jaxlqr.core.timeline import Checkpoint
from jaxlqr.core.trajectory import Trajectory
from jaxlqr.core.types import Code, Count, Flag, Gain, State, Time
from jaxlqr.core.watching import Motion
from jaxlqr.kernels.primitive import any_run
from jaxlqr.kernels.recomputing import recomputing
from jaxlqr.learners.traits import start_of, trigger_of, updates_off_schedule
from jaxlqr.model.statistics import Statistics

UNLIMITED = 2**60
# The work of a round, of an update, and of a step that a trigger watches, in plain steps.
_ROUND_WORK, _UPDATE_WORK, _WATCHED_WORK = 16, 256, 8


class Run(NamedTuple):
    """All that one run carries from round to round."""

    time: Time
    x: State
    control: Control
    motion: Motion
    regrets: Regrets
    ended: Flag  # its regret is not finite, and it moves no more

    epoch_start: Time  # of the scheduled epoch
    report: EpochReport  # of that epoch, so far
    epochs_gain: Gain  # the latest policy's. It outlasts an abort until the epoch ends, and denoises regret
    policy_changed: Flag  # or the plant, since the motion was prepared
    warm_up_data: Statistics | None

    work_left: Count  # the work that it may do before it pauses
    unsolved: Flag  # the learner has found no policy
    waiting: Flag | None  # an update is due, and it has paused so that the host can call the learner
    trajectory: Trajectory | None
    dense: DenseRegrets | None  # if some of its checkpoints are dense


def begin(case: Case, control: Control, step_budget: Count, valid: Flag, method: Method) -> Run:
    """A run at its first state, with `learning.first_control`. It has ended already if the case is not valid."""
    plant, learner = case.plant, case.learner
    kind = LinearMotion if case.is_linear else NonlinearMotion
    motion, stabilised = kind.start(case, step_budget, method)
    costs = plant.optimal_cost if case.changes is None else case.changes.plants.optimal_cost
    valid = valid & (stabilised | case.cold) & jnp.isfinite(costs).all() & jnp.isfinite(plant.x0).all()
    control = control._replace(status=jnp.where(valid, control.status, Status.OK.value))  # so that this reason counts
    control, data = rules.abort(learner, control, code(~valid, Status.INVALID_INPUT), jnp.ones((), int)), None
    if start_of(learner).steps:
        control, data = watching.warm_up(case, motion, control, method)
    run = Run(
        time=jnp.array(0),
        x=plant.x0,
        control=control,
        motion=motion,
        regrets=jnp.where(valid, jnp.zeros(2), jnp.nan),
        ended=~valid,
        epoch_start=jnp.array(0),
        report=EpochReport.blank(control.gain, method.learner, updates_off_schedule(learner)),
        epochs_gain=control.gain,
        policy_changed=jnp.array(True),
        warm_up_data=data,
        work_left=jnp.array(UNLIMITED),
        unsolved=jnp.array(False),
        waiting=None,
        trajectory=None,
        dense=None,
    )
    return strongly_typed(run)


def advance(
    case: Case, run: Run, checkpoint: Checkpoint, method: Method, just_updated: Flag | None = None
) -> tuple[Run, EpochReport]:
    """Go on to the checkpoint, or until `work_left` is used up. The report is whole if an epoch ends there.

    It takes a round for each policy on the way. The runs of a batch go through the rounds together.
    `just_updated` says that the batch has been waiting on its way to this checkpoint, and has just had its update.
    """

    def again(carry: tuple[Run, Flag]) -> tuple[Run, Flag]:
        run, due = play(case, carry[0], checkpoint, method)
        if run.waiting is None:
            run = lax.cond(any_run(due), lambda: learn(case, run, due, checkpoint, method), lambda: run)
        else:
            run = run._replace(waiting=due, work_left=jnp.where(any_run(due), 0, run.work_left))
        return run, any_run(is_behind(run, checkpoint) & (steps_allowed(run) > 0))

    if method.differentiable:
        run = _two_rounds(case, run, checkpoint, method)
    else:
        going = jnp.array(True) if just_updated is None else ~just_updated | any_run(is_behind(run, checkpoint))
        run = lax.while_loop(lambda now: now[1], again, (run, going))[0]

    # A policy that is refused at an epoch's end aborts the run from the next step on, which is not this epoch's.
    lived = is_live(run.control) | (run.control.abort_time > checkpoint.time)
    report = run.report._replace(updates=run.control.updates, lived=lived)
    next_epoch = run._replace(
        epoch_start=checkpoint.time,
        report=run.report._replace(leapt=jnp.array(False)),
        epochs_gain=run.control.gain,
        policy_changed=jnp.array(True),
    )
    return select(checkpoint.ends_epoch & ~any_run(is_behind(run, checkpoint)), next_epoch, run), report


def _two_rounds(case: Case, run: Run, checkpoint: Checkpoint, method: Method) -> Run:
    """JAX cannot reverse a while loop. Without a trigger two rounds do: the epoch's policy, and then K0."""

    def playing(method: Method, now: tuple[Run, Flag], checkpoint: Checkpoint, case: Case) -> tuple[Run, Flag]:
        return play(case, now[0], checkpoint, method)

    def updating(method: Method, run: Run, given: tuple[Flag, Checkpoint], case: Case) -> Run:
        return learn(case, run, *given, method)

    def again(run: Run, is_first: Flag) -> tuple[Run, None]:
        run, due = plays((run, jnp.array(False)), checkpoint, case, is_first | is_behind(run, checkpoint))
        return learns(run, (due, checkpoint), case, due), None

    plain = dataclasses.replace(method, differentiable=False)
    plays = recomputing(partial(playing, plain), partial(playing, method))
    learns = recomputing(partial(updating, plain), partial(updating, method))
    return lax.scan(again, run, jnp.array([True, False]))[0]


def is_behind(run: Run, checkpoint: Checkpoint) -> Flag:
    """Whether the run has yet to reach this checkpoint, or still waits for its update there."""
    behind = (run.time < checkpoint.time) & ~run.ended
    return behind if run.waiting is None else behind | run.waiting


def steps_allowed(run: Run) -> Count:
    """The steps that the run may take before it pauses for the host."""
    return run.work_left if run.trajectory is None else jnp.minimum(run.work_left, run.trajectory.end - run.time)


def play(case: Case, run: Run, checkpoint: Checkpoint, method: Method) -> tuple[Run, Flag]:
    """Play one policy until the checkpoint, the trigger, a switch, the bound or a pause. Say if an update is due."""
    learner, control, time, x = case.learner, run.control, run.time, run.x
    case, switch = case.at(time)
    trigger, live = trigger_of(learner), is_live(control)
    prepared = partial(run.motion.prepared, case, control, run.epochs_gain, method)
    motion = (
        prepared() if method.differentiable else lax.cond(any_run(run.policy_changed), prepared, lambda: run.motion)
    )

    # How far? Not at all if it must first learn from its warm-up, or has aborted after a cold start.
    warmed_up = live & (control.updates == 0) & (start_of(learner).steps > 0)
    stop = jnp.where(is_behind(run, checkpoint) & ~warmed_up & (live | (not case.cold)), checkpoint.time, time)
    stop = stop if switch is None else jnp.minimum(stop, switch)
    work = _WATCHED_WORK if trigger else 1
    pause = jnp.clip(time + (steps_allowed(run) + work - 1) // work, time, stop)
    if trigger:
        control, pause, fired = watching.look_ahead(case, motion, control, time, x, pause, method)
    dense, lost_at = run.dense, checkpoint.time + 1
    if dense is not None:
        assert isinstance(motion, LinearMotion)
        ahead = run.regrets[None] + motion.regrets_ahead(case, control, time, x, pause, checkpoint.since, method)
        dense, lost_at = dense.with_steps(ahead, time, checkpoint, control.status == Status.OVERFLOW.value)
        pause = jnp.minimum(pause, lost_at)

    # Take those steps, and abort if the state reaches its bound.
    motion, stretch = motion.play(case, control, time, x, stop, pause, method)
    report = run.report.with_stretch(time <= run.epoch_start, run.epochs_gain, motion.excess_cost, live, time, stretch)
    if switch is not None and not trigger:
        report = report.averaged(motion.excess_cost, time - run.epoch_start, stretch.time - time)
    run = run._replace(
        time=stretch.time,
        x=stretch.x,
        control=rules.abort_at_bound(learner, control, stretch.breached, stretch.time, method.stepping.dtype),
        motion=motion,
        regrets=run.regrets + jnp.where(run.ended, 0, stretch.regrets),
        report=report,
        policy_changed=stretch.breached if switch is None else stretch.breached | (stretch.time == switch),
        work_left=run.work_left - work * (stretch.stepped_until - time) - _ROUND_WORK,
        trajectory=run.trajectory and run.trajectory.with_stretch(case, motion, control, time, x, stretch, method),
        dense=dense,
    )
    run = end_if_lost(case, run, checkpoint, stretch.halted, lost_at)

    # On the schedule, an update waits for the whole batch: a fleet needs that, and the others then update together.
    due = fired & is_live(run.control) if trigger else checkpoint.updates & ~any_run(is_behind(run, checkpoint))
    return run, due | warmed_up if start_of(learner).steps else due


def end_if_lost(case: Case, run: Run, checkpoint: Checkpoint, halted: Code, lost_at: Time) -> Run:
    """Regret is infinite after an overflow or a cold start's abort, and unknown if the run has `halted`."""
    control, spent = run.control, halted != Status.OK.value
    stopped = ~is_live(control) & (control.abort_time <= checkpoint.time) & case.cold
    overflowed = ~jnp.isfinite(run.regrets).all() | (control.status == Status.OVERFLOW.value)
    on_the_way = run.time == lost_at  # at a dense checkpoint
    lost = ~run.ended & (stopped | on_the_way | (overflowed & (spent | (run.time >= checkpoint.time))))
    short = ~run.ended & spent & ~lost
    reason = code(lost, Status.OVERFLOW) + jnp.where(short, halted, 0)
    step = jnp.where(on_the_way, run.time, jnp.where(lost, checkpoint.time, run.time + 1))
    return run._replace(
        regrets=jnp.where(lost, jnp.inf, jnp.where(short, jnp.nan, run.regrets)),
        ended=run.ended | lost | short,
        control=rules.abort(case.learner, control, reason, step),
    )


def learn(case: Case, run: Run, due: Flag, checkpoint: Checkpoint, method: Method) -> Run:
    """Give the learner the statistics since its last update, and go on with its policy."""
    update = learning.next_policy(
        case, run.control.learner_state, request_update(case, run, due, checkpoint, method), method
    )
    return apply_update(case, run, due, update, checkpoint)


def request_update(case: Case, run: Run, due: Flag, checkpoint: Checkpoint, method: Method) -> UpdateRequest:
    """Gather what the learner is told at an update: its statistics, and the coming epoch."""
    statistics = run.motion.statistics(case, run.control, run.time, run.x, method)
    if run.warm_up_data is not None:
        statistics = select(run.time == 0, run.warm_up_data, statistics)
    epoch = rules.next_epoch(case.learner, run.control, run.time, checkpoint.next_epoch)
    truth = None
    if case.changes is not None:
        plant = case.at(run.time - 1)[0].plant
        truth = jnp.hstack([plant.A, plant.B])
    return UpdateRequest(statistics, epoch, due & is_live(run.control), run.control.gain, truth)


def apply_update(case: Case, run: Run, due: Flag, update: Update, checkpoint: Checkpoint) -> Run:
    """Go on with the policy that an update gave, in the runs that were due."""
    learner, control, wanted = case.learner, run.control, due & is_live(run.control)
    is_last = checkpoint.is_last & (run.time == checkpoint.time)
    control = rules.adopt(learner, control, update.decision, run.time, is_last)
    learnt = run._replace(
        control=control,
        report=run.report._replace(estimation_error=update.error, records=update.records),
        epochs_gain=control.gain,
        policy_changed=jnp.array(True),
        work_left=run.work_left - _UPDATE_WORK,
        unsolved=run.unsolved | update.failed,
    )
    motion = run.motion.without_data(run.x)
    if updates_off_schedule(learner) or run.waiting is not None:  # or else every run is due
        motion = select(due, motion, run.motion)
    run = select(wanted, learnt, run)._replace(motion=motion)
    if case.fleet is None:
        return run
    # A fleet's learner goes on, whatever has become of this plant.
    shared = run.control._replace(learner_state=update.decision.state)
    return run._replace(control=shared, report=run.report._replace(records=update.records))
