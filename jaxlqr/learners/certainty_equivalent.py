"""The paper's Algorithm 1."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlqr import _checks
from jaxlqr.learners.base import Epoch, Learner, Policy, gain_for
from jaxlqr.learners.exploration import as_schedule
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics


def no_data(dx: int, du: int) -> Statistics:
    dz = dx + du
    return Statistics(jnp.zeros((dz, dz)), jnp.zeros((dx, dz)), jnp.zeros((dx, dx)), jnp.zeros(()))


def with_prior(statistics: Statistics, prior: Any, ridge: Any) -> Statistics:
    """Statistics whose least-squares loss has ridge * |model - prior|^2 added."""
    G, Y, V, steps = statistics
    return Statistics(G + ridge * jnp.eye(len(G)), Y + ridge * prior, V + ridge * prior @ prior.T, steps)


class CertaintyEquivalent(Learner):
    """After each epoch, fit the basis's weights by least squares and play the fit's LQR gain.

    `exploration` is one variance, one for each epoch, or a schedule from `jaxlqr.exploration`. The
    defaults are the paper's: the last epoch's data alone, and no ridge. `data="all"` fits all data so
    far, and `ridge` adds ridge * |[A B] - prior|^2 to the loss, where `prior` defaults to the offset.
    """

    def __init__(
        self,
        basis: Basis,
        K0: Any,
        exploration: Any = 0.0,
        state_bound: float = math.inf,
        gain_bound: float = math.inf,
        *,
        data: str = "last",
        ridge: float = 0.0,
        prior: Any = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound)
        self.exploration = as_schedule(exploration, basis)
        self.data = _checks.choice("data", data, ("last", "all"))
        self.ridge = _checks.number("ridge", ridge)
        self.prior = _checks.matrix("prior", basis.offset if prior is None else prior, *basis.offset.shape)

    def check(self, epochs: int) -> None:
        self.exploration.check(epochs)

    def init(self, epoch: Epoch) -> tuple[Statistics | None, Policy]:
        past = no_data(self.basis.dx, self.basis.du) if self.data == "all" else None
        return past, Policy(self.K0, self.exploration(epoch))

    def update(
        self, state: Statistics | None, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[Statistics | None, Policy]:
        if state is not None:
            state = statistics = state.merge(statistics)
        model = epoch.fit(self.basis, with_prior(statistics, self.prior, self.ridge))
        return state, Policy(epoch.lqr(model)[1], self.exploration(epoch), model)
