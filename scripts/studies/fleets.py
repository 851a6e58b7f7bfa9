"""SharedBasis with its defaults on two families of 100 plants, beside lone learners and one told the true basis.

python -m scripts.studies.fleets [SEEDS] [FAMILY ...]

Regret is denoised, and counted from the end of a first epoch of 256 steps to T = 2^24.
"""

import sys

import numpy as np

import jaxlqr as jl
from scripts.studies import rigs

Family = tuple[list[jl.Plant], jl.Basis, dict[str, float]]  # with the bounds
SCHEDULES = ((1, 0.5**0.5), (0.3, 0.5), (0.1, 0.5), (0.1, 0.5**0.5))  # in units of R^-1


def cartpoles(size: int = 100) -> Family:
    parameters = np.random.default_rng(0).uniform(0.7, 1.4, (size, 3))
    return [jl.plants.cartpole(*each) for each in parameters], jl.plants.cartpole_basis(), {"state_bound": 50}


def dense(size: int = 100) -> Family:
    """Every entry varies, and the units run from 1e-3 to 1e3."""
    rng, states, inputs = np.random.default_rng(7), np.array([1e-3, 1, 1e3]), np.array([1e-2, 10])
    centre = np.eye(3, 5) + np.array([0.1, 0.1, 0.1, 0.3, 0.3]) * rng.normal(size=(3, 5))
    directions = 0.05 * rng.normal(size=(3, 3, 5))
    models = centre + np.tensordot(rng.uniform(-1, 1, (size, 3)), directions, 1)
    plants = [rigs.rescaled(jl.Plant(M[:, :3], M[:, 3:], noise_cov=0.01), states, inputs) for M in models]
    span = states[:, None] * np.array([centre, *directions]) / np.append(states, inputs)
    return plants, jl.Basis.from_matrices(span).weighted(states**-2), {"state_bound": 1e5}


def first_gains(plants: list[jl.Plant]) -> list[np.ndarray]:
    return [plant.replace(R=100 * plant.R).K for plant in plants]


def with_strangers(plants: list[jl.Plant], count: int = 5) -> list[jl.Plant]:
    """Each entry of the first few is moved by 0.03, in the units of the noise and of R."""
    rng = np.random.default_rng(1)

    def strange(plant: jl.Plant) -> jl.Plant:
        states = np.sqrt(np.diag(plant.noise_cov / 0.01))
        units = np.outer(states, np.append(1 / states, np.sqrt(np.diag(plant.R))))
        model = plant.model + 0.03 * units * rng.normal(size=units.shape)
        return plant.replace(A=model[:, : plant.dx], B=model[:, plant.dx :])

    return [*map(strange, plants[:count]), *plants[count:]]


def run(plants: list[jl.Plant], learner: jl.FleetLearner, seeds: int) -> jl.FleetResult:
    return jl.simulate_fleet(plants, learner, seeds, first_epoch=256, epochs=17, method="leap")


def later(result: jl.FleetResult, plants: slice = slice(None)) -> np.ndarray:
    regret = result.denoised_regret[:, plants]
    return np.median(regret[..., 1:] - regret[..., :1], axis=(0, 1))


def exponent(curve: np.ndarray) -> float:
    """From 2^20 on."""
    return np.polyfit(np.arange(5), np.log2(curve[-5:]), 1)[0]


def study(plants: list[jl.Plant], true: jl.Basis, bounds: dict[str, float], seeds: int) -> None:
    K0s, full, few = first_gains(plants), jl.Basis.full(true.dx, true.du), max(seeds // 4, 2)

    def alone(kind: type, *given: object, seeds: int = few, **options: object) -> jl.FleetResult:
        return run(plants, jl.Alone([kind(*given, K0, **bounds, **options) for K0 in K0s]), seeds)

    shared = run(plants, jl.SharedBasis(true.dim, K0s, **bounds), seeds)
    told, ours = later(alone(jl.CertaintyEquivalent, true, seeds=seeds, data="all"))[-1], later(shared)[-1]
    print(f"regret {ours:.0f}: {ours / told:.2f} x that with the true basis ({told:.0f})")
    schedules = [jl.exploration.geometric(first / np.diag(plants[0].R), ratio) for first, ratio in SCHEDULES]
    lone = [alone(jl.CertaintyEquivalent, full, exploration=each, data="all") for each in schedules]
    lone = [later(each)[-1] for each in (*lone, alone(jl.SelfTuning, full))]
    print(f"lone learners {np.round(lone)}: 1 / {min(lone) / ours:.0f} of the best")
    first = shared.denoised_regret[..., 0].mean() / alone(jl.FixedGain, seeds=seeds).denoised_regret[..., 0].mean()
    print(
        f"first epoch: {first:.3f} x K0's regret; "
        f"aborted {shared.aborted.mean():.2%}, unstable {shared.unstable.mean():.2%}"
    )

    units = np.abs(true.matrices).max(0) if true.weighting is not None else 1  # so that all entries are tilted alike
    tilted = jl.Basis.from_matrices(jl.Basis.from_matrices(true.matrices / units).perturb(0.1, keep=1).matrices * units)
    mended = run(plants, jl.SharedBasis(true.dim, K0s, **bounds, basis=tilted), few)
    stuck = alone(jl.CertaintyEquivalent, tilted.weighted(true.weighting))
    print(
        f"from a tilted basis: exponent {exponent(later(mended)):.2f}, and {exponent(later(stuck)):.2f} for the paper's"
    )

    mixed = with_strangers(plants)
    beside = run(mixed, jl.SharedBasis(true.dim, first_gains(mixed), **bounds), seeds)
    others = later(beside, slice(5, None))[-1] / later(shared, slice(5, None))[-1]
    worst = max(exponent(later(beside, slice(i, i + 1))) for i in range(5))
    print(f"with five strangers: the others {others:.2f} x; the strangers' exponents at most {worst:.2f}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[2:] or ("cartpoles", "dense"):
        print(f"## {name}")
        study(*{"cartpoles": cartpoles, "dense": dense}[name](), int(sys.argv[1]) if len(sys.argv) > 1 else 32)
