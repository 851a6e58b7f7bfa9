"""The discrete algebraic Riccati equation.

Around any trial solution P, the correction obeys a Riccati equation of its own, with the closed loop
for A and the residual for Q. One routine therefore does three jobs. From P = 0 it is plain doubling.
From P = I it is shifted doubling, which copes with a singular R and with unstable modes that Q does
not see. From a nearly right P it is refinement, Newton's step with the quadratic term kept.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Bool, Float, Int

from jaxlqr.linalg import operands
from jaxlqr.linalg.balance import scales
from jaxlqr.linalg.doubling import is_stable, riccati_limit
from jaxlqr.linalg.elimination import identity_like, solve
from jaxlqr.linalg.lyapunov import solve_lyapunov
from jaxlqr.linalg.products import magnitude, symmetric, times
from jaxlqr.linalg.solver import STATUS, like, solver
from jaxlqr.linalg.status import SolverStatus
from jaxlqr.linalg.tangents import riccati_tangent

_PASSES = 12


class RiccatiSolution(NamedTuple):
    """P and the gain of u = K x, both NaN unless `ok`; `status` is a `SolverStatus` code."""

    P: Float[Array, "*batch dx dx"]
    K: Float[Array, "*batch du dx"]
    ok: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


def dare(
    A: operands.Numbers,
    B: operands.Numbers,
    Q: operands.Numbers,
    R: operands.Numbers,
    S: operands.Numbers | None = None,
) -> RiccatiSolution:
    """Solve the discrete Riccati equation for the cost x'Qx + 2x'Su + u'Ru, under `jit`, `vmap` and `grad`.

        P = A'PA + Q + (A'PB + S) K,    K = -(R + B'PB)^-1 (B'PA + S')

    It works in the dtype of its arguments, whose leading axes are batch axes.

    Args:
        A, B: the plant, of shapes (..., dx, dx) and (..., dx, du).
        Q, R: the costs. A scalar means that multiple of the identity, and only their symmetric parts count.
        S: the cross term, shaped like B; zero by default.

    Returns:
        A named tuple of `P`, `K`, `ok` and `status`, which is a `SolverStatus` code. `ok` means that the answer was
        verified: it is finite, its residual is small, and A + BK is stable. A failed problem has NaN for P and K, and
        zero derivatives.

    Example:
        >>> solution = jl.dare(2, 1, 0, 1)
        >>> round(float(solution.P[0, 0]), 4), round(float(solution.K[0, 0]), 4), bool(solution.ok)
        (3.0, -1.5, True)
    """
    A, B, Q, R, cross = operands.real_arrays(A=A, B=B, Q=Q, R=R, S=0 if S is None else S)
    A = operands.square("A", A)
    B = operands.with_rows("B", B, A.shape[-1])
    dx, du = B.shape[-2:]
    cross = jnp.zeros((dx, du), A.dtype) if S is None else operands.with_rows("S", cross, dx)
    if cross.shape[-1] != du:
        raise ValueError(f"S must be {dx}-by-{du} like B, but has shape {cross.shape}.")
    return _batched(A, B, operands.weight("Q", Q, dx), operands.weight("R", R, du), cross)


@jax.jit
def _batched(A: Array, B: Array, Q: Array, R: Array, S: Array) -> RiccatiSolution:
    P, K, status = operands.over_leading_axes(_differentiable, A, B, (Q + Q.mT) / 2, (R + R.mT) / 2, S)
    return RiccatiSolution(P, K, status == SolverStatus.OK.value, status)


class _Trial(NamedTuple):
    K: Array
    loop: Array  # A + BK
    reach: Array  # B (R + B'PB)^-1 B'
    residual: Array
    error: Array  # the residual against what round-off alone would leave
    relative: Array  # the residual against the solution


def _try(A: Array, B: Array, Q: Array, R: Array, S: Array, P: Array) -> _Trial:
    n, info = len(A), jnp.finfo(A.dtype)
    BP = times(B.T, P)
    solved = solve(R + times(BP, B), jnp.hstack([times(BP, A) + S.T, B.T]))
    K = -solved[:, :n]
    loop = A + times(B, K)
    # In this closed-loop form an error in K enters only squared, and nothing large cancels.
    stage = Q + times(K.T, times(R, K) + 2 * S.T)
    residual = symmetric(times(loop.T, times(P, loop)) + stage - P)

    root, effort = jnp.sqrt(abs(jnp.diag(P))), jnp.sqrt(abs(jnp.diag(R))) @ abs(K)
    scale = (root @ abs(loop)) * (root @ (abs(A) + times(abs(B), abs(K)))) + root**2 + abs(jnp.diag(Q)) + effort**2
    scale = jnp.sqrt(scale + info.eps * scale.max() + info.tiny / info.eps)
    error = magnitude(residual / scale[:, None] / scale[None]) / n
    relative = magnitude(residual) / (magnitude(P) + magnitude(Q) + info.tiny / info.eps)
    return _Trial(K, loop, times(B, solved[:, n:]), residual, error, relative)


class _Search(NamedTuple):
    passes: Array
    P: Array
    trial: _Trial  # of that P
    status: Array
    last_error: Array  # infinite for a starting point
    restart: Array  # from P = I
    shifted: Array  # it has restarted, or is about to
    going: Array


@solver("riccati", lambda A, B, Q, R, S: (A, like(A, B.shape[::-1]), STATUS), source="verified")
def riccati_kernel(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array, Array]:
    eps, valid = jnp.finfo(A.dtype).eps, jnp.isfinite(sum(map(magnitude, (A, B, Q, R, S))))
    d, e = scales(A, B, Q, R)
    A, B = A * d[None] / d[:, None], B * e[None] / d[:, None]
    Q, R, S = Q * d[None] * d[:, None], R * e[None] * e[:, None], S * e[None] * d[:, None]

    def improve(s: _Search) -> _Search:
        step = riccati_limit(s.trial.loop, s.trial.reach, s.trial.residual, s.P, s.going & ~s.restart)
        P, fresh = jnp.where(s.restart, identity_like(A), s.P + step), s.restart
        trial = _try(A, B, Q, R, S, P)
        usable = trial.error < jnp.inf
        stable = is_stable(trial.loop, s.going & ~fresh & usable)
        accurate = (trial.error <= 256 * eps) & (trial.relative <= eps**0.5)
        status = jnp.where(accurate, SolverStatus.OK.value, SolverStatus.INACCURATE.value)
        status = jnp.where(stable, status, SolverStatus.UNSTABLE.value)
        status = jnp.where(fresh & ~usable, SolverStatus.SINGULAR.value, status).astype(jnp.int32)

        settled = (trial.error <= 16 * eps) | (trial.error > s.last_error / 2) | (s.passes >= _PASSES - 2)
        restart = ~s.shifted & (~usable | ~stable)
        hopeless = s.shifted & (~usable | (~fresh & ~stable & accurate))
        going = ~(stable & accurate & settled) & ~hopeless & (s.passes < _PASSES)
        error = jnp.where(fresh, jnp.inf, trial.error)
        return _Search(s.passes + 1, P, trial, status, error, restart, s.shifted | restart, going)

    first = _try(A, B, Q, R, S, zero := jnp.zeros_like(A))
    unusable, unknown = ~(first.error < jnp.inf), jnp.array(jnp.inf, A.dtype)
    start = _Search(jnp.int32(1), zero, first, jnp.int32(SolverStatus.NOT_FINITE), unknown, unusable, unusable, valid)
    end = lax.while_loop(lambda s: s.going, improve, start)
    P, K = end.P / d[None] / d[:, None], end.trial.K * e[:, None] / d[None]
    overflowed = (end.status == SolverStatus.OK.value) & ~jnp.isfinite(magnitude(P) + magnitude(K))
    return P, K, jnp.where(overflowed, SolverStatus.INACCURATE.value, end.status)


@jax.custom_jvp
def _differentiable(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array, Array]:
    P, K, status = riccati_kernel(A, B, Q, R, S)
    ok = status == SolverStatus.OK.value
    return jnp.where(ok, P, jnp.nan), jnp.where(ok, K, jnp.nan), status


@_differentiable.defjvp
def _tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    P, K, status = solution = _differentiable(*primals)
    A, B, _, R, _ = primals
    dP, dK = riccati_tangent(solve_lyapunov, status == SolverStatus.OK.value, (A, B, R, P, K), tangents)
    return solution, (dP, dK, zero_from_primal(status))
