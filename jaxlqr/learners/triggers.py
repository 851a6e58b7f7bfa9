"""The rules that `jaxlqr.triggers` exports: each says after which steps a learner updates."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.compiling.libraries import jax_is_chosen
from jaxlqr.kernels.control_flow import on_cpu
from jaxlqr.learners.base import Trigger
from jaxlqr.linalg import lapack
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.basis_rows import of_outputs
from jaxlqr.model.kinds import NEVER


def first_after(time: Array, times: Any) -> Array:
    """The first of these times that is later; or NEVER."""
    return jnp.where(times > time, times, NEVER).min()


class Timetable(Trigger):
    """A trigger that does not look at the data, so that `expected_end` is exact and no step need be watched."""

    def is_due(self, state: Any, time: Array, since: Array) -> Array:
        return time >= self.next_after(time - since)

    @property
    def _watches(self) -> bool:
        return False

    def _due_at(self, state: Any, updated_at: Array) -> Array:
        return self.next_after(updated_at)

    def next_after(self, time: Array) -> Array:
        raise NotImplementedError

    def times_before(self, horizon: int) -> np.ndarray:
        """Those of all its updates, if its numbers are not traced."""
        raise NotImplementedError

    def expected_end(self, time: Array) -> Array:
        following = self.next_after(time)
        return jnp.where(following < NEVER, following, super().expected_end(time))


class Periodic(Timetable):
    def __init__(self, period: int) -> None:
        self.period = period

    def next_after(self, time: Array) -> Array:
        return time + self.period

    def times_before(self, horizon: int) -> np.ndarray:
        _checks.fits_in_memory("The list of updates", 32 * (horizon // int(self.period)), "Use a longer period.")
        return np.arange(int(self.period), horizon, int(self.period))


class Listed(Timetable):
    def __init__(self, times: np.ndarray) -> None:
        self.times = times

    def next_after(self, time: Array) -> Array:
        return first_after(time, self.times)

    def times_before(self, horizon: int) -> np.ndarray:
        times = np.asarray(self.times)
        return times[times < horizon]


class Determinant(Trigger):
    """The trigger of `determinant`.

    Its state is a root of V^-1, the regressors' patterns, and the growth of log det V.
    """

    def __init__(self, growth: Any, dwell: int, max_dwell: int, also_at: int, ridge: Any) -> None:
        self.growth, self.dwell, self.max_dwell, self.also_at, self.ridge = growth, dwell, max_dwell, also_at, ridge

    def init(self, learner: Any) -> tuple[Array, Array | None, Array]:
        own = getattr(learner, "ridge", 0.0)
        ridge = self.ridge if self.ridge is not None else jnp.where(own > 0, own, 1.0)
        basis = getattr(learner, "basis", None)
        if not isinstance(basis, Basis) or (basis := of_outputs(basis)).dim == basis.offset.size:
            return jnp.eye(sum(learner.K0.shape)) / jnp.sqrt(ridge), None, jnp.zeros(())
        patterns = cholesky(jnp.asarray(weight_matrix(basis)))[0].T[None] @ basis.matrices
        flat = patterns.reshape(basis.dim, -1)
        return cholesky(ridge * flat @ flat.T)[1].T, patterns, jnp.zeros(())

    def observe(self, state: Any, x: Array, u: Array, following: Array) -> Any:
        """Potter's update, which unlike Sherman and Morrison's stays definite when the state explodes."""
        (root, patterns, grown), z = state, jnp.concatenate([x, u])
        regressors = z[None] if patterns is None else jnp.sum(patterns * z[None, None], axis=2).T
        if len(regressors) > 1 and jax_is_chosen() and not on_cpu():  # at once, or each would launch four kernels
            root, growth = lapack.with_rows(root, regressors)
            return root, patterns, grown + growth / len(regressors)
        for regressor in regressors:
            seen = jnp.sum(root * regressor[:, None], axis=0)
            ratio = 1 + jnp.sum(seen * seen)
            root = root - jnp.outer(jnp.sum(root * seen[None], axis=1), seen / (ratio + jnp.sqrt(ratio)))
            grown = grown + jnp.log(ratio) / len(regressors)
        return root, patterns, grown

    def is_due(self, state: Any, time: Array, since: Array) -> Array:
        return ((state[2] > self.growth) & (since >= self.dwell)) | (since >= self.max_dwell) | (time == self.also_at)

    def reset(self, state: Any) -> Any:
        return *state[:2], jnp.zeros(())


def determinant(
    factor: float = 2.0,
    dwell: int = 0,
    max_dwell: int | None = None,
    *,
    also_at: int | None = None,
    ridge: float | None = None,
) -> Trigger:
    """Update once det V has grown by a factor since the last update, with V = ridge I + sum z z'.

    For a basis that is not full, log det V is log det(Phi' (V kron I) Phi) / dx.

    Args:
        factor: that growth.
        dwell: the fewest steps between two updates.
        max_dwell: the most.
        also_at: a step after which it updates in any case.
        ridge: by default the learner's, or 1 if that has none.

    Returns:
        A `Trigger`, for a learner's `trigger`.

    Example:
        >>> learner = jl.FixedGain(-1, trigger=jl.triggers.determinant(factor=2))
        >>> jl.simulate(jl.Plant(1, 1), learner, seeds=1, horizon=100).records["updates"].item()
        6.0
    """
    factor = _checks.number("factor", factor)
    if not is_traced(factor) and factor < 1:
        raise ValueError(f"factor must be at least 1, but is {factor!r}.")
    growth = namespace(factor).log(factor)
    dwell = _checks.integer("dwell", dwell, 0, NEVER)
    most = NEVER if max_dwell is None else _checks.integer("max_dwell", max_dwell, max(dwell, 1), NEVER)
    extra = NEVER if also_at is None else _checks.integer("also_at", also_at, 1, NEVER)
    return Determinant(growth, dwell, most, extra, None if ridge is None else _checks.number("ridge", ridge, True))


def periodic(period: int) -> Trigger:
    """Update at a fixed interval.

    Args:
        period: the steps between two updates.

    Returns:
        A `Trigger`, for a learner's `trigger`.

    Example:
        >>> learner = jl.FixedGain(-1, trigger=jl.triggers.periodic(30))
        >>> jl.simulate(jl.Plant(1, 1), learner, seeds=1, horizon=100).records["updates"].item()
        3.0
    """
    return Periodic(_checks.integer("period", period, 1, NEVER))


def every_step() -> Trigger:
    """Update after each step.

    Returns:
        A `Trigger`, for a learner's `trigger`.

    Example:
        >>> learner = jl.FixedGain(-1, trigger=jl.triggers.every_step())
        >>> jl.simulate(jl.Plant(1, 1), learner, seeds=1, horizon=100).records["updates"].item()
        100.0
    """
    return Periodic(1)


def at(times: ArrayLike) -> Trigger:
    """Update at given times.

    Args:
        times: the numbers of steps after which to update, in increasing order.

    Returns:
        A `Trigger`, for a learner's `trigger`.

    Example:
        >>> learner = jl.FixedGain(-1, trigger=jl.triggers.at([10, 50, 200]))
        >>> jl.simulate(jl.Plant(1, 1), learner, seeds=1, horizon=100).records["updates"].item()
        2.0
    """
    given = _checks.array("times", times)
    _checks.concrete("times", given)
    if given.ndim != 1 or not given.size or (given % 1).any() or (np.diff(given, prepend=0) <= 0).any():
        raise ValueError("times must be a list of whole numbers from 1 on that increase strictly.")
    return Listed(np.minimum(given, NEVER).astype(np.int64))
