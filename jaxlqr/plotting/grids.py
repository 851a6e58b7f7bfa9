"""Plots of a sweep. Each takes its Dataset, a summary of it, or the folder of its store."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxlqr import _checks
from jaxlqr.plotting.grid_axes import colours_for, is_numeric, label_text, tick_cells
from jaxlqr.results.comparisons import AxisNames
from jaxlqr.results.drawing.curve import draw_curve
from jaxlqr.results.drawing.style import COLOURS, LARGEST, MOST_ENTRIES, axes_or_new, axis_ceiling, literal
from jaxlqr.results.labelled import columns_in
from jaxlqr.results.summary import columns_of
from jaxlqr.results.wording import percent
from jaxlqr.sweeps.analysis import SweepData, as_summary

if TYPE_CHECKING:
    import xarray as xr

_BAR = "_jaxlqr_bar"  # on axes: what their colour bar shows, so that more curves do not add it again
_BEYOND_CALM = 100  # among many points, an axis reaches so many times as high as those without unstable runs need


def summary_over(data: SweepData, denoised: bool, pool: AxisNames | None, *kept: str) -> xr.Dataset:
    """The data's summary over time and the `kept` axes. Any other axis must be pooled, or have one value."""
    summary = as_summary(data, denoised, pool)
    axes = [str(dim) for dim in summary.dims if dim != "time"]
    for axis in kept:
        _checks.choice("The axis", axis, axes)
    for axis in set(axes) - set(kept):
        if summary.sizes[axis] > 1:
            raise ValueError(
                f"The sweep also varies {axis!r}. Pick one value first, as in data.sel({axis}=...), "
                f"or pass pool={axis!r}."
            )
        summary = summary.squeeze(axis, drop=True)
    return summary if "time" in summary.dims else summary.expand_dims("time")


def quantity_name(summary: xr.Dataset) -> str:
    """What a summary is of, for a label."""
    return summary.attrs.get("of", "regret").replace("denoised_regret", "denoised regret")


def room_for(summary: xr.Dataset, log: bool) -> float:
    """How high an axis should reach. A point whose runs are mostly unstable must not flatten all others."""
    if not {"q50", "unstable_rate"} <= set(summary):
        return np.inf
    return axis_ceiling(summary["q50"].where(summary["unstable_rate"] < 0.5).values.ravel(), log)


def room_for_many(summary: xr.Dataset, log: bool) -> float:
    """`room_for` where many points are compared. Those with unstable runs get little more room than the others."""
    if not {"q80", "unstable_rate"} <= set(summary):
        return room_for(summary, log)
    calm = abs(summary["q80"].values[summary["unstable_rate"].values == 0])
    return min(room_for(summary, log), _BEYOND_CALM * calm[calm < LARGEST].max(initial=0) or np.inf)


def pooled_text(summary: xr.Dataset) -> str:
    """What a summary is over, for a legend; empty if that is only the seeds."""
    return f"seeds and {summary.attrs['pooled']}" if "pooled" in summary.attrs else ""


def _add_bar(ax: Axes, colours: ScalarMappable, name: str, values: np.ndarray) -> None:
    bar = ax.figure.colorbar(colours, ax=ax, label=literal(name))
    if not is_numeric(values):
        tick_cells(bar.ax.yaxis, values)
    elif values.dtype.kind != "f" and bar.ax.get_yscale() == "linear":
        bar.locator = MaxNLocator(integer=True, steps=[1, 2, 5, 10])


def each_curve(
    ax: Axes, summary: xr.Dataset, by: str | None, style: dict[str, Any]
) -> Iterator[tuple[str | None, xr.Dataset, dict[str, Any]]]:
    """The name, the summary and the style for each value of an axis. Many values get a colour bar, and no legend."""
    if by is None:
        yield None, summary, style
        return
    values = summary[by].values
    looks: list[dict[str, Any]] = [{}] * len(values)
    if len(values) > (len(COLOURS) if is_numeric(values) else MOST_ENTRIES) and not {"c", "color"} & set(style):
        numbers = values if is_numeric(values) else np.arange(len(values))
        colours = colours_for(numbers)
        if getattr(ax, _BAR, None) != (shown := (by, values.tolist())):
            setattr(ax, _BAR, shown)
            _add_bar(ax, colours, by, values)
        common = {"linestyle": "-", "linewidth": 1, "on_bar": True}
        looks = [common | {"color": tuple(colour)} for colour in colours.to_rgba(numbers)]
    for i, label in enumerate(values.tolist()):
        name = label if isinstance(label, str) else f"{by} = {label_text(label)}"
        yield name, summary.isel({by: i}, drop=True), looks[i] | normalize_kwargs(style, Line2D)


def curves(
    data: SweepData,
    by: str | None = None,
    ax: Axes | None = None,
    *,
    denoised: bool = False,
    statistic: str = "mean",
    band: str | None = "quantiles",
    log: bool = True,
    pool: AxisNames | None = None,
    **style: Any,
) -> Axes:
    """Draw a regret curve for each value of a sweep's axis.

    More than 7 numbers, or 14 names, get a colour bar. A cross then ends each curve with aborted or unstable runs.

    Args:
        data: a sweep's Dataset, its summary, or its store's folder. Select one value of any other axis first, or pool
            it.
        by: that axis; None if there is only one curve.
        ax, denoised, statistic, band, log, style: as for `plotting.regret`.
        pool: as for `summarise`.

    Returns:
        The axes.

    Example:
        >>> data = jl.sweep(lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5, -1.0]}, seeds=10, epochs=3)
        >>> [line.get_label() for line in jl.plotting.curves(data, by="K", denoised=True).lines]
        ['K = -0.5', 'K = -1']
    """
    summary = summary_over(data, denoised, pool, *([] if by is None else [by]))
    ax, options = axes_or_new(ax), {"statistic": statistic, "band": band, "log": log, **style}
    if "room" not in options:
        is_many = by is not None and summary.sizes[by] > len(COLOURS)
        options["room"] = (room_for_many if is_many else room_for)(summary, log)
    for name, one, look in each_curve(ax, summary, by, options | {"pooled": pooled_text(summary)}):
        draw_curve(ax, one["time"].values, columns_in(one), name, ylabel=quantity_name(summary), **look)
    return ax


def colour_scale(summary: xr.Dataset, statistic: str) -> Normalize:
    """A colour scale for the summary's last values, except those of runs that all but overflowed."""
    last = summary.isel(time=-1)
    values = last[columns_of(statistic)[0]].values
    most = min(axis_ceiling(np.ravel(last.get("q50", values)), log=True), room_for_many(last, log=True))
    values = values[abs(values) <= most]
    if not values.size:
        return Normalize(0, 1)
    return (LogNorm if 0 < 10 * values.min() < values.max() else Normalize)(values.min(), values.max())


def heatmap(
    data: SweepData,
    x: str,
    y: str,
    ax: Axes | None = None,
    *,
    denoised: bool = False,
    statistic: str = "mean",
    pool: AxisNames | None = None,
    norm: Normalize | None = None,
) -> Axes:
    """Draw the last regret over two of a sweep's axes. A cell with aborts shows their rate, or a cross.

    Args:
        data: as for `plotting.curves`.
        x, y: the two axes.
        ax, denoised, statistic: as for `plotting.regret`.
        pool: as for `summarise`.
        norm: a Matplotlib norm for the colours. Give heatmaps that are to be compared the same one.

    Returns:
        The axes.

    Example:
        >>> grid = {"A": [0.9, 1.1], "K": [-0.5, -1.0]}
        >>> data = jl.sweep(lambda A, K: (jl.Plant(A, 1), jl.FixedGain(K)), grid, seeds=10, epochs=3)
        >>> ax = jl.plotting.heatmap(data, x="A", y="K", denoised=True)
    """
    if x == y:
        raise ValueError(f"x and y must be two axes, but both are {x!r}.")
    summary = summary_over(data, denoised, pool, x, y)
    last, ax, norm = summary.isel(time=-1).transpose(y, x), axes_or_new(ax), norm or colour_scale(summary, statistic)
    values = np.ma.masked_invalid(np.clip(last[columns_of(statistic)[0]].values, -LARGEST, LARGEST))
    aborts, image = last["abort_rate"].values, ax.imshow(values, "viridis", norm, origin="lower", aspect="auto")
    label = literal(f"{statistic} {quantity_name(last)} at T = {last['time'].item()}")
    beyond = (values > image.get_clim()[1]).any()
    ax.figure.colorbar(image, ax=ax, label=label, extend="max" if beyond else "neither")
    tick_cells(ax.xaxis, last[x].values)
    tick_cells(ax.yaxis, last[y].values)
    roomy = max(values.shape) <= 12
    for row, column in np.argwhere(aborts > 0):
        light = np.ma.is_masked(values[row, column]) or np.asarray(image.norm(values[row, column])) > 0.55
        mark = percent(aborts[row, column]) if roomy else "\u00d7"
        ax.text(column, row, mark, ha="center", va="center", fontsize=8, color="black" if light else "white")
    note = (
        ("numbers: share of runs aborted" if roomy else "crosses: some runs aborted")
        if (aborts > 0).any()
        else "no run aborted"
    )
    if "unstable_rate" in last and (unstable := last["unstable_rate"].max().item()) > 0:
        note += f"\nup to {percent(unstable)} played an unstable gain"
    note += "\nwhite: not finite, or not run" * bool(np.ma.is_masked(values))
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.set_title(note, loc="right", fontsize=8)
    return ax
