"""The runs whose results release 0.1.0 saved in data/results-0.1.0.npz. Never regenerate that file."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlqr as jl

FIELDS = ("regret", "denoised_regret", "gains", "estimation_error", "status", "abort_time", "leapt")
SEEDS = [*range(23), 2**40 + 1]
STEPPED = {"epoch_ends": [151, 302, 1000, 3000], "checkpoints": [1, 77, 500]}
LEAPT = {"epoch_ends": [300, 1024, 2**14, 2**22, 2**30], "checkpoints": [2**18], "method": "leap", "step_budget": 30000}


class Forgetful(jl.Learner):
    """A user's learner: its state starts as None, it draws from its key, and it calls LAPACK."""

    def init(self, epoch):
        return None, jl.Policy(self.K0, 1)

    def update(self, state, statistics, epoch, key):
        data = statistics if state is None else jax.tree.map(lambda a: a / 2, state).merge(statistics)
        model = jnp.linalg.solve(data.G, data.Y.T).T
        variance = jax.random.uniform(key, (3,)).sum() / jnp.sqrt(epoch.end.astype(float))
        return data, jl.Policy(epoch.lqr(model)[1], variance, model)


def cases():
    """For each name, the plant, the learner and the options of `simulate`."""
    cartpole, K0 = jl.plants.cartpole(), jl.plants.initial_gain("cartpole")
    full, tilted = jl.Basis.full(4, 1), jl.plants.cartpole_basis().perturb(0.1, keep=1)
    schedule = jl.exploration.geometric()
    boeing = jl.plants.boeing747().replace(noise_cov=0.1 * (np.eye(4) + 0.5), x0=[1, 0, -2, 0])
    points = {
        "certainty equivalent": (cartpole, jl.CertaintyEquivalent(full, K0, schedule, 50, 15)),
        "near the bound": (cartpole, jl.CertaintyEquivalent(full, K0, schedule, 15, 11)),
        "overflowing": (cartpole, jl.CertaintyEquivalent(full, K0, jl.exploration.geometric(1e-3))),
        "singular": (cartpole, jl.CertaintyEquivalent(full, K0, 0, 13, 15)),
        "thompson": (cartpole, jl.ThompsonSampling(tilted, K0, None, 50, 13, ridge=0.1)),
        "hedged": (cartpole, jl.Hedged(tilted, K0, 50, 15)),
        "hedged near the bound": (cartpole, jl.Hedged(tilted, K0, 5.8, 15)),
        "fixed": (cartpole, jl.FixedGain(K0, 7.5)),
        "own": (boeing, Forgetful(jl.plants.initial_gain("boeing747"), 40, 1.1)),
    }
    return {
        f"{name}, {way}": (*point, options)
        for name, point in points.items()
        for way, options in (("stepped", STEPPED), ("leapt", LEAPT))
    }
