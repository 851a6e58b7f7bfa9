"""Two studies of the learners for plants that change.

python -m scripts.studies.changing drift [SEEDS]       how the best regret a step grows with the drift
python -m scripts.studies.changing restarts [SEEDS]    what Restarting costs on plants that never change
"""

import sys

import numpy as np

import jaxlqr as jl
from scripts.studies import physical_plants

DRIFTS = 2.0 ** -np.arange(16, 27, 2)  # of B at each step
SWING = 0.25  # B goes up and down between 1 less this, and 1 plus this


def swinging(drift: float, steps: int, every: int) -> jl.ChangingPlant:
    """x+ = 1.1 x + B u + w. No gain shows B without exploration."""
    times = np.arange(every, steps, every)
    phases = (drift * np.append(0, times) / SWING + 1) % 4
    return jl.ChangingPlant([jl.Plant(1.1, 1 + SWING * (1 - abs(phase - 2))) for phase in phases], times)


def drift(seeds: int) -> None:
    print("| drift a step | best regret a step | its memory | its exploration |")
    best = []
    for rate in DRIFTS:
        cycle, usual = round(4 * SWING / rate), round(rate**-0.8 / 2)
        every, scale = max(usual // 8, 1), rate**0.4
        plant = swinging(rate, 2 * cycle, every)

        def build(
            memory: float, variance: float, plant: jl.ChangingPlant = plant
        ) -> tuple[jl.ChangingPlant, jl.Learner]:
            own = {"forgetting": 1 - 1 / memory, "ridge": 1, "prior": [[1.1, 1]]}
            return plant, jl.RidgeLearner(jl.Basis.full(1, 1), -0.7, variance, **own)

        grid = {"memory": usual * 2.0 ** np.arange(-3, 2.1, 0.5), "variance": scale * 2.0 ** np.arange(-6, 2)}
        data = jl.sweep(build, grid, seeds, epoch_ends=range(every, 2 * cycle, every), method="leap", progress=False)
        regret = data["denoised_regret"].sel(time=slice(cycle, None)).median("seed")
        slopes = (regret.isel(time=-1) - regret.isel(time=0)) / float(regret.time[-1] - regret.time[0])
        at = slopes.isel(slopes.argmin(...))
        best.append(float(at))
        assert all(min(values) < float(at[name]) < max(values) for name, values in grid.items()), at
        print(f"| {rate:.2g} | {best[-1]:.4f} | {float(at.memory):.0f} | {float(at.variance):.2g} |", flush=True)
    print("exponents from one drift to the next:", (np.diff(np.log(best)) / np.diff(np.log(DRIFTS))).round(2))
    print(f"over all of them: {np.polyfit(np.log(DRIFTS), np.log(best), 1)[0]:.2f}")


def restarts(seeds: int) -> None:
    print("| plant | runs that restarted | mean regret at T = 2^16, over that of the learner alone |")
    cases = {name: (make(), jl.plants.initial_gain(name)) for name, make in jl.plants.BENCHMARKS.items()}
    cases |= {name: physical_plants.case(name)[:2] for name in physical_plants.names()}
    for name, (plant, K0) in cases.items():
        learner = jl.SelfTuning(jl.Basis.full(plant.dx, plant.du), K0)
        alone, wrapped = (
            jl.simulate(plant, own, seeds, epochs=7, progress=False) for own in (learner, jl.Restarting(learner))
        )
        ratio = wrapped.denoised_regret[:, -1].mean() / alone.denoised_regret[:, -1].mean()
        print(
            f"| {name} | {np.count_nonzero(wrapped.records['restarts'][:, -1])} of {seeds} | {ratio:.3f} |", flush=True
        )


if __name__ == "__main__":
    {"drift": drift, "restarts": restarts}[sys.argv[1]](int((*sys.argv[2:3], 16 if sys.argv[1] == "drift" else 64)[0]))
