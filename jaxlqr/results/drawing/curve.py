"""One statistic of many runs against time, with its band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from jaxlqr import _checks
from jaxlqr.results import wording
from jaxlqr.results.drawing import scales
from jaxlqr.results.drawing.style import COLOURS, DASHES, axes_or_new, entry, legend, tidy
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
    pooled: str = "",
    **style: Any,
) -> Axes:
    key, *interval = columns_of(statistic)
    bands = {"quantiles": (("q20", "q80"), "20% to 80% of runs"), "ci": (interval, "its 95% interval")}
    ends, meaning = ((), "") if band is None else bands[_checks.choice("band", band, bands)]
    centre, edges, ax = columns[key], [columns[end] for end in ends], axes_or_new(ax)
    notes = wording.caveats(wording.at_end(columns), statistic)
    count = sum(line.get_gid() == "regret" for line in ax.lines)
    look: dict[str, Any] = {
        "color": COLOURS[count % len(COLOURS)],
        "linestyle": DASHES[count % len(DASHES)],
        "marker": "o" if len(times) == 1 else None,
    }
    # Where aborts move the mean or widen its interval, the other runs' mean is shown beside it.
    apart = band == "ci" and key == "mean" and "kept_high" in columns
    apart = apart and not np.allclose(columns["kept_high"], columns["ci_high"], rtol=1e-9, atol=0, equal_nan=True)
    kept = [columns["kept_low"], columns["kept_high"]] if apart else []

    typical = np.concatenate([columns.get(name, centre) for name in ("q20", "q50", "q80")[: 3 - log]])
    with scales.making_room_for(ax, times, [centre, *edges, *kept], scales.ceiling(typical, log)):
        name = entry(notes if label is None else f"{label} ({notes})")
        look |= normalize_kwargs(style, Line2D)
        (line,) = ax.plot(
            times, np.where(np.isinf(centre), np.nan, scales.drawable(centre)), label=name, gid="regret", **look
        )
        for limits, shade in ((edges, {"alpha": 0.16, "linewidth": 0}), (kept, {"alpha": 0.45, "gid": "kept"})):
            if limits:
                low, high = map(scales.drawable, limits)
                ax.fill_between(times, low, high, color=line.get_color()).set(**shade)
    if log:
        scales.logarithmic(ax)
    ax.autoscale_view()
    tidy(ax, "time step T", ylabel)
    parts = [
        f"line: {statistic.replace('kept_mean', 'mean of the runs that did not abort')}{pooled and ' over ' + pooled}",
        meaning and f"band: {meaning}",
        "darker: that of the runs that did not abort" if any(c.get_gid() == "kept" for c in ax.collections) else "",
    ]
    legend(ax, "; ".join(filter(None, parts)))
    return ax
