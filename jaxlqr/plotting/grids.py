"""Plots of a sweep. Each takes its Dataset, a summary of it, or the folder of its store."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from jaxlqr import _checks
from jaxlqr.plotting.lines import draw_curve
from jaxlqr.plotting.style import COLOURS, axes_or_new, legend, literal, tidy
from jaxlqr.results.comparisons import position, select
from jaxlqr.results.summary import centre_of
from jaxlqr.sweeps.analysis import Source, as_summary, crossing_time

if TYPE_CHECKING:
    import xarray as xr


def label_text(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def _reduced(data: Source, denoised: bool, *kept: str) -> "xr.Dataset":
    summary = as_summary(data, denoised)
    axes = [str(dim) for dim in summary.dims if dim != "time"]
    for axis in kept:
        _checks.choice("The axis", axis, axes)
    for axis in set(axes) - set(kept):
        if summary.sizes[axis] > 1:
            raise ValueError(f"The sweep also varies {axis!r}. Pick one value first, as in data.sel({axis}=...).")
        summary = summary.squeeze(axis, drop=True)
    return summary if "time" in summary.dims else summary.expand_dims("time")


def _quantity(summary: "xr.Dataset") -> str:
    return summary.attrs.get("of", "regret").replace("denoised_regret", "denoised regret")


def curves(
    data: Source,
    by: str | None = None,
    ax: Axes | None = None,
    *,
    denoised: bool = False,
    statistic: str = "mean",
    band: str | None = "quantiles",
    log: bool = True,
    **style: Any,
) -> Axes:
    """One regret curve for each value of the axis `by`. The options are those of `regret`."""
    summary = _reduced(data, denoised, *([] if by is None else [by]))
    ax, options = axes_or_new(ax), {"statistic": statistic, "band": band, "log": log, **style}
    for label in [None] if by is None else summary[by].values.tolist():
        one = summary if by is None else select(summary, by, label)
        name = label if by is None or isinstance(label, str) else f"{by} = {label_text(label)}"
        columns = {str(key): values.values for key, values in one.items()}
        draw_curve(ax, one["time"].values, columns, name, ylabel=_quantity(summary), **options)
    return ax


def heatmap(
    data: Source, x: str, y: str, ax: Axes | None = None, *, denoised: bool = False, statistic: str = "mean"
) -> Axes:
    """Regret at the last time over two axes. A cell with aborts shows their rate, or a cross if it is small."""
    if x == y:
        raise ValueError(f"x and y must be two axes, but both are {x!r}.")
    last = _reduced(data, denoised, x, y).isel(time=-1).transpose(y, x)
    values, aborts = np.ma.masked_invalid(last[centre_of(statistic)].values), last["abort_rate"].values
    ax = axes_or_new(ax)
    wide = values.count() and 0 < 10 * values.min() < values.max()
    image = ax.imshow(values, cmap="viridis", norm=LogNorm() if wide else Normalize(), origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=literal(f"{statistic} {_quantity(last)} at T = {last['time'].item()}"))
    for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
        labels = last[name].values.tolist()
        shown = range(0, len(labels), -(-len(labels) // 10))
        axis.set_ticks(shown, [literal(label_text(labels[i])) for i in shown])
    roomy = max(values.shape) <= 12
    for row, column in np.argwhere(aborts > 0):
        light = np.ma.is_masked(values[row, column]) or np.asarray(image.norm(values[row, column])) > 0.55
        mark = f"{100 * aborts[row, column]:.3g}%" if roomy else "\u00d7"
        ax.text(column, row, mark, ha="center", va="center", fontsize=8, color="black" if light else "white")
    note = (
        ("numbers: share of runs aborted" if roomy else "crosses: some runs aborted")
        if (aborts > 0).any()
        else "no run aborted"
    )
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.set_title(note, loc="right", fontsize=8)
    return ax


def crossing(
    data: Source,
    axis: str,
    first: Any,
    second: Any,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    denoised: bool = False,
    statistic: str = "mean",
) -> Axes:
    """Where the curves at two labels of `axis` cross: on the curves, or as a function of the axis `along`."""
    summary = _reduced(data, denoised, axis, *([] if along is None else [along]))
    when = crossing_time(summary, axis, first, second, statistic=statistic)
    pair, ax = summary.isel({axis: [position(summary, axis, label) for label in (first, second)]}), axes_or_new(ax)
    if along is None:
        curves(pair, axis, ax, statistic=statistic)
        if np.isfinite(when):
            ax.axvline(when.item(), color="0.3", linestyle=":", label=f"crossing at T = {when.item():.3g}")
        else:
            ax.plot([], [], " ", label="no crossing")
        legend(ax)
        return ax

    labels, horizon = summary[along].values, summary["time"].values[-1]
    places = np.array([literal(label) for label in labels]) if labels.dtype.kind not in "iuf" else labels
    ax.plot(places, when.values, "o-", color=COLOURS[0], label=literal(f"{first} crosses {second}"))
    final = pair[centre_of(statistic)].isel(time=-1).transpose(axis, along).values
    for lower, marker, name in ((final[0] < final[1], "^", first), (final[1] < final[0], "v", second)):
        if (never := np.isnan(when.values) & lower).any():
            edge = np.full(never.sum(), horizon if marker == "^" else summary["time"].values[0])
            ax.plot(places[never], edge, marker, color=COLOURS[1], label=literal(f"no crossing: {name} stays lower"))
    ax.set_yscale("log", base=2)
    tidy(ax, along, f"time step at which the {statistic} curves cross")
    legend(ax, f"{_quantity(summary)}; at most {100 * pair['abort_rate'].max().item():.3g}% aborted")
    return ax
