"""The discrete algebraic Riccati equation.

Around any guess of P, the correction obeys a Riccati equation of its own, with the closed loop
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

from jaxlqr.kernels.control_flow import iterate
from jaxlqr.linalg import operands
from jaxlqr.linalg.doubling import is_stable, riccati_limit
from jaxlqr.linalg.elimination import identity_like, solve
from jaxlqr.linalg.lyapunov import solve_lyapunov
from jaxlqr.linalg.products import magnitude, symmetric, times
from jaxlqr.linalg.solver import STATUS, like, solver
from jaxlqr.linalg.status import SolverStatus
from jaxlqr.linalg.tangents import riccati_tangent

_PASSES = 12
_BALANCING_SWEEPS = 40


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
    B = operands.matrix("B", B, A.shape[-1])
    dx, du = B.shape[-2:]
    cross = jnp.zeros((dx, du), A.dtype) if S is None else operands.matrix("S", cross, dx)
    if cross.shape[-1] != du:
        raise ValueError(f"S must be {dx}-by-{du} like B, but has shape {cross.shape}.")
    return _batched(A, B, operands.weight("Q", Q, dx), operands.weight("R", R, du), cross)


@jax.jit
def _batched(A: Array, B: Array, Q: Array, R: Array, S: Array) -> RiccatiSolution:
    P, K, status = operands.over_leading_axes(_differentiable, A, B, (Q + Q.mT) / 2, (R + R.mT) / 2, S)
    return RiccatiSolution(P, K, status == SolverStatus.OK.value, status)


class _Candidate(NamedTuple):
    """What follows from a guess of P, and how far that guess is from a solution."""

    K: Array
    loop: Array  # A + BK
    reach: Array  # B (R + B'PB)^-1 B'
    residual: Array
    error: Array  # the residual against what round-off alone would leave
    relative: Array  # the residual against the solution


def _candidate(A: Array, B: Array, Q: Array, R: Array, S: Array, P: Array) -> _Candidate:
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
    return _Candidate(K, loop, times(B, solved[:, n:]), residual, error, relative)


class _Pass(NamedTuple):
    """The state of the solver between two passes of doubling."""

    passes: Array
    P: Array
    candidate: _Candidate  # of that P
    status: Array
    last_error: Array  # infinite for a starting point
    restart: Array  # from P = I
    shifted: Array  # it has restarted, or is about to
    going: Array


@solver("riccati", lambda A, B, Q, R, S: (A, like(A, B.shape[::-1]), STATUS), source="verified")
def riccati_kernel(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array, Array]:
    eps, valid = jnp.finfo(A.dtype).eps, jnp.isfinite(sum(map(magnitude, (A, B, Q, R, S))))
    d, e = _balanced_units(A, B, Q, R)
    A, B = A * d[None] / d[:, None], B * e[None] / d[:, None]
    Q, R, S = Q * d[None] * d[:, None], R * e[None] * e[:, None], S * e[None] * d[:, None]

    def improve(s: _Pass) -> _Pass:
        step = riccati_limit(s.candidate.loop, s.candidate.reach, s.candidate.residual, s.P, s.going & ~s.restart)
        P, fresh = jnp.where(s.restart, identity_like(A), s.P + step), s.restart
        candidate = _candidate(A, B, Q, R, S, P)
        usable = candidate.error < jnp.inf
        stable = is_stable(candidate.loop, s.going & ~fresh & usable)
        accurate = (candidate.error <= 256 * eps) & (candidate.relative <= eps**0.5)
        status = jnp.where(accurate, SolverStatus.OK.value, SolverStatus.INACCURATE.value)
        status = jnp.where(stable, status, SolverStatus.UNSTABLE.value)
        status = jnp.where(fresh & ~usable, SolverStatus.SINGULAR.value, status).astype(jnp.int32)

        settled = (candidate.error <= 16 * eps) | (candidate.error > s.last_error / 2) | (s.passes >= _PASSES - 2)
        restart = ~s.shifted & (~usable | ~stable)
        hopeless = s.shifted & (~usable | (~fresh & ~stable & accurate))
        going = ~(stable & accurate & settled) & ~hopeless & (s.passes < _PASSES)
        error = jnp.where(fresh, jnp.inf, candidate.error)
        return _Pass(s.passes + 1, P, candidate, status, error, restart, s.shifted | restart, going)

    first = _candidate(A, B, Q, R, S, zero := jnp.zeros_like(A))
    unusable, unknown = ~(first.error < jnp.inf), jnp.array(jnp.inf, A.dtype)
    start = _Pass(jnp.int32(1), zero, first, jnp.int32(SolverStatus.NOT_FINITE), unknown, unusable, unusable, valid)
    end = lax.while_loop(lambda s: s.going, improve, start)
    P, K = end.P / d[None] / d[:, None], end.candidate.K * e[:, None] / d[None]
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


def _balanced_units(A: Array, B: Array, Q: Array, R: Array) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Units of the states and inputs, as powers of two, which bring a badly scaled problem into range.

    In them each state drives as much as it is driven, and the inputs weigh alike.
    """
    cost = abs(jnp.diag(Q))
    # One Riccati step's input weight, which stays meaningful when R is singular.
    effort = abs(jnp.diag(R)) + jnp.sum(B * B * cost[:, None], axis=0)
    effort = jnp.where(effort > 0, effort, 1)
    reach = jnp.sum(B * B / effort[None], axis=1)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, d, _ = carry
        scaled = abs(A) * d[None] / d[:, None]
        drives, driven = 1 + scaled.sum(0) + cost * d * d, 1 + scaled.sum(1) + reach / (d * d)
        factor = jnp.sqrt(jnp.sqrt(driven / drives))
        uneven = (jnp.maximum(factor, 1 / factor) > 1.3).any()
        return count + 1, jnp.where(uneven, d * factor, d), uneven

    start = (jnp.int32(0), jnp.ones_like(cost), jnp.array(True))
    d = iterate(lambda carry: (carry[0] < _BALANCING_SWEEPS) & carry[2], sweep, start, at_once=True)[1]
    return _power_of_two(d), _power_of_two(lax.rsqrt(effort))


def _power_of_two(d: Array) -> Array:
    """Clear the mantissa, so that scaling by d is exact."""
    bits = jnp.finfo(d.dtype).nmant
    word = lax.bitcast_convert_type(d, jnp.dtype(f"uint{8 * d.dtype.itemsize}"))
    return lax.bitcast_convert_type((word >> bits) << bits, d.dtype)
