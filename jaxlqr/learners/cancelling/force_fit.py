"""Fits x+ = A x + B (u + weights f) to the statistics of z = [x; u; f], with [A B] known or in a basis.

Errors are weighted by the inverse of their own covariance, so units do not matter. An unknown B multiplies the
weights, so both are found by a few steps of Gauss and Newton.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.linalg.semidefinite import floored_cholesky, safe_sqrt
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics

_ROUNDS = 4  # with an unknown [A B]


class ForceFit(NamedTuple):
    """The fitted [A B] and weights of the force."""

    model: Array
    weights: Array
    error_root: Array  # times its transpose, the covariance of the weights, row by row


def fit_force(data: Statistics, offset: Any, basis: Basis | None, prior: Any, start: Array) -> ForceFit:
    """Find the posterior's mode. `prior` is that of the weights, or None. `start` holds their last values."""
    (dx, dz), (du, count), offset = offset.shape, start.shape, jnp.asarray(offset)
    free, whitener = _unconstrained(data)

    def improved(fit: ForceFit, span: Array) -> ForceFit:
        """Linearised at this fit, the model of z is `base` plus a weighted sum of the `patterns`."""
        B = fit.model[:, dx:]
        mean, root = _prior_of(prior, data, whitener, fit.model, du)
        lift = jnp.hstack([jnp.eye(dz), jnp.pad(fit.weights, ((dx, 0), (0, 0)))])  # from z to [x; u + weights f]
        by_weights = jnp.pad(B[None] @ root.T.reshape(-1, du, count), ((0, 0), (0, 0), (dz, 0)))
        patterns = whitener[None] @ jnp.concatenate([span @ lift[None], by_weights])
        base = offset @ lift + jnp.pad(B @ (mean - fit.weights), ((0, 0), (dz, 0)))
        flat, score = patterns.reshape(len(patterns), -1), (whitener @ (data.Y - base @ data.G)).ravel()
        precision = (patterns @ data.G[None]).reshape(flat.shape) @ flat.T
        precision += jnp.diag(jnp.pad(jnp.ones(du * count), (len(span), 0)))
        inverse = floored_cholesky(precision)[1]
        theta, deviations = jnp.split(_refined_solve(precision, inverse, flat @ score), [len(span)])
        weights, own = mean + (root @ deviations).reshape(du, count), np.s_[len(span) :]
        return ForceFit(offset + jnp.tensordot(theta, span, 1), weights, root @ inverse[own, own].T)

    unknown = jnp.zeros((start.size, start.size))
    if basis is None:
        return improved(ForceFit(offset, start, unknown), jnp.zeros((0, dx, dz)))
    span = jnp.asarray(basis.matrices)
    first = ForceFit(offset + jnp.tensordot(jnp.tensordot(span, free[:, :dz] - offset), span, 1), start, unknown)
    return lax.fori_loop(0, _ROUNDS, lambda _, fit: improved(fit, span), first)


def _refined_solve(matrix: Array, inverse: Array, vector: Array) -> Array:
    """Solve matrix x = vector, given the inverse of the matrix's floored Cholesky factor."""
    solution = inverse.T @ (inverse @ vector)
    return solution + inverse.T @ (inverse @ (vector - matrix @ solution))  # takes out the floor's bias


def _unconstrained(data: Statistics) -> tuple[Array, Array]:
    """Least squares with no constraint, and the matrix that makes its errors white."""
    root = floored_cholesky(data.G, 100 * jnp.diag(data.G))[1]
    explained = data.Y @ root.T
    freedom = jnp.maximum(data.steps - len(data.G), 1)
    residuals = data.V - explained @ explained.T
    return explained @ root, jnp.sqrt(freedom) * floored_cholesky(residuals, 1e3 * jnp.diag(data.V))[1]


def _prior_of(prior: Any, data: Statistics, whitener: Array, model: Array, du: int) -> tuple[Array, Array]:
    """The weights' mean, and a root of their covariance.

    Without a prior, each feature is taken to explain an equal share of the force that the data show, noise included.
    """
    if prior is not None:
        return jnp.asarray(prior[0]), floored_cholesky(prior[1])[0]
    dz, seen = model.shape[1], whitener @ model[:, len(model) :]
    inverse = floored_cholesky(seen.T @ seen, jnp.sum(seen**2, axis=0))[1]
    to_force = inverse.T @ inverse @ seen.T @ whitener  # the weighted pseudo-inverse of B
    forces = jnp.diag(to_force @ data.residual(jnp.pad(model, ((0, 0), (0, len(data.G) - dz)))) @ to_force.T)
    squares = jnp.diag(data.G)[dz:]
    variances = jnp.outer(abs(forces), jnp.where(squares > 0, 1 / jnp.where(squares > 0, squares, 1), 0)) / len(squares)
    return jnp.zeros((du, len(squares))), jnp.diag(safe_sqrt(variances.ravel()))
