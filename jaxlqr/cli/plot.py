"""jaxlqr plot"""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr import plotting
from jaxlqr.io.reports import MAKER, check_report, write_csv
from jaxlqr.plotting.grid_axes import is_numeric, label_text
from jaxlqr.plotting.grids import colour_scale, room_for
from jaxlqr.results.drawing.style import literal, panels, save
from jaxlqr.results.precision import allowance_advice, width_of
from jaxlqr.results.summary import few_carry, in_released_order
from jaxlqr.results.wording import COUNTS_THE_SEARCH, UNSTABLE_REMEDY
from jaxlqr.sweeps.analysis import summarise, warning_sign
from jaxlqr.sweeps.store import Store

_MOST_PANELS = 12
_MOST_CURVES = 12
_MOST_ROWS = 40
_PLOTS = ("regret", "against", "heatmap", "crossing")
_OF_BOTH = ["abort_rate", "abort_low", "abort_high", "unstable_rate", "not_finite", "runs"]


def main(arguments: argparse.Namespace) -> None:
    report(arguments.folder, denoised=not arguments.realised, statistic=arguments.statistic, pool=arguments.pool)


def report(folder: Path, denoised: bool = True, statistic: str = "mean", pool: list[str] | None = None) -> None:
    """Write a store's summary and plots, and print the last time's numbers. By default it pools independent axes."""
    if pool is None:
        pool = [axis for axis in Store(folder).plan.independent if axis != "learner"]
    check_report(folder / "summary.csv", (folder / "plots" / name for name in _PLOTS))
    realised, smooth = (summarise(folder, denoised=flag, pool=pool) for flag in (False, True))
    axes = [str(dim) for dim in realised["mean"].dims[:-1]]
    extra = smooth.drop_vars(_OF_BOTH, errors="ignore")
    both = realised.assign({f"denoised_{key}": values for key, values in extra.items()})
    table = both.to_dataframe([*axes, "time"]).reset_index()
    table = table[[*axes, "time", *in_released_order(list(map(str, both)))]]
    write_csv(folder / "summary.csv", table)
    _print(table[table["time"] == table["time"].max()], axes, pool, folder)
    _draw(smooth if denoised else realised, axes, statistic, folder / "plots")
    print(f"Wrote {folder / 'summary.csv'} and {folder / 'plots'}")


def _draw(summary: xr.Dataset, axes: list[str], statistic: str, folder: Path) -> None:
    """Save each plot that suits the grid's axes, with a panel for each value of those that it does not show."""
    varied = [axis for axis in axes if summary.sizes[axis] > 1]
    folder.mkdir(exist_ok=True)

    def facets(name: str, kept: list[str], draw: Callable[[xr.Dataset, Axes], Any]) -> None:
        others = [axis for axis in varied if axis not in kept]
        places = list(itertools.islice(itertools.product(*(range(summary.sizes[a]) for a in others)), _MOST_PANELS + 1))
        figure, grid = panels(min(len(places), _MOST_PANELS), shared=name != "heatmap")
        for ax, place in zip(grid, places, strict=False):
            part = summary.isel(dict(zip(others, place, strict=True)))
            draw(part, ax)
            ax.set_title(
                literal(", ".join(f"{a} = {label_text(part[a].item())}" for a in others)), loc="left", fontsize=10
            )
        if len(places) > _MOST_PANELS:
            figure.suptitle(f"The first {_MOST_PANELS} panels; summary.csv has every point")
        save(figure, folder / name, MAKER)

    room = room_for(summary, log=True)
    by = next((axis for axis in varied if summary.sizes[axis] <= _MOST_CURVES), None)
    numeric = [axis for axis in varied if is_numeric(summary[axis].values)]
    by = by or next(iter(numeric), None)
    facets(
        "regret",
        [by] if by else [],
        lambda part, ax: plotting.curves(part, by, ax, statistic=statistic, median=True, room=room),
    )
    if numeric:
        each = "learner" if "learner" in varied else None
        facets(
            "against",
            [numeric[0], *filter(None, [each])],
            lambda part, ax: plotting.against(part, numeric[0], each, ax, statistic=statistic),
        )
    if len(varied) > 1:
        x, y = varied[-1], varied[-2]
        norm = colour_scale(summary, statistic)
        facets("heatmap", [x, y], lambda part, ax: plotting.heatmap(part, x, y, ax, statistic=statistic, norm=norm))
    if "learner" in varied:
        along = next((axis for axis in varied if axis != "learner"), None)
        facets(
            "crossing",
            ["learner", *filter(None, [along])],
            lambda part, ax: plotting.crossing(part, "learner", ax=ax, along=along, statistic=statistic),
        )


def _print_seeds_needed(last: pd.DataFrame, axes: list[str], pool: list[str]) -> None:
    """Advise on the widest interval that is mostly an allowance for unseen aborts.

    There is no advice if axes are pooled, since more seeds would not settle a pooled axis's own doubt.
    """
    denoised = last.filter(regex="^denoised_").rename(columns=lambda name: name.removeprefix("denoised_"))
    rows: list[Any] = denoised.to_dict("records")
    for i in [] if pool else np.argsort([-width_of(row) for row in rows]).tolist():
        if advice := allowance_advice(rows[i], last["runs"].iloc[i]):
            return print(f"At {', '.join(f'{axis} = {label_text(last[axis].iloc[i])}' for axis in axes)}: {advice}")


def _print(last: pd.DataFrame, axes: list[str], pool: list[str], folder: Path) -> None:
    """Print the summary's rows for the `last` time, and what a reader should know of them."""
    names = {"mean": "mean", "ci_low": "95% from", "ci_high": "to", "kept_mean": "if not aborted", "q50": "median"}
    if not np.allclose(last["denoised_plain_high"], last["denoised_ci_high"], rtol=1e-6, atol=0, equal_nan=True):
        names |= {"plain_low": "plain 95% from", "plain_high": "up to"}
    counts = last.filter(dict.fromkeys([*axes, "runs", "abort_rate", "unstable_rate", "not_finite"]))
    shown = counts.assign(**{name: last[f"denoised_{key}"] for key, name in names.items()})
    if (few := few_carry(last["denoised_carried_by"], last["runs"])).any():
        shown[""] = few.map({True: "*", False: ""})
    print(f"Denoised regret at T = {last['time'].max()}{''.join(f', pooled over {axis}' for axis in pool)}:")
    print(shown.to_string(index=False, max_rows=_MOST_ROWS, float_format="{:.6g}".format))
    if "plain_low" in names:
        print("The first interval allows for aborts that these seeds may have missed, and the plain one does not.")
        print(warning_sign(Store(folder)))
        _print_seeds_needed(last, axes, pool)
    if few.any():
        print("* A few runs make most of this mean.")
    if "unstable_rate" not in axes and (last["unstable_rate"] > 0).any():
        plan = Store(folder).plan
        is_cold = any(plan.abort_rule_of(int(group.points[0]), 0).cold for group in plan.groups)
        print(f"Some runs played an unstable gain. {COUNTS_THE_SEARCH if is_cold else UNSTABLE_REMEDY}")
