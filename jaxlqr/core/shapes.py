"""Traces a learner before any loop is compiled, to find its shapes and to name its mistakes."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.stages import Traced

from jaxlqr._tracing import Tree, explaining_tracers, strongly_typed, traced_afresh
from jaxlqr.core import fleet
from jaxlqr.core.case import LearnerShapes
from jaxlqr.core.decisions import first_decision, next_decision, records_of
from jaxlqr.core.report import LAST_COST, UNSTABLE_STEPS, UPDATES
from jaxlqr.core.static_hint import hinting_at_static
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.stepwise import StepLearner, has_gain
from jaxlqr.learners.traits import feature_count, records_last_cost, trigger_of, updates_off_schedule
from jaxlqr.linalg.lapack import calls_lapack
from jaxlqr.model.statistics import no_data

MOST_SHAPES = 8
_shape = jax.ShapeDtypeStruct


def same_shapes(a: Tree, b: Tree) -> bool:
    first, second = (jax.tree.flatten(jax.tree.map(lambda leaf: f"{leaf.shape} {leaf.dtype}", tree)) for tree in (a, b))
    return first == second


def trace_updates(
    learner: Learner | FleetLearner, epochs: int, thorough: bool = False, afresh: bool = False
) -> tuple[Traced, list[Tree], list[Traced]]:
    """Trace `init`, and `update` from each shape that the state goes through until it repeats. Those shapes come too.

    Unless they are traced `afresh`, the traces are shared with the programs through JAX's cache.
    """

    def trace(function: Any, *arguments: Tree, **static: bool) -> Traced:
        return (
            traced_afresh(function.__wrapped__, *arguments, **static)
            if afresh
            else function.trace(*arguments, **static)
        )

    first, following = first_decision, next_decision
    if isinstance(learner, FleetLearner):
        first, following = fleet.first_policies, fleet.next_policies
    *plants, du, dx = learner.K0s.shape if isinstance(learner, FleetLearner) else learner.K0.shape
    given = (learner, _shape((*plants, dx, dx), float), _shape((*plants, du, du), float), _shape((3,), int))
    others = du + feature_count(learner)  # regressors
    data = jax.tree.map(lambda a: _shape((*plants, *a.shape), a.dtype), jax.eval_shape(lambda: no_data(dx, others)))
    states: list[Tree] = []
    state, updates = (begun := trace(first, *given)).out_info[0], []
    while len(states) < epochs and not (states and same_shapes(state, states[-1])):
        states.append(jax.tree.map(lambda a: _shape(a.shape, a.dtype), state))
        updates.append(trace(following, *given, _shape((2,), jnp.uint32), states[-1], data, thorough=thorough))
        state = updates[-1].out_info[0]
    return begun, states, updates


def most_shapes(learner: Learner | FleetLearner, epochs: int) -> int:
    """How many shapes of its state are worth tracing."""
    return 2 if isinstance(learner, FleetLearner) else MOST_SHAPES if updates_off_schedule(learner) else epochs


def learner_shapes(learner: Learner | FleetLearner, epochs: int) -> LearnerShapes:
    """Trace a learner, and refuse one whose state or records cannot be carried through a loop."""
    leaves, structure = jax.tree.flatten(learner)
    return _learner_shapes(structure, tuple(_shape(a.shape, a.dtype) for a in leaves), epochs)


@functools.lru_cache(maxsize=256)
def _learner_shapes(
    structure: jax.tree_util.PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...], epochs: int
) -> LearnerShapes:
    learner = jax.tree.unflatten(structure, leaves)
    name, plants = type(learner).__name__, learner.K0s.shape[0] if isinstance(learner, FleetLearner) else 0
    off_schedule = not plants and updates_off_schedule(learner)
    _, states, updates = trace_updates(learner, most_shapes(learner, epochs))
    if plants and len(states) > 1:
        raise ValueError(f"In a fleet, {name}'s init and update must give states of the same shapes. Start with zeros.")
    if off_schedule and len(states) == MOST_SHAPES:
        raise ValueError(f"With a trigger or a warm-up, {name}'s state must come to keep its shapes.")
    steps = [] if plants else trace_steps(learner)
    if not plants:
        trace_trigger(learner)
    recordings = [jax.jit(records_of).trace(learner, update.out_info[0]) for update in updates]
    first, *others = (recording.out_info for recording in recordings)
    if not all(same_shapes(first, other) for other in others):
        raise ValueError(f"{name}.record must give the same names and shapes in every epoch.")
    records = tuple((key, value.shape) for key, value in first.items())
    if off_schedule:
        if taken := {UPDATES, UNSTABLE_STEPS} & set(first):
            raise ValueError(f"With a trigger or a warm-up, {taken.pop()!r} is recorded already. Choose another name.")
        records += ((UPDATES, ()), (UNSTABLE_STEPS, ()))
    last_cost = off_schedule and records_last_cost(learner) and LAST_COST not in first
    lapack = any(calls_lapack(each.jaxpr) for each in (*updates, *recordings, *steps))
    return LearnerShapes(
        len(states), records + ((LAST_COST, ()),) * last_cost, lapack, plants, last_cost, has_gain(learner)
    )


def trace_trigger(learner: Learner) -> list[Traced]:
    """Trace the learner's trigger, if it has one, and refuse one whose state cannot be carried through a loop."""

    def begin(learner: Learner) -> Tree:
        return strongly_typed(hinting_at_static(_trigger(learner), lambda own: own.init(learner)))

    def watch(learner: Learner, state: Tree, x: Array, u: Array, y: Array, time: Array, since: Array) -> Tree:
        def ask(own: Trigger) -> Tree:
            return own.observe(state, x, u, y), own.reset(state), own.is_due(state, time, since), own.expected_end(time)

        return strongly_typed(hinting_at_static(_trigger(learner), ask))

    if not (trigger := trigger_of(learner)):
        return []
    (u, x), time = (_shape((size,), float) for size in learner.K0.shape), _shape((), int)
    begun = traced_afresh(begin, learner)
    state = jax.tree.map(lambda a: _shape(a.shape, a.dtype), begun.out_info)
    watched = traced_afresh(watch, learner, state, x, u, x, time, time)
    *found, due, _ = jax.tree.map(lambda a: f"{a.dtype}{a.shape}", (state, *watched.out_info))
    name = type(trigger).__name__
    if any(other != found[0] for other in found):
        raise ValueError(f"{name}'s init, observe and reset must give states of the same shapes, but give {found}.")
    if due != "bool()":
        raise ValueError(f"{name}.is_due must give one truth value, but gives {due}.")
    return [begun, watched]


def trace_steps(learner: Learner) -> list[Traced]:
    """Trace a `StepLearner`, and refuse one whose input or state has the wrong shape."""

    def trace(method: str, *given: Tree) -> Traced:
        def call(learner: Learner, *given: Tree) -> Tree:
            with explaining_tracers(f"{name}.{method}"):
                return strongly_typed(hinting_at_static(learner, lambda own: getattr(own, method)(*given)))

        return traced_afresh(call, learner, *given)

    def words(tree: Tree) -> Tree:
        return jax.tree.map(lambda a: f"{a.dtype}{a.shape}", tree)

    if not isinstance(learner, StepLearner):
        return []
    name, (du, dx) = type(learner).__name__, learner.K0.shape
    x, u, begun = (
        _shape((dx,), float),
        _shape((du,), float),
        trace("start", _shape((dx, dx), float), _shape((du, du), float)),
    )
    state = jax.tree.map(lambda a: _shape(a.shape, a.dtype), begun.out_info)
    traces = {"act": trace("act", state, x, u)} | ({"gain": trace("gain", state)} if has_gain(learner) else {})
    for (method, traced), shape in zip(traces.items(), ((du,), (du, dx)), strict=False):
        found = traced.out_info
        if getattr(found, "shape", None) != shape or found.dtype.kind not in "iuf":
            raise ValueError(f"{name}.{method} must return a real array of shape {shape}, but returns {words(found)}.")
    observed = trace("observe", state, x, u, x)
    if not same_shapes(state, observed.out_info):
        raise ValueError(
            f"{name}'s state must keep its shapes and types, but start gives {words(state)}, and observe gives "
            f"{words(observed.out_info)}."
        )
    return [begun, *traces.values(), observed]


def _trigger(learner: Learner) -> Trigger:
    return cast(Trigger, trigger_of(learner))
