"""A learner that fits an unknown force as a weighted sum of features, and cancels it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import Learner, Trigger, checked_forgetting, with_past
from jaxlqr.learners.cancelling.force_fit import fit_force
from jaxlqr.learners.cancelling.holding_back import safe_weights
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.exploration import Schedule, as_schedule, geometric
from jaxlqr.learners.traits import PLAYS_FEATURES, feature_count, trigger_of
from jaxlqr.model.basis import Basis
from jaxlqr.model.features import Features, check_features
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant
from jaxlqr.model.statistics import Statistics, no_data

_FIRST_EPOCHS_SHARE = 0.01  # how much the first epoch's data count, once there are later data


class CancellingState(NamedTuple):
    past: Statistics
    weights: Array


class Cancelling(Learner):
    """Plays u = K x - weights @ features(x), with the weights fitted to the force and K the model's LQR gain.

    The first epoch plays K0, and cancels the mean of the features' prior if they have one. After each epoch it takes
    the weights' posterior mean. Without a prior it shrinks them a little toward 0, whatever the features' units. While
    their error could make the state run away, it holds back what they would do far from the data.
    `Result.records["weights"]` holds them.

    Args:
        features: a `Features`.
        model: the known [A B], or a `Plant`; or a `Basis` in which to learn it.
        K0: a gain that stabilises the linear part.
        exploration: as for `CertaintyEquivalent`. By default there is none if the model is known, and
            `exploration.geometric()` if not.
        state_bound, gain_bound, trigger: as for any `Learner`. After an abort it plays K0, and cancels nothing.
        data: "all" fits all data so far, and "last" the last epoch's.
        forgetting: as for `CertaintyEquivalent`, for a force that changes.

    Example:
        >>> plant = jl.Plant(1, 1, noise_cov=1e-4)
        >>> loaded = jl.DisturbedPlant(plant, lambda x, load: load + 0 * x, params=3.0)
        >>> learner = jl.Cancelling(jl.Features.polynomial(1, 0), plant, plant.K)
        >>> jl.simulate(loaded, learner, seeds=1, epochs=2).records["weights"][0, -1].round(2).tolist()
        [[3.0]]
    """

    def __init__(
        self,
        features: Features,
        model: ArrayLike | Plant | Basis,
        K0: ArrayLike,
        exploration: Schedule | ArrayLike | None = None,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        data: str = "all",
        trigger: Trigger | None = None,
        forgetting: float | None = None,
    ) -> None:
        _checks.instance("features", features, Features)
        self.features, self.unknown = features, model if isinstance(model, Basis) else None
        self.model = model.offset if isinstance(model, Basis) else known_model(model)
        dx, du = len(self.model), self.model.shape[1] - len(self.model)
        super().__init__(_checks.matrix("K0", K0, du, dx), state_bound, gain_bound, trigger=trigger)
        check_features(features, dx, du)
        if exploration is None:
            exploration = geometric() if self.unknown else 0.0
        self.exploration = as_schedule(exploration, self.unknown or Basis.full(dx, du))
        self.data, self._forgetting = _checks.choice("data", data, ("last", "all")), checked_forgetting(forgetting)
        if data == "last" and forgetting is not None:
            raise ValueError(
                'forgetting discounts the earlier epochs, which data="last" leaves out. Use one of the two.'
            )

    def check(self, epochs: int) -> None:
        self.exploration.check(1 if trigger_of(self) else epochs)

    def init(self, epoch: Epoch) -> tuple[CancellingState, Policy]:
        (du, dx), count, weights = self.K0.shape, feature_count(self), self._first_weights()
        policy = Policy(jnp.hstack([self.K0, -weights]), self.exploration(epoch))
        return CancellingState(no_data(dx, du + count), weights), policy

    def update(
        self, state: CancellingState, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[CancellingState, Policy]:
        data = with_past(self, state.past, statistics) if self.data == "all" else statistics
        fit = fit_force(data, self.model, self.unknown, self.features.prior, state.weights)
        # The force held the first epoch's states elsewhere, where imperfect features need other weights.
        past = data.faded(jnp.where(state.past.steps == 0, _FIRST_EPOCHS_SHARE, 1))
        K = epoch.lqr(fit.model)[1]
        weights = safe_weights(self.features, fit, self._first_weights(), K, data)
        return CancellingState(past, weights), Policy(jnp.hstack([K, -weights]), self.exploration(epoch), fit.model)

    def _first_weights(self) -> Array:
        prior = self.features.prior
        return jnp.zeros((len(self.K0), feature_count(self))) if prior is None else jnp.asarray(prior[0])

    def record(self, state: CancellingState) -> dict[str, Any]:
        return {"weights": state.weights}


def known_model(model: Any) -> np.ndarray:
    """[A B], from itself or from a plant."""
    if isinstance(model, OutputPlant):
        raise ValueError(f"Cancelling {PLAYS_FEATURES}")
    return _checks.model(model.model if isinstance(model, Plant) else model)
