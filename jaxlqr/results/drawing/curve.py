"""One statistic of many runs against time or a parameter, with its band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from jaxlqr import _checks
from jaxlqr.results import wording
from jaxlqr.results.drawing.style import (
    COLOURS,
    DASHES,
    LARGEST,
    ON_BAR,
    axes_or_new,
    axis_ceiling,
    drawable,
    entry,
    legend,
    making_room_for,
    set_log_scale,
    tidy,
)
from jaxlqr.results.summary import columns_of


def draw_curve(
    ax: Axes | None,
    times: np.ndarray,
    columns: Mapping[str, Any],
    label: str | None = None,
    *,
    ylabel: str,
    statistic: str = "mean",
    band: str | None = "quantiles",
    log: bool = True,
    median: bool | None = None,
    pooled: str = "",
    until: int | None = None,
    room: float = np.inf,
    parameter: str | None = None,
    on_bar: bool = False,
    **style: Any,
) -> Axes:
    """Draw one statistic of a summary's `columns` against these times, with a band and a legend.

    Args:
        label, statistic, band, log, median, style: as for `plotting.regret`.
        pooled: what the summary is over, for the legend.
        until: draw steps. Each value holds from its time to the next, and the last one until this time.
        room: the most that the vertical axis may reach.
        parameter: the name of a parameter, whose values stand in place of the times.
        on_bar: a colour bar names this curve, so the legend does not.
    """
    key, *interval = columns_of(statistic)
    bands = {"quantiles": (("q20", "q80"), "20% to 80% of runs"), "ci": (interval, "its 95% interval")}
    ends, meaning = ((), "") if band is None else bands[_checks.choice("band", band, bands)]
    last, ax = wording.at_end(columns), axes_or_new(ax)
    notes = wording.caveats(last, statistic) if parameter is None else wording.worst_caveats(columns, statistic)
    if until is not None:
        times, columns = np.append(times, until), {name: np.append(a, a[-1]) for name, a in columns.items()}
    centre, count = columns[key], len(curves_on(ax))
    look: dict[str, Any] = {
        "color": COLOURS[count % len(COLOURS)],
        "linestyle": DASHES[count % len(DASHES)],
        "marker": "o" if len(times) == 1 else None if parameter is None else ".",
        "drawstyle": "default" if until is None else "steps-post",
    }
    look |= normalize_kwargs(style, Line2D)
    with_median = key != "q50" and "q50" in columns and (_strays(centre, columns) if median is None else median)
    # Where aborts move the mean or widen its interval, the other runs' mean is shown beside it.
    with_kept = band == "ci" and key == "mean" and "kept_high" in columns
    with_kept = with_kept and not np.allclose(
        columns["kept_high"], columns["ci_high"], rtol=1e-9, atol=0, equal_nan=True
    )

    quantiles = ("q20", "q50") if log else ("q20", "q50", "q80")
    typical = np.concatenate([columns.get(name, centre) for name in quantiles])
    most, shaded = axis_ceiling(typical, log), [*ends, *(["kept_low", "kept_high"] * with_kept)]
    edges = [np.where(abs(columns[end]) > most, np.copysign(np.inf, columns[end]), columns[end]) for end in shaded]
    # A mean that runs off the top anyway leaves the room to the median.
    lines = [np.where(abs(centre) > most, np.nan, centre), columns["q50"]] if with_median else [centre]
    with making_room_for(ax, times, [*lines, *edges], min(most, room)):
        name = notes if label is None else f"{label} ({notes})" if notes else label
        (line,) = ax.plot(times, _drawn(centre), label=entry(name), gid="regret", **look)
        setattr(line, ON_BAR, on_bar)
        if on_bar and parameter is None and (last["abort_rate"] or last.get("unstable_rate", 0) > 0):
            ax.plot(times[-1:], _drawn(centre[-1:]), "x", color=line.get_color(), gid="failed")
        thin: dict[str, Any] = {"color": line.get_color(), "drawstyle": line.get_drawstyle(), "linewidth": 0.7}
        if with_median:
            ax.plot(times, _drawn(columns["q50"]), gid="median", marker=".", markersize=4, **thin)
        faint = 0.4 if on_bar else 1
        shades: list[dict[str, Any]] = [{"alpha": 0.16 * faint, "linewidth": 0}, {"alpha": 0.45 * faint, "gid": "kept"}]
        for low, high, shade in zip(edges[::2], edges[1::2], shades, strict=False):
            _band(ax, times, low, high, thin, shade)
    if log:
        if parameter is None:
            ax.set_xscale("log", base=2)
        set_log_scale(ax)
    ax.autoscale_view()
    tidy(ax, "time step T" if parameter is None else parameter, ylabel)
    drawn = {each.get_gid() for each in (*ax.lines, *ax.collections)}
    parts = [
        f"line: {wording.STATISTIC_NAMES[statistic]}{pooled and ' over ' + pooled}",
        "thin, with dots: median" * ("median" in drawn),
        meaning and f"band: {meaning}",
        "darker: that of the runs that did not abort" * ("kept" in drawn),
        "cross: some runs aborted or were unstable" * ("failed" in drawn),
        "arrowheads: the band goes on from there, off the scale" * ("open" in drawn),
    ]
    legend(ax, "; ".join(filter(None, parts)))
    return ax


def curves_on(ax: Axes) -> list[Line2D]:
    """The main line of each curve that `draw_curve` has drawn on these axes."""
    return [line for line in ax.lines if line.get_gid() == "regret"]


def _drawn(values: np.ndarray) -> np.ndarray:
    """Values for a line, with a gap where they are infinite."""
    return np.where(np.isinf(values), np.nan, drawable(values))


def _strays(mean: np.ndarray, columns: Mapping[str, Any]) -> bool:
    """Whether the mean is ever outside the 20% to 80% band by more than that is wide."""
    low, high = (np.clip(columns.get(name, mean), -LARGEST, LARGEST) for name in ("q20", "q80"))
    slack = high - low + 1e-6 * abs(high)
    return bool(((mean > high + slack) | (mean < low - slack)).any())


def _band(ax: Axes, times: np.ndarray, low: np.ndarray, high: np.ndarray, thin: dict, shade: dict) -> None:
    """Shade a band. Where it has only one end, that is marked instead, or it would flood the axes."""
    closed, in_steps = np.isfinite(low) & np.isfinite(high), thin["drawstyle"] == "steps-post"
    for end, other, marker in ((low, high, "^"), (high, low, "v")):
        if (alone := np.isfinite(end) & np.isinf(other)).any():
            look: dict[str, Any] = thin | {
                "linestyle": "",
                "markersize": 4,
                "fillstyle": "none",
                "markevery": max(1, alone.sum() // 30),
            }
            ax.plot(times[alone], end[alone], marker=marker, gid="open", **look)
    if in_steps:  # each value gets both ends of its step, so that a neighbour with no band takes none of it away
        times, low, high, closed = np.repeat(times, 2)[1:-1], *(np.repeat(a[:-1], 2) for a in (low, high, closed))
    low, high = (np.where(closed, end, np.nan) for end in (low, high))
    ax.fill_between(times, low, high, color=thin["color"]).set(**shade)
