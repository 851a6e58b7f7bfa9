"""SelfTuning with a full basis and no bounds: how safe it is, and what it costs.

python -m scripts.studies.self_tuning physical [SEEDS] [WORD ...]    the physical plants whose names have a word
python -m scripts.studies.self_tuning redrawn [SEEDS] [WORD ...]     the same, with other constants, noise and K0
python -m scripts.studies.self_tuning benchmarks [SEEDS]
python -m scripts.studies.self_tuning strong [SEEDS]                 an input that is far stronger than R suggests
"""

import functools
import sys

import numpy as np

import jaxlqr as jl
from scripts.studies import physical_plants

FIRST_EPOCHS, HORIZON = (256, 1024), 2**15
LONG_RUNS, LONG_TIMES = 16, (2**16, 2**20, 2**24)


def from_scratch(plant: jl.Plant, K0: np.ndarray) -> jl.SelfTuning:
    return jl.SelfTuning(jl.Basis.full(plant.dx, plant.du), K0)


def against_keeping(plant: jl.Plant, K0: np.ndarray, seeds: int, first_epoch: int, horizon: int) -> tuple[int, float]:
    """The unstable or aborted runs; and from the third epoch on, the most median regret beyond K0's, over T J*."""
    tuned, kept = (
        jl.simulate(plant, learner, seeds, first_epoch, horizon=horizon, progress=False)
        for learner in (from_scratch(plant, K0), jl.FixedGain(K0))
    )
    beyond = np.median(tuned.denoised_regret - kept.denoised_regret, 0) / tuned.times / plant.optimal_cost
    return int((tuned.unstable | tuned.aborted).sum()), beyond[2:].max()


def physical(seeds: int, words: list[str], draw: int = 0) -> None:
    print("| plant | | J(K0) / J* | unstable | beyond K0 | mean excess cost over J*, at 2^16, 2^20 and 2^24 |")
    failures, overspent = [], []
    for name in (name for name in physical_plants.names() if any(word in name for word in words or [""])):
        plant, K0, about = physical_plants.case(name, draw)
        unstable, beyond = zip(
            *(against_keeping(plant, K0, seeds, first, HORIZON) for first in FIRST_EPOCHS), strict=True
        )
        long = jl.simulate(plant, from_scratch(plant, K0), LONG_RUNS, 256, horizon=LONG_TIMES[-1], progress=False)
        excess = long.excess_cost.mean(0)[np.isin(long.times, LONG_TIMES)] / plant.optimal_cost
        cells = f"{plant.cost(K0) / plant.optimal_cost:.3g}", sum(unstable), f"{max(beyond):+.3f}"
        print("", name, about, *cells, " ".join(f"{each:.1e}" for each in excess), "", sep=" | ", flush=True)
        failures += unstable
        overspent += beyond
    print(f"In all: {sum(failures)} of {len(failures) * seeds} unstable; at most {max(overspent):+.3f} beyond K0")


def benchmarks(seeds: int, _: list[str]) -> None:
    print("| plant | unstable | mean regret at 2^14 | at 2^20 | at 2^30 | that, over Diagnosis.yardstick sqrt(T) |")
    for name, make in jl.plants.BENCHMARKS.items():
        plant, K0 = make(), jl.plants.initial_gain(name)
        result = jl.simulate(plant, from_scratch(plant, K0), seeds, epochs=21, method="leap", progress=False)
        regrets = result.denoised_regret.mean(0)[[4, 10, 20]]
        yardstick = jl.diagnose(plant, jl.CertaintyEquivalent(jl.Basis.full(plant.dx, plant.du), K0)).yardstick
        cells = (result.unstable | result.aborted).sum(), *(f"{each:.3g}" for each in regrets)
        print("", name, *cells, f"{regrets[-1] / yardstick / 2**15:.2f}", "", sep=" | ", flush=True)


def strong(seeds: int, _: list[str]) -> None:
    """K0 is 0, so nothing tells the learner the input's size. A trigger turns the probes off."""
    print("Median regret beyond K0's at T = 1024, over T J*")
    print("| the input's cost through the states, over that in R | with probes | without |")
    K0, full = np.zeros((1, 2)), jl.Basis.full(2, 1)
    learners = jl.SelfTuning(full, K0), jl.SelfTuning(full, K0, trigger=jl.triggers.at([256, 512])), jl.FixedGain(K0)
    for power in (5, 7, 9, 11, 14, 16, 18, 20):
        plant = jl.Plant([[0.9, 0.05], [0, 0.8]], [0, 10 ** (power / 2)])
        *tuned, kept = (jl.simulate(plant, each, seeds, 256, 3, progress=False).denoised_regret for each in learners)
        beyond = (np.median(each[:, -1] - kept[:, -1]) / 1024 / plant.optimal_cost for each in tuned)
        print("", f"1e{power}", *(f"{each:+.3g}" for each in beyond), "", sep=" | ", flush=True)


if __name__ == "__main__":
    redrawn = functools.partial(physical, draw=1)
    studies = {"physical": physical, "redrawn": redrawn, "benchmarks": benchmarks, "strong": strong}
    studies[(*sys.argv[1:2], "physical")[0]](int((*sys.argv[2:3], 2000)[0]), sys.argv[3:])
