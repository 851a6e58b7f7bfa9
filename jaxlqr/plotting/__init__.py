"""Plots of results. Each takes `ax=` and returns the axes that it drew on."""

from jaxlqr.plotting.curves import regret

__all__ = ["regret"]
