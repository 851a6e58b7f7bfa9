"""The optimal controller of a plant whose state is hidden: LQR, and a Kalman filter."""

from typing import Any, NamedTuple

import numpy as np

from jaxlqr._tracing import is_traced, namespace
from jaxlqr.linalg import host
from jaxlqr.linalg.riccati import dare
from jaxlqr.model.history import Predictor, through
from jaxlqr.model.plant import lqr, why_unsolvable

_FAINT = 1e-12  # of each variance
_SLOWEST = 1 - 1e-4  # a filter for that faint noise which is slower still has no limit


class LQG(NamedTuple):
    """The solution of an LQG problem."""

    P: Any  # this and K are those of LQR, as if the state were measured
    K: Any
    predictor: Predictor
    of_estimate: Any  # u is this times the estimate of A x
    curvature: Any  # R + B'PB
    innovation_cov: Any
    price: Any  # what it costs at each step that the state is hidden

    def gain(self, lags: int) -> tuple[Any, Any]:
        """The controller as a gain on the history, and the share of it that so few lags lose."""
        return self.predictor.gain(self.of_estimate, lags, self.curvature.diagonal() ** 0.5)


def solve_lqg(A: Any, B: Any, C: Any, Q: Any, R: Any, W: Any, V: Any) -> LQG:
    """Solve for the noise covariances W and V. With no solution it raises ValueError; or gives NaN, if traced."""
    xp, cost = namespace(A, B, C, Q, R, W, V), C.T @ Q @ C
    P, K, L, errors = (_gains_traced if is_traced(A, B, C, Q, R, W, V) else _gains_on_host)(A, B, C, cost, R, W, V)
    loop, curvature = A - L @ C, R + B.T @ P @ B
    of_estimate = -xp.linalg.solve(curvature, B.T @ P)
    price = xp.sum(of_estimate.T @ curvature @ of_estimate * (loop @ errors @ loop.T + L @ V @ L.T))
    return LQG(P, K, Predictor(loop, xp.hstack([L, B]), C), of_estimate, curvature, C @ errors @ C.T + V, price)


def _gains_traced(A: Any, B: Any, C: Any, Q: Any, R: Any, W: Any, V: Any) -> tuple[Any, Any, Any, Any]:
    """P and K; the filter's gain, and the covariance of its errors before a measurement."""
    (P, K, *_), (errors, dual, *_) = dare(A, B, Q, R), dare(A.T, C.T, W, V)
    return P, K, -dual.T, errors


def _gains_on_host(A: Any, B: Any, C: Any, Q: Any, R: Any, W: Any, V: Any) -> tuple[Any, Any, Any, Any]:
    if (found := lqr(A, B, Q, R)) is None:
        _kalman_gain(A, C, np.eye(len(A)), np.eye(len(C)))  # a mode that C misses has no cost either
        raise ValueError(why_unsolvable(A, B, Q))
    L = _kalman_gain(A, C, W, V)
    return *found, L, host.lyapunov((A - L @ C).T, W + L @ V @ L.T)


def _kalman_gain(A: np.ndarray, C: np.ndarray, W: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The gain L of the Kalman predictor.

    If some output can be foretold exactly, many gains are optimal. This is then the limit for vanishing noise.
    """
    if (found := lqr(A.T, C.T, W, V)) and host.is_definite(C @ found[0] @ C.T + V):
        return -found[1].T
    if lqr(A.T, C.T, np.eye(len(A)), np.eye(len(C))) is None:
        raise ValueError(
            "The plant cannot be detected: A has a mode on or outside the unit circle that does not show in C. "
            "Check A and C, and that they are in discrete time."
        )
    powers = through(np.eye(len(A)), A, len(A))
    reached = (powers @ W @ powers.mT).sum(0)
    sizes = np.diag(reached), np.diag(C @ reached @ C.T + V)
    more = [_FAINT * np.diag(np.where(each > 0, each, each.max() or 1)) for each in sizes]
    if (found := lqr(A.T, C.T, W + more[0], V + more[1])) and host.spectral_radius(A.T + C.T @ found[1]) < _SLOWEST:
        return -found[1].T
    raise ValueError(
        "No stable Kalman filter is optimal: a mode of A on the unit circle gets no noise, or a zero there meets no "
        "sensor noise. Add a little to noise_cov or to sensor_cov."
    )
