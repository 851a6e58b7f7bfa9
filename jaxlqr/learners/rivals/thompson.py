"""Thompson sampling over a basis's weights."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import Trigger, gain_for
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.exploration import Schedule, first_variance_for
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.rivals.estimate import Estimate, Radius, checked_radius, radius_for
from jaxlqr.linalg.semidefinite import psd_root
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics, with_prior

_REDRAWS = 100


class ThompsonSampling(CertaintyEquivalent):
    """After each epoch, draws the weights from their posterior and plays the draw's LQR gain.

    For noise of covariance v I, with v taken from the residuals, the draw is normal around the fit, with covariance
    scale^2 v (Phi' (G kron I) Phi + ridge I)^-1. For other noise it has the fit's own sampling covariance. Draws are
    not screened unless `cost_bound` is given, so a bad one meets the abort rule.

    Args:
        basis, K0, state_bound, gain_bound, data, ridge, prior, trigger, forgetting: as for `CertaintyEquivalent`.
        exploration: likewise. By default it explores only in the first epoch, with variance 1, and only if K0 alone
            would not excite the basis.
        scale: widens the draw.
        radius: a number or a `Radius`. The draw is then the fit plus radius E V^-1/2, for a standard normal E and V =
            ridge I + G.
        cost_bound: draw again until tr P is under this, as TSAC does. After 100 tries it takes the fit itself.
        draw: "normal"; or, with a `radius`, "ellipsoid" for a uniform draw in OFULQ's ellipsoid.

    Example:
        >>> learner = jl.ThompsonSampling(jl.Basis.full(1, 1), K0=-1)
        >>> round(float(np.median(jl.simulate(jl.Plant(1, 1), learner, seeds=10, epochs=3).gains[:, -1])), 1)
        -0.6
    """

    _optional_settings = ("draw_radius", "draw_uniformly", "draw_cost_bound")

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        exploration: Schedule | ArrayLike | None = None,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        data: str = "all",
        ridge: float = 0.0,
        prior: ArrayLike | None = None,
        scale: float = 1.0,
        trigger: Trigger | None = None,
        radius: Radius | float | None = None,
        cost_bound: float | None = None,
        draw: str = "normal",
        forgetting: float | None = None,
    ) -> None:
        if exploration is None:
            exploration = Schedule(first_variance_for(basis, gain_for(basis, K0)), ratio=0.0)
        super().__init__(
            basis,
            K0,
            exploration,
            state_bound,
            gain_bound,
            data=data,
            ridge=ridge,
            prior=prior,
            trigger=trigger,
            forgetting=forgetting,
        )
        self.scale = _checks.number("scale", scale)
        if radius is not None:
            _checks.number("With a radius, ridge", ridge, positive=True)
        self.draw_radius = None if radius is None else checked_radius(radius)
        self.draw_uniformly = _checks.choice("draw", draw, ("normal", "ellipsoid")) == "ellipsoid"
        if self.draw_uniformly and radius is None:
            raise ValueError('draw="ellipsoid" needs a radius.')
        bound = None if cost_bound is None else _checks.number("cost_bound", cost_bound, positive=True, high=math.inf)
        self.draw_cost_bound = bound

    def _belief(self, model: Array, statistics: Statistics, epoch: Epoch, key: Array) -> Array:
        if (bound := self.draw_cost_bound) is None:
            return self._draw(model, statistics, epoch, key)

        def redraw(carry: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
            draw = self._draw(model, statistics, epoch, jax.random.fold_in(key, carry[0]))
            return carry[0] + 1, draw, jnp.trace(epoch.try_lqr(draw)[0]) < bound

        _, draw, good = lax.while_loop(lambda carry: (carry[0] < _REDRAWS) & ~carry[2], redraw, (0, model, False))
        return jnp.where(good, draw, model)

    def _draw(self, model: Array, statistics: Statistics, epoch: Epoch, key: Array) -> Array:
        if self.draw_radius is not None:
            estimate = Estimate.of(self.basis, statistics, self.prior, self.ridge)
            size = self.scale * radius_for(self.draw_radius, estimate)
            if not self.draw_uniformly:
                return estimate.moved(size * jax.random.normal(key, estimate.shape))
            # Without its last two coordinates, a point that is uniform on a sphere is uniform in the ball.
            point = jax.random.normal(key, (math.prod(estimate.shape) + 2,))
            return estimate.moved(size * point[:-2].reshape(estimate.shape) / jnp.linalg.norm(point))
        # Refitting with noise added to Y is such a draw, and needs no dim-by-dim matrix for a full basis.
        data = with_prior(statistics, self.prior, self.ridge)
        noise = psd_root(statistics.residual(model) / statistics.steps) @ jax.random.normal(key, model.shape)
        return epoch.fit(self.basis, data._replace(Y=data.Y + self.scale * noise @ psd_root(data.G)))
