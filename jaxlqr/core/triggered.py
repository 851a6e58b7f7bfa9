"""Runs whose learners update at times of their own: by a trigger, or after a warm-up.

Each round updates the runs that are due, and plays every run to its own next update or to the mark. So runs
wait for each other only at marks, and an epoch's end is only where results are recorded. The rules are those
of algorithm.py.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import select, strongly_typed
from jaxlqr.core import bookkeeping, watching
from jaxlqr.core.algorithm import adopt, arrive, is_live, play, policy, reprice
from jaxlqr.core.learning import failed, next_lesson
from jaxlqr.core.state import UNSTABLE_STEPS, UPDATES, Case, EpochReport, Method, Pace, Report, Run
from jaxlqr.core.stepping.layout import in_groups
from jaxlqr.core.stepping.loop import Loop, Source
from jaxlqr.core.timeline import Mark
from jaxlqr.learners.protocols import start_of
from jaxlqr.learners.triggers import trigger_of
from jaxlqr.linalg.batching import Batched, any_run

_TOGETHER = 32  # runs in one update on a CPU


def with_pace(case: Case, run: Run, method: Method) -> Run:
    """For a run that has just begun. After a warm-up its first update is due at once."""
    trigger, earlier = trigger_of(case.learner), None
    state = strongly_typed(trigger.init(case.learner)) if trigger else None
    if start_of(case.learner).steps:
        earlier, state = watching.warm_up(case, trigger, state, method.stepping)
    report = bookkeeping.report(run._replace(gain=policy(case, run)[0]), method)
    return run._replace(pace=strongly_typed(Pace(state, earlier is not None, 0, 0, earlier, 0, report)))


def is_pending(run: Run, mark: Mark) -> Array:
    return ((run.time < mark.time) & ~run.ended) | _is_due(run)


def _is_due(run: Run) -> Array:
    return run.pace.due & is_live(run)


def one_round(case: Case, run: Run, mark: Mark, pause: Array, method: Method) -> tuple[Run, Array]:
    """It takes no step past `pause`. Also say if the learner found no policy."""
    light = Case(case.plant, case.learner, Source(case.source.key)), run._replace(trajectory=None)
    ready, unsolved = _prepared(*light, mark, method=method)
    run, trigger = ready._replace(trajectory=run.trajectory), trigger_of(case.learner)

    live, pace, until = is_live(run), run.pace, jnp.minimum(mark.time, pause)
    fired = mark.ends_epoch & (until == mark.time)
    if trigger:
        loop = Loop(case.plant.A, case.plant.B, case.plant.noise_factor, run.gain, run.deviation, jnp.inf, False)
        now, limit = (run.time, run.opening.time, run.x), jnp.where(live, until, run.time)
        reached, fired, state = watching.look_ahead(
            trigger, pace.trigger, loop, case.source, now, limit, method.stepping
        )
        until, pace = jnp.where(live, reached, until), pace._replace(trigger=state)

    after = arrive(play(case, run, mark.time, until, method), mark.time)
    unstable = jnp.where(live & jnp.isinf(run.excess_cost), after.time - run.time, 0)
    pace = pace._replace(due=fired & (after.time > run.time), unstable_steps=pace.unstable_steps + unstable)
    return after._replace(pace=pace), unsolved


def _prepare(case: Case, run: Run, mark: Mark, method: Method) -> tuple[Run, Array]:
    """Update if that is due, and price the policy."""
    due = _is_due(run)
    learnt, unsolved = _update(case, run, mark, due, method)
    run = reprice(case, select(due, learnt, run), method)
    report = run.pace.report
    opening = report._replace(gains=run.gain, excess_cost=run.excess_cost)
    return run._replace(pace=run.pace._replace(report=select(run.time == run.pace.opened, opening, report))), unsolved


def _update(case: Case, run: Run, mark: Mark, due: Array, method: Method) -> tuple[Run, Array]:
    pace, trigger, data = run.pace, trigger_of(case.learner), bookkeeping.statistics(case, run, method)
    if pace.earlier is not None:
        data = select(run.time == 0, pace.earlier, data)
    _, this_end, next_end = mark.next_epoch
    end = trigger.expected_end(run.time) if trigger else jnp.where(run.time < this_end, this_end, next_end)
    lesson = next_lesson(case, run.memory, data, jnp.stack([pace.updates + 1, run.time, end]), due, method)
    report = pace.report._replace(estimation_error=lesson.error, records=pace.report.records | lesson.records)
    state = strongly_typed(trigger.reset(pace.trigger)) if trigger else None
    pace = pace._replace(trigger=state, due=jnp.array(False), updates=pace.updates + 1, report=report)
    verdict = jnp.where(mark.is_last & (run.time == mark.time), 0, lesson.verdict)  # it would never be played
    return adopt(case, run._replace(pace=pace), lesson._replace(verdict=verdict)), due & failed(lesson)


def _prepare_some(case: Case, run: Run, mark: Mark, platform: str, method: Method) -> tuple[Run, Array]:
    """The runs that need it are gathered, so that the others pay nothing. The last axis runs over the runs."""
    runs = max(a.shape[-1] for a in jax.tree.leaves((case, run, mark)))
    run = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), run)
    needed, idle = _is_due(run) | ~(run.priced | run.ended), (run, jnp.zeros(runs, bool))

    def together(case: Case, run: Run, mark: Mark, needed: Array) -> tuple[Run, Array]:
        leaves, structure = jax.tree.flatten((case, mark))

        def one(leaves: list[Any], run: Run, needed: Array) -> tuple[Run, Array]:
            own_case, own_mark = jax.tree.unflatten(structure, leaves)
            return select(needed, _prepare(own_case, run, own_mark, method), (run, jnp.array(False)))

        axes = [None if a.shape[-1] == 1 else -1 for a in leaves]
        given = [a[..., 0] if a.shape[-1] == 1 else a for a in leaves]
        return jax.vmap(one, (axes, -1, -1), -1)(given, run, needed)

    width = _TOGETHER if platform == "cpu" else max(_TOGETHER, runs // 4)
    work = functools.partial(in_groups, together, (case, run, mark, needed), idle, needed.astype(int), width)
    return work() if runs > width else lax.cond(needed.any(), work, lambda: idle)


_prepared = Batched(_prepare_some, lambda _, run, __: (run, jax.ShapeDtypeStruct((), bool)), "jaxlqr.update")


def close_epoch(case: Case, run: Run, method: Method) -> tuple[Run, EpochReport]:
    """The report has the learner's latest error and records."""
    pace, live = run.pace, is_live(run)
    # A refused policy aborts the run from the next step on, which is not this epoch's.
    lived, blank = live | (run.abort_time > run.time), bookkeeping.report(run, method)
    report = select(lived, pace.report, blank._replace(gains=pace.report.gains, excess_cost=pace.report.excess_cost))
    counts = {UPDATES: pace.updates.astype(float), UNSTABLE_STEPS: pace.unstable_steps.astype(float)}
    fallen = bookkeeping.open_epoch(case, run, *policy(case, run))
    run = select(live, run, fallen)
    opening = pace.report._replace(gains=run.gain, excess_cost=run.excess_cost)
    run = run._replace(pace=pace._replace(opened=run.time, report=opening))
    return run, report._replace(records=report.records | counts)


def advance(case: Case, run: Run, mark: Mark, method: Method) -> tuple[Run, Report]:
    """All the way to the mark."""
    run = lax.while_loop(
        lambda run: any_run(is_pending(run, mark)), lambda run: one_round(case, run, mark, mark.time, method)[0], run
    )
    closed, report = close_epoch(case, run, method)
    return select(mark.ends_epoch, closed, run), Report(run.regrets, report)
