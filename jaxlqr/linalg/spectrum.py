"""The extreme eigenvalues of small semidefinite matrices, by repeated squaring."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlqr.kernels.control_flow import iterate
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import Square
from jaxlqr.linalg.products import magnitude, times
from jaxlqr.linalg.solver import like, solver

_SQUARINGS = 45  # for two eigenvalues that nearly tie; most matrices need under ten


@solver("largest_eigenvalue", lambda matrix: like(matrix, ()))
def largest_eigenvalue(matrix: Square) -> Float[Array, ""]:
    def normalised(a: Array) -> Array:
        return a / jnp.where(jnp.trace(a) > 0, jnp.trace(a), 1)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, _ = carry
        following = normalised(times(power, power))
        return count + 1, following, magnitude(following - power) > 1e-12

    start = (jnp.int32(0), normalised(matrix), jnp.array(True))
    projector = iterate(lambda carry: carry[2] & (carry[0] < _SQUARINGS), square, start)[1]
    return jnp.sum(projector * matrix)


def smallest_eigenvalue(matrix: Square) -> Float[Array, ""]:
    """The least eigenvalue; 0 if the matrix is singular to round-off."""
    return jnp.nan_to_num(1 / largest_eigenvalue(quick.psd_inverse(matrix, jnp.diag(matrix))))
