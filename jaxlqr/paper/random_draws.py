"""Curves that depend on a random draw, of a direction or of logs, set against the paper's single draw."""

import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr import plants
from jaxlqr.model.basis import Basis
from jaxlqr.paper import common
from jaxlqr.paper.common import CHECKPOINTS, FULLY_UNKNOWN, HORIZON, Curve, Published, Reproduction
from jaxlqr.results.drawing.style import COLOURS, legend, panels, set_log_scale, tidy
from jaxlqr.sweeps.sweep import sweep


def over_draws(bases: Sequence[Basis], explore: bool, seeds: int) -> xr.Dataset:
    """About `seeds` runs, shared out among the bases, each on noise of its own."""
    plant, each = plants.cartpole(), max(1, seeds // len(bases))
    learners = [common.learner(basis, explore) for basis in bases]
    return sweep(lambda draw: (plant, draw), {"draw": learners}, each, checkpoints=CHECKPOINTS, independent="draw")


def _final(data: xr.Dataset) -> np.ndarray:
    """Each draw's regret at the horizon: the median of its few runs, since denoising fails near instability."""
    return data["denoised_regret"].isel(time=-1).median("seed").values


def _place(data: xr.Dataset, published: int) -> str:
    """Where the published value lies among our draws, in words."""
    return f"above {np.mean(_final(data) < published):.0%} of ours"


def _strips(ax: Axes, draws: dict[str, xr.Dataset], published: dict[str, int], what: str) -> None:
    """Draw each draw's final regret as a mark, in one strip for each curve, with the published value among them."""
    for i, (name, data) in enumerate(draws.items()):
        final, aborted = _final(data), data["aborted"].any("seed").values
        places = i + np.linspace(-0.25, 0.25, len(final))
        for chosen, marker in ((~aborted, "."), (aborted, "x")):
            ax.plot(places[chosen], final[chosen], marker, color=COLOURS[i + 1], alpha=0.5, markersize=4)
        ax.plot(places[[0, -1]], 2 * [np.median(final)], "k-", label="_nolegend_" if i else f"the median over {what}")
        if name in published:
            label = f"published for {name}: {_place(data, published[name])}"
            ax.plot(i, published[name], "o", color="k", markerfacecolor=COLOURS[i + 1], markersize=8, label=label)
    if any(data["aborted"].any() for data in draws.values()):
        ax.plot([], [], "x", color="0.4", markersize=4, label="some of its runs aborted")
    set_log_scale(ax)
    ax.set(xticks=range(len(draws)), xticklabels=list(draws), xlim=(-0.6, len(draws) - 0.4))
    tidy(ax, f"a mark for each of {len(final)} {what}", f"denoised regret at T = {HORIZON}")
    legend(ax)


def figure(
    title: str, draws: dict[str, xr.Dataset], published: dict[str, int], what: str, caveat: str, seeds: int
) -> Reproduction:
    """The median curves with their spread, and each draw's final regret with the published one among them."""
    curves = {"fully unknown": common.exact("full", seeds)} | {name: Curve.pooled(d) for name, d in draws.items()}
    points: Published = {name: {HORIZON: value} for name, value in published.items()}
    points["fully unknown"] = {HORIZON: FULLY_UNKNOWN[HORIZON]}
    picture, (left, right) = panels(2, shared=True)
    common.draw(left, curves, points, denoised=True, statistic="median", pooled=f"seeds and {what}")
    _strips(right, draws, published, what)
    picture.suptitle(title)
    picture.supxlabel(textwrap.fill(caveat, 170), fontsize=9)

    lines = [title, textwrap.fill(caveat, 110)]
    for name, data in draws.items():
        low, middle, high = np.quantile(_final(data), [0.1, 0.5, 0.9])
        placed = f"; the published {published[name]} is {_place(data, published[name])}" if name in published else ""
        lines.append(f"{name}, over {what}: median {middle:.0f}, 10% to 90% from {low:.0f} to {high:.0f}{placed}")
    table = common.table_of(curves, points)
    return Reproduction(picture, table, "\n".join([*lines, common.comparison(table)]))
