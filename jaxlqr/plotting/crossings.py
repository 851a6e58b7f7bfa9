"""Where two of a sweep's curves cross, with the uncertainty of that."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr.plotting.grid_axes import label_text, scale_for
from jaxlqr.plotting.grids import curves, quantity_name, summary_over
from jaxlqr.results.comparisons import AxisNames, Label, position
from jaxlqr.results.drawing.style import COLOURS, axes_or_new, entry, legend, literal, tidy
from jaxlqr.results.wording import percent
from jaxlqr.sweeps.analysis import SweepData, crossing_time

_ALL_PAIRS = 4  # up to so many labels, every pair is compared by default


def crossing(
    data: SweepData,
    axis: str,
    first: Label | None = None,
    second: Label | Sequence[Label] | None = None,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    denoised: bool = False,
    statistic: str = "mean",
    pool: AxisNames | None = None,
) -> Axes:
    """Draw where a sweep's regret curves cross, with the 95% interval of each crossing.

    A curve is said to end lower only if the interval of the difference excludes 0.

    Args:
        data: as for `plotting.curves`.
        axis: the one whose labels are compared.
        first, second: it sets `first` against `second`, which may be a list, and is by default all other labels. With
            neither, it takes every pair of up to four labels, or else the first against each.
        along: another axis. The crossing's time is then drawn against that, and not on the curves.
        ax, denoised, statistic: as for `plotting.regret`.
        pool: as for `summarise`.

    Returns:
        The axes.

    Example:
        >>> data = jl.sweep(lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5, -1.0]}, seeds=10, epochs=3)
        >>> jl.plotting.crossing(data, "K", denoised=True).lines[-1].get_label()
        'no crossing; -0.5 ends lower'
    """
    summary = summary_over(data, denoised, pool, axis, *([] if along is None else [along]))
    runs_at_hand = isinstance(data, xr.Dataset) and "seed" in data.dims
    source, pool = (data, pool) if runs_at_hand else (summary, None)
    pairs, crossings = _pairs(summary, axis, first, second), []
    for pair in pairs:
        when = crossing_time(source, axis, *pair, denoised=denoised, statistic=statistic, pool=pool)
        crossings.append((when.squeeze([dim for dim in when.dims if dim != along]), tuple(map(label_text, pair))))
    shown = summary.isel({axis: list(dict.fromkeys(position(summary, axis, each) for pair in pairs for each in pair))})
    ax, times = axes_or_new(ax), summary["time"].values
    if along is None:
        curves(shown, axis, ax, statistic=statistic)
        for index, (when, names) in enumerate(crossings):
            _mark(ax, when, names, times, index if len(pairs) > 1 else None)
        legend(ax)
        return ax
    for index, (when, names) in enumerate(crossings):
        _along(ax, when, summary[along].values, names, times, index, len(pairs))
    scale_for(ax, summary[along].values)
    tidy(ax, along, f"time step at which the {statistic} curves cross")
    aborted = shown["abort_rate"].max().item()
    aborts = f"; at most {percent(aborted)} aborted" if aborted > 0 else ""
    legend(ax, f"{quantity_name(summary)}; bars: 95% intervals{aborts}")
    return ax


def _pairs(summary: xr.Dataset, axis: str, first: Any, second: Any) -> list[tuple[Label, Label]]:
    labels = summary[axis].values.tolist()
    if first is None and second is None and len(labels) <= _ALL_PAIRS:
        pairs = list(itertools.combinations(labels, 2))
    else:
        first = labels[0] if first is None else first
        others = [each for i, each in enumerate(labels) if i != position(summary, axis, first)]
        pairs = [(first, each) for each in (others if second is None else second if np.ndim(second) else [second])]
    if not pairs:
        raise ValueError(f"A crossing needs two labels of {axis!r}.")
    return pairs


def _mark(ax: Axes, when: xr.DataArray, names: tuple[str, ...], times: np.ndarray, index: int | None) -> None:
    """Mark one crossing on the curves. `index` numbers the pair, if there are several."""
    time, earliest, latest, ahead = (a.item() for a in (when, when["earliest"], when["latest"], when["ahead"]))
    verdict = f"{names[ahead - 1]} ends lower" if ahead else "too close to call at the end"
    which = "" if index is None else f"{index + 1}. {' and '.join(names)}: "
    if np.isnan(time):
        ax.plot([], [], " ", label=entry(f"{which}no crossing; {verdict}"))
        return
    ax.axvspan(max(earliest, times[0]), min(latest, times[-1]), color="0.3", alpha=0.1, linewidth=0)
    sure = earliest > 0 and latest < np.inf
    span = f"95%: {earliest:.3g} to {latest:.3g}" if sure else "which may be chance"
    ax.axvline(time, color="0.3", linestyle=":", label=entry(f"{which}crossing at T = {time:.3g} ({span}); {verdict}"))
    if index is not None:
        ax.text(time, 0.98 - 0.04 * index, f" {index + 1}", transform=ax.get_xaxis_transform(), va="top", fontsize=8)


def _along(
    ax: Axes, when: xr.DataArray, labels: np.ndarray, names: tuple[str, ...], times: np.ndarray, index: int, pairs: int
) -> None:
    """Draw one pair's crossing times against the labels of another axis. It is pair `index` of so many `pairs`."""
    places = np.array([literal(label) for label in labels]) if labels.dtype.kind not in "iuf" else labels
    time, earliest, latest, ahead = (a.values for a in (when, when["earliest"], when["latest"], when["ahead"]))
    sure, never, colour = (earliest > 0) & (latest < np.inf), np.isnan(time), COLOURS[index % len(COLOURS)]
    ax.set_yscale("log", base=2)
    ax.plot(places, np.where(sure, time, np.nan), "o-", color=colour, label=entry(" crosses ".join(names)))
    bars = places, np.maximum(earliest, times[0]), np.minimum(latest, times[-1])
    ax.vlines(*bars, color=colour, linewidth=1 + 4 * (pairs - 1 - index) / pairs)  # so that a later one hides none
    # Several pairs share the legend's entries for these marks, which are moved apart so that none hides another.
    one, other = names if pairs == 1 else ("the first of the pair", "the second")
    apart = (times[-1] / times[0]) ** (0.035 * index)
    marks = (
        (~sure & ~never, time, "o", "a crossing that may be chance"),
        (never & (ahead == 1), times[-1] * apart, "^", f"no crossing: {one} stays lower"),
        (never & (ahead == 2), times[0] / apart, "v", f"no crossing: {other} stays lower"),
        (never & (ahead == 0), times[-1] * apart, "s", "no crossing, and too close to call"),
    )
    for chosen, height, marker, label in marks:
        if chosen.any():
            look: dict[str, Any] = {
                "marker": marker,
                "linestyle": "",
                "fillstyle": "full" if marker in "^v" else "none",
            }
            is_new = entry(label) not in ax.get_legend_handles_labels()[1]
            own_label = entry(label) if pairs == 1 else None
            ax.plot(places[chosen], np.broadcast_to(height, time.shape)[chosen], color=colour, label=own_label, **look)
            if pairs > 1 and is_new:
                ax.plot([], [], color="0.3", label=entry(label), **look)
