"""What a learner is told about the coming epoch, with the solvers that it may use; and the policy that it returns."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int

from jaxlqr.linalg import quick
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.riccati import dare
from jaxlqr.model.basis import Basis
from jaxlqr.model.least_squares import fit_model
from jaxlqr.model.statistics import Statistics


class Policy(NamedTuple):
    """What a learner plays during an epoch: u = gain x + sqrt(variance) g, with g standard normal.

    Args:
        gain: of shape (du, dx). One that is not finite aborts the run.
        variance: of the exploration: one number, one for each input, or a covariance matrix.
        model: the learner's estimate of [A B], if it has one. It feeds `Result.estimation_error`.

    Example:
        >>> jl.Policy(gain=[[-0.5]], variance=0.1)
        Policy(gain=[[-0.5]], variance=0.1, model=None)
    """

    gain: Any
    variance: Any = 0.0
    model: Any = None


def as_covariance(variance: Array, du: int) -> Array:
    """A policy's variance as a matrix."""
    return variance if variance.ndim == 2 else jnp.diag(jnp.broadcast_to(variance, du))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Epoch:
    """What a learner is told about the epoch that it must give a policy for. It is never told A or B.

    `Epoch.fit` and `Epoch.lqr` first use quick solvers, which give NaN on hard problems. If that makes the gain NaN,
    `update` is called again with the thorough ones. So let their NaN reach the gain, or call `dare` where a failure
    must be told apart.

    Attributes:
        index: the epoch's number, from 0.
        start, end: it has the steps from `start` + 1 to `end`.
        Q, R: the costs.
    """

    index: Int[Array, ""]
    start: Int[Array, ""]
    end: Int[Array, ""]
    Q: Float[Array, "dx dx"]
    R: Float[Array, "du du"]
    _thorough: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def thorough(self) -> bool:
        """Whether this is the second call, in which NaN means that there is no answer."""
        return self._thorough

    def fit(self, basis: Basis, statistics: Statistics) -> Float[Array, "dx dz"]:
        """Fit a model by least squares.

        Args:
            basis: the models to choose from.
            statistics: the data.

        Returns:
            The best [A B] in the basis.

        Example:
            >>> epoch = jl.Epoch(index=0, start=0, end=100, Q=np.eye(1), R=np.eye(1))
            >>> with jl.enable_x64():
            ...     data = jl.Statistics(G=2 * jnp.eye(2), Y=jnp.array([[1.0, 4]]), V=jnp.array([[9.0]]), steps=2.0)
            ...     print(epoch.fit(jl.Basis.full(1, 1), data))
            [[0.5 2. ]]
        """
        return fit_model(basis, statistics, self._thorough)

    @property
    def cost(self) -> Float[Array, "dz dz"]:
        """diag(Q, R), so that a step costs z' cost z."""
        return block_diag(self.Q, self.R)

    def lqr(self, model: Array, cost: Array | None = None) -> tuple[Float[Array, "dx dx"], Float[Array, "du dx"]]:
        """Solve the LQR problem of a model.

        Args:
            model: [A B].
            cost: a symmetric matrix in place of diag(Q, R). It may have cross terms.

        Returns:
            P and K. Both are NaN if there is no stabilising solution.

        Example:
            >>> epoch = jl.Epoch(index=0, start=0, end=100, Q=np.eye(1), R=np.eye(1))
            >>> with jl.enable_x64():
            ...     P, K = epoch.lqr(jnp.array([[1.0, 1]]))
            >>> round(P.item(), 3), round(K.item(), 3)
            (1.618, -0.618)
        """
        if not self._thorough:
            return self.try_lqr(model, cost)
        dx = len(model)
        weights = (self.Q, self.R) if cost is None else (cost[:dx, :dx], cost[dx:, dx:], cost[:dx, dx:])
        P, K, *_ = dare(model[:, :dx], model[:, dx:], *weights)
        return P, K

    def try_lqr(self, model: Array, cost: Array | None = None) -> tuple[Float[Array, "dx dx"], Float[Array, "du dx"]]:
        """Solve it with the quick solver alone, for a search that can do without a hard problem's answer.

        Args:
            model, cost: as for `Epoch.lqr`.

        Returns:
            P and K. Both are NaN if the problem is hard, or has no solution.

        Example:
            >>> with jl.enable_x64():
            ...     epoch = jl.Epoch(index=0, start=0, end=100, Q=jnp.eye(1), R=jnp.eye(1))
            ...     print(epoch.try_lqr(jnp.array([[2.0, 0]]))[1])  # unstable, and the input does nothing
            [[nan]]
        """
        dx = len(model)
        A, B = model[:, :dx], model[:, dx:]
        if cost is None:
            return quick.riccati(A, B, self.Q, self.R)
        R, cross = cost[dx:, dx:], cost[dx:, :dx]
        shift = quick.psd_inverse(R, abs(jnp.diag(R))) @ cross  # the input u + shift x has no cross terms
        P, K = quick.riccati(A - B @ shift, B, cost[:dx, :dx] - cross.T @ shift, R)
        return P, K - shift

    def cost_to_go(self, model: Array, gain: Array) -> Float[Array, "dx dx"]:
        """Evaluate a given gain on a model.

        Args:
            model: [A B].
            gain: K, for u = K x.

        Returns:
            The P for which x'Px is the cost to come; NaN if the loop is unstable.

        Example:
            >>> epoch = jl.Epoch(index=0, start=0, end=100, Q=np.eye(1), R=np.eye(1))
            >>> with jl.enable_x64():
            ...     print(epoch.cost_to_go(jnp.array([[1.0, 1]]), jnp.array([[-1.0]])))
            [[2.]]
        """
        dx = len(model)
        return quick.lyapunov(model[:, :dx] + model[:, dx:] @ gain, self.Q + gain.T @ self.R @ gain)

    def covariance(self, model: Array, gain: Array, noise_cov: Array | None = None) -> Float[Array, "dz dz"]:
        """Find how widely the state and the input scatter under a gain.

        Args:
            model: [A B].
            gain: K, for u = K x.
            noise_cov: the identity by default.

        Returns:
            The stationary covariance of z = [x; u]; NaN if the loop is unstable.

        Example:
            >>> epoch = jl.Epoch(index=0, start=0, end=100, Q=np.eye(1), R=np.eye(1))
            >>> with jl.enable_x64():
            ...     print(epoch.covariance(jnp.array([[1.0, 1]]), jnp.array([[-1.0]])).tolist())
            [[1.0, -1.0], [-1.0, 1.0]]
        """
        noise_cov = jnp.eye(len(model)) if noise_cov is None else noise_cov
        lift = lifted(gain)
        return lift @ quick.lyapunov((model @ lift).T, noise_cov) @ lift.T
