"""IR-LQR, of Bartos, Lee, Treven, Krause, Dorfler and Zeilinger (2026)."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import no_derivative
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.rivals.estimate import Estimate
from jaxlqr.learners.rivals.ridge import RidgeLearner, refuse_costless_states
from jaxlqr.linalg.spectrum import largest_eigenvalue, smallest_eigenvalue
from jaxlqr.model.basis import Basis

_NO_DERIVATIVE = (
    "IntrinsicReward has no derivative. Differentiate RidgeLearner, or compare IntrinsicReward's settings with "
    "jaxlqr.sweep."
)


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

    _told_of_history = refuse_costless_states

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        estimate, epoch = no_derivative((estimate, epoch), _NO_DERIVATIVE)
        reward = (self.bonus[0] + self.bonus[1] * jnp.sqrt(largest_eigenvalue(estimate.V))) * estimate.inverse
        small = largest_eigenvalue(reward) < 0.95 * smallest_eigenvalue(epoch.cost)
        return jnp.where(small, epoch.try_lqr(estimate.model, epoch.cost - jnp.where(small, reward, 0))[1], last)
