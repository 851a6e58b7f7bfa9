"""A fleet's plants are ordinary runs that take their policies from one learner.

The runs lie side by side on the last axis, fleet after fleet. The learner's memory has the fleets on its last axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import all_finite, select
from jaxlqr.core import algorithm, bookkeeping
from jaxlqr.core.decisions import as_learner_key, checked, judge, records_of
from jaxlqr.core.learning import Lesson, error_of, failed, same_shapes
from jaxlqr.core.state import Case, EpochReport, Method, Outline, Run
from jaxlqr.core.timeline import Mark
from jaxlqr.learners.base import Epoch
from jaxlqr.learners.fleet import FleetLearner, Member
from jaxlqr.linalg.factor import calls_lapack
from jaxlqr.model.statistics import Statistics, no_data

OverRuns = Callable[..., Any]  # maps a function of one run's case and state over all runs


def _epoch(Q: Array, R: Array, span: Array, thorough: bool = True) -> Epoch:
    return Epoch(jnp.full(len(Q), span[0]), jnp.full(len(Q), span[1]), jnp.full(len(Q), span[2]), Q, R, thorough)


def _judged(learner: FleetLearner, returned: Any) -> tuple[Any, Any]:
    """The state, and a decision for each plant."""
    state, policy = checked(type(learner).__name__, returned, learner.K0s.shape)
    return state, jax.vmap(lambda member, own: judge(member, (None, own)))(Member(learner), policy)


@jax.jit
def _first(learner: FleetLearner, Q: Array, R: Array, span: Array) -> tuple[Any, Any]:
    return _judged(learner, learner.init(_epoch(Q, R, span)))


@functools.partial(jax.jit, static_argnames="thorough")
def _next(
    learner: FleetLearner, Q: Array, R: Array, span: Array, key: Array, state: Any, data: Statistics, thorough: bool
) -> tuple[Any, Any]:
    with as_learner_key(key, span[0]) as own_key:
        return _judged(learner, learner.update(state, data, _epoch(Q, R, span, thorough), own_key))


def outline(learner: FleetLearner) -> Outline:
    (plants, du, dx), shape, name = learner.K0s.shape, jax.ShapeDtypeStruct, type(learner).__name__
    given = (learner, shape((plants, dx, dx), float), shape((plants, du, du), float), shape((3,), int))
    data = jax.tree.map(lambda a: shape((plants, *a.shape), a.dtype), jax.eval_shape(lambda: no_data(dx, du)))
    state = jax.tree.map(lambda a: shape(a.shape, a.dtype), _first.eval_shape(*given)[0])
    update = _next.trace(*given, shape((2,), jnp.uint32), state, data, thorough=False)
    if not same_shapes(state, update.out_info[0]):
        raise ValueError(f"In a fleet, {name}'s init and update must give states of the same shapes. Start with zeros.")
    recording = jax.jit(records_of).trace(learner, state)
    records = tuple((key, value.shape) for key, value in recording.out_info.items())
    return Outline(1, records, calls_lapack(update.jaxpr) or calls_lapack(recording.jaxpr), False, plants=plants)


def _by_fleet(tree: Any, plants: int, axis: int = -1) -> Any:
    """With first axes over the fleets and their plants, in place of this axis over the runs."""
    moved = jax.tree.map(lambda a: jnp.moveaxis(a, axis, 0), tree)
    return jax.tree.map(lambda a: a.reshape(len(a) // plants, plants, *a.shape[1:]), moved)


def _by_run(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(-1, *a.shape[2:]), 0, -1), tree)


def begin(case: Case, span: Array, step_budget: Array, method: Method, over_runs: OverRuns) -> tuple[Run, Any]:
    """The runs, and the learner's memory."""
    plant = _by_fleet(case.plant, method.learner.plants, 0)
    memory, found = jax.vmap(_first, (0, 0, 0, None), (-1, 0))(case.fleet, plant.Q, plant.R, span)
    lesson = _by_run(Lesson(None, found.policy.gain, found.deviation, found.verdict, None, {}))

    def one(case: Case, lesson: Lesson) -> Run:
        return algorithm.adopt(case, bookkeeping.open_books(case, step_budget, jnp.array(True), method), lesson)

    return over_runs(one, case, lesson), memory


def learn(
    case: Case, run: Run, memory: Any, mark: Mark, method: Method, over_runs: OverRuns
) -> tuple[Run, Any, EpochReport, Array]:
    """As `algorithm.learn`, with the learner's next memory. The report's records are the fleets'."""

    def seen(case: Case, run: Run) -> Statistics:
        data = bookkeeping.statistics(case, run, method)
        return select(algorithm.is_live(run) & all_finite(data), data, jax.tree.map(jnp.zeros_like, data))

    def update(thorough: bool, learner: FleetLearner, plant: Any, key: Array, state: Any, data: Statistics) -> Any:
        state, found = _next(learner, plant.Q, plant.R, mark.next_epoch, key[0], state, data, thorough=thorough)
        error = jax.vmap(error_of)(found.policy.model, jnp.concatenate([plant.A, plant.B], axis=2))
        return (
            state,
            records_of(learner, state),
            Lesson(None, found.policy.gain, found.deviation, found.verdict, error, {}),
        )

    def attempt(thorough: bool) -> Any:
        each = functools.partial(update, thorough)
        return lax.map(lambda one: each(*one), given) if method.one_by_one else jax.vmap(each)(*given)

    plants, live = method.learner.plants, algorithm.is_live(run)
    data, keys = _by_fleet((over_runs(seen, case, run), case.source.key), plants)
    states = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), memory)
    given = case.fleet, _by_fleet(case.plant, plants, 0), keys, states, data
    found = quick = attempt(False)
    if method.thorough:
        retry = (_by_fleet(live, plants) & failed(quick[2])).any(1)
        found = lax.cond(retry.any(), lambda: jax.vmap(select)(retry, attempt(True), quick), lambda: quick)
    memory, records = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), found[:2])

    def follow(case: Case, run: Run, lesson: Lesson) -> tuple[Run, EpochReport, Array]:
        gain = jnp.where(mark.next_epoch[0] == 0, run.gain, lesson.gain)  # a first look leaves the gain
        return algorithm.follow(case, run, lesson._replace(gain=gain), mark, method)

    run, report, unsolved = over_runs(follow, case, run, _by_run(found[2]))
    return run, memory, report._replace(records=records), unsolved
