"""A learner with no number to set, which does the same in any units."""

import math

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr._tracing import no_derivative
from jaxlqr.learners.base import Epoch, Learner, Policy, Trigger, gain_for
from jaxlqr.learners.caution import Memory, act, take_in
from jaxlqr.learners.posterior import check_size, posterior
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics

_NO_DERIVATIVE = (
    "SelfTuning has no derivative, since it picks its prior, its step and its exploration from lists. It has "
    "nothing to tune either. Differentiate CertaintyEquivalent."
)


class SelfTuning(Learner):
    """Learns with nothing to tune: it measures before it explores, and plays only gains that it is sure of.

    The first epoch plays K0 alone, and measures the noise and the cost. After each epoch it fits all data as
    `Hedged` does, so it outgrows a wrong basis. It moves toward the fit's gain as far as the posterior says is
    stable. It explores for the share of the cost that pays, at most a tenth, with a covariance shaped like
    (R + B'PB)^-1. This is a heuristic, with no regret guarantee.
    """

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        state_bound: float = math.inf,
        gain_bound: float = math.inf,
        *,
        trigger: Trigger | None = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound, trigger=trigger)
        check_size("SelfTuning", basis)

    def init(self, epoch: Epoch) -> tuple[Memory, Policy]:
        return Memory.of(self.K0), Policy(self.K0, jnp.zeros_like(epoch.R))

    def update(self, state: Memory, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Memory, Policy]:
        given = no_derivative((state, statistics, epoch, self.basis, self.K0), _NO_DERIVATIVE)
        state, statistics, epoch, basis, K0 = given
        seen = take_in(state, statistics, epoch, K0)
        belief, wary = posterior(seen.with_faint_prior(), basis, unit_free=True)
        root = belief.root()
        return act(seen, belief, root, root if wary is belief else wary.root(), epoch, key, K0, self.gain_bound)
