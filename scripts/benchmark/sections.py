"""Measures every speed and memory target, as ratios within one run.

python -m scripts.benchmark.sections [SECTION ...]

Rivals are timed in turn, several times over, and each one's median is reported, so that a machine
whose speed drifts treats them alike. Compilation is timed apart. Rows beside the
yardsticks in ../shared are left out where those are missing.
"""

import argparse
import functools
import os
import platform
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxlqr as jl
from jaxlqr.cli.benchmark import plain_jax, race, seconds
from jaxlqr.compiling import compiler
from jaxlqr.core import walk
from jaxlqr.kernels.generated import loops
from scripts.benchmark import baselines, stepwise
from scripts.benchmark.jobs import (
    CARTPOLE,
    K0,
    UPDATING,
    keep_to_one_core,
    memory_beyond_result,
    paper_learner,
    peak_gb,
    recording,
    serve,
    simulate,
    timed,
    updating,
)
from scripts.benchmark.plain_nonlinear import plain_rule, plain_scan
from scripts.benchmark.rivals import (
    EARLIER,
    SCRIPTS,
    YARDSTICKS,
    Process,
    earlier_release,
    in_fresh_process,
    sitting,
    sketch,
    yardstick,
)
from scripts.studies import fleets

HORIZON = 131072
SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


def report(job: str, ratio: float, beside: str, detail: str = "") -> None:
    print(f"{job:44}{ratio:7.3g} x {beside:28}{detail}", flush=True)


def clocked(job: Callable[[], object], share: float = 1) -> Callable[[], float]:
    """For `take_turns`. The job is this share of the one that is meant."""
    return lambda: seconds(job) / share


def take_turns(*timers: Callable[[], float], rounds: int = 5) -> np.ndarray:
    """The medians of what they return, after a round in which they compile."""
    return np.median([[timer() for timer in timers] for _ in range(rounds + 1)][1:], axis=0)


@section
def limit() -> None:
    """The main job, stepped and leapt and under a user's jit, beside the least that a C++ loop needs."""
    rolled = jax.jit(jax.vmap(lambda seed: jl.rollout(CARTPOLE, paper_learner(), seed).regret))

    def roll() -> None:
        with jl.enable_x64():
            rolled(np.arange(1024)).block_until_ready()

    jobs = simulate, lambda: simulate(epochs=21, method="leap"), roll
    loop = yardstick("limit")
    timers = [lambda: loop(1024, HORIZON) * 1024 * HORIZON] if loop else []
    stepped, leapt, under_jit, *least = take_turns(*map(clocked, jobs), *timers, rounds=7)
    for each in least:
        report("the main job", stepped / each, "limit.cpp's time", f"{stepped / 1024 / HORIZON * 1e9:.1f} ns a step")
        report("its seeds leapt to 2^30", leapt / each, "limit.cpp's time", f"{leapt:.3f} s")
    report("jit(vmap(rollout))", under_jit / stepped, "simulate's time", f"{under_jit:.2f} s")


@section
def outputs() -> None:
    """Least squares in an ARX basis of 20 lags on the two masses, beside the main job."""
    basis = jl.Basis.arx(1, 1, 20)
    learner = jl.CertaintyEquivalent(basis, np.zeros((1, basis.dx)), jl.exploration.geometric(0.1), 100, data="all")
    job = functools.partial(jl.simulate, jl.plants.two_masses(), learner, 1024, progress=False)
    jobs = simulate, lambda: job(HORIZON, 1), job, lambda: job(epochs=15, method="leap")
    main, steps, stepped, leapt = take_turns(*map(clocked, jobs), rounds=5)
    for name, taken in (("stepped, in one epoch", steps), ("stepped, with its 8 updates", stepped)):
        report(name, taken / main, "the main job's time", f"{taken / 1024 / HORIZON * 1e9:.0f} ns a step")
    report("leapt to 2^24", leapt / main, "the main job's time", f"{leapt:.1f} s")


@section
def large() -> None:
    """Random stable plants with a full basis, over three epochs to T = 65536, beside a C++ loop for large plants."""
    if (loop := yardstick("wide")) is None:
        return
    for dx, du, seeds in (
        (8, 2, 256),
        (12, 4, 256),
        (16, 4, 128),
        (20, 5, 128),
        (27, 7, 64),
        (41, 8, 32),
        (50, 10, 32),
    ):
        learner = jl.CertaintyEquivalent(jl.Basis.full(dx, du), np.zeros((du, dx)), 1.0, 1e3, 1e3)
        job = functools.partial(jl.simulate, random_plant(dx, du), learner, seeds, 16384, 3, progress=False)
        ours, theirs = take_turns(clocked(job, seeds * 65536), functools.partial(loop, seeds, 32768, dx, du), rounds=3)
        report(f"{dx} states, {du} inputs", ours / theirs, "wide.cpp's time", f"{ours * 1e9:.0f} ns a step")


@section
def short() -> None:
    """Regret at every step of the cart-pole, and a new gain at every step of the UAV."""
    plain = plain_jax(CARTPOLE, K0, record=True)
    for steps in (512, 4096):
        ours, theirs = take_turns(*(clocked(functools.partial(job, 1024, steps)) for job in (recording, plain)))
        cost = f"{ours / 1024 / steps * 1e9:.0f} ns a step"
        report(f"regret at each of {steps} steps", theirs / ours, "plain JAX's speed", cost)
    uav, learner = UPDATING
    plain = baselines.plain_jax_updating(uav, learner.K0, learner.prior, 5.0, 0.01)
    for seeds, steps, rounds in ((1, 200, 61), (40, 200, 21), (4096, 10, 5)):  # plain JAX gets so many steps
        timers = (
            clocked(functools.partial(updating, seeds, 200)),
            clocked(functools.partial(plain, seeds, steps), steps / 200),
        )
        ours, theirs = take_turns(*timers, rounds=rounds)
        name = f"a new gain at each of 200 steps, {seeds} seeds"
        report(name, theirs / ours, "plain JAX's speed", f"{ours / seeds / 200 * 1e6:.1f} us a step")


@section
def without_cpp() -> None:
    """The main job with JAXLQR_KERNELS=jax."""
    plain = functools.partial(plain_jax(CARTPOLE, K0), 1024, HORIZON // 32)
    with Process(JAXLQR_KERNELS="jax") as process:
        ours, theirs = take_turns(lambda: process(timed, "simulate"), clocked(plain, 1 / 32), rounds=3)
    report("the main job", theirs / ours, "plain JAX's speed", f"{ours / 1024 / HORIZON * 1e9:.0f} ns a step")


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
def waiting() -> None:
    """Whole fresh processes, imports included: with every cache empty, with the C++ built, and for a second time."""
    notebook, others = YARDSTICKS / "notebook.py", ("sizes", "own_learner", "intrinsic_reward", "gradient", "field")
    commands = {notebook.name: [notebook]} if notebook.exists() else {}
    for name, command in (commands | {name: ["-m", "scripts.benchmark.sittings", name] for name in others}).items():
        cold, built, again = np.median([sittings(command) for _ in range(1 if name == "field" else 3)], axis=0)
        print(
            f"{name:20}{cold:6.1f} s cold, {built:6.1f} s with the C++ built, {again:6.1f} s a second time", flush=True
        )


def sittings(command: list[object]) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        cold = sitting(command, cache)
        shutil.rmtree(Path(cache, "programs"), ignore_errors=True)
        return [cold, sitting(command, cache), sitting(command, cache)]


@section
def cores() -> None:
    """The main job on one core against all, in fresh processes."""
    if hasattr(os, "sched_setaffinity"):
        with Process() as one, Process() as every:
            one(keep_to_one_core)
            alone, together = take_turns(*(functools.partial(each, timed, "simulate") for each in (one, every)))
        print(f"one core takes {alone / together:.2f} x as long")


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


def gradient_job(name: str) -> tuple[float, ...]:
    """The times of the gradient and of the value, the peak memory in all, and what XLA sets aside for arrays."""

    def mean_regret(variance: jax.Array) -> jax.Array:
        learner = jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, jl.exploration.geometric(variance), 50, 15)
        point = (CARTPOLE, learner) if name == "the main job" else stepwise.cartpole(1e-3 * variance)
        return stepwise.mean_regret(point, 256)

    with jl.enable_x64():
        gradient = jax.jit(jax.grad(mean_regret)).lower(1.0).compile()
        gradient(1.0).block_until_ready()
        peak, value = peak_gb(), jax.jit(mean_regret)
        times = take_turns(*(clocked(lambda job=job: job(1.0).block_until_ready()) for job in (gradient, value)))
    return *times, peak, gradient.memory_analysis().temp_size_in_bytes / 1e9


@section
def gradient() -> None:
    """Of the regret of 256 seeds at T = 131072, each in a fresh process."""
    for name in ("the main job", "the true cart-pole"):
        took, value, peak, arrays = in_fresh_process(gradient_job, name)
        detail = f"{took:.2f} s; peak memory {peak:.2f} GB, {arrays:.3f} GB of it for arrays"
        report(name, took / value, "the time of its value", detail)


@section
def first_gradient() -> None:
    """A whole fresh process with every cache empty, beside the earlier release."""

    def cold(**environment: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return sitting([SCRIPTS / "sittings.py", "gradient"], cache, **environment)

    if earlier := earlier_release():
        ours, theirs = np.median([[cold(), cold(PYTHONPATH=earlier)] for _ in range(3)], axis=0)
        report("16 seeds to T = 4096", ours / theirs, f"{EARLIER}'s time", f"{ours:.1f} s")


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


@section
def scaling() -> None:
    """Ten times as much of each kind of work."""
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
def python_control() -> None:
    """What a user of python-control would write for the main job, and its `dare`, each in a loop."""
    try:
        import control
    except ImportError:
        return print("python-control is not installed, so this section is left out.")
    A = CARTPOLE.A + 0.005 * np.random.default_rng(0).normal(size=(8192, 4, 4))
    rest, loop = (CARTPOLE.B, CARTPOLE.Q, CARTPOLE.R), baselines.with_python_control(control, CARTPOLE, K0)
    ours, theirs = take_turns(clocked(simulate), clocked(lambda: loop(4, 16384), 4 * 16384 / 1024 / HORIZON))
    report("the main job", theirs / ours, "forced_response's speed", f"it takes {theirs / 1024 / HORIZON * 1e9:.0f} ns")
    with jl.enable_x64():
        batched = clocked(lambda: jax.block_until_ready(jl.dare(A, *rest)))
        ours, theirs = take_turns(batched, clocked(lambda: [control.dare(a, *rest) for a in A[:512]], 512 / len(A)))
    report("8192 Riccati equations of 4 states", theirs / ours, "control.dare's speed")


@section
def changing() -> None:
    """The main job on a plant that switches, beside the fixed plant."""
    other = jl.plants.cartpole(pole_mass=1.05)
    plants = {
        "7 switches within epochs": jl.ChangingPlant([CARTPOLE, other] * 4, 15001 * np.arange(1, 8)),
        "a drift in 100 pieces": jl.ChangingPlant.drift(CARTPOLE, other, HORIZON),
    }
    jobs = [functools.partial(jl.simulate, plant, paper_learner(), 1024, progress=False) for plant in plants.values()]
    fixed, *times = take_turns(*map(clocked, [simulate, *jobs]))
    for name, took in zip(plants, times, strict=True):
        report(name, fixed / took, "the fixed plant's speed")


def processor_time(job: Callable[[], object]) -> float:
    began = time.process_time()
    job()
    return time.process_time() - began


@section
def generated() -> None:
    """The processor's time for a step, over 1024 seeds to T = 131072 (the network: 512), beside the sketch's."""
    for point in (stepwise.duffing, stepwise.cartpole, stepwise.network, stepwise.recursive):
        seeds = 512 if point is stepwise.network else 1024
        job = functools.partial(jl.simulate, *point(), seeds, progress=False)
        if rival := sketch(point.__name__):
            ours, theirs = take_turns(
                lambda job=job, seeds=seeds: processor_time(job) / seeds / HORIZON, rival, rounds=3
            )
            report(point.__name__, ours / theirs, "fused.py's time", f"{ours * 1e9:.1f} ns a step")


@section
def per_step() -> None:
    """The built-in learners that act at every step, for 1024 seeds, beside a plain scan of the same rule."""
    for point in (stepwise.gpc, stepwise.regulator, stepwise.regulator_in_a_basis, stepwise.minimax):
        job, plain = (
            functools.partial(jl.simulate, *point(), 1024, epochs=6, progress=False),
            plain_rule(*point(), 1024, 2048),
        )
        ours, theirs = take_turns(clocked(job), clocked(plain, 1 / 16), rounds=3)
        report(point.__name__, theirs / ours, "plain JAX's speed", f"{ours / 1024 / 32768 * 1e9:.1f} ns a step")


def building_job(name: str) -> list[float]:
    """The seconds in which a first call traces the step, writes it as C++, and builds that."""
    point, spent = getattr(stepwise, name)(), [0.0, 0.0, 0.0]
    simulate(16, epochs=1)  # so that nothing else is being built

    def timing(index: int, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            found: list[Any] = []
            spent[index] += seconds(lambda: found.append(function(*arguments)))
            return found[0]

        return call

    for index, (module, part) in enumerate([(walk, "traced_walk"), (loops, "forward"), (compiler, "build")]):
        setattr(module, part, timing(index, getattr(module, part)))
    jl.simulate(*point, 256, epochs=1, progress=False)
    return spent


@section
def building() -> None:
    """One step's kernel, in a fresh process."""
    for name in ("duffing", "cartpole", "network", "recursive"):
        with Process(JAXLQR_CACHE="off") as process:
            spent = process(building_job, name)
        print("{:12}{:.2f} s: {:.2f} to trace, {:.2f} to write, {:.2f} to build".format(name, sum(spent), *spent))


@section
def watched() -> None:
    """256 seeds of the cart-pole to T = 262,144, beside the earlier release."""
    if earlier := earlier_release():
        with Process() as now, Process(PYTHONPATH=earlier) as then:
            for kind in ("the determinant trigger", "Restarting"):
                timers = (functools.partial(each, timed, "watching", kind) for each in (now, then))
                ours, theirs = take_turns(*timers, rounds=3)
                report(kind, theirs / ours, f"{EARLIER}'s speed", f"{ours / 2**26 * 1e9:.0f} ns a step")


@section
def nonlinear() -> None:
    """1024 seeds of 32,768 steps, beside a vmap of a scan of the same dynamics."""
    for name, (plant, learner) in (
        ("Duffing's oscillator", stepwise.duffing()),
        ("the true cart-pole", stepwise.cartpole()),
    ):
        K = learner.K0

        def policy(x: jax.Array, g: jax.Array, K: np.ndarray = K) -> tuple[jax.Array, jax.Array]:
            return (u := K @ x + 1e-3**0.5 * g), jnp.concatenate([x, u])

        plain = plain_scan(
            lambda x, u, own=plant: own.dynamics(x, u, own.params), plant.linearised(), policy, 1024, 4096
        )
        ours = functools.partial(jl.simulate, plant, learner, 1024, epochs=6, progress=False)
        took, theirs = take_turns(clocked(ours), clocked(plain, 1 / 8))
        report(name, theirs / took, "as fast as plain JAX", f"{took / 2**25 * 1e9:.0f} ns a step")


@section
def features() -> None:
    """Pre-training on the pendulum in 32 winds; then 1024 seeds of 16,384 steps with that network."""
    from jaxlqr.paper.winds import logs_of, windy

    plant, fits = jl.plants.windy_pendulum([1, -2]), []
    linear, logs = plant.plant, logs_of(windy(jl.plants.windy_pendulum, 32, 0), 20_000)
    print(
        f"pre-training, with compilation: {seconds(lambda: fits.append(jl.pretrain_features(logs, linear, 8))):.0f} s"
    )
    network = fits[0].features

    def policy(x: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        f = network(x)
        return (u := linear.K @ x - network.prior[0] @ f), jnp.concatenate([x, u, f])

    def dynamics(x: jax.Array, u: jax.Array) -> jax.Array:
        return linear.A @ x + linear.B @ (u + plant.force(x, plant.params))

    ours = functools.partial(
        jl.simulate, plant, jl.Cancelling(network, linear, linear.K), 1024, epochs=5, progress=False
    )
    took, theirs = take_turns(clocked(ours), clocked(plain_scan(dynamics, linear, policy, 1024, 4096), 1 / 4))
    report("stepping", theirs / took, "as fast as plain JAX", f"{took / 2**24 * 1e9:.0f} ns a step")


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
def controller() -> None:
    """One `Controller.act`, between updates."""
    live, x = jl.Controller(paper_learner(), first_epoch=10**9), np.ones(4)
    print(f"{race(lambda: [live.act(x) for _ in range(20_000)])[0] / 20_000 * 1e6:.0f} us a step")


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
def switches() -> None:
    """A drift in 1000 and in 10,000 pieces: building it, and then 64 seeds of 16,384 steps once compiled."""
    for pieces in (1000, 10_000):
        drift = functools.partial(jl.ChangingPlant.drift, CARTPOLE, jl.plants.cartpole(1.1), 2**14, pieces=pieces)
        job = functools.partial(jl.simulate, drift(), jl.FixedGain(K0), 64, epochs=5, progress=False)
        job()
        print("{:6,} pieces: {:.2f} s to build, {:.2f} s to run".format(pieces, *race(drift, job)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all by default")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        return serve(globals())
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    cache = tempfile.TemporaryDirectory()  # so that a first call is a first call
    os.environ["JAXLQR_CACHE"] = cache.name
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, {jax.devices()}")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()


if __name__ == "__main__":
    main()
