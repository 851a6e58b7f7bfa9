"""What `SelfTuning` may spend on exploring, so that its regret stays near that of keeping K0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.learners.beliefs.safe_step import deviations_for, is_robustly_stable
from jaxlqr.learners.beliefs.value_of_data import length_of
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.self_tuning.probing import FittedLoop
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import lifted
from jaxlqr.model.statistics import Statistics

_CREDIT = 0.06  # of T J*: how far its regret may run ahead of that of keeping K0
_LEAST = 0.01  # of J*, that exploring may always add
_AMPLE = 2.7  # times the deviations that make a gain sure, to which an investment measures B
# The most that an investment may cost, over what the gain would save in as many steps. The next epoch has twice those.
_REPAID = 1.3


class Budget(NamedTuple):
    """What a step costs under each gain, and how far the regret has run ahead of K0's."""

    behind: Array  # the regret so far, less that of keeping K0
    # These are for a step:
    of_K0: Array
    of_gain: Array  # that the coming epoch plays
    least: Array  # that the model allows
    loss: Array  # what the model's own gain is expected to lose. The model promises too much by about as much

    def affordable(self, epoch: Epoch) -> Array:
        """What exploring may add in this epoch, as a share of the cost.

        Savings are guesses, and count by half. Epoch 2 may use epoch 3's credit.
        """
        best = jnp.fmin(self.least + jnp.minimum(self.loss, self.least / 2), self.of_K0)
        horizon = jnp.where(epoch.index == 1, 2 * epoch.end, epoch.end).astype(float)
        credit = _CREDIT * best * horizon - jnp.maximum(self.behind, self.behind / 2)
        saving = jnp.maximum(self.of_K0 - self.of_gain, 0)
        return jnp.fmax(credit / length_of(epoch) + saving / 2, _LEAST * best) / self.of_gain

    def investment(self, epoch: Epoch) -> Array:
        """The share at which the second epoch would measure B well; 0 if the third could not repay it."""
        energy = len(epoch.R) * (_AMPLE * deviations_for(len(epoch.Q))) ** 2 * self.of_K0
        needed, promised = (energy - self.behind) / length_of(epoch), self.of_gain - self.least - self.loss
        return jnp.where((epoch.index == 1) & (needed <= _REPAID * promised), needed / self.of_gain, 0)


def would_allow_step(
    belief: Belief,
    data: Statistics,
    loop: FittedLoop,
    gain: Array,
    variance: Array,
    start: Array,
    step: Array,
    epoch: Epoch,
) -> Array:
    """Whether a good part of the step from `start` would be safe, after an epoch of this gain and exploration."""
    explored = jnp.pad(variance, (len(epoch.Q), 0))
    states = loop.states + quick.lyapunov(loop.matrix.T, belief.model @ explored @ belief.model.T)
    later = belief.after(data.G + length_of(epoch) * (lifted(gain) @ states @ lifted(gain).T + explored))
    tries = start[None] + np.array([1 / 2, 1 / 4, 1 / 8])[:, None, None] * step[None]
    return jax.vmap(lambda K: is_robustly_stable(later, data.steps + length_of(epoch), K))(tries).any()
