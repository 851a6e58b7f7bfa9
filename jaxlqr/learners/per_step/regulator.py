"""Recursive certainty equivalence: the indirect self-tuning regulator of Astrom and Wittenmark."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.learners.base import checked_forgetting, gain_for
from jaxlqr.learners.schedules import geometric
from jaxlqr.learners.stepwise import StepLearner, takes_no_epoch_options
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.roots import safe_sqrt
from jaxlqr.model.basis import Basis, stored_form, weight_matrix


class State(NamedTuple):
    weights: Array  # of the model's change from the prior
    spread: Array  # the inverse of the fit's normal matrix
    P: Array
    K: Array
    time: Array
    cost: Array  # diag(Q, R)


class SelfTuningRegulator(StepLearner):
    """After every step, it makes a step of recursive least squares, and one round of value iteration on that fit.

    After t steps the fit minimises, over the models M that differ from the prior by a matrix of the basis,

        sum of f^(t-s) |x[s+1] - M z[s]|^2  +  f^t ridge |M - prior|^2

    for the forgetting factor f. The errors are weighted if the basis is. With H = diag(Q, R) + M'PM, it then takes
    K = -inv(H_uu) H_ux and P <- [I; K]' H [I; K]. P starts at Q.

    Args:
        basis: the models that it considers.
        K0: a stabilising gain, which it plays while it waits and after an abort.
        exploration: the variance of the noise that it adds to the input: one number, or one for each input.
        state_bound: as for `StepLearner`.
        decay: the variance at step t = 1, 2, ... is exploration / t^decay.
        forgetting: f, such as 0.999. It needs lasting exploration, or what the data do not show is forgotten for good.
        ridge, prior: as above. `prior` defaults to the basis's offset.
        wait: the steps for which it learns, but plays K0. With a good prior, 0 will do.

    Example:
        >>> regulator = jl.SelfTuningRegulator(jl.Basis.full(1, 1), K0=-1, exploration=1, decay=0.5)
        >>> round(float(np.median(jl.simulate(jl.Plant(1, 1), regulator, seeds=10, epochs=3).gains[:, -1])), 1)
        -0.6
    """

    @takes_no_epoch_options
    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        exploration: ArrayLike = 0.0,
        state_bound: ArrayLike = math.inf,
        *,
        decay: float = 0.0,
        forgetting: float | None = None,
        ridge: float = 1e-3,
        prior: ArrayLike | None = None,
        wait: int = 1000,
    ) -> None:
        super().__init__(gain_for(basis, K0), state_bound)
        if (
            callable(exploration)
            or isinstance(exploration, str | dict)
            or np.shape(exploration) not in ((), (basis.du,))
        ):
            raise ValueError("exploration must be one variance, or one for each input. To make it fade, pass decay.")
        self.basis, self.variance = basis, geometric(exploration).table[0]
        self.decay, self.forgetting = _checks.number("decay", decay), checked_forgetting(forgetting)
        self.ridge, self.wait = _checks.number("ridge", ridge, positive=True), float(_checks.integer("wait", wait, 0))
        self.prior = _checks.matrix("prior", basis.offset if prior is None else prior, *basis.offset.shape)
        # Where whole columns are unknown, all rows share one normal matrix, which is far smaller.
        self.by_columns = stored_form(basis)[0] == "columns" and basis.weighting is None
        if not self.by_columns:
            self.span, self.whitener = basis.matrices, namespace(basis).linalg.cholesky(weight_matrix(basis)).T

    def start(self, Q: Array, R: Array) -> State:
        if self.by_columns:
            unknown = jnp.asarray(stored_form(self.basis)[1][0], float)
            weights, spread = jnp.zeros(self.prior.T.shape), jnp.diag(unknown) / self.ridge
        else:
            weights, spread = jnp.zeros((self.basis.dim, 1)), jnp.eye(self.basis.dim) / self.ridge
        return State(weights, spread, Q, jnp.asarray(self.K0), jnp.zeros(()), block_diag(Q, R))

    def gain(self, state: State) -> Array:
        return state.K

    def act(self, state: State, x: Array, noise: Array) -> Array:
        return state.K @ x + safe_sqrt(jnp.asarray(self.variance)) * (state.time + 1) ** (-self.decay / 2) * noise

    def observe(self, state: State, x: Array, u: Array, following: Array) -> State:
        z, dx = jnp.concatenate([x, u]), len(x)
        weights, spread = state.weights, state.spread if self.forgetting is None else state.spread / self.forgetting
        for regressor, target in zip(*self._equations(z, following - self.prior @ z), strict=True):
            seen = spread @ regressor
            share = 1 / (1 + regressor @ seen)
            weights = weights + jnp.outer(seen, share * (target - regressor @ weights))
            spread = spread - share * jnp.outer(seen, seen)

        model = self._model(weights)
        H = state.cost + model.T @ state.P @ model
        K = -_solved(H[dx:, dx:], H[dx:, :dx])
        P, time = lifted(K).T @ H @ lifted(K), state.time + 1
        return State(weights, spread, (P + P.T) / 2, jnp.where(time < self.wait, self.K0, K), time, state.cost)

    def record(self, state: State) -> dict[str, Any]:
        return {"model": self._model(state.weights)}

    def _equations(self, z: Array, error: Array) -> tuple[Array, Array]:
        """A step's equations for the weights, as a row of regressors and a row of targets for each."""
        if self.by_columns:
            return z[None], error[None]
        return self.whitener @ (self.span @ z).T, (self.whitener @ error)[:, None]

    def _model(self, weights: Array) -> Array:
        return self.prior + (weights.T if self.by_columns else jnp.tensordot(weights[:, 0], self.span, 1))


def _solved(matrix: Array, right: Array) -> Array:
    """By Gauss and Jordan. A definite matrix needs no pivoting, and LAPACK would take the runs one at a time."""
    table = jnp.hstack([matrix, right])
    for i in range(len(matrix)):
        row = table[i] / table[i, i]
        table = (table - jnp.outer(table[:, i], row)).at[i].set(row)
    return table[:, len(matrix) :]
