"""The doubling iterations, in which round k covers 2^k steps of time.

Where `wanted` is false an iteration makes no round, so that a run which needs no answer does not hold up its batch.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxlqr.kernels.control_flow import iterate
from jaxlqr.linalg.elimination import Square, identity_like, solve
from jaxlqr.linalg.products import magnitude, symmetric, times

Flag = Bool[Array, ""]


def _most_rounds(a: Array) -> int:
    """More would let round-off pass a pole on the unit circle for a stable one."""
    return 46 if a.dtype == jnp.float64 else 22


def is_stable(A: Square, wanted: Flag) -> Flag:
    """Whether some power of A has norm below 1, which proves stability without eigenvalues.

    Poles closer to the unit circle than about 1e-12 (1e-5 in float32) count as unstable.
    """

    def square(carry: tuple) -> tuple:
        power = times(carry[1], carry[1])
        return carry[0] + 1, power, magnitude(power)

    def undecided(carry: tuple) -> Array:
        return wanted & (carry[0] < _most_rounds(A) - 4) & (carry[2] >= 0.5) & (carry[2] < jnp.inf)

    return iterate(undecided, square, (jnp.int32(0), A, jnp.ones((), A.dtype)), at_once=True)[2] < 0.5


def sum_powers(A: Square, Q: Square) -> tuple[Square, Flag]:
    """Smith's iteration for Q + A'QA + A'A'QAA + ..., and whether the powers of A died out."""
    eps = jnp.finfo(A.dtype).eps

    def double(carry: tuple) -> tuple:
        count, power, P, _ = carry
        squared = times(power, power)
        return count + 1, squared, P + times(power.T, times(P, power)), magnitude(squared)

    def undecided(carry: tuple) -> Array:
        return (carry[0] < _most_rounds(A)) & (carry[3] > eps) & (carry[3] < jnp.inf)

    _, _, P, size = iterate(undecided, double, (jnp.int32(0), A, Q, jnp.ones((), A.dtype)))
    return P, size <= eps


def double_once(A: Square, G: Square, H: Square, pivot: bool) -> tuple[Square, Square, Square]:
    """One round for X = A'X(I + GX)^-1 A + H. It gives the next A and G, and the increment of H."""
    inverse = solve(identity_like(A) + times(G, H), identity_like(A), pivot)
    ahead = times(inverse, A)
    return times(A, ahead), G + symmetric(times(A, times(inverse, G), A.T)), symmetric(times(A.T, H, ahead))


def riccati_limit(A: Square, G: Square, H: Square, base: Square, wanted: Flag) -> Square:
    """Solve the equation of `double_once` by structure-preserving doubling, until base + X stops moving."""
    info = jnp.finfo(A.dtype)

    def double(carry: tuple) -> tuple:
        count, A, G, H, _ = carry
        A, G, step = double_once(A, G, H, pivot=True)
        # Each state against its own scale, so that the small ones converge too.
        moved = jnp.sum(abs(jnp.diag(step)) / (abs(jnp.diag(base)) + info.tiny + abs(jnp.diag(H + step))))
        return count + 1, A, G, H + step, moved > info.eps

    start = jnp.int32(0), A, G, H, wanted
    return iterate(lambda c: (c[0] < _most_rounds(A) + 4) & c[4], double, start, at_once=True)[3]
