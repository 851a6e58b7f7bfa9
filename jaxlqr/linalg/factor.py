"""Factorisations that are safe under `vmap` on a CPU. Only `cholesky` has a derivative.

jaxlib's batched LAPACK calls hand their work to XLA's thread pool and wait for it. Once every thread
of the pool is waiting in such a call, as when each core runs a chunk, the process hangs for good. A
call on a single matrix does not use the pool, so on a CPU these loop over the batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlqr.linalg.batching import Solver, lanewise
from jaxlqr.linalg.kernels import SMALL, equations

_LAPACK = "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd triangular_solve tridiagonal"


def calls_lapack(jaxpr: Any) -> bool:
    """Other than through this module."""
    return any(equation.primitive.name in _LAPACK.split() for equation in equations(jaxpr))


def one_by_one(function: Callable[..., tuple[Array, ...]]) -> Solver:
    def solver(*stacks: Array) -> tuple[Array, ...]:
        return jax.vmap(function, -1, -1)(*stacks)

    solver.__name__ = function.__name__
    return lanewise(lambda *given: [(a.shape, a.dtype) for a in jax.eval_shape(function, *given)], alone=True)(solver)


@one_by_one
def lu_solve(a: Array, b: Array) -> tuple[Array]:
    """As x'a' = b': LAPACK then needs no transposed copies, and its solves from the right are quicker."""
    lu, _, order = lax.linalg.lu(a.T)
    half = lax.linalg.triangular_solve(lu, b.T, left_side=False, lower=False)
    permuted = lax.linalg.triangular_solve(lu, half, left_side=False, lower=True, unit_diagonal=True)
    return (jnp.zeros_like(b).at[order].set(permuted.T, unique_indices=True),)


@one_by_one
def _cholesky(matrix: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(matrix)
    return factor, solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


@lanewise(lambda matrix: 2 * [(matrix.shape, matrix.dtype)], fused=True)
def _small_cholesky(matrix: Array) -> tuple[Array, Array]:
    """With one problem in each lane: a call of LAPACK takes longer than all of this arithmetic."""
    rows = jnp.arange(len(matrix))[:, None]

    def eliminate(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, upper, inverse = carry
        line, row = (lax.dynamic_index_in_dim(a, j, keepdims=False) for a in (rest, inverse))
        root = jnp.sqrt(lax.dynamic_index_in_dim(line, j))
        line, row, here = jnp.where(rows >= j, line / root, 0), row / root, rows[..., None] == j
        inverse = jnp.where(here, row[None], inverse - line[:, None] * row[None])
        return rest - line[:, None] * line[None], jnp.where(here, line[None], upper), inverse

    identity = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype)[..., None], matrix.shape)
    _, upper, inverse = lax.fori_loop(
        0, len(matrix), eliminate, ((matrix + matrix.swapaxes(0, 1)) / 2, matrix, identity)
    )
    sound = upper[-1:, -1:] > 0  # an earlier pivot's NaN has spread to the last
    return jnp.where(sound, upper.swapaxes(0, 1), jnp.nan), jnp.where(sound, inverse, jnp.nan)


@jax.custom_jvp
def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor and its inverse; NaN unless the matrix is positive definite."""
    factor, inverse = (_small_cholesky if len(matrix) <= SMALL else _cholesky)(matrix)
    return factor, inverse


@cholesky.defjvp
def _cholesky_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    factor, inverse = cholesky(*primals)
    white = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    lower = jnp.tril(white) - jnp.diag(jnp.diag(white)) / 2
    return (factor, inverse), (factor @ lower, -lower @ inverse)


@one_by_one
def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@one_by_one
def complete(columns: Array) -> tuple[Array]:
    """An orthogonal matrix whose leading columns span these, in order."""
    return (jnp.linalg.qr(columns, mode="complete")[0],)
