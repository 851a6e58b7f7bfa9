"""The seam between the rules of a run and its plant.

The rules never look at A or B. They ask a motion for one step, or to play a policy for a stretch of steps, and for
the learner's statistics. This is a linear plant's, and nonlinear_motion.py has the other. A plant that changes needs
none of its own, since a stretch ends at each switch, and the motion is handed the plant of the moment.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import all_finite, select
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control, input_for, is_live
from jaxlqr.core.dense import ByStep, regrets_ahead
from jaxlqr.core.leaping import Attempts, Stationary, approach, leap
from jaxlqr.core.noise import Source
from jaxlqr.core.regret import Reference, Regrets, Weights, statistics_of_sums, weigh
from jaxlqr.core.status import Status, code
from jaxlqr.core.stepping import NO_BOUND, Loop, Path, Sums, step
from jaxlqr.core.stepping_derivative import differentiable
from jaxlqr.core.types import Code, Count, Flag, Gain, Input, Scalar, State, Time
from jaxlqr.kernels.guarding import guarded
from jaxlqr.kernels.primitive import if_needed
from jaxlqr.model.statistics import Statistics, no_data


class Stretch(NamedTuple):
    """What came of playing one policy."""

    time: Time
    x: State
    regrets: Regrets  # of these steps alone
    stepped_until: Time  # the rest was leapt
    breached: Flag  # it halted at the state bound
    halted: Code  # OK, or why it cannot go on: it has no steps left and cannot leap, or its next state is NaN


class Step(NamedTuple):
    """One step."""

    u: Input
    following: State
    z: Array  # the learner's regressors, which begin with the state as the sensors saw it
    y: State  # the next state as they saw it


def fallback_of(case: Case, method: Method) -> tuple[Reference, Flag]:
    """K0, or K* where K0 may be unstable and is; and whether K0 stabilises the plant."""
    plant = case.plant
    safe = guarded(Reference.of, all_finite, method.differentiable)(plant, jnp.asarray(case.learner.K0, float))
    if case.cold or case.changes is not None:
        return select(safe.stable, safe, Reference(plant.K, jnp.zeros_like(plant.P))), safe.stable
    return safe, safe.stable


def bound_of(case: Case, control: Control) -> Scalar:
    """The state bound for stepping. A run that has aborted has none."""
    return jnp.where(is_live(control), case.learner.state_bound, NO_BOUND)


class LinearMotion(NamedTuple):
    """A linear plant steps in a kernel or leaps, and all else follows from the sums of outer products."""

    first_x: State  # at the last update
    sums: Sums  # since then
    weights: Weights
    excess_cost: Scalar  # of the epoch's gain; infinite if that is unstable
    fallback: Reference
    attempts: Attempts | None  # if it may leap
    data: Statistics | None  # if the plant changes, each stretch's sums are turned into these while they still hold

    @classmethod
    def start(cls, case: Case, step_budget: Count, method: Method) -> tuple[Self, Flag]:
        """The motion at the start of a run, and whether K0 stabilises the plant."""
        (dx, du), (fallback, stable) = case.plant.B.shape, fallback_of(case, method)
        attempts = Attempts.first(step_budget) if method.leap else None
        data = None if case.changes is None else no_data(dx, du)
        blank = Sums.zeros(dx, du), Weights.zeros(dx, du), jnp.zeros(())
        return cls(case.plant.x0, *blank, fallback, attempts, data), stable

    @staticmethod
    def draw(case: Case, control: Control, time: Time, steps: int, method: Method) -> Array:
        """A row of noise for each of the next steps."""
        dx, du = case.plant.B.shape
        return case.source.draw(time, steps, dx, du, method.stepping.noise)

    @staticmethod
    def step(case: Case, control: Control, x: State, e: Array) -> Step:
        """Take one step, on a row of `draw`."""
        plant, u = case.plant, input_for(control, x, e[len(x) :])
        terms = jnp.hstack([plant.A, plant.B, plant.noise_factor]) * jnp.concatenate([x, u, e[: len(x)]])[None]
        following = jnp.sum(terms, axis=1)
        return Step(u, following, jnp.concatenate([x, u]), following)

    def prepared(self, case: Case, control: Control, epochs_gain: Gain, method: Method) -> Self:
        """Recompute the weights that turn sums into regret. Call it after the policy changes.

        Regret is denoised with a stable gain: the epoch's, or else K0, or else K*.
        """
        fallback = self.fallback if case.changes is None else fallback_of(case, method)[0]
        given = (case.plant, control.gain, control.deviation, epochs_gain, fallback)
        weights, excess_cost = guarded(weigh, lambda found: all_finite(found[0]), method.differentiable)(*given)
        return self._replace(weights=weights, excess_cost=excess_cost)

    def play(
        self, case: Case, control: Control, time: Time, x: State, stop: Time, pause: Time, method: Method
    ) -> tuple[Self, Stretch]:
        """Play the current policy from x at this time toward `stop`.

        It takes no step past `pause`, and a live run halts at its bound.
        """

        def move(weights: Weights, start: Path, *rest: Any) -> tuple[Stretch, Sums, Attempts | None]:
            path, ending, attempts = _move(method, start, *rest)
            regrets = weights.regrets_along(path, start.time, start.x)
            return Stretch(path.time, path.x, regrets, *ending), path.sums, attempts

        loop = _closed_by(case, control)
        given = self.weights, Path(time, x, Sums.zeros(*loop.B.shape)), loop, case.source, stop, pause, self.attempts
        guarded_move = guarded(move, lambda found: all_finite(found[0].regrets), method.differentiable)
        stretch, sums, attempts = guarded_move(*given)
        if self.data is None:
            return self._replace(sums=self.sums.plus(sums), attempts=attempts), stretch
        data = _statistics(case, control, sums, x, stretch.x, stretch.time - time, method)
        return self._replace(data=self.data.merge(data), attempts=attempts), stretch

    def regrets_ahead(
        self, case: Case, control: Control, time: Time, x: State, stop: Time, since: Time, method: Method
    ) -> ByStep:
        """What the regrets will gain from x at this time until `stop`, after each step that follows `since`."""
        loop, source = _closed_by(case, control), case.source.for_kernel(sum(case.plant.B.shape))
        return regrets_ahead(loop, source, time, x, stop, since, self.weights, how=method.stepping)

    def statistics(self, case: Case, control: Control, time: Time, x: State, method: Method) -> Statistics:
        """The learner's statistics since the last update. They mean nothing if the run has aborted."""
        if self.data is not None:
            return self.data
        return _statistics(case, control, self.sums, self.first_x, x, time - control.updated_at, method)

    def without_data(self, x: State) -> Self:
        """Forget the sums, which the learner has now been given."""
        sums, data = jax.tree.map(jnp.zeros_like, (self.sums, self.data))
        return self._replace(first_x=x, sums=sums, data=data)


def _statistics(
    case: Case, control: Control, sums: Sums, first: State, last: State, steps: Count, method: Method
) -> Statistics:
    given = case.plant, control.gain, control.deviation, sums, first, last
    G, Y, V = guarded(statistics_of_sums, all_finite, method.differentiable)(*given)
    return Statistics(G, Y, V, steps.astype(float))


def _closed_by(case: Case, control: Control) -> Loop:
    """The closed loop under the current policy."""
    plant = case.plant
    return Loop(plant.A, plant.B, plant.noise_factor, control.gain, control.deviation, bound_of(case, control))


def _move(
    method: Method, start: Path, loop: Loop, source: Source, stop: Time, pause: Time, attempts: Attempts | None
) -> tuple[Path, tuple[Time, Flag, Code], Attempts | None]:
    """The path, the last three fields of a Stretch, and the attempts. A run that has those leaps where it can."""
    how, (fixed_loop, fixed_start) = method.stepping, lax.stop_gradient((loop, start))

    def with_derivative(path: Path) -> Path:
        return differentiable(path, loop, source, start.time, start.x, how) if method.differentiable else path

    if attempts is None:
        path = with_derivative(step(fixed_loop, source, start.time, fixed_start.x, pause, how))
        return path, (path.time, path.time < pause, jnp.int8(Status.OK)), None

    stationary = guarded(Stationary.of, all_finite, method.differentiable)(loop)
    before = approach(fixed_loop, lax.stop_gradient(stationary), source, fixed_start, stop, pause, attempts, how)
    stepped = with_derivative(before.path)

    def leap_if_ready() -> Path:
        # A run that does not leap may get NaN here, which must not reach the derivative of its steps.
        given = select(before.ready, (stationary, stepped), lax.stop_gradient((stationary, stepped)))
        return leap(given[0], source.key, given[1], stop)

    path = if_needed(before.ready, leap_if_ready, stepped)
    return path, (stepped.time, before.breached, code(before.spent, Status.STEP_BUDGET)), before.attempts
