"""The extreme eigenvalues of small semidefinite matrices, by repeated squaring, which is vectorised over a batch."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.linalg import plain
from jaxlqr.linalg.batching import lanewise
from jaxlqr.linalg.lanes import diagonal, product, total

_SQUARINGS = 45  # for two eigenvalues that nearly tie; most matrices need under ten


@lanewise(lambda matrix: [((), matrix.dtype)], fused=True)
def _largest(matrix: Array) -> tuple[Array]:
    def normalised(a: Array) -> Array:
        trace = total(diagonal(a))
        return a / jnp.where(trace > 0, trace, 1)[None, None]

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, _ = carry
        following = normalised(product(power, power))
        return count + 1, following, (total(abs(following - power), (0, 1)) > 1e-12).any()

    start = (jnp.int32(0), normalised(matrix), jnp.array(True))
    projector = lax.while_loop(lambda carry: carry[2] & (carry[0] < _SQUARINGS), square, start)[1]
    return (total(projector * matrix, (0, 1)),)


def largest_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    return _largest(matrix)[0]


def smallest_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """0 if the matrix is singular to round-off."""
    return jnp.nan_to_num(1 / largest_eigenvalue(plain.psd_inverse(matrix, jnp.diag(matrix))))
