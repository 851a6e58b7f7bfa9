"""The benchmark's sections on linear loops, and on the Riccati solver."""

import functools
import os
from collections.abc import Callable

import jax
import numpy as np
import scipy.linalg

import jaxlqr as jl
from jaxlqr.cli.benchmark import plain_jax, race, seconds
from scripts.benchmark import baselines, reference_loops
from scripts.benchmark.jobs import (
    CARTPOLE,
    HORIZON,
    K0,
    UPDATING,
    keep_to_one_core,
    paper_learner,
    random_plant,
    recording,
    simulate,
    time_of_main_job,
    updating,
)
from scripts.benchmark.timing import Process, clocked, report, section, take_turns
from scripts.studies import fleets


@section
def main_job() -> None:
    """Stepped, leapt and under a user's jit, beside the reference loop."""
    rolled = jax.jit(jax.vmap(lambda seed: jl.rollout(CARTPOLE, paper_learner(), seed).regret))

    def roll() -> None:
        with jl.enable_x64():
            rolled(np.arange(1024)).block_until_ready()

    loop = functools.partial(reference_loops.linear(CARTPOLE, K0), 1024, HORIZON)
    jobs = simulate, lambda: simulate(epochs=21, method="leap"), roll, loop
    stepped, leapt, under_jit, least = take_turns(*map(clocked, jobs), rounds=15)
    detail = f"{stepped:.2f} s, or {stepped / 1024 / HORIZON * 1e9:.1f} ns a step"
    report("the main job", stepped / least, "the reference loop's time", detail)
    report("its seeds leapt to 2^30", leapt / stepped, "the main job's time", f"{leapt:.3f} s")
    report("jit(vmap(rollout))", under_jit / stepped, "the main job's time", f"{under_jit:.2f} s")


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
def without_cpp() -> None:
    """The main job with JAXLQR_KERNELS=jax."""
    plain = functools.partial(plain_jax(CARTPOLE, K0), 1024, HORIZON // 32)
    with Process(JAXLQR_KERNELS="jax") as process:
        ours, theirs = take_turns(lambda: process(time_of_main_job), clocked(plain, 1 / 32), rounds=3)
    report("the main job", theirs / ours, "plain JAX's speed", f"{ours / 1024 / HORIZON * 1e9:.0f} ns a step")


@section
def large() -> None:
    """Random stable plants with a full basis, over three epochs to T = 65536, beside the quicker reference loop."""
    for dx, du, seeds in ((8, 2, 256), (12, 4, 256), (20, 5, 128), (27, 7, 64), (50, 10, 32)):
        plant, zero = random_plant(dx, du), np.zeros((du, dx))
        learner = jl.CertaintyEquivalent(jl.Basis.full(dx, du), zero, 1.0, 1e3, 1e3)
        jobs = [functools.partial(jl.simulate, plant, learner, seeds, 16384, 3, progress=False)]
        for wide in (False, True) if dx <= 20 else (True,):
            jobs.append(functools.partial(reference_loops.linear(plant, zero, wide), seeds, 65536))
        ours, *theirs = take_turns(*(clocked(job, seeds * 65536) for job in jobs))
        name = f"{dx} states, {du} inputs"
        report(name, ours / min(theirs), "the reference loop's time", f"{ours * 1e9:.0f} ns a step")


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


@section
def switches() -> None:
    """A drift in 1000 and in 10,000 pieces: building it, and then 64 seeds of 16,384 steps once compiled."""
    for pieces in (1000, 10_000):
        drift = functools.partial(jl.ChangingPlant.drift, CARTPOLE, jl.plants.cartpole(1.1), 2**14, pieces=pieces)
        job = functools.partial(jl.simulate, drift(), jl.FixedGain(K0), 64, epochs=5, progress=False)
        job()
        print("{:6,} pieces: {:.2f} s to build, {:.2f} s to run".format(pieces, *race(drift, job)))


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
def cores() -> None:
    """The main job on one core against all, in fresh processes."""
    if hasattr(os, "sched_setaffinity"):
        with Process() as one, Process() as every:
            one(keep_to_one_core)
            alone, together = take_turns(*(functools.partial(each, time_of_main_job) for each in (one, every)))
        print(f"one core takes {alone / together:.2f} x as long")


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
