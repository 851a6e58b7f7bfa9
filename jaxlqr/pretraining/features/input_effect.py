"""Whether the inputs explain what the features leave of the force, as they do if the model's B is wrong.

If the true B is B M, the force that the logs show holds (M - I) u. But under feedback the inputs follow the state and
the past gusts, and so does a true force. So only the inputs' surprise counts: the part that neither the state nor the
past explains. A true force cannot follow that.
"""

from typing import NamedTuple

import numpy as np

from jaxlqr.pretraining.regression import Significance, least_squares
from jaxlqr.pretraining.steps import Steps

_LAGS = 2  # steps
_SPANS = 4, 8, 16, 32, 64  # steps, over which a controller may have averaged the force to estimate a gust
_BENDS = 32  # random functions of the state, which take up a feedback that is not linear
_MOST = 100_000  # steps that are used, of all systems
_BLOCKS = 100  # of steps, at least, whose scatter gives the standard errors
_LEAST_SURPRISE = 1e-4  # as a share of the inputs' variance. Rounding a log could explain less
_MATTERS = 0.15  # an error of B that is worth a warning, as a share of B
_CHANCE = Significance(1e-3)


class _Surprises(NamedTuple):
    """What the state and the past leave unexplained, with a row for each step."""

    inputs: np.ndarray
    forces: np.ndarray
    without_bends: np.ndarray  # of the inputs, if the random functions are not used


def doubt_of_B(systems: list[Steps], forces: list[np.ndarray], features: list[np.ndarray]) -> str | None:
    """The warning, if the logs contradict B. Each system has its force and its features' values at each step."""
    if (factor := _factor_of_B(systems, forces, features)) is None:
        return None
    rounded = [[float(f"{entry:.2g}") for entry in row] for row in factor]
    return (
        "The inputs explain what the features leave of the force, so the model's B seems wrong: the logs suggest "
        f"B @ {rounded}. Check its sign and its units, and whether the logged inputs are those that acted."
    )


def _factor_of_B(systems: list[Steps], forces: list[np.ndarray], features: list[np.ndarray]) -> np.ndarray | None:
    """M, if the logs show that the true B is B M and that M is far from the identity. Chance entries are 0."""
    most = max(_MOST // len(systems), 1000)
    found = [each for given in zip(systems, forces, features, strict=True) if (each := _surprises(*given, most))]
    if not found:
        return None
    inputs, left, without_bends = map(np.vstack, zip(*found, strict=True))
    variances = np.mean([steps.z[:, steps.dx :].var(0) for steps in systems], axis=0)
    directions = _surprising_directions(inputs, without_bends, variances)
    if not directions.size:
        return None

    # The surprises along these directions have the identity for their sum of squares.
    surprises = inputs @ directions
    slopes = left.T @ surprises
    effect, errors = slopes @ directions.T, left - surprises @ slopes.T
    blocks = np.array_split(np.arange(len(inputs)), min(max(_BLOCKS, int(len(inputs) ** 0.5)), len(inputs)))
    scatter = np.sqrt(sum((errors[rows].T @ surprises[rows] @ directions.T) ** 2 for rows in blocks))

    sizes = np.sqrt(variances + np.mean([force.var(0) for force in forces], axis=0)) + 1e-100
    units, factor = sizes[:, None] / sizes, np.eye(len(effect)) + effect
    if not np.any(abs(effect) > np.maximum(_MATTERS * units, _CHANCE.deviations(effect.size) * scatter)):
        return None
    return np.where(abs(factor) > 3 * scatter + 1e-9 * units, factor, 0)


def _surprises(steps: Steps, force: np.ndarray, features: np.ndarray, most: int) -> _Surprises | None:
    """The surprises of one system, or None if it has too few steps."""
    rows = np.flatnonzero(steps.age >= _LAGS)
    rows, z = rows[:: len(rows) // most + 1], steps.z - steps.z.mean(0)
    x, u = np.split(z[rows], [steps.dx], axis=1)
    before = np.cumsum(np.insert(force - force.mean(0), 0, 0, axis=0), axis=0)  # the sum up to each step, without it
    past = [z[rows - lag - 1] for lag in range(_LAGS)] + [before[rows] - before[(rows - n).clip(0)] for n in _SPANS]
    known = np.column_stack([np.ones(len(rows)), x, features[rows], *past])
    if len(rows) < 2 * (known.shape[1] + _BENDS):
        return None
    rng, spread = np.random.default_rng(0), x.std(0)
    slopes = rng.normal(size=(steps.dx, _BENDS)) / steps.dx**0.5
    bends = np.tanh(x / np.where(spread > 0, spread, 1) @ slopes + rng.normal(size=_BENDS))

    def unexplained(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Scaled up for the steps that the fit uses up."""
        return least_squares(regressors, targets)[1] * np.sqrt(len(rows) / (len(rows) - regressors.shape[1]))

    inputs, forces = np.split(unexplained(np.hstack([known, bends]), np.hstack([u, force[rows]])), 2, axis=1)
    return _Surprises(inputs, forces, unexplained(known, u))


def _surprising_directions(inputs: np.ndarray, without_bends: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The combinations of the inputs, as columns, that have a true surprise.

    One that more functions of the state make much smaller is only what is left of a nonlinear feedback.
    """
    units = np.sqrt(np.where(variances > 0, variances, np.inf))
    squares, directions = np.linalg.eigh((inputs / units).T @ (inputs / units))
    directions = directions / units[:, None]
    before = np.sum((without_bends @ directions) ** 2, axis=0)
    is_true = (squares > _LEAST_SURPRISE * len(inputs)) & (squares > 0.8 * before)
    return directions[:, is_true] / np.sqrt(squares[is_true])
