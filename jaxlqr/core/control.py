"""The controller's part of Algorithm 1: which policy is played, when it changes, and when to give up.

None of it knows the plant. So these rules serve a simulated run, and `Controller` on a user's own plant.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxlqr._tracing import Tree, select, strongly_typed
from jaxlqr.core.decisions import Decision
from jaxlqr.core.schedules import Clock, schedule_of
from jaxlqr.core.status import Status
from jaxlqr.learners.base import Learner
from jaxlqr.learners.stepwise import StepLearner
from jaxlqr.loop.policies import FeaturePolicy, GainPolicy, StepPolicy
from jaxlqr.loop.types import Code, Deviation, Flag, Gain, State, Time
from jaxlqr.model.functions import Applied


class Control(NamedTuple):
    """The controller's state: the policy being played, and what the learner and its schedule remember."""

    gain: Gain  # with a further column for each feature
    deviation: Deviation
    status: Code
    abort_time: Time  # the first step, counted from 1, that the learner did not control; or -1
    clock: Clock
    learner_state: Tree  # a tuple: see learning.py

    @classmethod
    def first(cls, learner: Learner, decision: Decision) -> "Control":
        """At the start of a run. It plays the learner's first policy, unless that must be refused."""
        one, clock = jnp.ones((), int), schedule_of(learner).start()
        control = cls(decision.gain, decision.deviation, jnp.int8(Status.OK), -one, clock, decision.state)
        return strongly_typed(control).abort(learner, decision.verdict, one)

    @property
    def live(self) -> Flag:
        """Whether the learner is still in control, which means that the run has not aborted."""
        return self.status == Status.OK.value

    def policy(self, learner: Learner, features: Applied | None, one_by_one: bool = False) -> tuple[GainPolicy, Tree]:
        """The policy being played, and its memory."""
        if isinstance(learner, StepLearner):
            return StepPolicy(self.gain, self.deviation, learner, one_by_one), (self.live, self.learner_state)
        gain = self.gain, self.deviation
        return FeaturePolicy(*gain, features) if features else GainPolicy(*gain), None

    def remembering(self, memory: Tree) -> Self:
        """With the policy's memory as it is after some steps."""
        return self if memory is None else self._replace(learner_state=memory[1])

    def adopt(self, learner: Learner, decision: Decision, time: Time, is_last: Flag) -> "Control":
        """Play the policy that an update gave, or abort if it must be refused.

        A policy that `is_last` is never played, so it cannot abort the run.
        """
        clock = schedule_of(learner).after_update(self.clock, time, decision.cue)
        new = self._replace(gain=decision.gain, deviation=decision.deviation, clock=clock, learner_state=decision.state)
        return new.abort(learner, jnp.where(is_last, 0, decision.verdict), time + 1)

    def abort(self, learner: Learner, reason: Code, step: Time) -> Self:
        """Play u = K0 x from this step on. A reason of OK changes nothing, and only the first other reason counts."""
        K0 = jnp.asarray(learner.K0, float)
        if features := self.gain.shape[1] - K0.shape[1]:
            K0 = jnp.pad(K0, ((0, 0), (0, features)))
        aborted = self._replace(gain=K0, deviation=jnp.zeros_like(self.deviation), status=reason, abort_time=step)
        return select(self.live & (reason != Status.OK.value), aborted, self)

    def abort_at_bound(self, learner: Learner, breached: Flag, time: Time, dtype: str, x: State | None = None) -> Self:
        """Abort if the state has reached its bound. If the bound's square is infinite, only an overflow reaches it."""
        bounded = jnp.asarray(learner.state_bound < float(np.sqrt(np.finfo(dtype).max)))
        if bounded.ndim and x is not None:  # a state with no bound of its own may have overflowed
            bounded &= abs(x.astype(dtype)) >= jnp.asarray(learner.state_bound, dtype)
        reason = jnp.where(bounded.any(), np.int8(Status.STATE_BOUND), np.int8(Status.OVERFLOW))
        return self.abort(learner, jnp.where(breached, reason, 0), time + 1)
