"""Recursive certainty equivalence: the indirect self-tuning regulator of Astrom and Wittenmark."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.learners.base import checked_forgetting, gain_for, takes_no
from jaxlqr.learners.stepwise import EPOCH_OPTIONS, StepLearner
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.semidefinite import safe_sqrt
from jaxlqr.model.basis import Basis, stored_form, weight_matrix

_MOST_SPREAD = 1e3  # times a weight's first spread, at which it is no longer forgotten
_HUGE = 1e100  # the trace at which P starts again


class RegulatorState(NamedTuple):
    weights: Array  # of the model's change from the prior
    spread: Array  # the inverse of the fit's normal matrix
    P: Array
    K: Array
    time: Array
    cost: Array  # diag(Q, R)


class SelfTuningRegulator(StepLearner):
    """After every step, it makes a step of recursive least squares, and one round of value iteration on that fit.

    After t steps the fit minimises, over the models M that differ from the prior by a matrix of the basis,

        sum of f^(t-s) |x[s+1] - M z[s]|^2  +  f^t |(M - prior) sqrt(diag(ridge))|^2

    for the forgetting factor f. The errors are weighted if the basis is. With H = diag(Q, R) + M'PM, it then takes
    K = -inv(H_uu) H_ux and P <- [I; K]' H [I; K]. P starts at Q.

    Two guards keep it finite. It stops forgetting a weight once the data and the ridge together know a thousandth as
    much of it as the ridge did at first. And if P grows without end, it starts again from Q and plays K0 for a step.

    Args:
        basis: the models that it considers.
        K0: a stabilising gain, which it plays while it waits and after an abort.
        exploration: the variance of the noise that it adds to the input: one number, or one for each input.
        state_bound: as for `StepLearner`.
        decay: the variance at step t = 1, 2, ... is exploration / t^decay.
        forgetting: f, such as 0.999. It needs lasting exploration.
        ridge: one number, or one for each state and input. It should be small against their variances.
        prior: by default the basis's offset.
        wait: the steps for which it learns, but plays K0. With a good prior, 0 will do.

    Example:
        >>> regulator = jl.SelfTuningRegulator(jl.Basis.full(1, 1), K0=-1, exploration=1, decay=0.5)
        >>> round(float(np.median(jl.simulate(jl.Plant(1, 1), regulator, seeds=10, epochs=3).gains[:, -1])), 1)
        -0.6
    """

    @takes_no(**EPOCH_OPTIONS)
    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        exploration: ArrayLike = 0.0,
        state_bound: ArrayLike = math.inf,
        *,
        decay: float = 0.0,
        forgetting: float | None = None,
        ridge: ArrayLike = 1e-3,
        prior: ArrayLike | None = None,
        wait: int = 1000,
    ) -> None:
        super().__init__(gain_for(basis, K0), state_bound)
        if callable(exploration) or isinstance(exploration, str | dict):
            raise ValueError("exploration must be one variance, or one for each input. To make it fade, pass decay.")
        self.basis, self.variance = basis, _one_or_each("exploration", exploration, basis.du, positive=False)
        self.decay, self.forgetting = _checks.number("decay", decay), checked_forgetting(forgetting)
        self.ridge = _one_or_each("ridge", ridge, basis.dx + basis.du, positive=True)
        self.prior = _checks.matrix("prior", basis.offset if prior is None else prior, *basis.offset.shape)
        self.wait = float(_checks.integer("wait", wait, 0))
        (kind, mask), xp = stored_form(basis), namespace(basis, ridge)
        # Where whole columns are unknown, all rows share one normal matrix.
        self.by_columns = kind == "columns" and basis.weighting is None
        if self.by_columns:
            self.first_spread = xp.diag(xp.where(mask[0], 1 / self.ridge, 0))
        else:
            self.span, self.whitener = basis.matrices, xp.linalg.cholesky(weight_matrix(basis)).T
            self.first_spread = xp.linalg.inv(xp.einsum("aij,j,bij->ab", self.span, self.ridge, self.span))

    def start(self, Q: Array, R: Array) -> RegulatorState:
        weights = jnp.zeros((len(self.first_spread), len(Q) if self.by_columns else 1))
        spread = jnp.asarray(self.first_spread + self.first_spread.T) / 2
        return RegulatorState(weights, spread, Q, jnp.asarray(self.K0), jnp.zeros(()), block_diag(Q, R))

    def gain(self, state: RegulatorState) -> Array:
        return state.K

    def act(self, state: RegulatorState, x: Array, noise: Array) -> Array:
        return state.K @ x + safe_sqrt(jnp.asarray(self.variance)) * (state.time + 1) ** (-self.decay / 2) * noise

    def observe(self, state: RegulatorState, x: Array, u: Array, following: Array) -> RegulatorState:
        z, dx = jnp.concatenate([x, u]), len(x)
        weights, spread = state.weights, state.spread
        if self.forgetting is not None:
            may_grow = jnp.diag(spread) < _MOST_SPREAD * jnp.diag(self.first_spread)
            growth = jnp.where(may_grow, self.forgetting**-0.5, 1)
            spread = spread * jnp.outer(growth, growth)
        for regressor, target in zip(*self._equations(z, following - self.prior @ z), strict=True):
            seen = spread @ regressor
            share = 1 / (1 + regressor @ seen)
            weights = weights + jnp.outer(seen, share * (target - regressor @ weights))
            spread = spread - share * jnp.outer(seen, seen)

        model = self._model(weights)
        H = state.cost + model.T @ state.P @ model
        K = -_unrolled_solve(H[dx:, dx:], H[dx:, :dx])
        P, time = lifted(K).T @ H @ lifted(K), state.time + 1
        is_sound = jnp.trace(P) < _HUGE
        P = jnp.where(is_sound, (P + P.T) / 2, state.cost[:dx, :dx])
        K = jnp.where(is_sound & (time >= self.wait), K, self.K0)
        return RegulatorState(weights, spread, P, K, time, state.cost)

    def record(self, state: RegulatorState) -> dict[str, Any]:
        return {"model": self._model(state.weights)}

    def _equations(self, z: Array, error: Array) -> tuple[Array, Array]:
        """A step's equations for the weights, as a row of regressors and a row of targets for each."""
        if self.by_columns:
            return z[None], error[None]
        return self.whitener @ (self.span @ z).T, (self.whitener @ error)[:, None]

    def _model(self, weights: Array) -> Array:
        return self.prior + (weights.T if self.by_columns else jnp.tensordot(weights[:, 0], self.span, 1))


def _one_or_each(name: str, given: ArrayLike, count: int, positive: bool) -> Any:
    """`count` checked numbers, from one number or from a list of that many."""
    values = _checks.array(name, given)
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number, or a list of {count}, but has shape {values.shape}.")
    xp = namespace(values)
    return xp.array([_checks.number(name, value, positive) for value in xp.broadcast_to(values, count)])


def _unrolled_solve(matrix: Array, right: Array) -> Array:
    """Solve a definite system by Gauss-Jordan elimination, which then needs no pivoting.

    Unlike `elimination.solve`, it never calls LAPACK, which would take the runs one at a time.
    """
    table = jnp.hstack([matrix, right])
    for i in range(len(matrix)):
        row = table[i] / table[i, i]
        table = (table - jnp.outer(table[:, i], row)).at[i].set(row)
    return table[:, len(matrix) :]
