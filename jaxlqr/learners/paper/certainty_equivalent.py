"""The paper's Algorithm 1."""

from __future__ import annotations

import math
import warnings

from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import Learner, Trigger, checked_forgetting, gain_for, with_past
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.exploration import Schedule, as_schedule
from jaxlqr.learners.traits import trigger_of
from jaxlqr.model.basis import Basis
from jaxlqr.model.statistics import Statistics, no_data, with_prior

_LAST = _checks.unsaid("last")


class CertaintyEquivalent(Learner):
    """The paper's Algorithm 1: after each epoch, fit the basis by least squares and play the fit's LQR gain.

    The defaults are the paper's: the last epoch's data alone, and no ridge.

    Args:
        basis: the models that it considers.
        K0: a stabilising gain, which it plays in the first epoch and after an abort.
        exploration: the variance of the noise that it adds to the input: one number, one for each epoch, a covariance
            matrix, or a schedule from `jaxlqr.exploration`.
        state_bound, gain_bound, trigger: as for `Learner`.
        data: "last" fits the last epoch's data, and "all" fits all so far.
        ridge, prior: add ridge * |[A B] - prior|^2 to the loss. `prior` defaults to the basis's offset.
        forgetting: a factor such as 0.999. It then fits all data, but at each update discounts the earlier ones by that
            factor for each step since the last. On a plant that changes, give it a periodic trigger too.

    Example:
        >>> learner = jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0=-1, exploration=jl.exploration.geometric())
        >>> jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=3).gains.round(1).ravel().tolist()
        [-1.0, -0.6, -0.6]
    """

    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        exploration: Schedule | ArrayLike = 0.0,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        data: str = _LAST,
        ridge: float = 0.0,
        prior: ArrayLike | None = None,
        trigger: Trigger | None = None,
        forgetting: float | None = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound, trigger=trigger)
        self.exploration = as_schedule(exploration, basis)
        self.data = str(_checks.choice("data", data, ("last", "all"))) if forgetting is None else _all_data(data)
        self._forgetting = checked_forgetting(forgetting)
        self.ridge = _checks.number("ridge", ridge)
        self.prior = _checks.matrix("prior", basis.offset if prior is None else prior, *basis.offset.shape)

    def check(self, epochs: int) -> None:
        self.exploration.check(1 if trigger_of(self) else epochs)

    def init(self, epoch: Epoch) -> tuple[Statistics | None, Policy]:
        past = no_data(self.basis.dx, self.basis.du) if self.data == "all" else None
        return past, Policy(self.K0, self.exploration(epoch))

    def update(
        self, state: Statistics | None, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[Statistics | None, Policy]:
        if state is not None:
            state = statistics = with_past(self, state, statistics)
        model = epoch.fit(self.basis, with_prior(statistics, self.prior, self.ridge))
        believed = self._belief(model, statistics, epoch, key)
        return state, Policy(epoch.lqr(believed)[1], self.exploration(epoch), model)

    def _belief(self, model: Array, statistics: Statistics, epoch: Epoch, key: Array) -> Array:
        """The model to act on."""
        return model


def _all_data(given: str) -> str:
    if _checks.choice("data", given, ("last", "all")) == "last" and given is not _LAST:
        message = 'forgetting discounts the earlier epochs, so it fits all data, and data="last" is overruled.'
        warnings.warn(f"{message} Leave out one of the two.", stacklevel=3)
    return "all"
