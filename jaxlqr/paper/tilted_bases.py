"""Figure 2, and how much the direction of a basis's error matters.

The paper does not say how it perturbs a basis, so only its trends can be reproduced.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxlqr import plants
from jaxlqr.diagnostics.long_run import long_runs
from jaxlqr.paper import random_draws
from jaxlqr.paper.common import HORIZON, Reproduction, learner
from jaxlqr.results.drawing.style import COLOURS, legend, panels, tidy
from jaxlqr.runner.arguments import Point
from jaxlqr.sweeps.sweep import sweep

DIRECTIONS = 200


def _points(distances: Sequence[float], keep: int) -> list[Point]:
    plant, basis = plants.cartpole(), plants.cartpole_basis("lumped")
    return [(plant, learner(basis.perturb(d, seed, keep), False)) for d in distances for seed in range(DIRECTIONS)]


def _losses(points: list[Point]) -> np.ndarray:
    """The predicted excess cost, (distances, directions); infinite where the run would abort."""
    return np.reshape([each.excess_cost for each in long_runs(points, HORIZON)], (-1, DIRECTIONS))


def _figure2(title: str, name: str, distances: Sequence[float], published: dict[str, int], seeds: int) -> Reproduction:
    basis, draws = plants.cartpole_basis(name), {}
    for d in distances:
        tilted = [basis.perturb(d, seed, keep=1) for seed in range(DIRECTIONS)]
        draws[f"d = {d:.2f}"] = random_draws.over_draws(tilted, name == "extended", seeds)
    caveat = (
        "The paper tilts its basis in one direction, which it does not give, so only trends compare. Ours are "
        f"{DIRECTIONS} random directions that keep the first column."
    )
    if not published:
        caveat += " Its tilted curves use other settings than it states, and are not shown."
    return random_draws.figure(title, draws, published, "directions", caveat, seeds)


def figure2a(seeds: int) -> Reproduction:
    return _figure2("Figure 2a: the extended basis tilted, with exploration", "extended", (0.01, 0.05), {}, seeds)


def figure2b(seeds: int) -> Reproduction:
    published = {"d = 0.10": 42390, "d = 0.15": 72430, "d = 0.20": 99380}
    return _figure2(
        "Figure 2b: the lumped basis tilted, without exploration", "lumped", (0.1, 0.15, 0.2), published, seeds
    )


def directions(seeds: int) -> Reproduction:
    distances, each = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3), max(1, seeds // DIRECTIONS)
    figure, (left, right) = panels(2)
    tables = []
    for keep, label, colour in ((1, "first column kept", COLOURS[0]), (0, "all columns tilted", COLOURS[1])):
        points = _points(distances, keep)
        losses = _losses(points)
        data = sweep(lambda point: point, {"point": points}, each, epochs=5, independent="point")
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
    legend(left, "directions that do not abort; line: median; band: 10% to 90%")
    tidy(right, "distance d", "aborted (%)")
    legend(right)
    figure.suptitle(title := f"The lumped basis tilted in {DIRECTIONS} directions, without exploration")
    whole = pd.concat(tables, ignore_index=True)
    return Reproduction(figure, whole, f"{title}\n{whole.to_string(index=False, float_format='{:.3g}'.format)}")
