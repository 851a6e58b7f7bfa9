"""Limits on cores and memory, other versions of XLA, the compilation cache, and a device's check."""

import dataclasses
import math
import sys

import jax
import numpy as np
import pytest
from reference import MANY, paper_learner

import jaxlqr as jl
from jaxlqr import _compat, _machine
from jaxlqr.cli import benchmark, main
from jaxlqr.cli.benchmark import differences
from jaxlqr.core.timeline import Timeline
from jaxlqr.runner.arguments import Options
from jaxlqr.runner.batch import Batch
from jaxlqr.runner.chunking import width_for

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (
            "0::/job/step",
            {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": GB},
            (1.5, GB),
        ),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (math.inf, math.inf)),
        (
            "4:memory:/docker/a\n1:cpu,cpuacct:/docker/a",  # a container sees its own group as the root
            {"memory/memory.limit_in_bytes": GB, "cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000},
            (0.5, GB),
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, (math.inf, math.inf)),
    ],
)
def test_control_groups(membership, files, expected, tmp_path, monkeypatch):
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(_machine, "group_limits", _machine.group_limits.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert _machine.group_limits() == expected
    assert _machine.cores() == math.ceil(min(64, expected[0])) and _machine.memory() <= expected[1]


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's list of memory maps")
def test_programs_are_released_only_once_memory_maps_run_short(python, tmp_path):
    code = """
from pathlib import Path
import jax, numpy as np
from jaxlqr import _machine
from jaxlqr.compiling import programs

def sum_of_squares(x):
    return (x * x).sum()

def programs_held(sizes):
    held = []
    for size in sizes:
        assert programs.call(sum_of_squares, np.full(size, 2, np.float32)) == 4 * size
        names = [each.hlo_modules()[0].name for each in jax.devices("cpu")[0].client.live_executables()]
        held.append(names.count("jit_sum_of_squares"))
    return held

maps = len(Path("/proc/self/maps").read_bytes().splitlines())
programs._FEW_PROGRAMS, _machine._MOST_MAPS = 4, Path("limit")
Path("limit").write_text(f"{10 * maps}")
assert 0.09 < _machine.share_of_maps_in_use() < 0.11
print(programs_held(range(1, 9)))
Path("limit").write_text(f"{maps}")
print(programs_held([*range(9, 17), 1]))
"""
    with_room, without = python(code, tmp_path, JAXLQR_CACHE="off").splitlines()
    assert with_room == "[1, 2, 3, 4, 5, 6, 7, 8]"
    assert without == "[1, 2, 3, 4, 1, 2, 3, 4, 1]"


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_huge_jobs_are_refused_under_a_limit_of_3_gb(python, tmp_path):
    (tmp_path / "a.toml").write_text('plant.name = "cartpole"\nlearners.a.basis = "full"')
    code = """
import itertools, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
import numpy as np, jaxlqr as jl
from jaxlqr.cli import main
small = jl.Plant(0.5, 1), jl.FixedGain(0)
large = (jl.Plant(0.5 * np.eye(60), np.ones(60)), jl.FixedGain(np.zeros(60)))
for job in (
    lambda: jl.simulate(*small, 3 * 10**7),
    lambda: jl.simulate(*small, range(10**30)),
    lambda: jl.Plant(np.eye(12_000), np.ones(12_000)),
    lambda: jl.Basis.full(12_000, 1),
    lambda: jl.simulate(*large, 20_000, epochs=1, chunk_size=2**20),
    lambda: jl.sweep(lambda: large, {}, 20_000, epochs=1, chunk_size=2**20),
    lambda: jl.simulate(*small, 1, epochs=30, checkpoints=range(1, 10**9)),
    lambda: jl.simulate(*small, 1, epoch_ends=range(1, 10**9)),
    lambda: jl.sweep(lambda a: small, {"a": range(10**9)}),
    lambda: jl.sweep(lambda a: small, {"a": itertools.count()}),
    lambda: jl.triggers.at(range(1, 10**9)),
):
    try:
        job()
    except ValueError as error:
        print(error)
sys.stderr = sys.stdout
main(["run", "a.toml", "--out", "store", "--seeds", "150000000"])
"""
    lines = python(code, cwd=tmp_path, MALLOC_ARENA_MAX="2").splitlines()
    assert len(lines) == 12 and all("limit" in line or "to 1000000" in line for line in lines)
    assert not (tmp_path / "store").exists()


def test_an_unknown_compiler_option_is_left_out():
    known = {"xla_backend_optimization_level": 1}
    assert _compat.known_options(known | {"xla_cpu_no_such_option": True}, "cpu") == known


def test_the_cache_replaces_a_damaged_entry_and_respects_settings(python, tmp_path):
    code = """
import warnings
import jax, jaxlqr as jl
warnings.simplefilter("error")
def compile_and_list():
    folder = jl.cache_compilations("cache")
    jax.clear_caches()
    jax.jit(lambda a: a + 1)(1.0)
    return {entry: entry.read_bytes() for entry in folder.glob("*-cache")}
jax.jit(lambda a: a + 2)(1.0)
((entry, whole),) = compile_and_list().items()
entry.write_bytes(whole[:50])
assert len(compile_and_list()[entry]) > 50 and jax.config.jax_persistent_cache_min_compile_time_secs == 0
assert jl.cache_compilations() == entry.parent
jax.config.update("jax_enable_compilation_cache", False)
print(jl.cache_compilations())
"""
    assert python(code, cwd=tmp_path, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0") == "None\n"


def test_a_device_that_is_slightly_wrong_is_noticed(cartpole):
    result = jl.simulate(cartpole, paper_learner(), MANY, epochs=2)
    gains = result.gains.copy()
    gains[7] *= 1.001
    gains[8] = np.nan
    assert not differences(result, result).any()
    assert differences(dataclasses.replace(result, gains=gains), result)[6:9] == pytest.approx([0, 1e-3, np.inf])
    assert np.isinf(differences(dataclasses.replace(result, status=result.status + 1), result)).all()


def test_the_benchmark_command_checks_a_second_device(python):
    code = "from jaxlqr.cli import main; assert main(['benchmark', '--seeds', '64', '--epochs', '1']) == 0"
    output = python(code, JAX_NUM_CPU_DEVICES="2", JAXLQR_KERNELS="")
    assert output.count("agrees with the CPU") == 7 and "plain JAX" in output and "Kernels: C++" in output


def test_the_benchmark_command_says_when_a_device_is_wrong(python):
    code = """
import dataclasses
from jaxlqr.cli import benchmark, main
jobs, run = benchmark._workloads, benchmark._Workload.run
def spoilt(job, seeds, dtype, devices=None):
    result = run(job, seeds, dtype, devices)
    return dataclasses.replace(result, gains=result.gains * (1 + 5e-4 * devices[0].id)) if devices else result
benchmark._workloads, benchmark._Workload.run = lambda epochs: jobs(epochs)[:1], spoilt
assert main(['benchmark', '--seeds', '64', '--epochs', '1']) == 1
"""
    output = python(code, JAX_NUM_CPU_DEVICES="2", JAXLQR_KERNELS="jax")
    assert "| 256 | DIFFERS" in output and "| 0 | agrees" in output and "Kernels: plain JAX" in output


def test_a_blas_that_loads_during_a_job_is_held_to_one_thread_too(python):
    code = """
import jax, threadpoolctl
from jaxlqr.runner.devices import spread
def threads():
    print(*{each["num_threads"] for each in threadpoolctl.threadpool_info()})
def task(_, tick):
    import scipy.linalg
    tick(0)
    threads()
spread([task], jax.devices()[:1], lambda _: None)
threads()
"""
    two = {"OPENBLAS_NUM_THREADS": "2"}
    before = python("import threadpoolctl, numpy; print(threadpoolctl.threadpool_info()[0]['num_threads'])", **two)
    assert python(code, **two) == "1\n" + before


def test_the_benchmark_command_where_jax_has_no_cpu(monkeypatch, capsys):
    def without_cpu(backend=None):
        if backend and sys._getframe(1).f_globals is vars(benchmark):
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return devices

    devices = jax.local_devices()
    monkeypatch.setattr(jax, "local_devices", without_cpu)
    monkeypatch.setattr(benchmark, "_time", lambda *_: None)
    assert main(["benchmark"]) == 0 and "NOT CHECKED" in capsys.readouterr().out


def test_host_functions_under_a_mesh_of_the_users(python):
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxlqr as jl
def everything():
    class Mine(jl.FixedGain):
        def update(self, *_):
            return None, jl.Policy(self.half.astype(float) * self.K0)
    learner, half = Mine(-1), jnp.full((1, 1), 0.5)  # which lies on the mesh, if there is one
    plant, learner.half = jl.NonlinearPlant(lambda x, u, half: jnp.sin(x) + 2 * half @ u, 1, 1, params=half), half
    controller, linear = jl.Controller(learner, first_epoch=1), plant.linearised()
    return [
        jl.simulate(plant, learner, 1, 16, 2).regret[0, -1],
        jl.sweep(lambda K: (linear, jl.FixedGain(K)), {"K": [-0.5]}, 8, 16, 2)["regret"].sum().item(),
        jl.simulate_fleet([linear], jl.Alone([learner]), 1, 16, 2).regret.sum(),
        *(controller.act([1]).item() for _ in range(2)),
    ]
with jax.set_mesh(jax.make_mesh((2,), ("seeds",))):
    on_mesh = everything()
    assert not jax.sharding.get_abstract_mesh().empty
    captured = jnp.full((1, 1), 0.5)
    class Captures(jl.FixedGain):
        def update(self, *_):
            return None, jl.Policy(captured.astype(float) * self.K0)
    with np.testing.assert_raises_regex(Exception, "lies on a mesh" if jax.__version_info__ < (0, 11) else "mesh"):
        jl.simulate(jl.Plant(1, 1), Captures(-1), 1, 16, 2)
np.testing.assert_allclose(on_mesh, everything(), rtol=1e-12)
"""
    python(code, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.parametrize("many", ["features", "switches"])
def test_chunks_are_narrow_where_each_run_holds_much(cartpole, many):
    def width(count):
        if many == "features":
            points = [(cartpole, jl.Cancelling(jl.Features.fourier(4, count // 8), cartpole, cartpole.K))]
        else:
            own = (jl.ChangingPlant([cartpole.replace(R=R)] * count, np.arange(1, count)) for R in (1, 2))
            points = [(plant, jl.FixedGain(cartpole.K)) for plant in own]
        batch = Batch.of(points, Timeline.of(64, 1), np.zeros(1, int), np.zeros(1, int))
        return width_for(batch, Options(), 256, "cpu")

    assert width(8) == 256 and width(4096) <= 8
