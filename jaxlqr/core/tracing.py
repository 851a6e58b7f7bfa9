"""Traces a learner before any loop is compiled: to find its shapes, to name its mistakes, and to know its code."""

import functools
import json
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Traced

from jaxlqr._compat import default_device, enable_x64
from jaxlqr._tracing import Tree, explaining_tracers, strongly_typed, traced_afresh
from jaxlqr.compiling import cache, executables, programs, source
from jaxlqr.compiling.source import is_own
from jaxlqr.compiling.stamps import once_in_a_call, stamped, unseen
from jaxlqr.compiling.traces import Trace
from jaxlqr.core import fleet
from jaxlqr.core.case import LearnerShapes
from jaxlqr.core.decisions import first_decision, hinting_at_static, next_decision, records_of
from jaxlqr.core.report import LAST_COST, UNSTABLE_STEPS, UPDATES
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.stepwise import StepLearner, has_gain
from jaxlqr.learners.traits import (
    feature_count,
    features_of,
    has_records,
    records_last_cost,
    start_of,
    trigger_of,
    updates_off_schedule,
)
from jaxlqr.linalg.lapack import calls_lapack
from jaxlqr.model.features import Features
from jaxlqr.model.statistics import no_data

_SUFFIX = ".outline"  # of a learner's shapes in the cache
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


def cached_shapes(learner: Learner | FleetLearner, epochs: int) -> LearnerShapes:
    """`learner_shapes`, from the user's cache if the learner is jaxlqr's own. That spares tracing it."""
    leaves, structure = jax.tree.flatten(stamped(learner, trace_of_learner(learner, epochs)))
    return _cached_shapes(structure, tuple((a.shape, a.dtype) for a in map(np.asarray, leaves)), epochs)


def record_shapes(learner: Learner | FleetLearner, epochs: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """The name and shape of each of a learner's records. Only a learner that has some is traced for this."""
    has_some = has_records(learner) or (isinstance(learner, Learner) and updates_off_schedule(learner))
    return cached_shapes(learner, epochs).records if has_some else ()


@functools.lru_cache(maxsize=256)
def _cached_shapes(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[tuple, np.dtype], ...], epochs: int
) -> LearnerShapes:
    with enable_x64():
        name = source.name_of(structure, shapes, epochs)
        stem = name and executables.CacheSlot("outline", default_device(), {}).stem(name)
        for _, content in cache.entries("programs", stem, _SUFFIX) if stem else ():
            kept = LearnerShapes(*json.loads(content))
            return kept._replace(records=tuple((record, tuple(shape)) for record, shape in kept.records))
        with programs.says_why():
            found = learner_shapes(structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes]), epochs)
    if stem:
        cache.keep("programs", stem, _SUFFIX, json.dumps(found).encode())
    return found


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


@once_in_a_call
def trace_of_learner(
    learner: Learner | FleetLearner, epochs: int, thorough: bool = False, derivatives: bool = False
) -> Trace | None:
    """All that the rules ask of a learner in so many epochs, as a trace; None if the learner is all jaxlqr's.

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
