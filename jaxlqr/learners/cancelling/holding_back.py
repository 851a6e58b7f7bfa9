"""Holds back the part of a fitted force whose error could make the state run away.

Features that grow faster than the state turn a small error of their weights into a force that no gain can hold, once
the state is far enough out. Others are left as they are.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.learners.cancelling.force_fit import ForceFit
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.semidefinite import floored_cholesky
from jaxlqr.model.features import Features
from jaxlqr.model.statistics import Statistics

_RADII = 7 * 8.0 ** np.arange(5)  # of shells around the states, in units of their size so far
_AROUND = 0.5, 2  # times the best radius: shells on which the prior holds too
_MOST_DIRECTIONS = 64
_FIRMEST = 1e4  # a greater risk at one point would drown the data in round-off
_FEW_STEPS = 32  # so few steps understate the states' size by about half
_DEVIATIONS = 3  # of the weights' error


def safe_weights(features: Features, fit: ForceFit, first: Array, gain: Array, data: Statistics) -> Array:
    """The weights to play: the fit's, if their error leaves x'Px falling on some shell around the states.

    x'Px is a Lyapunov function of the gain's loop. If it may rise on every shell, the weights are fitted again, with
    a prior that on the best shell and beyond they act as the `first` weights do. Each shell is tried at its extremes
    in each state, and in more other directions than there are features.
    """
    loop, squares = fit.model @ lifted(gain), data.G[: gain.shape[1], : gain.shape[1]] / data.steps
    root, whitener = floored_cholesky(squares)
    P, B = quick.lyapunov(loop, whitener.T @ whitener), fit.model[:, len(loop) :]
    others = np.random.default_rng(0).normal(size=(min(2 * first.shape[1], _MOST_DIRECTIONS), len(root)))
    axes = jnp.vstack([root, others])
    axes = axes / jnp.linalg.norm(axes, axis=1, keepdims=True) @ root.T
    points, radii = jnp.vstack([axes, -axes]), (1 + _FEW_STEPS / data.steps) * _RADII

    def slopes_at(x: Array, radius: Array) -> Array:
        """What each weight adds to x'Px in a step, over what the gain takes off it."""
        return 2 * jnp.outer(B.T @ P @ loop @ x, features(x)).ravel() / radius**2

    def squared_risks(slopes: Array) -> Array:
        return _DEVIATIONS**2 * jnp.sum((slopes @ fit.error_root) ** 2, axis=1)

    on_shell = jax.vmap(slopes_at, (0, None))
    risks = lax.stop_gradient(jax.vmap(lambda radius: squared_risks(on_shell(radius * points, radius)))(radii))
    are_known = jnp.isfinite(risks)  # or else the features overflow there, or are not defined
    risks = jnp.where(are_known, risks, jnp.where(np.arange(len(radii)) == 0, 0, jnp.inf)[:, None])
    shell, grows = risks.max(1).argmin(), risks[-1].max() > 4 * risks[-2].max()
    is_risky = (risks[shell].max() > 1) & (grows | jnp.isinf(risks[-1]).any())

    # Points that do not count are moved to 0, and their slopes set to 0, so that no NaN reaches a derivative.
    count, radius = are_known[shell] & is_risky, radii[shell]

    def counted(factor: float) -> Array:
        x = factor * radius * points
        counts = (count & jnp.isfinite(lax.stop_gradient(on_shell(x, radius)) ** 2).all(1))[:, None]
        return jnp.where(counts, on_shell(jnp.where(counts, x, 0), factor * radius), 0)

    slopes = jnp.vstack([counted(factor) for factor in (1, *_AROUND)])
    strength = _DEVIATIONS**2 * (1 - 1 / jnp.maximum(squared_risks(slopes[: len(points)]).max(), 1))
    slopes /= jnp.sqrt(1 + squared_risks(slopes) / _FIRMEST**2)[:, None]
    white = slopes @ fit.error_root
    precision = jnp.eye(first.size) + strength * white.T @ white
    inverse = floored_cholesky(precision)[1]
    pull = strength * white.T @ (slopes @ (fit.weights - first).ravel())
    held = fit.weights - (fit.error_root @ (inverse.T @ (inverse @ pull))).reshape(first.shape)
    return jnp.where(count.any() & (data.steps < 2 * len(data.G)), first, held)  # too few steps to judge the error
