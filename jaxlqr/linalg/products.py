"""Products and sizes of matrices, for code that is written for one run and mapped over many."""

import functools
import operator

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy import ndarray

SMALL = 12  # rows or columns, up to which a library's call takes longer than the arithmetic


def times(*matrices: Array | ndarray) -> Array:
    """a @ b @ ... Under `vmap`, `@` calls a library once for each run, which for small matrices is ten times slower."""
    return functools.reduce(_times, matrices)  # type: ignore[return-value]


def _times(a: Float[Array | ndarray, "n k"], b: Float[Array | ndarray, "k m"]) -> Float[Array | ndarray, "n m"]:
    return (a[:, :, None] * b[None]).sum(1) if max(*a.shape, *b.shape) <= SMALL else a @ b


def applied(matrix: Float[Array, "m n"], columns: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """matrix @ columns, for a GPU. A small sum is spelled out, since only then does it join its neighbours' kernel."""
    if max(matrix.shape) > SMALL:
        return matrix @ columns
    return functools.reduce(operator.add, (matrix[:, j, None] * columns[None, j] for j in range(len(columns))))


def times_vector(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, where both may have a last axis over the runs.

    A short sum is written out, so that XLA vectorises it over the runs. It would take a reduction one run at a time.
    """
    if len(vector) > SMALL:
        return (matrix * vector[None]).sum(1)
    return functools.reduce(operator.add, (matrix[:, j] * vector[j : j + 1] for j in range(len(vector))))


def lifted(gain: Array) -> Array:
    """[I; K], which takes a state x to z = [x; u] under the gain K."""
    return jnp.vstack([jnp.eye(gain.shape[1], dtype=jnp.result_type(gain, 1.0)), gain])


def symmetric(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (a + a.T) / 2


def magnitude(a: Float[Array, "n m"]) -> Float[Array, ""]:
    """The sum of the entries' magnitudes: it bounds the induced norms and, unlike `max`, keeps a NaN."""
    return abs(a).sum()
