"""The learner that does not learn."""

from __future__ import annotations

from jax import Array

from jaxlqr.learners.base import Learner
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.model.statistics import Statistics


class FixedGain(Learner):
    """Plays u = K0 x throughout. `FixedGain(plant.K)` is the zero line of regret.

    Args:
        K0, state_bound, gain_bound, trigger: as for `Learner`.

    Example:
        >>> plant = jl.Plant(1, 1)
        >>> result = jl.simulate(plant, jl.FixedGain(-1), seeds=10, epochs=3)
        >>> round(float(result.denoised_regret[:, -1].mean()) / 4096, 2), round(plant.cost(-1) - plant.optimal_cost, 2)
        (0.38, 0.38)
    """

    def init(self, epoch: Epoch) -> tuple[None, Policy]:
        return None, Policy(self.K0)

    def update(self, state: None, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[None, Policy]:
        return self.init(epoch)
