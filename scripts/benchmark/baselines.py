"""What one would write without jaxlqr. Unless it says more, each only draws noise, steps under K, and sums G and Y.

None of them checks a bound or denoises regret, both of which `simulate` is timed with.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxlqr as jl
from jaxlqr.cli.benchmark import over_seeds

Baseline = Callable[[int, int], object]  # of seeds and steps


def _parts(plant: jl.Plant) -> tuple[np.ndarray, float, int, int]:
    return plant.model, float(np.sqrt(plant.noise_cov[0, 0])), plant.dx, plant.du


def python_loop(plant: jl.Plant, K: np.ndarray) -> Baseline:
    M, deviation, dx, du = _parts(plant)

    def one(seed: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        x, G, Y = np.zeros(dx), np.zeros((dx + du, dx + du)), np.zeros((dx, dx + du))
        for e in np.random.default_rng(seed).standard_normal((steps, dx + du)):
            z = np.concatenate([x, K @ x + e[dx:]])
            x = M @ z + deviation * e[:dx]
            G += np.outer(z, z)
            Y += np.outer(x, z)
        return G, Y

    return lambda seeds, steps: [one(seed, steps) for seed in range(seeds)]


def batched_numpy(plant: jl.Plant, K: np.ndarray) -> Baseline:
    M, deviation, dx, du = _parts(plant)

    def run(seeds: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        x, G, Y = np.zeros((seeds, dx)), np.zeros((seeds, dx + du, dx + du)), np.zeros((seeds, dx, dx + du))
        for _ in range(steps):
            e = rng.standard_normal((seeds, dx + du))
            z = np.hstack([x, x @ K.T + e[:, dx:]])
            x = z @ M.T + deviation * e[:, :dx]
            G += np.einsum("si,sj->sij", z, z)
            Y += np.einsum("si,sj->sij", x, z)
        return G, Y

    return run


def numba_loop(plant: jl.Plant, K: np.ndarray) -> Baseline:
    """Sizes fixed at compile time, fast math, half of G, and NumPy's fastest normals, on every core."""
    import numba

    M, deviation, dx, du = _parts(plant)
    dz = dx + du

    @numba.njit(nogil=True, fastmath=True)
    def one(rng: np.random.Generator, M: np.ndarray, K: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        z, x, G, Y = np.zeros(dz), np.zeros(dx), np.zeros((dz, dz)), np.zeros((dx, dz))
        for _ in range(steps):
            for i in range(dx):
                z[i] = x[i]
            for i in range(du):
                u = rng.standard_normal()
                for j in range(dx):
                    u += K[i, j] * z[j]
                z[dx + i] = u
            for i in range(dx):
                value = deviation * rng.standard_normal()
                for j in range(dz):
                    value += M[i, j] * z[j]
                x[i] = value
                for j in range(dz):
                    Y[i, j] += value * z[j]
            for i in range(dz):
                for j in range(i + 1):
                    G[i, j] += z[i] * z[j]
        return G, Y

    def run(seeds: int, steps: int) -> object:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(lambda s: one(np.random.Generator(np.random.SFC64(s)), M, K, steps), range(seeds)))

    return run


def plain_jax_updating(plant: jl.Plant, K0: np.ndarray, prior: np.ndarray, ridge: float, variance: float) -> Baseline:
    """A new gain at every step: a rank-one update of the inverse Gram matrix, and 30 rounds of value iteration."""
    M, deviation, dx, du = _parts(plant)
    Q, R = plant.Q, plant.R

    def lqr(model: jax.Array) -> jax.Array:
        A, B = model[:, :dx], model[:, dx:]

        def gain(P: jax.Array) -> jax.Array:
            return -jnp.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

        return gain(jax.lax.fori_loop(0, 30, lambda _, P: Q + A.T @ P @ (A + B @ gain(P)), jnp.asarray(Q)))

    def one(key: jax.Array, steps: int) -> jax.Array:
        def step(carry: tuple[jax.Array, ...], key: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
            x, K, inverse, Y = carry
            e = jax.random.normal(key, (dx + du,))
            u = K @ x + np.sqrt(variance) * e[dx:]
            z = jnp.concatenate([x, u])
            following, turned = M @ z + deviation * e[:dx], inverse @ z
            inverse, Y = inverse - jnp.outer(turned, turned) / (1 + z @ turned), Y + jnp.outer(following, z)
            return (following, lqr(Y @ inverse), inverse, Y), x @ Q @ x + u @ R @ u

        start = (jnp.zeros(dx), K0, jnp.eye(dx + du) / ridge, ridge * prior)
        return jnp.cumsum(jax.lax.scan(step, start, jax.random.split(key, steps))[1] - plant.optimal_cost)

    return over_seeds(one)


def plain_jax_intrinsic_reward(plant: jl.Plant, learner: jl.IntrinsicReward) -> Baseline:
    """IR-LQR: a rank-one update of V^-1 and log det V at each step, and under a `cond` 30 rounds of value iteration."""
    M, deviation, dx, du = _parts(plant)
    H, (g1, g2) = scipy.linalg.block_diag(plant.Q, plant.R), learner.bonus

    def update(K: jax.Array, inverse: jax.Array, Y: jax.Array) -> jax.Array:
        model, values = Y @ inverse, jnp.linalg.eigvalsh(inverse)
        size = g1 + g2 / jnp.sqrt(values[0])

        def iterate(_: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            C = H - size * inverse + model.T @ carry[0] @ model
            gain = -jnp.linalg.solve(C[dx:, dx:], C[dx:, :dx])
            return C[:dx, :dx] + C[:dx, dx:] @ gain, gain

        gain = jax.lax.fori_loop(0, 30, iterate, (jnp.asarray(plant.Q), K))[1]
        return jnp.where(size * values[-1] < 0.95 * np.linalg.eigvalsh(H)[0], gain, K)

    def one(key: jax.Array, steps: int) -> jax.Array:
        def step(carry: tuple[jax.Array, ...], key: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
            x, K, inverse, Y, grown = carry
            z = jnp.concatenate([x, K @ x])
            following, turned = M @ z + deviation * jax.random.normal(key, (dx,)), inverse @ z
            inverse, Y = inverse - jnp.outer(turned, turned) / (1 + z @ turned), Y + jnp.outer(following, z)
            due = (grown := grown + jnp.log1p(z @ turned)) > np.log(2)
            K = jax.lax.cond(due, update, lambda K, *_: K, K, inverse, Y)
            return (following, K, inverse, Y, jnp.where(due, 0, grown)), z @ H @ z

        start = (jnp.zeros(dx), learner.K0, jnp.eye(dx + du) / learner.ridge, learner.ridge * learner.prior, 0.0)
        return jnp.sum(jax.lax.scan(step, start, jax.random.split(key, steps))[1] - plant.optimal_cost)

    return over_seeds(one)


def with_python_control(control: ModuleType, plant: jl.Plant, K: np.ndarray) -> Callable[[int, int], object]:
    """`forced_response` of the closed loop, one seed at a time, with the noise and the exploration as its inputs."""
    (dx, du), deviation = plant.B.shape, np.sqrt(plant.noise_cov[0, 0])
    outputs, through = np.vstack([np.eye(dx), K]), np.diag([0] * dx + [1] * du)
    loop = control.ss(plant.A + plant.B @ K, np.hstack([deviation * np.eye(dx), plant.B]), outputs, through, dt=1)

    def one(seed: int, steps: int) -> object:
        noise = np.random.default_rng(seed).standard_normal((dx + du, steps))
        z = control.forced_response(loop, np.arange(steps), noise).outputs
        return z @ z.T, z[:dx, 1:] @ z[:, :-1].T

    return lambda seeds, steps: [one(seed, steps) for seed in range(seeds)]


def plain_scan(dynamics: Callable[..., Any], plant: jl.Plant, policy: Callable[..., Any], runs: int, steps: int) -> Any:
    """A `vmap` of a `scan` of any dynamics. `policy` gives the input and the regressors, from x and the exploration."""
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
