"""Linear solves, inverses and Cholesky's factor."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.linalg import lapack
from jaxlqr.linalg.products import symmetric
from jaxlqr.linalg.solver import solver

Square = Float[Array, "n n"]
_BY_HAND = 16  # rows up to which a call of LAPACK for each matrix takes longer than the arithmetic


def identity_like(a: Square) -> Square:
    return jnp.eye(len(a), dtype=a.dtype)


def solve(a: Square, b: Float[Array, "n m"], pivot: bool = True) -> Float[Array, "n m"]:
    """The x of a x = b by Gauss-Jordan elimination, for use inside a JAX body. A zero pivot makes it not finite."""
    if (n := len(a)) > _BY_HAND:
        return lapack.solve(a, b)
    rows = jnp.arange(n)

    def eliminate(j: Array | int, both: Array) -> Array:
        row = both[j]
        if pivot:
            best = (rows == jnp.where(rows >= j, abs(both[:, j]), -1).argmax())[:, None]
            row, both = jnp.where(best, both, 0).sum(0), jnp.where(best, row[None], both)
        row = row / row[j]
        return jnp.where(rows[:, None] == j, row[None], both - jnp.outer(both[:, j], row))

    return lax.fori_loop(0, n, eliminate, jnp.hstack([a, b]))[:, n:]


@solver("inverse", lambda matrix, pivot: matrix)
def inverse_kernel(matrix: Square, pivot: bool) -> Square:
    return solve(matrix, identity_like(matrix), pivot)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def inverse(matrix: Square, pivot: bool = True) -> Square:
    """The inverse. A definite matrix needs no `pivot`, and without one the result does not depend on units."""
    return inverse_kernel(matrix, pivot=pivot)


@inverse.defjvp
def _inverse_tangent(pivot: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(primals[0], pivot)
    return found, -found @ tangents[0] @ found


@solver("cholesky", lambda matrix: (matrix, matrix))
def cholesky_kernel(matrix: Square) -> tuple[Square, Square]:
    """Elimination turns the matrix into the transposed factor, and the identity into the factor's inverse."""
    if (n := len(matrix)) > _BY_HAND:
        return lapack.cholesky(matrix)
    rows = jnp.arange(n)

    def eliminate(j: Array | int, both: Array) -> Array:
        row = both[j] / jnp.sqrt(both[j, j])
        below = jnp.where(rows > j, row[:n], 0)
        return jnp.where(rows[:, None] == j, row[None], both - jnp.outer(below, row))

    both = lax.fori_loop(0, n, eliminate, jnp.hstack([symmetric(matrix), identity_like(matrix)]))
    sound = both[-1, n - 1] > 0  # an earlier pivot's NaN has spread to the last
    return jnp.where(sound, jnp.tril(both[:, :n].T), jnp.nan), jnp.where(sound, both[:, n:], jnp.nan)


@jax.custom_jvp
def cholesky(matrix: Square) -> tuple[Square, Square]:
    """The lower factor and its inverse; NaN unless the matrix is positive definite."""
    return cholesky_kernel(matrix)


@cholesky.defjvp
def _cholesky_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    factor, inverted = cholesky(*primals)
    white = inverted @ symmetric(tangents[0]) @ inverted.T
    lower = jnp.tril(white) - jnp.diag(jnp.diag(white)) / 2
    return (factor, inverted), (factor @ lower, -lower @ inverted)
