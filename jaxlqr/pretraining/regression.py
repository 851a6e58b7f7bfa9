"""Least squares on steps, and what the checks of a fit ask of a difference: is it chance, and does it matter?"""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxlqr.linalg import host
from jaxlqr.pretraining.steps import Steps

MATTERS = 0.15  # the `response_gap` of a model that is worth a warning
HORIZON = 20  # steps over which models are compared, unless they are slow
_LONGEST = 2000  # steps in that horizon, for the slowest model
_GROWTH = 10  # of an unstable model's response, at which that horizon ends
_WORTH_TWO_MODELS = 0.1  # the least `improvement` that counts in Chow's test


def diagonal_roots(G: np.ndarray) -> np.ndarray:
    """The square roots of a Gram matrix's diagonal, as a column; 1 where that is 0."""
    diagonal = np.diagonal(G, axis1=-2, axis2=-1)[..., None]
    return np.sqrt(np.where(diagonal > 0, diagonal, 1))


def inverse_of(G: np.ndarray) -> np.ndarray:
    """A Gram matrix's pseudo-inverse, taken in units in which the diagonal is 1."""
    root = diagonal_roots(G)
    return np.linalg.pinv(G / root / root.mT, 1e-13, hermitian=True) / root / root.mT


def least_squares(regressors: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, with a row for each target, and the residuals."""
    inverse = inverse_of(regressors.T @ regressors)
    model = targets.T @ regressors @ inverse
    model += (targets - regressors @ model.T).T @ regressors @ inverse  # takes out the round-off of the sums
    return model, targets - regressors @ model.T


def resolution(steps: Steps) -> np.ndarray:
    """For each state, the variance of errors that are too small to mean anything."""
    moves = np.mean((steps.following - steps.z[:, : steps.dx]) ** 2, axis=0)
    return 1e-8 * moves + 1e-14 * np.mean(steps.following**2, axis=0) + 1e-200


def definite(square: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
    """Raise a covariance's diagonal a little. If noise comes in few directions, round-off in others must not count."""
    return square + np.diag(1e-6 * np.diag(square) + floor)


def covariance(residuals: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The residuals' covariance, which is invertible even if the noise comes in few directions."""
    return definite(residuals.T @ residuals / max(len(residuals), 1), floor)


def whitener(square: np.ndarray) -> np.ndarray:
    """The matrix W for which e @ W has the identity for its covariance, if the row e has this one."""
    scale = np.sqrt(np.diag(square))
    return (np.linalg.inv(np.linalg.cholesky(square / np.outer(scale, scale))) / scale).T


def improvement(before: np.ndarray, after: np.ndarray, floor: np.ndarray) -> float:
    """How much better the second residuals are than the first.

    Times the steps, it is twice the log of the likelihood ratio.
    """
    worse, better = (np.linalg.slogdet(covariance(residuals, floor))[1] for residuals in (before, after))
    return float(worse - better)


class Significance(NamedTuple):
    """How readily chance is taken for a fault."""

    level: float  # the chance of a false alarm, for each test

    def exceeds_chance(self, statistic: float, freedom: float, tries: int = 1) -> bool:
        """Whether a statistic that chance would make chi-squared is too large for that."""
        return bool(statistic > scipy.special.chdtri(max(freedom, 1), self.level / tries))

    def parts_differ(self, gained: float, spare_steps: int, weights: int) -> bool:
        """Chow's test: whether two parts of the logs need a model each.

        `gained` is the `improvement` of two models over one. Each has so many `weights`, and the two leave so many
        `spare_steps`. The statistic is halved, as a margin.
        """
        return not gained < _WORTH_TWO_MODELS and self.exceeds_chance(spare_steps * gained / 2, weights)

    def deviations(self, tries: int) -> float:
        """The standard deviations that chance is unlikely to pass in any of so many normal numbers."""
        return float(-scipy.special.ndtri(self.level / tries / 2))


def horizon_of(A: np.ndarray, most: int = HORIZON) -> int:
    """The steps over which a response is judged: two time constants, up to `most`; or fewer, if it grows fast."""
    rate = np.log(host.spectral_radius(A[:, : len(A)]) + 1e-9)
    needed = np.log(_GROWTH) / rate if rate > 0 else max(2 / (1e-9 - rate), HORIZON)
    return int(np.clip(needed, 1, min(max(most, HORIZON), _LONGEST)))


def response_gap(model: np.ndarray, other: np.ndarray, z: np.ndarray) -> float:
    """How far two models' responses differ, as a share of the larger: to each input, or from the states of a log.

    Signals count in units of their spread in `z`. An input that does little is measured against the others.
    """
    dx, spread = len(model), z.std(0) + 1e-12 * abs(z).max(0) + 1e-100
    scaled = np.array([model, other]) * spread / spread[:dx, None]
    x = z[:, :dx] / spread[:dx]
    values, vectors = np.linalg.eigh(x.T @ x / len(x))
    response = np.concatenate([scaled[..., :dx] @ vectors * np.sqrt(values.clip(0)), scaled[..., dx:]], axis=2)
    gaps, sizes = np.zeros(z.shape[1]), np.zeros((2, z.shape[1]))
    for _ in range(min(horizon_of(model), horizon_of(other))):
        gaps += np.sum((response[0] - response[1]) ** 2, axis=0)
        sizes += np.sum(response**2, axis=1)
        response = scaled[..., :dx] @ response
    free = gaps[:dx].sum() / max(sizes[:, :dx].sum(1).max(), values.sum(), 1e-100)
    forced = gaps[dx:] / np.maximum(sizes[:, dx:].max(0), 0.01 * sizes[:, dx:].sum(1).max() + 1e-100)
    return float(np.sqrt(max(free, forced.max())))


def standard_errors(regressors: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The standard error of each entry of a least-squares model.

    Sums over blocks of steps keep them right if the errors are not white.
    They are infinite for an entry that the regressors do not determine.
    """
    (count, width), G = regressors.shape, regressors.T @ regressors
    inverse = inverse_of(G)
    length = max(count // max(100, int(count**0.5)), 1)
    blocks = (a[: count - count % length].reshape(count // length, length, -1) for a in (residuals, regressors))
    scores = next(blocks).mT @ next(blocks) @ inverse
    variances = np.sum(scores**2, axis=0) * count / max(count - count % length - width, 1)
    return np.where((np.diag(inverse @ G) > 1 - 1e-3) & (count > width), np.sqrt(variances), np.inf)
