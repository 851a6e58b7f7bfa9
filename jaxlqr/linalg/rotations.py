"""Two factorisations in plain JAX, for which a GPU's library would be called once for each run."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

_SWEEPS = 30  # about eight are usual


def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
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
        return (carry[0] < _SWEEPS) & (abs(jnp.triu(a, 1)).max() > 4 * eps * abs(a).max())

    even = jnp.pad((matrix + matrix.T) / 2, (0, n % 2))  # the extra row is coupled to none, and so is never rotated
    start = jnp.int32(0), (even, jnp.eye(len(even), dtype=even.dtype))
    a, vectors = lax.while_loop(unfinished, lambda c: (c[0] + 1, lax.fori_loop(1, len(even), rotate, c[1])), start)[1]
    order = jnp.argsort(jnp.diag(a)[:n])
    values, vectors = jnp.diag(a)[order], vectors[order, :n].T
    return jnp.where(jnp.isfinite(a).all(), values, jnp.nan), vectors


def complete(columns: Float[Array, "n k"]) -> Float[Array, "n n"]:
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
