"""Diagonal scaling of the state, which brings a badly scaled Riccati problem into range."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.linalg.lanes import diagonal, total, transpose

_SWEEPS = 40


def state_scale(A: Array, B: Array, Q: Array, R: Array) -> Float[Array, "n lanes"]:
    """Powers of two d such that, with x = diag(d) y, each state drives about as much as it is driven."""
    cost = abs(diagonal(Q))
    # One Riccati step's input weight, which stays meaningful when R is singular.
    effort = abs(diagonal(R)) + total(B * B * cost[:, None])
    reach = total(transpose(B * B / jnp.where(effort > 0, effort, 1)[None]))

    def sweep(carry: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, d, going = carry
        scaled = abs(A) * d[None] / d[:, None]
        drives = 1 + total(scaled) + cost * d * d
        driven = 1 + total(transpose(scaled)) + reach / (d * d)
        factor = jnp.sqrt(jnp.sqrt(driven / drives))
        going &= (jnp.maximum(factor, 1 / factor) > 1.3).any(0)
        return count + 1, jnp.where(going[None], d * factor, d), going

    start = (0, jnp.ones_like(cost), jnp.ones(cost.shape[-1], bool))
    return _power_of_two(lax.while_loop(lambda c: (c[0] < _SWEEPS) & c[2].any(), sweep, start)[1])


def _power_of_two(d: Array) -> Array:
    """Clear the mantissa, so that scaling by d is exact."""
    bits = jnp.finfo(d.dtype).nmant
    word = lax.bitcast_convert_type(d, jnp.dtype(f"uint{8 * d.dtype.itemsize}"))
    return lax.bitcast_convert_type((word >> bits) << bits, d.dtype)
