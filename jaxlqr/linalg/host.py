"""Riccati and Lyapunov solvers in NumPy, for the host, where nothing may compile.

Every test of convergence measures a state against its own scale, so that the answers do not depend on units.
SciPy's solvers are not enough: with a weak input they are off by a factor, or fail, and do not say so.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

_EPS = np.finfo(float).eps
_MARGIN = 1e-12  # poles closer than this to the unit circle count as on it
_EVEN = 1000  # a problem whose sizes differ by less needs no balancing, and so no wait for SciPy to load
_DOUBLINGS = 50
_NEWTON_STEPS = 60
_RESIDUAL = 256 * _EPS  # for each state, against the terms that cancel in it


def spectral_radius(A: np.ndarray) -> Any:
    return abs(np.linalg.eigvals(A)).max(-1)


def is_stable(A: np.ndarray) -> Any:
    return spectral_radius(A) < 1 - _MARGIN


def is_definite(matrix: np.ndarray) -> bool:
    """Whether a covariance is clearly not singular, whatever its units."""
    scale = np.sqrt(np.diag(matrix))
    return bool(scale.all() and np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > 1e-10)


def lyapunov(A: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """P = A'PA + Q for a stable A and a symmetric Q, by Smith's doubling and one refinement. Both may be stacks."""
    powers = [A]
    # A power of 1e-100 is negligible in any units, and takes only three more doublings than one of 1e-16.
    while len(powers) < _DOUBLINGS and abs(powers[-1]).max(initial=0) > 1e-100:
        powers.append(powers[-1] @ powers[-1])

    def summed(P: np.ndarray) -> np.ndarray:
        for power in powers[:-1]:
            P = P + power.mT @ P @ power
        return P

    P = summed(Q)
    P = P + summed(A.mT @ P @ A + Q - P)
    return (P + P.mT) / 2


def riccati(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The stabilising P and K, verified by their residual and their poles; None if there are none."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        d, e = _units(A, B, Q, R)
        problem = _in_units(A, B, Q, R, d, e)
        for gain in _first_gains(*problem):
            with contextlib.suppress(np.linalg.LinAlgError):
                if found := _newton(*problem, gain):
                    return _from_units(*found, d, e)
    return None


def riccati_of_stack(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """`riccati` for stacks of A and B that are alike, at a fraction of the cost. None if any one needs more care."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        d, e = _units(A[0], B[0], Q, R)
        problem = A, B, Q, R = _in_units(A, B, Q, R, d, e)
        found = _newton(*problem, _gain(A, B, R, _doubling(*problem)))
        return found and _from_units(*found, d, e)
    return None


def _in_units(A: Any, B: Any, Q: Any, R: Any, d: np.ndarray, e: np.ndarray) -> tuple[Any, Any, Any, Any]:
    return A * d / d[:, None], B * e / d[:, None], Q * d * d[:, None], R * e * e[:, None]


def _from_units(P: np.ndarray, K: np.ndarray, d: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    P, K = P / d / d[:, None], K * e[:, None] / d
    return (P, K) if np.isfinite(P).all() and np.isfinite(K).all() else None


def _units(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two for states and inputs, which balance the Hamiltonian's pattern [[A, B R^-1 B'], [Q, A']]."""
    n, effort = len(A), np.diag(R) + np.diag(Q) @ B**2
    e = 1 / np.sqrt(np.where(effort > 0, effort, 1))
    reach = abs(B * e) @ abs(B * e).T
    free = (np.diag(Q) == 0) & (np.diag(reach) > 0)  # nothing else may fix the unit of a state that costs nothing
    costs = abs(Q) + np.diag(np.where(free, 1 / np.diag(reach), 0))
    pattern = np.nan_to_num(np.block([[abs(A), reach], [costs, abs(A).T]]))
    np.fill_diagonal(pattern, 0)  # LAPACK would count it, and stop early
    driven, drives = pattern.sum(1), pattern.sum(0)
    is_even = (np.maximum(driven, drives) <= _EVEN * np.minimum(driven, drives)).all() and pattern.max() <= _EVEN
    scale = np.ones(2 * n) if is_even else scipy.linalg.lapack.dgebal(pattern, scale=1)[3]
    return 2 ** np.round(np.log2(scale[:n] / scale[n:]) / 2), 2 ** np.round(np.log2(e))


def _first_gains(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> Iterator[np.ndarray]:
    """Gains that may stabilise. Unit costs serve where R is singular, or Q misses an unstable mode."""
    for solve in (_doubling, lambda *problem: scipy.linalg.solve_discrete_are(*problem)):
        for states, inputs in ((Q, R), (Q + np.eye(len(Q)), R + np.eye(len(R)))):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                yield _gain(A, B, inputs, solve(A, B, states, inputs))


def _doubling(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Structure-preserving doubling."""
    G, P, identity = B @ np.linalg.solve(R, B.mT), Q, np.eye(len(Q))
    for _ in range(_DOUBLINGS):
        ahead = np.linalg.inv(identity + G @ P)
        A, G, P = A @ ahead @ A, G + A @ ahead @ G @ A.mT, P + A.mT @ P @ ahead @ A
        if not abs(A).max() > 1e-12:
            break
    return P


def _gain(A: np.ndarray, B: np.ndarray, R: np.ndarray, P: np.ndarray) -> np.ndarray:
    curvature = R + B.mT @ P @ B
    scale = np.sqrt(np.linalg.diagonal(curvature))[..., None]
    return -np.linalg.solve(curvature / scale / scale.mT, B.mT @ P @ A / scale) / scale


def _newton(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, K: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Policy iteration from a stabilising K, until P stops moving. Regret multiplies J*'s error by the horizon."""
    P, last = np.zeros_like(A), np.inf
    for _ in range(_NEWTON_STEPS):
        if not is_stable(loop := A + B @ K).all():
            return None
        residual = loop.mT @ P @ loop + Q + K.mT @ R @ K - P
        step = lyapunov(loop, residual)
        sizes = np.sqrt(abs(np.linalg.diagonal(P)))[..., None, :]
        terms = (sizes @ abs(loop)) * (sizes @ (abs(A) + abs(B) @ abs(K))) + sizes**2
        moved = _relative(step, sizes**2)
        if _relative(residual, terms) <= _RESIDUAL * len(Q) and (moved <= 1e-13 or last <= moved <= 1e-4):
            return P, K
        P, last = P + step, moved
        K = _gain(A, B, R, P)
    return None


def _relative(matrix: np.ndarray, diagonal: np.ndarray) -> float:
    """A matrix's largest entry, in the units that a diagonal sets, given as a row. A costless state gets a floor."""
    scale = np.sqrt(diagonal + _EPS**2 * diagonal.max(-1, keepdims=True) + 1e-290)
    return float(abs(matrix / scale / scale.mT).max())


def psd_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric square root, which is accurate in small units too."""
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    if (abs(root @ root - matrix) <= 1e-10 * np.outer(scale, scale)).all():
        return root
    # Round-off has swamped a small variance. Any factor F gives the root as F U, with U orthogonal; and
    # that product keeps each row's accuracy, whatever round-off does to U.
    units = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    factor = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    left, _, right = np.linalg.svd(factor)
    return factor @ (left @ right).T
