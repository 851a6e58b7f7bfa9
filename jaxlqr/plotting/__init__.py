"""Plots of results and sweeps. Each takes `ax=` and returns the axes that it drew on."""

from jaxlqr.plotting.crossings import crossing
from jaxlqr.plotting.grids import curves, heatmap
from jaxlqr.plotting.over_time import basis_distance, excess_cost, prediction, regret
from jaxlqr.plotting.parameters import against
from jaxlqr.plotting.trajectories import trajectory

__all__ = [
    "against",
    "basis_distance",
    "crossing",
    "curves",
    "excess_cost",
    "heatmap",
    "prediction",
    "regret",
    "trajectory",
]
