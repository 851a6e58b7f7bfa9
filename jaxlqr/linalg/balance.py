"""Diagonal scaling of states and inputs, which brings a badly scaled Riccati problem into range."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.kernels.loops import iterate

_SWEEPS = 40


def scales(A: Array, B: Array, Q: Array, R: Array) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Units, as powers of two, in which each state drives as much as it is driven and inputs weigh alike."""
    cost = abs(jnp.diag(Q))
    # One Riccati step's input weight, which stays meaningful when R is singular.
    effort = abs(jnp.diag(R)) + jnp.sum(B * B * cost[:, None], axis=0)
    effort = jnp.where(effort > 0, effort, 1)
    reach = jnp.sum(B * B / effort[None], axis=1)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, d, _ = carry
        scaled = abs(A) * d[None] / d[:, None]
        drives, driven = 1 + scaled.sum(0) + cost * d * d, 1 + scaled.sum(1) + reach / (d * d)
        factor = jnp.sqrt(jnp.sqrt(driven / drives))
        uneven = (jnp.maximum(factor, 1 / factor) > 1.3).any()
        return count + 1, jnp.where(uneven, d * factor, d), uneven

    start = (jnp.int32(0), jnp.ones_like(cost), jnp.array(True))
    d = iterate(lambda carry: (carry[0] < _SWEEPS) & carry[2], sweep, start, at_once=True)[1]
    return _power_of_two(d), _power_of_two(lax.rsqrt(effort))


def _power_of_two(d: Array) -> Array:
    """Clear the mantissa, so that scaling by d is exact."""
    bits = jnp.finfo(d.dtype).nmant
    word = lax.bitcast_convert_type(d, jnp.dtype(f"uint{8 * d.dtype.itemsize}"))
    return lax.bitcast_convert_type((word >> bits) << bits, d.dtype)
