"""Certainty equivalence, domain randomisation and the robust design: in two published examples, and in a wrong basis.

python -m scripts.studies.robust_designs umenberger [SEEDS]
python -m scripts.studies.robust_designs fujinami [SEEDS]
python -m scripts.studies.robust_designs misspecified [SEEDS]
"""

import sys
import warnings

import jax
import numpy as np
import scipy.stats

import jaxlqr as jl


def rollouts(
    plant: jl.Plant, gains: np.ndarray, shape: tuple[int, int], push: float, rng: np.random.Generator
) -> tuple:
    """z and the next states, (seeds, rollouts, steps, size), from x = 0 under each seed's gain and input noise."""
    x, z, following = np.zeros((len(gains), shape[0], plant.dx)), [], []
    for _ in range(shape[1]):
        u = x @ gains.mT + push * rng.normal(size=(*x.shape[:2], plant.du))
        z.append(np.concatenate([x, u], axis=2))
        following.append(x := z[-1] @ plant.model.T + rng.normal(size=x.shape) @ np.linalg.cholesky(plant.noise_cov).T)
    return np.stack(z, 2), np.stack(following, 2)


def sums_of(z: np.ndarray, following: np.ndarray) -> jl.Statistics:
    z, y = (each.reshape(len(z), -1, each.shape[-1]) for each in (z, following))
    return jl.Statistics(z.mT @ z, y.mT @ z, y.mT @ y, np.full(len(z), float(z.shape[1])))


def umenberger_costs(seeds: int, epochs: int = 10) -> np.ndarray:
    """(seeds, epochs): 100 times the stationary cost of each epoch's robust gain."""
    A, B = [[1.1, 0.5, 0], [0, 0.9, 0.1], [0, -0.2, 0.8]], [[0, 1], [0.1, 0], [0, 2]]
    plant, rng, costs = jl.Plant(A, B, 1, np.diag([0.1, 1]), 0.25), np.random.default_rng(0), []
    data = sums_of(*(each[:, :, -1] for each in rollouts(plant, np.zeros((seeds, 2, 3)), (500, 5), 1, rng)))
    for _ in range(epochs):
        model, D = np.linalg.solve(data.G, data.Y.mT).mT, data.G / (0.25 * scipy.stats.chi2.ppf(0.95, 15))
        gains = np.asarray(jl.robust_gain(model, D, plant.Q, plant.R, 0.25).K)
        costs.append(100 * plant.cost(gains))
        data = data.merge(sums_of(*rollouts(plant, gains, (1, 100), 0, rng)))
    return np.transpose(costs)


def umenberger(seeds: int) -> None:
    costs = umenberger_costs(seeds)
    print(f"In all: median {np.median(costs.sum(1)):.0f}, deviation {costs.sum(1).std():.0f}; published 4766 and 793")
    print(f"The first epoch: median {np.median(costs[:, 0]):.1f}; published 688.6")


def designs(basis: jl.Basis, K0: np.ndarray, noise: float, widening: float = 1, **options: object) -> dict:
    """The ellipsoid is that of 95% confidence, for noise of this deviation."""
    radius = widening * noise * scipy.stats.chi2.ppf(0.95, basis.dim) ** 0.5
    return {
        "certainty equivalence": jl.RidgeLearner(basis, K0, ridge=1e-6, **options),
        "domain randomisation": jl.DomainRandomised(basis, K0, ridge=1e-6, radius=radius, **options),
        "robust": jl.Robust(basis, K0, ridge=1e-6, radius=radius, **options),
    }


@jax.jit
def gains_of(learner: jl.RidgeLearner, data: jl.Statistics, Q: np.ndarray, R: np.ndarray) -> jax.Array:
    def one(data: jl.Statistics, key: jax.Array) -> jax.Array:
        estimate = jl.Estimate.of(learner.basis, data, learner.prior, learner.ridge)
        return learner.gain(estimate, learner.K0, jl.Epoch(1, 1, 2, Q, R), key)

    return jax.vmap(one)(data, jax.random.split(jax.random.key(0), len(data.steps)))


def fujinami(seeds: int) -> None:
    plant, rng = jl.plants.laplacian().replace(Q=0.001), np.random.default_rng(0)
    print("The median excess cost, and the share of stable gains, for each number of rollouts")
    for count in (5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 100, 200):
        data, cells = sums_of(*rollouts(plant, np.zeros((seeds, 3, 3)), (count, 5), 1, rng)), []
        for name, learner in designs(jl.Basis.full(3, 3), np.zeros((3, 3)), 1).items():
            gains = np.nan_to_num(gains_of(learner, data, plant.Q, plant.R))  # a gain of 0 is unstable here
            excess = plant.cost(gains) - plant.optimal_cost
            cells.append(f"{name} {np.median(excess):.3f} {np.isfinite(excess).mean():.0%}")
        print(count, *cells, sep=" | ", flush=True)


def misspecified(seeds: int) -> None:
    laplacian = jl.plants.laplacian()
    couplings = [np.eye(3, 6), np.eye(3, 6, 3), np.pad(np.eye(3, k=1) + np.eye(3, k=-1), ((0, 0), (0, 3)))]
    bases = {"cartpole": jl.plants.cartpole_basis(), "laplacian": jl.Basis.from_matrices(couplings)}
    print("The share of runs that abort or play an unstable gain, and the median regret over T J* at T = 4096")
    for name, plant in (("cartpole", jl.plants.cartpole()), ("laplacian", laplacian)):
        K0, noise = jl.plants.initial_gain(name), plant.noise_cov[0, 0] ** 0.5
        options = {"exploration": jl.exploration.geometric(), "state_bound": 100 * noise * 30}
        for distance, widening in ((d, w) for d in (0, 0.03, 0.1, 0.2, 0.4) for w in (1, 5)):
            runs: dict[str, list] = {}
            for direction in range(20):
                basis = bases[name].missing(plant, distance, direction)
                for design, learner in designs(basis, K0, noise, widening, **options).items():
                    own = direction * (seeds // 20) + np.arange(seeds // 20)
                    run = jl.simulate(plant, learner, own, 64, 7, progress=False)
                    runs.setdefault(design, []).append((run.aborted | run.unstable, run.regret[:, -1]))
            found = {design: np.hstack(each) for design, each in runs.items()}
            cells = (
                f"{d} {bad.mean():.1%} {np.median(r) / 4096 / plant.optimal_cost:.3f}" for d, (bad, r) in found.items()
            )
            print(name, distance, f"radius x {widening}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    with jl.enable_x64(), warnings.catch_warnings(action="ignore"):
        studies = {"umenberger": umenberger, "fujinami": fujinami, "misspecified": misspecified}
        studies[sys.argv[1]](int((*sys.argv[2:3], 2000)[0]))
