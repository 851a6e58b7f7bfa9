"""Figure 3: a basis learned from five other cart-poles."""

import numpy as np
from matplotlib.axes import Axes

from jaxlqr import plants
from jaxlqr.diagnostics.long_run import long_runs
from jaxlqr.model.basis import subspace_distance
from jaxlqr.paper.common import FULLY_UNKNOWN, HORIZON, Reproduction, exact, learner, reproduction, run
from jaxlqr.plotting.style import COLOURS, legend, tidy
from jaxlqr.pretraining.offline import simulate_logs
from jaxlqr.pretraining.pretrain import pretrain

RELATIVES = ((0.4, 1, 1), (1.6, 1.3, 0.3), (1.3, 0.7, 0.65), (0.2, 0.06, 1.36), (0.2, 0.47, 1.83))
STEPS = 1199
DRAWS = 100
PUBLISHED_DISTANCE = 0.2041


def figure3(seeds: int) -> Reproduction:
    relatives, K0 = [plants.cartpole(*p) for p in RELATIVES], plants.initial_gain("cartpole")
    bases = [pretrain(simulate_logs(relatives, K0, STEPS, seed=draw), 5, held_out=0).basis for draw in range(DRAWS)]
    lumped, target = plants.cartpole_basis("lumped"), plants.cartpole()
    distances = np.array([subspace_distance(basis, lumped) for basis in bases])
    losses = np.array([each.excess_cost for each in long_runs([(target, learner(b, False)) for b in bases], HORIZON)])
    results = {"fully unknown": exact("full", seeds), "learned": run(bases[0], False, seeds)}

    def spread(ax: Axes) -> None:
        ax.hist(distances, bins=20, color=COLOURS[5])
        ax.axvline(distances[0], color=COLOURS[1], label=f"the first draw, shown on the left: {distances[0]:.4f}")
        ax.axvline(PUBLISHED_DISTANCE, color="k", linestyle="--", label=f"the paper's draw: {PUBLISHED_DISTANCE}")
        ax.margins(y=0.25)
        tidy(ax, "distance from the learned basis to the lumped one", f"draws of the logs, out of {DRAWS}")
        legend(ax)

    low, middle, high = np.quantile(distances, [0.05, 0.5, 0.95])
    note = (
        f"Distance over {DRAWS} draws: median {middle:.3f}, 5% to 95% from {low:.3f} to {high:.3f}; the paper's one "
        f"draw has {PUBLISHED_DISTANCE}.\nPredicted regret per step: median {np.median(losses):.3f}; "
        f"{np.isinf(losses).sum()} draws would abort. The curve is the first draw: distance {distances[0]:.4f}, "
        f"{losses[0]:.3f} per step."
    )
    published = {"fully unknown": {HORIZON: FULLY_UNKNOWN[HORIZON]}, "learned": {HORIZON: 62590}}
    return reproduction("Figure 3: a learned basis, without exploration", results, published, spread, note)
