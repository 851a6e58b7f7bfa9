"""The settings of the paper's cart-pole experiment, and what its figures share."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlqr import exploration, plants
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.model.basis import Basis
from jaxlqr.results.drawing.curve import draw_curve
from jaxlqr.results.drawing.style import legend
from jaxlqr.results.result import Result
from jaxlqr.results.summary import STATISTICS, in_released_order
from jaxlqr.results.wording import percent, with_intervals
from jaxlqr.runner.simulate import simulate
from jaxlqr.sweeps.analysis import summarise

HORIZON = 131072
CHECKPOINTS = np.arange(8192, HORIZON, 8192)
EPOCH_ENDS = 1024 * 2 ** np.arange(8)
# Mean regret at the epochs' ends, read off the paper's Figure 1. They are sample means themselves.
FULLY_UNKNOWN = dict(zip(EPOCH_ENDS.tolist(), (9030, 11420, 15120, 19540, 25560, 33930, 45860, 62690), strict=True))
Published = dict[str, dict[int, int]]  # curve, then time


class Reproduction(NamedTuple):
    """What `jaxlqr reproduce` saves and prints of one figure."""

    figure: Figure
    table: pd.DataFrame
    report: str


def learner(basis: Basis, explore: bool) -> CertaintyEquivalent:
    """The paper's learner, with its fading exploration or with none."""
    return learner_with(basis, exploration.geometric() if explore else exploration.none())


def learner_with(basis: Basis, schedule: Any) -> CertaintyEquivalent:
    """The paper's learner, with any exploration."""
    return CertaintyEquivalent(basis, plants.initial_gain("cartpole"), schedule, state_bound=50, gain_bound=15)


class Curve(NamedTuple):
    """The summaries of realised and of denoised regret, against time."""

    realised: pd.DataFrame
    denoised: pd.DataFrame

    @classmethod
    def of(cls, result: Result) -> "Curve":
        return cls(result.summary(), result.summary(denoised=True))

    @classmethod
    def pooled(cls, data: xr.Dataset) -> "Curve":
        return cls(*(summarise(data, denoised=flag, pool="draw").to_dataframe() for flag in (False, True)))


@functools.cache
def exact(name: str, seeds: int) -> Curve:
    """A curve of Figure 1. That of the "full" basis is the one that every figure is set against."""
    own = learner(plants.cartpole_basis(name), name in ("full", "extended"))
    return Curve.of(simulate(plants.cartpole(), own, seeds, checkpoints=CHECKPOINTS))


def draw(ax: Axes, curves: dict[str, Curve], published: Published, denoised: bool = False, **options: Any) -> None:
    """Draw the curves, with a ring for each published value. The options are those of `draw_curve`."""
    options["ylabel"] = "denoised regret" if denoised else "regret"
    for name, curve in curves.items():
        table = curve.denoised if denoised else curve.realised
        draw_curve(ax, table.index.to_numpy(), {key: table[key].to_numpy() for key in table}, name, **options)
    colours = {name: line.get_color() for name, line in zip(curves, ax.lines, strict=True)}
    for i, (name, values) in enumerate(published.items()):
        size = 8 if i % 2 else 5  # so that neighbours which coincide both show
        ax.plot(list(values), list(values.values()), "o", color=colours[name], fillstyle="none", markersize=size)
    if published:
        ax.plot([], [], "o", color="0.3", fillstyle="none", markersize=5, label="published mean")
    legend(ax)


def table_of(curves: dict[str, Curve], published: Published) -> pd.DataFrame:
    """One row for each curve and time, with any published value beside ours."""
    tables = []
    for name, (realised, denoised) in curves.items():
        table = realised.join(denoised.filter(regex="mean|^ci_|^q|^median|^kept").add_prefix("denoised_")).reset_index()
        table.insert(0, "curve", name)
        tables.append(table.assign(published=table["time"].map(published.get(name, {}))))
    whole = pd.concat(tables, ignore_index=True)
    return whole[in_released_order(list(whole))]


def comparison(table: pd.DataFrame) -> str:
    """Our means, with their 95% intervals, beside the published ones."""
    rows = table[table["published"].notna() | (table["time"] == HORIZON)]

    def shown(*keys: str) -> list[str]:
        return with_intervals(rows[list(keys)].to_numpy(), ".0f")

    columns = {
        "": rows["curve"],
        "T": rows["time"],
        "published": rows["published"].map("{:.0f}".format).replace("nan", ""),
        "ours": shown(*STATISTICS["mean"]),
        "ours, denoised": shown(*(f"denoised_{key}" for key in STATISTICS["mean"])),
        "if not aborted": rows["denoised_kept_mean"].map("{:.0f}".format),
        "median": rows["denoised_q50"].map("{:.0f}".format),
        "aborted": rows["abort_rate"].map(lambda share: percent(share, 1)),
    }
    return pd.DataFrame(columns).to_string(index=False)
