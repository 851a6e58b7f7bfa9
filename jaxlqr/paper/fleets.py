"""What a plant gains from learning in a fleet, and from a basis that the fleet may correct."""

import numpy as np
import pandas as pd

from jaxlqr import plants
from jaxlqr.learners.fleets.base import Alone, FleetLearner
from jaxlqr.learners.fleets.shared_basis import SharedBasis
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.self_tuning.learner import SelfTuning
from jaxlqr.paper.common import Reproduction
from jaxlqr.results.drawing.curve import draw_curve
from jaxlqr.results.drawing.style import panels
from jaxlqr.results.result import design_of, runs_of
from jaxlqr.results.summary import STATISTICS, summary_columns
from jaxlqr.results.wording import percent, with_intervals
from jaxlqr.runner.simulate import simulate_fleet

SIZES = (1, 10, 25, 100, 400)
_FEWEST = 10  # seeds, so that a median has an interval


def fleets(runs: int) -> Reproduction:
    """Compare fleets of several sizes, each the beginning of the next. A curve has about so many runs of a plant."""
    family = [plants.cartpole(*each) for each in np.random.default_rng(0).uniform(0.7, 1.4, (max(SIZES), 3))]
    K0s, true, bounds = [plant.replace(R=100).K for plant in family], plants.cartpole_basis(), (50.0, 15.0)
    tilted, full, hundred = true.perturb(0.1, keep=1), plants.cartpole_basis("full"), K0s[:100]
    by_size: dict[str, FleetLearner] = {f"fleet of {n}": SharedBasis(5, K0s[:n], *bounds) for n in SIZES}
    by_size["alone, SelfTuning"] = Alone([SelfTuning(full, K0, *bounds) for K0 in hundred])
    by_size["told the true basis"] = Alone([CertaintyEquivalent(true, K0, 0, *bounds, data="all") for K0 in hundred])
    from_tilted: dict[str, FleetLearner] = {
        "fleet of 100": SharedBasis(5, hundred, *bounds, basis=tilted),
        "the paper's learner": Alone([CertaintyEquivalent(tilted, K0, 0, *bounds) for K0 in hundred]),
    }

    figure, axes = panels(2, shared=True)
    tables, titles = [], ("From no basis", "From a basis tilted by 0.1")
    for ax, title, learners in zip(axes, titles, (by_size, from_tilted), strict=True):
        for name, learner in learners.items():
            size = len(learner.K0s)
            result = simulate_fleet(family[:size], learner, max(runs // size, _FEWEST), 256, 17, "leap")
            later, times = runs_of(result, True, slice(1, None)), result.times[1:]
            later = later._replace(regret=later.regret - runs_of(result, True, slice(1)).regret)
            columns = summary_columns(later, times, design_of(result))
            ylabel = "a plant's denoised regret after the first epoch"
            draw_curve(ax, times, columns, name, ylabel=ylabel, statistic="median", band="ci")
            exponent = np.polyfit(np.log(times[-5:]), np.log(columns["q50"][-5:]), 1)[0]
            tables.append(pd.DataFrame({"panel": title, "curve": name, "time": times, **columns, "exponent": exponent}))
        ax.set_title(title)

    table = pd.concat(tables, ignore_index=True)
    last = table[table["time"] == table["time"].max()]
    shown = last[["panel", "curve"]].assign(
        median=with_intervals(last[list(STATISTICS["median"])].to_numpy(), ".0f"),
        exponent=last["exponent"].map("{:.2f}".format),
        aborted=last["abort_rate"].map(lambda share: percent(share, 1)),
    )
    heading = "A plant's denoised regret from T = 256 to 2^24, and its exponent from 2^20 on"
    figure.suptitle(
        caveat := "A fleet of n is the family's first n plants, so a small one's may be easier than most.", fontsize=10
    )
    return Reproduction(figure, table, f"{heading}\n{shown.to_string(index=False)}\n{caveat}")
