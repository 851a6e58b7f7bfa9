"""A long ARX model of one system's logs. It can express nearly any linear system, so fits are set beside it."""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from jaxlqr.pretraining.regression import definite
from jaxlqr.pretraining.steps import Steps

_MOST_LAGS, _MOST_WEIGHTS = 40, 200  # for each output
_STEPS_PER_WEIGHT = 5
_RIDGE = 1e-8  # of each signal's spread. It settles the weights of signals that copy each other


def most_lags(steps: Steps) -> int:
    """The lags that these steps can bear, with most of them still behind a whole history."""
    count, dz = steps.z.shape
    by_size = min(_MOST_LAGS, _MOST_WEIGHTS // dz, count // (_STEPS_PER_WEIGHT * dz + 1))
    return max(min(by_size, int(np.median(steps.age)) // 2 + 1), 1)


class Arx(NamedTuple):
    """following[t] = intercept + the sum over the lags i of taps[:, i] z[t - i]."""

    taps: np.ndarray  # (dx, lags, dx + du)
    intercept: np.ndarray
    gram: np.ndarray  # of the past, lag by lag, about its mean
    noise_cov: np.ndarray
    gained: float  # twice the log of its likelihood over that of one lag

    @classmethod
    def of(cls, steps: Steps, most: int, least: int = 1) -> Self:
        """Least squares, with the lags in this range that Akaike's criterion prefers."""
        rows, dx, dz = np.flatnonzero(steps.age >= most - 1), steps.dx, steps.z.shape[1]
        table = np.hstack([steps.z[rows[:, None] - np.arange(most)].reshape(len(rows), -1), steps.following[rows]])
        means, spreads = table.mean(0), table.std(0)
        spreads = np.where(spreads > 1e-12 * abs(means), spreads, 1)
        scaled = (table - means) / spreads / len(rows) ** 0.5
        root = np.asarray(np.linalg.qr(np.vstack([scaled, _RIDGE * np.eye(len(means))]), "r"))

        # In the last columns, the first lags * dz rows are what so many lags explain, and the others what they leave.
        left = {lags: root[lags * dz :, -dx:] for lags in (1, *range(least, most + 1))}
        misfit = {lags: len(rows) * np.linalg.slogdet(definite(each.T @ each))[1] for lags, each in left.items()}
        lags = min(
            range(least, most + 1), key=lambda lags: misfit[lags] + 2 * lags * dx * dz * _flattery(len(rows), lags * dz)
        )
        past, outputs = slice(lags * dz), spreads[-dx:]
        weights = scipy.linalg.solve_triangular(root[past, past], root[past, -dx:]).T * outputs[:, None] / spreads[past]
        whole, errors = root[past, past] * spreads[past], left[lags] * outputs
        return cls(
            weights.reshape(dx, lags, dz),
            means[-dx:] - weights @ means[past],
            whole.T @ whole,
            definite(errors.T @ errors),
            (misfit[1] - misfit[lags]) / _flattery(len(rows), lags * dz),
        )

    @property
    def lags(self) -> int:
        return self.taps.shape[1]

    def step_response(self, horizon: int) -> np.ndarray:
        """(horizon, dx, du), for a step of each input."""
        dx, lags, dz = self.taps.shape
        z = np.zeros((lags + horizon, dz, dz - dx))
        z[lags - 1 :, dx:] = np.eye(dz - dx)
        for t in range(horizon):
            z[t + lags, :dx] = np.tensordot(self.taps[:, ::-1], z[t : t + lags], 2)
        return z[lags:, :dx]

    def run(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """Predict these (runs, horizon) steps from their inputs, and from what was logged before each run."""
        (runs, horizon), dx, lags = rows.shape, steps.dx, self.lags
        z = steps.z[rows[:, :1] + np.arange(1 - lags, horizon)]
        z = np.concatenate([z, z[:, -1:]], axis=1)
        weights, drift = self.taps[:, ::-1].reshape(dx, -1).T, steps.drift(rows[:, 0])
        for t in range(horizon):
            z[:, t + lags, :dx] = z[:, t : t + lags].reshape(runs, -1) @ weights + self.intercept + drift
        return z[:, lags:, :dx] - drift[:, None]


def _flattery(steps: int, weights: int) -> float:
    """The factor by which a likelihood flatters a fit to few steps."""
    return steps / max(steps - weights - 1, 1)
