"""Measures a basis: its distance from another or from a model, and how well a gain excites it."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.model.basis import Basis, unvec, vec
from jaxlqr.model.misspecifying import natural_units, outside
from jaxlqr.model.plant import Plant


def subspace_distance(basis: Basis, other: Basis) -> float:
    """Measure how far two bases are apart. Their offsets play no part.

    Args:
        basis, other: for models of one size.

    Returns:
        The sine of their largest principal angle, from 0 to 1. It is 0 if one span contains the other.

    Example:
        >>> round(jl.subspace_distance(jl.Basis.from_matrices([[[1, 0]]]), jl.Basis.from_matrices([[[3, 4]]])), 6)
        0.8
    """
    _checks.instance("basis", basis, Basis)
    _checks.instance("other", other, Basis)
    if basis.offset.shape != other.offset.shape:
        raise ValueError(f"The bases describe models of shapes {basis.offset.shape} and {other.offset.shape}.")
    small, large = (b.matrix for b in sorted((basis, other), key=lambda b: b.dim))
    # From the residual: sqrt(1 - cos^2) would lose half the digits near 0.
    xp = namespace(small, large)
    distance = xp.minimum(1.0, xp.linalg.norm(small - large @ (large.T @ small), 2))
    return distance if is_traced(distance) else float(distance)


def in_units(basis: Basis, units: np.ndarray) -> Basis:
    """The same models, with each entry of [A B] measured in its unit."""
    span = unvec(np.linalg.qr(vec(basis._span / units).T)[0].T, basis.dx) if basis._kind == "dense" else basis._span
    return Basis._of(span, basis.offset / units)


def misfit(basis: Basis, model: np.ndarray) -> float:
    """The Frobenius distance from a model to the nearest in the basis."""
    return float(np.linalg.norm(outside(basis._span, model - basis.offset)))


def holds(basis: Basis, plant: Plant, within: float = 1e-13) -> bool:
    """Whether the plant is in the basis, up to this distance in its natural units, or to round-off in its given ones.

    Where those are far apart, that round-off could hide all of the smaller entries. So it counts only up to a point.
    """
    away, unknown = misfit(basis, plant.model), np.linalg.norm(plant.model - basis.offset)
    if natural_units(plant) is None:
        return bool(away <= max(1e-14 * unknown, within * np.linalg.norm(plant.model)))
    return bool(basis.distance_to(plant) <= (max(within, 1e-6) if away <= 1e-14 * unknown else within))


def excitation(basis: Basis, K: np.ndarray) -> Any:
    """The smallest eigenvalue of Phi' (F F' kron I) Phi, with F = [I; K]: the paper's alpha^2."""
    xp = namespace(basis, K)
    lift = xp.vstack([np.eye(basis.dx), K])
    G = lift @ lift.T
    if basis._kind == "dense" or is_traced(basis._span):
        blocks = [vec(basis.matrices @ G) @ basis.matrix]
    else:
        blocks = [G[row][:, row] for row in np.unique(basis._span, axis=0) if row.any()]
    level = xp.array([xp.linalg.eigvalsh(block)[0] for block in blocks]).min()
    level = xp.where(level > 1e-14 * xp.trace(G), level, 0.0)
    return level if is_traced(level) else float(level)
