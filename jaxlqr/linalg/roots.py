"""Square roots whose derivatives stay finite where the argument is singular."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlqr.linalg.lapack import eigh


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def _axes_and_lengths(matrix: Array) -> tuple[Array, Array]:
    """With the largest units first, LAPACK keeps the small ones accurate too, for up to 25 rows."""
    order = jnp.argsort(-jnp.diag(matrix))
    values, vectors = eigh(matrix[order][:, order])
    return vectors[jnp.argsort(order)], jnp.sqrt(jnp.maximum(values, 0))


@jax.custom_jvp
def psd_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric square root. Negative eigenvalues count as zero, and nothing changes within the null space."""
    vectors, roots = _axes_and_lengths(matrix)
    return (vectors * roots[None]) @ vectors.T


@psd_root.defjvp
def _tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of eigh itself is infinite at a repeated eigenvalue, as of any multiple of I.
    vectors, roots = _axes_and_lengths(*primals)
    sums, change = roots[:, None] + roots[None], (tangents[0] + tangents[0].T) / 2
    inner = jnp.where(sums > 0, vectors.T @ change @ vectors, 0) / jnp.where(sums > 0, sums, 1)
    return (vectors * roots[None]) @ vectors.T, vectors @ inner @ vectors.T
