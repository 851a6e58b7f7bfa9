"""The long-run loss of least squares in a slightly wrong basis. docs/mathematics/worst-basis.md has the formulas."""

import math

import numpy as np

from jaxlqr.diagnostics.limits import gain_changes
from jaxlqr.diagnostics.wrong_bases import Family
from jaxlqr.linalg import host
from jaxlqr.model.basis import unvec, vec, weight_matrix
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import Plant

_UNSEEN = 1e-7  # of the effect of the weights that the data show best
_DRAWS = 4096  # random directions, or fewer if they would have more than _DRAWN entries
_DRAWN = 2**22


def loss_factor(plant: Plant, family: Family, exploration: np.ndarray) -> np.ndarray:
    """L such that a basis that misses the plant by r, in the family's units, loses |L r|^2 at each step."""
    basis, dx = family.rows, family.rows.dx
    covariance = host.lyapunov((plant.A + plant.B @ plant.K).T, plant.noise_cov + plant.B @ exploration @ plant.B.T)
    states = host.psd_root(covariance)
    spread = np.block([[states, np.zeros(plant.B.shape)], [plant.K @ states, host.psd_root(exploration)]])
    rows, sizes = np.linalg.cholesky(weight_matrix(basis)).T, np.linalg.norm(spread, axis=1)

    # In units in which each entry alone has the same effect on the fit's loss, so that only the data decide the rank.
    units = vec(1 / np.outer(np.linalg.norm(rows, axis=0), np.where(sizes > 0, sizes, 1)))
    entries, span = unvec(np.diag(units), dx), np.linalg.qr(basis.matrix / units[:, None])[0]
    seen = vec(rows @ entries @ spread).T
    entries = np.pad(entries, ((0, 0), (0, plant.dx - dx), (0, 0)))
    costly = vec(np.linalg.cholesky(curvature(plant)).T @ gain_changes(plant, entries) @ states).T

    left, values, right = np.linalg.svd(seen @ span, full_matrices=False)
    shown, of_weights = values > _UNSEEN * values[0], costly @ span @ right.T
    if np.linalg.norm(of_weights[:, ~shown]) > 1e-5 * np.linalg.norm(of_weights):
        raise ValueError(
            "Playing K* does not reveal all weights of this basis, and the learner has no exploration left at the "
            "horizon. So it need not find K* even with an exact basis. Give it a lasting exploration."
        )
    fitted = of_weights[:, shown] / values[shown] @ left[:, shown].T @ seen
    return (costly - fitted) * (family.units / units)


def worst_of(factor: np.ndarray, family: Family) -> tuple[float, np.ndarray]:
    """The largest loss over the square of the distance; and its direction, up to the sign."""
    _, values, right = np.linalg.svd(family.leaving(factor.T).T, full_matrices=False)
    loss = float(values[0] ** 2 * np.sum(family.weights**2))
    if not loss:
        return loss, family.random(np.random.default_rng(0))
    # A symmetric plant has several worst directions. This picks one, and its sign, whichever the library returned.
    tied = right[values > values[0] * (1 - 1e-6)]
    top = tied.T @ (tied @ np.cos(np.arange(right.shape[1])))
    return loss, family.direction(np.outer(top, family.weights))


def typical_of(factor: np.ndarray, family: Family) -> tuple[float, float]:
    """The median and the mean of the same over random directions."""
    shape, rng = (len(family.inside), len(family.weights)), np.random.default_rng(0)
    away = family.leaving(rng.standard_normal((max(32, min(_DRAWS, _DRAWN // math.prod(shape))), *shape)))
    misses = away @ family.weights / np.linalg.norm(away, 2, axis=(1, 2))[:, None]
    losses = np.sum((misses @ factor.T) ** 2, axis=1)
    return float(np.median(losses)), float(losses.mean())
