"""OSLO, of Cohen, Koren and Mansour (2019), by the dual of its semidefinite programme."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.rivals.estimate import Estimate
from jaxlqr.learners.rivals.ridge import RidgeLearner, refuse_costless_states
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.model.basis import Basis

_ROUNDS = 60
_ACCURACY = 1e-10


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

    _told_of_history = refuse_costless_states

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
