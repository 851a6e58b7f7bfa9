"""Thompson sampling over a basis's weights."""

import math
from typing import Any

import jax
from jax import Array

from jaxlqr import _checks
from jaxlqr.learners.base import Epoch, gain_for
from jaxlqr.learners.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.schedules import Schedule, warm_up
from jaxlqr.linalg.roots import psd_root
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics, with_prior


class ThompsonSampling(CertaintyEquivalent):
    """After each epoch, draw the weights from their posterior and play the draw's LQR gain.

    For noise of covariance v I, with v taken from the residuals, the draw is normal around the fit, with
    covariance scale^2 v (Phi' (G kron I) Phi + ridge I)^-1. For other noise it has the fit's own sampling
    covariance. Draws are not screened: a bad one meets the abort rule.

    By default it explores only in the first epoch, with variance 1, and only if K0 alone would not
    excite the basis. The other arguments are those of `CertaintyEquivalent`.
    """

    def __init__(
        self,
        basis: Basis,
        K0: Any,
        exploration: Any = None,
        state_bound: float = math.inf,
        gain_bound: float = math.inf,
        *,
        data: str = "all",
        ridge: float = 0.0,
        prior: Any = None,
        scale: float = 1.0,
    ) -> None:
        if exploration is None:
            exploration = Schedule(warm_up(basis, gain_for(basis, K0)), ratio=0.0)
        super().__init__(basis, K0, exploration, state_bound, gain_bound, data=data, ridge=ridge, prior=prior)
        self.scale = _checks.number("scale", scale)

    def _belief(self, model: Array, statistics: Statistics, epoch: Epoch, key: Array) -> Array:
        # Refitting with noise added to Y is such a draw, and needs no dim-by-dim matrix for a full basis.
        data = with_prior(statistics, self.prior, self.ridge)
        noise = psd_root(statistics.residual(model) / statistics.steps) @ jax.random.normal(key, model.shape)
        return epoch.fit(self.basis, data._replace(Y=data.Y + self.scale * noise @ psd_root(data.G)))
