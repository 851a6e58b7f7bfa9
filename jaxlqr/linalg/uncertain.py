"""A set of models, and a gain that is certified to stabilise them all: that of a game against the model's error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxlqr.linalg import quick
from jaxlqr.linalg.descent import least_along
from jaxlqr.linalg.elimination import inverse
from jaxlqr.linalg.lyapunov import dlyap
from jaxlqr.linalg.riccati import dare
from jaxlqr.linalg.semidefinite import is_definite, is_semidefinite

_STEP = 1.5  # between the weights of the cost that are tried, in their logarithm


class ModelSet(NamedTuple):
    """All [A B] = centre + left E right, for any E whose spectral norm is at most 1."""

    centre: Float[Array, "dx dz"]
    left: Float[Array, "dx rows"]
    right: Float[Array, "columns dz"]

    def widened(self, factor: Array | float) -> "ModelSet":
        return self._replace(right=factor * self.right)


def try_riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """P and K, or NaN, for a search that meets many equations with no solution.

    The quick solver gives up on those far sooner than `dare`, but works only in float64.
    """
    return quick.riccati(A, B, Q, R) if A.dtype == jnp.float64 else dare(A, B, Q, R)[:2]


def try_lyapunov(A: Array, Q: Array) -> Array:
    """The same for the Lyapunov equation."""
    return quick.lyapunov(A, Q) if A.dtype == jnp.float64 else dlyap(A, Q).P


def game(models: ModelSet, cost: Array) -> tuple[Array, Array]:
    """P and K for the cost z'(cost + right' right)z - w'w, where an opponent adds left w to the next state.

    The error of any of the models is a w that earns the opponent nothing. So under K, each of them has a cost-to-go
    below P. Both are NaN if the opponent wins.
    """
    (centre, left, right), dx = models, len(models.centre)
    A, B, stage, unit = centre[:, :dx], centre[:, dx:], cost + right.T @ right, jnp.eye(left.shape[1], dtype=left.dtype)
    shift = inverse(stage[dx:, dx:], False) @ stage[dx:, :dx]  # the input u + shift x has no cross terms
    Q, R = stage[:dx, :dx] - stage[:dx, dx:] @ shift, block_diag(stage[dx:, dx:], -unit)
    P, both = try_riccati(A - B @ shift, jnp.hstack([B, left]), Q, R)
    holds = is_semidefinite(P) & is_definite(unit - left.T @ P @ left)
    return jnp.where(holds, P, jnp.nan), jnp.where(holds, both[: len(shift)] - shift, jnp.nan)


def bare_gain(models: ModelSet) -> Array:
    """The game's gain for a cost of 0, which only has to stabilise.

    If every input is in doubt, it exists whenever any common gain does.
    """
    return game(models, 0 * models.right.T @ models.right)[1]


def common_gain(models: ModelSet, cost: Array, noise_cov: Array) -> Array:
    """The game's gain, for the weight of the cost that bounds the mean cost best. NaN if there is none."""
    (centre, left, _), dx = models, len(models.centre)
    P = try_riccati(centre[:, :dx], centre[:, dx:], Q := cost[:dx, :dx], cost[dx:, dx:])[0]
    too_much = -jnp.log(jnp.fmax(jnp.diag(left.T @ P @ left), jnp.diag(left.T @ Q @ left)).max())  # the opponent wins

    def bound_at(log_weight: Array) -> Array:
        return jnp.sum(game(models, jnp.exp(log_weight) * cost)[0] * noise_cov) / jnp.exp(log_weight)

    tries = jnp.where(jnp.isfinite(too_much), -0.75 * jnp.log(jnp.finfo(cost.dtype).eps) / _STEP, 0)
    best = game(models, jnp.exp(least_along(bound_at, too_much - _STEP, -_STEP, tries)) * cost)[1]
    return jnp.where(jnp.isfinite(best).all(), best, bare_gain(models))
