"""Traces all that the rules ask of a learner, since one with a user's code in it is known by that."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxlqr._tracing import Tree, traced_afresh
from jaxlqr.compiling.source import is_own
from jaxlqr.compiling.stamps import once_in_a_call, unseen
from jaxlqr.compiling.traces import Trace
from jaxlqr.core.decisions import records_of
from jaxlqr.core.shapes import most_shapes, trace_steps, trace_trigger, trace_updates
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.traits import features_of, start_of, trigger_of
from jaxlqr.model.features import Features


@once_in_a_call
def trace_of_learner(
    learner: Learner | FleetLearner, epochs: int, thorough: bool = False, derivatives: bool = False
) -> Trace | None:
    """The trace for a run of so many epochs; None if the learner is all jaxlqr's.

    The update with the `thorough` solvers is in it only if that is asked for, since few jobs need them.
    """
    if is_own(learner):
        return None
    found: list[Any] = []
    if thorough:  # the rest may be known already
        found = [
            trace_of_learner(learner, epochs, derivatives=True) if derivatives else trace_of_learner(learner, epochs)
        ]
    learner = unseen(learner)
    if isinstance(learner, Learner) and not thorough:
        found = [traced_afresh(_settings, learner), *trace_trigger(learner), *trace_steps(learner)]
    if not _updates_are_ours(learner):
        first, _, updates = trace_updates(learner, most_shapes(learner, epochs), thorough=thorough, afresh=True)
        found += [first, *updates]
        found += [traced_afresh(records_of, learner, update.out_info[0]) for update in updates if not thorough]
    return Trace(found, derivatives=derivatives)


@once_in_a_call
def trace_of_trigger(learner: Learner) -> Trace | None:
    return None if is_own(trigger_of(learner)) else Trace(trace_trigger(unseen(learner)))


def _updates_are_ours(learner: Learner | FleetLearner) -> bool:
    """A user's trigger and features are traced apart, so they do not make our updates worth tracing."""

    def is_apart(part: Any) -> bool:
        return isinstance(part, Trigger | Features)

    return is_own(jax.tree.map(lambda part: None if is_apart(part) else part, learner, is_leaf=is_apart))


def _settings(learner: Learner) -> Tree:
    """Any of these may be an attribute of the class, or a property, and so a constant of the program."""
    features, start = features_of(learner), start_of(learner)
    bounds = learner.K0, learner.state_bound, learner.gain_bound
    return bounds, vars(start), features and (features.prior, features(jnp.zeros(learner.K0.shape[1])))
