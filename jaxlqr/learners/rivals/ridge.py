"""What most learners of the field share: a ridge fit to all data, from which each picks its gain in its own way."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import Learner, Trigger, checked_forgetting, gain_for, with_past
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.exploration import Schedule, as_schedule
from jaxlqr.learners.rivals.estimate import Estimate
from jaxlqr.learners.traits import trigger_of
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics, no_data


class RidgeLearner(Learner):
    """Certainty equivalence on a ridge fit to all data, and the base class of the field's learners.

    Subclass it, and write `gain`. If that is not finite, the learner keeps its last gain, and does not abort.

    Args:
        basis, K0, exploration, state_bound, gain_bound, trigger, forgetting: as for `CertaintyEquivalent`.
        ridge, prior: the fit minimises the squared errors plus ridge * |[A B] - prior|^2. `prior` defaults to the
            basis's offset.

    Example:
        >>> class Damped(jl.RidgeLearner):
        ...     def gain(self, estimate, last, epoch, key):
        ...         return (last + epoch.try_lqr(estimate.model)[1]) / 2
        >>> learner = Damped(jl.Basis.full(1, 1), K0=-1, exploration=1)
        >>> jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains.round(1).ravel().tolist()
        [-1.0, -0.8, -0.7]
    """

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        exploration: Schedule | ArrayLike = 0.0,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        ridge: float = 1.0,
        prior: ArrayLike | None = None,
        trigger: Trigger | None = None,
        forgetting: float | None = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound, gain_bound, trigger=trigger)
        self.exploration = as_schedule(exploration, basis)
        self.ridge = _checks.number("ridge", ridge, positive=True)
        self._forgetting = checked_forgetting(forgetting)
        self.prior = _checks.matrix("prior", basis.offset if prior is None else prior, *basis.offset.shape)

    def gain(self, estimate: Estimate, last: Array, epoch: Epoch, key: Array) -> Array:
        """Choose the next gain. Here it is the LQR gain of the fit.

        Args:
            estimate: the `Estimate` from all data so far.
            last: the gain that has been played.
            epoch, key: as for `Learner.update`.

        Returns:
            The gain, of shape (du, dx).
        """
        return epoch.try_lqr(estimate.model)[1]

    def check(self, epochs: int) -> None:
        self.exploration.check(1 if trigger_of(self) else epochs)

    def init(self, epoch: Epoch) -> tuple[tuple[Statistics, Any], Policy]:
        return (no_data(self.basis.dx, self.basis.du), self.K0), Policy(self.K0, self.exploration(epoch))

    def update(
        self, state: tuple[Statistics, Array], statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[tuple[Statistics, Array], Policy]:
        data, last = with_past(self, state[0], statistics), state[1]
        estimate = Estimate.of(self.basis, data, self.prior, self.ridge)
        gain = self.gain(estimate, last, epoch, key)
        gain = jnp.where(jnp.isfinite(gain).all(), gain, last)
        return (data, gain), Policy(gain, self.exploration(epoch), estimate.model)
