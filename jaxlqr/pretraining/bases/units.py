"""The logs' noise, the units in which it is the identity, and checks for logs that the paper's loss does not suit."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxlqr.model.statistics import Statistics
from jaxlqr.pretraining.bases.objective import residuals_of
from jaxlqr.pretraining.regression import whitener

_FLOOR = 1e-13  # of a state's mean square: the noise of a state that has none
_UNEVEN = 10  # the ratio of two states' noise deviations that calls for weighting


class Units(NamedTuple):
    """The next state is measured as rows @ y, and z as z / columns."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def as_given(cls, dx: int, dz: int) -> "Units":
        return cls(np.eye(dx), np.ones(dz))

    @classmethod
    def of_noise(cls, data: Statistics) -> "Units":
        noise, squares = _pooled_noise(data), np.diag(np.sum(data.G, 0)) / np.sum(data.steps)
        return cls(whitener(noise).T, np.sqrt(np.where(squares > 0, squares, 1)))

    def statistics(self, data: Statistics) -> Statistics:
        (G, Y, V, steps), (rows, columns) = data, self
        return Statistics(G / np.outer(columns, columns), rows @ Y / columns, rows @ V @ rows.T, steps)

    def model(self, given: np.ndarray) -> np.ndarray:
        """A model in the logs' units, converted to these. `given_model` converts back."""
        return self.rows @ given * self.columns

    def given_model(self, model: np.ndarray) -> np.ndarray:
        scale = 1 / np.diag(self.rows)
        return scale[:, None] * np.linalg.solve(self.rows * scale, model) / self.columns


def _floor(data: Statistics) -> np.ndarray:
    squares = np.diag(np.sum(data.V, 0)) / np.sum(data.steps)
    return np.where(squares > 0, _FLOOR * squares, 1)


def _pooled_noise(data: Statistics) -> np.ndarray:
    """The covariance of the residuals of each system's own, unconstrained fit."""
    freedom = max(np.maximum(data.steps - data.G.shape[-1], 0).sum(), 1)
    residuals = residuals_of(data).sum(0) / freedom
    # Round-off leaves the residuals of exact logs indefinite.
    floor = np.sqrt(_floor(data))
    scale = np.fmax(np.sqrt(abs(np.diag(residuals))), floor)
    values, vectors = np.linalg.eigh(residuals / np.outer(scale, scale))
    return (vectors * np.maximum(values, 1e-10)) @ vectors.T * np.outer(scale, scale) + np.diag(floor**2)


def is_off_centre(raw: Statistics, centred: Statistics, logs: int) -> bool:
    """Whether the logs lie around another point than 0, by the likelihood ratio.

    The margin is wide, since a slow system's mean wanders.
    """
    floor = np.diag(100 * _floor(raw))
    without, within = (np.linalg.slogdet(_pooled_noise(data) + floor)[1] for data in (raw, centred))
    return bool(np.sum(raw.steps) * (without - within) > 50 + 5 * logs * raw.V.shape[-1])


def warn_if_uneven(data: Statistics) -> None:
    """Warn if one state is so much noisier than another that it would decide an unweighted fit."""
    variances = np.diag(_pooled_noise(data))
    if (variances > 1e3 * _floor(data)).any() and (ratio := np.sqrt(variances.max() / variances.min())) > _UNEVEN:
        warnings.warn(
            f"The noise of state {variances.argmax() + 1} is {ratio:.3g} times that of state {variances.argmin() + 1}, "
            'in their units, so it alone would decide the fit. Pass weighting="noise", or --weighting noise.',
            stacklevel=3,
        )
