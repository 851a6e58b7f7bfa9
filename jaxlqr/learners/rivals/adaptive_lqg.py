"""Certainty equivalence on a state-space model whose state is hidden."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import all_finite, no_derivative, select
from jaxlqr.learners.base import Learner, Trigger, checked_forgetting, with_past
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.exploration import Schedule, as_schedule
from jaxlqr.learners.traits import trigger_of
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import inverse
from jaxlqr.linalg.semidefinite import floored_cholesky
from jaxlqr.model.basis import Basis
from jaxlqr.model.basis_rows import of_outputs
from jaxlqr.model.history import History, Predictor
from jaxlqr.model.realisation import Target, realised, refined
from jaxlqr.model.statistics import Statistics, no_data, of_first

_NO_DERIVATIVE = (
    "AdaptiveLQG has no derivative, since its fit is a search that accepts or rejects each step. Differentiate "
    "CertaintyEquivalent in Basis.arx, or compare AdaptiveLQG's settings with jaxlqr.sweep."
)


class _LQGState(NamedTuple):
    data: Statistics  # for predicting the outputs
    predictor: Predictor
    gain: Array


class AdaptiveLQG(Learner):
    """For an `OutputPlant`: after each epoch, fit a state-space model to all data, and play its LQG controller.

    It fits an ARX model with the lags of its K0, and then the nearest Kalman filter of the given order. So too few lags
    bias it as they bias ARX. If the filter is unstable or the model has no controller, it keeps its last gain. It is a
    heuristic, with no guarantee.

    Args:
        order: the model's number of states. The lags must exceed it.
        K0: a gain on the history that stabilises the plant. For a stable plant, zeros do.
        exploration, state_bound, gain_bound, trigger, forgetting: as for `CertaintyEquivalent`. It must explore,
            since the LQG controller hides a part of the model.

    Example:
        >>> plant = jl.plants.rohrs()
        >>> learner = jl.AdaptiveLQG(3, K0=np.zeros((1, 15)), exploration=jl.exploration.geometric())  # 8 lags
        >>> result = jl.simulate(plant, learner, seeds=10, epochs=4)
        >>> (np.median(result.excess_cost, axis=0) / plant.optimal_cost).round(1)[[0, -1]].tolist()
        [3.5, 0.0]
    """

    static = ("order", "outputs")

    def __init__(
        self,
        order: int,
        K0: ArrayLike,
        exploration: Schedule | ArrayLike,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        trigger: Trigger | None = None,
        forgetting: float | None = None,
    ) -> None:
        super().__init__(K0, state_bound, gain_bound, trigger=trigger)
        self.order = _checks.integer("order", order, 1, self.K0.shape[1])
        self.exploration = as_schedule(exploration, Basis.full(self.order, len(self.K0)))
        self._forgetting = checked_forgetting(forgetting)
        self.outputs = 0  # until it meets its plant

    def _told_of_history(self, history: History | None) -> AdaptiveLQG:
        if history is None:
            raise ValueError(
                "AdaptiveLQG needs an OutputPlant, or a Controller that is given outputs=. For a state that is "
                "measured, use CertaintyEquivalent."
            )
        if history.lags <= self.order:
            raise ValueError(
                f"K0 has {history.lags} lags, which is too few for a model of order {self.order}. That takes at least "
                f"{self.order + 1}, and several times as many are better."
            )
        told = copy.copy(self)
        told.outputs = history.dy
        return told

    @property
    def _history(self) -> History:
        return History.of_gain("K0", self.K0.shape, self.outputs, len(self.K0))

    def check(self, epochs: int) -> None:
        self.exploration.check(1 if trigger_of(self) else epochs)

    def init(self, epoch: Epoch) -> tuple[_LQGState, Policy]:
        (du, dx), dy, n = self.K0.shape, self.outputs, self.order
        blank = Predictor(jnp.zeros((n, n)), jnp.zeros((n, dy + du)), jnp.zeros((dy, n)))
        state = _LQGState(of_first(no_data(dx, du), dy), blank, jnp.asarray(self.K0))
        return state, Policy(self.K0, self.exploration(epoch))

    def update(self, state: _LQGState, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[_LQGState, Policy]:
        history, data = self._history, with_past(self, state.data, of_first(statistics, self.outputs))
        data, given = no_derivative((data, epoch), _NO_DERIVATIVE)
        rows = given.fit(of_outputs(Basis.arx(history.dy, history.du, history.lags)), data)
        target = Target(rows, data.G, floored_cholesky(data.residual(rows), jnp.diag(data.V))[1])
        fresh = realised(target, history, self.order)
        is_better = (target.misfit(state.predictor) < target.misfit(fresh)) & state.predictor.C.any()
        predictor = refined(target, select(is_better, state.predictor, fresh))

        gain = _lqg_gain(predictor, given, history.lags)
        is_stable = all_finite(quick.lyapunov(predictor.loop, jnp.eye(self.order)))
        keeps = ~(is_stable & all_finite(gain)) if epoch.thorough else ~is_stable & all_finite(rows)
        gain, model = jnp.where(keeps, state.gain, gain), history.model(predictor.rows(history.lags))
        return _LQGState(data, predictor, gain), Policy(gain, self.exploration(epoch), model)


def _lqg_gain(predictor: Predictor, epoch: Epoch, lags: int) -> Array:
    loop, drive, C = predictor
    L, B = jnp.split(drive, [len(C)], axis=1)
    P = epoch.lqr(jnp.hstack([loop + L @ C, B]), block_diag(C.T @ epoch.Q[: len(C), : len(C)] @ C, epoch.R))[0]
    curvature = epoch.R + B.T @ P @ B
    return predictor.gain(-inverse(curvature, False) @ B.T @ P, lags, jnp.sqrt(jnp.diag(curvature)))[0]
