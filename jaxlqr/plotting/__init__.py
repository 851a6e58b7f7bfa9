"""Plots of results and sweeps. Each takes `ax=` and returns the axes that it drew on."""

from jaxlqr.plotting.grids import crossing, curves, heatmap
from jaxlqr.plotting.lines import regret
from jaxlqr.plotting.paths import trajectory

__all__ = ["crossing", "curves", "heatmap", "regret", "trajectory"]
