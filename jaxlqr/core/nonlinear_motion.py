"""The motion of a nonlinear plant, or of any under a learner with features. motion.py says what the rules ask."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlqr._tracing import all_finite, select
from jaxlqr.core import nonlinear_stepping as stepping
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control
from jaxlqr.core.motion import Step, Stretch, bound_of, fallback_of
from jaxlqr.core.noise import Source
from jaxlqr.core.nonlinear_step import System, Terms, as_seen, draw, next_state
from jaxlqr.core.nonlinear_stepping import Path
from jaxlqr.core.regret import Reference
from jaxlqr.core.status import Status, code
from jaxlqr.core.types import Count, Flag, Gain, Scalar, State, Time
from jaxlqr.kernels.guarding import guarded
from jaxlqr.model.nonlinear import Nonlinearity
from jaxlqr.model.plant import SolvedPlant
from jaxlqr.model.statistics import Statistics, no_data


class NonlinearMotion(NamedTuple):
    """A nonlinear loop takes every step.

    Regret is denoised with the cost-to-go of the linearisation, which leaves its mean alone.
    """

    data: Statistics  # since the last update
    cost_to_go: Float[Array, "dx dx"]
    excess_cost: Scalar  # of the epoch's gain on the linearisation; infinite if that is unstable
    fallback: Reference

    @classmethod
    def start(cls, case: Case, step_budget: Count, method: Method) -> tuple[Self, Flag]:
        dx, du = case.plant.B.shape
        features = jax.eval_shape(lambda own, x: own(x), case.features, case.plant.x0).size if case.features else 0
        fallback, stable = fallback_of(case, method)
        return cls(no_data(dx, du + features), jnp.zeros_like(case.plant.P), jnp.zeros(()), fallback), stable

    @staticmethod
    def draw(case: Case, control: Control, time: Time, steps: int, method: Method) -> Array:
        return draw(_closed_by(case, control), case.source, time, steps, method.stepping.noise)

    @staticmethod
    def step(case: Case, control: Control, x: State, e: Array) -> Step:
        system = _closed_by(case, control)
        following, values = next_state(system, x, e)
        terms = Terms.of(system, x, e, following, values)
        return Step(terms.z[len(x) : len(x) + len(control.gain)], following, terms.z, terms.y)

    def prepared(self, case: Case, control: Control, epochs_gain: Gain, method: Method) -> Self:
        own = guarded(Reference.of, all_finite, method.differentiable)(case.plant, epochs_gain)
        fallback = self.fallback if case.changes is None else fallback_of(case, method)[0]
        extra = select(own.stable, own, fallback).extra
        excess_cost = jnp.where(own.stable, jnp.sum(extra * case.plant.noise_cov), jnp.inf)
        return self._replace(cost_to_go=case.plant.P + extra, excess_cost=excess_cost)

    def play(
        self, case: Case, control: Control, time: Time, x: State, stop: Time, pause: Time, method: Method
    ) -> tuple[Self, Stretch]:
        take = stepping.differentiable_steps if method.differentiable else stepping.steps

        def move(
            plant: SolvedPlant, P: Array, system: System, source: Source, time: Time, x: State, pause: Time
        ) -> tuple[Stretch, Statistics]:
            path = take(system, source, time, x, pause, method.stepping)
            breached, halted = (path.time < pause) & ~path.undefined, code(path.undefined, Status.UNDEFINED)
            stretch = Stretch(path.time, path.x, _regrets(plant, P, path, time, x), path.time, breached, halted)
            return stretch, _data(system, source, path, time, x, method)

        given = case.plant, self.cost_to_go, _closed_by(case, control), case.source, time, x, pause
        stretch, data = guarded(move, lambda found: all_finite(found[0].regrets), method.differentiable)(*given)
        return self._replace(data=self.data.merge(data)), stretch

    def statistics(self, case: Case, control: Control, time: Time, x: State, method: Method) -> Statistics:
        return self.data

    def without_data(self, x: State) -> Self:
        return self._replace(data=Statistics(*map(jnp.zeros_like, self.data)))


def _closed_by(case: Case, control: Control) -> System:
    """The closed loop under the current policy."""
    plant = case.plant
    policy = control.gain, control.deviation, bound_of(case, control), case.features, control.on_features
    return System(case.nonlinearity or Nonlinearity(), jnp.hstack([plant.A, plant.B]), plant.noise_factor, *policy)


def _regrets(plant: SolvedPlant, P: Array, path: Path, time: Time, x: State) -> Array:
    """A path's realised and denoised regret. Denoising subtracts x+'P x+ - mean'P mean - tr(PW) from each step."""
    (zz, _, means, xx, vv), (dx, du), count = path.sums, plant.B.shape, (path.time - time).astype(float)
    xx, vv = zz[:dx, :dx] if xx is None else xx, zz[dx : dx + du, dx : dx + du] if vv is None else vv
    realised = jnp.sum(plant.Q * xx) + jnp.sum(plant.R * vv) - count * plant.optimal_cost
    surprises = xx + jnp.outer(path.x, path.x) - jnp.outer(x, x) - means - count * plant.noise_cov
    return jnp.stack([realised, realised - jnp.sum(P * surprises)])


def _data(system: System, source: Source, path: Path, time: Time, x: State, method: Method) -> Statistics:
    """A path's statistics. The sum over the next states is that over the states, but for the two ends."""

    def seen(time: Time, x: State) -> State:
        return as_seen(system, x, draw(system, source, time, 1, method.stepping.noise)[0])

    (zz, yz, *_), first, last = path.sums, seen(time, x), seen(path.time, path.x)
    V = zz[: len(x), : len(x)] + jnp.outer(last, last) - jnp.outer(first, first)
    return Statistics(zz, yz, V, (path.time - time).astype(float))
