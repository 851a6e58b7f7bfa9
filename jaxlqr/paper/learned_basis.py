"""Figure 3: a basis learned from five other cart-poles."""

import numpy as np

from jaxlqr import plants
from jaxlqr.model.subspaces import subspace_distance
from jaxlqr.paper import random_draws
from jaxlqr.paper.common import Reproduction
from jaxlqr.pretraining.bases.pretrain import pretrain
from jaxlqr.pretraining.simulated_logs import simulate_logs

RELATIVES = ((0.4, 1, 1), (1.6, 1.3, 0.3), (1.3, 0.7, 0.65), (0.2, 0.06, 1.36), (0.2, 0.47, 1.83))
STEPS = 1199
DRAWS = 100
PUBLISHED_DISTANCE = 0.2041


def figure3(seeds: int) -> Reproduction:
    relatives, K0 = [plants.cartpole(*p) for p in RELATIVES], plants.initial_gain("cartpole")
    bases = [
        pretrain(simulate_logs(relatives, K0, STEPS, seed=draw), 5, held_out=0, validate=False).basis
        for draw in range(DRAWS)
    ]
    distances = np.array([subspace_distance(basis, plants.cartpole_basis("lumped")) for basis in bases])
    low, middle, high = np.quantile(distances, [0.05, 0.5, 0.95])
    caveat = (
        f"The published point is for one draw of the logs, which is none of our {DRAWS}, so it need not lie on our "
        f"curve. Its basis is {PUBLISHED_DISTANCE} from the lumped one. Ours are at a median of {middle:.3f}, and "
        f"5% to 95% from {low:.3f} to {high:.3f}."
    )
    title, draws = (
        "Figure 3: a learned basis, without exploration",
        {"learned": random_draws.over_draws(bases, False, seeds)},
    )
    return random_draws.figure(title, draws, {"learned": 62590}, "draws of the logs", caveat, seeds)
