"""Learners that play one gain for many models near the fit: for the worst of them, or for their mean."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import all_finite, is_traced, namespace, no_derivative
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.rivals.estimate import Estimate, Radius, checked_radius, radius_for
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.linalg.descent import minimised
from jaxlqr.linalg.elimination import inverse
from jaxlqr.linalg.lapack import eigh
from jaxlqr.linalg.products import times
from jaxlqr.linalg.robust import Ellipsoid, least_bound
from jaxlqr.linalg.semidefinite import floored_cholesky
from jaxlqr.linalg.uncertain import ModelSet
from jaxlqr.model.basis import Basis

_TOLERANCE, _MOST_TRIALS = 1e-18, 100  # of a descent
_MOST_DESCENTS = 10
_FLOOR = 1e-4  # of each state's variance
_NO_DERIVATIVE = (
    "DomainRandomised has no derivative, since it picks the models that it stabilises. Compare its settings with "
    "jaxlqr.sweep."
)


def _checked_noise(given: ArrayLike | None, basis: Basis) -> Any:
    """The covariance with a little added on every state, without which no cost could prove a loop stable."""
    noise_cov = _checks.semidefinite("noise_cov", given, basis.dx)
    xp = namespace(noise_cov)
    if not is_traced(noise_cov) and not noise_cov.any():
        raise ValueError("noise_cov is 0, so every gain would cost nothing. Leave it out for the identity.")
    variances = xp.diag(noise_cov)
    return noise_cov + _FLOOR * xp.diag(xp.where(variances > 0, variances, variances.max()))


class Robust(RidgeLearner):
    """Plays the gain of `robust_gain` for the models with D V D' <= radius^2 I, where D is their gap to the fit.

    That is the design of Umenberger, Ferizbegovic, Schon and Hjalmarsson (2019), without their choice of exploration.
    While no gain can be certified, it keeps its last. In a basis that is not full, the gain is certified for a set that
    encloses the basis's confidence ellipsoid; it cannot allow for an error of the basis itself.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        radius: a number, or a `Radius`. Only the second allows for the bias of the `ridge`.
        noise_cov: the noise whose cost it bounds; the identity by default. Only its shape matters, and not its size.

    Example:
        >>> learner = jl.Robust(jl.Basis.full(1, 1), K0=-1, exploration=1, radius=3.0)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.7
    """

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        *others: Any,
        radius: Radius | float,
        noise_cov: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(basis, K0, *others, **options)
        self.radius, self.noise_cov = checked_radius(radius), _checked_noise(noise_cov, basis)

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        models = enclosing(estimate).widened(radius_for(self.radius, estimate))
        return least_bound(Ellipsoid(models, epoch.cost, jnp.asarray(self.noise_cov))).K


def enclosing(estimate: Estimate) -> ModelSet:
    """A `ModelSet` that holds the estimate's ellipsoid of radius 1. For a full basis it is the least."""
    model, axes = estimate.model, estimate.axes
    if axes.ndim == 2:
        return ModelSet(model, jnp.eye(len(model)), axes)
    # Whiten the axes from the right, then from the left, and widen the set until it holds any sum of them.
    right, undo = floored_cholesky(estimate.inverse)
    axes = axes @ undo.T[None]
    rows = jnp.einsum("kij,klj->il", axes, axes)
    left, undo = floored_cholesky(rows)
    flat = (undo[None] @ axes).reshape(len(axes), -1)
    worst = eigh(lax.stop_gradient(flat @ flat.T))[1][:, -1]
    return ModelSet(model, left, right.T).widened(jnp.linalg.norm(worst @ flat))


class DomainRandomised(RidgeLearner):
    """Domain randomisation (Fujinami, Lee, Matni and Pappas 2025): the gain of the least mean cost over drawn models.

    They are uniform in the ellipsoid tr(D V D') <= radius^2 around the fit. It descends from the fit's LQR gain, and
    skips a model until the gain has come to stabilise it.

    Args:
        basis, K0, others, options: the arguments of `RidgeLearner`.
        radius: a number, or a `Radius`. Only the second allows for the bias of the `ridge`.
        models: how many it draws at each update.
        noise_cov: the noise whose cost it minimises; the identity by default.

    Example:
        >>> learner = jl.DomainRandomised(jl.Basis.full(1, 1), K0=-1, exploration=1, radius=3.0)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains[0, -1].item(), 1)
        -0.6
    """

    static = ("models",)

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        *others: Any,
        radius: Radius | float,
        models: int = 30,
        noise_cov: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(basis, K0, *others, **options)
        self.radius, self.models = checked_radius(radius), _checks.integer("models", models, 1, 10_000)
        self.noise_cov = _checked_noise(noise_cov, basis)

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        given = estimate, epoch, radius_for(self.radius, estimate), self.noise_cov
        estimate, epoch, radius, noise_cov = no_derivative(given, _NO_DERIVATIVE)
        size = math.prod(estimate.shape)
        normal = jax.random.normal(key, (self.models, size + 2))  # two entries more make it uniform in the ball
        drawn = radius * (normal / jnp.linalg.norm(normal, axis=1, keepdims=True))[:, :size]
        models = jax.vmap(estimate.moved)(drawn.reshape(self.models, *estimate.shape))
        return best_on_average(models, epoch.try_lqr(estimate.model)[1], epoch, noise_cov)


class _Round(NamedTuple):
    """Where `best_on_average` stands between two descents."""

    number: Array
    entries: Array  # of the gain
    stable: Array  # for each model
    has_more: Array  # whether it stabilises more models than when the last descent began


def best_on_average(models: Array, start: Array, epoch: Epoch, noise_cov: Array) -> Array:
    """The gain of the least mean cost over the models that it stabilises; NaN if `start` stabilises none."""
    dx = start.shape[1]

    def on(model: Array, entries: Array) -> tuple[Array, Array, Array]:
        """The cost of the gain with these entries, its gradient, and Gauss and Newton's curvature."""
        gain = entries.reshape(start.shape)
        P, z = epoch.cost_to_go(model, gain), epoch.covariance(model, gain, noise_cov)
        ahead = 2 * (epoch.cost + times(model.T, P, model))[dx:]
        return jnp.sum(P * noise_cov), times(ahead, z[:, :dx]).ravel(), jnp.kron(ahead[:, dx:], z[:dx, :dx])

    def stabilised(entries: Array) -> Array:
        return jax.vmap(lambda model: all_finite(on(model, entries)[:2]))(models)

    def descended(now: _Round) -> _Round:
        def summed(entries: Array) -> list[Array]:
            each = jax.vmap(on, (0, None), -1)(models, entries)
            return [jnp.sum(part, -1, where=jnp.broadcast_to(now.stable, part.shape)) for part in each]

        metric = inverse(summed(now.entries)[2], False)
        entries = minimised(lambda at: summed(at)[:2], now.entries, metric, _TOLERANCE, _MOST_TRIALS)[0]
        return _Round(now.number + 1, entries, stable := stabilised(entries), (stable & ~now.stable).any())

    first = _Round(jnp.int32(0), start.ravel(), stable := stabilised(start.ravel()), stable.any())
    last = lax.while_loop(lambda now: now.has_more & (now.number < _MOST_DESCENTS), descended, first)
    return jnp.where(stable.any(), last.entries.reshape(start.shape), jnp.nan)
