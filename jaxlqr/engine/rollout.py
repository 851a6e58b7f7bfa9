"""The epoch loop for one chunk of runs.

It runs on the host, around three compiled programs: move, settle and learn. So none of them depends
on the number of epochs, moving does not depend on the learner, and the host can show progress, stop
on Ctrl-C and pick out the few runs that cannot leap.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlqr.engine import noise
from jaxlqr.engine.layout import program
from jaxlqr.engine.learning import Learners
from jaxlqr.engine.ledger import Opening, settle
from jaxlqr.engine.movers import Stepper
from jaxlqr.engine.records import Sums, Track, World
from jaxlqr.engine.status import Status
from jaxlqr.engine.timeline import Timeline
from jaxlqr.learners.base import Learner

Outcome = dict[str, np.ndarray]  # the per-run fields of a Result, with the runs first
_compiled: set[Any] = set()
_compiled_lock = threading.Lock()


def fields(timeline: Timeline, dx: int, du: int) -> dict[str, tuple[tuple[int, ...], Any, Any]]:
    """One run's shape, the dtype, and the value that stands for "none", of each field of an outcome."""
    times, epochs = len(timeline.times), timeline.epochs
    return {
        "regret": ((times,), np.float64, np.nan),
        "denoised_regret": ((times,), np.float64, np.nan),
        "gains": ((epochs, du, dx), np.float64, np.nan),
        "estimation_error": ((epochs,), np.float64, np.nan),
        "leapt": ((epochs,), np.bool_, False),
        "status": ((), np.int8, Status.OK),
        "abort_time": ((), np.int64, -1),
    }


def blank_outcome(runs: int, timeline: Timeline, dx: int, du: int) -> Outcome:
    return {
        name: np.full((runs, *shape), none, dtype) for name, (shape, dtype, none) in fields(timeline, dx, du).items()
    }


def bytes_per_run(timeline: Timeline, dx: int, du: int) -> int:
    return 8 + sum(
        int(np.prod(shape)) * np.dtype(dtype).itemsize for shape, dtype, _ in fields(timeline, dx, du).values()
    )


def first_track(world: World, learner: Learner, seeds: np.ndarray) -> Track:
    (dx, du), runs = world.B.shape[:2], len(seeds)
    K0, zeros = np.broadcast_to(learner.K0, (du, dx, runs)), Sums.zeros(dx, du, runs)
    return Track(
        key=noise.keys(seeds),
        K0=K0,
        state_bound=np.broadcast_to(learner.state_bound, runs),
        time=np.zeros(runs, np.int64),
        x=np.broadcast_to(world.x0, (dx, runs)),
        gain=K0,
        deviation=np.zeros(runs),
        armed=np.ones(runs, bool),
        breach=np.zeros(runs, np.int64),
        sums=zeros,
        before_breach=zeros,
    )


class Rollout:
    """The first `count` of `seeds` are runs, and the others padding."""

    def __init__(self, learner: Learner, seeds: np.ndarray, count: int, timeline: Timeline, mover: Stepper) -> None:
        world = mover.world
        (dx, du), runs = world.B.shape[:2], len(seeds)
        self.world, self.timeline, self.mover = jax.device_put(world), timeline, mover
        self.model = np.concatenate([world.A, world.B], axis=1)
        self.settle = program(settle, mover.platform)
        self.outcome = blank_outcome(runs, timeline, dx, du)
        self.totals = np.zeros((2, runs))  # regret and denoised regret of the epochs that have ended
        self.totals[:, count:], self.outcome["status"][count:] = np.nan, Status.STEP_BUDGET  # never moved
        self.count = count
        self.track = first_track(world, learner, seeds)
        self.zeros = self.track.sums
        setting = (learner, world.Q, world.R, self.track.key, timeline.span(0), mover.platform)
        shapes = tuple(np.shape(a) for a in jax.tree.leaves((world, learner, seeds)))
        self._compile((jax.tree.structure(learner), shapes, type(mover), mover.layout, mover.device), setting)
        self.learners = Learners(*setting)

    def _compile(self, signature: Any, setting: tuple[Any, ...]) -> None:
        """Compile the programs side by side on first use, by running them for no steps."""
        track = self.track
        opening = Opening.of(track)

        def learn() -> None:
            learners = Learners(*setting)
            shapes = self.settle.eval_shape(self.world, track, opening).statistics
            learners.propose(jax.tree.map(lambda a: np.zeros(a.shape), shapes), self.timeline.span(1))

        def run(job: Any) -> None:
            with jax.enable_x64(True), jax.default_device(self.mover.device):
                job()

        with _compiled_lock:
            if signature not in _compiled:
                jobs = [lambda: self.mover.compile(track), learn, lambda: self.settle(self.world, track, opening)]
                with ThreadPoolExecutor(len(jobs)) as pool:
                    list(pool.map(run, jobs))
                _compiled.add(signature)

    def run(self) -> Outcome:
        # Overflowed runs carry infinities through the bookkeeping on purpose.
        with np.errstate(over="ignore", invalid="ignore"):
            for index in range(self.timeline.epochs):
                self._epoch(index)
        ended_early = 1 - self.mover.share(self.track.time[: self.count])
        self.mover.tick(ended_early.sum())
        return self.outcome

    def _fail(self, reason: Any, time: Any) -> None:
        """Record why runs went wrong, unless something went wrong before."""
        status = self.outcome["status"]
        first = (status == Status.OK) & (reason != Status.OK)
        status[first] = np.broadcast_to(reason, first.shape)[first]
        self.outcome["abort_time"][first] = np.broadcast_to(time, first.shape)[first]

    def _open(self, index: int) -> Opening:
        track, policy = self.track, self.learners.policy
        start = self.timeline.span(index)[1]
        self._fail(self.learners.verdict(), start + 1)
        armed = self.outcome["status"] == Status.OK
        self.track = track = track._replace(
            gain=np.where(armed, policy.gain, track.K0),
            deviation=np.sqrt(np.where(armed, policy.variance, 0)),
            armed=armed,
            breach=np.zeros_like(track.breach),
            sums=self.zeros,
            before_breach=self.zeros,
        )
        self.outcome["gains"][:, index] = np.moveaxis(track.gain, -1, 0)
        return Opening.of(track)

    def _epoch(self, index: int) -> None:
        opening = self._open(index)
        for column in self.timeline.columns(index):
            stop = int(self.timeline.times[column])
            self.track, leapt = self.mover.move(self.track, stop, wanted=np.isfinite(self.totals[0]))
            account = self.settle(self.world, self.track, opening)
            if not (stable := np.asarray(account.stable)).all():
                opening = opening._replace(reference=np.where(stable, opening.reference, self.track.K0))
                account = self.settle(self.world, self.track, opening)
            totals = self._book(self.totals + np.array(account[:2]), stop)
            self.outcome["regret"][:, column], self.outcome["denoised_regret"][:, column] = totals
            self.outcome["leapt"][:, index] |= leapt
        self.totals = totals

        live = self.outcome["status"] == Status.OK
        self.learners.update(account.statistics, self.timeline.span(index + 1), live)
        error = np.sqrt(((self.learners.policy.model - self.model) ** 2).sum((0, 1)))
        self.outcome["estimation_error"][live, index] = error[live]

    def _book(self, totals: np.ndarray, stop: int) -> np.ndarray:
        """Note what went wrong on the way to `stop`. Regret is infinite after overflow, NaN if unknown."""
        track, ended = self.track, ~np.isfinite(self.totals[0])
        bounded = track.state_bound < np.sqrt(np.finfo(self.mover.layout.dtype).max)
        self._fail(np.where(track.breach > 0, np.where(bounded, Status.STATE_BOUND, Status.OVERFLOW), 0), track.breach)
        overflowed = ~ended & (~np.isfinite(totals).all(0) | ((track.breach > 0) & ~bounded))
        self._fail(np.where(overflowed, Status.OVERFLOW, 0), stop)
        unfinished = ~ended & ~overflowed & (track.time < stop)
        self._fail(np.where(unfinished, Status.STEP_BUDGET, 0), track.time + 1)
        self.totals[:, overflowed], self.totals[:, unfinished] = np.inf, np.nan
        return np.where(np.isfinite(self.totals), totals, self.totals)
