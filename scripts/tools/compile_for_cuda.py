"""Compiles jaxlqr's programs for an A100 with XLA's own GPU compiler, on a machine that has no GPU. Nothing is run.

python scripts/dev.py cuda [WORD ...]    only the jobs whose names have one of these words

Each job is a user's call, given a device that can compile but not execute, so it chooses its programs and chunks as on
a real one. It comes twice: "in JAX", and "in CUDA" with a thread for each run. Those kernels are assembled for three
generations of GPU. This fails if anything does not compile, or breaks one of the limits below. launches.py and
machine_code.py do the counting.
"""

import contextlib
import copy
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXLQR_CACHE": "off"}
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"  # these two need a device

import jax
import numpy as np
import optax
from jax.experimental import topologies

import jaxlqr as jl
from jaxlqr.compiling import executables, programs
from jaxlqr.compiling.nvrtc import CudaSource
from jaxlqr.kernels import proving
from jaxlqr.kernels.control_flow import tracing_for
from jaxlqr.linalg import elimination, lyapunov, quick, riccati, spectrum
from jaxlqr.loop import regret
from jaxlqr.loop.linear import Sums
from jaxlqr.model.kinds import arrays_of
from jaxlqr.pretraining.bases import descent
from jaxlqr.pretraining.features import training
from jaxlqr.runner import chunk, chunking
from scripts.benchmark import stepwise
from scripts.studies.fleets import cartpoles, first_gains
from scripts.tools.launches import Count, Program, inexact_products
from scripts.tools.machine_code import CAPABILITIES, assembled

MOST_FOR_A_STEP, MOST_FOR_A_WATCHED_STEP = Count(kernels=0.5, waits=1 / 1024), 20
MOST_INSTRUCTIONS = 400  # for a step of the main job, in a thread
MOST_STACK = 10_000  # bytes of a solver's thread. An A100's driver then takes 2.2 of the 10 GB that JAX leaves
IN_REGISTERS = "simulate, the main job", "simulate, the true cart-pole"
NO_GRADIENT = [jl.AdaptiveLQG, jl.DomainRandomised, jl.Hedged, jl.SelfTuning, jl.Stabilising]
NO_GRADIENT += [jl.IntrinsicReward, jl.OFULQ, jl.RBMLE, jl.OSLO]
MEMORY = 40 * 2**30
A100 = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1555 * 10**9,
    "clock_rate_ghz": 1.41,
}
CARTPOLE, K0, FULL = jl.plants.cartpole(), jl.plants.initial_gain("cartpole"), jl.Basis.full(4, 1)
PAPER = jl.CertaintyEquivalent(FULL, K0, jl.exploration.geometric(), 50, 15)


@functools.cache
def gpu(capability: str) -> jax.Device:
    described = " ".join(f"{name}: {value}" for name, value in A100.items())
    described += " cuda_compute_capability: {{ major: {} minor: {} }}".format(*capability.split("."))
    target = f'gpu_device_info {{ {described} }} platform_name: "CUDA" device_description_str: "cuda A100" '
    target += "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


class Made(NamedTuple):
    name: str
    lowered: jax.stages.Lowered
    compiled: jax.stages.Compiled
    most_bytes: float = MEMORY  # that the choice of its chunk allowed for


class NotRun(Exception):
    """Ends a user's call where it would first execute."""


def of_host_call(function: Callable[..., Any], *arguments: Any, capability: str = "8.0", **options: Any) -> list[Made]:
    """The programs that this call makes and that no earlier one has, with those for the thorough solvers."""
    made, allowed = [], []

    def compile_it(place: executables.CacheSlot, name: None, lowered: jax.stages.Lowered, *_: Any) -> Any:
        made.append(Made(place._title, lowered, lowered.compile()))
        return made[-1].compiled

    def stop(self: chunk.RunningChunk, *_: Any) -> None:
        du, dx = self._programs.case.plant.first.linear.K.shape[-2:]
        allowed.append(chunking.gpu_bytes((dx, du), len(self._times)))
        self._programs.add_thorough_solvers(self._code)
        raise NotRun

    with (
        mock.patch.object(executables.CacheSlot, "compile_and_keep", compile_it),
        mock.patch.object(chunk.RunningChunk, "run", stop),
        mock.patch.object(chunking, "memory_of", lambda _: 0.75 * MEMORY),  # what JAX preallocates
    ):
        with contextlib.suppress(NotRun):
            function(*arguments, **options, devices=[gpu(capability)], progress=False)
        for key, program in list(programs._made.items()):
            try:
                program._wait()
            except Exception:
                del programs._made[key]  # so that it fails this job alone
                raise
    return [each._replace(most_bytes=max(allowed)) for each in made]


def of_function(function: Callable[..., Any], *arguments: Any) -> list[Made]:
    """As under a user's own `jit`, where the GPU is JAX's default device."""
    place = jax.sharding.SingleDeviceSharding(gpu("8.0"))
    with jl.enable_x64(), tracing_for(cpu=False):
        arrays = jax.tree.map(np.asarray, arguments)
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arrays)
        lowered = jax.jit(function).lower(*shapes)
        return [Made("jit", lowered, lowered.compile())]


def of_pretraining() -> list[Made]:
    made, original = [], descent._descend

    def stop(optimizer: Any, *arguments: Any) -> None:
        made.extend(of_function(functools.partial(original, optimizer), *arguments))
        raise NotRun

    plants = cartpoles(32)[0]
    logs = jl.simulate_logs(plants, [plant.K for plant in plants], 200)
    with mock.patch.object(descent, "_descend", stop), contextlib.suppress(NotRun):
        jl.pretrain(logs, 5, optimizer=optax.lbfgs())  # the default optimiser compiles nothing
    return made


def of_pretraining_features() -> list[Made]:
    made, original = [], training._round

    def stop(optimizer: Any, *arguments: Any) -> None:
        made.extend(of_function(functools.partial(original, optimizer), *arguments))
        raise NotRun

    plant = jl.plants.windy_pendulum().plant
    with mock.patch.object(training, "_round", stop), contextlib.suppress(NotRun):
        jl.pretrain_features(jl.simulate_logs([plant] * 32, plant.K, 200), plant, 8)
    return made


class Integrating(jl.StepLearner):
    def start(self, Q: jax.Array, R: jax.Array) -> jax.Array:
        return 0 * Q[0]

    def act(self, state: jax.Array, x: jax.Array, noise: jax.Array) -> jax.Array:
        return self.K0 @ (x + state / 100)

    def observe(self, state: jax.Array, x: jax.Array, u: jax.Array, following: jax.Array) -> jax.Array:
        return state + following


def learners() -> dict[str, tuple[jl.Plant, jl.Learner, int]]:
    """Each built-in one, with a plant and a horizon."""
    own = {"CertaintyEquivalent": PAPER, "FixedGain": jl.FixedGain(K0), "SelfTuning": jl.SelfTuning(FULL, K0)}
    own["Hedged"] = jl.Hedged(jl.plants.cartpole_basis("lumped"), K0)
    own["DomainRandomised"] = jl.DomainRandomised(FULL, K0, 0.1, radius=1.0)
    own |= {"Restarting": jl.Restarting(PAPER), "StepLearner": Integrating(K0)}
    found = {name: (CARTPOLE, learner, 2**17) for name, learner in own.items()}
    windy = jl.plants.windy_pendulum([1, 2])
    network = training.new_network(np.eye(2), (16, 16), 8, np.random.default_rng(0))
    found["Cancelling"] = windy, jl.Cancelling(network, windy.plant, windy.plant.K), 2**17
    for plant, learner in (stepwise.gpc(), stepwise.regulator(), stepwise.minimax()):
        found[type(learner).__name__] = plant, learner, 2**17
    found["AdaptiveLQG"] = jl.plants.rohrs(), jl.AdaptiveLQG(3, np.zeros((1, 15)), 1.0), 2**17
    for protocol in map(jl.field.protocol, (1, 2, 3)):
        for learner in protocol.learners.values():
            found.setdefault(type(learner).__name__, (protocol.plant, protocol.entered(learner), protocol.horizon))
    public = [getattr(jl, name) for name in jl.__all__]
    kinds = {each.__name__ for each in public if isinstance(each, type) and jl.Learner in each.__mro__[1:]}
    if missing := kinds - set(found):
        sys.exit(f"This script has no job for {', '.join(missing)}.")
    return found


CHANGING = jl.ChangingPlant([CARTPOLE, jl.plants.cartpole(pole_mass=2)], [5000])
NONLINEAR = jl.plants.true_cartpole().replace(noise_cov=1e-5, input_limit=2, sensor_cov=1e-7)


def random_plant(dx: int, du: int) -> jl.Plant:
    rng = np.random.default_rng(dx)
    return jl.Plant(0.5 * rng.normal(size=(dx, dx)) / dx**0.5, rng.normal(size=(dx, du)) / dx**0.5)


def host_jobs(dtype: str) -> Iterator[tuple[str, Callable[[], list[Made]]]]:
    call = functools.partial(functools.partial, of_host_call, dtype=dtype)
    yield "simulate, the main job", call(jl.simulate, CARTPOLE, PAPER, 1024)
    for name, (plant, learner, horizon) in learners().items():
        if dtype == "float64" or not isinstance(learner, jl.Cancelling | jl.StepLearner):
            yield f"simulate, {name}", call(jl.simulate, plant, learner, 65536, min(horizon, 1024), horizon=horizon)
    yield "simulate, leaping", call(jl.simulate, CARTPOLE, PAPER, 65536, epochs=21, method="leap")
    yield "simulate, regret at every step", call(jl.simulate, CARTPOLE, PAPER, 65536, 256, 1, checkpoints=range(1, 256))
    lumped = jl.RidgeLearner(jl.plants.cartpole_basis("lumped"), K0, 0.1, trigger=jl.triggers.determinant())
    yield "simulate, a trigger on a small basis", call(jl.simulate, CARTPOLE, lumped, 65536)
    large = jl.CertaintyEquivalent(jl.Basis.full(50, 10), np.zeros((10, 50)), 1.0)
    yield "simulate, 50 states", call(jl.simulate, random_plant(50, 10), large, 4096)
    yield "sweep", call(jl.sweep, lambda mass: (jl.plants.cartpole(mass), PAPER), {"mass": [1.0, 1.01]}, 32768)
    yield "replay", call(jl.replay, CARTPOLE, PAPER, np.zeros((256, 4096, 4)), np.zeros((256, 4096, 1)))
    yield "simulate, a changing plant", call(jl.simulate, CHANGING, PAPER, 65536)
    if dtype == "float64":
        yield "simulate, a nonlinear plant", call(jl.simulate, NONLINEAR, PAPER, 65536)
        yield "simulate, the true cart-pole", call(jl.simulate, *stepwise.cartpole(), 65536)
        for capability in ("7.5", "9.0"):
            yield (
                f"simulate, compute capability {capability}",
                call(jl.simulate, CARTPOLE, PAPER, 1024, capability=capability),
            )
    gains = first_gains(plants := cartpoles(20)[0])
    alone = jl.Alone([jl.CertaintyEquivalent(FULL, gain, 1.0) for gain in gains])
    for fleet in (jl.SharedBasis(5, gains, 50, 15), alone):
        yield f"simulate_fleet, {type(fleet).__name__}", call(jl.simulate_fleet, plants, fleet, 512)


def traced_jobs() -> Iterator[tuple[str, Callable[[], list[Made]]]]:
    """These are in float64 alone, but for the solvers."""

    def mean_regret(plant: jl.Plant, horizon: int, method: str, learner: jl.Learner, seeds: jax.Array) -> jax.Array:
        run = functools.partial(jl.rollout, plant, learner, first_epoch=min(horizon, 1024), horizon=horizon)
        return jax.vmap(functools.partial(run, method=method))(seeds).denoised_regret[:, -1].mean()

    def with_gradient(plant: jl.Plant, learner: jl.Learner, horizon: int, method: str = "step") -> list[Made]:
        value = functools.partial(mean_regret, plant, horizon, method)
        made = of_function(value, learner, seeds := np.arange(4096))
        if type(learner) not in NO_GRADIENT:
            learner = copy.copy(learner)
            for name in ("trigger", "protocol_start"):  # a run with these has none either
                vars(learner).pop(name, None)
            made.append(of_function(jax.grad(value, allow_int=True), learner, seeds)[0]._replace(name="gradient"))
        return made

    for name, given in learners().items():
        yield f"rollout, {name}", functools.partial(with_gradient, *given)
    yield "rollout, leaping", functools.partial(with_gradient, CARTPOLE, PAPER, 2**30, "leap")
    yield "rollout, a changing plant", functools.partial(with_gradient, CHANGING, PAPER, 2**17)
    yield "rollout, a nonlinear plant", functools.partial(with_gradient, NONLINEAR, PAPER, 2**17)
    for n in (1, 3, 5, 8):
        yield f"small solvers, {n} states", functools.partial(small_solvers, n)
    yield "pretrain", of_pretraining
    yield "pretrain_features", of_pretraining_features
    for dtype, n in ((dtype, n) for dtype in ("float64", "float32") for n in (4, 64)):
        A, B = np.zeros((1024, n, n), dtype), np.zeros((1024, n, n // 4), dtype)
        for name, function in (("dare", lambda A, B: jl.dare(A, B, 1, 1).K), ("dlyap", lambda A, _: jl.dlyap(A, 1).P)):
            slope = jax.grad(lambda A, B, function=function: function(A, B).sum())
            yield f"{name}, {n} states, {dtype}", functools.partial(of_function, function, A, B)
            yield f"{name}'s gradient, {n} states, {dtype}", functools.partial(of_function, slope, A, B)


def faults_of(made: Made, job: str) -> list[str]:
    """It prints the program's row."""
    program, sizes = Program(made.compiled.as_text()), made.compiled.memory_analysis()
    size = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    step, watched, slope = (program.for_a_step(kind) for kind in ("steps", "watched steps", "differentiated steps"))
    nonlinear = program.for_a_step("nonlinear steps")
    rates = [
        f"{each.kernels:.2f}, 1 in {1 / each.waits:.0f}" if each else "" for each in (step or nonlinear, watched, slope)
    ]
    in_threads = [program.cuda_kernels(frame) for frame in ("walking", "walking_back", "solvers")]
    is_by_spans = job.endswith("in JAX") or any(word in job for word in ("50 states", "replay", "AdaptiveLQG"))
    row(
        job,
        made.name,
        *rates,
        ", ".join(map(str, in_threads)) * any(in_threads),
        "{:.0f}, {:.0f}".format(*program.whole()),
        f"{size / 1e9:.2f}",
    )
    faults = {
        "it has no loop that steps": made.name == "resume" and not (step or nonlinear or in_threads[0]),
        "it launches kernels for each step": not is_by_spans and (step or nonlinear or watched or slope),
        "it waits too often for a nonlinear plant": nonlinear and nonlinear.waits > MOST_FOR_A_STEP.waits,
        "it waits too often": step and step.waits > MOST_FOR_A_STEP.waits,
        "it launches too many kernels": step and step.kernels > MOST_FOR_A_STEP.kernels,
        "its trigger launches too many": watched and step and watched.kernels + step.kernels > MOST_FOR_A_WATCHED_STEP,
        f"it calls {program.calls_for_each_run()} for each run": program.calls_for_each_run(),
        "it lets a product be rounded to TF32": inexact_products(made.lowered.as_text()),
        f"it takes more memory than the {made.most_bytes / 1e9:.2f} GB allowed for": size > made.most_bytes,
    }
    return [f"{job}, {made.name}: {fault}" for fault, found in faults.items() if found]


def faults_of_kernel(source: CudaSource, job: str) -> list[str]:
    """It prints the kernel's row."""
    name = source.step.partition("handler_")[2].strip() or source.frame
    found = [assembled(source, capability) for capability in CAPABILITIES]
    cells = (
        f"{it.registers}, {it.spilled}" + f"; {it.instructions:.0f}, {it.traffic:.0f}" * bool(it.instructions)
        for it in found
    )
    print(f"  {name:20}" + "".join(f"{cell:>26}" for cell in cells), flush=True)
    is_judged = source.frame == "walking" and job.startswith(IN_REGISTERS)
    faults = {
        "it spills, or uses memory in its loop": is_judged and any(it.spilled or it.traffic for it in found),
        "its step is too long": job.startswith(IN_REGISTERS[0])
        and any(it.instructions > MOST_INSTRUCTIONS for it in found),
        "its stack is too large": source.frame == "solvers" and any(it.stack > MOST_STACK for it in found),
    }
    return [f"{job}, {name}: {fault}" for fault, is_so in faults.items() if is_so]


def small_solvers(n: int) -> list[Made]:
    """Each of those that get a thread, on n states and as many inputs."""

    def every(plant: Any, A: jax.Array) -> Any:
        policy, sums = (plant.K, plant.R), Sums.zeros(*plant.B.shape)
        return (
            quick.riccati_kernel(A, plant.B, A, plant.R),
            regret.weigh(plant, *policy, plant.K, regret.Denoiser.of(plant, 2 * plant.K)),
            regret.statistics_of_sums(plant, *policy, sums, A[0], A[1 % n]),
            [elimination.inverse(A, pivot) for pivot in (False, True)],
            elimination.cholesky(A),
            spectrum.largest_eigenvalue(A),
        )

    with jl.enable_x64():
        plant = arrays_of(random_plant(n, n)).linear
    return of_function(jax.vmap(every, (None, 0)), plant, np.zeros((1024, n, n)))


def show_solvers() -> None:
    """How often a solver's loops go round depends on the problem. So the CPU runs their GPU forms, and counts."""
    waits, while_loop = [], jax.lax.while_loop

    def counted(unfinished: Callable[[Any], jax.Array], *rest: Any) -> Any:
        return while_loop(lambda now: (jax.debug.callback(waits.append, 1), unfinished(now))[1], *rest)

    A, B, Q, R = CARTPOLE.A, CARTPOLE.B, CARTPOLE.Q, CARTPOLE.R
    for name, kernel, given in (
        ("a learner's Riccati", quick.riccati_kernel, (A, B, Q, R)),
        ("a learner's Lyapunov", quick.lyapunov_kernel, (A + B @ K0, Q)),
        ("dare", riccati.riccati_kernel, (A, B, Q, R, 0 * B)),
        ("dlyap", lyapunov.lyapunov_kernel, (A + B @ K0, Q)),
    ):
        with jl.enable_x64(), tracing_for(cpu=False), mock.patch.object(jax.lax, "while_loop", counted):
            jax.block_until_ready(jax.jit(kernel.body)(*given))
        jax.effects_barrier()
        print(f"On the cart-pole, {name} waits {len(waits)} times.")
        waits.clear()


def row(job: str, name: str, *cells: str) -> None:
    print(f"{job:56}{name:9}" + "".join(f"{cell:>17}" for cell in cells), flush=True)


def main(words: list[str]) -> None:
    jobs = {f"{name}, {dtype}": job for dtype in ("float64", "float32") for name, job in host_jobs(dtype)}
    jobs = {f"{name}, in {body}": job for body in ("CUDA", "JAX") for name, job in (jobs | dict(traced_jobs())).items()}
    jobs = {name: job for name, job in jobs.items() if any(word in name for word in words or [""])}
    if not jobs:
        sys.exit(f"No job's name has any of {words}.")
    show_solvers()
    print(f"JAX {jax.__version__}. Kernels, and waits: for a step of each kind, and for one pass through every loop.")
    print("The places that launch a walk, its backward pass and a solver in CUDA. Below a job, its new kernels for")
    print(f"{', '.join(CAPABILITIES)}: registers, and bytes spilled; instructions for a step, and those using memory.")
    row("job", "program", "step", "watched step", "gradient's step", "in CUDA", "one pass", "GB")
    faults, count, began, sources, seen = [], 0, time.perf_counter(), [], set()
    proving.is_proven = lambda source, *_: not sources.append(source)  # a trial needs a device that can execute
    for name, job in jobs.items():
        if os.environ.get("JAXLQR_KERNELS") != (body := name.rpartition(" ")[2].lower()):
            os.environ["JAXLQR_KERNELS"] = body
            programs.release_programs()
        try:
            count += len(found := job())
            faults += [fault for made in found for fault in faults_of(made, name)]
            new = [source for source in dict.fromkeys(sources) if source not in seen]
            seen.update(new)
            faults += [fault for source in new for fault in faults_of_kernel(source, name)]
        except Exception as error:
            faults.append(f"{name}: it does not compile: {error!r:.500}")
            print(faults[-1], flush=True)
    minutes = (time.perf_counter() - began) / 60
    print(f"{count} programs and {len(seen)} CUDA kernels of {len(jobs)} jobs compiled in {minutes:.0f} minutes.")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
