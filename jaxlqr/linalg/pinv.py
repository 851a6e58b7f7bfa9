"""The pseudo-inverse of a normal matrix."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlqr.kernels.primitive import if_needed
from jaxlqr.linalg import lapack
from jaxlqr.linalg.elimination import identity_like, inverse_kernel
from jaxlqr.linalg.products import magnitude, symmetric

_RANK_CUTOFF = 16  # times size times eps: what round-off leaves of a zero eigenvalue, with a margin


@jax.custom_jvp
def psd_pinv(matrix: Float[Array, "k k"], scale: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The Moore-Penrose inverse of a positive semidefinite matrix.

    `scale[i]` is the size that diagonal entry i would have without cancellation. The rank is judged
    against it, so that unknowns in very different units are not mistaken for a null space.
    """
    root = jnp.sqrt(jnp.where(scale > 0, scale, 1))
    cutoff, outer = _RANK_CUTOFF * len(matrix) * float(jnp.finfo(matrix.dtype).eps), jnp.outer(root, root)
    scaled = symmetric(matrix) / outer
    inverse = symmetric(inverse_kernel(scaled, pivot=False))
    # Eigenvalues cost ten times the elimination, so they are computed only where the rank is in doubt.
    doubtful = ~(magnitude(inverse) * cutoff < 1) & (magnitude(scaled) < jnp.inf)

    def by_eigenvalues() -> Array:
        return _singular(jnp.where(doubtful, scaled, identity_like(scaled)), root, cutoff)

    return if_needed(doubtful, by_eigenvalues, inverse / outer)


@psd_pinv.defjvp
def _tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse, change = psd_pinv(*primals), tangents[0]
    null = jnp.eye(len(inverse), dtype=inverse.dtype) - inverse @ primals[0]
    null = jnp.where(jnp.trace(null) < 0.5, 0, null)  # at full rank it is round-off, which the next line would magnify
    turn = inverse @ inverse @ change @ null
    return inverse, turn + turn.T - inverse @ change @ inverse


def _singular(scaled: Array, root: Array, cutoff: float) -> Array:
    values, vectors = lapack.eigh(scaled)
    null, vectors = values <= cutoff, vectors / root[:, None]
    # eigh sorts the null directions first, so the leading columns of their QR factor span them.
    span = jnp.where(null[None], lapack.complete(vectors), 0)
    with jax.default_matmul_precision("highest"):
        vectors = vectors - span @ (span.T @ vectors)
        return (vectors * jnp.where(null, 0, 1 / values)[None]) @ vectors.T
