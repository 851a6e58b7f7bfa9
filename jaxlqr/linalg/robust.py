"""`robust_gain`: checks its arguments, and poses the problem for least_bound.py."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxlqr._tracing import all_finite
from jaxlqr.linalg import operands
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.linalg.least_bound import Design, Ellipsoid, RobustSolution, Spectral, SpectralBounds, solved
from jaxlqr.linalg.products import symmetric
from jaxlqr.linalg.status import SolverStatus
from jaxlqr.linalg.uncertain import (
    Models,
    identity,
    is_definite,
    is_semidefinite,
)


def robust_gain(
    model: operands.Numbers,
    D: operands.Numbers | SpectralBounds,
    Q: operands.Numbers,
    R: operands.Numbers,
    noise_variance: operands.Numbers = 1.0,
) -> RobustSolution:
    """Find one gain for all the models `model + E` with E D E' <= I, under `jit`, `vmap` and `grad`.

    It stabilises them all, and has the least bound on their mean cost, in the sense of Umenberger, Ferizbegovic, Schon
    and Hjalmarsson (2019). Like `dare` it works in the dtype of its arguments, whose leading axes are batch axes.

    Args:
        model: [A B], of shape (..., dx, dx + du).
        D: positive definite, such as the sum of z z' over the square of a confidence radius; or `SpectralBounds`.
        Q, R: the costs. R must be positive definite.
        noise_variance: that of each state's noise, or a positive definite covariance matrix. For D, Q, R and this, a
            scalar means that multiple of the identity, and only their symmetric parts count. With `SpectralBounds`, a
            multiple of the identity that exceeds the covariance takes its place.

    Returns:
        A named tuple of `K`, `bound`, `ok` and `status`, which is a `SolverStatus` code. `ok` means that the matrix
        inequality which proves the bound was checked. A failed problem has NaN for K and the bound, and zero
        derivatives.

    Example:
        >>> found = jl.robust_gain([[2.0, 1.0]], D=np.array([100, 10, 4]).reshape(3, 1, 1) * np.eye(2), Q=1, R=1)
        >>> [round(K.item(), 2) for K in found.K], jl.SolverStatus(int(found.status[2])).name
        ([-1.82, -2.0, nan], 'INFEASIBLE')
    """
    sizes = D._asdict() if isinstance(D, SpectralBounds) else {"D": D}
    model, Q, R, W, *errors = operands.real_arrays(model=model, Q=Q, R=R, noise_variance=noise_variance, **sizes)
    model = jnp.atleast_2d(model)
    dx, dz = model.shape[-2:]
    if not 0 < dx < dz:
        raise ValueError(f"model must be [A B], with more columns than rows, but has shape {model.shape}.")
    weights = operands.weight("Q", Q, dx), operands.weight("R", R, dz - dx), operands.weight("noise_variance", W, dx)
    if isinstance(D, SpectralBounds):
        return _batched(_spectral, model, *weights, *(each[..., None, None] for each in errors))
    return _batched(_ellipsoid, model, *weights, operands.weight("D", errors[0], dz))


def _ellipsoid(model: Array, Q: Array, R: Array, W: Array, D: Array) -> RobustSolution:
    has_errors = is_definite(lax.stop_gradient(D))
    root = cholesky(jnp.where(has_errors, symmetric(D), identity(len(D), D)))[1]  # a NaN would reach the derivative
    design = Ellipsoid(Models(model, identity(len(model), model), root), symmetric(block_diag(Q, R)), symmetric(W))
    return _if_posed(design, all_finite((model, Q, R, W, D)), has_errors)


def _spectral(model: Array, Q: Array, R: Array, W: Array, *bounds: Array) -> RobustSolution:
    of_A, of_B, gamma = given = SpectralBounds(*(each[0, 0] for each in bounds))
    design = Spectral(model, symmetric(block_diag(Q, R)), abs(W).sum(1).max() * identity(len(W), W), given)
    return _if_posed(design, all_finite(design), (of_A >= 0) & (of_B >= 0) & (gamma > 0) & (gamma < 1))


def _if_posed(design: Design, is_finite: Array, has_errors: Array) -> RobustSolution:
    K, bound, ok, status = solved(design)
    is_posed = has_errors & is_definite(design.noise_cov) & is_definite(design.cost[-len(K) :, -len(K) :])
    is_posed &= is_semidefinite(design.cost)
    status = jnp.where(is_finite, jnp.where(is_posed, status, SolverStatus.INVALID), SolverStatus.NOT_FINITE)
    ok &= is_finite & is_posed
    return RobustSolution(jnp.where(ok, K, jnp.nan), jnp.where(ok, bound, jnp.nan), ok, status.astype(jnp.int32))


_batched = jax.jit(operands.over_leading_axes, static_argnums=0)
