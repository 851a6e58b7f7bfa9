"""Turns the sums over a run's steps into regret, denoised regret and the learner's statistics."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlqr.core.stepping.loop import Path
from jaxlqr.linalg import plain
from jaxlqr.linalg.lanes import inner
from jaxlqr.linalg.products import times
from jaxlqr.model.plant import SolvedPlant, curvature
from jaxlqr.model.statistics import Statistics


class Reference(NamedTuple):
    """A gain whose cost-to-go denoises regret. That cost-to-go is P* + extra, or NaN if the gain is unstable.

    Solving for the extra keeps its digits when the gain is nearly optimal, where a long epoch would
    multiply the round-off in J(K) - J* by its length.
    """

    gain: Any
    extra: Any

    @classmethod
    def of(cls, plant: SolvedPlant, K: Array) -> "Reference":
        gap = K - plant.K
        return cls(K, plain.lyapunov(plant.A + times(plant.B, K), times(gap.T, curvature(plant), gap)))

    @property
    def stable(self) -> Array:
        return jnp.isfinite(self.extra[0, 0])

    def excess_cost(self, plant: SolvedPlant) -> Array:
        """J(K) - J*; infinite if the gain is unstable."""
        return jnp.where(self.stable, jnp.sum(jnp.where(self.stable, self.extra, 0) * plant.noise_cov), jnp.inf)


class Regrets(NamedTuple):
    realised: Any
    denoised: Any


class Weights(NamedTuple):
    """Under a fixed policy a regret is linear in the sums of x x', g x' and g g', and in the number of steps."""

    xx: Any
    gx: Any
    gg: Any
    step: Any


class Prices(NamedTuple):
    realised: Weights
    denoised: Weights
    cost_to_go: Any  # of the reference

    @classmethod
    def zeros(cls, dx: int, du: int) -> "Prices":
        weights = Weights(*map(jnp.zeros, ((dx, dx), (du, dx), (du, du), ())))
        return cls(weights, weights, weights.xx)


def prices_of(plant: SolvedPlant, gain: Array, deviation: Array, reference: Reference) -> Prices:
    """Of playing u = gain x + deviation g."""
    (K, extra), B, R = reference, plant.B, plant.R
    cost = Weights(
        plant.Q + times(gain.T, R, gain),
        2 * times(deviation.T, R, gain),
        times(deviation.T, R, deviation),
        -plant.optimal_cost,
    )

    # Regret less the martingale x+'P x+ - (Mz)'P(Mz) - tr(PW), with P = P* + extra. The terms in x alone
    # telescope. With v = u - K x = departure x + deviation g, each step leaves v'(slope x + bend v) + tr(extra W).
    weight, departure = curvature(plant), gain - K
    slope = 2 * (times(weight, K - plant.K) + times(B.T, extra, plant.A + times(B, K)))
    bend = weight + times(B.T, extra, B)
    denoised = Weights(
        times(departure.T, slope + times(bend, departure)),
        times(deviation.T, slope + 2 * times(bend, departure)),
        times(deviation.T, bend, deviation),
        jnp.sum(extra * plant.noise_cov),
    )
    return Prices(cost, denoised, plant.P + extra)


def charged(regrets: Regrets, path: Path, time: Array, x: Array, prices: Prices) -> Regrets:
    """The regrets after a path that began with x at this time."""
    dx, (xx, ex, eg) = len(x), path.sums

    def total(weights: Weights) -> Array:
        steps = (path.time - time).astype(float)
        return inner(weights.xx, xx) + inner(weights.gx, ex[dx:]) + inner(weights.gg, eg[dx:]) + weights.step * steps

    telescoped = inner(prices.cost_to_go, jnp.outer(path.x - x, path.x + x))
    return Regrets(regrets.realised + total(prices.realised), regrets.denoised + (total(prices.denoised) - telescoped))


def statistics_along(
    path: Path, time: Array, x: Array, plant: SolvedPlant, gain: Array, deviation: Array
) -> Statistics:
    """What the learner sees of a path that began with x at this time, under one policy."""
    (du, dx), (xx, ex, eg) = gain.shape, path.sums
    lift = jnp.block([[jnp.eye(dx), jnp.zeros((dx, du))], [gain, deviation]])  # z = lift [x; g]
    G = times(lift, jnp.block([[xx, ex[dx:].T], [ex[dx:], eg[dx:]]]), lift.T)
    G = (G + G.T) / 2
    Y = times(jnp.hstack([plant.A, plant.B]), G) + times(plant.noise_factor, jnp.hstack([ex[:dx], eg[:dx]]), lift.T)
    V = xx + jnp.outer(path.x, path.x) - jnp.outer(x, x)
    return Statistics(G, Y, V, (path.time - time).astype(float))
