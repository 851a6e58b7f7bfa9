"""Regret against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from jaxlqr import _checks
from jaxlqr.plotting.style import COLOURS, DASHES, axes_or_new, legend, literal, tidy
from jaxlqr.results.result import Result
from jaxlqr.results.summary import centre_of, regret_name, summary_columns

_BANDS = {"quantiles": ("q20", "q80", "20% to 80% of runs"), "ci": ("ci_low", "ci_high", "95% interval of the mean")}


def regret(
    result: Result,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    denoised: bool = False,
    statistic: str = "mean",
    band: str | None = "quantiles",
    log: bool = True,
    **style: Any,
) -> Axes:
    """Add a result's curve, with its abort rate in the legend.

    `statistic` is "mean" or "median". `band` is "quantiles" (20% to 80% of runs), "ci" (the mean's 95%
    interval) or None. `log` makes both axes logarithmic, the regret's with a linear part around zero
    if a curve or band reaches it. Other keywords, such as `color`, go to Matplotlib's line.
    """
    _checks.instance("result", result, Result)
    name = regret_name(denoised)
    columns = summary_columns(getattr(result, name), result.abort_time, result.times)
    return draw_curve(
        ax,
        result.times,
        columns,
        label,
        ylabel=name.replace("_", " "),
        statistic=statistic,
        band=band,
        log=log,
        **style,
    )


def draw_curve(
    ax: Axes | None,
    times: np.ndarray,
    columns: Mapping[str, Any],
    label: str | None,
    *,
    ylabel: str,
    statistic: str,
    band: str | None,
    log: bool,
    **style: Any,
) -> Axes:
    centre = columns[centre_of(statistic)]
    shade = None if band is None else _BANDS[_checks.choice("band", band, _BANDS)]
    ax = axes_or_new(ax)
    notes = f"{100 * columns['abort_rate'][-1]:.3g}% aborted" if columns["runs"][-1] else "not run"
    if columns["not_finite"][-1]:
        notes += f", {columns['not_finite'][-1]} not finite"
    count = sum(line.get_gid() == "regret" for line in ax.lines)
    look: dict[str, Any] = {
        "color": COLOURS[count % len(COLOURS)],
        "linestyle": DASHES[count % len(DASHES)],
        "marker": "o" if len(times) == 1 else None,
    }
    label = notes if label is None else f"{literal(label)} ({notes})"
    (line,) = ax.plot(times, centre, label=label, gid="regret", **look | normalize_kwargs(style, Line2D))
    if shade:
        ax.fill_between(times, columns[shade[0]], columns[shade[1]], color=line.get_color(), alpha=0.16, linewidth=0)
    if log:
        _logarithmic(ax)
    tidy(ax, "time step T", ylabel)
    legend(ax, f"line: {statistic}" + (f"; band: {shade[2]}" if shade else ""))
    return ax


def _logarithmic(ax: Axes) -> None:
    ax.set_xscale("log", base=2)
    if ax.dataLim.ymin > 0:
        ax.set_yscale("log")
    else:
        sizes = np.concatenate([abs(np.asarray(line.get_ydata(), float)) for line in ax.lines])
        typical = sizes[np.isfinite(sizes) & (sizes > 0)]
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(typical, 0.1))) if typical.size else 1)
    ax.autoscale_view()
