"""LagLQ, of Abeille and Lazaric (2020)."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.rivals.estimate import Estimate, Radius, checked_radius, radius_for
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.model.basis import Basis

_HIGHEST = 1e6  # multiplier, in units of the median weight in Q and R
_HALVINGS = 27  # to 0.01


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
