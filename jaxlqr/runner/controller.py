"""A learner in charge of the user's own plant, one step at a time."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.core import noise
from jaxlqr.core.checks import check_learner
from jaxlqr.core.status import Status, reason_for_breach
from jaxlqr.core.stepping.loop import is_inside
from jaxlqr.core.timeline import Timeline
from jaxlqr.learners.base import Learner
from jaxlqr.learners.protocols import refuse_warm_up
from jaxlqr.learners.triggers import trigger_of
from jaxlqr.model.statistics import statistics_of
from jaxlqr.runner.batch import refuse_traced, stack, take
from jaxlqr.runner.compiling import compiled
from jaxlqr.runner.consulting import Consultation, Lookout

_BLOCK = 256  # steps whose noise is drawn, and whose data are summed, in one go


class Controller:
    """Call `act(x)` with each state in turn, and apply the input that it returns.

    Q and R are the costs that the learner minimises. Epochs double from `first_epoch`, or from the last of
    `epoch_ends`. `seed` gives the exploration and the learner's draws of that seed in `simulate`. The
    learner compiles here, and updates within the first `act` of each epoch, or when its trigger says so.

    `operating_point` is an equilibrium (x0, u0). The learner and its bounds then see x - x0, and `act` adds u0.

    Attributes:
        time: the steps taken.
        gain, variance: the policy being played.
        model: the learner's latest estimate of [A B]; NaN if it has none.
        status, abort_time: as in `Result`.
    """

    time: int
    gain: np.ndarray
    variance: Any
    model: np.ndarray
    status: Status
    abort_time: int

    def __init__(
        self,
        learner: Learner,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        first_epoch: int = 1024,
        *,
        epoch_ends: ArrayLike | None = None,
        seed: int = 0,
        operating_point: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        refuse_traced(learner, Q, R)
        self._timeline, self._learner = Timeline.of(first_epoch, 1, epoch_ends), learner
        check_learner(learner, self._timeline.epochs)
        refuse_warm_up(learner, "Controller")
        self._du, self._dx = du, dx = learner.K0.shape
        costs = _checks.semidefinite("Q", Q, dx)[None], _checks.semidefinite("R", R, du)[None]
        if operating_point is not None and not (
            isinstance(operating_point, tuple | list) and len(operating_point) == 2
        ):
            raise ValueError("operating_point must be a pair (x0, u0) of a state and the input that holds it.")
        x0, u0 = operating_point or (np.zeros(dx), np.zeros(du))
        self._x0, self._u0 = (
            _checks.vector("operating_point's x0", x0, dx),
            _checks.vector("operating_point's u0", u0, du),
        )
        self._key = noise.keys(np.array([seed := _checks.integer("seed", seed, 0, 2**63 - 1)]))
        self.time, self.status, self.abort_time = 0, Status.OK, -1
        self._lookout = Lookout(learner) if trigger_of(learner) else None
        self._span = self._lookout.span(0, 0) if self._lookout else self._timeline.span(0)
        self._rows, self._filled = np.zeros((_BLOCK + 1, dx + du)), 0
        self._sums = self._no_data = statistics_of(self._rows[:0], self._rows[:0, :dx])
        self._draws_from = -1
        self._consultation = Consultation([learner], *costs, seed, self._span)
        self._consultation.propose(stack([self._sums]), self._span)
        self._draw()
        self._adopt()

    def act(self, x: ArrayLike, g: ArrayLike | None = None) -> np.ndarray:
        """The input for state x. `g` replaces this step's standard normal exploration draw."""
        x = _checks.vector("x", x, self._dx) - self._x0
        g = self._draw() if g is None else _checks.vector("g", g, self._du)
        if self.status == Status.OK:
            self._rows[self._filled, : self._dx] = x
            due = self._is_due(x)
            if self._filled == _BLOCK or due:
                self._sum_rows()
            if due:
                self._learn()
        if self.status == Status.OK and not is_inside(x.tolist(), self._learner.state_bound):
            self._abort(int(reason_for_breach(self._learner.state_bound, "float64")))
        u = self.gain @ x + self._deviation @ g
        if self.status == Status.OK:
            self._rows[self._filled, self._dx :] = u
            self._filled += 1
        self.time += 1
        return u + self._u0

    def __repr__(self) -> str:
        return f"Controller({type(self._learner).__name__}, time={self.time}, status={self.status.name})"

    def _draw(self) -> np.ndarray:
        start = self.time - self.time % _BLOCK
        if start != self._draws_from:
            with enable_x64():
                draw = compiled(noise.pairs, jax.default_backend(), "steps", "dx", "du", "kind")
                halves = draw(self._key, np.array([start]), steps=_BLOCK, dx=0, du=self._du, kind="gaussian")
            self._draws, self._draws_from = np.stack(halves, 1).reshape(_BLOCK, self._du).astype(float), start
        return self._draws[self.time - start]

    def _is_due(self, x: np.ndarray) -> bool:
        if self._lookout is None or not self.time:
            return self._lookout is None and self.time == self._span[2]
        return self._lookout.see(self._rows[self._filled - 1], x, self.time, self.time - self._span[1])

    def _sum_rows(self) -> None:
        rows = self._rows[: self._filled + 1]
        with np.errstate(over="ignore", invalid="ignore"):  # the learner then fails, and the run aborts
            self._sums = self._sums.merge(statistics_of(rows[:-1], rows[1:, : self._dx]))
        self._rows[0], self._filled = rows[-1], 0

    def _learn(self) -> None:
        index = self._span[0] + 1
        span = self._lookout.span(index, self.time) if self._lookout else self._timeline.span(index)
        self._consultation.update(stack([self._sums]), span)
        self._span, self._sums = span, self._no_data
        self._adopt()

    def _adopt(self) -> None:
        (self.gain, variance, model), self._deviation, verdict = take(self._consultation.decision[1:], 0)
        self.variance = variance if variance.ndim else float(variance)
        self.model = np.full((self._dx, self._dx + self._du), np.nan) if model is None else model
        if verdict:
            self._abort(verdict)

    def _abort(self, reason: int) -> None:
        self.status, self.abort_time = Status(reason), self.time + 1
        self.gain, self.variance, self._deviation = self._learner.K0, 0.0, np.zeros((self._du, self._du))
