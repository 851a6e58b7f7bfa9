"""The doubling iterations, on lane stacks. Iteration k covers 2^k steps of time."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxlqr.linalg.lanes import diagonal, identity, inverse, magnitude, product, symmetric, total, transpose

Stack = Float[Array, "n n lanes"]
Lanes = Bool[Array, " lanes"]


def _limit(a: Array) -> int:
    """Most doublings. More would let round-off pass a pole on the unit circle for a stable one."""
    return 46 if a.dtype == jnp.float64 else 22


def is_stable(A: Stack, active: Lanes) -> Lanes:
    """Whether some power of A has norm below 1, which proves stability without eigenvalues.

    Poles closer to the unit circle than about 1e-12 (1e-5 in float32) count as unstable.
    """

    def square(carry: tuple[Array, Stack, Lanes, Lanes]) -> tuple[Array, Stack, Lanes, Lanes]:
        count, power, going, stable = carry
        power = product(power, power)
        size = magnitude(power)
        return count + 1, power, going & (size >= 0.5) & (size < jnp.inf), stable | (going & (size < 0.5))

    start = (jnp.int32(0), A, active, jnp.zeros_like(active))
    return lax.while_loop(lambda c: (c[0] < _limit(A) - 4) & c[2].any(), square, start)[3]


def sum_powers(A: Stack, Q: Stack, active: Lanes) -> tuple[Stack, Lanes]:
    """Smith's iteration for Q + A'QA + A'A'QAA + ..., and whether the powers of A died out."""
    eps = jnp.finfo(A.dtype).eps

    def double(carry: tuple[Array, Stack, Stack, Lanes]) -> tuple[Array, Stack, Stack, Lanes]:
        count, power, P, going = carry
        P = jnp.where(going[None, None], P + product(transpose(power), product(P, power)), P)
        power = jnp.where(going[None, None], product(power, power), power)
        size = magnitude(power)
        return count + 1, power, P, going & (size > eps) & (size < jnp.inf)

    _, power, P, _ = lax.while_loop(lambda c: (c[0] < _limit(A)) & c[3].any(), double, (jnp.int32(0), A, Q, active))
    return P, magnitude(power) <= eps


def doubling_step(A: Stack, G: Stack, H: Stack, pivot: bool = True) -> tuple[Stack, Stack, Stack]:
    """The next A and G, and the increment of H."""
    inverted = inverse(identity(A) + product(G, H), pivot)
    ahead, spread = product(inverted, A), product(inverted, G)
    step = symmetric(product(product(transpose(A), H), ahead))
    return product(A, ahead), G + symmetric(product(product(A, spread), transpose(A))), step


def riccati_limit(A: Stack, G: Stack, H: Stack, base: Stack, active: Lanes) -> Stack:
    """Structure-preserving doubling for X = A'X(I + GX)^-1 A + H, until base + X stops moving."""
    eps = jnp.finfo(A.dtype).eps
    floor = abs(diagonal(base)) + jnp.finfo(A.dtype).tiny
    Carry = tuple[Array, Stack, Stack, Stack, Lanes]

    def double(carry: Carry) -> Carry:
        count, A, G, H, going = carry
        A, G, step = doubling_step(A, G, H)
        H = jnp.where(going[None, None], H + step, H)
        # Each state against its own scale, so that the small ones converge too.
        moved = total(abs(diagonal(step)) / (floor + abs(diagonal(H))))
        return count + 1, A, G, H, going & (moved > eps)

    return lax.while_loop(lambda c: (c[0] < _limit(A) + 4) & c[4].any(), double, (jnp.int32(0), A, G, H, active))[3]
