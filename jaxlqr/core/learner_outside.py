"""A learner as a program of its own, which the host calls whenever the runs wait for an update.

The loop then holds only a stand-in, so it is compiled once for all learners. The first axis runs over the runs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._tracing import Tree, select, strongly_typed
from jaxlqr.core import learning
from jaxlqr.core.case import Case, LearnerShapes, Method
from jaxlqr.core.control import Control
from jaxlqr.core.decisions import Decision
from jaxlqr.core.learning import Update, UpdateRequest
from jaxlqr.core.report import EpochReport
from jaxlqr.core.timeline import Span
from jaxlqr.learners.base import Learner
from jaxlqr.learners.traits import cue_of, start_of, trigger_of, updates_off_schedule

NO_SHAPES = LearnerShapes(state_shapes=0, records=(), calls_lapack=False)  # a stand-in's


class StandIn(Learner):
    """All that the rules need of a learner between its updates."""

    def __init__(self, learner: Learner) -> None:
        self.K0, self.state_bound = np.asarray(learner.K0, float), np.asarray(learner.state_bound, float)
        vars(self).update(trigger=trigger_of(learner), protocol_start=start_of(learner))


class Held(NamedTuple):
    """What the loop would carry for the learner."""

    state: Tree
    records: dict[str, Array]


def first(case: Case, scheduled: Span, method: Method, axes: Case) -> tuple[Case, Held, Control, Update]:
    """Call each run's `init`.

    The case comes back on the device. The update means nothing, but has the shapes of those from `next_updates`.
    """

    def one(case: Case) -> tuple[Held, Control, Update]:
        control = learning.first_control(case, scheduled, method)
        records = EpochReport.blank(control.gain, method.learner, updates_off_schedule(case.learner)).records
        cue = cue_of(case.learner, control.learner_state[0])
        blank = Update(
            Decision(None, control.gain, control.deviation, control.status, None, None, cue), jnp.zeros(()), {}
        )
        return Held(control.learner_state, records), control._replace(learner_state=None), blank

    case = strongly_typed(case)
    return case, *jax.vmap(one, (axes,))(case)


def next_updates(case: Case, held: Held, request: UpdateRequest, method: Method, axes: Case) -> tuple[Held, Update]:
    """Update the learners of the runs that are waiting."""

    def one(case: Case, held: Held, request: UpdateRequest) -> tuple[Held, Update]:
        decision, error, records = learning.next_policy(case, held.state, request, method)
        kept = select(request.wanted, Held(decision.state, records), held)
        return kept, Update(decision._replace(state=None), error, {})

    off_schedule = updates_off_schedule(case.learner)  # or else all runs are in one epoch
    request = request if off_schedule else request._replace(epoch=request.epoch[0])
    request_axes = UpdateRequest._make((0, 0 if off_schedule else None, 0, 0, 0))
    return jax.vmap(one, (axes, 0, request_axes))(case, held, request)
