"""What a user waits for in a fresh process.

python -m scripts.benchmark.first_calls NAME    prints the seconds, from before the first import
"""

import contextlib
import io
import sys
import tempfile
import time
from typing import Any


def ten_calls() -> None:
    """As in a new notebook on the cart-pole: a diagnosis, seven learners, a leap and a trajectory."""
    import jaxlqr as jl

    plant, K0 = jl.plants.cartpole(), jl.plants.initial_gain("cartpole")
    wrong = jl.plants.cartpole_basis("lumped").perturb(0.05, keep=1)
    learners = [jl.CertaintyEquivalent(wrong, K0, state_bound=50, gain_bound=15), jl.FixedGain(K0)]
    learners += [kind(wrong, K0) for kind in (jl.SelfTuning, jl.ThompsonSampling, jl.Hedged)]
    for name in ("full", "extended"):
        learners.append(jl.CertaintyEquivalent(jl.plants.cartpole_basis(name), K0, jl.exploration.geometric(), 50, 15))
    jl.diagnose(plant, learners[0])
    for learner in learners:
        jl.simulate(plant, learner, 200, epochs=5, progress=False)
    jl.simulate(plant, learners[0], 200, epochs=15, method="leap", progress=False)
    jl.simulate(plant, learners[0], 1, epochs=3, trajectory=True, progress=False)


def sizes() -> None:
    """Three learners on each of four plants."""
    import numpy as np

    import jaxlqr as jl

    for dx, du in ((2, 1), (4, 2), (6, 2), (12, 4)):
        rng = np.random.default_rng(dx)
        A = rng.normal(size=(dx, dx))
        plant = jl.Plant(0.9 * A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(dx, du)) / np.sqrt(dx))
        K0, full = np.zeros((du, dx)), jl.Basis.full(dx, du)
        for learner in (jl.FixedGain(K0), jl.CertaintyEquivalent(full, K0, 1.0), jl.ThompsonSampling(full, K0)):
            jl.simulate(plant, learner, 200, epochs=5, progress=False)


def own_learner() -> None:
    """A learner of the user's, which is then edited twice."""
    import jax.numpy as jnp

    import jaxlqr as jl

    plant, K0 = jl.plants.cartpole(), jl.plants.initial_gain("cartpole")
    for fading in (lambda end: end**-0.5, lambda end: 1 / jnp.log(end), lambda end: 10 / end):

        class Mine(jl.Learner):
            def init(self, epoch: jl.Epoch) -> tuple:
                return None, jl.Policy(self.K0, 1.0)

            def update(self, _: None, statistics: Any, epoch: jl.Epoch, key: Any, fading: Any = fading) -> tuple:
                model = epoch.fit(jl.Basis.full(4, 1), statistics)
                return None, jl.Policy(epoch.lqr(model)[1], fading(epoch.end.astype(float)), model)

        jl.simulate(plant, Mine(K0, 50, 15), 200, epochs=5, progress=False)


def intrinsic_reward() -> None:
    """IR-LQR on protocol 1, for 40 seeds."""
    import jaxlqr as jl

    protocol = jl.field.protocol(1)
    jl.simulate(protocol.plant, protocol.learners["IR-LQR"], 40, 200, 1, progress=False)


def field() -> None:
    """jaxlqr reproduce field"""
    from jaxlqr.cli import main

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if failure := main(["reproduce", "field", "--out", folder]):
            sys.exit(failure)


def gradient() -> None:
    """The first gradient of `rollout`, for 16 seeds to T = 4096."""
    import jax
    import numpy as np

    import jaxlqr as jl

    plant, K0 = jl.plants.cartpole(), jl.plants.initial_gain("cartpole")

    def mean_regret(variance: jax.Array) -> jax.Array:
        learner = jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, jl.exploration.geometric(variance), 50, 15)
        runs = jax.vmap(lambda seed: jl.rollout(plant, learner, seed, 256, 5))(np.arange(16))
        return runs.denoised_regret[:, -1].mean()

    with jl.enable_x64():
        jax.jit(jax.grad(mean_regret))(1.0).block_until_ready()


if __name__ == "__main__":
    began = time.perf_counter()
    globals()[sys.argv[1]]()
    print(f"{time.perf_counter() - began:.2f}")
