"""Figure 2, and how much the direction of a basis's error matters.

The paper does not say how it perturbs a basis, so only its trends can be reproduced.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxlqr import plants
from jaxlqr.diagnostics.long_run import long_runs
from jaxlqr.paper.common import (
    FULLY_UNKNOWN,
    HORIZON,
    Published,
    Reproduction,
    exact,
    learner,
    reproduction,
    run,
)
from jaxlqr.plotting.style import COLOURS, legend, panels, tidy
from jaxlqr.runner.batch import Point
from jaxlqr.sweeps.sweep import sweep

DIRECTIONS = 200


def _points(name: str, distances: Sequence[float], keep: int) -> list[Point]:
    plant, basis = plants.cartpole(), plants.cartpole_basis(name)
    tilted = (basis.perturb(d, seed, keep) for d in distances for seed in range(DIRECTIONS))
    return [(plant, learner(each, explore=name == "extended")) for each in tilted]


def _losses(points: list[Point]) -> np.ndarray:
    """The predicted excess cost, (distances, directions); infinite where the run would abort."""
    return np.reshape([each.excess_cost for each in long_runs(points, HORIZON)], (-1, DIRECTIONS))


def typical_direction(losses: np.ndarray) -> int:
    """Among the directions that are stable at every distance, the median one at the largest."""
    stable = np.flatnonzero(np.isfinite(losses).all(0))
    return int(stable[np.argsort(losses[-1, stable])[len(stable) // 2]])


def _figure2(title: str, name: str, distances: Sequence[float], published: Published, seeds: int) -> Reproduction:
    losses = _losses(_points(name, distances, keep=1))
    direction, basis = typical_direction(losses), plants.cartpole_basis(name)
    results = {"fully unknown": exact("full", seeds)}
    for d in distances:
        results[f"d = {d:.2f}"] = run(basis.perturb(d, direction, keep=1), name == "extended", seeds)

    def spread(ax: Axes) -> None:
        for i, row in enumerate(losses):
            ax.plot(i + np.linspace(-0.25, 0.25, DIRECTIONS), row, ".", color=COLOURS[i + 1], alpha=0.45, markersize=4)
        ax.plot(losses[:, direction], "k*", markersize=11, label="the direction chosen for the left panel")
        ticks = [f"{d:.2f}\n({np.isinf(row).mean():.0%} would abort)" for d, row in zip(distances, losses, strict=True)]
        ax.set(yscale="log", xticks=range(len(distances)), xticklabels=ticks)
        tidy(ax, f"distance d, in {DIRECTIONS} directions", "predicted long-run regret per step")
        legend(ax)

    note = (
        f"The first column is kept, and the direction was chosen: seed {direction}, the median of those of "
        f"{DIRECTIONS} that stay stable.\nThe paper does not give its direction, so only trends compare."
    )
    return reproduction(title, results, {"fully unknown": {HORIZON: FULLY_UNKNOWN[HORIZON]}} | published, spread, note)


def figure2a(seeds: int) -> Reproduction:
    return _figure2("Figure 2a: the extended basis tilted, with exploration", "extended", (0.01, 0.05), {}, seeds)


def figure2b(seeds: int) -> Reproduction:
    published = {"d = 0.10": {HORIZON: 42390}, "d = 0.15": {HORIZON: 72430}, "d = 0.20": {HORIZON: 99380}}
    return _figure2(
        "Figure 2b: the lumped basis tilted, without exploration", "lumped", (0.1, 0.15, 0.2), published, seeds
    )


def directions(seeds: int) -> Reproduction:
    distances, each = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3), max(1, seeds // DIRECTIONS)
    figure, (left, right) = panels(2)
    tables = []
    for keep, label, colour in ((1, "first column kept", COLOURS[0]), (0, "all columns tilted", COLOURS[1])):
        points = _points("lumped", distances, keep)
        losses = _losses(points)
        data = sweep(lambda point: point, {"point": points}, each, epochs=5)
        aborted = data["aborted"].values.reshape(len(distances), -1)
        finite = pd.DataFrame(np.where(np.isfinite(losses), losses, np.nan))
        table = finite.quantile([0.1, 0.5, 0.9], axis=1).T.set_axis(["loss_q10", "loss_q50", "loss_q90"], axis=1)
        table = table.assign(predicted_abort_rate=np.isinf(losses).mean(1), simulated_abort_rate=aborted.mean(1))
        tables.append(pd.DataFrame({"tilt": label, "distance": distances}).join(table))
        left.loglog(distances, table["loss_q50"], "o-" if keep else "s--", color=colour, label=label)
        left.fill_between(distances, table["loss_q10"], table["loss_q90"], color=colour, alpha=0.16, linewidth=0)
        right.semilogx(
            distances,
            100 * table["predicted_abort_rate"],
            "-" if keep else "--",
            color=colour,
            label=f"{label}: predicted",
        )
        right.plot(
            distances,
            100 * table["simulated_abort_rate"],
            "o" if keep else "s",
            color=colour,
            label="simulated to T = 16384",
        )
    tidy(left, "distance d", "predicted long-run regret per step")
    legend(left, "directions that do not abort\nline: median; band: 10% to 90%")
    tidy(right, "distance d", "aborted (%)")
    legend(right)
    figure.suptitle(title := f"The lumped basis tilted in {DIRECTIONS} directions, without exploration")
    whole = pd.concat(tables, ignore_index=True)
    return Reproduction(figure, whole, f"{title}\n{whole.to_string(index=False, float_format='{:.3g}'.format)}")
