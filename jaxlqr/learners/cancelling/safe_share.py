"""How much of a fitted force `Cancelling` may cancel, so that the error of its weights cannot make the state run away.

Features that grow faster than the state turn a small error into a force that no gain can hold, once the state is far
enough out. Bounded ones never do, so they are always cancelled in full.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.learners.beliefs.belief import roots
from jaxlqr.learners.cancelling.force_fit import ForceFit
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.roots import safe_sqrt
from jaxlqr.model.features import Features

_RADII = 7 * 8.0 ** np.arange(5)  # in units of the states' size so far
_DEVIATIONS = 3  # of the weights' error


def safe_share(features: Features, fit: ForceFit, gain: Array, squares: Array) -> Array:
    """The share, up to 1, at which that error leaves a Lyapunov function falling on some shell around the states.

    `squares` is the mean of x x'. Each shell is tried at its extremes in each state, and along its own axes.
    """
    (root, whitener), loop = roots(squares, jnp.diag(squares)), fit.model @ lifted(gain)
    P, B = quick.lyapunov(loop, whitener.T @ whitener), fit.model[:, len(loop) :]
    axes = jnp.vstack([root.T, root @ root.T / jnp.linalg.norm(root, axis=1)[:, None]])
    shells = jnp.vstack([axes, -axes])[None] * _RADII[:, None, None]

    def risk_at(x: Array) -> Array:
        """What the error may add to x'Px in a step, over what the gain takes off it."""
        slopes = 2 * jnp.outer(B.T @ P @ loop @ x, features(x)).ravel()
        return _DEVIATIONS * safe_sqrt(jnp.sum((slopes @ fit.error_root) ** 2)) / jnp.sum((whitener @ x) ** 2)

    # Only the point that decides is differentiated, since the features may overflow at others.
    risks = jnp.nan_to_num(lax.stop_gradient(jax.vmap(jax.vmap(risk_at))(shells)))  # NaN where they are not defined
    shell = risks.max(1).argmin()
    is_risky, x = risks[shell].max() > 1, shells[shell, risks[shell].argmax()]
    return 1 / jnp.where(is_risky, risk_at(jnp.where(is_risky, x, axes[0])), 1)
