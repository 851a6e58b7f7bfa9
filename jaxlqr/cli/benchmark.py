"""jaxlqr benchmark"""

import argparse
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import exploration, plants
from jaxlqr._compat import enable_x64
from jaxlqr._machine import cores
from jaxlqr._version import __version__
from jaxlqr.kernels.libraries import bodies_in_use
from jaxlqr.learners.certainty_equivalent import CertaintyEquivalent
from jaxlqr.model.plant import Plant
from jaxlqr.results.result import Result
from jaxlqr.runner.simulate import simulate

_TOLERANCE = 1e-4  # another processor may round the noise otherwise in float32's last digit
_CHECKED = 256  # seeds


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(*jobs: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each one's median time. They take turns, so that a machine whose speed drifts treats them alike."""
    times = [[seconds(job) for job in jobs] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def over_seeds(one: Callable[[jax.Array, int], object]) -> Callable[[int, int], object]:
    """From a function of a key and a number of steps, one of the numbers of seeds and steps."""
    compiled = jax.jit(jax.vmap(one, (0, None)), static_argnums=1)

    def run(seeds: int, steps: int) -> object:
        with enable_x64():
            return jax.block_until_ready(compiled(jax.random.split(jax.random.key(0), seeds), steps))

    return run


def plain_jax(plant: Plant, K: np.ndarray, record: bool = False) -> Callable[[int, int], object]:
    """A `vmap` of a `scan` that steps under K and sums G and Y; with `record`, also regret after every step."""
    M, deviation, dx, du = plant.model, float(np.sqrt(plant.noise_cov[0, 0])), plant.dx, plant.du

    def one(key: jax.Array, steps: int) -> object:
        def step(carry: tuple[jax.Array, ...], key: jax.Array) -> tuple[tuple[jax.Array, ...], jax.Array]:
            x, G, Y = carry
            e = jax.random.normal(key, (dx + du,))
            z = jnp.concatenate([x, u := K @ x + e[dx:]])
            cost = x @ plant.Q @ x + u @ plant.R @ u if record else jnp.zeros(0)
            x = M @ z + deviation * e[:dx]
            return (x, G + jnp.outer(z, z), Y + jnp.outer(x, z)), cost

        start: tuple[jax.Array, ...] = (jnp.zeros(dx), jnp.zeros((dx + du, dx + du)), jnp.zeros((dx, dx + du)))
        sums, costs = jax.lax.scan(step, start, jax.random.split(key, steps))
        return (sums, jnp.cumsum(costs - plant.optimal_cost)) if record else sums

    return over_seeds(one)


def disagreement(found: Result, expected: Result) -> float:
    """The largest difference in any run's regrets and gains, as a share of that run's largest; or NaN."""
    shares = []
    for name in ("regret", "denoised_regret", "gains"):
        a, b = (getattr(result, name).reshape(len(result.seeds), -1) for result in (found, expected))
        shares.append(abs(a - b).max(1) / abs(b).max(1))
    return float(np.max(shares)) if (found.status == expected.status).all() else np.nan


def main(arguments: argparse.Namespace) -> None:
    plant, K0, devices = plants.cartpole(), plants.initial_gain("cartpole"), jax.local_devices()
    learner = CertaintyEquivalent(plants.cartpole_basis("full"), K0, exploration.geometric(), 50, 15)
    seeds = arguments.seeds or (1024 if devices[0].platform == "cpu" else 32768 * len(devices))
    steps, plain = 512 << arguments.epochs, plain_jax(plant, K0)
    print(f"jaxlqr {__version__}, JAX {jax.__version__}, {cores()} cores, {len(devices)} x {devices[0].device_kind}")
    print(f"Cart-pole, full basis, {seeds:,} seeds, T = {steps:,}", flush=True)

    # Each step of plain JAX costs the same, so it gets a sixteenth of them.
    jobs: dict[str, Callable[[], object]] = {
        "simulate": lambda: simulate(plant, learner, seeds, 1024, arguments.epochs, progress=False),
        "in float32": lambda: simulate(plant, learner, seeds, 1024, arguments.epochs, dtype="float32", progress=False),
        "plain JAX": lambda: plain(seeds, steps // 16),
    }
    first, times = [seconds(job) for job in jobs.values()], race(*jobs.values())
    print(f"Kernels: {bodies_in_use() if devices[0].platform == 'cpu' else 'plain JAX'}")
    for name, cold, warm, share in zip(jobs, first, times, (1, 1, 16), strict=True):
        cost, ratio = warm * share / seeds / steps * 1e9, warm * share / times[0]
        print(f"{name:11}{cost:8.3g} ns a step {ratio:7.2f} x simulate's time, first call {cold - warm:+.1f} s")

    cpu = jax.local_devices(backend="cpu")[0]
    if not (others := [device for device in devices if device != cpu]):
        return print("JAX sees no device but the CPU, so there is none to check. For a GPU, install the cuda extra.")
    for method in ("step", "leap"):
        expected, *found = (simulate(plant, learner, _CHECKED, 1024, 6, method, devices=[d]) for d in (cpu, *others))
        for device, result in zip(others, found, strict=True):
            if not (gap := disagreement(result, expected)) <= _TOLERANCE:
                raise ValueError(f"{device} differs from the CPU by {gap:.1e}, by {method}. Do not trust its results.")
            print(f"{device} agrees with the CPU to {gap:.1e}, by {method}.")
