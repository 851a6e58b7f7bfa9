"""What a run carries between the steps of algorithm.py, and its bookkeeping."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp

from jaxlqr._tracing import select, strongly_typed
from jaxlqr.core.by_sums import BySums
from jaxlqr.core.by_walking import ByWalking
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control
from jaxlqr.core.learning import Update, UpdateRequest
from jaxlqr.core.leg_result import LegResult, fallback_of
from jaxlqr.core.report import EpochReport
from jaxlqr.core.schedules import schedule_of
from jaxlqr.core.status import Status, code
from jaxlqr.core.timeline import Checkpoint
from jaxlqr.learners.traits import trigger_of, updates_off_schedule
from jaxlqr.loop.closed_loop import ClosedLoop, Leg, LoopState
from jaxlqr.loop.linear import NO_BOUND, norm_and_box
from jaxlqr.loop.regret import Regrets
from jaxlqr.loop.types import Code, Count, Flag, Gain, State, Time

Way = BySums | ByWalking


class Keeper(Protocol):
    """An observer of a run's legs, which keeps more of them than regret at the checkpoints."""

    def before(self, run: "Run", leg: Leg, checkpoint: Checkpoint, method: Method) -> tuple[Self, Time]:
        """See the steps that are about to be taken, and say where they must pause."""

    def after(self, leg: Leg, result: LegResult, method: Method) -> tuple[Self, Flag | bool]:
        """See what came of them, and say whether regret was found to be infinite at their end."""


class Run(NamedTuple):
    time: Time
    x: State
    control: Control
    way: Way
    regrets: Regrets
    ended: Flag  # its regret is not finite, and it moves no more

    epoch_start: Time  # of the scheduled epoch
    report: EpochReport  # of that epoch, so far
    epochs_gain: Gain  # the latest policy's. It outlasts an abort until the epoch ends, and denoises regret
    loop_changed: Flag  # since the way was prepared
    keepers: dict[str, Keeper]

    @classmethod
    def first(cls, case: Case, control: Control, step_budget: Count, valid: Flag, method: Method) -> "Run":
        """A run at its first state, with `learning.first_control`. It has ended already if the case is not valid."""
        plant, learner, zero = case.plant.first.linear, case.learner, jnp.zeros((), int)
        fallback, stabilised = fallback_of(case, plant, method)
        valid &= (stabilised | case.cold) & jnp.isfinite(case.plant.optimal_costs).all() & jnp.isfinite(plant.x0).all()
        control = control._replace(status=jnp.where(valid, control.status, Status.OK.value))  # so that this one counts
        control = control.abort(learner, code(~valid, Status.INVALID_INPUT), zero + 1)
        policy, memory = control.policy(learner, case.features)
        leg = Leg(ClosedLoop(case.plant.first, policy), case.source, LoopState(zero, plant.x0, memory), zero, zero)
        clock = schedule_of(learner).before_first_step(control.clock, leg, method.stepping.noise)
        run = cls(
            time=zero,
            x=plant.x0,
            control=control._replace(clock=clock),
            way=(BySums if leg.loop.is_linear else ByWalking).start(case, leg.loop, fallback, step_budget, method),
            regrets=jnp.where(valid, jnp.zeros(2), jnp.nan),
            ended=~valid,
            epoch_start=zero,
            report=EpochReport.blank(jnp.zeros(learner.K0.shape), method.learner, updates_off_schedule(learner)),
            epochs_gain=control.gain,
            loop_changed=jnp.array(True),
            keepers={},
        )
        return strongly_typed(run)

    def is_behind(self, checkpoint: Checkpoint) -> Flag:
        return (self.time < checkpoint.time) & ~self.ended

    def next_leg(self, case: Case, checkpoint: Checkpoint, method: Method) -> Leg:
        """The steps to the checkpoint, or to a switch of plant. An aborted run has no bound, and if cold no steps."""
        (plant, switch), live = case.plant.at(self.time), self.control.live
        policy, memory = self.control.policy(case.learner, case.features, method.one_by_one)
        bound, box = norm_and_box(case.learner.state_bound)
        box = box if box is None else plant.linear.view.on_state(box, elsewhere=jnp.inf)
        loop = ClosedLoop(plant, policy, jnp.where(live, bound, NO_BOUND), box)
        if (unfit := _unfit_steps(case)) is not None:
            switch = jnp.where(self.time < unfit, jnp.minimum(switch, unfit), switch)
        moves = self.is_behind(checkpoint) & (live | (not case.cold))
        stop = jnp.where(moves, jnp.minimum(checkpoint.time, switch), self.time)
        return Leg(loop, case.source, LoopState(self.time, self.x, memory), stop, stop)

    def prepared(self, case: Case, leg: Leg, checkpoint: Checkpoint, method: Method) -> tuple["Run", Leg]:
        """Prepare the way for this leg, and show it to the keepers."""
        trigger = trigger_of(case.learner)
        exploring = trigger._is_exploring(self.control.clock.trigger) if trigger else None
        given = case, leg, self.epochs_gain, exploring, self.time <= self.epoch_start, method
        way = method.when(self.loop_changed, lambda: self.way.prepared(*given), self.way)
        if (unfit := _unfit_steps(case)) is not None:
            way = select((self.time == unfit) & self.is_behind(checkpoint), way.without_data(self.x), way)
        run, keepers = self._replace(way=way), {}
        for name, keeper in self.keepers.items():
            keepers[name], pause = keeper.before(run, leg, checkpoint, method)
            leg = leg.pausing(pause)
        return run._replace(keepers=keepers), leg

    def after(
        self,
        case: Case,
        leg: Leg,
        result: LegResult,
        way: Way,
        control: Control,
        checkpoint: Checkpoint,
        method: Method,
    ) -> "Run":
        """Add a leg to the regrets and the report, and show it to the keepers."""
        (time, x, _), keepers, lost = result.end, {}, jnp.array(False)
        report = self.report.with_leg(self.time <= self.epoch_start, way, self.control.live, self.time, result)
        if case.plant.changes and not trigger_of(case.learner):
            report = report.averaged(way.excess_cost, self.time - self.epoch_start, time - self.time)
        for name, keeper in self.keepers.items():
            keepers[name], found_lost = keeper.after(leg, result, method)
            lost |= found_lost
        run = self._replace(
            time=time,
            x=x,
            control=control,
            way=way,
            regrets=self.regrets + jnp.where(self.ended, 0, result.regrets),
            report=report,
            loop_changed=result.breached | (time == case.plant.at(self.time)[1]),
            keepers=keepers,
        )
        return run._ended_if_lost(case, checkpoint, result.halted, lost)

    def _ended_if_lost(self, case: Case, checkpoint: Checkpoint, halted: Code, lost_now: Flag) -> "Run":
        """Regret is infinite after an overflow or a cold start's abort, and unknown if the run has `halted`."""
        control, spent = self.control, halted != Status.OK.value
        stopped = ~control.live & (control.abort_time <= checkpoint.time) & case.cold
        overflowed = ~jnp.isfinite(self.regrets).all() | (control.status == Status.OVERFLOW.value)
        lost = ~self.ended & (stopped | lost_now | (overflowed & (spent | (self.time >= checkpoint.time))))
        short = ~self.ended & spent & ~lost
        reason = code(lost, Status.OVERFLOW) + jnp.where(short, halted, 0)
        step = jnp.where(lost_now, self.time, jnp.where(lost, checkpoint.time, self.time + 1))
        return self._replace(
            regrets=jnp.where(lost, jnp.inf, jnp.where(short, jnp.nan, self.regrets)),
            ended=self.ended | lost | short,
            control=control.abort(case.learner, reason, step),
        )

    def data_for_update(self, case: Case, due: Flag, checkpoint: Checkpoint, method: Method) -> UpdateRequest:
        """Gather what the learner is told at an update: its statistics, and the coming epoch."""
        schedule, control, plant = schedule_of(case.learner), self.control, case.plant.at(self.time - 1)[0]
        loop = ClosedLoop(plant, control.policy(case.learner, case.features)[0])
        since = control.clock.updated_at
        if (unfit := _unfit_steps(case)) is not None:
            since = jnp.where(self.time > unfit, jnp.maximum(since, unfit), since)
        latest = self.way.statistics(case, loop, self.x, self.time - since, method)
        epoch = schedule.next_epoch(control.clock, self.time, checkpoint.next_epoch)
        truth = jnp.hstack(plant.modelled[:2]) if case.plant.changes else None
        data = schedule.data(control.clock, self.time, latest)
        return UpdateRequest(data, epoch, due & control.live, control.gain, truth)

    def adopting(self, case: Case, update: Update, due: Flag, checkpoint: Checkpoint) -> "Run":
        """Go on with the policy that an update gave, in the runs that were due."""
        is_last = checkpoint.is_last & (self.time == checkpoint.time)
        control = self.control.adopt(case.learner, update.decision, self.time, is_last)
        report = self.report._replace(estimation_error=update.error, records=update.records)
        learnt = self._replace(control=control, report=report, epochs_gain=control.gain, loop_changed=jnp.array(True))
        run = select(due & self.control.live, learnt, self)
        run = run._replace(way=select(due, self.way.without_data(self.x), self.way))
        if case.fleet is None:
            return run
        # A fleet's learner goes on, whatever has become of this plant.
        shared = run.control._replace(learner_state=update.decision.state)
        return run._replace(control=shared, report=run.report._replace(records=update.records))

    def at_checkpoint(self, checkpoint: Checkpoint, arrived: Flag | bool = True) -> tuple["Run", EpochReport]:
        """Begin the next epoch if one ends here. The report is whole only then."""
        # A policy that is refused at an epoch's end aborts the run from the next step on, which is not this epoch's.
        lived = self.control.live | (self.control.abort_time > checkpoint.time)
        next_epoch = self._replace(
            epoch_start=checkpoint.time,
            report=self.report._replace(leapt=jnp.array(False)),
            epochs_gain=self.control.gain,
            loop_changed=jnp.array(True),
        )
        report = self.report._replace(updates=self.control.clock.updates, lived=lived)
        return select(checkpoint.ends_epoch & arrived, next_epoch, self), report


def _unfit_steps(case: Case) -> Time | None:
    """The first steps, which a learner is not told of. After a start off centre, no model fits a history's zeros."""
    plant = case.plant.first.linear
    return jnp.where(plant.view.seen(plant.x0).any(), plant.view.padding, 0) if plant.view.padding else None
