"""Asks a run's learner, or its fleet's, for a policy inside a compiled loop, where the state must keep one shape.

So the state is a tuple with one of each shape that the learner goes through. Update i reads number i, or the last.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import Tree, all_finite, select
from jaxlqr.core import fleet
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control
from jaxlqr.core.decisions import Decision, first_decision, judge, next_decision, records_of, update_number, with_retry
from jaxlqr.core.report import NO_MODEL
from jaxlqr.core.schedules import schedule_of
from jaxlqr.core.timeline import Span
from jaxlqr.core.tracing import same_shapes, trace_updates
from jaxlqr.kernels.control_flow import where_wanted
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.linalg.semidefinite import safe_sqrt
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.types import Flag, Gain, Scalar
from jaxlqr.model.kinds import PlantArrays
from jaxlqr.model.plant import SolvedPlant
from jaxlqr.model.statistics import Statistics

T = TypeVar("T")


class UpdateRequest(NamedTuple):
    """What a learner is told at an update."""

    data: Statistics
    epoch: Span
    wanted: Flag  # whether this run is due, and live
    gain: Gain  # that it has played
    truth: Array | None  # the [A B] that took the last step, if the plant changes. It only measures the learner's error


class Update(NamedTuple):
    """An update's result."""

    decision: Decision  # without the variance and the model, whose shapes may change
    error: Scalar  # of the learner's model
    records: dict[str, Array]


def first_control(case: Case, scheduled: Span, method: Method) -> Control:
    """The controller at the start of a run, with the learner's first policy."""
    return Control.first(case.learner, _first_policy(case, schedule_of(case.learner).first_epoch(scheduled), method))


def _first_policy(case: Case, epoch: Span, method: Method) -> Decision:
    plant, learner = case.plant.first.modelled, case.learner
    if case.fleet is not None:
        state, policies = fleet.first_policies(case.fleet, *fleet.gathered((plant.Q, plant.R)), epoch)
        return judge(learner, (state, fleet.own_part(policies)))
    first, shapes = first_decision(learner, plant.Q, plant.R, epoch), method.learner.state_shapes
    later = trace_updates(learner, shapes)[1][1:] if shapes > 1 else []
    return first._replace(state=(first.state, *jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), later)))


def next_policy(case: Case, state: Tree, request: UpdateRequest, method: Method) -> Update:
    """Update the learner with the quick solvers; and again with any thorough ones, if a run needs them."""
    data, epoch, wanted, _, truth = request
    plant = case.plant.first.modelled
    if truth is not None:
        plant = plant._replace(A=truth[:, : len(truth)], B=truth[:, len(truth) :])
    case = Case(PlantArrays(plant), case.learner, NoiseSource(case.source.key), fleet=case.fleet)

    def attempt(thorough: bool, needed: Flag) -> Update:
        if case.fleet is not None:
            return _in_fleet(case, state, request, thorough, method)
        update, given = _safely(functools.partial(_alone, thorough), method), (case, state, data, epoch)
        if method.group:
            return where_wanted(update, method.group, needed, *given)
        used = method.guarded(lambda wanted, *given: (wanted, update(*given)), lambda out: out[0] & ~out[1][0].failed)
        return used(wanted, *given)[1]

    def failed(update: Update) -> Flag:
        own = wanted & update.decision.failed
        return own if case.fleet is None else fleet.gathered(own).any()

    if method.differentiable:  # where both find a policy it is the same, so one derivative serves
        return attempt(True, wanted)
    return with_retry(attempt, failed, wanted, method.thorough)


def _safely(update: Callable[..., T], method: Method) -> Callable[..., T]:
    """Batched LAPACK calls can hang a CPU: see linalg/lapack.py."""
    return jax.custom_batching.sequential_vmap(update) if method.one_by_one else update


def _alone(thorough: bool, case: Case, states: tuple[Tree, ...], data: Statistics, epoch: Span) -> Update:
    """Update a single plant's learner, from whichever shape its state has by now."""
    plant, learner, source = case.plant.first.linear, case.learner, case.source

    def from_state(index: int) -> Update:
        found = next_decision(learner, plant.Q, plant.R, epoch, source.key, states[index], data, thorough=thorough)
        kept, slot = list(states), min(index + 1, len(states) - 1)
        if same_shapes(found.state, kept[slot]):  # or else this is the last update, whose state is not needed
            kept[slot] = found.state
        return _result(plant, found._replace(state=tuple(kept)), records_of(learner, found.state))

    branches = [functools.partial(from_state, index) for index in range(len(states))]
    return lax.switch(update_number(learner, epoch) - 1, branches)


def _in_fleet(case: Case, state: Tree, request: UpdateRequest, thorough: bool, method: Method) -> Update:
    """Pool the fleet's data, update its learner once, and take this plant's part of the policies."""

    def update(learner: FleetLearner, *given: Tree) -> tuple[Tree, Tree, dict[str, Array]]:
        state, policies = fleet.next_policies(learner, *given, thorough=thorough)
        return state, policies, records_of(learner, state)

    (data, epoch, live, gain, _), plant = request, case.plant.first.linear
    data = select(live & all_finite(data), data, jax.tree.map(jnp.zeros_like, data))
    Q, R, keys, data = fleet.gathered((plant.Q, plant.R, case.source.key, data))
    state, policies, records = _safely(update, method)(case.fleet, Q, R, epoch, keys[0], state, data)
    policy = fleet.own_part(policies)
    policy = policy._replace(gain=jnp.where(epoch[0] == 0, gain, policy.gain))  # an early update leaves the gain
    return _result(plant, judge(case.learner, (state, policy)), records)


def _result(plant: SolvedPlant, decision: Decision, records: dict[str, Array]) -> Update:
    """Add the error of the learner's model to its decision."""
    error = jnp.array(NO_MODEL, float)
    if (model := decision.model) is not None:
        known = jnp.isfinite(model).all()
        miss = jnp.where(known, model - jnp.hstack([plant.A, plant.B]), 0)
        error = jnp.where(known, safe_sqrt(jnp.sum(miss**2)), error)
    return Update(decision._replace(variance=None, model=None), error, records)
