"""The settings of the paper's cart-pole experiment, and what its figures share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxlqr import exploration, plants, plotting
from jaxlqr.learners.certainty_equivalent import CertaintyEquivalent
from jaxlqr.model.basis import Basis
from jaxlqr.plotting.style import legend, panels
from jaxlqr.results.result import Result
from jaxlqr.runner.simulate import simulate

HORIZON = 131072
EPOCH_ENDS = 1024 * 2 ** np.arange(8)
# Mean regret at the epochs' ends, read off the paper's Figure 1. They are sample means themselves.
FULLY_UNKNOWN = dict(zip(EPOCH_ENDS.tolist(), (9030, 11420, 15120, 19540, 25560, 33930, 45860, 62690), strict=True))
Published = dict[str, dict[int, int]]  # curve, then time


class Reproduction(NamedTuple):
    figure: Figure
    table: pd.DataFrame
    report: str


def learner(basis: Basis, explore: bool) -> CertaintyEquivalent:
    schedule = exploration.geometric() if explore else exploration.none()
    return CertaintyEquivalent(basis, plants.initial_gain("cartpole"), schedule, state_bound=50, gain_bound=15)


def run(basis: Basis, explore: bool, seeds: int) -> Result:
    return simulate(plants.cartpole(), learner(basis, explore), seeds, checkpoints=np.arange(8192, HORIZON, 8192))


@functools.cache
def exact(name: str, seeds: int) -> Result:
    """A curve of Figure 1. That of the "full" basis is the one that every figure is set against."""
    return run(plants.cartpole_basis(name), name in ("full", "extended"), seeds)


def draw(ax: Axes, results: dict[str, Result], published: Published, **options: Any) -> None:
    for name, result in results.items():
        plotting.regret(result, ax, label=name, **options)
    colours = {name: line.get_color() for name, line in zip(results, ax.lines, strict=True)}
    for i, (name, values) in enumerate(published.items()):
        size = 8 if i % 2 else 5  # so that neighbours which coincide both show
        ax.plot(list(values), list(values.values()), "o", color=colours[name], fillstyle="none", markersize=size)
    if published:
        ax.plot([], [], "o", color="0.3", fillstyle="none", markersize=5, label="published mean")
    legend(ax)


def tabulate(results: dict[str, Result], published: Published) -> pd.DataFrame:
    tables = []
    for name, result in results.items():
        table = result.summary().join(result.summary(denoised=True).iloc[:, :6].add_prefix("denoised_")).reset_index()
        table.insert(0, "curve", name)
        tables.append(table.assign(published=table["time"].map(published.get(name, {}))))
    return pd.concat(tables, ignore_index=True)


def comparison(table: pd.DataFrame) -> str:
    """Our means, with their 95% intervals, beside the published ones."""
    lines = [f"{'':24}{'T':>8}{'published':>11}{'ours':>22}{'ours, denoised':>22}{'its median':>11}{'aborted':>9}"]
    for row in table[table["published"].notna() | (table["time"] == HORIZON)].itertuples():
        published = "" if np.isnan(row.published) else f"{row.published:.0f}"
        realised = f"{row.mean:.0f} +- {row.ci_high - row.mean:.0f}"
        denoised = f"{row.denoised_mean:.0f} +- {row.denoised_ci_high - row.denoised_mean:.0f}"
        lines.append(
            f"{row.curve:24}{row.time:8}{published:>11}{realised:>22}{denoised:>22}{row.denoised_q50:11.0f}"
            f"{row.abort_rate:9.1%}"
        )
    return "\n".join(lines)


def reproduction(
    title: str, results: dict[str, Result], published: Published, beside: Callable[[Axes], None], note: str = ""
) -> Reproduction:
    """The curves as the paper draws them, and a second panel that `beside` fills."""
    figure, (left, right) = panels(2)
    draw(left, results, published, log=False)
    beside(right)
    figure.suptitle(title)
    table = tabulate(results, published)
    return Reproduction(figure, table, "\n".join(filter(None, [title, note, comparison(table)])))
