"""The exploration schedules that `jaxlqr.exploration` exports, and how learners read them."""

import copy
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.learners.base import Epoch
from jaxlqr.model.basis import Basis, excitation


class Schedule(Node):
    """max(table[k] ratio^k + horizon_term / sqrt(tau[k]), floor) for epoch k from 0, which ends at tau[k].

    One formula covers every schedule, so a sweep over schedules compiles once.
    """

    def __init__(self, table: Any, ratio: float = 1.0, horizon_term: float = 0.0, floor: float = 0.0) -> None:
        self.table = np.atleast_1d(np.asarray(table, float))
        self.ratio, self.horizon_term, self.floor = ratio, horizon_term, floor
        self.basis_factor = 1.0

    def __call__(self, epoch: Epoch) -> Array:
        listed = jnp.asarray(self.table)[jnp.minimum(epoch.index, len(self.table) - 1)]
        shrinking = self.horizon_term * self.basis_factor / jnp.sqrt(epoch.end.astype(float))
        return jnp.maximum(listed * self.ratio ** epoch.index.astype(float) + shrinking, self.floor)

    def check(self, epochs: int) -> None:
        if 1 < len(self.table) < epochs:
            raise ValueError(f"exploration lists {len(self.table)} variances, but there are {epochs} epochs.")

    def __repr__(self) -> str:
        if self.horizon_term:
            return f"max({self.horizon_term:.4g} sqrt(dim / du / tau), {self.floor:.4g})"
        if self.ratio != 1:
            return f"geometric({self.table[0]:.4g}, {self.ratio:.4g})"
        return str(self.table.tolist() if len(self.table) > 1 else self.table[0])


def none() -> Schedule:
    """No exploration: logarithmic regret, if the excitation condition holds (the paper's Theorem 2)."""
    return Schedule(0.0)


def geometric(first: float = 1.0, ratio: float = 2**-0.5) -> Schedule:
    """first * ratio^(k-1) in epoch k = 1, 2, ... The defaults are the schedule of the paper's experiments."""
    return Schedule(_checks.number("first", first), _checks.number("ratio", ratio, positive=True, high=1))


def theorem1(distance: float = 0.0, gamma: float = 1.0, scale: float = 1.0) -> Schedule:
    """scale * max(sqrt(dim / du) / sqrt(tau[k]), gamma sqrt(distance)), as in the paper's Theorem 1.

    `distance` bounds the basis's error, and dim and du come from the learner's basis. The theorem
    takes unit noise; for a noise covariance of s I, pass scale = s.
    """
    scale = _checks.number("scale", scale, positive=True)
    floor = _checks.number("gamma", gamma) * math.sqrt(_checks.number("distance", distance, high=1))
    return Schedule(0.0, horizon_term=scale, floor=scale * floor)


def as_schedule(exploration: Any, basis: Basis) -> Schedule:
    """A schedule for this basis, from a schedule, one variance, or one variance for each epoch."""
    if isinstance(exploration, Schedule):
        schedule = copy.copy(exploration)
        schedule.basis_factor = math.sqrt(basis.dim / basis.du)
        return schedule
    if callable(exploration) or isinstance(exploration, str):
        raise ValueError("exploration must be variances or a schedule, such as jaxlqr.exploration.geometric().")
    variances = _checks.array("exploration", exploration)
    if variances.ndim > 1 or not variances.size or (variances < 0).any():
        raise ValueError("exploration must be one variance, or one for each epoch, and none may be negative.")
    return Schedule(variances)


def warm_up(basis: Basis, K0: np.ndarray) -> float:
    """The first epoch's variance for learners that later decide for themselves: 1, or 0 if K0 is enough."""
    return float(excitation(basis, K0) < 1e-6)
