"""Optimistic learners that take a reward for uncertainty off the cost, and then solve LQR: IR-LQR, OSLO and LagLQ."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import no_derivative
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.rivals.estimate import Estimate, Radius, checked_radius, radius_for
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.linalg.spectrum import largest_eigenvalue, smallest_eigenvalue
from jaxlqr.model.basis import Basis
from jaxlqr.model.history import History

_NO_DERIVATIVE = (
    "IntrinsicReward has no derivative. Differentiate RidgeLearner, or compare IntrinsicReward's settings with "
    "jaxlqr.sweep."
)
_ROUNDS, _ACCURACY = 60, 1e-10  # of OSLO's search for p
_HIGHEST = 1e6  # LagLQ's multiplier, in units of the median weight in Q and R
_HALVINGS = 27  # of that range, down to 0.01


def _refuse_costless_states(learner: RidgeLearner, history: History | None) -> RidgeLearner:
    if history and history.lags > 1:
        raise ValueError(
            f"{type(learner).__name__} takes a reward off the cost of every state, but the older entries of a history "
            "cost nothing. So it would never leave K0. Use OFULQ or RidgeLearner."
        )
    return learner


class IntrinsicReward(RidgeLearner):
    """IR-LQR (Bartos et al. 2026): plays the fit's LQR gain for a cost that rewards visiting what is uncertain.

    That cost is z'(H - O)z, with H = diag(Q, R) and O = (g1 + g2 sqrt(|V|)) V^-1. Unless O's largest eigenvalue is
    under 0.95 of H's smallest, the gain stays.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        bonus: (g1, g2).

    Example:
        >>> learner = jl.IntrinsicReward(jl.Basis.full(1, 1), K0=-1, exploration=1, bonus=(0.01, 0.01))
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.6
    """

    def __init__(
        self, basis: Basis, K0: ArrayLike, *others: Any, bonus: ArrayLike = (0.01, 0.01), **options: Any
    ) -> None:
        super().__init__(basis, K0, *others, **options)
        self.bonus = tuple(_checks.number("bonus", g) for g in _checks.vector("bonus", bonus, 2))

    _told_of_history = _refuse_costless_states

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        estimate, epoch = no_derivative((estimate, epoch), _NO_DERIVATIVE)
        reward = (self.bonus[0] + self.bonus[1] * jnp.sqrt(largest_eigenvalue(estimate.V))) * estimate.inverse
        small = largest_eigenvalue(reward) < 0.95 * smallest_eigenvalue(epoch.cost)
        return jnp.where(small, epoch.try_lqr(estimate.model, epoch.cost - jnp.where(small, reward, 0))[1], last)


class OSLO(RidgeLearner):
    """Optimism by a semidefinite programme (Cohen, Koren and Mansour 2019), solved through its dual.

    It minimises tr(H S) over covariances S of z with Sxx >= M S M' + W - mu tr(V^-1 S) I, and plays Sux Sxx^-1. Here H
    is diag(Q, R), M is the fit, and W is taken to be a multiple of I. The gain is then the LQR gain for the cost H - mu
    p V^-1, where p = tr P is found by Newton's method. If no p gives a positive definite P, as when mu is so large that
    S is singular, the gain stays.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        mu: how far the constraint is relaxed.

    Example:
        >>> learner = jl.OSLO(jl.Basis.full(1, 1), K0=-1, exploration=1, mu=0.001)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.6
    """

    def __init__(self, basis: Basis, K0: ArrayLike, *others: Any, mu: float = 0.001, **options: Any) -> None:
        super().__init__(basis, K0, *others, **options)
        self.mu = _checks.number("mu", mu)

    _told_of_history = _refuse_costless_states

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        model, reward, dx = estimate.model, self.mu * estimate.inverse, len(estimate.model)

        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            """tr P falls as p rises, so the root stays between `low` and `high`."""
            count, p, low, high, _, _ = carry
            P, K = epoch.try_lqr(model, cost := epoch.cost - p * reward)
            curvature = (cost + model.T @ P @ model)[dx:, dx:]
            sound = jnp.isfinite(cholesky(P)[0].sum() + cholesky(curvature)[0].sum())
            gap = jnp.where(sound, jnp.trace(P) - p, jnp.nan)
            low, high = jnp.where(gap > 0, p, low), jnp.where(gap > 0, jnp.minimum(high, p + gap), p)
            newton = p + gap / (1 + jnp.sum(reward * epoch.covariance(model, K)))
            following = jnp.where((newton > low) & (newton <= high), newton, (low + high) / 2)
            return count + 1, following, low, high, K, abs(gap) <= _ACCURACY * p

        def unfinished(carry: tuple[Any, ...]) -> Array:
            return (carry[0] < _ROUNDS) & ~carry[5] & (carry[2] < carry[3])

        *_, gain, solved = lax.while_loop(unfinished, iterate, (0, 0.0, 0.0, jnp.inf, last, False))
        return jnp.where(solved, gain, last)


class LagLQ(RidgeLearner):
    """Optimism by Lagrangian relaxation (Abeille and Lazaric 2020).

    The model gets a further input v, with x+ = M z + v, which must keep the mean of kappa v'v - radius^2 z'V^-1 z at or
    below 0. It bisects on that constraint's multiplier, and plays the u rows of the last stable gain that met it.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        radius: a number, or a `Radius`.
        kappa: the weight of v in the constraint.

    Example:
        >>> learner = jl.LagLQ(jl.Basis.full(1, 1), K0=-1, exploration=1, radius=0.1)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.6
    """

    def __init__(
        self, basis: Basis, K0: ArrayLike, *others: Any, radius: Radius | float, kappa: float = 1.0, **options: Any
    ) -> None:
        super().__init__(basis, K0, *others, **options)
        self.radius, self.kappa = checked_radius(radius), _checks.number("kappa", kappa, positive=True)

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        du, dx = last.shape
        model, cost = jnp.hstack([estimate.model, jnp.eye(dx)]), block_diag(epoch.cost, jnp.zeros((dx, dx)))
        uncertain = radius_for(self.radius, estimate) ** 2 * estimate.inverse
        constraint = block_diag(-uncertain, self.kappa * jnp.eye(dx))

        def halve(_: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
            low, high, gain = carry
            middle = (low + high) / 2
            K = epoch.try_lqr(model, cost + middle * constraint)[1]
            mean = jnp.sum(constraint * epoch.covariance(model, K))  # NaN unless the loop is stable
            return (
                jnp.where(mean > 0, middle, low),
                jnp.where(mean > 0, high, middle),
                jnp.where(mean <= 0, K[:du], gain),
            )

        unit = jnp.nanmedian(jnp.where(jnp.diag(epoch.cost) > 0, jnp.diag(epoch.cost), jnp.nan))
        return lax.fori_loop(0, _HALVINGS, halve, (0 * unit, _HIGHEST * unit, last))[2]
