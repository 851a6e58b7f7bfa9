"""The two ways to make an exact basis wrong, in one form, and what least squares then loses to leading order.

A direction is a matrix whose columns are orthogonal to the basis, and whose spectral norm is 1. To leading order, the
basis at a distance d misses the plant by d * direction @ weights, in the family's `units`.
docs/mathematics/diagnosis.md has the formulas.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlqr._pytree import record
from jaxlqr.diagnostics.limits import gain_changes
from jaxlqr.linalg import host
from jaxlqr.model.basis import Basis, from_stored_form, unvec, vec, weight_matrix, with_offset
from jaxlqr.model.basis_rows import of_outputs, with_lags
from jaxlqr.model.costs import curvature
from jaxlqr.model.misspecifying import geodesic
from jaxlqr.model.plant import Plant

# A search on another machine differs by round-off, and must still give the basis that a store was begun with.
_DECIMALS = 6
_UNSEEN = 1e-7  # of the effect of the weights that the data show best
_DRAWS = 4096  # random directions, or fewer if they would have more than _DRAWN entries
_DRAWN = 2**22


@record
class WrongBases:
    """A family of wrong bases around an exact one, with a member for each direction and distance."""

    basis: Basis  # which holds the plant
    inside: Any  # orthonormal columns that span it, in `units`
    units: Any  # of each entry of vec([A B])
    weights: Any

    @property
    def rows(self) -> Basis:
        """The basis in the rows that may be wrong, which are all that the other fields know of."""
        return of_outputs(self.basis)

    def leaving(self, columns: np.ndarray) -> np.ndarray:
        """The part that is orthogonal to the basis."""
        return columns - self.inside @ (self.inside.T @ columns)

    def direction(self, columns: np.ndarray) -> np.ndarray:
        """The direction in which these columns leave the basis."""
        away = self.leaving(columns)
        away = self.leaving(np.round(away / np.linalg.norm(away, 2), _DECIMALS))
        return away / np.linalg.norm(away, 2)

    def random(self, rng: np.random.Generator) -> np.ndarray:
        return self.direction(rng.standard_normal((len(self.inside), len(self.weights))))

    def at(self, direction: Any, distance: Any) -> Basis:
        """The wrong basis, from numbers that may be traced."""
        raise NotImplementedError

    def argument(self, direction: np.ndarray) -> np.ndarray:
        """The direction as the method of `Basis` takes it."""
        raise NotImplementedError

    def made(self, plant: Plant, direction: np.ndarray, distance: float) -> Basis:
        """The wrong basis as the method of `Basis` makes it, with its checks."""
        raise NotImplementedError


@record
class Tilts(WrongBases):
    """The wrong bases of `Basis.perturb`. The weights are the plant's, on the columns that are not kept."""

    @classmethod
    def of(cls, plant: Plant, basis: Basis, keep: int) -> "Tilts":
        Phi = (rows := of_outputs(basis)).matrix
        return cls(basis, Phi, np.ones(len(Phi)), Phi[:, keep:].T @ vec(plant.model[: rows.dx] - rows.offset))

    @property
    def keep(self) -> int:
        return self.inside.shape[1] - len(self.weights)

    def at(self, direction: Any, distance: Any) -> Basis:
        tilted = geodesic(self.inside[:, self.keep :], direction * jnp.arcsin(distance))
        span = unvec(jnp.hstack([self.inside[:, : self.keep], tilted]).T, self.rows.dx)
        return with_lags(from_stored_form(span, self.rows.offset).weighted(self.rows.weighting), self.basis.lags)

    def argument(self, direction: np.ndarray) -> np.ndarray:
        return unvec(np.pad(direction, ((0, 0), (self.keep, 0))).T, self.rows.dx)

    def made(self, plant: Plant, direction: np.ndarray, distance: float) -> Basis:
        return self.basis.perturb(distance, keep=self.keep, direction=self.argument(direction))


@record
class Shifts(WrongBases):
    """The wrong bases of `Basis.missing`. The one weight is the size of [A B]."""

    @classmethod
    def of(cls, plant: Plant, basis: Basis) -> "Shifts":
        rows, model, units = basis._in_natural_units(plant)
        units, size = vec(units), np.linalg.norm(vec(model))
        return cls(basis, np.linalg.qr(rows.matrix / units[:, None])[0], units, np.array([size]))

    def at(self, direction: Any, distance: Any) -> Basis:
        return with_lags(
            with_offset(self.rows, self.rows.offset + distance * self.argument(direction)), self.basis.lags
        )

    def argument(self, direction: Any) -> Any:
        return unvec(direction @ self.weights * self.units, self.rows.dx)

    def made(self, plant: Plant, direction: np.ndarray, distance: float) -> Basis:
        return self.basis.missing(plant, distance, direction=self.argument(direction))


def loss_factor(plant: Plant, family: WrongBases, exploration: np.ndarray) -> np.ndarray:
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


def worst_of(factor: np.ndarray, family: WrongBases) -> tuple[float, np.ndarray]:
    """The largest loss over the square of the distance; and its direction, up to the sign."""
    _, values, right = np.linalg.svd(family.leaving(factor.T).T, full_matrices=False)
    loss = float(values[0] ** 2 * np.sum(family.weights**2))
    if not loss:
        return loss, family.random(np.random.default_rng(0))
    # A symmetric plant has several worst directions. This picks one, and its sign, whichever the library returned.
    tied = right[values > values[0] * (1 - 1e-6)]
    top = tied.T @ (tied @ np.cos(np.arange(right.shape[1])))
    return loss, family.direction(np.outer(top, family.weights))


def typical_of(factor: np.ndarray, family: WrongBases) -> tuple[float, float]:
    """The median and the mean, over random directions, of the loss over the square of the distance."""
    shape, rng = (len(family.inside), len(family.weights)), np.random.default_rng(0)
    away = family.leaving(rng.standard_normal((max(32, min(_DRAWS, _DRAWN // math.prod(shape))), *shape)))
    misses = away @ family.weights / np.linalg.norm(away, 2, axis=(1, 2))[:, None]
    losses = np.sum((misses @ factor.T) ** 2, axis=1)
    return float(np.median(losses)), float(losses.mean())
