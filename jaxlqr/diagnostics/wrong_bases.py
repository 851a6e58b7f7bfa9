"""The two ways to make an exact basis wrong, in one form that `sensitivity` can search.

A direction is a matrix whose columns are orthogonal to the basis, and whose spectral norm is 1. To leading order, the
basis at a distance d misses the plant by d * direction @ weights, in the family's `units`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlqr._pytree import record
from jaxlqr.model.basis import Basis, from_stored_form, unvec, vec, with_offset
from jaxlqr.model.basis_rows import of_outputs, with_lags
from jaxlqr.model.misspecifying import geodesic
from jaxlqr.model.plant import Plant

# A search on another machine differs by round-off, and must still give the basis that a store was begun with.
_DECIMALS = 6


@record
class Family:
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
        """The wrong basis, from that method."""
        raise NotImplementedError


@record
class Tilts(Family):
    """Those of `Basis.perturb`. The weights are those of the columns that are not kept."""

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
class Shifts(Family):
    """Those of `Basis.missing`. The one weight is the size of [A B]."""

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
