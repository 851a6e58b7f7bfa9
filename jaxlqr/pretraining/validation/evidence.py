"""How well a model does on steps that it was not fitted to, as MATLAB's `resid` and `compare` show it."""

import dataclasses

import numpy as np

from jaxlqr.pretraining.regression import Significance, horizon_of, resolution
from jaxlqr.pretraining.steps import Steps

_AT_REST = 1e-6  # of a state's variance
_LAGS = 20
_FURTHEST = 200  # steps ahead, for a slow plant
_SHOWN = 300  # steps that are kept for the plot


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """How a model does on one system's held-out steps.

    Lags count from 1, and an entry is NaN if too few steps lie so far apart.

    Attributes:
        steps: how many were used. A long log is thinned.
        autocorrelation: (lags, dx), of each state's residual with its own earlier values.
        input_correlation: (lags, dx, du), of each state's residual with each earlier input.
        chance: (lags,), the size that neither correlation passes if the model is right.
        prediction: (horizon, dx), the fit of predictions so many steps ahead from the recorded inputs. It is 1 if
            they are exact, and 0 if no better than the last state or the mean.
        expected: the same, if the residuals were white. Noise makes even the true model's fit poor, and that of an
            unstable plant negative.
        measured, predicted: some states, and their predictions in runs as long as the horizon.
    """

    steps: int
    autocorrelation: np.ndarray
    input_correlation: np.ndarray
    chance: np.ndarray
    prediction: np.ndarray
    expected: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray

    @classmethod
    def of(
        cls, steps: Steps, model: np.ndarray, leverage: float, significance: Significance, variances: np.ndarray
    ) -> "Evidence":
        """Try a model on these steps.

        `leverage` is the share by which its own error should raise the residuals' variance. The `variances` of the
        states over the whole log serve for one that is at rest in these steps.
        """
        misses, inputs = steps.following - steps.z @ model.T, steps.z[:, steps.dx :] - steps.z[:, steps.dx :].mean(0)
        scaled = misses / np.sqrt(np.mean(misses**2, axis=0) + resolution(steps))
        inputs = inputs / (inputs.std(0) + 1e-300)
        lags = range(1, max(min(_LAGS, len(misses) // 5), 1) + 1)
        later = [scaled[lag:] * (steps.age[lag:, None] >= lag) for lag in lags]  # zero where there is no such past
        counts = np.array([count if (count := np.sum(steps.age >= lag)) >= 5 else np.nan for lag in lags])
        own = np.array([np.einsum("ti,ti->i", each, scaled[: len(each)]) for each in later])
        cross = np.array([each.T @ inputs[: len(each)] for each in later])
        deviations = significance.deviations(own.size + cross.size)
        prediction, expected, predicted = _predictions(steps, model, misses.T @ misses / len(misses), variances)
        return cls(
            steps=len(misses),
            autocorrelation=(own / counts[:, None]).clip(-1, 1),
            input_correlation=(cross / counts[:, None, None]).clip(-1, 1),
            chance=deviations * np.sqrt(1 / counts + leverage / steps.z.shape[1]),
            prediction=prediction,
            expected=expected,
            measured=steps.following[:_SHOWN].copy(),
            predicted=predicted,
        )

    @property
    def shortfall(self) -> np.ndarray:
        """For each state, its error at the horizon over what white residuals would give."""
        return (1 - self.prediction[-1] + 1e-3) / (1 - self.expected[-1] + 1e-3)

    @property
    def worst_state(self) -> int:
        return int(self.shortfall.argmax())

    def largest(self, correlation: np.ndarray) -> tuple[float, tuple[int, ...]]:
        """The largest of the correlations that are beyond chance, or 0; and its index."""
        sizes = np.nan_to_num(abs(correlation))
        sizes *= (self.chance < sizes.T).T
        return float(sizes.max()), tuple(map(int, np.unravel_index(sizes.argmax(), sizes.shape)))


def _predictions(
    steps: Steps, model: np.ndarray, noise_cov: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The evidence's `prediction`, `expected` and `predicted`. `whole` has the states' variances over the whole log."""
    (A, B), dx = np.split(model, [steps.dx], axis=1), steps.dx
    horizon = max(min(horizon_of(model, _FURTHEST), len(steps.z) // 3, int(np.quantile(steps.age, 0.8)) + 1), 1)
    x, pushes, floor = steps.z[:, :dx], steps.z[:, dx:] @ B.T, resolution(steps)
    ahead, fits, shown = x @ A.T + pushes, [], np.zeros((min(len(x), _SHOWN), dx))
    spread, expected, variances = noise_cov, [], steps.following.var(0)
    floor, drift = np.where(variances < _AT_REST * whole, whole, floor), steps.drift(np.arange(len(x)))
    for earlier in range(horizon):  # row t of `ahead` began at the state of step t - earlier
        rows = np.flatnonzero(steps.age >= earlier)
        y = steps.following[rows]
        naive = np.minimum(_mean_square(y - x[rows - earlier]), variances) + floor
        fits.append(1 - np.sqrt(_mean_square(y - ahead[rows]) / naive))
        expected.append(1 - np.sqrt(abs(np.diag(spread)) / naive))
        spread = A @ spread @ A.T + noise_cov
        in_run = np.flatnonzero(steps.age[:_SHOWN] % horizon == earlier)
        shown[in_run] = ahead[in_run]
        ahead = np.roll(ahead + drift, 1, axis=0) @ A.T + pushes
    return np.array(fits), np.array(expected), shown


def _mean_square(values: np.ndarray) -> np.ndarray:
    return np.einsum("ti,ti->i", values, values) / len(values)
