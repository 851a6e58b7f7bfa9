"""Draws the evidence on a `StateSpaceFit`."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxlqr.identification.comparison import Comparison, percent
from jaxlqr.results.drawing.style import COLOURS, literal, tidy

_MOST_OUTPUTS = 4  # the worst are drawn
_MOST_STEPS = 600


def size_for(fit: Any) -> tuple[float, float]:
    return 10, 1.3 + 2.3 * min(len(fit.C), _MOST_OUTPUTS)


def draw(fit: Any, comparison: Comparison, xlabel: str, figure: Figure) -> Figure:
    figure.suptitle(literal(textwrap.fill(f"Order {fit.order}: {fit._verdict}", 125)), fontsize=10)
    outputs = sorted(np.argsort(comparison.simulation_fit)[:_MOST_OUTPUTS])
    axes = figure.subplot_mosaic([[str(i), "orders"] for i in outputs], width_ratios=(3.2, 1))
    if (count := len(comparison.measured)) > _MOST_STEPS:
        xlabel += f": the first {_MOST_STEPS} of {count}"
    for i in outputs:
        _output(axes[str(i)], comparison, i, xlabel if i == outputs[-1] else "")

    ax, errors = axes["orders"], fit.errors_by_order
    ax.plot(list(errors), list(errors.values()), ".-", color="0.25", linewidth=1)
    ax.plot(fit.order, errors[fit.order], "o", color=COLOURS[1], label="fitted")
    ax.plot(fit.suggested_order, errors[fit.suggested_order], "ko", markersize=11, fillstyle="none", label="suggested")
    if max(errors.values()) > 10 * min(errors.values()):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    tidy(ax, "order", "errors one step ahead, relative")
    _legend(ax)
    return figure


def _output(ax: Axes, comparison: Comparison, i: int, xlabel: str) -> None:
    measured, shown = comparison.measured[:_MOST_STEPS, i], np.s_[:_MOST_STEPS, i]
    ax.plot(measured, color="0.7", linewidth=2.5, label="logged")
    label = f"one step ahead: {percent(comparison.prediction_fit[i])}"
    ax.plot(comparison.predicted[shown], color=COLOURS[0], linewidth=0.7, label=label)
    label = f"{comparison._free_run}: {percent(comparison.simulation_fit[i])}"
    ax.plot(comparison.simulated[shown], color=COLOURS[1], linewidth=1, label=label)
    if len(gaps := comparison.gaps[comparison.gaps < _MOST_STEPS] - 0.5):
        ax.vlines(gaps, 0, 1, "0.4", ":", label="gap", linewidth=0.8, transform=ax.get_xaxis_transform())
    if spread := np.ptp(measured):  # a free run that has left must not flatten the log
        ax.set_ylim(*np.clip(ax.get_ylim(), measured.min() - spread, measured.max() + spread))
    tidy(ax, xlabel, comparison.names[i][:30])
    _legend(ax)


def _legend(ax: Axes) -> None:
    ax.legend(fontsize=8, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
