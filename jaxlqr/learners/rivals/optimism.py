"""Learners that act on a model near the fit whose optimal cost is low: OFULQ, StabL, RBMLE and ARBMLE."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import select
from jaxlqr.learners import triggers
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.exploration import burst
from jaxlqr.learners.rivals.estimate import Estimate, Radius, checked_radius, radius_for
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.model.basis import Basis

_NEAR = 0.1  # of the radius: how far from the fit a random start lies
_SETTLED = 1e-6  # of the distance from the fit: a move so small ends the descent


def _optimistic_point(
    estimate: Estimate, epoch: Epoch, key: Array, misfit: Any, bias: Any, radius: Any, iterations: int, W: Any = None
) -> Array:
    """The whitened e, with |e| <= radius, at which projected descent on misfit |e|^2 + bias tr(P W) ends.

    That is a local minimum, found from the fit. W is I by default. A step that does not lower the objective is
    shortened, and not taken. A fit with B = 0, as after a start with no input, is a saddle or has no gain, so descent
    then starts at a random point near it.
    """

    def at(e: Array) -> tuple[Array, Array, Array]:
        model = estimate.moved(e)
        P, K = epoch.try_lqr(model)
        cost, of_cost = jnp.trace(P) if W is None else jnp.sum(P * W), 2 * P @ model @ epoch.covariance(model, K, W)
        return e, misfit * jnp.sum(e * e) + bias * cost, 2 * misfit * e + bias * estimate.pulled(of_cost)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, (e, value, gradient), rate, _ = carry
        aim = e - rate * gradient
        trial = at(aim * jnp.fmin(1, radius / jnp.linalg.norm(aim)))
        move, better = trial[0] - e, trial[1] < value
        # Barzilai and Borwein's rate, where the objective curves upward.
        curve = jnp.sum(move * (trial[2] - gradient))
        rate = jnp.where(better, jnp.where(curve > 0, jnp.sum(move * move) / curve, 2 * rate), rate / 4)
        moving = jnp.linalg.norm(move) > _SETTLED * jnp.linalg.norm(trial[0])
        return count + 1, select(better, trial, carry[1]), rate, moving

    near = jax.random.normal(key, estimate.shape)
    near *= _NEAR * jnp.fmin(radius, 1) / jnp.linalg.norm(near)
    start = at(jnp.where(estimate.model[:, len(estimate.model) :].any(), 0, near))
    rate = jnp.fmin(0.5 / jnp.asarray(misfit, float), radius / jnp.linalg.norm(start[2]))
    first = (0, start, rate, jnp.isfinite(rate * start[1]))
    return lax.while_loop(lambda carry: carry[3] & (carry[0] < iterations), iterate, first)[1][0]


class OFULQ(RidgeLearner):
    """Optimism in the face of uncertainty (Abbasi-Yadkori and Szepesvari 2011).

    It plays the LQR gain of the model with the least tr P in the ellipsoid tr(D V D') <= radius^2 around the fit, as
    far as descent finds it.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        radius: a number, or a `Radius`.
        iterations: the most steps of that descent.

    Example:
        >>> learner = jl.OFULQ(jl.Basis.full(1, 1), K0=-1, exploration=1, radius=1.0)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.6
    """

    def __init__(
        self, basis: Basis, K0: ArrayLike, *others: Any, radius: Radius | float, iterations: int = 50, **options: Any
    ) -> None:
        super().__init__(basis, K0, *others, **options)
        self.radius, self.iterations = checked_radius(radius), _checks.integer("iterations", iterations, 0)

    @classmethod
    def stabl(
        cls, basis: Basis, K0: ArrayLike, *, dwell: int = 10, variance: ArrayLike = 4.0, steps: int = 35, **options: Any
    ) -> OFULQ:
        """StabL (Lale et al. 2022): OFULQ with input noise at first, and a least time between updates.

        Args:
            basis, K0, options: the arguments of `OFULQ`, of which `radius` is required.
            dwell: the fewest steps between two updates of its determinant trigger.
            variance: of the input noise.
            steps: after which an extra update ends that noise.

        Returns:
            The `OFULQ`.

        Example:
            >>> jl.OFULQ.stabl(jl.Basis.full(1, 1), K0=0, radius=1.0).exploration
            burst(4.0, 35)
        """
        options.setdefault("trigger", triggers.determinant(dwell=dwell, also_at=steps))
        options.setdefault("exploration", burst(variance, steps))
        return cls(basis, K0, **options)

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        e = _optimistic_point(estimate, epoch, key, 0.0, 1.0, radius_for(self.radius, estimate), self.iterations)
        return epoch.try_lqr(estimate.moved(e))[1]


class RBMLE(RidgeLearner):
    """The reward-biased estimate (Mete, Singh and Kumar 2022); with a `radius` it is ARBMLE.

    It plays the LQR gain of the model that minimises the squared error plus bias sqrt(horizon) tr(P W).

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        bias: the weight of the optimal cost.
        horizon: the run's length; by default the steps so far stand in for it.
        radius: a number or a `Radius`, which keeps the model within OFULQ's ellipsoid.
        iterations: the most steps of descent.
        noise_cov: W, which is the identity by default.

    Example:
        >>> learner = jl.RBMLE(jl.Basis.full(1, 1), K0=-1, exploration=1)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.6
    """

    _optional_settings = ("bias_noise_cov",)

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        *others: Any,
        bias: float = 0.01,
        horizon: int | None = None,
        radius: Radius | float | None = None,
        iterations: int = 50,
        noise_cov: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(basis, K0, *others, **options)
        self.bias, self.iterations = _checks.number("bias", bias), _checks.integer("iterations", iterations, 0)
        self.horizon = 0 if horizon is None else _checks.integer("horizon", horizon)
        self.radius = jnp.inf if radius is None else checked_radius(radius)
        self.bias_noise_cov = None if noise_cov is None else _checks.semidefinite("noise_cov", noise_cov, basis.dx)

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        bias = self.bias * jnp.sqrt(jnp.where(self.horizon > 0, self.horizon, epoch.start).astype(float))
        radius, W = radius_for(self.radius, estimate), self.bias_noise_cov
        e = _optimistic_point(estimate, epoch, key, 1.0, bias, radius, self.iterations, W)
        return epoch.try_lqr(estimate.moved(e))[1]
