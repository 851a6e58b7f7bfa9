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
from jaxlqr.linalg.kernels import equations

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


@jax.custom_jvp
def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor and its inverse; NaN unless the matrix is positive definite."""
    factor, inverse = _cholesky(matrix)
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
