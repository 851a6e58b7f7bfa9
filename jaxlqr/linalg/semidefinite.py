"""Roots, inverses and tests of positive semidefinite matrices, which stay finite where a matrix is singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.linalg import lapack
from jaxlqr.linalg.elimination import cholesky, identity_like, inverse_kernel
from jaxlqr.linalg.products import magnitude, symmetric

_RANK_CUTOFF = 16  # times size times eps: what round-off leaves of a zero eigenvalue, with a margin
WHITENER_FLOOR = 1e-13  # relative to the diagonal: keeps round-off from making a singular matrix indefinite
# Round-off may leave a sum of squares indefinite. The least of these shares of its diagonal that mends it is added.
_FLOORS = np.array([1e-12, 1e-9, 1e-6, 1e-3])


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def _axes_and_lengths(matrix: Array) -> tuple[Array, Array]:
    """The eigenvectors, and the roots of the eigenvalues.

    With the largest units first, LAPACK keeps the small ones accurate too, for up to 25 rows.
    """
    order = jnp.argsort(-jnp.diag(matrix))
    values, vectors = lapack.eigh(matrix[order][:, order])
    return vectors[jnp.argsort(order)], jnp.sqrt(jnp.maximum(values, 0))


@jax.custom_jvp
def psd_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric square root. Negative eigenvalues count as zero, and nothing changes within the null space."""
    vectors, roots = _axes_and_lengths(matrix)
    return (vectors * roots[None]) @ vectors.T


@psd_root.defjvp
def _root_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of eigh itself is infinite at a repeated eigenvalue, as of any multiple of I.
    vectors, roots = _axes_and_lengths(*primals)
    sums, change = roots[:, None] + roots[None], (tangents[0] + tangents[0].T) / 2
    inner = jnp.where(sums > 0, vectors.T @ change @ vectors, 0) / jnp.where(sums > 0, sums, 1)
    return (vectors * roots[None]) @ vectors.T, vectors @ inner @ vectors.T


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
        return _singular_pinv(jnp.where(doubtful, scaled, identity_like(scaled)), root, cutoff)

    return if_needed(doubtful, by_eigenvalues, inverse / outer)


@psd_pinv.defjvp
def _pinv_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse, change = psd_pinv(*primals), tangents[0]
    null = jnp.eye(len(inverse), dtype=inverse.dtype) - inverse @ primals[0]
    null = jnp.where(jnp.trace(null) < 0.5, 0, null)  # at full rank it is round-off, which the next line would magnify
    turn = inverse @ inverse @ change @ null
    return inverse, turn + turn.T - inverse @ change @ inverse


def _singular_pinv(scaled: Array, root: Array, cutoff: float) -> Array:
    """The pseudo-inverse of scaled * outer(root, root), in which eigenvalues up to the cutoff count as 0."""
    values, vectors = lapack.eigh(scaled)
    null, vectors = values <= cutoff, vectors / root[:, None]
    # eigh sorts the null directions first, so the leading columns of their QR factor span them.
    span = jnp.where(null[None], lapack.complete(vectors), 0)
    with jax.default_matmul_precision("highest"):
        vectors = vectors - span @ (span.T @ vectors)
        return (vectors * jnp.where(null, 0, 1 / values)[None]) @ vectors.T


def is_definite(matrix: Array) -> Array:
    return jnp.isfinite(cholesky(matrix)[0][-1, -1])


def is_semidefinite(matrix: Array) -> Array:
    info = jnp.finfo(matrix.dtype)
    return is_definite(matrix + jnp.diag(info.eps**0.5 * jnp.diag(matrix) + info.tiny**0.5))


@jax.jit
def floored_cholesky(matrix: Array | np.ndarray, diagonal: Array | None = None) -> tuple[Array, Array]:
    """Cholesky's factor of a semidefinite matrix, and the factor's inverse. A floor makes the matrix definite.

    The floor is a share of `diagonal`. That is the matrix's own by default; pass a larger one if the matrix is a
    difference of terms that cancel.
    """
    diagonal = jnp.diag(matrix) if diagonal is None else diagonal
    floor = jnp.diag(jnp.where(diagonal > 0, diagonal, 1e-100))
    factors, inverses = jax.vmap(lambda share: cholesky(matrix + share * floor))(_FLOORS)
    least = jnp.isfinite(factors[:, -1, -1]).argmax()
    return factors[least], inverses[least]


def whitener(matrix: Array | np.ndarray) -> Array:
    """The inverse of Cholesky's factor, with one fixed floor. `floored_cholesky` tries several, and costs more."""
    diagonal = jnp.diag(matrix)
    return cholesky(matrix + jnp.diag(WHITENER_FLOOR * diagonal + 1e-30 * diagonal.max() + 1e-300))[1]
