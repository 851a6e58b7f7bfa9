"""Least squares within a basis, from sufficient statistics. The Kronecker product is never formed.

`pretrain` and `SharedBasis` fit the basis too. Their loss, summed over related plants, is quadratic in the basis and in
each plant's weights, with the normal matrices at the end of this file.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.linalg import operands, quick
from jaxlqr.linalg.products import times
from jaxlqr.linalg.semidefinite import psd_pinv
from jaxlqr.model.basis import Basis, stored_form, vec, weight_matrix
from jaxlqr.model.basis_rows import of_outputs
from jaxlqr.model.statistics import Statistics, of_first, statistics_of


def fit_model(basis: Basis, statistics: Statistics, thorough: bool = True) -> Float[Array, "dx dz"]:
    """The best [A B] in the basis, with minimum-norm weights. Unless `thorough`, a singular fit is NaN."""
    return basis.offset + _fit_change(basis, statistics, thorough)


def _fit_change(basis: Basis, statistics: Statistics, thorough: bool) -> Float[Array, "dx dz"]:
    """The fit less the offset, by the smallest solve that the basis's form allows."""
    if basis.lags:
        change = _fit_change(rows := of_outputs(basis), of_first(statistics, rows.dx), thorough)
        return jnp.pad(change, ((0, basis.dx - rows.dx), (0, 0)))
    kind, given = stored_form(basis)
    G, span = statistics.G, jnp.asarray(given)
    Y = statistics.Y - times(basis.offset, G)

    def invert(normal: Array, scale: Array) -> Array:
        return psd_pinv(normal, scale) if thorough else quick.psd_inverse(normal, scale)

    def fit_rows(unknown: Array, rows: Array) -> Array:
        normal = jnp.where(unknown[:, None] & unknown[None], G, jnp.eye(len(G), dtype=G.dtype))
        return jnp.where(unknown[None], times(jnp.where(unknown[None], rows, 0), invert(normal, jnp.diag(normal))), 0)

    if kind == "columns":
        return fit_rows(span[0], Y)
    if kind == "entries" and getattr(basis.weighting, "ndim", 1) == 1:  # the rows' fits do not interact
        return jax.vmap(fit_rows)(span, Y[:, None])[:, 0]
    if basis.dim == Y.size:
        return Y @ invert(G, jnp.diag(G))
    if basis.weighting is not None:
        return _fit_weighted(jnp.asarray(basis.matrices, G.dtype), jnp.asarray(weight_matrix(basis)), G, Y, invert)
    flat = span.reshape(basis.dim, -1)
    normal = (span @ G).reshape(flat.shape) @ flat.T
    theta = invert(normal, (span * span).sum(1) @ jnp.diag(G)) @ (flat @ Y.ravel())
    return (theta @ flat).reshape(Y.shape)


def _fit_weighted(span: Array, weighting: Array, G: Array, Y: Array, invert: Callable[..., Array]) -> Array:
    """The fit less the offset, for a basis with a weighting.

    Matrices that are orthonormal in the user's units may be nearly parallel in those of the noise and the data. So
    they are made orthonormal in the latter first, by Gram and Schmidt's method, twice over.
    """
    squares = jnp.where(jnp.diag(G) > 0, jnp.diag(G), 1)

    def weigh(vector: Array) -> Array:
        return (weighting @ vector.reshape(Y.shape) * squares[None]).ravel()

    def add(i: Array, done: Array) -> Array:
        new = span[i].ravel()
        for _ in range(2):
            new = new - (done @ weigh(new)) @ done
        return done.at[i].set(new / jnp.sqrt(new @ weigh(new)))

    flat = lax.fori_loop(0, len(span), add, jnp.zeros((len(span), Y.size), Y.dtype))
    normal = (weighting[None] @ flat.reshape(span.shape) @ G).reshape(flat.shape) @ flat.T
    theta = invert(normal, jnp.ones(len(span), Y.dtype)) @ (flat @ (weighting @ Y).ravel())
    return (theta @ flat).reshape(Y.shape)


def least_squares(basis: Basis, states: ArrayLike, inputs: ArrayLike) -> Float[Array, "*batch k"]:
    """Fit a basis's weights to a trajectory, under `jit`, `vmap` and `grad`, in the data's dtype.

    The errors are weighted if the basis is. Leading axes of the data are batch axes.

    Args:
        basis: the models to choose from.
        states: of shape (..., T + 1, dx).
        inputs: of shape (..., T, du).

    Returns:
        The weights theta that best predict each next state, so that `basis.model(theta)` is [A B]. If several do, it is
        those of least norm; with a weighted basis, in the units of the weights and the data.

    Example:
        >>> jl.least_squares(jl.Basis.known_B([[1]]), [[4], [3], [0.5]], [[1], [-1]]).round(4).tolist()
        [0.5]
    """
    _checks.instance("basis", basis, Basis)
    states, inputs = operands.real_arrays(states=states, inputs=inputs)
    if states.ndim < 2 or states.shape[-1] != basis.dx or states.shape[-2] < 2:
        raise ValueError(f"states must have shape (T + 1, {basis.dx}), but has shape {states.shape}.")
    wanted = (states.shape[-2] - 1, basis.du)
    if inputs.shape[-2:] != wanted:
        raise ValueError(f"inputs must have shape {wanted}, one row fewer than states, not {inputs.shape}.")
    return _weights(basis, states, inputs)


@jax.jit
def _weights(basis: Basis, states: Array, inputs: Array) -> Array:
    basis = jax.tree.map(lambda a: a if a.dtype == bool else a.astype(states.dtype), basis)

    def one(states: Array, inputs: Array) -> Array:
        change = vec(_fit_change(basis, statistics_of(jnp.hstack([states[:-1], inputs]), states[1:]), True))
        kind, span = stored_form(basis)
        return vec(span) @ change if kind == "dense" else change[jnp.flatnonzero(vec(span), size=basis.dim)]

    with jax.default_matmul_precision("highest"):
        return operands.over_leading_axes(one, states, inputs)


def weight_curvature(Phi: Any, information: Any) -> Any:
    """For plants whose models are offset + Phi theta_i, the normal matrix of each one's weights: (plants, dim, dim).

    Phi is (dim, rows, size). `information` is (plants, size, size): for each plant, the curvature of its weighted
    squared errors in a row of its model, or in its whole vectorised model. They may be NumPy's arrays or JAX's.
    """
    return (Phi[None] @ information[:, None]).reshape(len(information), len(Phi), -1) @ Phi.reshape(len(Phi), -1).T


def basis_curvature(moments: Any, information: Any) -> Any:
    """For the same plants, the normal matrix of Phi: the sum over them of kron(theta theta', information).

    `moments` holds each theta theta', as (plants, dim, dim).
    """
    (plants, dim, _), size = moments.shape, information.shape[-1]
    blocks = moments.reshape(plants, -1).T @ information.reshape(plants, -1)
    return blocks.reshape(dim, dim, size, size).swapaxes(1, 2).reshape(dim * size, -1)
