"""A policy-gradient learner: PGAC, of Zhao, Chiuso and Dorfler (2025, arXiv 2505.03706)."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners import triggers
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.rivals.estimate import Estimate
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.model.basis import Basis


class PolicyGradient(RidgeLearner):
    """PGAC (Zhao, Chiuso and Dorfler 2025): at each update, takes one step of descent on the fitted model's cost.

    That cost is for unit noise. A step is taken only if the fit is stable both before and after it. The learner needs
    lasting `exploration`.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`. The trigger is `triggers.every_step` by default.
        rate: the size of a step.
        step: with E = (R + B'PB) K + B'PA, "gradient" takes the step -2 rate E S, for the stationary covariance S.
            "gauss_newton" takes -2 rate (R + B'PB)^-1 E, which at a rate of 1/2 is policy iteration.

    Example:
        >>> learner = jl.PolicyGradient(jl.Basis.full(1, 1), K0=-1, exploration=1)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=2).gains[0, -1].item(), 1)
        -0.6
    """

    def __init__(
        self, basis: Basis, K0: ArrayLike, *others: Any, rate: float = 0.1, step: str = "gauss_newton", **options: Any
    ) -> None:
        options.setdefault("trigger", triggers.every_step())
        super().__init__(basis, K0, *others, **options)
        self.rate, self.step = _checks.number("rate", rate), _checks.choice("step", step, ("gauss_newton", "gradient"))

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        model, dx = estimate.model, len(estimate.model)
        rows = (epoch.cost + model.T @ epoch.cost_to_go(model, last) @ model)[dx:]  # [B'PA, R + B'PB]
        slope = rows[:, :dx] + rows[:, dx:] @ last
        if self.step == "gradient":
            direction = slope @ epoch.covariance(model, last)[:dx, :dx]
        else:
            root = cholesky(rows[:, dx:])[1]
            direction = root.T @ root @ slope
        gain = last - 2 * self.rate * direction
        return jnp.where(jnp.isfinite(epoch.covariance(model, gain)).all(), gain, last)
