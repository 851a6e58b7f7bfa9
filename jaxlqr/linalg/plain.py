"""Solvers for well-behaved problems only, which compile in a third of the time of the thorough ones.

Each returns NaN wherever it cannot vouch for its answer, so a caller can fall back on `dare` or
`psd_pinv`, and pays for compiling those only when a problem needs them. Such a problem has zero derivatives.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.linalg.batching import lanewise
from jaxlqr.linalg.doubling import doubling_step, sum_powers
from jaxlqr.linalg.lanes import diagonal, identity, magnitude, product, solve, transpose
from jaxlqr.linalg.tangents import lyapunov_tangent, riccati_tangent

_Carry = tuple[Array, Array, Array, Array]
_DOUBLINGS = 20
_DECAYED = 1e-9  # doubling's error is about the square of its A
_RESIDUAL = 1e-11
_CONDITION = 1e11


@lanewise(lambda A, B, *_: [(A.shape, A.dtype), (B.shape[::-1], A.dtype)], fused=True)
def _riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    def double(carry: _Carry) -> _Carry:
        count, power, G, H = carry
        power, G, step = doubling_step(power, G, H, pivot=False)
        return count + 1, power, G, H + step

    def unfinished(carry: _Carry) -> Array:
        return (carry[0] < _DOUBLINGS) & (magnitude(carry[1]) > _DECAYED).any()

    reach = product(B, solve(R, transpose(B), pivot=False))
    _, power, _, P = lax.while_loop(unfinished, double, (jnp.int32(0), A, reach, Q))
    BP = product(transpose(B), P)
    K = -solve(R + product(BP, B), product(BP, A), pivot=False)
    residual = product(transpose(A), product(P, A) + product(transpose(BP), K)) + Q - P
    scale = lax.rsqrt(abs(diagonal(P)) + 1e-290)  # each state against its own cost, or small units would hide errors
    accurate = magnitude(residual * scale[:, None] * scale[None]) <= _RESIDUAL * len(A) ** 2
    sound = ((magnitude(power) <= _DECAYED) & accurate)[None, None]
    return jnp.where(sound, P, jnp.nan), jnp.where(sound, K, jnp.nan)


@lanewise(lambda A, Q: [(A.shape, A.dtype)], fused=True)
def _lyapunov(A: Array, Q: Array) -> tuple[Array]:
    P, decayed = sum_powers(A, Q, jnp.ones(A.shape[-1], bool))
    return (jnp.where(decayed[None, None], P, jnp.nan),)


@lanewise(lambda matrix, _: [(matrix.shape, matrix.dtype)], fused=True)
def _psd_inverse(matrix: Array, scale: Array) -> tuple[Array]:
    inverse = solve(matrix, jnp.broadcast_to(identity(matrix), matrix.shape), pivot=False)
    root = jnp.sqrt(scale)
    sound = magnitude(inverse * root[:, None] * root[None]) < _CONDITION
    return (jnp.where(sound[None, None], inverse, jnp.nan),)


@jax.custom_jvp
def riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """P and K by plain doubling, whose A dies out only if the closed loop is stable. For float64."""
    P, K = _riccati(A, B, Q, R)
    return P, K


@riccati.defjvp
def _riccati_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    (A, B, _, R), (P, K) = primals, riccati(*primals)
    return (P, K), riccati_tangent(_lyapunov, jnp.isfinite(P[0, 0]), (A, B, R, P, K), (*tangents, jnp.zeros_like(B)))


@jax.custom_jvp
def lyapunov(A: Array, Q: Array) -> Array:
    """P = A'PA + Q by Smith's iteration without refinement; NaN if A is unstable."""
    return _lyapunov(A, Q)[0]


@lyapunov.defjvp
def _lyapunov_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    P = lyapunov(*primals)
    return P, lyapunov_tangent(_lyapunov, jnp.isfinite(P[0, 0]), primals[0], P, *tangents)


@jax.custom_jvp
def psd_inverse(matrix: Array, scale: Array) -> Array:
    """The inverse of a clearly positive definite matrix, with `scale` as in `psd_pinv`. For float64."""
    return _psd_inverse(matrix, scale)[0]


@psd_inverse.defjvp
def _inverse_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = psd_inverse(*primals)
    known = jnp.where(jnp.isnan(inverse), 0, inverse)
    return inverse, -known @ tangents[0] @ known
