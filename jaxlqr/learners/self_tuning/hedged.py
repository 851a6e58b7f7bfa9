"""A learner that keeps a basis's early advantage, and outgrows the basis if it is wrong."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import namespace, no_derivative
from jaxlqr.learners.base import Learner, Trigger, gain_for, takes_no
from jaxlqr.learners.beliefs.posterior import check_size, posterior
from jaxlqr.learners.beliefs.value_of_data import DOUBT, best_share, length_of, sensitivity_of
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.exploration import first_variance_for
from jaxlqr.linalg.lapack import eigh
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics, no_data

WHY_NOT_FORGETTING = (
    "It trusts a model, and explores less, as its data add up. On a plant that changes, wrap it in Restarting."
)
_PROBE = 0.1  # the least default variance of the first epoch
_BOLDNESS = 0.1  # a gain in doubt is played all the same if it loses under this share of what the last seems to
_NO_DERIVATIVE = (
    "Hedged has no derivative, since it picks its prior and its exploration from lists. Differentiate "
    "CertaintyEquivalent, or compare Hedged's settings with jaxlqr.sweep."
)


class Hedged(Learner):
    """A learner that keeps a basis's early advantage, and outgrows it if it is wrong. It is a heuristic.

    It fits all data so far with a prior that ties the model to the basis, as loosely as the data's misfit suggests.
    From the posterior it estimates what its gain loses to K*, and it picks the exploration that minimises that loss
    plus exploring's own cost. While the loss may be large, it keeps its last gain.

    Args:
        basis: the models that it expects, of up to 600 entries.
        K0, state_bound, gain_bound, trigger: as for `Learner`.
        first_variance: the first epoch's exploration: by default 1, or 0.1 if K0 alone excites the basis. Those suit
            inputs of order 1. Without any, an error that K0 does not reveal can make the first new gain unstable.

    Example:
        >>> wrong = jl.Basis.known_B([[2]])  # the true B is 1, and the best gain -0.618
        >>> result = jl.simulate(jl.Plant(1, 1), jl.Hedged(wrong, K0=-1), seeds=10, epochs=4)
        >>> round(float(np.median(result.gains[:, -1])), 1)
        -0.6
    """

    @takes_no(forgetting=WHY_NOT_FORGETTING)
    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        first_variance: float | None = None,
        trigger: Trigger | None = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound, trigger=trigger)
        check_size("Hedged", basis)
        if first_variance is None:
            first_variance = namespace(basis, K0).maximum(first_variance_for(basis, self.K0), _PROBE)
        self.first_variance = _checks.number("first_variance", first_variance)

    def init(self, epoch: Epoch) -> tuple[tuple[Statistics, Any], Policy]:
        return (no_data(self.basis.dx, self.basis.du), self.K0), Policy(self.K0, self.first_variance)

    def update(
        self, state: tuple[Statistics, Array], statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[tuple[Statistics, Array], Policy]:
        data, last_gain, basis = no_derivative((state[0].merge(statistics), state[1], self.basis), _NO_DERIVATIVE)
        epoch = no_derivative(epoch, _NO_DERIVATIVE)
        belief = posterior(data, basis, unit_free=basis.weighting is not None)
        P, K = epoch.lqr(belief.model)
        dx, length = len(P), length_of(epoch)
        B = belief.model[:, dx:]
        curvature, cost = epoch.R + B.T @ P @ B, jnp.sum(P * belief.noise_cov)
        sensitivity = sensitivity_of(belief, P, K, curvature)

        loss = jnp.sum((sensitivity @ belief.root()) ** 2)
        # Keeping a poor gain has its price too, and justifies a bolder step.
        states, gap = statistics.G[:dx, :dx] / statistics.steps, last_gain - K
        doubt = jnp.maximum(DOUBT * cost, _BOLDNESS * jnp.sum(curvature @ gap @ states * gap))
        trusted = (loss <= doubt) & (eigh(K @ K.T)[0][-1] < self.gain_bound**2)
        gain = jnp.where(trusted, K, last_gain)

        whole = cost / jnp.trace(curvature)  # the variance that would cost as much as the noise
        probe = jnp.sqrt(whole) * jnp.eye(len(K))
        variance = whole * best_share(belief, sensitivity, gain, states, length, cost, probe)

        if epoch.thorough:  # the estimate really has no gain: keep the last, and explore as at the start
            variance = jnp.where(
                jnp.isfinite(loss), variance, jnp.trace(belief.noise_cov) / jnp.maximum(jnp.sum(B**2), 1e-3)
            )
        else:
            gain = jnp.where(jnp.isfinite(loss), gain, jnp.nan)
        return (data, gain), Policy(gain, variance, belief.model)
