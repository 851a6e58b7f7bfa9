"""`Stabilising(SelfTuning)` from a gain of 0, on the unstable plants of physical_plants.py and on some benchmarks.

It also counts the runs that hand over within the 200 steps of protocol 3.

python -m scripts.studies.stabilising [SEEDS [DRAW]]
"""

import sys
from collections.abc import Iterator

import numpy as np

import jaxlqr as jl
from scripts.studies import physical_plants


def unstable_plants(draw: int) -> Iterator[tuple[str, jl.Plant]]:
    """Those with an integrator count too."""
    for name in physical_plants.names():
        if abs(np.linalg.eigvals((plant := physical_plants.case(name, draw).plant).A)).max() > 1 - 1e-9:
            yield name, plant


def main(seeds: int, draw: int) -> None:
    benchmarks = {name: getattr(jl.plants, name)() for name in ("cartpole", "laplacian", "uav", "large_transient")}
    print(f"{'':22} ends stable  aborted  certified at: median, most   regret / J*: median, most")
    for name, plant in (*unstable_plants(draw), *benchmarks.items()):
        learner = jl.Stabilising(jl.SelfTuning(jl.Basis.full(plant.dx, plant.du), 0 * plant.K))
        run = jl.simulate(plant, learner, seeds, epochs=4)
        at, regret = run.records["certified_at"][:, -1], run.regret[:, -1] / plant.optimal_cost
        is_stable = np.isfinite(plant.cost(run.gains[:, -1])) & ~run.aborted
        print(
            f"{name:22} {is_stable.mean():11.2%} {run.aborted.sum():8} {np.median(at):21.0f} {at.max():5.0f}",
            f"{np.median(regret):21.2g} {regret.max():7.2g}",
            flush=True,
        )
    data = jl.field.run(jl.field.protocol(3), seeds=seeds, rivals=["Stabilising"])
    handed_over = int(data["record_certified_at"].isel(epoch=-1).count())
    print(f"On protocol 3, {handed_over} of {seeds} runs handed over.")


if __name__ == "__main__":
    main(int((*sys.argv[1:2], 2000)[0]), int((*sys.argv[2:3], 0)[0]))
