"""A Gaussian belief about [A B] that trusts a basis only as far as the data allow.

The model is offset + unvec(frame c), where the frame's first `dim` columns are the basis and the rest
its complement. The prior on c is flat within the basis, and N(0, s^2) outside it. The spread s is the
one that makes the data most likely, or 0 while the evidence against the basis is weak.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.linalg import factor
from jaxlqr.model.basis import unvec, vec
from jaxlqr.model.statistics import Statistics

_EVIDENCE = 3.0  # the log likelihood ratio that counts against the basis
_SPREADS = np.logspace(-18, 0, 73)  # s^2 to try, relative to the model's mean squared entry
_FLOOR = 1e-13  # relative to the diagonal: keeps round-off from making a singular matrix indefinite


def _whitener(matrix: Array) -> Array:
    """The inverse of the Cholesky factor."""
    diagonal = jnp.diag(matrix)
    return factor.cholesky(matrix + jnp.diag(_FLOOR * diagonal + 1e-30 * diagonal.max() + 1e-300))[1]


class Posterior(NamedTuple):
    model: Array
    noise_cov: Array
    noise_whitener: Array
    axes: Array  # the frame, with the complement scaled by s
    precision: Array  # along those axes

    def root(self, more: Array) -> Array:
        """C with C C' the covariance of vec([A B]), after further data whose G is `more`."""
        gained = jnp.kron(more, self.noise_whitener.T @ self.noise_whitener)
        return self.axes @ _whitener(self.precision + self.axes.T @ gained @ self.axes).T


def posterior(data: Statistics, offset: Array, frame: Array, dim: int) -> Posterior:
    dx, dz = offset.shape
    explained = data.Y @ _whitener(data.G).T
    noise_cov = (data.V - explained @ explained.T + 1e-11 * jnp.diag(jnp.diag(data.V))) / jnp.maximum(
        data.steps - dz, 1
    )
    whitener = _whitener(noise_cov)
    weight = whitener.T @ whitener
    information = frame.T @ jnp.kron(data.G, weight) @ frame
    score = frame.T @ vec(weight @ (data.Y - offset @ data.G))

    outside = np.arange(dx * dz) >= dim
    scale = (
        jnp.where(outside, jnp.sqrt(_spread(information, score, offset, dim)), 1) if outside.any() else jnp.ones(dim)
    )
    precision = scale[:, None] * information * scale[None] + np.diag(1.0 * outside)
    root, axes = _whitener(precision), frame * scale[None]
    weights = root.T @ (root @ (scale * score))
    weights += root.T @ (root @ (scale * score - precision @ weights))  # takes out the floor's bias
    return Posterior(offset + unvec(axes @ weights, dx), noise_cov, whitener, axes, precision)


def _spread(information: Array, score: Array, offset: Array, dim: int) -> Array:
    """s^2 by maximum marginal likelihood, from what the data say once the basis has explained its part."""
    root = _whitener(information[:dim, :dim])
    coupling, inside = root @ information[:dim, dim:], root @ score[:dim]
    values, vectors = factor.eigh(information[dim:, dim:] - coupling.T @ coupling)
    seen = values > 100 * _FLOOR * jnp.diag(information).max()
    misfit, values = (jnp.where(seen, vectors.T @ (score[dim:] - coupling.T @ inside), 0), jnp.where(seen, values, 0))
    spreads = _SPREADS * (jnp.sum((root.T @ inside) ** 2) + jnp.sum(offset**2)) / offset.size
    signal = spreads[:, None] * values[None]
    evidence = jnp.sum(spreads[:, None] * misfit[None] ** 2 / (1 + signal) - jnp.log1p(signal), axis=1) / 2
    return jnp.where(evidence.max() > _EVIDENCE, spreads[evidence.argmax()], 0)
