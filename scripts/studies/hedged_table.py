"""Hedged's or SelfTuning's median regret over that of the better of basis-only and fully unknown.

python -m scripts.studies.hedged_table [SEEDS] [Hedged or SelfTuning] [PLANT ...]

At each distance it takes the first six directions in which the basis-only learner is stable, and prints the range
of the ratio over those.
"""

import itertools
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import jaxlqr as jl

TIMES = [2**17, 2**20, 2**24]
PLANTS = ("cartpole", "boeing747", "uav", "uncontrollable")


def setting(name: str) -> tuple[jl.Basis, tuple[float, float]]:
    """An exact basis, whose first column is kept, and the bounds on state and gain."""
    if name == "cartpole":
        return jl.plants.cartpole_basis(), (50, 15)
    plant = getattr(jl.plants, name)()
    return jl.Basis.known_up_to_scale(plant.A, du=plant.du), (500, 50)


def rows(
    name: str, seeds: int, directions: int = 6, kind: str = "Hedged"
) -> Iterator[tuple[float, int, np.ndarray, np.ndarray, float]]:
    """Distance, direction, the rival's and the learner's median denoised regret at TIMES, and its abort rate."""
    plant, K0, (exact, bounds) = getattr(jl.plants, name)(), jl.plants.initial_gain(name), setting(name)

    def run(learner: jl.Learner) -> tuple[np.ndarray, float]:
        result = jl.simulate(plant, learner, seeds, epochs=15, method="leap")
        return np.median(result.denoised_regret[:, np.isin(result.times, TIMES)], axis=0), result.aborted.mean()

    def basis_only(distance: float, direction: int) -> jl.CertaintyEquivalent:
        return jl.CertaintyEquivalent(exact.perturb(distance, direction, keep=1), K0, 0, *bounds)

    full = run(jl.CertaintyEquivalent(jl.Basis.full(plant.dx, plant.du), K0, jl.exploration.geometric(), *bounds))[0]
    for distance in (0, 0.01, 0.1):
        stable = (i for i in range(100) if np.isfinite(jl.diagnose(plant, basis_only(distance, i)).excess_cost))
        if not (chosen := list(itertools.islice(stable, directions if distance else 1))):
            print(f"d {distance:4}: the basis alone is unstable in each of 100 directions", file=sys.stderr)
        for direction in chosen:
            rival = basis_only(distance, direction)
            yield distance, direction, np.fmin(run(rival)[0], full), *run(getattr(jl, kind)(rival.basis, K0, *bounds))


def main(seeds: int, kind: str, names: Sequence[str]) -> None:
    print("| plant | distance | T = 2^17 | T = 2^20 | T = 2^24 | aborted, at most |")
    for name in names:
        for distance, group in itertools.groupby(rows(name, seeds, kind=kind), key=lambda row: row[0]):
            _, _, rivals, ours, aborts = map(np.array, zip(*group, strict=True))
            ranges = (f"{ratios.min():.2f} to {ratios.max():.2f}" for ratios in (ours / rivals).T)
            print("", name, distance, *ranges, f"{aborts.max():.1%}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(int((*sys.argv[1:2], 300)[0]), (*sys.argv[2:3], "Hedged")[0], sys.argv[3:] or PLANTS)
