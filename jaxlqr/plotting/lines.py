"""Regret and excess cost against time, and what theory predicts of regret."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from jaxlqr import _checks
from jaxlqr.diagnostics.diagnose import Diagnosis
from jaxlqr.plotting import scales
from jaxlqr.plotting.style import COLOURS, DASHES, axes_or_new, entry, legend, one_point, tidy
from jaxlqr.results import wording
from jaxlqr.results.comparisons import within_a_seed
from jaxlqr.results.design import Design
from jaxlqr.results.result import Result, design_of, runs_of
from jaxlqr.results.summary import Runs, columns_of, regret_name, summary_columns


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
    """Add a result's curve, with its shares of aborted and unstable runs in the legend.

    `statistic` is "mean", "median" or "kept_mean", of the runs that did not abort. `band` is "quantiles" (20% to
    80% of runs), "ci" (the statistic's 95% interval) or None. `log` makes both axes logarithmic, the regret's with
    a linear part around zero if a curve or band reaches it. Other keywords, such as `color`, go to Matplotlib's
    line. A mean that is a million times the median, or 30 times on a linear axis, runs off the top.
    """
    _checks.instance("result", result, Result)
    columns = summary_columns(runs_of(result, denoised), result.times, design_of(result))
    style |= {"ylabel": regret_name(denoised).replace("_", " "), "statistic": statistic, "band": band, "log": log}
    return draw_curve(ax, result.times, columns, label, **style)


def excess_cost(
    result: Result | xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    statistic: str = "median",
    band: str | None = "quantiles",
    log: bool = True,
    **style: Any,
) -> Axes:
    """Add J(K) - J* of each epoch's gain, at the epoch's first step. The options are those of `regret`.

    `result` is a `Result` or one point of a sweep. An unstable gain's cost is infinite, and a mean leaves it out.
    """
    if isinstance(result, xr.Dataset):
        point = one_point(result)
        axes, ends = within_a_seed(point), point["epoch_end"].values
        done = point["done"].transpose(*axes).values
        found = (
            point[name].transpose(*axes, ...).values[done] for name in ("excess_cost", "abort_time", "unstable_time")
        )
        runs = Runs._make([*found, None])
        design = Design.pooling({axis: point.sizes[axis] for axis in axes}, (), done, 0.95, len(axes) > 1)
    else:
        _checks.instance("result", result, Result)
        ends, design = result.epoch_ends, design_of(result)
        runs = runs_of(result, False)._replace(regret=result.excess_cost.reshape(-1, len(ends)))
    starts = np.append(0, ends[:-1]) + 1
    columns = summary_columns(runs._replace(abort_regret=np.full(len(ends), np.nan)), starts, design)
    style |= {"ylabel": "excess cost J(K) - J*", "statistic": statistic, "band": band, "log": log}
    return draw_curve(ax, starts, columns, label, **style)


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


def prediction(diagnosis: Diagnosis, ax: Axes, **style: Any) -> Axes:
    """Add what `diagnose` predicts to the curve that was drawn last: a rate of growth, or the sqrt T yardstick.

    A rate says nothing of the early epochs, so its line is made to end where the curve does.
    """
    _checks.instance("diagnosis", diagnosis, Diagnosis)
    if not (curves := [line for line in ax.lines if line.get_gid() == "regret"]):
        raise ValueError("Draw a regret curve on these axes first: the prediction takes its times from that.")
    times, values = (np.asarray(a, float) for a in curves[-1].get_data())
    times = np.geomspace(times[0], times[-1], 200)
    if diagnosis.per_doubling is not None:
        label = f"predicted: {diagnosis.per_doubling:.4g} for each doubling"
        line = values[-1] + diagnosis.per_doubling * np.log2(times / times[-1])
    elif 0 < diagnosis.excess_cost < np.inf:
        label = f"predicted: {diagnosis.excess_cost:.4g} at each step"
        line = values[-1] + diagnosis.excess_cost * (times - times[-1])
    elif diagnosis.yardstick is not None:
        label, line = f"yardstick: {diagnosis.yardstick:.4g} sqrt(T)", diagnosis.yardstick * np.sqrt(times)
    else:
        raise ValueError(f"This diagnosis predicts no rate. {diagnosis.reason}")
    look: dict[str, Any] = {"color": curves[-1].get_color(), "linestyle": (0, (1, 3)), "linewidth": 2.5}
    look |= {"label": label} | normalize_kwargs(style, Line2D)
    ax.plot(times, np.where(line > 0, line, np.nan), **look)
    legend(ax)
    return ax
