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
    """Play u = gain x + sqrt(variance) g. A gain that is not finite aborts the run.

    `variance` is one number, one for each input, or the exploration's covariance matrix.
    `model` is the learner's estimate of [A B], if it has one; it feeds `Result.estimation_error`.
    """

    gain: Any
    variance: Any = 0.0
    model: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Epoch:
    """The epoch that a policy is wanted for: number `index` from 0, of steps `start` + 1 to `end`.

    `fit` and `lqr` first use quick solvers, which give NaN on hard problems. If that makes the gain
    NaN, `update` is called again with the thorough ones. So let their NaN reach the gain, or call
    `jaxlqr.dare` where a failure must be told apart.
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
        """The least-squares model [A B] within the basis."""
        return fit_model(basis, statistics, self._thorough)

    @property
    def cost(self) -> Float[Array, "dz dz"]:
        """diag(Q, R), so that a step costs z' cost z."""
        return block_diag(self.Q, self.R)

    def lqr(self, model: Array, cost: Array | None = None) -> tuple[Float[Array, "dx dx"], Float[Array, "du dx"]]:
        """P and K for the model [A B]; NaN if it has no stabilising solution.

        `cost` is a symmetric matrix in place of diag(Q, R), and may have cross terms.
        """
        if not self._thorough:
            return self.try_lqr(model, cost)
        dx = len(model)
        weights = (self.Q, self.R) if cost is None else (cost[:dx, :dx], cost[dx:, dx:], cost[:dx, dx:])
        P, K, *_ = dare(model[:, :dx], model[:, dx:], *weights)
        return P, K

    def try_lqr(self, model: Array, cost: Array | None = None) -> tuple[Float[Array, "dx dx"], Float[Array, "du dx"]]:
        """`lqr` by the quick solver alone, for a search that can do without a hard problem's answer."""
        dx = len(model)
        A, B = model[:, :dx], model[:, dx:]
        if cost is None:
            return quick.riccati(A, B, self.Q, self.R)
        R, cross = cost[dx:, dx:], cost[dx:, :dx]
        shift = quick.psd_inverse(R, abs(jnp.diag(R))) @ cross  # the input u + shift x has no cross terms
        P, K = quick.riccati(A - B @ shift, B, cost[:dx, :dx] - cross.T @ shift, R)
        return P, K - shift

    def cost_to_go(self, model: Array, gain: Array) -> Float[Array, "dx dx"]:
        """The P of this gain on the model; NaN if the loop is unstable."""
        dx = len(model)
        return quick.lyapunov(model[:, :dx] + model[:, dx:] @ gain, self.Q + gain.T @ self.R @ gain)

    def covariance(self, model: Array, gain: Array, noise_cov: Array | None = None) -> Float[Array, "dz dz"]:
        """The stationary covariance of z = [x; u] under this gain, by default for unit noise; NaN if it is unstable."""
        noise_cov = jnp.eye(len(model)) if noise_cov is None else noise_cov
        lift = lifted(gain)
        return lift @ quick.lyapunov((model @ lift).T, noise_cov) @ lift.T
