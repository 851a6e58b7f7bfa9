"""The CUDA kernels against the JAX bodies: on a GPU if there is one, and else on the host (host_grid.py).

`dev.py cuda` compiles the same sources with NVRTC.
"""

import contextlib
import functools
import sys
import types
import warnings
from pathlib import Path

import host_grid
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import test_generator as generator
from jax.extend.mlir import ir
from reference import paper_learner
from test_generated_walk import EPOCHS, K0, Integrating, swinging

import jaxlqr as jl
from jaxlqr.compiling import nvrtc, programs
from jaxlqr.compiling.compiler import BuildError
from jaxlqr.core.timeline import Timeline
from jaxlqr.kernels import cuda, proving
from jaxlqr.kernels.generated import loops
from jaxlqr.linalg import elimination, quick, spectrum
from jaxlqr.loop import noise, stepping, stepping_cuda, walk
from jaxlqr.loop.closed_loop import ClosedLoop, Leg, LoopState
from jaxlqr.loop.linear import NO_BOUND, Matrices, Stepping
from jaxlqr.loop.policies import GainPolicy
from jaxlqr.model.kinds import arrays_of
from jaxlqr.runner import devices, which_kernels
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.chunking import chunk_width

pytestmark = [pytest.mark.usefixtures("x64", "unoptimised"), pytest.mark.filterwarnings("error:jaxlqr runs plain JAX")]
RUNS = 2 * cuda.THREADS + 5


@pytest.fixture
def in_cuda(monkeypatch):
    """Call a function with the CUDA kernels, however small its job. The frames of those that it tried come too."""

    def call(function, passes=True):
        with monkeypatch.context() as patch, host_grid.cuda_kernels() as tried:
            patch.setattr(walk, "WORTH_A_BUILD", 1)
            patch.setattr(stepping_cuda, "FEWEST_RUNS", {16: 1})
            found = jax.device_get(function())
            assert tried and all((fault is None) == passes for fault in tried.values())
            return found, [source.frame for source, _ in tried]

    return call


def in_threads(generated):
    return cuda.run(generated, jax.devices()[:1])


def noise_in_threads(course, of_the_device=generator.noise_along):
    """What the threads draw. It is float32, so its last digits may differ from those of another body."""
    times = (course.time[:, None] + np.arange(80)).ravel()
    single = course._replace(key=course.key.repeat(80, 0), time=times, stop=times + 1)
    drawn = jax.jit(lambda: in_threads(loops.forward(lambda _, __, e: (e, True), (), np.zeros((1, 3)), single)))()
    np.testing.assert_allclose(drawn := np.reshape(drawn, (-1, 80, 3)), of_the_device(course), rtol=0, atol=2e-6)
    return drawn


def random_step(seed, runs):
    assert generator.compare_a_random_step(seed, runs)


@pytest.mark.parametrize(
    "test",
    [
        generator.test_operations_on_real_numbers,
        generator.test_operations_on_truth_values,
        generator.test_solves_and_factorisations,
        *(functools.partial(generator.test_operations_on_whole_numbers, each) for each in (np.int64, np.uint8)),
        functools.partial(generator.test_arrays_indices_branches_and_loops, generator.on_arrays),
        generator.test_elementary_functions_are_within_4_ulp_over_their_whole_range,
        generator.test_a_backward_pass_that_needs_no_state,
        *(functools.partial(random_step, seed, runs) for seed, runs in enumerate((RUNS, 1, cuda.THREADS))),
    ],
    ids=lambda test: getattr(test, "func", test).__name__,
)
def test_a_generated_step_in_a_thread(test, monkeypatch):
    monkeypatch.setattr(generator, "called", in_threads)
    monkeypatch.setattr(generator, "noise_along", noise_in_threads)
    with host_grid.cuda_kernels(), jax.numpy_dtype_promotion("standard"):
        test()


@pytest.mark.parametrize(
    ("dx", "du", "how", "shares_plant"),
    [(4, 1, Stepping(), True), (1, 1, Stepping("rademacher"), False), (3, 2, Stepping("uniform", "float32"), False)],
)
def test_the_linear_loop(in_cuda, dx, du, how, shares_plant):
    """Runs start at odd and at late times, take no step, reach their bound, start outside it, or do not explore."""
    rng, plants = np.random.default_rng(dx), () if shares_plant else (RUNS,)
    A, B, factor = (0.2 * rng.normal(size=(*plants, dx, n)) for n in (dx, du, dx))
    deviation = rng.normal(size=(RUNS, du, du)) * (np.arange(RUNS) % 3 > 0)[:, None, None]
    bound = np.resize([NO_BOUND, 1.5, np.inf, 0.9, 0.1], RUNS)
    loop = Matrices(A, B, factor, 0.1 * rng.normal(size=(RUNS, du, dx)), deviation, bound)
    loop = loop._replace(box=rng.uniform(0.8, 3, (RUNS, dx))) if dx == 3 else loop
    time = rng.choice([0, 2**33 - 70], RUNS) + rng.integers(4, size=RUNS)
    stop, x = time + np.resize([200, 0, 64, 1, 129, 2, 63], RUNS), 0.3 * rng.normal(size=(RUNS, dx))
    axes = Matrices(*[None if shares_plant else 0] * 3, 0, 0, 0, 0), 0, 0, 0, 0

    def reached(**body):
        step = jax.vmap(functools.partial(stepping.step, how=how, **body), axes)
        return jax.jit(step)(loop, noise.NoiseSource(noise.keys(np.arange(RUNS) + 2**40)), time, x, stop)

    (found, frames), expected = in_cuda(reached), reached(in_jax=True)
    assert frames == ["walking"] and (expected.time < stop).sum() > 10
    np.testing.assert_array_equal(found.time, expected.time)
    np.testing.assert_array_equal(found.x[found.time == time], x[found.time == time])
    for a, b in zip(jax.tree.leaves(found)[1:], jax.tree.leaves(expected)[1:], strict=True):
        scale = abs(b).reshape(RUNS, -1).max(1).reshape(RUNS, *[1] * (b.ndim - 1))
        assert (abs(a - b) <= 1e-5 * scale).all()


@pytest.mark.parametrize("n", [1, 5])
def test_the_solvers_against_scipy(in_cuda, n):
    """The states have badly scaled units. The first problem has no solution, and all share R."""
    rng, units = np.random.default_rng(n), np.geomspace(1e-3, 1e3, n)
    A, B, root = (rng.normal(size=(RUNS, n, m)) for m in (n, 2, n))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max(1)[:, None, None]
    Q, R = root @ root.mT + np.eye(n), np.array([[2, 0.5], [0.5, 1]])
    A[0], B[0] = 2 * np.eye(n), 0

    def solved(A, B, Q):
        scaled = A * units[:, None] / units[None], B * units[:, None], Q / np.outer(units, units)
        P = quick.riccati(*scaled, R)[0] * np.outer(units, units)
        inverses = elimination.inverse(A), elimination.inverse(Q, False), elimination.cholesky(Q)[0]
        return P, quick.lyapunov(A, Q), *inverses, spectrum.largest_eigenvalue(Q)

    found, frames = in_cuda(lambda: jax.jit(jax.vmap(solved))(A, B, Q))
    assert frames == ["solvers"] * 6 and np.isnan(found[0][0]).all() and np.isnan(found[1][0]).all()
    for i in range(1, RUNS):
        P = scipy.linalg.solve_discrete_are(A[i], B[i], Q[i], R), scipy.linalg.solve_discrete_lyapunov(A[i].T, Q[i])
        expected = *P, np.linalg.inv(A[i]), np.linalg.inv(Q[i]), np.linalg.cholesky(Q[i]), np.linalg.eigvalsh(Q[i])[-1]
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[i], theirs, rtol=0, atol=1e-9 * abs(theirs).max())


def test_whole_runs_are_the_cpus(in_cuda):
    sensed = swinging(sensor_cov=1e-4, input_limit=3.0, noise="uniform")
    triggered = jl.CertaintyEquivalent(jl.Basis.full(2, 1), K0, 0.5, 1.5, trigger=jl.triggers.determinant(3, 25))

    def jobs(**options):
        runs = [
            jl.simulate(jl.plants.cartpole(), paper_learner(state_bound=6), 70, epochs=3, **options),
            jl.simulate(sensed, triggered, 70, **EPOCHS, **options),
        ]
        return [(run.regret, run.denoised_regret, run.gains, run.abort_time) for run in runs]

    expected, (found, frames) = jobs(devices=jax.devices("cpu")), in_cuda(jobs)
    assert frames.count("walking") == 3 and "solvers" in frames
    for ours, theirs in zip(found, expected, strict=True):
        assert 3 < (theirs[3] > 0).sum() < 67
        np.testing.assert_array_equal(ours[3], theirs[3])
        for a, b in zip(ours[:3], theirs[:3], strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-4 * np.nanmax(abs(b)))


@pytest.mark.parametrize(
    "point",
    [
        lambda p: (swinging().linearised(), jl.CertaintyEquivalent(jl.Basis.full(2, 1), p * K0, 0.1 * p, 1.5)),
        lambda p: (swinging(p, sensor_cov=1e-4), Integrating(0.05 * p, 1.3)),
    ],
    ids=["linear", "nonlinear"],
)
def test_gradients_are_the_cpus(in_cuda, point):
    def slopes():
        slope = jax.grad(lambda p, seed: jl.rollout(*point(p), seed, **EPOCHS).denoised_regret[-1])
        return jax.jit(jax.vmap(slope, (None, 0)))(1.0, np.arange(70))

    with jax.default_device(jax.devices("cpu")[0]):
        expected = slopes()
    found, frames = in_cuda(slopes)
    assert "walking_back" in frames
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * abs(expected).max())


def spoilt(launch, *given):
    """As if the last thread did nothing."""
    return launch(*given).at[:, -1].set(0)


def failing(error, *_):
    raise error


@pytest.mark.parametrize(
    ("part", "fault", "reason"),
    [
        ("launch", spoilt, "other numbers than plain JAX in 1 of 67 trial runs"),
        ("ptx_for", functools.partial(failing, BuildError("NVRTC failed (no)")), r"since NVRTC failed \(no\)"),
        (
            "launch",
            functools.partial(failing, jax.errors.JaxRuntimeError("INTERNAL: no\nmore")),
            r"launched \(INTERNAL: no\)",
        ),
    ],
)
def test_a_kernel_that_fails_its_trial_warns_once_and_is_not_used(in_cuda, monkeypatch, part, fault, reason):
    matrices = np.random.default_rng(0).normal(size=(RUNS, 2, 2))

    def inverses():
        with monkeypatch.context() as patch:
            patch.setattr(cuda, part, functools.partial(fault, cuda.launch))
            found = [jax.jit(jax.vmap(elimination.inverse))(matrices[:count]) for count in (1, RUNS)]
        assert proving.bodies_in_use().startswith("plain JAX, since")
        return found[1]

    with pytest.warns(UserWarning, match=reason) as caught:
        np.testing.assert_allclose(in_cuda(inverses, passes=False)[0], np.linalg.inv(matrices), rtol=1e-9)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("dynamics", "passes"),
    [
        (lambda x, u, _: 0.5 * x + 1e5 * u, True),
        (lambda x, u, kelvin: x + u - jnp.sqrt(kelvin - 273.15 + x) + jnp.sqrt(kelvin - 273.15), True),
        (lambda x, u, kelvin: 0.5 * x + u + x * jnp.sqrt(kelvin - 5000), False),
    ],
)
def test_a_trial_needs_steps_that_are_finite_whatever_their_units(in_cuda, dynamics, passes):
    plant = jl.NonlinearPlant(dynamics, 1, 1, params=5000.01, noise_cov=1e-2)
    loop = ClosedLoop(arrays_of(plant), GainPolicy(np.zeros((1, 1)), np.zeros((1, 1))))
    leg = Leg(loop, noise.NoiseSource(noise.keys(np.int64(0))), LoopState(0, np.zeros(1)), 5, 5)

    def time_reached():
        return walk.walk(leg, walk.Watcher(), None, Stepping(least_runs=1), walk.Blocks("", (4,), (4,)))[0].state.time

    with contextlib.nullcontext() if passes else pytest.warns(UserWarning, match="job's steps.*could not be checked"):
        assert in_cuda(time_reached, passes)[0] == 5


def test_xla_is_given_the_ptx_whole_and_enough_threads(monkeypatch):
    """XLA parses the call's configuration as an attribute of MLIR."""
    ptx, gpus = (
        '.pragma "nounroll";\n\t// \\ $L',
        [types.SimpleNamespace(compute_capability=c) for c in ("10.0", "8.6")],
    )
    monkeypatch.setattr(nvrtc, "ptx_of", lambda _, capability: f"{ptx} {capability}")
    launch = functools.partial(cuda.launch, None, gpus, 3, jax.ShapeDtypeStruct((1, 130), np.int64))
    module = (
        jax.jit(launch).trace(np.ones(4, int), np.ones((2, 130), int)).lower(lowering_platforms=("cuda",)).compiler_ir()
    )
    (call,) = (each for each in module.body.operations[0].entry_block if "call_target_name" in each.attributes)
    fields = ir.Attribute.parse(call.attributes["backend_config"].value, module.context)
    assert fields["kernel_data"].value == f"{ptx} 8.6" and call.attributes["call_target_name"].value == cuda.CALL
    assert [fields[name].value for name in ("grid_x", "block_x", "block_y")] == [3, cuda.THREADS, 1]


def test_on_a_mesh_each_device_of_the_program_is_tried(python):
    code = """
import jax, numpy as np, host_grid, jaxlqr as jl
from jaxlqr.linalg import quick
place = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[1:], "runs"), jax.sharding.PartitionSpec("runs"))
with jl.enable_x64(), host_grid.cuda_kernels() as tried:
    poles = np.linspace(0, 0.9, 140).reshape(-1, 1, 1)
    P = jax.jit(jax.vmap(quick.lyapunov, (0, None)))(jax.device_put(poles, place), np.eye(1))
np.testing.assert_allclose(P, 1 / (1 - poles**2), rtol=1e-12)
print([(device.id, fault) for (_, device), fault in tried.items()])
"""
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    assert python(code, cwd=Path(__file__).parent, **settings) == "[(1, None), (2, None)]\n"


def test_without_nvrtc_the_message_says_where_it_comes_from(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    with pytest.raises(BuildError, match=r"NVRTC did not load.*extras cuda and cuda12"):
        nvrtc.ptx_of(nvrtc.CudaSource("walking", ""), "8.0")


def test_the_cache_remembers_a_pass_but_no_failure(tmp_path, monkeypatch):
    """Nor does a program without its kernel come back once that works."""
    trials, fault_of = [], proving.fault_of
    monkeypatch.setattr(proving, "fault_of", lambda *given: trials.append(1) or fault_of(*given))
    matrices = np.random.default_rng(0).normal(size=(RUNS, 2, 2))

    def trials_of(call, works=True):
        trials.clear()
        with host_grid.cuda_kernels(tmp_path), monkeypatch.context() as patch:
            if not works:
                patch.setattr(cuda, "launch", functools.partial(spoilt, cuda.launch))
            np.testing.assert_allclose(call(), np.linalg.inv(matrices[0]), rtol=1e-9)
        return len(trials)

    by_name = functools.partial(programs.call, elimination.inverse.fun, matrices[0])
    monkeypatch.setattr(programs.source, "name_of", lambda *_: "an inverse")
    for _ in range(2):
        with pytest.warns(UserWarning, match="other numbers"):
            assert trials_of(by_name, works=False) == 1
    assert trials_of(by_name) == 1
    assert trials_of(by_name) == trials_of(lambda: jax.jit(jax.vmap(elimination.inverse))(matrices)[0]) == 0


def test_which_kernels_on_a_gpu(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu", client=types.SimpleNamespace(platform_version="cuda 13000"))
    monkeypatch.setattr(which_kernels, "default_device", lambda: gpu)
    monkeypatch.setenv("JAXLQR_KERNELS", "jax")
    plant, learner = swinging(), jl.Restarting(jl.FixedGain(K0))
    assert jl.which_kernels(plant, learner)["steps"] == "plain JAX, since JAXLQR_KERNELS asks for it"
    monkeypatch.delenv("JAXLQR_KERNELS")
    for each in (plant, plant.linearised()):
        assert jl.which_kernels(each, learner, 10**5) == {"steps": "generated CUDA", "trigger": "generated CUDA"}
    larger = jl.Plant(np.eye(9) / 2, np.ones((9, 1))), jl.FixedGain(np.zeros((1, 9)))
    assert "too many threads idle" in jl.which_kernels(*larger, 100)["steps"]


def test_a_gpu_takes_a_job_whole_unless_that_fills_it():
    gpu, timeline = types.SimpleNamespace(platform="gpu"), Timeline.of(1024, 8, None, None, None)
    assert [devices.side_by_side(devices.workers([gpu] * count)) for count in (1, 3)] == [1, 3]
    widths = [chunk_width((4, 1), timeline, Options(), share, "gpu") for share in (10, 1000, 20_000, 10**6)]
    assert widths == [1024, 1024, 24576, 32768]


def test_few_runs_and_large_plants_keep_the_jax_body():
    def lowers_a_kernel(dx, runs):
        loop = Matrices(*map(np.ones, [(dx, dx), (dx, 1), (dx, dx), (1, dx), (1, 1), ()]))
        step = functools.partial(stepping.step, loop, time=0, x=np.ones(dx), stop=9, how=Stepping())
        text = jax.jit(jax.vmap(step)).lower(noise.NoiseSource(noise.keys(np.arange(runs)))).as_text()
        return "host_grid" in text or cuda.CALL in text

    with host_grid.cuda_kernels(), warnings.catch_warnings(action="error"):
        assert all(lowers_a_kernel(*sizes) for sizes in ((7, 256), (8, 4096)))
        assert not any(lowers_a_kernel(*sizes) for sizes in ((7, 255), (8, 4095), (12, 10**4)))
