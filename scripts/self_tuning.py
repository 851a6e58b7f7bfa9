"""SelfTuning with a full basis and no bounds: how safe it is, what it costs, and whether units matter.

python scripts/self_tuning.py [SEEDS] [PLANT ...]
"""

import sys

import numpy as np
import rigs

import jaxlqr as jl

EPOCHS, EARLY = 21, 4  # to T = 2^30; the index of T = 2^14
PLANTS = {name: (make(), jl.plants.initial_gain(name)) for name, make in jl.plants.BENCHMARKS.items()}
PLANTS |= {make.__name__: make() for make in (rigs.slow_integrator, rigs.heated_rooms, rigs.mass_chain, rigs.quadrotor)}
PLANTS |= {make.__name__: make() for make in (rigs.flexible_drive, rigs.ship)}  # not used in its design


def run(plant: jl.Plant, K0: np.ndarray, seeds: range) -> jl.Result:
    learner = jl.SelfTuning(jl.Basis.full(plant.dx, plant.du), K0)
    return jl.simulate(plant, learner, seeds, epochs=EPOCHS, method="leap", step_budget=2**22)


def row(name: str, seeds: int) -> str:
    plant, K0 = PLANTS[name]
    result, keeping = run(plant, K0, range(seeds)), plant.cost(K0) - plant.optimal_cost
    regret, (early, late) = result.denoised_regret, result.times[[EARLY, -1]]
    yardstick = jl.diagnose(plant, jl.CertaintyEquivalent(jl.Basis.full(plant.dx, plant.du), K0)).yardstick

    rng = np.random.default_rng(0)
    factors = 10 ** rng.permutation(np.linspace(-3, 3, plant.dx + plant.du))
    states, inputs = np.split(factors, [plant.dx])
    other = run(rigs.rescaled(plant, states, inputs), inputs[:, None] * K0 / states, range(seeds // 4))
    change = other.denoised_regret[:, -1] - regret[: seeds // 4, -1]
    cells = (
        f"{result.unstable.sum()} and {result.aborted.sum()}",
        f"{(regret[:, EARLY].mean() / early - keeping) / plant.optimal_cost:+.3f}",
        f"{regret[:, -1].mean() / (late * keeping):.2g}",
        f"{regret[:, -1].mean() / (yardstick * late**0.5):.2f}",
        f"{change.mean() / regret[:, -1].mean():+.2%} ± {change.std() / len(change) ** 0.5 / regret[:, -1].mean():.2%}",
    )
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    print("| plant | unstable and aborted | 2^14: less K0's, over T J* | 2^30: over K0's | the yardstick | rescaled |")
    for name in sys.argv[2:] or PLANTS:
        print(row(name, int(sys.argv[1]) if len(sys.argv) > 1 else 4000), flush=True)
