"""The way to advance a linear loop: the stepping kernel or a leap gives sums, and all else follows from those."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxlqr._tracing import all_finite, select
from jaxlqr.core.case import Case, Method
from jaxlqr.core.leg_result import LegResult, fallback_of
from jaxlqr.core.status import Status, code
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.loop.closed_loop import ClosedLoop, Leg, LoopState
from jaxlqr.loop.leaping import Attempts, Stationary, approach, leap
from jaxlqr.loop.linear import Reached, Sums
from jaxlqr.loop.regret import Denoiser, RegretWeights, statistics_of_sums, weigh
from jaxlqr.loop.stepping import step
from jaxlqr.loop.stepping_derivative import differentiable
from jaxlqr.loop.types import Code, Count, Flag, Gain, Scalar, State, Time
from jaxlqr.model.statistics import Statistics, no_data


class BySums(NamedTuple):
    first_x: State  # at the last update
    sums: Sums  # since then
    weights: RegretWeights
    gain: Gain  # the epoch's
    excess_cost: Scalar  # of that gain; infinite if it is unstable
    fallback: Denoiser
    attempts: Attempts | None  # if it may leap
    data: Statistics | None  # if the plant changes, each leg's sums are turned into these while they still hold

    @classmethod
    def start(cls, case: Case, loop: ClosedLoop, fallback: Denoiser, step_budget: Count, method: Method) -> Self:
        plant, (dx, du) = loop.plant.linear, loop.plant.linear.B.shape
        attempts = Attempts.first(step_budget) if method.leap else None
        blank = Sums.zeros(dx, du), RegretWeights.zeros(dx, du), jnp.zeros_like(loop.policy.gain), jnp.zeros(())
        return cls(
            plant.x0, *blank, fallback, attempts, no_data(dx - plant.view.hidden, du) if case.plant.changes else None
        )

    def prepared(
        self, case: Case, leg: Leg, epochs_gain: Gain, exploring: Flag | None, opens: Flag, method: Method
    ) -> Self:
        """Recompute the weights that turn sums into regret. Call it after the policy or the plant changes.

        Regret is denoised with a stable gain: the epoch's, or else K0, or else K*. While `exploring`, it is K*.
        """
        plant, policy = leg.loop.plant.linear, leg.loop.policy
        fallback = fallback_of(case, plant, method)[0] if case.plant.changes else self.fallback
        given = plant, policy.gain, policy.deviation, epochs_gain, fallback, exploring
        weights, excess_cost = method.guarded(weigh, lambda found: all_finite(found[0]))(*given)
        return self._replace(weights=weights, gain=epochs_gain, excess_cost=excess_cost)

    def advance(self, case: Case, leg: Leg, method: Method) -> tuple[Self, LegResult]:
        def move(
            weights: RegretWeights, leg: Leg, attempts: Attempts | None
        ) -> tuple[LegResult, Sums, Attempts | None]:
            end, ending, attempts = _move(leg, attempts, method)
            regrets = weights.regrets_along(end, leg.start.time, leg.start.x)
            return LegResult(LoopState(end.time, end.x), regrets, *ending), end.sums, attempts

        guarded_move = method.guarded(move, lambda found: all_finite(found[0].regrets))
        result, sums, attempts = guarded_move(self.weights, leg, self.attempts)
        if self.data is None:
            return self._replace(sums=self.sums.plus(sums), attempts=attempts), result
        data = _statistics(leg.loop, sums, leg.start.x, result.end.x, result.end.time - leg.start.time, method)
        return self._replace(data=self.data.merge(data), attempts=attempts), result

    def statistics(self, case: Case, loop: ClosedLoop, x: State, steps: Count, method: Method) -> Statistics:
        """The learner's statistics of the steps since the last update. They mean nothing if the run has aborted."""
        return self.data or _statistics(loop, self.sums, self.first_x, x, steps, method)

    def without_data(self, x: State) -> Self:
        """Forget the sums, which the learner has now been given."""
        sums, data = jax.tree.map(jnp.zeros_like, (self.sums, self.data))
        return self._replace(first_x=x, sums=sums, data=data)


def _statistics(loop: ClosedLoop, sums: Sums, first: State, last: State, steps: Count, method: Method) -> Statistics:
    given = loop.plant.linear, loop.matrices.gain, loop.policy.deviation, sums, first, last
    G, Y, V = method.guarded(statistics_of_sums, all_finite)(*given)
    return loop.view.data(Statistics(G, Y, V, steps.astype(float)))


def _move(
    leg: Leg, attempts: Attempts | None, method: Method
) -> tuple[Reached, tuple[Time, Flag, Code], Attempts | None]:
    """The end, the last three fields of a LegResult, and the attempts. A run that has those leaps where it can."""
    how, loop, (_, source, (time, x, _), stop, pause) = method.stepping, leg.loop.matrices, leg
    fixed, start = lax.stop_gradient((loop, Reached(time, x, Sums.zeros(*loop.B.shape))))

    def with_derivative(end: Reached) -> Reached:
        return differentiable(end, loop, source, time, x, how) if method.differentiable else end

    if attempts is None:
        end = with_derivative(step(fixed, source, time, start.x, pause, how))
        return end, (end.time, end.time < pause, jnp.int8(Status.OK)), None

    stationary = method.guarded(Stationary.of, all_finite)(loop)
    before = approach(fixed, lax.stop_gradient(stationary), source, start, stop, pause, attempts, how)
    stepped = with_derivative(before.path)

    def leap_if_ready() -> Reached:
        # A run that does not leap may get NaN here, which must not reach the derivative of its steps.
        given = select(before.ready, (stationary, stepped), lax.stop_gradient((stationary, stepped)))
        return leap(given[0], source.key, given[1], stop)

    end = if_needed(before.ready, leap_if_ready, stepped)
    return end, (stepped.time, before.breached, code(before.spent, Status.STEP_BUDGET)), before.attempts
