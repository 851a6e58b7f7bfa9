"""The benchmark's jobs that release 0.1.0 can do too, so they use only its interface.

python scripts/jobs.py '["JOB", CORES, ARGUMENT, ...]'    one job in this process; prints what it returns, as JSON
"""

import json
import os
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import jaxlqr as jl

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


def in_turn(*jobs: Callable[[], object]) -> list[float]:
    """The seconds that each takes."""
    clock = [time.perf_counter(), *((job(), time.perf_counter())[1] for job in jobs)]
    return np.diff(clock).tolist()


def first_call() -> tuple[float, float]:
    """The time to a first result, and then that of the main job."""
    jax.devices()
    first, *whole = in_turn(lambda: simulate(epochs=1), simulate, simulate)
    return first, min(whole)


def time_a_step(name: str, seeds: int, steps: int) -> float:
    return in_turn(*2 * [lambda: globals()[name](seeds, steps)])[1] / seeds / steps


def serve(request: str, jobs: Mapping[str, Any]) -> None:
    name, cores, *arguments = json.loads(request)
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    print(json.dumps(jobs[name](*arguments)))


if __name__ == "__main__":
    serve(sys.argv[1], globals())
