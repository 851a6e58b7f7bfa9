"""The learner that does not learn."""

from __future__ import annotations

from jax import Array

from jaxlqr.learners.base import Learner
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.model.statistics import Statistics


class FixedGain(Learner):
    """Plays u = K0 x throughout. `FixedGain(plant.K)` is the zero line of regret."""

    def init(self, epoch: Epoch) -> tuple[None, Policy]:
        return None, Policy(self.K0)

    def update(self, state: None, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[None, Policy]:
        return self.init(epoch)
