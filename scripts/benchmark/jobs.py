"""The benchmark's jobs that are also done in a fresh process, which then imports nothing else.

python -m scripts.benchmark.jobs    does each '["JOB", ARGUMENT, ...]' on its input, and prints its result as JSON
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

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


def watching(kind: str) -> jl.Result:
    """256 seeds to T = 262,144 with the determinant trigger, or under Restarting."""
    trigger = jl.triggers.determinant(dwell=1024)
    triggered = jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, 0.1, 50, 15, data="all", trigger=trigger)
    return jl.simulate(
        CARTPOLE, jl.Restarting(paper_learner()) if kind == "Restarting" else triggered, 256, epochs=9, progress=False
    )


def in_turn(*jobs: Callable[[], object]) -> list[float]:
    """The seconds that each takes."""
    clock = [time.perf_counter(), *((job(), time.perf_counter())[1] for job in jobs)]
    return np.diff(clock).tolist()


def timed(name: str, *arguments: Any) -> float:
    return in_turn(lambda: globals()[name](*arguments))[0]


def peak_gb() -> float:
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1.024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)


def memory_beyond_result(seeds: int, options: dict[str, Any]) -> float:
    result = simulate(seeds, **options)
    return peak_gb() - sum(a.nbytes for a in vars(result).values() if isinstance(a, np.ndarray)) / 1e9


def keep_to_one_core() -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])


def serve(jobs: Mapping[str, Any]) -> None:
    for request in sys.stdin:
        name, *arguments = json.loads(request)
        print(json.dumps(jobs[name](*arguments)), flush=True)


if __name__ == "__main__":
    serve(globals())
