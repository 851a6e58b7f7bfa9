"""Where two of a sweep's curves cross, with the uncertainty of that."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr.plotting.grids import curves, label_text, quantity, reduced
from jaxlqr.results.comparisons import Label, Names, position
from jaxlqr.results.drawing.style import COLOURS, axes_or_new, entry, legend, literal, tidy
from jaxlqr.results.wording import percent
from jaxlqr.sweeps.analysis import Source, crossing_time


def crossing(
    data: Source,
    axis: str,
    first: Label,
    second: Label,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    denoised: bool = False,
    statistic: str = "mean",
    pool: Names | None = None,
) -> Axes:
    """Where the curves at two labels of `axis` cross: on the curves, or as a function of the axis `along`.

    A crossing comes with its 95% interval, and a curve is said to be lower only if that of the difference excludes 0.
    """
    summary = reduced(data, denoised, pool, axis, *([] if along is None else [along]))
    runs_at_hand = isinstance(data, xr.Dataset) and "seed" in data.dims
    source, pool = (data, pool) if runs_at_hand else (summary, None)
    when = crossing_time(source, axis, first, second, denoised=denoised, statistic=statistic, pool=pool)
    when = when.squeeze([dim for dim in when.dims if dim != along])
    pair, ax = summary.isel({axis: [position(summary, axis, label) for label in (first, second)]}), axes_or_new(ax)
    names, times = (label_text(first), label_text(second)), summary["time"].values
    if along is None:
        _mark(curves(pair, axis, ax, statistic=statistic), when, names, times)
        legend(ax)
        return ax
    _along(ax, when, summary[along].values, names, times)
    tidy(ax, along, f"time step at which the {statistic} curves cross")
    aborted = percent(pair["abort_rate"].max().item())
    legend(ax, f"{quantity(summary)}; bars: 95% intervals; at most {aborted} aborted")
    return ax


def _mark(ax: Axes, when: xr.DataArray, names: tuple[str, str], times: np.ndarray) -> None:
    time, earliest, latest, ahead = (a.item() for a in (when, when["earliest"], when["latest"], when["ahead"]))
    verdict = f"{names[ahead - 1]} ends lower" if ahead else "too close to call at the end"
    if np.isnan(time):
        ax.plot([], [], " ", label=entry(f"no crossing; {verdict}"))
        return
    ax.axvspan(max(earliest, times[0]), min(latest, times[-1]), color="0.3", alpha=0.1, linewidth=0)
    sure = earliest > 0 and latest < np.inf
    span = f"95%: {earliest:.3g} to {latest:.3g}" if sure else "which may be chance"
    ax.axvline(time, color="0.3", linestyle=":", label=entry(f"crossing at T = {time:.3g} ({span}); {verdict}"))


def _along(ax: Axes, when: xr.DataArray, labels: np.ndarray, names: tuple[str, str], times: np.ndarray) -> None:
    places = np.array([literal(label) for label in labels]) if labels.dtype.kind not in "iuf" else labels
    time, earliest, latest, ahead = (a.values for a in (when, when["earliest"], when["latest"], when["ahead"]))
    sure, never = (earliest > 0) & (latest < np.inf), np.isnan(time)
    ax.plot(places, np.where(sure, time, np.nan), "o-", color=COLOURS[0], label=entry(" crosses ".join(names)))
    ax.vlines(places, np.maximum(earliest, times[0]), np.minimum(latest, times[-1]), color=COLOURS[0], linewidth=1)
    marks = (
        (~sure & ~never, time, "o", "a crossing that may be chance"),
        (never & (ahead == 1), times[-1], "^", f"no crossing: {names[0]} stays lower"),
        (never & (ahead == 2), times[0], "v", f"no crossing: {names[1]} stays lower"),
        (never & (ahead == 0), times[-1], "s", "no crossing, and too close to call"),
    )
    for chosen, height, marker, label in marks:
        if chosen.any():
            look: dict[str, Any] = {"color": COLOURS[1]} if marker in "^v" else {"color": "0.3", "fillstyle": "none"}
            ax.plot(places[chosen], np.broadcast_to(height, time.shape)[chosen], marker, label=entry(label), **look)
    ax.set_yscale("log", base=2)
