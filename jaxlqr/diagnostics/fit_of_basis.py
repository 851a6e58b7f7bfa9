"""How well a basis holds a plant, and whether playing a gain excites it."""

from typing import Any

import numpy as np

from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.costs import curvature
from jaxlqr.model.misspecifying import natural_units
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import excitation, holds, in_units, misfit


def _units(plant: Plant, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """A weighted basis is judged where its weights and R have unit diagonals, as the paper's theory assumes."""
    if basis.weighting is None:
        return np.ones(plant.dx), np.ones(plant.du)
    prices = np.where(np.diag(plant.R) > 0, np.diag(plant.R), np.diag(curvature(plant)))
    return np.diag(weight_matrix(basis)) ** -0.5, prices**-0.5


def required_excitation(P: np.ndarray) -> float:
    with np.errstate(divide="ignore", over="ignore"):
        return float(1 / (9 * np.linalg.norm(P, 2) ** 3))


def about_basis(plant: Plant, basis: Basis, K0: np.ndarray) -> dict[str, Any]:
    """The fields of a `Diagnosis` that describe the basis."""
    states, inputs = _units(plant, basis)
    entries = np.outer(states, 1 / np.append(states, inputs))
    own, model = basis if basis.weighting is None else in_units(basis, entries), plant.model / entries
    is_held = holds(basis, plant)
    initial, optimal = (excitation(own, K * states / inputs[:, None]) for K in (K0, plant.K))
    required = required_excitation(plant.P * np.outer(states, states))
    return {
        "excitation_initial": initial,
        "excitation_optimal": optimal,
        "excitation_required": required,
        "needs_exploration": bool(min(initial, optimal) < required),
        "misfit": 0.0 if is_held else misfit(own, model),
        "distance": 0.0 if is_held else misfit(basis, plant.model) / float(np.linalg.norm(plant.model - basis.offset)),
        "missing": 0.0 if is_held else None if natural_units(plant) is None else basis.distance_to(plant),
    }
