"""The benchmark's jobs that several sections share. A fresh process that does one imports nothing else."""

import os
import resource
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxlqr as jl
from scripts.benchmark.timing import clocked

HORIZON = 131072  # of the main job
CARTPOLE, K0 = jl.plants.cartpole(), jl.plants.initial_gain("cartpole")


def paper_learner(basis: jl.Basis | None = None, explore: bool = True) -> jl.CertaintyEquivalent:
    schedule = jl.exploration.geometric() if explore else 0.0
    return jl.CertaintyEquivalent(basis or jl.Basis.full(4, 1), K0, schedule, state_bound=50, gain_bound=15)


def simulate(seeds: int = 1024, **options: Any) -> jl.Result:
    return jl.simulate(CARTPOLE, paper_learner(), seeds, progress=False, **options)


def recording(seeds: int, steps: int) -> jl.Result:
    return simulate(seeds, first_epoch=steps // 4, epochs=3, checkpoints=range(1, steps))


def with_prior_model() -> tuple[jl.Plant, jl.CertaintyEquivalent]:
    uav, gain = jl.plants.uav().replace(noise_cov=0.04), jl.plants.initial_gain("uav")
    prior = uav.model + 0.1 * np.random.default_rng(0).normal(size=uav.model.shape)
    return uav, jl.CertaintyEquivalent(jl.Basis.full(4, 2), gain, 0.01, data="all", ridge=5, prior=prior)


UPDATING = with_prior_model()


def updating(seeds: int, steps: int) -> jl.Result:
    return jl.simulate(*UPDATING, seeds, epoch_ends=range(1, steps + 1), progress=False)


def time_of_main_job() -> float:
    return clocked(simulate)()


def peak_gb() -> float:
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1.024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)


def memory_beyond_result(seeds: int, options: dict[str, Any]) -> float:
    result = simulate(seeds, **options)
    return peak_gb() - sum(a.nbytes for a in vars(result).values() if isinstance(a, np.ndarray)) / 1e9


def keep_to_one_core() -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])


def random_plant(dx: int, du: int) -> jl.Plant:
    rng = np.random.default_rng(dx)
    A = rng.normal(size=(dx, dx))
    return jl.Plant(0.9 * A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(dx, du)) / np.sqrt(dx))
