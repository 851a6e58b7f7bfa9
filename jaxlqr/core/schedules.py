"""When a learner updates: at the epochs' ends, by a timetable or when a trigger fires; and perhaps after a warm-up."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from jaxlqr._pytree import record
from jaxlqr._tracing import Tree, select, strongly_typed
from jaxlqr.core.by_walking import Products
from jaxlqr.core.decisions import deviation_of
from jaxlqr.core.timeline import Span
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.learners.traits import start_of, trigger_of
from jaxlqr.loop import noise
from jaxlqr.loop.closed_loop import Leg, Observation
from jaxlqr.loop.linear import NO_BOUND, Stepping
from jaxlqr.loop.types import Count, Flag, Input, State, Time
from jaxlqr.loop.walk import Blocks, Watcher, walk
from jaxlqr.model.kinds import NEVER
from jaxlqr.model.statistics import Statistics

# Updates may be only a few steps apart. But of a GPU's thousands of runs, some always have far to go.
WATCHED, _WARMING = Blocks("watched steps", (4,), (32,)), Blocks("steps of a warm-up", (8,), (32,))


class Clock(NamedTuple):
    """What a schedule remembers."""

    updates: Count
    updated_at: Time
    trigger: Tree = None  # its state
    warm_up: Statistics | None = None  # its data


@record
class TriggerWatcher(Watcher):
    trigger: Trigger
    state: Tree
    updated_at: Time
    is_armed: Any  # or else it only observes
    has_fired: Any = False

    def after(self, time: Time, observed: Observation) -> Self:
        return self.seeing(time, observed.seen, observed.u, observed.seen_next)

    def seeing(self, time: Time, x: State, u: Input, following: State) -> Self:
        state = strongly_typed(self.trigger.observe(self.state, x, u, following))
        is_due = jnp.asarray(self.trigger.is_due(state, time, time - self.updated_at), bool)
        return dataclasses.replace(self, state=state, has_fired=is_due & self.is_armed)

    @property
    def halts(self) -> Flag:
        return self.has_fired


class AtEpochEnds:
    """The paper's schedule. The others depart from it."""

    work = 1  # of a step, in plain steps

    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def start(self) -> Clock:
        return Clock(jnp.zeros((), int), jnp.zeros((), int))

    def before_first_step(self, clock: Clock, leg: Leg, kind: str) -> Clock:
        return clock

    def first_epoch(self, scheduled: Span) -> Span:
        """The epoch that the first policy is for."""
        return scheduled

    def next_epoch(self, clock: Clock, time: Time, scheduled: Span) -> Span:
        """The epoch that an update at this time is for. `scheduled` is the one after the epoch under way."""
        return scheduled

    def look_ahead(self, clock: Clock, leg: Leg, live: Flag, how: Stepping) -> tuple[Clock, Leg, Time | int]:
        """Cut the leg short where this schedule's own next update is due, and give that time too.

        The clock has then seen the leg's steps, so nothing may shorten it afterwards.
        """
        return clock, leg, NEVER

    def is_due(self, own_update: Flag, epoch_has_ended: Flag) -> Flag:
        return epoch_has_ended

    def data(self, clock: Clock, time: Time, latest: Statistics) -> Statistics:
        """What the learner is given."""
        return latest

    def after_update(self, clock: Clock, time: Time, cue: Tree) -> Clock:
        return clock._replace(updates=clock.updates + 1, updated_at=time)


class ByTrigger(AtEpochEnds):
    """The steps are walked once for the trigger to watch, and then taken again on the same noise for their sums."""

    work = 8

    def __init__(self, learner: Learner, trigger: Trigger) -> None:
        self.learner, self.trigger = learner, trigger

    def start(self) -> Clock:
        return super().start()._replace(trigger=strongly_typed(self.trigger.init(self.learner)))

    def first_epoch(self, scheduled: Span) -> Span:
        return jnp.stack([*scheduled[:2], self.trigger.expected_end(scheduled[1])])

    def next_epoch(self, clock: Clock, time: Time, scheduled: Span) -> Span:
        return self.trigger._next_epoch(clock.trigger, clock.updates + 1, time)

    def look_ahead(self, clock: Clock, leg: Leg, live: Flag, how: Stepping) -> tuple[Clock, Leg, Time]:
        watched = leg._replace(loop=leg.loop._replace(bound=NO_BOUND)).pausing(jnp.where(live, leg.pause, 0))
        watcher = TriggerWatcher(self.trigger, clock.trigger, clock.updated_at, is_armed=True)
        (state, _, watcher, _), _ = walk(watched, watcher, None, how, WATCHED)
        due_at = jnp.where(watcher.has_fired, state.time, NEVER)
        return clock._replace(trigger=watcher.state), leg.pausing(due_at), due_at

    def is_due(self, own_update: Flag, epoch_has_ended: Flag) -> Flag:
        return own_update

    def after_update(self, clock: Clock, time: Time, cue: Tree) -> Clock:
        state = self.trigger._cued(self.trigger.reset(clock.trigger), cue)
        return super().after_update(clock, time, cue)._replace(trigger=strongly_typed(state))


class ByTimetable(ByTrigger):
    """No step need be watched, so a run can leap to its next update."""

    work = 1

    def look_ahead(self, clock: Clock, leg: Leg, live: Flag, how: Stepping) -> tuple[Clock, Leg, Time]:
        due_at = jnp.where(live, self.trigger._due_at(clock.trigger, clock.updated_at), NEVER)
        return clock, leg.until(due_at), due_at


class AfterWarmUp(AtEpochEnds):
    """An update for epoch 0 on a warm-up's data, at time 0, and then another schedule."""

    def __init__(self, then: AtEpochEnds) -> None:
        self.learner, self.then, self.work = then.learner, then, then.work

    def start(self) -> Clock:
        return self.then.start()

    def before_first_step(self, clock: Clock, leg: Leg, kind: str) -> Clock:
        """Play K0 with input noise, on a stream of its own, and let any trigger see that."""
        (du, dx), start, trigger = self.learner.K0.shape, start_of(self.learner), trigger_of(self.learner)
        gain, deviation = leg.loop.policy.gain.at[:, :dx].set(self.learner.K0), deviation_of(start.variance, du)
        loop = leg.loop._replace(policy=dataclasses.replace(leg.loop.policy, gain=gain, deviation=deviation))
        stop, source = jnp.array(start.steps), noise.NoiseSource(noise.warm_up_key(leg.source.key))
        leg = Leg(loop._replace(bound=NO_BOUND), source, leg.start, stop, stop)
        watcher = TriggerWatcher(trigger, clock.trigger, clock.updated_at, is_armed=False) if trigger else Watcher()
        (end, _, watcher, _), sums = walk(leg, watcher, Products.zeros(loop), Stepping(kind), _WARMING)
        return clock._replace(trigger=watcher.state if trigger else None, warm_up=sums.statistics(leg, end, kind))

    def first_epoch(self, scheduled: Span) -> Span:
        return self.then.first_epoch(scheduled)

    def next_epoch(self, clock: Clock, time: Time, scheduled: Span) -> Span:
        scheduled = jnp.where(time == 0, jnp.stack([time, time, scheduled[1]]), scheduled)
        return self.then.next_epoch(clock._replace(updates=clock.updates - 1), time, scheduled)

    def look_ahead(self, clock: Clock, leg: Leg, live: Flag, how: Stepping) -> tuple[Clock, Leg, Time]:
        first = jnp.where(live & (clock.updates == 0), 0, NEVER)
        clock, leg, due_at = self.then.look_ahead(clock, leg.until(first), live, how)
        return clock, leg, jnp.minimum(first, due_at)

    def is_due(self, own_update: Flag, epoch_has_ended: Flag) -> Flag:
        return own_update | self.then.is_due(own_update, epoch_has_ended)

    def data(self, clock: Clock, time: Time, latest: Statistics) -> Statistics:
        return select(time == 0, clock.warm_up or latest, latest)

    def after_update(self, clock: Clock, time: Time, cue: Tree) -> Clock:
        return self.then.after_update(clock, time, cue)


def schedule_of(learner: Learner) -> AtEpochEnds:
    schedule = AtEpochEnds(learner)
    if trigger := trigger_of(learner):
        schedule = (ByTrigger if trigger._watches else ByTimetable)(learner, trigger)
    return AfterWarmUp(schedule) if start_of(learner).steps else schedule
