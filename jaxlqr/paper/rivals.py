"""The field's learners on its three protocols."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr import field, plotting
from jaxlqr.paper.common import Reproduction
from jaxlqr.results.drawing.style import legend, panels, tidy


def rivals(seeds: int) -> Reproduction:
    figure, axes = panels(6)
    tables, reports = [], []
    for number, (above, below) in enumerate(zip(axes[:3], axes[3:], strict=True), 1):
        protocol = field.protocol(number)
        rows = field.table(protocol, data := field.run(protocol, seeds=seeds))
        _curves(above, protocol, data)
        _differences(below, rows)
        reports.append(field.report(protocol, rows))
        ties = {name: rows[name].map("; ".join) for name in ("median_ties", "mean_ties")}
        tables.append(rows.assign(**ties, published_as=protocol.measure).reset_index())
        tables[-1].insert(0, "protocol", number)
    return Reproduction(figure, pd.concat(tables, ignore_index=True), "\n\n".join(reports))


def _curves(ax: Axes, protocol: field.Protocol, data: xr.Dataset) -> None:
    """Draw the quantity that was published, with a ring for each published figure."""
    if "excess" in protocol.measure:
        relative = data.assign(excess_cost=data["excess_cost"] / protocol.plant.optimal_cost)
        for name in protocol.learners:
            plotting.excess_cost(relative.sel(learner=name), ax, label=name, band="ci")
        ax.set_ylabel("(J(K) - J*) / J*")
    else:
        plotting.curves(data, "learner", ax, statistic="median", band="ci", log=protocol.cold)
    colours = {name: line.get_color() for name, line in zip(protocol.learners, ax.lines, strict=True)}
    for name, value in protocol.published.items():
        ax.plot(protocol.horizon, value, "o", color=colours[name], fillstyle="none")
    ax.plot(
        [],
        [],
        "o",
        color="0.3",
        fillstyle="none",
        label=f"published {protocol.measure}" + ", not a median" * protocol.cold,
    )
    ax.set(title=protocol.title, xscale="linear")
    legend(ax)


def _differences(ax: Axes, rows: pd.DataFrame) -> None:
    first, others = rows.index[0], rows.iloc[1:]
    gap, low, high = (others[name].to_numpy() for name in ("median_gap", "median_gap_low", "median_gap_high"))
    places = np.arange(len(others))
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.hlines(places, low, high, color="black")
    ax.plot(gap, places, "o", color="black", markersize=4)
    ax.set_yticks(places, others.index)
    ends = np.concatenate([gap, low, high])
    ends = ends[np.isfinite(ends)]
    largest = max(abs(ends).max(initial=0), 1e-12)
    linear = 10 ** np.floor(np.log10(max(abs(gap[gap != 0]).min(initial=largest), largest / 1e4)))
    ax.set_xscale("symlog", linthresh=linear)
    ax.set_xticks([tick for tick in ax.get_xticks() if tick == 0 or abs(tick) >= linear / 2])
    ax.set_xlim(min(2 * ends.min(initial=0), -linear / 5), 2 * largest)
    ax.invert_yaxis()
    tidy(ax, f"regret less that of {first}, seed by seed:\nthe median and its interval", "")
