"""The benchmark's sections on loops that take single steps, and on gradients."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlqr as jl
from jaxlqr.cli.benchmark import seconds
from jaxlqr.compiling import compiler
from jaxlqr.kernels.generated import loops
from jaxlqr.loop import walk
from scripts.benchmark import baselines, reference_loops, stepwise
from scripts.benchmark.jobs import (
    CARTPOLE,
    HORIZON,
    K0,
    paper_learner,
    peak_gb,
    simulate,
)
from scripts.benchmark.timing import Process, clocked, in_fresh_process, report, section, take_turns


@section
def generated() -> None:
    """1024 seeds to T = 131072 (the network: 512), beside the reference loops."""
    for name in ("duffing", "cartpole", "network", "recursive"):
        point, seeds = getattr(stepwise, name)(), 512 if name == "network" else 1024
        job = functools.partial(jl.simulate, *point, seeds, progress=False)
        loop = functools.partial(reference_loops.single_steps(name, *point), seeds, HORIZON)
        ours, theirs = take_turns(*(clocked(each, seeds * HORIZON) for each in (job, loop)))
        report(name, ours / theirs, "the reference loop's time", f"{ours * 1e9:.1f} ns a step")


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

        plain = baselines.plain_scan(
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
    took, theirs = take_turns(clocked(ours), clocked(baselines.plain_scan(dynamics, linear, policy, 1024, 4096), 1 / 4))
    report("stepping", theirs / took, "as fast as plain JAX", f"{took / 2**24 * 1e9:.0f} ns a step")


@section
def per_step() -> None:
    """The built-in learners that act at every step, for 1024 seeds, beside a plain scan of the same rule."""
    for point in (stepwise.gpc, stepwise.regulator, stepwise.regulator_in_a_basis, stepwise.minimax):
        job, plain = (
            functools.partial(jl.simulate, *point(), 1024, epochs=6, progress=False),
            baselines.plain_rule(*point(), 1024, 2048),
        )
        ours, theirs = take_turns(clocked(job), clocked(plain, 1 / 16), rounds=3)
        report(point.__name__, theirs / ours, "plain JAX's speed", f"{ours / 1024 / 32768 * 1e9:.1f} ns a step")


@section
def watched() -> None:
    """The main job with a trigger that watches every step, and under Restarting."""
    trigger = jl.triggers.determinant(dwell=1024)
    learners = {
        "the determinant trigger": jl.CertaintyEquivalent(
            jl.Basis.full(4, 1), K0, 0.1, 50, 15, data="all", trigger=trigger
        ),
        "Restarting": jl.Restarting(paper_learner()),
    }
    jobs = [functools.partial(jl.simulate, CARTPOLE, each, 1024, progress=False) for each in learners.values()]
    plain, *times = take_turns(*map(clocked, [simulate, *jobs]), rounds=3)
    for name, took in zip(learners, times, strict=True):
        report(name, took / plain, "the main job's time", f"{took / 1024 / HORIZON * 1e9:.0f} ns a step")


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
