"""All that least squares needs to know of a stretch of trajectory."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


class Statistics(NamedTuple):
    """All that least squares needs to know of some steps, with z = [x; u] and y the next state.

    Args:
        G: the sum of z z'.
        Y: the sum of y z'. No basis's offset is subtracted from it.
        V: the sum of y y'.
        steps: their number, as a float.

    Example:
        >>> z, y = np.array([[1.0, 0], [0, 1]]), np.array([[0.9], [2]])
        >>> data = jl.Statistics(G=z.T @ z, Y=y.T @ z, V=y.T @ y, steps=2.0)
        >>> (data.Y @ np.linalg.inv(data.G)).tolist()
        [[0.9, 2.0]]
    """

    G: Float[Array, "dz dz"]  # sum of z z'
    Y: Float[Array, "dx dz"]  # sum of y z'
    V: Float[Array, "dx dx"]  # sum of y y'
    steps: Float[Array, ""]

    def merge(self, other: Statistics) -> Statistics:
        """Add up two sets of steps.

        Args:
            other: the statistics of the further steps.

        Returns:
            The `Statistics` of both together.

        Example:
            >>> data = jl.Statistics(np.eye(2), np.ones((1, 2)), np.eye(1), steps=2.0)
            >>> data.merge(data).steps
            4.0
        """
        return jax.tree.map(lambda a, b: a + b, self, other)

    def faded(self, factor: Any) -> Statistics:
        """Discount the steps, so as to forget them gradually.

        Args:
            factor: how much each step is to count.

        Returns:
            The `Statistics`, each multiplied by that.

        Example:
            >>> jl.Statistics(np.eye(2), np.ones((1, 2)), np.eye(1), steps=2.0).faded(0.5).steps
            1.0
        """
        return jax.tree.map(lambda a: factor * a, self)

    def residual(self, model: Float[Array, "dx dz"]) -> Float[Array, "dx dx"]:
        """Sum up a model's prediction errors over these steps.

        Args:
            model: [A B].

        Returns:
            The sum of (y - model z)(y - model z)'.

        Example:
            >>> data = jl.Statistics(G=np.eye(2), Y=np.array([[1.0, 2]]), V=np.array([[5.0]]), steps=2.0)
            >>> data.residual(np.array([[1.0, 2]])).tolist()
            [[0.0]]
        """
        explained = self.Y @ model.T
        return self.V - explained - explained.T + model @ self.G @ model.T


def statistics_of(z: Any, following: Any) -> Statistics:
    """Sum up rows of z and of the states that followed them, in NumPy or JAX."""
    return Statistics(z.T @ z, following.T @ z, following.T @ following, z.dtype.type(len(z)))


def no_data(dx: int, du: int) -> Statistics:
    dz = dx + du
    return Statistics(jnp.zeros((dz, dz)), jnp.zeros((dx, dz)), jnp.zeros((dx, dx)), jnp.zeros(()))


def of_first(statistics: Statistics, rows: int) -> Statistics:
    """The statistics for predicting only the first `rows` entries of the next state."""
    return statistics._replace(Y=statistics.Y[:rows], V=statistics.V[:rows, :rows])


def with_prior(statistics: Statistics, prior: Any, ridge: Any) -> Statistics:
    """Statistics whose least-squares loss has ridge * |model - prior|^2 added."""
    G, Y, V, steps = statistics
    return Statistics(G + ridge * jnp.eye(len(G)), Y + ridge * prior, V + ridge * prior @ prior.T, steps)
