"""The exploration schedules that `jaxlqr.exploration` exports, and how learners read them."""

from __future__ import annotations

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.learners.epoch import Epoch
from jaxlqr.linalg.semidefinite import safe_sqrt
from jaxlqr.model.basis import Basis
from jaxlqr.model.subspaces import excitation


class Schedule(Node):
    """max(table[k] ratio^k + horizon_term / sqrt(tau[k]), floor) for epoch k from 0, which ends at tau[k].

    One formula covers every schedule, so a sweep over schedules compiles once. An entry of the table is one
    variance; or, where there is no other term, one for each input or a covariance matrix.
    """

    def __init__(self, table: Any, ratio: float = 1.0, horizon_term: float = 0.0, floor: float = 0.0) -> None:
        xp = namespace(table)
        self.table = xp.atleast_1d(xp.asarray(table, float))
        self.ratio, self.horizon_term, self.floor = ratio, horizon_term, floor
        self.basis_factor = 1.0

    def __call__(self, epoch: Epoch) -> Array:
        listed = jnp.asarray(self.table)[jnp.minimum(epoch.index, len(self.table) - 1)]
        variance = listed * self.ratio ** epoch.index.astype(float)
        if variance.ndim:
            return variance
        return jnp.maximum(
            variance + self.horizon_term * self.basis_factor / jnp.sqrt(epoch.end.astype(float)), self.floor
        )

    def largest(self, first_epoch: int) -> np.ndarray:
        """The schedule's greatest variance, found on the host."""
        if self.table.ndim > 1:
            return np.asarray(self.table[0])
        return np.maximum(np.max(self.table) + self.horizon_term * self.basis_factor / first_epoch**0.5, self.floor)

    def check(self, epochs: int) -> None:
        if 1 < len(self.table) < epochs:
            raise ValueError(f"exploration lists {len(self.table)} variances, but there are {epochs} epochs.")

    def __repr__(self) -> str:
        if is_traced(self):
            return "Schedule(traced)"
        if self.table.ndim > 1:
            return f"geometric({self.table[0].round(4).tolist()}, {self.ratio:.4g})"
        if self.horizon_term:
            return f"max({self.horizon_term:.4g} sqrt(dim / du / tau), {self.floor:.4g})"
        if self.ratio != 1:
            return f"geometric({self.table[0]:.4g}, {self.ratio:.4g})"
        return str(self.table.tolist() if len(self.table) > 1 else self.table[0])


class Burst(Schedule):
    def __init__(self, table: Any, steps: int) -> None:
        super().__init__(table)
        self.steps = steps

    def __call__(self, epoch: Epoch) -> Array:
        return jnp.where(epoch.start < self.steps, super().__call__(epoch), 0)

    def __repr__(self) -> str:
        return f"burst({super().__repr__()}, {self.steps})"


def burst(variance: ArrayLike, steps: int) -> Schedule:
    """Exploration in the first epochs only.

    A policy changes only at an update. So for a sharp end, pass also_at=steps to `triggers.determinant`.

    Args:
        variance: one number, one for each input, or a covariance matrix.
        steps: the epochs that begin within so many steps explore.

    Returns:
        A schedule, for a learner's `exploration`.

    Example:
        >>> jl.exploration.burst(variance=4, steps=35)
        burst(4.0, 35)
    """
    return Burst(geometric(variance, 1.0).table, _checks.integer("steps", steps))


def none() -> Schedule:
    """No exploration. Regret is logarithmic if the gain alone excites the basis (the paper's Theorem 2).

    Returns:
        A schedule, for a learner's `exploration`.

    Example:
        >>> jl.CertaintyEquivalent(jl.Basis.known_B([[1]]), K0=-1, exploration=jl.exploration.none()).exploration
        0.0
    """
    return Schedule(0.0)


def geometric(first: ArrayLike = 1.0, ratio: float = 2**-0.5) -> Schedule:
    """A variance of first * ratio^(k-1) in epoch k = 1, 2, ... The defaults are those of the paper's experiments.

    Args:
        first: one variance, one for each input, or a covariance matrix.
        ratio: from one epoch to the next. With 1, the variance stays as it is.

    Returns:
        A schedule, for a learner's `exploration`.

    Example:
        >>> jl.exploration.geometric(first=[0.1, 4], ratio=0.5)
        geometric([0.1, 4.0], 0.5)
    """
    ratio, given = _checks.number("ratio", ratio, positive=True, high=1), _checks.array("first", first)
    if given.ndim == 0:
        return Schedule(_explores(_checks.number("first", first)), ratio)
    if given.ndim == 1:
        return Schedule(_variances("first", given)[None], ratio)
    return Schedule(_explores(_checks.semidefinite("first", given, len(given)))[None], ratio)


def theorem1(distance: float = 0.0, gamma: float = 1.0, scale: float = 1.0) -> Schedule:
    """The schedule of the paper's Theorem 1, for an epoch that ends at step tau.

        scale * max(sqrt(dim / du) / sqrt(tau), gamma sqrt(distance))

    dim and du come from the learner's basis.

    Args:
        distance: a bound on the basis's error.
        gamma: the weight of that error.
        scale: the theorem takes unit noise. For a noise covariance of s I, pass s.

    Returns:
        A schedule, for a learner's `exploration`.

    Example:
        >>> jl.exploration.theorem1(distance=0.04)
        max(1 sqrt(dim / du / tau), 0.2)
    """
    scale = _checks.number("scale", scale, positive=True)
    distance = _checks.number("distance", distance, high=1)
    floor = _checks.number("gamma", gamma) * (safe_sqrt if is_traced(distance) else math.sqrt)(distance)
    return Schedule(0.0, horizon_term=scale, floor=scale * floor)


def as_schedule(exploration: Any, basis: Basis) -> Schedule:
    """A schedule for this basis, from a schedule, one variance, one for each epoch, or a covariance matrix."""
    if isinstance(exploration, Schedule):
        if exploration.table.shape[1:] not in ((), (basis.du,), (basis.du, basis.du)):
            raise ValueError(f"exploration has variances for {exploration.table.shape[1]} inputs, not {basis.du}.")
        schedule = copy.copy(exploration)
        schedule.basis_factor = math.sqrt(basis.dim / basis.du)
        return schedule
    if callable(exploration) or isinstance(exploration, str):
        raise ValueError("exploration must be variances or a schedule, such as jaxlqr.exploration.geometric().")
    given = _checks.array("exploration", exploration)
    if given.shape == (basis.du, basis.du):
        return Schedule(_explores(_checks.semidefinite("exploration", given, basis.du))[None])
    if given.ndim > 1:
        raise ValueError(
            f"exploration must be one variance, one for each epoch, or a {basis.du}-by-{basis.du} covariance matrix, "
            f"but has shape {given.shape}. For one variance for each input, pass a diagonal matrix."
        )
    return Schedule(_variances("exploration", given))


def _variances(name: str, given: Any) -> Any:
    if not given.size or (not is_traced(given) and (given < 0).any()):
        raise ValueError(f"{name} must hold at least one variance, and none may be negative.")
    return _explores(_checks.nan_unless(given >= 0, given)) if is_traced(given) else given


def _explores(variances: Any) -> Any:
    return _differentiable_unless_zero(variances) if is_traced(variances) else variances


@jax.custom_jvp
def _differentiable_unless_zero(variances: Array) -> Array:
    return variances


@_differentiable_unless_zero.defjvp
def _tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    explores = (primals[0] != 0).any()
    if not is_traced(explores) and not explores:
        raise ValueError(
            "Regret has no derivative with respect to an exploration of 0, since the input noise is the square root "
            "of the variance. Start from a positive variance, and tune its logarithm."
        )
    return primals[0], tangents[0] * _checks.nan_unless(explores, 1.0)


def first_variance_for(basis: Basis, K0: np.ndarray) -> Any:
    """The first epoch's variance for learners that later decide for themselves: 1, or 0 if K0 is enough.

    Noise does not reach all of a history, so K0 cannot be counted on there.
    """
    if basis.lags:
        return 1.0
    return namespace(basis, K0).where(excitation(basis, K0) < 1e-6, 1.0, 0.0)
