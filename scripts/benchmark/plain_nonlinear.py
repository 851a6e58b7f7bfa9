"""What a user would write in place of jaxlqr for a nonlinear plant: a `vmap` of a `scan`, with the same sums."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlqr as jl


def plain_scan(dynamics: Callable[..., Any], plant: jl.Plant, policy: Callable[..., Any], runs: int, steps: int) -> Any:
    """A function that does so many runs. `policy` gives the input and the regressors, from x and the exploration."""
    root = np.linalg.cholesky(plant.noise_cov)

    def run(key: jax.Array) -> Any:
        def step(carry: tuple, key: jax.Array) -> tuple[tuple, None]:
            (x, cost, G, Y), e = carry, jax.random.normal(key, (plant.dx + plant.du,))
            u, z = policy(x, e[plant.dx :])
            following = dynamics(x, u) + root @ e[: plant.dx]
            cost += x @ plant.Q @ x + u @ plant.R @ u
            return (following, cost, G + jnp.outer(z, z), Y + jnp.outer(following, z)), None

        x = jnp.zeros(plant.dx)
        width = len(policy(x, jnp.zeros(plant.du))[1])
        start = x, jnp.zeros(()), jnp.zeros((width, width)), jnp.zeros((plant.dx, width))
        return jax.lax.scan(step, start, jax.random.split(key, steps))[0]

    return _job(run, runs)


def plain_rule(plant: jl.Plant | jl.DrivenPlant, learner: jl.StepLearner, runs: int, steps: int) -> Any:
    """The same for a learner that acts at every step. It sums only the cost."""
    linear = plant.plant if isinstance(plant, jl.DrivenPlant) else plant
    root = np.linalg.cholesky(linear.noise_cov)

    def run(key: jax.Array) -> Any:
        def step(carry: tuple, given: tuple) -> tuple[tuple, None]:
            (x, state, cost), (t, key) = carry, given
            e = jax.random.normal(key, (plant.dx + plant.du,))
            u = learner.act(state, x, e[plant.dx :])
            following = linear.A @ x + linear.B @ u + root @ e[: plant.dx]
            if isinstance(plant, jl.DrivenPlant):
                following += plant.signal(t, plant.params)
            return (following, learner.observe(state, x, u, following), cost + x @ plant.Q @ x + u @ plant.R @ u), None

        start = jnp.zeros(plant.dx), learner.start(jnp.array(plant.Q), jnp.array(plant.R)), jnp.zeros(())
        return jax.lax.scan(step, start, (jnp.arange(steps), jax.random.split(key, steps)))[0]

    return _job(run, runs)


def _job(run: Callable[[jax.Array], Any], runs: int) -> Callable[[], None]:
    compiled = jax.jit(jax.vmap(run))

    def job() -> None:
        with jl.enable_x64():
            jax.block_until_ready(compiled(jax.random.split(jax.random.key(0), runs)))

    return job
