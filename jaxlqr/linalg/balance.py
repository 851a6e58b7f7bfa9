"""Diagonal scaling of states and inputs, which brings a badly scaled Riccati problem into range."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.linalg.lanes import diagonal, total, transpose

_SWEEPS = 40


def scales(A: Array, B: Array, Q: Array, R: Array) -> tuple[Float[Array, "n lanes"], Float[Array, "m lanes"]]:
    """Units, as powers of two, in which each state drives as much as it is driven and inputs weigh alike."""
    cost = abs(diagonal(Q))
    # One Riccati step's input weight, which stays meaningful when R is singular.
    effort = abs(diagonal(R)) + total(B * B * cost[:, None])
    effort = jnp.where(effort > 0, effort, 1)
    reach = total(transpose(B * B / effort[None]))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, d, going = carry
        scaled = abs(A) * d[None] / d[:, None]
        drives = 1 + total(scaled) + cost * d * d
        driven = 1 + total(transpose(scaled)) + reach / (d * d)
        factor = jnp.sqrt(jnp.sqrt(driven / drives))
        going &= (jnp.maximum(factor, 1 / factor) > 1.3).any(0)
        return count + 1, jnp.where(going[None], d * factor, d), going

    start = (jnp.int32(0), jnp.ones_like(cost), jnp.ones(cost.shape[-1], bool))
    d = lax.while_loop(lambda c: (c[0] < _SWEEPS) & c[2].any(), sweep, start)[1]
    return _power_of_two(d), _power_of_two(lax.rsqrt(effort))


def _power_of_two(d: Array) -> Array:
    """Clear the mantissa, so that scaling by d is exact."""
    bits = jnp.finfo(d.dtype).nmant
    word = lax.bitcast_convert_type(d, jnp.dtype(f"uint{8 * d.dtype.itemsize}"))
    return lax.bitcast_convert_type((word >> bits) << bits, d.dtype)
