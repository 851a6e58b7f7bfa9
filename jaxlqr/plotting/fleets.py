"""How a fleet's basis changes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxlqr import _checks
from jaxlqr.model.basis import Basis
from jaxlqr.model.subspaces import subspace_distance
from jaxlqr.results.drawing.curve import draw_curve
from jaxlqr.results.result import FleetResult
from jaxlqr.results.summary import Runs, summary_columns


def basis_distance(
    fleet: FleetResult, basis: Basis, ax: Axes | None = None, *, label: str | None = None, **style: Any
) -> Axes:
    """Draw how far a fleet's basis is from a given one after each epoch, as the median over the seeds.

    Args:
        fleet: the `FleetResult` of a `SharedBasis`.
        basis: the one to measure from, such as the true one.
        ax, label, style: as for `plotting.regret`.

    Returns:
        The axes.

    Example:
        >>> plants = [jl.Plant(0.3 * size, 0.4 * size) for size in (1, 2, 3)]
        >>> fleet = jl.simulate_fleet(plants, jl.SharedBasis(1, np.zeros((3, 1, 1))), seeds=1, epochs=2)
        >>> ax = jl.plotting.basis_distance(fleet, jl.Basis.from_plants(plants))
    """
    _checks.instance("fleet", fleet, FleetResult)
    sizes = abs(fleet.basis_history).sum((3, 4))
    known = np.all((sizes > 0) & (sizes < np.inf), axis=2)
    distances = np.full(known.shape, np.nan)
    for run, epoch in np.argwhere(known):
        distances[run, epoch] = subspace_distance(fleet.basis(run, epoch), basis)
    never = np.full(len(distances), -1)
    columns = summary_columns(Runs(distances, never, never, np.full(known.shape[1], np.nan)), fleet.epoch_ends)
    columns["abort_rate"] = np.full(known.shape[1], fleet.aborted.mean())
    usual: dict[str, Any] = {"ylabel": "subspace distance", "statistic": "median", "band": "quantiles", "log": True}
    return draw_curve(ax, fleet.epoch_ends, columns, label, **usual | style)
