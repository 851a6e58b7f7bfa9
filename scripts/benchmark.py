"""Measures every speed and memory target, as ratios within one run.

python scripts/benchmark.py [SECTION ...]

Rivals are timed in turn, several times over, and each one's median is reported, so that a machine
whose speed drifts treats them alike. Compilation is timed apart.
"""

import argparse
import functools
import io
import json
import os
import platform
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import baselines
import fleets
import jax
import numpy as np
import scipy.linalg
from jobs import CARTPOLE, K0, UPDATING, first_call, paper_learner, recording, serve, simulate, time_a_step, updating

import jaxlqr as jl
from jaxlqr.cli.benchmark import plain_jax, race, seconds

HORIZON = 131072
RELEASE = "bac8b29"  # 0.1.0, whose epoch loop ran in Python
SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


@functools.cache
def released_code() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxlqr"], cwd=Path(__file__).parent.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def in_fresh_process(job: Callable[..., Any], *arguments: Any, cores: int | None = None, release: bool = False) -> Any:
    """For what one process cannot measure twice: the first call, peak memory, fewer cores, the release's code."""
    environment = os.environ | ({"PYTHONPATH": released_code().name} if release else {})
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    script = [str(Path(__file__).with_name("jobs.py"))] if job.__module__ == "jobs" else [__file__, "--child"]
    command = [sys.executable, *script, json.dumps([job.__name__, cores, *arguments])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment).stdout)


def peak_gb() -> float:
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1.024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1e-9 if sys.platform == "darwin" else 1.024e-6)


@section
def engine() -> None:
    """Cart-pole, full basis, float64, 1024 seeds, T = 131072."""
    # The slow ones get a shorter job of the same kind; their cost per step does not depend on its length.
    rivals = {
        "Python loop": (baselines.python_loop(CARTPOLE, K0), 1, 32768),
        "batched NumPy": (baselines.batched_numpy(CARTPOLE, K0), 1024, 2048),
        "plain JAX": (plain_jax(CARTPOLE, K0), 1024, 8192),
        "Numba": (baselines.numba_loop(CARTPOLE, K0), 1024, HORIZON),
        "simulate": (lambda *_: simulate(), 1024, HORIZON),
        "simulate, float32": (lambda *_: simulate(dtype="float32"), 1024, HORIZON),
    }
    jobs = [lambda rival=rival: rival[0](*rival[1:]) for rival in rivals.values()]
    first = [seconds(job) for job in jobs]
    times = race(*jobs, rounds=5)
    cost = {name: t / (seeds * steps) for t, (name, (_, seeds, steps)) in zip(times, rivals.items(), strict=True)}
    for name, cold, warm in zip(rivals, first, times, strict=True):
        print(
            f"{name:18} {cost[name] * 1e9:8.1f} ns a step  {cost[name] / cost['simulate']:7.2f} x simulate's time"
            f"  first call {cold - warm:+.1f} s"
        )


@section
def cores() -> None:
    """Fresh processes: the first call, and one core against all."""
    compiling, whole = in_fresh_process(first_call)
    print(f"all cores: first call {compiling:.1f} s, runs in {whole:.2f} s")
    if hasattr(os, "sched_setaffinity"):
        compiling, one = in_fresh_process(first_call, cores=1)
        print(f"one core:  first call {compiling:.1f} s, runs in {one:.2f} s, {one / whole:.2f} x as long")


@section
def release() -> None:
    """The main job beside release 0.1.0, in fresh processes that take turns."""
    rounds = [[in_fresh_process(first_call, release=old) for old in (False, True)] for _ in range(3)]
    ours, theirs = np.median(rounds, axis=0)
    for name, now, then in zip(("first call", "running"), ours, theirs, strict=True):
        print(f"{name:11}{now:5.2f} s, and {then:5.2f} s in the release: {now / then:.2f} x the time")


@section
def short() -> None:
    """A new gain at every step of the UAV, and regret at every step of the cart-pole. The release gets fewer steps."""
    uav, learner = UPDATING
    rivals = {
        updating: baselines.plain_jax_updating(uav, learner.K0, learner.prior, 5.0, 0.01),
        recording: plain_jax(CARTPOLE, K0, record=True),
    }
    for own, seeds, steps in (*((updating, n, 200) for n in (1, 40, 4096)), (recording, 1024, 4096)):
        name = own.__name__
        # Plain JAX's cost for each step does not depend on their number, so its largest job is cut short too.
        lengths = np.array([steps, steps // 20 if seeds > 1024 else steps])
        jobs = [functools.partial(job, seeds, int(n)) for job, n in zip((own, rivals[own]), lengths, strict=True)]
        first, _ = map(seconds, jobs)
        ours, plain = race(*jobs, rounds=31 if seeds == 1 else 5) / lengths / seeds
        old = in_fresh_process(time_a_step, name, seeds, 24, release=True)
        print(
            f"{name}, {seeds} seeds: {ours * 1e6:.3g} us a step; {plain / ours:.1f} x plain JAX ({plain * 1e6:.3g}), "
            f"{old / ours:.0f} x the release ({old * 1e6:.0f}), first call {first - ours * seeds * steps:+.1f} s",
            flush=True,
        )


@section
def triggers() -> None:
    """IR-LQR on protocol 1, with 4096 seeds. Plain JAX gets 10 steps, since each of its steps costs the same."""
    protocol = jl.field.protocol(1)
    plant, learner = protocol.plant, protocol.learners["IR-LQR"]
    plain = baselines.plain_jax_intrinsic_reward(plant, learner)
    jobs = (lambda: jl.simulate(plant, learner, 4096, 200, 1, progress=False), lambda: plain(4096, 10))
    first, _ = map(seconds, jobs)
    ours, theirs = race(*jobs) / np.array([200, 10]) / 4096
    print(
        f"{ours * 1e6:.2f} us a step: {theirs / ours:.0f} x plain JAX ({theirs * 1e6:.0f}), "
        f"first call {first - ours * 200 * 4096:+.1f} s"
    )


def fleet_job(size: int) -> tuple[list[jl.Plant], jl.SharedBasis]:
    plants = fleets.cartpoles(size)[0]
    return plants, jl.SharedBasis(5, fleets.first_gains(plants), 50, 15)


@section
def fleet() -> None:
    """10 fleets of 100 cart-poles, stepped, against 1000 separate runs of the paper's learner on a full basis."""
    plants, learner = fleet_job(100)
    for epochs in (8, 11):
        jobs = (
            lambda epochs=epochs: jl.simulate_fleet(plants, learner, 10, epochs=epochs, progress=False),
            lambda epochs=epochs: simulate(1000, epochs=epochs),
        )
        if epochs == 8:
            list(map(seconds, jobs))
        together, apart = race(*jobs, rounds=3 if epochs == 8 else 1)
        print(f"T = {512 << epochs}: {together:.1f} s, {together / apart:.2f} x the time of separate runs", flush=True)


def gradient_job() -> tuple[float, ...]:
    """The time to compile and to run, peak memory in all, and what XLA sets aside for the computation itself."""

    def mean_regret(variance: jax.Array) -> jax.Array:
        learner = jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, jl.exploration.geometric(variance), 50, 15)
        return jax.vmap(lambda seed: jl.rollout(CARTPOLE, learner, seed).denoised_regret[-1])(np.arange(256)).mean()

    with jl.enable_x64():
        began = time.perf_counter()
        gradient = jax.jit(jax.grad(mean_regret)).lower(1.0).compile()
        compiling, running = time.perf_counter() - began, seconds(lambda: gradient(1.0).block_until_ready())
    return compiling, running, peak_gb(), gradient.memory_analysis().temp_size_in_bytes / 1e9


@section
def rollout() -> None:
    """The main job as jit(vmap(rollout)); and its gradient over 256 seeds, in a fresh process."""
    ours = jax.jit(jax.vmap(lambda seed: jl.rollout(CARTPOLE, paper_learner(), seed).regret))
    plain = plain_jax(CARTPOLE, K0)
    with jl.enable_x64():
        jobs = (lambda: ours(np.arange(1024)).block_until_ready(), lambda: plain(1024, HORIZON // 16), simulate)
        first, *_ = map(seconds, jobs)
        mine, theirs, hosted = race(*jobs)
    print(
        f"{mine / 1024 / HORIZON * 1e9:.0f} ns a step: {16 * theirs / mine:.1f} x plain JAX, "
        f"{mine / hosted:.1f} x simulate's time, first call {first - mine:+.1f} s",
        flush=True,
    )
    report = "gradient: compiles in {:.0f} s, runs in {:.1f} s; peak memory {:.2f} GB, {:.3f} GB of it for arrays"
    print(report.format(*in_fresh_process(gradient_job)))


def random_plant(dx: int, du: int) -> jl.Plant:
    rng = np.random.default_rng(dx)
    A = rng.normal(size=(dx, dx))
    return jl.Plant(0.9 * A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(dx, du)) / np.sqrt(dx))


@section
def sizes() -> None:
    """Random stable plants with a full basis, over three epochs, against plain JAX."""
    cases = [(dx, du, seeds) for dx, du in ((2, 2), (4, 2), (10, 3), (20, 5), (50, 10)) for seeds in (1, 16, 1024)]
    for dx, du, seeds in [*cases, (2, 2, 100_000), (4, 2, 100_000), (10, 3, 100_000)]:
        steps = int(np.clip(2 ** int(np.log2(2**26 / seeds / dx**2)), 1024, HORIZON))
        print(against_plain_jax(random_plant(dx, du), seeds, steps), flush=True)


@section
def large() -> None:
    """Random stable plants with a full basis, over three epochs to T = 16384, against the Numba loop."""
    for dx, du, seeds in ((12, 4, 256), (20, 5, 256), (50, 10, 64)):
        plant, zero = random_plant(dx, du), np.zeros((du, dx))
        learner = jl.CertaintyEquivalent(jl.Basis.full(dx, du), zero, 1.0, 1e3, 1e3)
        jobs = (
            functools.partial(jl.simulate, plant, learner, seeds, 4096, 3, progress=False),
            functools.partial(baselines.numba_loop(plant, zero), seeds, 16384),
        )
        first, _ = map(seconds, jobs)
        ours, theirs = race(*jobs)
        cost = f"{ours / seeds / 16384 * 1e9:.0f} ns a step"
        print(f"dx {dx} du {du}: {cost}, {theirs / ours:.1f} x Numba, first call {first - ours:+.1f} s", flush=True)


def against_plain_jax(plant: jl.Plant, seeds: int, steps: int) -> str:
    zero = np.zeros((plant.du, plant.dx))
    learner = jl.CertaintyEquivalent(jl.Basis.full(plant.dx, plant.du), zero, 1.0, 1e3, 1e3)
    plain, short = plain_jax(plant, zero), max(16, steps // 16) if seeds > 16 else steps
    jobs = (lambda: jl.simulate(plant, learner, seeds, steps // 4, 3, progress=False), lambda: plain(seeds, short))
    first, _ = map(seconds, jobs)
    ours, theirs = race(*jobs, rounds=1 if seeds > 1024 else 3)
    return (
        f"dx {plant.dx:2} du {plant.du:2} seeds {seeds:6} T {steps:6}: {ours / seeds / steps * 1e9:7.0f} ns a step, "
        f"{theirs / short / (ours / steps):5.1f} x plain JAX, first call {first - ours:+.1f} s"
    )


def memory_beyond_result(seeds: int, epochs: int) -> float:
    result = simulate(seeds, epochs=epochs)
    return peak_gb() - sum(a.nbytes for a in vars(result).values() if isinstance(a, np.ndarray)) / 1e9


@section
def scaling() -> None:
    """Ten times as much of each kind of work, and peak memory (with JAX itself) beyond the result."""
    kinds: dict[str, Callable[[int], object]] = {
        "seeds": lambda n: simulate(1024 * n, first_epoch=2048, epochs=4),
        "horizon": lambda n: simulate(first_epoch=2048 * n, epochs=4),
        "checkpoints": lambda n: recording(1024, 1024 * n),
        "updates": lambda n: updating(1024, 100 * n),
        "fleet": lambda n: jl.simulate_fleet(*fleet_job(40 * n), 2, epochs=7, progress=False),
    }
    for name, job in kinds.items():
        jobs = functools.partial(job, 1), functools.partial(job, 10)
        base, tenfold = race(*jobs, rounds=3)  # the median leaves out the round that compiles
        print(f"10 x {name}: {tenfold / base:.1f} x the time", flush=True)
    for seeds, epochs in ((1000, 3), (1000, 9), (100_000, 2)):
        print(f"seeds {seeds:6} T {512 << epochs:6}: {in_fresh_process(memory_beyond_result, seeds, epochs):.2f} GB")


@section
def precision() -> None:
    """float32 against float64 on the same noise: the largest and the median difference over 256 seeds."""
    for name, epochs in (("full", 8), ("lumped", 8), ("lumped", 11)):
        learner = paper_learner(jl.plants.cartpole_basis(name), explore=name == "full")
        wide, narrow = (jl.simulate(CARTPOLE, learner, 256, epochs=epochs, dtype=d) for d in ("float64", "float32"))
        print(f"{name}, T = {wide.times[-1]}, mean regret {wide.denoised_regret[:, -1].mean():.0f}:", end="")
        for field in ("regret", "denoised_regret", "gains"):
            gap = abs(getattr(wide, field) - getattr(narrow, field))[:, -1]
            print(f"  {field} {gap.max():.1e} / {np.median(gap):.1e}", end="")
        print(f"  statuses that differ {(wide.status != narrow.status).sum()}")


@section
def riccati() -> None:
    """A batch through `dare`, against a loop over scipy.linalg.solve_discrete_are."""
    for plant, count in ((CARTPOLE, 8192), (random_plant(16, 4), 1024), (random_plant(64, 16), 64)):
        A = plant.A + 0.02 / plant.dx * np.random.default_rng(0).normal(size=(count, plant.dx, plant.dx))
        rest, some = (plant.B, plant.Q, plant.R), A[: count // 8]
        with jl.enable_x64():
            jobs = (
                lambda A=A, rest=rest: jax.block_until_ready(jl.dare(A, *rest)),
                lambda some=some, rest=rest: [scipy.linalg.solve_discrete_are(a, *rest) for a in some],
            )
            first = seconds(jobs[0])
            ours, theirs = race(*jobs, rounds=5)
            solved = jobs[0]().ok.mean()
        print(
            f"{plant.dx:2} states, {count} problems: {ours / count * 1e6:7.1f} us each, "
            f"{theirs / len(some) / (ours / count):5.1f} x SciPy, {solved:.0%} ok, first call {first - ours:+.1f} s"
        )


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
    print(f"1000 systems of 10,000 steps: {took:.1f} s with compilation, converged {fits[0].converged}")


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
def leaping() -> None:
    """10,000 seeds, full basis: leaping to T = 2^30 against stepping to 2^17."""
    simulate(), simulate(10_000, epochs=21, method="leap")  # one of these seeds compiles the thorough solvers too
    leap, step = race(lambda: simulate(10_000, epochs=21, method="leap"), lambda: simulate(10_000), rounds=1)
    print(f"leaping {leap:.1f} s, stepping {step:.1f} s: {leap / step:.2f} x the time")


@section
def controller() -> None:
    """One `Controller.act`, between updates."""
    live, x = jl.Controller(paper_learner(), first_epoch=10**9), np.ones(4)
    print(f"{race(lambda: [live.act(x) for _ in range(20_000)])[0] / 20_000 * 1e6:.0f} us a step")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all by default")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return serve(arguments.child, globals())
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, {jax.devices()}")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()


if __name__ == "__main__":
    main()
