"""The geometry of a wrong basis: a tilt of its span, and a shift of its offset in the plant's natural units."""

import functools
from typing import Any

import numpy as np

from jaxlqr.linalg import host
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import Plant

_STILL = 1e-8  # of the size at which a state or an input would cost J*: below that, its deviation is round-off


def geodesic(start: Any, velocity: Any) -> Any:
    """start cos(S) + velocity sin(S) / S, with S^2 = velocity'velocity and angles of at most 90 degrees.

    As power series: the usual form by the SVD has no derivative where two angles are equal.
    """
    square = velocity.T @ velocity
    cosine = sinc = identity = np.eye(len(square))
    for n in range(24, 0, -2):
        cosine, sinc = identity - square @ cosine / (n * (n - 1)), identity - square @ sinc / (n * (n + 1))
    return start @ cosine + velocity @ sinc


@functools.lru_cache(maxsize=64)
def natural_units(plant: Plant) -> np.ndarray | None:
    """The unit of each entry of [A B], if each state and input is measured by its stationary deviation under K*.

    One that stays at 0 is measured by the size at which it would cost J*. None if that gives no unit either.
    """
    states = host.lyapunov((plant.A + plant.B @ plant.K).T, plant.noise_cov)
    variances = np.append(np.diag(states), np.diag(plant.K @ states @ plant.K.T))
    prices = np.append(np.diag(plant.P), np.diag(curvature(plant)))
    costly = plant.optimal_cost / np.where(prices > 0, prices, np.inf)
    # A state that costs next to nothing has a huge such size, and still keeps its own deviation.
    is_still = variances <= np.append(np.zeros(plant.dx), _STILL**2 * costly[plant.dx :])
    sizes = np.sqrt(np.where(is_still, costly, variances))
    return np.outer(sizes[: plant.dx], 1 / sizes) if sizes.all() else None


def outside(span: np.ndarray, change: np.ndarray, units: Any = 1.0) -> np.ndarray:
    """The part of a change of [A B] that is orthogonal to a basis, given as matrices or as a mask.

    The change and its part are in these units, and the span is not.
    """
    if span.ndim == 2:
        return np.where(span, 0, change)
    inside = np.linalg.qr((span / units).reshape(len(span), -1).T)[0]
    return change - (inside @ (inside.T @ change.ravel())).reshape(change.shape)
