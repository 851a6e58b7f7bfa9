"""Matrix algebra on stacks with the batch axis last, one problem in each SIMD lane."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxlqr.linalg.batching import Batched
from jaxlqr.linalg.factor import lu_solve
from jaxlqr.linalg.kernels import MIDDLING, SMALL, materialise


def transpose(a: Float[Array, "n m lanes"]) -> Float[Array, "m n lanes"]:
    return a.swapaxes(0, 1)


def symmetric(a: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    return (a + transpose(a)) / 2


def identity(like: Float[Array, "n m lanes"]) -> Float[np.ndarray, "n n 1"]:
    return np.eye(like.shape[0], dtype=like.dtype)[:, :, None]


def diagonal(a: Float[Array, "n n lanes"]) -> Float[Array, "n lanes"]:
    return a.reshape(-1, a.shape[-1])[:: len(a) + 1]


def total(a: Array, axes: tuple[int, ...] = (0,)) -> Array:
    """A sum that XLA keeps as one vectorised kernel.

    It hands a plain `sum` to a library that is twice as slow on short axes, and it recomputes a
    spelled-out sum inside each consumer. It does not recognise this reducer, and does neither.
    """
    return lax.reduce(a, np.zeros((), a.dtype), _add, axes)


def _add(a: Array, b: Array) -> Array:
    return lax.sub(a, lax.neg(b))


def largest(a: Float[Array, "n lanes"]) -> Float[Array, " lanes"]:
    """A maximum that XLA does not hand to its library either."""
    return lax.reduce(a, np.array(-np.inf, a.dtype), lambda a, b: -lax.min(-a, -b), (0,))


def magnitude(a: Float[Array, "n m lanes"]) -> Float[Array, " lanes"]:
    """The sum of each matrix's magnitudes: it bounds its induced norms and, unlike `max`, keeps a NaN."""
    return total(abs(a), (0, 1))


_inner = Batched(
    lambda a, b, platform: total(a * b, (0, 1)), lambda a, _: jax.ShapeDtypeStruct((), a.dtype), "jaxlqr.inner"
)


@jax.custom_jvp
def inner(a: Float[Array, "n m"], b: Float[Array, "n m"]) -> Float[Array, ""]:
    """The sum of a * b for one problem, which under `vmap` is still taken with the batch in the lanes."""
    return _inner(a, b)


inner.defjvps(lambda da, _, a, b: jnp.sum(da * b), lambda db, _, a, b: jnp.sum(a * db))


def finite(*stacks: Float[Array, "_ _ lanes"]) -> Bool[Array, " lanes"]:
    return jnp.isfinite(sum(magnitude(a) for a in stacks))


def product(a: Float[Array, "n k lanes"], b: Float[Array, "k m lanes"]) -> Float[Array, "n m lanes"]:
    if a.shape[1] > 2 * SMALL:
        return jnp.einsum("ikl,kjl->ijl", a, b, precision="highest")
    if max(*a.shape[:2], b.shape[1]) > SMALL:  # or XLA computes each operand anew for every term
        a, b = materialise((a, b))
    return total(a[:, :, None] * b[None], (1,))


def solve(a: Float[Array, "n n lanes"], b: Float[Array, "n m lanes"], pivot: bool = True) -> Float[Array, "n m lanes"]:
    """Solve a x = b by Gauss-Jordan elimination. A zero pivot gives non-finite entries."""
    n = len(a)
    if n > SMALL:
        return jax.vmap(lu_solve, -1, -1)(a, b)[0]
    rows = np.arange(n)[:, None, None]
    for j in range(n):
        row_a, row_b = a[j : j + 1], b[j : j + 1]
        if pivot and j < n - 1:
            # Adding each larger row below, with the sign that makes the first entries add up, gives a
            # pivot as large as any of them. Searching and swapping would take several more kernels.
            own, lower = row_a[:, :1], a[j + 1 :, :1]
            signs = jnp.where(abs(lower) > abs(own), jnp.where((lower < 0) == (own < 0), 1, -1), 0)
            signs = transpose(signs.astype(a.dtype))
            row_a, row_b = row_a + product(signs, a[j + 1 :]), row_b + product(signs, b[j + 1 :])
        row_b = row_b / row_a[:, :1]
        b = jnp.where(rows == j, row_b, b - a[:, :1] * row_b)
        row_a = row_a[:, 1:] / row_a[:, :1]
        a = jnp.where(rows == j, row_a, a[:, 1:] - a[:, :1] * row_a)
    return b


def inverse(a: Float[Array, "n n lanes"], pivot: bool = True) -> Float[Array, "n n lanes"]:
    """For middling sizes by halves, which takes a tenth of the time of a LAPACK call for each matrix.

    That does not pivot. So if asked to, it checks each answer on one vector, and leaves those that are off to LAPACK.
    """
    eye = jnp.broadcast_to(identity(a), a.shape)
    if not SMALL < len(a) <= MIDDLING:
        return solve(a, eye, pivot)
    quick = _inverse_by_halves(a)
    if not pivot:
        return quick
    quick = materialise(quick)
    probe = jnp.broadcast_to(np.sqrt(np.arange(2, len(a) + 2, dtype=a.dtype))[:, None, None], a[:, :1].shape)
    round_off = jnp.finfo(a.dtype).eps * magnitude(materialise(product(abs(a), product(abs(quick), probe))))
    error = magnitude(materialise(product(a, product(quick, probe))) - probe)
    off = finite(a) & ~((error <= 8 * round_off) & (round_off < 1e-3))
    return lax.cond(off.any(), lambda: jnp.where(off[None, None], solve(a, eye), quick), lambda: quick)


def _inverse_by_halves(a: Array) -> Array:
    """By the Schur complement."""
    if (n := len(a)) <= SMALL:
        return inverse(materialise(a), pivot=False)

    def times(a: Array, b: Array) -> Array:
        return product(*materialise((a, b)))

    first, second = slice(n // 2), slice(n // 2, n)
    corner = _inverse_by_halves(a[first, first])
    right, below = times(corner, a[first, second]), times(a[second, first], corner)
    schur = _inverse_by_halves(a[second, second] - times(a[second, first], right))
    right = -times(right, schur)
    rows = (corner - times(right, below), right), (-times(schur, below), schur)
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in materialise(rows)])
