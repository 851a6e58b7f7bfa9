"""A learner in charge of the user's own plant, one step at a time, by the rules of core/control.py."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64, without_set_mesh
from jaxlqr._tracing import strongly_typed
from jaxlqr.compiling.programs import call, compiled
from jaxlqr.compiling.stamps import stamp_of, stamped
from jaxlqr.core.checks import check_learner
from jaxlqr.core.control import Control
from jaxlqr.core.decisions import Decision, decide, first_decision, records_of
from jaxlqr.core.schedules import Clock, TriggerWatcher, schedule_of
from jaxlqr.core.status import Status, code
from jaxlqr.core.timeline import Span, Timeline
from jaxlqr.core.tracing import trace_of_learner, trace_steps, trace_trigger
from jaxlqr.learners.base import Learner
from jaxlqr.learners.stepwise import StepLearner
from jaxlqr.learners.traits import (
    applied_features,
    early_update_shares,
    feature_count,
    on_schedule,
    refuse_warm_up,
    told_of_history,
    trigger_of,
)
from jaxlqr.loop import noise
from jaxlqr.loop.linear import is_inside, norm_and_box
from jaxlqr.loop.types import Flag, Key, Time
from jaxlqr.model.functions import Applied
from jaxlqr.model.statistics import Statistics, statistics_of
from jaxlqr.runner.arguments import host_call, refuse_traced
from jaxlqr.runner.measurements import Window, history_for
from jaxlqr.runner.strategy import Solvers

T = TypeVar("T")
_BLOCK = 256  # steps whose noise is drawn, and whose data are summed, in one go


# Each of these gets the learner and its features first.
Own = tuple[Learner, Applied | None]


def _begin(own: Own, Q: Array, R: Array, scheduled: Span) -> tuple[Control, Decision]:
    decision = first_decision(own[0], Q, R, schedule_of(own[0]).first_epoch(scheduled))
    return Control.first(own[0], decision._replace(state=(decision.state,))), decision


def _learn(
    own: Own,
    Q: Array,
    R: Array,
    key: Key,
    control: Control,
    data: Statistics,
    scheduled: Span,
    time: Time,
    thorough: bool,
) -> tuple[Control, Decision]:
    epoch, yes = schedule_of(own[0]).next_epoch(control.clock, time, scheduled), jnp.array(True)
    decision = decide(thorough, yes, own[0], Q, R, epoch, key, *control.learner_state, data)
    return control.adopt(own[0], decision._replace(state=(decision.state,)), time, ~yes), decision


def _records(own: Own, control: Control) -> dict[str, Array]:
    return records_of(own[0], control.learner_state[0])


def _act(own: Own, control: Control, x: Array, g: Array) -> Array:
    """The step's regressors [x; u; any features]."""
    policy, memory = control.policy(*own)
    value = policy.evaluate(memory, x, g)
    return policy.regressors(value, x, policy.input(value, x, g))


def _observe(own: Own, control: Control, x: Array, u: Array, following: Array) -> Control:
    policy, memory = control.policy(*own)
    return control.remembering(policy.observe(memory, x, u, following))


def _watch(own: Any, clock: Clock, time: Time, x: Array, u: Array, following: Array) -> tuple[Clock, Flag]:
    watcher = TriggerWatcher(own[0].trigger, clock.trigger, clock.updated_at, True).seeing(time, x, u, following)
    return clock._replace(trigger=watcher.state), watcher.has_fired


def _abort(own: Own, control: Control, at_bound: Flag, time: Time) -> Control:
    """At the state bound, or else for an input that is not finite."""
    control = control.abort_at_bound(own[0], at_bound, time, "float64")
    return control.abort(own[0], code(True, Status.UNDEFINED), time + 1)


def _draw(key: Key, time: Time, du: int) -> Array:
    return noise.NoiseSource(key).draw(time, _BLOCK, 0, du, "gaussian")


class Controller:
    """A learner in charge of your own plant or simulator, one step at a time.

    Call `act` with each state in turn, and apply the input that it returns. The learner compiles here, and updates
    within the first `act` of each epoch, or when its trigger says so. After an edit to its code, make a new controller.

    Args:
        learner: any `Learner` or `StepLearner` that has no warm-up.
        Q, R: the costs that it minimises, as for `Plant`.
        first_epoch: the steps before its first update. Later epochs double.
        epoch_ends: the steps at which it updates, in place of `first_epoch`. After the last, epochs double.
        seed: it then explores as that seed of `simulate` does.
        operating_point: an equilibrium (x0, u0). The learner and its bounds then see x - x0, and `act` adds u0.
        outputs: their number, for output feedback. `act`, Q and x0 are then of the outputs, and the learner sees their
            history, as on an `OutputPlant`. A basis with `lags` implies it, and for `AdaptiveLQG` so does Q's size.

    Attributes:
        time: the steps taken.
        gain, variance: the policy being played, with a column for each feature. A `StepLearner` shows K0.
        model: the learner's latest estimate of [A B]; NaN if it has none.
        status, abort_time: as in `Result`. If the learner's input is not finite, it aborts with the status UNDEFINED.

    Example:
        >>> controller, x = jl.Controller(jl.FixedGain(-0.5)), np.array([8.0])
        >>> for _ in range(3):
        ...     x = x + controller.act(x)
        >>> x.tolist(), controller.time
        ([1.0], 3)
    """

    time: int
    gain: np.ndarray
    variance: np.ndarray | float
    model: np.ndarray
    status: Status
    abort_time: int
    _control: Control
    _window: Window | None = None

    @host_call()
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
        outputs: int | None = None,
    ) -> None:
        refuse_traced(learner, Q, R)
        self._timeline = Timeline.of(first_epoch, 1, epoch_ends)
        check_learner(learner, self._timeline.epochs)
        history = history_for(learner, Q, outputs)
        self._learner = learner = on_schedule(told_of_history(learner, history), self._timeline.ends)
        refuse_warm_up(learner, "Controller")
        self._timeline = self._timeline.with_early_updates(early_update_shares(learner))
        self._du, self._dx = du, dx = learner.K0.shape
        dy, self._window = (history.dy, Window(history)) if history else (dx, None)
        self._costs = np.pad(_checks.semidefinite("Q", Q, dy), (0, dx - dy)), _checks.semidefinite("R", R, du)
        is_pair = isinstance(operating_point, tuple | list) and len(operating_point) == 2
        if operating_point is not None and not is_pair:
            raise ValueError("operating_point must be a pair (x0, u0) of a state and the input that holds it.")
        x0, u0 = operating_point or (np.zeros(dy), np.zeros(du))
        self._x0 = _checks.vector("operating_point's x0", x0, dy)
        self._u0 = _checks.vector("operating_point's u0", u0, du)
        self._key = noise.keys(np.int64(_checks.integer("seed", seed, 0, 2**63 - 1)))
        self._rows, self._filled = np.zeros((_BLOCK + 1, dx + du + feature_count(learner))), 0
        self._sums = self._no_data = statistics_of(self._rows[:0], self._rows[:0, :dx])
        self._watches = isinstance(learner, StepLearner) or trigger_of(learner) is not None
        self.time, self._draws_from, self._epoch = 0, -1, self._timeline.span(0)
        self._updates, self._programs, self._solvers = 0, dict[Hashable, Callable[..., Any]](), Solvers()
        with enable_x64():
            self._numbers: Own = strongly_typed(jax.device_get(learner)), None
            trace_trigger(self._numbers[0]), trace_steps(self._numbers[0])
        self._follow(*self._call(_begin, *self._costs, np.array(self._epoch)))
        # So that no step waits for the compiler:
        self._update(thorough=False), self._aborted(True), self._input(x0 := np.zeros(dx), self._exploration())
        if self._watches:
            self._after_step(self._rows[0], x0)

    def act(self, x: ArrayLike, g: ArrayLike | None = None) -> np.ndarray:
        """Take one step.

        Args:
            x: the state, or the outputs, as just measured. If that is not finite it raises ValueError, and changes
                nothing.
            g: a standard normal draw for the exploration, in place of the controller's own.

        Returns:
            The input to apply, of shape (du,).

        Example:
            >>> jl.Controller(jl.FixedGain(-0.5)).act([2]).tolist()
            [-1.0]
        """
        x = _checks.vector("x", x, len(self._x0)) - self._x0
        x = self._window.after(x) if self._window else x
        g = self._exploration() if g is None else _checks.vector("g", g, self._du)
        self._rows[self._filled, : self._dx] = x
        if self.status == Status.OK and self.time:
            if self._watches:
                self._control, due = self._after_step(self._rows[self._filled - 1], x)
            else:
                due = self.time == self._epoch[2] or self.time in self._timeline.early_updates
            if self._filled == _BLOCK or due:
                self._sum_rows()
            if due:
                self._learn()
            if self._window and self.time == self._window.unfit_steps:
                self._sum_rows()
                self._sums = self._no_data
        if self.status == Status.OK and not _is_within(x, self._learner.state_bound):
            self._follow(self._aborted(at_bound=True))
        if self.status == Status.OK:
            u = self._input(x, g)
            self._filled += 1
            if not all(map(math.isfinite, u.tolist())):
                self._follow(self._aborted(at_bound=False))
        self.time += 1
        u = u if self.status == Status.OK else self.gain[:, : self._dx] @ x
        if self._window:
            self._window.move(x, u)
        return u + self._u0

    @property
    def records(self) -> dict[str, np.ndarray]:
        """What the learner's `record` gives now, such as the "certified_at" of `Stabilising`."""
        return jax.device_get(self._call(_records, self._control))

    def __repr__(self) -> str:
        return f"Controller({type(self._learner).__name__}, time={self.time}, status={self.status.name})"

    def __getstate__(self) -> dict[str, Any]:
        """With NumPy's arrays, since JAX would unpickle its own in float32."""
        return vars(self) | jax.device_get({"_numbers": self._numbers, "_control": self._control, "_programs": {}})

    def _call(self, rule: Callable[..., T], *arguments: Any, **static: Any) -> T:
        """The programs are held, since looking for one takes longer than a step, and tracing far longer."""
        leaves, structure = jax.tree.flatten(arguments)
        key = rule, *static.values(), structure, *(leaf.shape for leaf in leaves)
        with enable_x64(), without_set_mesh():
            if key not in self._programs:
                self._stamp()
                self._programs[key] = functools.partial(
                    compiled(rule, self._numbers, *arguments, **static), self._numbers
                )
            return self._programs[key](*arguments)

    def _stamp(self) -> None:
        """A new program gets the user's code as it is now. If that was edited, so must all others."""
        learner = self._numbers[0]
        now, then = trace_of_learner(self._learner, self._updates + 2, thorough=True), stamp_of(learner)
        if now and then and now.exact != then.exact:
            self._programs = {}
        self._numbers = stamped(learner, now), strongly_typed(jax.device_get(applied_features(self._learner)))

    def _input(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """It goes into this step's row, with any features. NumPy is quicker than a call of a program."""
        if self._numbers[1] or isinstance(self._learner, StepLearner):
            self._rows[self._filled] = z = np.asarray(self._call(_act, self._control, x, g))
            return z[self._dx : self._dx + self._du]
        self._rows[self._filled, self._dx :] = u = self.gain.dot(x) + self._deviation.dot(g)  # twice as quick as @
        return u

    def _after_step(self, z: np.ndarray, following: np.ndarray) -> tuple[Control, bool]:
        """The control once it has seen the last step, and whether an update is due."""
        control, step = self._control, (z[: self._dx], z[self._dx : self._dx + self._du], following)
        if isinstance(self._learner, StepLearner):
            return self._call(_observe, control, *step), False
        clock, due = self._call(_watch, control.clock, np.int64(self.time), *step)
        return control._replace(clock=clock), bool(due)

    def _exploration(self) -> np.ndarray:
        start = self.time - self.time % _BLOCK
        if start != self._draws_from:
            with enable_x64(), without_set_mesh():
                draws = call(_draw, self._key, np.int64(start), du=self._du)
            self._draws, self._draws_from = np.asarray(draws), start
        return self._draws[self.time - start]

    def _sum_rows(self) -> None:
        rows = self._rows[: self._filled + 1]
        with np.errstate(over="ignore", invalid="ignore"):  # the learner then fails, and the run aborts
            self._sums = self._sums.merge(statistics_of(rows[:-1], rows[1:, : self._dx]))
        self._rows[0], self._filled = rows[-1], 0

    def _update(self, thorough: bool) -> tuple[Control, Decision]:
        given = self._key, self._control, self._sums, np.array(self._epoch), np.int64(self.time)
        return self._call(_learn, *self._costs, *given, thorough=thorough)

    def _learn(self) -> None:
        if self.time in self._timeline.early_updates:
            self._epoch = 0, self.time, self._epoch[2]
        elif not trigger_of(self._learner):
            self._epoch = self._timeline.span(self._epoch[0] + 1)
        self._follow(*self._solvers.call(self._update, lambda found: int(found[1].verdict) == Status.NO_SOLUTION))
        self._sums, self._updates = self._no_data, self._updates + 1

    def _aborted(self, at_bound: bool) -> Control:
        return self._call(_abort, self._control, np.bool_(at_bound), np.int64(self.time))

    def _follow(self, control: Control, decision: Decision | None = None) -> None:
        """Set the public attributes."""
        self._control, self.status, self.abort_time = control, Status(int(control.status)), int(control.abort_time)
        self.gain, self._deviation = np.array(control.gain), np.array(control.deviation)
        if decision is not None:
            variance, model = np.array(decision.variance), decision.model
            self.variance = variance if variance.ndim else float(variance)
            self.model = np.full((self._dx, self._dx + self._du), np.nan) if model is None else np.array(model)
        if self.status != Status.OK:
            self.variance = 0.0


def _is_within(x: np.ndarray, state_bound: Any) -> bool:
    bound, box = norm_and_box(state_bound)
    return bool(is_inside(x.tolist(), bound)) and (box is None or bool((abs(x) < box).all()))
