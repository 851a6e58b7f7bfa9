"""The learner's update inside a compiled loop, where its state must keep one shape."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import guarded, select
from jaxlqr.core.decisions import first_decision, next_decision, records_of
from jaxlqr.core.state import UNSTABLE_STEPS, UPDATES, Case, Method, Outline
from jaxlqr.core.status import Status
from jaxlqr.core.watching import check_trigger
from jaxlqr.learners.base import Learner
from jaxlqr.learners.protocols import has_own_pace
from jaxlqr.learners.triggers import trigger_of
from jaxlqr.linalg.batching import any_run
from jaxlqr.linalg.factor import calls_lapack
from jaxlqr.linalg.kernels import fits_one_kernel
from jaxlqr.linalg.roots import safe_sqrt
from jaxlqr.model.statistics import Statistics, no_data

_MOST_SHAPES = 8


class Lesson(NamedTuple):
    """What an update gives."""

    memory: Any  # a state of each shape that the learner goes through: update i reads number i, or the last
    gain: Any
    deviation: Any
    verdict: Any
    error: Any  # of the learner's model; infinite if it has none
    records: dict[str, Any]


def same_shapes(a: Any, b: Any) -> bool:
    first, second = (jax.tree.flatten(jax.tree.map(lambda leaf: f"{leaf.shape} {leaf.dtype}", tree)) for tree in (a, b))
    return first == second


def _trace_updates(learner: Learner, epochs: int) -> tuple[list[Any], list[Any]]:
    """The shapes of the states that the learner goes through until they repeat, and the update traced from each."""
    (du, dx), shape = learner.K0.shape, jax.ShapeDtypeStruct
    given = (learner, shape((dx, dx), float), shape((du, du), float), shape((3,), int))
    key, statistics = shape((2,), jnp.uint32), jax.eval_shape(lambda: no_data(dx, du))
    states: list[Any] = []
    state, updates = first_decision.eval_shape(*given).state, []
    while len(states) < epochs and not (states and same_shapes(state, states[-1])):
        states.append(jax.tree.map(lambda a: shape(a.shape, a.dtype), state))
        updates.append(next_decision.trace(*given, key, states[-1], statistics, thorough=False))
        state = updates[-1].out_info.state
    return states, updates


def outline(learner: Learner, epochs: int) -> Outline:
    leaves, structure = jax.tree.flatten(learner)
    return _outline(structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves), epochs)


@functools.lru_cache(maxsize=256)
def _outline(structure: Any, leaves: tuple[Any, ...], epochs: int) -> Outline:
    learner = structure.unflatten(leaves)
    own_pace = has_own_pace(learner)
    states, updates = _trace_updates(learner, _MOST_SHAPES if own_pace else epochs)
    if own_pace and len(states) == _MOST_SHAPES:
        raise ValueError(f"With a trigger or a warm-up, {type(learner).__name__}'s state must come to keep its shapes.")
    if trigger := trigger_of(learner):
        check_trigger(trigger, learner)
    recordings = [jax.jit(records_of).trace(learner, update.out_info.state) for update in updates]
    first, *others = (recording.out_info for recording in recordings)
    if not all(same_shapes(first, other) for other in others):
        raise ValueError(f"{type(learner).__name__}.record must give the same names and shapes in every epoch.")
    records = tuple((name, value.shape) for name, value in first.items())
    if own_pace:
        if taken := {UPDATES, UNSTABLE_STEPS} & set(first):
            raise ValueError(f"With a trigger or a warm-up, {taken.pop()!r} is recorded already. Choose another name.")
        records += ((UPDATES, ()), (UNSTABLE_STEPS, ()))
    jaxprs = [traced.jaxpr for traced in (*updates, *recordings)]
    return Outline(len(states), records, any(map(calls_lapack, jaxprs)), all(map(fits_one_kernel, jaxprs)), own_pace)


def first_lesson(case: Case, span: Array, method: Method) -> Lesson:
    if trigger := trigger_of(case.learner):
        span = jnp.stack([span[0], span[1], trigger.expected_end(span[1])])
    state, policy, deviation, verdict = first_decision(case.learner, case.plant.Q, case.plant.R, span)
    later = _trace_updates(case.learner, method.learner.state_shapes)[0][1:]
    memory = (state, *jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), later))
    return Lesson(memory, policy.gain, deviation, verdict, None, {})


def next_lesson(case: Case, memory: Any, statistics: Statistics, span: Array, live: Array, method: Method) -> Lesson:
    """With the quick solvers, and again with the thorough ones if the method has them and a `live` run needs them."""

    def attempt(thorough: bool) -> Lesson:
        update = functools.partial(_update, thorough)
        if method.one_by_one:  # batched LAPACK calls can hang a CPU: see linalg/factor.py
            update = jax.custom_batching.sequential_vmap(update)
        used = guarded(
            lambda live, *given: (live, update(*given)), lambda out: out[0] & ~failed(out[1]), method.differentiable
        )
        return used(live, case, memory, statistics, span)[1]

    quick = attempt(False)
    if not method.thorough:
        return quick
    retry = live & failed(quick)
    return lax.cond(any_run(retry), lambda: select(retry, attempt(True), quick), lambda: quick)


def failed(lesson: Lesson) -> Array:
    return lesson.verdict == Status.NO_SOLUTION.value


def _update(thorough: bool, case: Case, memory: tuple[Any, ...], statistics: Statistics, span: Array) -> Lesson:
    plant, learner, source, _ = case

    def from_state(index: int) -> Lesson:
        state, policy, deviation, verdict = next_decision(
            learner, plant.Q, plant.R, span, source.key, memory[index], statistics, thorough=thorough
        )
        kept, slot = list(memory), min(index + 1, len(memory) - 1)
        if same_shapes(state, kept[slot]):  # or else this is the last update, whose state is not needed
            kept[slot] = state
        error = error_of(policy.model, jnp.hstack([plant.A, plant.B]))
        return Lesson(tuple(kept), policy.gain, deviation, verdict, error, records_of(learner, state))

    return lax.switch(span[0] - 1, [functools.partial(from_state, index) for index in range(len(memory))])


def error_of(model: Array | None, true: Array) -> Array:
    if model is None:
        return jnp.array(jnp.inf, float)
    known = jnp.isfinite(model).all()
    return jnp.where(known, safe_sqrt(jnp.sum(jnp.where(known, model - true, 0) ** 2)), jnp.inf)
