"""The pseudo-inverse of a normal matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.linalg import factor
from jaxlqr.linalg.batching import lanewise
from jaxlqr.linalg.lanes import identity, magnitude, solve, symmetric

_RANK_CUTOFF = 16  # times size times eps: what round-off leaves of a zero eigenvalue, with a margin


@jax.custom_jvp
def psd_pinv(matrix: Float[Array, "k k"], scale: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The Moore-Penrose inverse of a positive semidefinite matrix.

    `scale[i]` is the size that diagonal entry i would have without cancellation. The rank is judged
    against it, so that unknowns in very different units are not mistaken for a null space.
    """
    return _solve(matrix, jnp.sqrt(jnp.where(scale > 0, scale, 1)))[0]


@psd_pinv.defjvp
def _tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    inverse, change = psd_pinv(*primals), tangents[0]
    null = jnp.eye(len(inverse), dtype=inverse.dtype) - inverse @ primals[0]
    turn = inverse @ inverse @ change @ null
    return inverse, turn + turn.T - inverse @ change @ inverse


@lanewise(lambda matrix, _: [(matrix.shape, matrix.dtype)])
def _solve(matrix: Array, root: Array) -> tuple[Array]:
    size = len(matrix)
    cutoff = _RANK_CUTOFF * size * float(jnp.finfo(matrix.dtype).eps)
    outer = root[:, None] * root[None]
    scaled = symmetric(matrix) / outer
    inverse = symmetric(solve(scaled, jnp.broadcast_to(identity(scaled), scaled.shape), pivot=False))
    # Eigenvalues cost ten times the elimination, so they are computed only where the rank is in doubt.
    doubtful = ~(magnitude(inverse) * cutoff < 1) & (magnitude(scaled) < jnp.inf)

    def by_eigenvalues() -> Array:
        safe = jnp.where(doubtful[None, None], scaled, identity(scaled))
        singular = jax.vmap(_singular, (-1, -1, None), -1)(safe, root, cutoff)
        return jnp.where(doubtful[None, None], singular, inverse / outer)

    return (lax.cond(doubtful.any(), by_eigenvalues, lambda: inverse / outer),)


def _singular(scaled: Array, root: Array, cutoff: float) -> Array:
    values, vectors = factor.eigh(scaled)
    null, vectors = values <= cutoff, vectors / root[:, None]
    # eigh sorts the null directions first, so the leading columns of their QR factor span them.
    span = jnp.where(null[None], factor.complete(vectors)[0], 0)
    with jax.default_matmul_precision("highest"):
        vectors = vectors - span @ (span.T @ vectors)
        return (vectors * jnp.where(null, 0, 1 / values)[None]) @ vectors.T
