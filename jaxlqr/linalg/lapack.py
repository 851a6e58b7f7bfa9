"""LAPACK's factorisations, made safe under `vmap` on a CPU. They have no derivatives.

jaxlib's batched LAPACK calls hand their work to XLA's thread pool and wait for it. Once every thread
of the pool is waiting in such a call, as when each core runs a chunk, the process hangs for good. A
call on a single matrix does not use the pool, so on a CPU these loop over the batch.

On a GPU, jaxlib has one call for a whole batch of LU, Cholesky or R factors, of triangular solves, and of small
symmetric eigenproblems. For larger ones and for the Q of QR it calls cuSOLVER for each matrix, so two factorisations
in plain JAX stand in.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxlqr.kernels.control_flow import on_cpu
from jaxlqr.kernels.kernel import Kernel

_BATCHED_EIGH = 32  # rows
_LAPACK = "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve tridiagonal"
_JACOBI_SWEEPS = 30  # about eight are usual


def calls_lapack(jaxpr: Any) -> bool:
    """Whether a traced function calls LAPACK other than through this module."""
    return any(
        equation.primitive.name in _LAPACK.split()
        or any(calls_lapack(part) for part in jax.tree.leaves(equation.params) if hasattr(part, "eqns"))
        for equation in jaxpr.eqns
    )


def _one_matrix_at_a_time(function: Callable[..., Any]) -> Kernel:
    return Kernel(f"one_{function.__name__}", function, functools.partial(jax.eval_shape, function), mapping="in turn")


@_one_matrix_at_a_time
def solve(a: Array, b: Array) -> Array:
    return jnp.linalg.solve(a, b)


@_one_matrix_at_a_time
def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor and its inverse."""
    factor = jnp.linalg.cholesky(matrix)
    return factor, solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@_one_matrix_at_a_time
def with_rows(root: Array, rows: Array) -> tuple[Array, Array]:
    """Add rows' rows to V, given as V^-1 = root root'. Return the new root, and the growth of log det V.

    It uses QR, since forming V would square the condition number.
    """
    upper = jnp.linalg.qr(jnp.vstack([rows @ root, jnp.eye(len(root), dtype=root.dtype)]), mode="r")
    return jax.lax.linalg.triangular_solve(upper, root), 2 * jnp.log(abs(jnp.diag(upper))).sum()


@_one_matrix_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix) if on_cpu() or len(matrix) <= _BATCHED_EIGH else _jacobi_eigh(matrix)
    return values, vectors


@_one_matrix_at_a_time
def complete(columns: Array) -> Array:
    """An orthogonal matrix whose leading columns span these, in order."""
    return jnp.linalg.qr(columns, mode="complete")[0] if on_cpu() else _householder_q(columns)


def _jacobi_eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Increasing eigenvalues and their vectors, by Jacobi's method.

    A round rotates each row of the first half with its partner in the second. Then the rows change places as players
    do in a tournament, so that in a sweep all pairs meet, and all rows are back in their places after it.
    """
    n, half, eps = len(matrix), (len(matrix) + 1) // 2, jnp.finfo(matrix.dtype).eps
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    places = np.arange(2 * half)
    places[ring] = np.roll(ring, 1)

    def rotate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        a, vectors = carry
        diagonal, coupling = jnp.diag(a), jnp.diag(a, half)
        gap = diagonal[half:] - diagonal[:half]
        angle = jnp.arctan2(jnp.where(gap < 0, -2, 2).astype(a.dtype) * coupling, abs(gap))[:, None] / 2

        def rows(m: Array) -> Array:
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            return jnp.vstack([cos * m[:half] - sin * m[half:], sin * m[:half] + cos * m[half:]])[places]

        return rows(rows(a).T), rows(vectors)

    def unfinished(carry: tuple[Array, tuple[Array, Array]]) -> Array:
        a = carry[1][0]
        return (carry[0] < _JACOBI_SWEEPS) & (abs(jnp.triu(a, 1)).max() > 4 * eps * abs(a).max())

    even = jnp.pad((matrix + matrix.T) / 2, (0, n % 2))  # the extra row is coupled to none, and so is never rotated
    start = jnp.int32(0), (even, jnp.eye(len(even), dtype=even.dtype))
    a, vectors = lax.while_loop(unfinished, lambda c: (c[0] + 1, lax.fori_loop(1, len(even), rotate, c[1])), start)[1]
    order = jnp.argsort(jnp.diag(a)[:n])
    values, vectors = jnp.diag(a)[order], vectors[order, :n].T
    return jnp.where(jnp.isfinite(a).all(), values, jnp.nan), vectors


def _householder_q(columns: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The orthogonal factor of QR, by Householder's reflections."""
    n, k = columns.shape
    rows = jnp.arange(n)

    def reflect(j: Array, both: Array) -> Array:
        below = jnp.where(rows >= j, both[:, j], 0)
        below = below / jnp.where((largest := abs(below).max()) > 0, largest, 1)
        normal = below + jnp.where(rows == j, jnp.copysign(jnp.sqrt(jnp.sum(below**2)), below[j]), 0)
        normal = normal * lax.rsqrt(jnp.maximum(jnp.sum(normal**2) / 2, 1))  # it is at least that, or zero
        return both - jnp.outer(normal, jnp.sum(normal[:, None] * both, axis=0))

    return lax.fori_loop(0, min(n, k), reflect, jnp.hstack([columns, jnp.eye(n, dtype=columns.dtype)]))[:, k:].T
