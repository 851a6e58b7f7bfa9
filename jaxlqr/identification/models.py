"""A state-space model as one matrix [[F, G], [C, D]], which takes the signals v = [y; u] and predicts the outputs:

    x[t+1] = F x[t] + G v[t],    y[t] = C x[t] + D v[t] + error

With F = A - LC that is a Kalman filter, and where G has no weight on y it is a free run.
"""

import numpy as np

from jaxlqr.model.history import through
from jaxlqr.pretraining.regression import horizon_of


def with_gain(model: np.ndarray, L: np.ndarray) -> np.ndarray:
    """Add L times the error to the next state."""
    (n, dy), changed = L.shape, model.copy()
    changed[:n] += L @ (np.eye(dy, model.shape[1], n) - model[n:])
    return changed


def as_free_run(model: np.ndarray, dy: int) -> np.ndarray:
    """[[A, 0, B], [C, 0, D]]: the same model with no Kalman gain."""
    return with_gain(model, -model[:-dy, len(model) - dy : len(model)])


def matrices_of(model: np.ndarray, dy: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A, B, C and D."""
    n, run = len(model) - dy, as_free_run(model, dy)
    return run[:n, :n], run[:n, n + dy :], run[n:, :n], run[n:, n + dy :]


def rescaled(model: np.ndarray, factors: np.ndarray, dy: int) -> np.ndarray:
    """The same model for signals [y; u] that are multiplied by these factors."""
    states = np.ones(len(model) - dy)
    return model * np.append(states, factors[:dy])[:, None] / np.append(states, factors)


def with_one_more_state(model: np.ndarray, dy: int) -> np.ndarray:
    """The same predictions, from a model with one more state, which the outputs show and nothing drives."""
    n = len(model) - dy
    larger = np.insert(np.insert(model, n, 0, axis=0), n, 0, axis=1)
    larger[n, n], larger[n + 1 :, n] = 0.9, 1
    return larger


def step_response(model: np.ndarray, dy: int, horizon: int) -> np.ndarray:
    """The outputs after a step of each input, with the shape (horizon, dy, du)."""
    A, B, C, D = matrices_of(model, dy)
    return D + np.cumsum(through(C, A, horizon) @ B, axis=0)


def gap_between(model: np.ndarray, other: np.ndarray, dy: int) -> float:
    """How far two models' early step responses differ, as a share of the larger."""
    horizon = min(horizon_of(matrices_of(each, dy)[0]) for each in (model, other))
    return share_apart(*(step_response(each, dy, horizon) for each in (model, other)))


def share_apart(first: np.ndarray, second: np.ndarray) -> float:
    """The size of two arrays' difference, as a share of the larger one's."""
    return float(np.linalg.norm(first - second) / np.max([np.linalg.norm(first), np.linalg.norm(second), 1e-100]))
