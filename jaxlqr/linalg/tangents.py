"""Derivatives of the Lyapunov and Riccati solutions, by the implicit function theorem.

Each takes the Lyapunov solver to use. A problem that is not `ok` is replaced by zeros, or its NaNs
would reach the parameters that it shares with others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.linalg.elimination import inverse

Solver = Callable[[Array, Array], Array]  # from A and Q to P


def _linear_solve(solver: Solver, A: Array, Q: Array) -> Array:
    """P = A'PA + Q as a linear, transposable function of Q."""
    return lax.custom_linear_solve(
        lambda P: P - A.T @ P @ A,
        Q,
        solve=lambda _, rhs: solver(A, rhs),
        transpose_solve=lambda _, rhs: solver(A.T, rhs),
    )


def lyapunov_tangent(solver: Solver, ok: Array, A: Array, P: Array, dA: Array, dQ: Array) -> Array:
    A, P, dA, dQ = (jnp.where(ok, a, 0) for a in (A, P, dA, dQ))
    with jax.default_matmul_precision("highest"):
        return jnp.where(ok, _linear_solve(solver, A, dA.T @ P @ A + A.T @ P @ dA + dQ), 0)


def riccati_tangent(
    solver: Solver, ok: Array, point: tuple[Array, ...], changes: tuple[Array, ...]
) -> tuple[Array, Array]:
    """dP and dK at the point (A, B, R, P, K). K is optimal, so its own change drops out of dP."""
    A, B, R, P, K, dA, dB, dQ, dR, dS = (jnp.where(ok, a, 0) for a in (*point, *changes))
    with jax.default_matmul_precision("highest"):
        loop, moved = A + B @ K, dA + dB @ K
        half = loop.T @ P @ moved + dS @ K
        dP = _linear_solve(solver, loop, half + half.T + dQ + K.T @ dR @ K)
        curvature = jnp.where(ok, R + B.T @ P @ B, jnp.eye(len(R), dtype=R.dtype))
        dK = -inverse(curvature) @ (dR @ K + dS.T + (dB.T @ P + B.T @ dP) @ loop + B.T @ P @ moved)
    return jnp.where(ok, dP, 0), jnp.where(ok, dK, 0)
