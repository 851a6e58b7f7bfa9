"""jaxlqr benchmark"""

import argparse
import functools
import math
import os
import platform
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import exploration, plants
from jaxlqr._compat import enable_x64
from jaxlqr._machine import cores
from jaxlqr._version import __version__
from jaxlqr.compiling import libraries
from jaxlqr.field.protocols import protocol
from jaxlqr.kernels import proving
from jaxlqr.learners.base import Learner
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.model.kinds import AnyPlant
from jaxlqr.model.plant import Plant
from jaxlqr.results.fields import ROUND_OFF
from jaxlqr.results.result import Result
from jaxlqr.runner.chunking import memory_of
from jaxlqr.runner.simulate import simulate

_CHECKED = 256  # seeds on which each device is compared with the CPU
_UNLUCKY = 2  # of them may differ, since round-off can tip a trigger, a bound or a leap
_SETTINGS = (
    "JAXLQR_KERNELS",
    "JAX_PLATFORMS",
    "XLA_FLAGS",
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "CUDA_VISIBLE_DEVICES",
)


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(*jobs: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each job's median time. They take turns, so that a machine whose speed drifts treats them alike."""
    times = [[seconds(job) for job in jobs] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def over_seeds(one: Callable[[jax.Array, int], object]) -> Callable[[int, int], object]:
    """Turn a function of one key and a number of steps into one of the numbers of seeds and steps."""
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


def differences(found: Result, expected: Result) -> np.ndarray:
    """Each run's largest difference in regrets and gains, as a share of their size; infinite if its status differs."""
    shares = []
    for name in ("regret", "denoised_regret", "gains"):
        a, b = (getattr(result, name).reshape(len(result.seeds), -1) for result in (found, expected))
        with np.errstate(invalid="ignore"):
            gap = np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0, abs(a - b))
            shares.append(gap.max(1) / np.where(np.isfinite(b), abs(b), 0).max(1, initial=1e-300))
    return np.where(
        found.status == expected.status, np.nan_to_num(np.max(shares, axis=0), nan=np.inf, posinf=np.inf), np.inf
    )


class _Workload(NamedTuple):
    name: str
    plant: AnyPlant
    learner: Learner
    horizon: int
    method: str = "step"

    def run(self, seeds: int, dtype: str, devices: list[jax.Device] | None = None) -> Result:
        given = self.plant, self.learner, seeds, min(1024, self.horizon)
        return simulate(*given, method=self.method, horizon=self.horizon, dtype=dtype, devices=devices, progress=False)


def _workloads(epochs: int) -> list[_Workload]:
    cartpole, K0, uav = plants.cartpole(), plants.initial_gain("cartpole"), protocol(1)
    learner = CertaintyEquivalent(plants.cartpole_basis("full"), K0, exploration.geometric(), 50, 15)
    true = plants.true_cartpole().replace(noise_cov=1e-5)
    balancing = CertaintyEquivalent(learner.basis, true.linearised().K, 1e-3)
    return [
        _Workload("stepping", cartpole, learner, 512 << epochs),
        _Workload("leaping", cartpole, learner, 2**30, "leap"),
        _Workload("triggered", uav.plant, uav.learners["IR-LQR"], uav.horizon),
        _Workload("nonlinear", true, balancing, 512 << min(epochs, 6)),
    ]


def _in_each_dtype(jobs: list[_Workload]) -> list[tuple[_Workload, str]]:
    """Each job with each dtype that it allows. Only a linear plant can be stepped in float32."""
    return [(job, dtype) for job in jobs for dtype in ROUND_OFF if dtype == "float64" or isinstance(job.plant, Plant)]


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _heading(*titles: str) -> None:
    print()
    _row(*titles)
    print("|---" * len(titles) + "|")


def _describe(devices: list[jax.Device]) -> None:
    first, memory = devices[0], memory_of(devices[0])
    print(f"- jaxlqr {__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(f"- {platform.system()} on {platform.machine()}, {cores()} cores")
    print(f"- {len(devices)} x {first.device_kind}, {' '.join(first.client.platform_version.split())}")
    if memory < math.inf:
        print(f"- JAX may use {memory / 1e9:.1f} GB of each")
    for name in sorted(set(_SETTINGS) & set(os.environ)):
        print(f"- {name}={os.environ[name]}")


def _time(jobs: list[_Workload], seeds: int) -> None:
    _heading(f"{seeds:,} seeds", "dtype", "T", "seconds", "ns a step", "first call, more seconds")

    def show(name: str, dtype: str, horizon: int, run: Callable[[], object]) -> None:
        cold, (warm,) = seconds(run), race(run)
        _row(
            name,
            dtype,
            f"{horizon:,}",
            f"{warm:.3g}",
            f"{warm / seeds / horizon * 1e9:.3g}",
            f"{max(cold - warm, 0):.1f}",
        )

    for job, dtype in _in_each_dtype(jobs):
        show(job.name, dtype, job.horizon, functools.partial(job.run, seeds, dtype))
    # Each step of plain JAX costs the same, so it gets few of them.
    steps, plain = min(jobs[0].horizon // 16, 2048), plain_jax(plants.cartpole(), jobs[0].learner.K0)
    show("stepping in plain JAX", "float64", steps, functools.partial(plain, seeds, steps))


def _check(jobs: list[_Workload], cpu: jax.Device, others: list[jax.Device]) -> set[str]:
    """The devices that do not agree with the CPU."""
    _heading("device", f"{_CHECKED} seeds", "dtype", "median difference", "runs that differ", "verdict")
    wrong = set()
    for job, dtype in _in_each_dtype(jobs):
        job = job._replace(horizon=min(job.horizon, 2**15 if job.method == "step" else 2**20))
        expected = job.run(_CHECKED, dtype, [cpu])
        for device in others:
            gaps = differences(job.run(_CHECKED, dtype, [device]), expected)
            if (count := np.count_nonzero(gaps > ROUND_OFF[dtype])) > _UNLUCKY:
                wrong.add(str(device))
            verdict = "DIFFERS from the CPU" if count > _UNLUCKY else "agrees with the CPU"
            _row(device, job.name, dtype, f"{np.median(gaps):.1e}", count, verdict)
    return wrong


def _cpu() -> jax.Device | None:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def main(arguments: argparse.Namespace) -> None:
    """Time this machine and check its devices. The output is Markdown, for a bug report."""
    devices, cpu, jobs = jax.local_devices(), _cpu(), _workloads(arguments.epochs)
    on_cpu = devices[0].platform == "cpu"
    _describe(devices)
    _time(jobs, arguments.seeds or (1024 if on_cpu else 32768 * len(devices)))
    others = [device for device in devices if device != cpu]
    wrong = _check(jobs, cpu, others) if cpu and others else set()
    print(f"\nKernels: {(libraries if on_cpu else proving).bodies_in_use()}")
    if not cpu:
        print("NOT CHECKED: JAX has no CPU to compare with. Add cpu to JAX_PLATFORMS, as in cuda,cpu, or unset it.")
    elif not others:
        print("JAX sees no device but the CPU, so there is none to check. For a GPU, install the cuda extra.")
    if wrong:
        remedy = "" if libraries.jax_is_chosen() else ', and try again with JAXLQR_KERNELS="jax"'
        raise ValueError(
            f"Do not trust results from {', '.join(sorted(wrong))}. Please report the tables above{remedy}."
        )
