"""Solvers for well-behaved problems only, which do less work than the thorough ones and compile sooner.

Each returns NaN wherever it cannot vouch for its answer, so a caller can fall back on `dare` or
`psd_pinv`, and pays for those only when a problem needs them. Such a problem has zero derivatives.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr.kernels.control_flow import iterate
from jaxlqr.linalg.doubling import double_once, sum_powers
from jaxlqr.linalg.elimination import inverse_kernel, solve
from jaxlqr.linalg.products import magnitude, times
from jaxlqr.linalg.solver import like, solver
from jaxlqr.linalg.tangents import lyapunov_tangent, riccati_tangent

_Pair = tuple[Array, Array]
_DOUBLINGS = 20
_DECAYED = 1e-9  # doubling's error is about the square of its A
_RESIDUAL = 1e-11
_CONDITION = 1e11


@solver("quick_riccati", lambda A, B, Q, R: (A, like(A, B.shape[::-1])), in_a_thread=5)
def riccati_kernel(A: Array, B: Array, Q: Array, R: Array) -> _Pair:
    def double(carry: tuple) -> tuple:
        count, power, G, H = carry
        power, G, step = double_once(power, G, H, pivot=False)
        return count + 1, power, G, H + step

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < _DOUBLINGS) & (magnitude(carry[1]) > _DECAYED)

    _, power, _, P = iterate(unfinished, double, (jnp.int32(0), A, times(B, solve(R, B.T, pivot=False)), Q))
    BP = times(B.T, P)
    K = -solve(R + times(BP, B), times(BP, A), pivot=False)
    residual = times(A.T, times(P, A) + times(BP.T, K)) + Q - P
    scale = lax.rsqrt(abs(jnp.diag(P)) + 1e-290)  # each state against its own cost, or small units would hide errors
    accurate = magnitude(residual * scale[:, None] * scale[None]) <= _RESIDUAL * len(A) ** 2
    sound = (magnitude(power) <= _DECAYED) & accurate
    return jnp.where(sound, P, jnp.nan), jnp.where(sound, K, jnp.nan)


@solver("quick_lyapunov", lambda A, Q: A)
def lyapunov_kernel(A: Array, Q: Array) -> Array:
    P, decayed = sum_powers(A, Q)
    return jnp.where(decayed, P, jnp.nan)


@jax.custom_jvp
def riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """P and K by plain doubling, whose A dies out only if the closed loop is stable. For float64."""
    return riccati_kernel(A, B, Q, R)


@riccati.defjvp
def _riccati_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[_Pair, _Pair]:
    (A, B, _, R), (P, K) = primals, riccati(*primals)
    return (P, K), riccati_tangent(
        lyapunov_kernel, jnp.isfinite(P[0, 0]), (A, B, R, P, K), (*tangents, jnp.zeros_like(B))
    )


@jax.custom_jvp
def lyapunov(A: Array, Q: Array) -> Array:
    """P = A'PA + Q by Smith's iteration without refinement; NaN if A is unstable."""
    return lyapunov_kernel(A, Q)


@lyapunov.defjvp
def _lyapunov_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    P = lyapunov(*primals)
    return P, lyapunov_tangent(lyapunov_kernel, jnp.isfinite(P[0, 0]), primals[0], P, *tangents)


@jax.custom_jvp
def psd_inverse(matrix: Array, scale: Array) -> Array:
    """The inverse of a clearly positive definite matrix, with `scale` as in `psd_pinv`. For float64."""
    inverse, root = inverse_kernel(matrix, pivot=False), jnp.sqrt(scale)
    return jnp.where(magnitude(inverse * root[:, None] * root[None]) < _CONDITION, inverse, jnp.nan)


@psd_inverse.defjvp
def _inverse_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = psd_inverse(*primals)
    known = jnp.where(jnp.isnan(inverse), 0, inverse)
    return inverse, -known @ tangents[0] @ known
