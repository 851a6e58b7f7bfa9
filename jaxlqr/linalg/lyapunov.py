"""The discrete Lyapunov equation P = A'PA + Q."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Bool, Float, Int

from jaxlqr.linalg import operands
from jaxlqr.linalg.doubling import sum_powers
from jaxlqr.linalg.products import magnitude, times
from jaxlqr.linalg.solver import STATUS, solver
from jaxlqr.linalg.status import SolverStatus
from jaxlqr.linalg.tangents import lyapunov_tangent

_PASSES = 6


class LyapunovSolution(NamedTuple):
    """P is NaN unless `ok`; `status` is a `SolverStatus` code."""

    P: Float[Array, "*batch n n"]
    ok: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


def dlyap(A: operands.Numbers, Q: operands.Numbers) -> LyapunovSolution:
    """Solve P = A'PA + Q for a stable A, under `jit`, `vmap` and derivatives of any order.

    SciPy's `solve_discrete_lyapunov(A.T, Q)` is the same equation. Leading axes are batch axes.

    Args:
        A: of shape (..., n, n).
        Q: of the same shape, or a scalar for that multiple of the identity.

    Returns:
        A named tuple of `P`, `ok` and `status`, which is a `SolverStatus` code. A failed problem has NaN for P, and
        zero derivatives.

    Example:
        >>> round(float(jl.dlyap(0.5, 3).P[0, 0]), 4)
        4.0
    """
    A, Q = operands.real_arrays(A=A, Q=Q)
    A = operands.square("A", A)
    return _batched(A, operands.weight("Q", Q, A.shape[-1]))


@jax.jit
def _batched(A: Array, Q: Array) -> LyapunovSolution:
    P, status = operands.over_leading_axes(_differentiable, A, Q)
    return LyapunovSolution(P, status == SolverStatus.OK.value, status)


@solver("lyapunov", lambda A, Q: (A, STATUS), source="verified")
def lyapunov_kernel(A: Array, Q: Array) -> tuple[Array, Array]:
    """Smith's iteration, repeated on its own residual while that falls."""
    eps, valid = jnp.finfo(A.dtype).eps, magnitude(A) + magnitude(Q) < jnp.inf

    def refine(carry: tuple) -> tuple:
        count, P, residual, last, _, _ = carry
        correction, stable = sum_powers(A, residual)
        P = P + correction
        residual = times(A.T, times(P, A)) + Q - P
        error = magnitude(residual) / (magnitude(P) + jnp.finfo(A.dtype).tiny)
        return count + 1, P, residual, error, stable, stable & (error > 16 * eps) & (error < last / 2)

    start = (jnp.int32(0), jnp.zeros_like(Q), Q, jnp.array(jnp.inf, A.dtype), jnp.array(False), valid)
    _, P, _, error, stable, _ = lax.while_loop(lambda carry: (carry[0] < _PASSES) & carry[5], refine, start)
    status = jnp.where(error <= eps ** (2 / 3), SolverStatus.OK.value, SolverStatus.INACCURATE.value)
    status = jnp.where(stable, status, SolverStatus.UNSTABLE.value)
    return P, jnp.where(valid, status, SolverStatus.NOT_FINITE.value).astype(jnp.int32)


def solve_lyapunov(A: Array, Q: Array) -> Array:
    """P, whatever its status."""
    return lyapunov_kernel(A, Q)[0]


@jax.custom_jvp
def _differentiable(A: Array, Q: Array) -> tuple[Array, Array]:
    P, status = lyapunov_kernel(A, Q)
    return jnp.where(status == SolverStatus.OK.value, P, jnp.nan), status


@_differentiable.defjvp
def _tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    solution, status = _differentiable(*primals)
    dP = lyapunov_tangent(solve_lyapunov, status == SolverStatus.OK.value, primals[0], solution, *tangents)
    return (solution, status), (dP, zero_from_primal(status))
