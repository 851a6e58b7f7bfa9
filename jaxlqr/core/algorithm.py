"""The paper's Algorithm 1, for one run.

    for each epoch:
        if |K| >= gain_bound, abort                                  adopt
        for each step:
            if |x| >= state_bound, abort                             play
            play u = K x + deviation g
        fit a model to the epoch's data, and take its gain for K     learn

To abort is to play u = K0 x for ever, or after a cold start to stop. A mark is the end of an epoch, or a checkpoint
within one. `rollout` scans `advance` over the marks. resumable.py takes the same parts in a loop that can pause,
triggered.py for a learner that updates at times of its own, and fleet.py for one that controls many plants.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import select
from jaxlqr.core import bookkeeping
from jaxlqr.core.learning import Lesson, failed, first_lesson, next_lesson
from jaxlqr.core.state import Case, EpochReport, Method, Report, Run
from jaxlqr.core.status import Status, code, reason_for_breach
from jaxlqr.core.stepping.loop import Loop
from jaxlqr.core.timeline import Mark
from jaxlqr.linalg.batching import any_run


def begin(case: Case, first_epoch: Array, step_budget: Array, valid: Array, method: Method) -> Run:
    run = bookkeeping.open_books(case, step_budget, valid, method)
    run = abort(run, code(run.ended, Status.INVALID_INPUT), time=1)
    return adopt(case, run, first_lesson(case, first_epoch, method))


def advance(case: Case, run: Run, mark: Mark, method: Method) -> tuple[Run, Report]:
    """Play toward the mark, and learn if an epoch ends there. A run that aborts on the way needs a second call."""

    def play_on() -> Run:
        priced = lax.cond(any_run(~run.priced), lambda: reprice(case, run, method), lambda: run)
        return arrive(play(case, priced, mark.time, mark.time, method), mark.time)

    run = lax.cond(any_run((run.time < mark.time) & ~run.ended), play_on, lambda: run)
    going_on = (run, bookkeeping.report(run, method))
    run, epoch = lax.cond(mark.ends_epoch, lambda: learn(case, run, mark, method)[:2], lambda: going_on)
    return run, Report(run.regrets, epoch)


def play(case: Case, run: Run, stop: Array, pause: Array, method: Method) -> Run:
    """Play the run's policy toward `stop`, until the state reaches its bound. It takes no step past `pause`."""
    plant, bound = case.plant, case.learner.state_bound
    loop = Loop(plant.A, plant.B, plant.noise_factor, *policy(case, run), bound, armed=is_live(run))
    run, breached = bookkeeping.move_and_charge(case, run, loop, stop, pause, method)
    return abort(run, jnp.where(breached, reason_for_breach(bound, method.stepping.dtype), 0), run.time + 1)


def arrive(run: Run, stop: Array) -> Run:
    """A run that has overflowed or fallen short on its way to `stop` ends there. One that has only paused goes on."""
    return abort(*bookkeeping.close_books(run, stop))


def learn(case: Case, run: Run, mark: Mark, method: Method) -> tuple[Run, EpochReport, Array]:
    """Give the learner the epoch's statistics, and begin the next with its policy. Also say if it found none."""
    statistics = bookkeeping.statistics(case, run, method)
    return follow(
        case, run, next_lesson(case, run.memory, statistics, mark.next_epoch, is_live(run), method), mark, method
    )


def follow(case: Case, run: Run, lesson: Lesson, mark: Mark, method: Method) -> tuple[Run, EpochReport, Array]:
    live, report = is_live(run), bookkeeping.report(run, method)
    report = select(live, report._replace(estimation_error=lesson.error, records=lesson.records), report)
    verdict = jnp.where(mark.is_last, 0, lesson.verdict)  # a policy that is never played cannot abort the run
    memory = select(live, lesson.memory, run.memory)
    return adopt(case, run, lesson._replace(verdict=verdict, memory=memory)), report, live & failed(lesson)


def adopt(case: Case, run: Run, lesson: Lesson) -> Run:
    """Begin an epoch with the learner's policy, unless that is refused or the run has aborted before."""
    run = abort(run, lesson.verdict, run.time + 1)
    run = run._replace(gain=lesson.gain, deviation=lesson.deviation, memory=lesson.memory)
    return bookkeeping.open_epoch(case, run, *policy(case, run))


def abort(run: Run, reason: Array, time: Array | int) -> Run:
    """Give up from this step on. A reason of OK changes nothing, and only the first other reason counts."""
    aborted = run._replace(status=reason, abort_time=time, priced=False)
    if run.cold is not None:
        aborted = aborted._replace(spent=True)
    return select(is_live(run) & (reason != Status.OK.value), aborted, run)


def policy(case: Case, run: Run) -> tuple[Any, Any]:
    """The gain and the deviation to play: the epoch's, or after an abort K0 without exploration."""
    return select(is_live(run), (run.gain, run.deviation), (jnp.asarray(case.learner.K0, float), 0.0))


def reprice(case: Case, run: Run, method: Method) -> Run:
    """Whenever the policy has changed."""
    return bookkeeping.set_prices(case, run, *policy(case, run), method)


def is_live(run: Run) -> Array:
    return run.status == Status.OK.value
