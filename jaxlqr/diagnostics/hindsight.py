"""The best fixed gain for a plant whose signal is known."""

from __future__ import annotations

import numpy as np
import scipy.optimize

from jaxlqr import _checks
from jaxlqr.learners.paper.fixed_gain import FixedGain
from jaxlqr.linalg import host
from jaxlqr.model.costs import cost_to_go, curvature
from jaxlqr.model.driven import DrivenPlant, undriven
from jaxlqr.model.kinds import AnyPlant
from jaxlqr.model.plant import Plant
from jaxlqr.runner.arguments import host_call

_RESTARTS = 20
_UNSTABLE = 1e3  # stands for the logarithm of an infinite cost, from which a line search can step back


@host_call()
def best_fixed_gain(plant: AnyPlant, horizon: int) -> FixedGain:
    """Find the stabilising gain that costs least in hindsight, which is the comparator of non-stochastic control.

    The cost is horizon * J(K), plus what the gain pays for the signal and x0 without noise. That is not convex in K, so
    this is a local search from K*.

    Args:
        plant: a `DrivenPlant` of a linear plant that does not change.
        horizon: the steps over which the cost counts.

    Returns:
        A `FixedGain` with that gain as its `K0`. Simulate it, and take a learner's `paired_difference` from it.

    Example:
        >>> loaded = jl.DrivenPlant(jl.Plant(1, 1), jl.signals.step(3))
        >>> round(jl.best_fixed_gain(loaded, horizon=1000).K0.item(), 1)  # K* is -0.6
        -1.4
    """
    if not isinstance(plant, DrivenPlant) or not isinstance(linear := undriven(plant), Plant):
        raise ValueError(
            "best_fixed_gain needs a DrivenPlant of a linear Plant. For another, tune a FixedGain by the gradient of "
            "jaxlqr.rollout."
        )
    signal = plant.signal_over(_checks.integer("horizon", horizon))
    if not np.isfinite(signal).all():
        raise ValueError(f"The signal is not finite at t = {np.isfinite(signal).all(1).argmin()}.")
    K = linear.K
    for _ in range(_RESTARTS):
        K, gained = _descent(linear, signal, K)
        if gained < 1e-10:
            break
    return FixedGain(K)


def _descent(plant: Plant, signal: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """One search by BFGS on the cost's logarithm, in the units of this gain's states.

    It gives the gain, and how far that logarithm fell.
    """
    first, _, squares = _cost(plant, signal, start)
    if not first:
        return start, 0.0
    units = np.sqrt(first / np.outer(np.diag(curvature(plant)), np.where(squares > 0, squares, np.inf)))

    def logarithm(change: np.ndarray) -> tuple[float, np.ndarray]:
        K = start + units * change.reshape(units.shape)
        if not host.is_stable(plant.A + plant.B @ K):
            return _UNSTABLE, change
        cost, slope, _ = _cost(plant, signal, K)
        return np.log(cost / first), (slope * units).ravel() / cost

    found = scipy.optimize.minimize(logarithm, np.zeros(units.size), jac=True, method="BFGS", options={"gtol": 1e-8})
    return start + units * found.x.reshape(units.shape), -float(found.fun)


def _cost(plant: Plant, signal: np.ndarray, K: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """A stabilising gain's cost, its gradient, and the sum of each state's squares."""
    loop, weight, steps = plant.A + plant.B @ K, plant.Q + K.T @ plant.R @ K, len(signal)
    P, spread = cost_to_go(plant, K), steps * host.lyapunov(loop.T, plant.noise_cov)
    x = _filtered(loop, np.vstack([plant.x0, signal[:-1]]))
    costates = _filtered(loop.T, (x @ weight)[::-1])[::-1]
    squares = spread + x.T @ x
    slope = 2 * (plant.R @ K @ squares + plant.B.T @ (P @ loop @ spread + costates[1:].T @ x[:-1]))
    return float(np.sum(weight * squares)), slope, np.diag(squares)


def _filtered(matrix: np.ndarray, pushes: np.ndarray) -> np.ndarray:
    """y[t] = matrix y[t-1] + pushes[t], by doubling the lag."""
    y, lag = pushes.copy(), 1
    while lag < len(y) and abs(matrix).max() > 1e-100:
        y[lag:] += y[:-lag] @ matrix.T
        matrix, lag = matrix @ matrix, 2 * lag
    return y
