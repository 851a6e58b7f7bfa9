"""Turns the sums over a linear plant's steps into regret, denoised regret and the learner's statistics.

The C++ bodies of the two kernels are in kernels/cpp/regret.h.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr._tracing import select
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import symmetric, times
from jaxlqr.linalg.solver import like, solver, with_derivative
from jaxlqr.loop.linear import Reached, Sums
from jaxlqr.loop.types import Deviation, Flag, Gain, Scalar, State, Time
from jaxlqr.model.costs import curvature, price_of_hiding
from jaxlqr.model.plant import SolvedPlant

Regrets = Float[Array, "2"]  # realised, and denoised


class Denoiser(NamedTuple):
    """A gain whose cost-to-go denoises regret. That cost-to-go is P* + extra, or NaN if the gain is unstable.

    Solving for the extra keeps its digits when the gain is nearly optimal, where a long epoch would
    multiply the round-off in J(K) - J* by its length.
    """

    gain: Gain
    extra: Float[Array, "dx dx"]

    @classmethod
    def of(cls, plant: SolvedPlant, K: Gain) -> Self:
        gap = K - plant.K
        return cls(K, quick.lyapunov(plant.A + times(plant.B, K), times(gap.T, curvature(plant), gap)))

    @classmethod
    def optimal(cls, plant: SolvedPlant) -> Self:
        return cls(plant.K, jnp.zeros_like(plant.P))

    @property
    def stable(self) -> Flag:
        return jnp.isfinite(self.extra[0, 0])

    def loss(self, plant: SolvedPlant) -> Scalar:
        """J(K) - J*, which is infinite if the gain is unstable."""
        extra = jnp.sum(jnp.where(self.stable, self.extra, 0) * plant.noise_cov)
        return jnp.where(self.stable, _less_price(plant, extra), jnp.inf)


def _less_price(plant: SolvedPlant, extra: Scalar) -> Scalar:
    """From what a gain loses to one that sees the whole state, to what it loses to the best that does not."""
    if not plant.view.hidden:
        return extra
    loss = extra - price_of_hiding(plant)
    return loss - lax.stop_gradient(jnp.minimum(loss, 0))  # which is round-off


class RegretWeights(NamedTuple):
    """The weights that turn sums into regret.

    Under a fixed policy each regret is linear in the sum of v v', with v = [x; g], and in the number of steps.
    """

    realised: Float[Array, "dz dz"]
    denoised: Float[Array, "dz dz"]
    of_steps: Regrets
    cost_to_go: Float[Array, "dx dx"]  # of the denoiser

    @classmethod
    def zeros(cls, dx: int, du: int) -> Self:
        return cls(jnp.zeros((dx + du, dx + du)), jnp.zeros((dx + du, dx + du)), jnp.zeros(2), jnp.zeros((dx, dx)))

    @classmethod
    def of(cls, plant: SolvedPlant, gain: Gain, deviation: Deviation, denoiser: Denoiser) -> Self:
        (K, extra), B, du = denoiser, plant.B, len(gain)
        to_input = jnp.hstack([gain, deviation])  # u = to_input v
        cost = jnp.pad(plant.Q, (0, du)) + times(to_input.T, times(plant.R, to_input))

        # Regret less the martingale x+'P x+ - (Mz)'P(Mz) - tr(PW), with P = P* + extra. The terms in x alone
        # telescope. With d = u - K x = departure v, each step leaves d'(slope x + bend d) + tr(extra W).
        departure, weight, through = jnp.hstack([gain - K, deviation]), curvature(plant), times(B.T, extra)
        slope = 2 * (times(weight, K - plant.K) + times(through, plant.A + times(B, K)))
        bend = weight + times(through, B)
        denoised = times(departure.T, jnp.pad(slope, ((0, 0), (0, du))) + times(bend, departure))
        of_steps = jnp.stack([-plant.optimal_cost, jnp.sum(extra * plant.noise_cov)])
        return cls(cost, denoised, of_steps, plant.P + extra)

    def regrets_along(self, path: Reached, time: Time, x: State) -> Regrets:
        """The realised and the denoised regret of a path that began with x at this time."""
        telescoped = jnp.sum(self.cost_to_go * jnp.outer(path.x - x, path.x + x))
        of_sums = jnp.stack([jnp.sum(self.realised * path.sums.vv), jnp.sum(self.denoised * path.sums.vv) - telescoped])
        return of_sums + self.of_steps * (path.time - time).astype(float)


def _shapes_of_weights(plant: SolvedPlant, *_: object) -> tuple[RegretWeights, Scalar]:
    form = like(plant.A, (sum(plant.B.shape),) * 2)
    return RegretWeights(form, form, like(plant.A, (2,)), plant.A), plant.optimal_cost


@with_derivative
@solver("weigh", _shapes_of_weights, in_a_thread=6)
def _weigh(
    plant: SolvedPlant, gain: Gain, deviation: Deviation, K: Gain, fallback: Denoiser
) -> tuple[RegretWeights, Scalar]:
    own = Denoiser.of(plant, K)
    weights = RegretWeights.of(plant, gain, deviation, select(own.stable, own, fallback))
    return weights, jnp.where(own.stable, weights.of_steps[1], jnp.inf)


def weigh(
    plant: SolvedPlant, gain: Gain, deviation: Deviation, K: Gain, fallback: Denoiser, exploring: Flag | None = None
) -> tuple[RegretWeights, Scalar]:
    """A policy's weights, denoised with K if that is stable; and J(K) - J*, which is infinite if not.

    While the learner is `exploring`, they are denoised with K*.
    """
    gain = plant.view.on_state(gain)
    weights, loss = _weigh(plant, gain, deviation, plant.view.on_state(K), fallback)
    if exploring is not None:
        weights = select(exploring, RegretWeights.of(plant, gain, deviation, Denoiser.optimal(plant)), weights)
    if not plant.view.hidden:
        return weights, loss
    return weights._replace(of_steps=weights.of_steps.at[1].add(-price_of_hiding(plant))), _less_price(plant, loss)


def _shapes_of_statistics(plant: SolvedPlant, gain: Gain, deviation: Deviation, sums: Sums, *_: State) -> tuple:
    return sums.vv, sums.wv, plant.A


@with_derivative
@solver("statistics", _shapes_of_statistics, in_a_thread=6)
def statistics_of_sums(
    plant: SolvedPlant, gain: Gain, deviation: Deviation, sums: Sums, first: State, last: State
) -> tuple[Array, Array, Array]:
    """G, Y and V of the steps from the first state to the last, under one policy."""
    dx, (vv, wv), to_input = len(first), sums, jnp.hstack([gain, deviation])
    by_v = jnp.vstack([vv[:dx], times(to_input, vv), wv])  # the sum of [x; u; w] v'
    by_z = jnp.hstack([by_v[:, :dx], times(by_v, to_input.T)])  # and of [x; u; w] z'
    G, Y = symmetric(by_z[: len(vv)]), times(jnp.hstack([plant.A, plant.B, plant.noise_factor]), by_z)
    return G, Y, vv[:dx, :dx] + jnp.outer(last, last) - jnp.outer(first, first)
