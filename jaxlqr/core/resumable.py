"""The epoch loop of `rollout` for many runs at once, in a form that can pause and go on.

That lets a host show progress and stop in the middle of a long epoch. And since the marks come as a window of
fixed size, other epochs need no other program. The runs' state has them on its last axis, as stepping wants.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import strongly_typed
from jaxlqr.core import fleet, triggered
from jaxlqr.core.accounts import Regrets
from jaxlqr.core.algorithm import arrive, begin, learn, play, reprice
from jaxlqr.core.bookkeeping import is_behind, report
from jaxlqr.core.state import Case, EpochReport, Method, Run
from jaxlqr.core.status import Status
from jaxlqr.core.stepping.loop import Source
from jaxlqr.core.timeline import Mark
from jaxlqr.linalg.kernels import one_kernel

# The work of a mark and of an update, in steps.
_MARK_WORK = 4
_UPDATE_WORK = 128
_WATCHING = 4  # a step that a trigger watches


@dataclasses.dataclass(frozen=True)
class Program:
    """All that the loop is compiled for, besides the shapes of its arguments."""

    method: Method
    own_plants: bool  # whether the case has a first axis over the runs there, or all share one
    own_learners: bool
    marks: int  # the most in one window
    epochs: int
    work: int  # in one call, in steps
    fused: bool  # whether the whole loop is one CPU kernel, which compiles more slowly

    def over_runs(self, function: Callable[..., Any], case: Case, *arguments: Any) -> Any:
        axes: Any = (0 if self.own_plants else None, 0 if self.own_learners else None, Source(-1, None, 0))
        return jax.vmap(function, (Case(*axes), *[-1] * len(arguments)), -1)(case._replace(fleet=None), *arguments)


class Log(NamedTuple):
    """The reports from a window. The first axis runs over its marks, or over the epochs that end in it."""

    regrets: Regrets
    epochs: EpochReport
    memory: Any = None  # of the fleets' learners, during a call. Between calls it is in `Run.memory`


class Place(NamedTuple):
    """How far a call has come in its window."""

    mark: Any
    epoch: Any
    work: Any = 0
    unsolved: Any = False  # some learner found no policy with the quick solvers, so the call must be made again


def start(case: Case, first_epoch: Array, step_budget: Array, runs: Array, program: Program) -> tuple[Case, Run, Log]:
    """Only the first `runs` are real. The others fill up the compiled shape, and never move.

    The case comes back too, which is the quickest way to put its many small arrays on the device.
    """
    case = strongly_typed(case)
    method, memory = program.method, None
    if method.learner.plants:
        run, memory = fleet.begin(case, first_epoch, step_budget, method, program.over_runs)
    else:
        run = program.over_runs(lambda case: begin(case, first_epoch, step_budget, jnp.array(True), method), case)
    if method.learner.own_pace:
        run = program.over_runs(functools.partial(triggered.with_pace, method=program.method), case, run)
    filler = jnp.arange(len(run.time)) >= runs
    run = run._replace(ended=run.ended | filler, status=jnp.where(filler, Status.STEP_BUDGET.value, run.status))
    epoch = jax.vmap(functools.partial(report, method=program.method), -1, -1)(run)
    if plants := method.learner.plants:
        records = {name: jnp.zeros((*shape, len(run.time) // plants)) for name, shape in method.learner.records}
        run, epoch = run._replace(memory=memory), epoch._replace(records=records)
    return case, run, Log(_blank(program.marks, run.regrets), _blank(program.epochs, epoch))


def resume(case: Case, run: Run, log: Log, marks: Array, place: Array, program: Program) -> tuple[Run, Log, Array]:
    """Go on through the marks, until one has the time 0, the call's work is done, or the quick solvers fail.

    `place` starts with the fields of a `Place`. It comes back with each run's time behind them, so that
    the host needs to fetch only one array after each call.
    """
    method = program.method

    def mark_at(index: Array) -> Mark:
        return Mark.of(lax.dynamic_index_in_dim(marks, index, keepdims=False))

    def unfinished(place: Place) -> Array:
        return (mark_at(place.mark).time > 0) & (place.work < program.work) & ~place.unsolved

    def to_mark(carry: tuple[Run, Regrets, Place, Array]) -> tuple[Run, Regrets, Place, Array]:
        before, rows, place, _ = carry
        mark = mark_at(place.mark)

        def one(case: Case, run: Run) -> Run:
            return arrive(play(case, run, mark.time, (run.time & ~1) + program.work, method), mark.time)

        run = program.over_runs(one, case, before)
        arrived = ~is_behind(run, mark.time).any()
        steps = (
            before.attempts.budget - run.attempts.budget if before.attempts and run.attempts else run.time - before.time
        )
        moved = place._replace(mark=place.mark + arrived.astype(int), work=place.work + steps.max() + _MARK_WORK)
        return run, _write(rows, place.mark, run.regrets), moved, arrived & mark.ends_epoch

    def end_epoch(run: Run, rows: EpochReport, memory: Any, place: Place) -> tuple[Run, EpochReport, Any, Place]:
        mark = mark_at(place.mark - 1)
        if method.learner.plants:
            run, memory, row, unsolved = fleet.learn(case, run, memory, mark, method, program.over_runs)
        else:
            run, row, unsolved = program.over_runs(lambda case, run: learn(case, run, mark, method), case, run)
        moved = Place(place.mark, place.epoch + 1, place.work + _UPDATE_WORK, unsolved.any() & (not method.thorough))
        return run, _write(rows, place.epoch, row), memory, moved

    def under_one_policy(carry: tuple[Run, Log, Place]) -> tuple[Run, Log, Place]:
        run, log, place = carry
        run, regrets, place, at_end = lax.while_loop(
            lambda now: unfinished(now[2]) & now[0].priced.all() & ~now[3],
            to_mark,
            (
                program.over_runs(functools.partial(reprice, method=method), case, run),
                log.regrets,
                place,
                jnp.array(False),
            ),
        )
        run, epochs, memory, place = lax.cond(at_end, end_epoch, lambda *same: same, run, log.epochs, log.memory, place)
        return run, Log(regrets, epochs, memory), place

    def one_round(carry: tuple[Run, Log, Place]) -> tuple[Run, Log, Place]:
        """For learners with a pace of their own."""
        (before, log, place), mark = carry, mark_at(carry[2].mark)

        def one(case: Case, run: Run) -> tuple[Run, Array]:
            return triggered.one_round(case, run, mark, (run.time & ~1) + program.work // _WATCHING, method)

        def close(run: Run, rows: EpochReport) -> tuple[Run, EpochReport]:
            run, row = program.over_runs(functools.partial(triggered.close_epoch, method=method), case, run)
            return run, _write(rows, place.epoch, row)

        run, unsolved = program.over_runs(one, case, before)
        arrived = ~triggered.is_pending(run, mark).any()
        run, epochs = lax.cond(at_end := arrived & mark.ends_epoch, close, lambda *same: same, run, log.epochs)
        work = place.work + _WATCHING * (run.time - before.time).max() + _UPDATE_WORK // 4
        counts = place.mark + arrived.astype(int), place.epoch + at_end.astype(int), work
        moved = Place(*counts, unsolved.any() & (not method.thorough))
        return run, Log(_write(log.regrets, place.mark, run.regrets), epochs), moved

    def loop(run: Run, place: Place, log: Log) -> tuple[Run, Log, Place]:
        body = one_round if method.learner.own_pace else under_one_policy
        return lax.while_loop(lambda now: unfinished(now[2]), body, (run, log, place))

    if method.learner.plants:
        run, log = run._replace(memory=None), log._replace(memory=run.memory)
    run, log, end = (one_kernel(loop, "cpu") if program.fused else loop)(run, Place(*place[:2]), log=log)
    if method.learner.plants:
        run, log = run._replace(memory=log.memory), log._replace(memory=None)
    return run, log, jnp.concatenate([jnp.stack([a.astype(int) for a in end]), run.time])


def _blank(rows: int, row: Any) -> Any:
    return jax.tree.map(lambda a: jnp.zeros((rows, *a.shape), a.dtype), row)


def _write(rows: Any, index: Array, row: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), rows, row)
