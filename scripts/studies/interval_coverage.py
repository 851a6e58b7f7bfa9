"""How often the 95% intervals hold the truth. Samples are drawn from a large pool, whose own value is the truth.

python -m scripts.studies.interval_coverage [POOL]
"""

import sys
from collections.abc import Iterator

import numpy as np

import jaxlqr as jl
from jaxlqr.core.timeline import Timeline
from jaxlqr.results.intervals import Design
from jaxlqr.results.result import runs_of
from jaxlqr.results.risk import AbortRisk, AbortRule
from jaxlqr.results.summary import STATISTICS, Runs, summary_columns

SIZES = (100, 200, 1000)
TRIALS = 1000
CHECKED = STATISTICS | {"abort rate": ("abort_rate", "abort_low", "abort_high")}
PAIRS = (("fully unknown", "extended"), ("often aborts", "fully unknown"), ("lumped", "lumped, tilted by 0.05"))


def cases() -> dict[str, tuple[jl.Plant, jl.Learner]]:
    cartpole, basis, schedule = jl.plants.cartpole(), jl.plants.cartpole_basis, jl.exploration.geometric()
    K0, learner = jl.plants.initial_gain("cartpole"), jl.CertaintyEquivalent
    learners = {
        "fully unknown": learner(basis("full"), K0, schedule, 50, 15),
        "often aborts": learner(basis("full"), K0, schedule, 50, 11),
        "extended": learner(basis("extended"), K0, schedule, 50, 15),
        "lumped": learner(basis(), K0, 0, 50, 15),
        "lumped, tilted by 0.05": learner(basis().perturb(0.05, keep=1), K0, 0, 50, 15),
        "lumped, gain_bound 11.2": learner(basis(), K0, 0, 50, 11.2),
        "lumped, state_bound 9": learner(basis(), K0, 0, 9, 15),
    }
    integrator = jl.Plant(1, 0.03), learner(jl.Basis.full(1, 1), [[-0.3]], 10, 200)
    return {name: (cartpole, each) for name, each in learners.items()} | {"slow integrator": integrator}


class Pool:
    def __init__(self, plant: jl.Plant, learner: jl.Learner, size: int) -> None:
        epochs = 5 if learner.state_bound < 20 else 8  # near its bound a run cannot leap
        self.result = jl.simulate(plant, learner, size, epochs=epochs, method="leap", progress=False)
        self.runs, self.rule = runs_of(self.result, denoised=True), AbortRule.of(plant, learner)

    def sample(self, rows: np.ndarray) -> Runs:
        """As if these runs were all that had been simulated."""
        risk = AbortRisk(lambda *_: self.rule, 1, Timeline(self.result.epoch_ends, self.result.times))
        risk.see(0, {key: getattr(self.result, key)[rows] for key in ("regret", "gains", "excess_cost", "abort_time")})
        return Runs(*(a[rows] for a in self.runs[:3]), risk.abort_regret()[0])


def study(first: Pool, *second: Pool) -> Iterator[str]:
    """The mean's coverage at the last time and at the worst; the worst of the other statistics; and the width."""
    rng, times = np.random.default_rng(0), first.result.times
    truth = summary_columns(first.runs, times, Design(), (0.5,), *(pool.runs for pool in second))
    yield f"{truth['abort_rate'][-1]:.2%}"
    for size in SIZES:
        samples = (rng.integers(len(first.result.seeds), size=size) for _ in range(TRIALS))
        found = [
            summary_columns(first.sample(rows), times, Design(), (0.5,), *(pool.sample(rows) for pool in second))
            for rows in samples
        ]
        held = {
            name: np.mean([(row[low] <= truth[value]) & (truth[value] <= row[high]) for row in found], axis=0)
            for name, (value, low, high) in CHECKED.items()
        }
        width = np.median([row["ci_high"][-1] - row["ci_low"][-1] for row in found]) / abs(truth["mean"][-1])
        yield " / ".join(f"{100 * a:.1f}" for a in (held["mean"][-1], *(each.min() for each in held.values())))
        yield f"{width:.2%}"


if __name__ == "__main__":
    pools = {name: Pool(*point, int(sys.argv[1]) if len(sys.argv) > 1 else 40_000) for name, point in cases().items()}
    print(f"case | aborts | for {SIZES} seeds: mean at the end / at the worst time: {' / '.join(CHECKED)} | width")
    for names in (*((name,) for name in pools), *PAIRS):
        print(" less ".join(names), *study(*(pools[name] for name in names)), sep=" | ", flush=True)
