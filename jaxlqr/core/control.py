"""The controller's part of Algorithm 1: which policy is played, when it changes, and when to give up.

None of it knows the plant. So these rules serve a simulated run, and `Controller` on a user's own plant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr._tracing import Tree, select, strongly_typed
from jaxlqr.core.decisions import Decision
from jaxlqr.core.status import Status
from jaxlqr.core.types import Code, Count, Deviation, Flag, Gain, Input, Span, State, Time
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.learners.traits import start_of, trigger_of


class Control(NamedTuple):
    """The controller's state: the policy being played, and what the learner and its trigger remember."""

    gain: Gain
    deviation: Deviation
    status: Code
    abort_time: Time  # the first step, counted from 1, that the learner did not control; or -1
    updates: Count
    updated_at: Time
    learner_state: Tree
    trigger_state: Tree
    on_features: Tree  # the gain on them, if the learner has features


def is_live(control: Control) -> Flag:
    """Whether the learner is still in control, which means that the run has not aborted."""
    return control.status == Status.OK.value


def input_for(control: Control, x: State, g: Input) -> Input:
    return (control.gain * x[None]).sum(1) + (control.deviation * g[None]).sum(1)


def first_epoch(learner: Learner, scheduled: Span) -> Span:
    """The epoch that the first policy is for. A trigger overrules the schedule."""
    trigger = trigger_of(learner)
    return jnp.stack([*scheduled[:2], trigger.expected_end(scheduled[1])]) if trigger else scheduled


def next_epoch(learner: Learner, control: Control, time: Time, scheduled: Span) -> Span:
    """The epoch that an update at this time is for. `scheduled` is the one after the epoch under way."""
    trigger, warm = trigger_of(learner), start_of(learner).steps > 0
    if trigger:  # the update on a warm-up's data is for epoch 0
        return trigger._next_epoch(control.trigger_state, control.updates + int(not warm), time)
    return jnp.where(time == 0, jnp.stack([time, time, scheduled[1]]), scheduled) if warm else scheduled


def begin(learner: Learner, first: Decision) -> Control:
    """The controller at the start of a run. It plays the learner's first policy, unless that must be refused."""
    trigger, zero = trigger_of(learner), jnp.zeros((), int)
    ok, watching = jnp.int8(Status.OK), trigger.init(learner) if trigger else None
    control = strongly_typed(
        Control(first.gain, first.deviation, ok, zero - 1, zero, zero, first.state, watching, first.on_features)
    )
    return abort(learner, control, first.verdict, zero + 1)


def adopt(learner: Learner, control: Control, decision: Decision, time: Time, is_last: Flag) -> Control:
    """Play the policy that an update gave, or abort if it must be refused.

    A policy that `is_last` is never played, so it cannot abort the run.
    """
    trigger = trigger_of(learner)
    control = control._replace(
        gain=decision.gain,
        deviation=decision.deviation,
        on_features=decision.on_features,
        updates=control.updates + 1,
        updated_at=time,
        learner_state=decision.state,
        trigger_state=strongly_typed(trigger.reset(control.trigger_state)) if trigger else None,
    )
    return abort(learner, control, jnp.where(is_last, 0, decision.verdict), time + 1)


def abort(learner: Learner, control: Control, reason: Code, step: Time) -> Control:
    """Play u = K0 x from this step on. A reason of OK changes nothing, and only the first other reason counts."""
    K0, none = jnp.asarray(learner.K0, float), jax.tree.map(jnp.zeros_like, (control.deviation, control.on_features))
    aborted = control._replace(gain=K0, deviation=none[0], on_features=none[1], status=reason, abort_time=step)
    return select(is_live(control) & (reason != Status.OK.value), aborted, control)


def abort_at_bound(learner: Learner, control: Control, breached: Flag, time: Time, dtype: str) -> Control:
    """Abort if the state has reached its bound. If the bound's square is infinite, only an overflow can reach it."""
    bounded = learner.state_bound < float(np.sqrt(np.finfo(dtype).max))
    reason = jnp.where(bounded, np.int8(Status.STATE_BOUND), np.int8(Status.OVERFLOW))
    return abort(learner, control, jnp.where(breached, reason, 0), time + 1)


def observe(
    trigger: Trigger, control: Control, time: Time, x: State, u: Input, following: State
) -> tuple[Control, Flag]:
    """Show the trigger the step that ended at this time, and ask whether an update is due."""
    state = strongly_typed(trigger.observe(control.trigger_state, x, u, following))
    due = jnp.asarray(trigger.is_due(state, time, time - control.updated_at), bool)
    return control._replace(trigger_state=state), due
