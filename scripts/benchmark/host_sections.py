"""The benchmark's sections on the host's work: waiting, memory, sweeps and fits."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxlqr as jl
from jaxlqr.cli.benchmark import race, seconds
from scripts.benchmark.jobs import (
    CARTPOLE,
    K0,
    memory_beyond_result,
    paper_learner,
    peak_gb,
)
from scripts.benchmark.timing import Process, in_fresh_process, section


@section
def waiting() -> None:
    """Whole fresh processes, imports included: with every cache empty, with the C++ built, and for a second time."""
    for name in ("ten_calls", "sizes", "own_learner", "intrinsic_reward", "gradient", "field"):
        cold, built, again = np.median([three_waits(name) for _ in range(1 if name == "field" else 3)], axis=0)
        print(
            f"{name:20}{cold:6.1f} s cold, {built:6.1f} s with the C++ built, {again:6.1f} s a second time", flush=True
        )


def three_waits(name: str) -> list[float]:
    """For this job of first_calls.py, with a new cache and none of JAX's settings."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("JAX", "XLA"))}
    with tempfile.TemporaryDirectory() as cache:
        environment |= {"XDG_CACHE_HOME": cache, "JAXLQR_CACHE": cache, "MPLBACKEND": "Agg"}

        def wait() -> float:
            command = sys.executable, "-m", "scripts.benchmark.first_calls", name
            return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)

        cold = wait()
        shutil.rmtree(Path(cache, "programs"), ignore_errors=True)
        return [cold, wait(), wait()]


@section
def memory() -> None:
    """The peak of a fresh process, JAX and its compiler included, beyond the result."""
    jobs: dict[str, tuple[int, dict[str, Any]]] = {
        "the main job": (1024, {}),
        "100,000 seeds": (100_000, {"epochs": 2}),
        "regret at each of 4096 steps": (1024, {"epochs": 3, "checkpoints": list(range(1, 4096))}),
        "64 trajectories of 131,072 steps": (64, {"trajectory": True}),
    }
    for name, job in jobs.items():
        with Process(JAXLQR_CACHE="off") as process:
            print(f"{name:44}{process(memory_beyond_result, *job):7.2f} GB", flush=True)


def sweep(points: int, seeds: int, **options: Any) -> None:
    lumped = jl.plants.cartpole_basis()

    def build(distance: float) -> tuple[jl.Plant, jl.Learner]:
        return jl.plants.cartpole(), paper_learner(lumped.perturb(distance, keep=1), explore=False)

    jl.sweep(build, {"distance": np.linspace(0, 0.1, points)}, seeds, progress=False, **options)


def million_runs(folder: str) -> tuple[float, float]:
    return seconds(lambda: sweep(100, 10_000, first_epoch=512, epochs=2, out=folder, collect=False)), peak_gb()


def summary_of(folder: str) -> tuple[float, float, int]:
    summarise, runs = jl.summarise, []
    before = peak_gb()
    took = seconds(lambda: runs.append(summarise(folder)["runs"].isel(time=-1).sum().item()))
    return took, peak_gb() - before, runs[0]


@section
def sweeps() -> None:
    """Many points against many seeds at T = 32768, set-up included; then a million runs of T = 1024."""
    sweep(10, 100, epochs=1)
    few, many = race(lambda: sweep(10, 1000, epochs=6), lambda: sweep(1000, 10, epochs=6), rounds=2)
    print(f"1000 points of 10 seeds: {many:.1f} s, {many / few:.2f} x the time of 10 points of 1000")
    with tempfile.TemporaryDirectory() as folder:
        took, peak = in_fresh_process(million_runs, folder)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.npz")) / 1e9
        print(f"a million runs into a store of {size:.2f} GB: {took:.0f} s, peak memory {peak:.2f} GB")
        print("its summary: {:.1f} s, {:.2f} GB more memory, {:,} runs".format(*in_fresh_process(summary_of, folder)))


@section
def own_code() -> None:
    """What tracing a user's code adds to a second call: a subclass that changes nothing, beside the learner itself."""
    full = jl.Basis.full(4, 1)
    for kind in (jl.CertaintyEquivalent, jl.ThompsonSampling, jl.Hedged, jl.SelfTuning):
        learners = kind(full, K0), type("Own", (kind,), {})(full, K0)
        jobs = [functools.partial(jl.simulate, CARTPOLE, each, 16, epochs=3, progress=False) for each in learners]
        race(*jobs, rounds=1)
        ours, theirs = race(*jobs, rounds=9)
        print(f"{kind.__name__:20}{theirs - ours:6.3f} s more, or {theirs / ours:.1f} x as long")


@section
def controller() -> None:
    """One `Controller.act`, between updates."""
    live, x = jl.Controller(paper_learner(), first_epoch=10**9), np.ones(4)
    print(f"{race(lambda: [live.act(x) for _ in range(20_000)])[0] / 20_000 * 1e6:.0f} us a step")


@section
def pretraining() -> None:
    """The whole of `pretrain`, held-out errors included."""
    from jaxlqr.paper.learned_basis import RELATIVES  # here, or Matplotlib would count in every peak of memory

    logs = jl.simulate_logs([jl.plants.cartpole(*parameters) for parameters in RELATIVES], K0, 1199)
    first = seconds(lambda: jl.pretrain(logs, 5))
    svd, random = race(lambda: jl.pretrain(logs, 5), lambda: jl.pretrain(logs, 5, init="random"))
    print(f"the paper's fit: {svd:.2f} s, or {random:.2f} s from a random start; first call {first - svd:+.1f} s")
    plants = [jl.plants.cartpole(*parameters) for parameters in np.random.default_rng(0).uniform(0.4, 2, (1000, 3))]
    many, fits = jl.simulate_logs(plants, [plant.K for plant in plants], 10_000), []
    took = seconds(lambda: fits.append(jl.pretrain(many, 5)))
    print(f"1000 systems of 10,000 steps: {took:.1f} s, converged {fits[0].converged}")


@section
def identifying() -> None:
    """`identify` on logs of the two masses, with its choice of an order and its held-out fit."""
    plant, times = jl.plants.two_masses(), {}
    first = seconds(lambda: jl.identify(jl.simulate_logs([plant], 0, 1000)))
    for rows in (10**4, 10**5, 10**6):
        logs = jl.simulate_logs([plant], 0, rows)
        times[rows] = seconds(functools.partial(jl.identify, logs))
    print(
        f"a first call, on 1000 rows: {first:.1f} s; " + "; ".join(f"{n:,} rows: {t:.1f} s" for n, t in times.items())
    )
