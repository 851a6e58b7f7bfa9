"""All that least squares needs to know of a stretch of trajectory."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


class Statistics(NamedTuple):
    """Sums over steps, with z = [x; u] and y the next state. No basis's offset is subtracted from Y."""

    G: Float[Array, "dz dz"]  # sum of z z'
    Y: Float[Array, "dx dz"]  # sum of y z'
    V: Float[Array, "dx dx"]  # sum of y y'
    steps: Float[Array, ""]

    def merge(self, other: Statistics) -> Statistics:
        """The statistics of both stretches together."""
        return jax.tree.map(lambda a, b: a + b, self, other)

    def faded(self, factor: Any) -> Statistics:
        """With each step counted this many times."""
        return jax.tree.map(lambda a: factor * a, self)

    def residual(self, model: Float[Array, "dx dz"]) -> Float[Array, "dx dx"]:
        """The sum of (y - model z)(y - model z)'."""
        explained = self.Y @ model.T
        return self.V - explained - explained.T + model @ self.G @ model.T


def statistics_of(z: Any, following: Any) -> Statistics:
    """Sum up rows of z and of the states that followed them, in NumPy or JAX."""
    return Statistics(z.T @ z, following.T @ z, following.T @ following, z.dtype.type(len(z)))


def no_data(dx: int, du: int) -> Statistics:
    dz = dx + du
    return Statistics(jnp.zeros((dz, dz)), jnp.zeros((dx, dz)), jnp.zeros((dx, dx)), jnp.zeros(()))


def with_prior(statistics: Statistics, prior: Any, ridge: Any) -> Statistics:
    """Statistics whose least-squares loss has ridge * |model - prior|^2 added."""
    G, Y, V, steps = statistics
    return Statistics(G + ridge * jnp.eye(len(G)), Y + ridge * prior, V + ridge * prior @ prior.T, steps)
