"""Theorem 2's constant and Theorem 1's trade: what `sensitivity` predicts, and what is simulated."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxlqr import plants
from jaxlqr.diagnostics.sensitivity import sensitivity
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.paper.common import Reproduction, learner, learner_with
from jaxlqr.results.drawing.style import COLOURS, legend, panels, tidy
from jaxlqr.sweeps.sweep import sweep

DIRECTIONS = 200
_EPOCHS = 23  # to T = 2^32, where sampling error loses under a thousandth of what the nearest basis does
_DISTANCES = (1e-4, 3e-4, 1e-3, 3e-3, 5e-3, 1e-2, 2e-2)
_TRADED_AT = 0.003  # a distance
_VARIANCES = np.logspace(-4, 0, 17)
_TYPICAL, _WORST = COLOURS[:2]


def _simulated(learners: list[CertaintyEquivalent], seeds: int) -> np.ndarray:
    """Each learner's loss for a step of the last epoch: the median of its runs, with an abort as infinite."""
    plant = plants.cartpole()
    data = sweep(lambda one: (plant, one), {"one": learners}, seeds, epochs=_EPOCHS, method="leap", independent="one")
    slopes = np.diff(data["denoised_regret"].values[..., -2:])[..., 0] / np.diff(data["time"].values[-2:])
    return np.median(np.where(data["aborted"].values, np.inf, slopes), axis=1)


def _against_distance(ax: Axes, seeds: int) -> tuple[pd.DataFrame, str]:
    exact, distances = plants.cartpole_basis("lumped"), np.array(_DISTANCES)
    found = sensitivity(plants.cartpole(), learner(exact, False))
    worst = _simulated([learner(found.basis(d), False) for d in distances], max(1, seeds // 10))
    tilted = [learner(exact.perturb(d, seed), False) for d in distances for seed in range(DIRECTIONS)]
    typical = np.median(_simulated(tilted, max(1, seeds // DIRECTIONS)).reshape(len(distances), -1), axis=1)

    safe = np.geomspace(distances[0], 0.97 * found.margin, 25)
    ax.loglog(safe, found.worst * safe**2, ":", label=f"worst: {found.worst:.0f} d\u00b2", color=_WORST)
    ax.plot(safe, [found.loss(d) for d in safe], label="worst, by a local search", color=_WORST)
    ax.plot(distances, found.typical * distances**2, ":", label=f"typical: {found.typical:.0f} d\u00b2", color=_TYPICAL)
    ax.axvline(found.margin, color="0.3", linestyle="--", label=f"the worst basis fails from d = {found.margin:.2g}")
    ax.plot(distances, worst, "o", fillstyle="none", label="simulated, on the worst basis", color=_WORST)
    ax.plot(distances, typical, "s", fillstyle="none", label=f"simulated: median of {DIRECTIONS} tilts", color=_TYPICAL)
    tidy(ax, "distance d", "long-run regret per step")
    ax.set_title("Theorem 2: the lumped basis, without exploration", fontsize=10)
    legend(ax, "dotted: to leading order in d")
    columns = {"distance": distances, "variance": 0.0, "predicted_worst": [found.loss(d) for d in distances]}
    columns |= {"simulated_worst": worst, "predicted_typical": found.typical * distances**2}
    return pd.DataFrame(columns | {"simulated_typical": typical}), str(found)


def _against_exploration(ax: Axes, seeds: int) -> pd.DataFrame:
    plant, exact = plants.cartpole(), plants.cartpole_basis("extended")
    trade, tried = sensitivity(plant, learner_with(exact, 1.0)).trade(_TRADED_AT, _VARIANCES), _VARIANCES[::2]
    bases = [sensitivity(plant, learner_with(exact, variance)).basis(_TRADED_AT) for variance in tried]
    worst = _simulated(list(map(learner_with, bases, tried)), max(1, seeds // 10))

    ax.loglog(_VARIANCES, trade["exploring"], ":", color="0.3", label="what exploring costs with the exact basis")
    ax.plot(_VARIANCES, trade["worst"], label="worst, by a local search; none where it fails", color=_WORST)
    ax.plot(_VARIANCES, trade["typical"], "--", label="typical", color=_TYPICAL)
    ax.plot(tried, worst, "o", fillstyle="none", label="simulated, on the worst basis", color=_WORST)
    tidy(ax, "variance of the exploration", "long-run regret per step")
    ax.set_title(f"Theorem 1: the extended basis at d = {_TRADED_AT}", fontsize=10)
    legend(ax)
    columns = {"distance": _TRADED_AT, "variance": tried, "predicted_worst": trade["worst"].values[::2]}
    return pd.DataFrame(columns | {"simulated_worst": worst, "predicted_typical": trade["typical"].values[::2]})


def worst(seeds: int) -> Reproduction:
    figure, (left, right) = panels(2)
    first, report = _against_distance(left, seeds)
    table = pd.concat([first.assign(basis="lumped"), _against_exploration(right, seeds).assign(basis="extended")])
    table = table[["basis", *first]].reset_index(drop=True)
    figure.suptitle(title := "The worst and the typical basis at a distance")
    shown = table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
    return Reproduction(figure, table, f"{title}\n{report}\nLong-run regret per step; inf where it fails:\n{shown}")
