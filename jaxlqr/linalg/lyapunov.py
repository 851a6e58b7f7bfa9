"""The discrete Lyapunov equation P = A'PA + Q."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxlqr.linalg import operands
from jaxlqr.linalg.batching import lanewise
from jaxlqr.linalg.doubling import sum_powers
from jaxlqr.linalg.lanes import finite, magnitude, product, transpose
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

    SciPy's `solve_discrete_lyapunov(A.T, Q)` is the same equation. Leading axes are batch axes, and a
    scalar Q means Q times the identity. A failed problem has NaN for P and zero derivatives.

    >>> round(float(dlyap(0.5, 3).P[0, 0]), 4)
    4.0
    """
    A, Q = operands.real_arrays(A=A, Q=Q)
    A = operands.square("A", A)
    return _batched(A, operands.weight("Q", Q, A.shape[-1]))


@jax.jit
def _batched(A: Array, Q: Array) -> LyapunovSolution:
    P, status = operands.over_leading_axes(_differentiable, A, Q)
    return LyapunovSolution(P, status == SolverStatus.OK.value, status)


@lanewise(lambda A, Q: [(A.shape, A.dtype), ((), jnp.int32)], fused=True)
def solve_lyapunov(A: Array, Q: Array) -> tuple[Array, Array]:
    eps, valid = jnp.finfo(A.dtype).eps, finite(A, Q)
    Carry = tuple[Array, Array, Array, Array, Array, Array]

    def refine(carry: Carry) -> Carry:
        count, P, residual, last, stable, going = carry
        correction, decayed = sum_powers(A, residual, going)
        P = jnp.where(going[None, None], P + correction, P)
        stable |= going & decayed
        residual = product(transpose(A), product(P, A)) + Q - P
        error = magnitude(residual) / (magnitude(P) + jnp.finfo(A.dtype).tiny)
        return count + 1, P, residual, error, stable, going & stable & (error > 16 * eps) & (error < last / 2)

    start = (jnp.int32(0), jnp.zeros_like(Q), Q, jnp.full(valid.shape, jnp.inf, A.dtype), jnp.zeros_like(valid), valid)
    _, P, _, error, stable, _ = lax.while_loop(lambda c: (c[0] < _PASSES) & c[5].any(), refine, start)
    status = jnp.where(error <= eps ** (2 / 3), SolverStatus.OK.value, SolverStatus.INACCURATE.value)
    status = jnp.where(stable, status, SolverStatus.UNSTABLE.value)
    return P, jnp.where(valid, status, SolverStatus.NOT_FINITE.value).astype(jnp.int32)


@jax.custom_jvp
def _differentiable(A: Array, Q: Array) -> tuple[Array, Array]:
    P, status = solve_lyapunov(A, Q)
    return jnp.where(status == SolverStatus.OK.value, P, jnp.nan), status


@_differentiable.defjvp
def _tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    solution, status = _differentiable(*primals)
    dP = lyapunov_tangent(solve_lyapunov, status == SolverStatus.OK.value, primals[0], solution, *tangents)
    return (solution, status), (dP, jnp.zeros((), jax.dtypes.float0))
