"""Whatever happens to a run, finishing it gives the same numbers and redoes only what was missing."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from reference import cost_to_go

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.sweeps.plan import Group, Plan, SeedSet, ranges_of
from jaxlqr.sweeps.store import Store, write_once

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and limits")
EXPERIMENT = """
[run]
seeds = 1024
epochs = 5
task_size = 256
[plant]
name = "cartpole"
[learners.lumped]
basis = "lumped"
exploration = "$variance"
state_bound = 12
[grid]
variance = [0.0, 0.1, 0.2, 0.5]
"""
CHUNKS = 16
NO_PLOTS = "import sys, types; sys.modules['jaxlqr.cli.plot'] = types.SimpleNamespace(report=id)"


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """Drawing them would take longer than the runs."""
    monkeypatch.setattr("jaxlqr.cli.plot.save", lambda *_: None)


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    path = tmp_path_factory.mktemp("experiment") / "experiment.toml"
    path.write_text(EXPERIMENT)
    return path


@pytest.fixture(scope="module")
def finished(experiment):
    folder = experiment.parent / "store"
    assert main(["run", str(experiment), "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def start(experiment, finished, tmp_path):
    """Start `jaxlqr run` into tmp_path, as a process of its own."""
    processes = []

    def start(*flags, prelude=""):
        code = f"{NO_PLOTS}\nfrom jaxlqr.cli import main\n{prelude}\nsys.exit(main(sys.argv[1:]))"
        command = [sys.executable, "-c", code, "run", str(experiment), "--out", str(tmp_path), *flags]
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def stamps(folder, pattern="chunks/*.npz"):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob(pattern) if path.is_file()}


def wait_for_chunks(folder, count, alive):
    while len(stamps(folder)) < count:
        assert alive()
        time.sleep(0.01)


@pytest.fixture
def finish(experiment, finished, tmp_path, capsys):
    def finish(missing, damaged=()):
        before = {path: stamp for path, stamp in stamps(tmp_path).items() if path not in damaged}
        capsys.readouterr()
        assert main(["run", str(experiment), "--out", str(tmp_path)]) == 0
        assert capsys.readouterr().out.startswith(f"{256 * missing:,} runs were missing")
        assert before.items() <= stamps(tmp_path).items()
        xr.testing.assert_identical(jl.load(tmp_path), jl.load(finished))

    return finish


def test_kill_in_mid_run(start, finish, tmp_path):
    process = start()
    wait_for_chunks(tmp_path, 2, lambda: process.poll() is None)
    process.kill()
    process.wait()
    kept, partial = len(stamps(tmp_path)), jl.load(tmp_path)
    assert kept < CHUNKS
    assert partial["done"].sum() == 256 * kept == jl.summarise(tmp_path)["runs"].isel(time=0).sum()
    assert (partial["regret"].isnull() == ~partial["done"]).all()
    assert ((partial["status"] == -1) == ~partial["done"]).all()
    assert main(["plot", str(tmp_path)]) == 0
    finish(CHUNKS - kept)


def test_truncated_corrupted_and_misplaced_chunks(finished, finish, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    cut, flipped, emptied, swapped, source = sorted(stamps(tmp_path))[:5]
    cut.write_bytes(cut.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    emptied.write_bytes(b"")
    shutil.copy(source, swapped)
    with pytest.warns(UserWarning, match="damaged"):
        assert jl.load(tmp_path)["done"].sum() == 256 * (CHUNKS - 4)
    finish(4, damaged=(cut, flipped, emptied, swapped))


def test_full_disk(start, finish, tmp_path):
    """After three chunks, the kernel refuses the process's writes part of the way through."""
    prelude = """
import os, resource
replace, count = os.replace, []
def then_fill(source, target):
    replace(source, target)
    count.append(target)
    if sum(str(name).endswith(".npz") for name in count) == 3:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
os.replace = then_fill
"""
    process = start(prelude=prelude)
    error = process.communicate()[1]
    assert process.returncode == 1
    assert "run again to resume" in error
    assert "Traceback" not in error
    assert not list(tmp_path.glob("**/*.part"))
    kept = len(stamps(tmp_path))
    assert 3 <= kept < CHUNKS
    finish(CHUNKS - kept)


@pytest.mark.parametrize("flags", [((), ()), (("--shard", "0/2"), ("--shard", "1/2"))], ids=["same work", "shards"])
def test_two_writers_at_once(start, finish, flags):
    for process in [start(*each) for each in flags]:
        output, error = process.communicate()
        assert (process.returncode, re.sub(r"jaxlqr is (compiling|building).*\n", "", error)) == (0, "")
        assert not flags[0] or output.startswith("2,048 runs")
    finish(0)


def test_death_of_a_dask_worker(start, finish, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        victim, pid = client.run(os.getpid).popitem()
        process = start("--scheduler", cluster.scheduler_address)
        wait_for_chunks(tmp_path, 1, lambda: process.poll() is None)
        assert client.processing()[victim]
        os.kill(pid, 9)
        assert process.wait() == 0
    finish(0)


def test_more_seeds_extend_and_fewer_select(experiment, finished, tmp_path, capsys):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    before = stamps(tmp_path)
    for seeds, new in ((1200, "704"), (500, "0")):
        assert main(["run", str(experiment), "--out", str(tmp_path), "--seeds", str(seeds)]) == 0
        assert f"\n{new} runs were missing" in "\n" + capsys.readouterr().out
    assert before.items() < stamps(tmp_path).items()
    data = jl.load(tmp_path)
    xr.testing.assert_identical(data.isel(seed=slice(1024)), jl.load(finished))
    learner = jl.CertaintyEquivalent(jl.plants.cartpole_basis(), jl.plants.initial_gain("cartpole"), 0.5, 12)
    direct = jl.simulate(jl.plants.cartpole(), learner, range(1024, 1200), epochs=5)
    assert data["regret"].values[0, -1, 1024:] == pytest.approx(direct.regret, rel=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("= 12", "= 12.001", "state_bound"),
        ("epochs = 5", "epochs = 6", "epoch_ends"),
        ("0.5]", "0.6]", "axes"),
        ("[plant]", "dtype = 'float32'\n[plant]", "dtype"),
        ("[plant]", "[plant]\nR = 2", "plants"),
    ],
)
def test_another_experiment_is_refused(finished, tmp_path, capsys, old, new, named):
    (tmp_path / "other.toml").write_text(EXPERIMENT.replace(old, new))
    before = stamps(finished, "**/*")
    assert main(["run", str(tmp_path / "other.toml"), "--out", str(finished)]) == 1
    assert f"another experiment: {named}" in capsys.readouterr().err.replace("points[0].learner.", "")
    assert stamps(finished, "**/*") == before


def test_a_folder_with_other_results_is_refused(experiment, tmp_path, capsys):
    (tmp_path / "summary.csv").write_text("mine")
    assert main(["run", str(experiment), "--out", str(tmp_path)]) == 1
    assert "already holds summary.csv" in capsys.readouterr().err


def test_every_learner_is_recognised_in_a_store_of_format_1(tmp_path, capsys):
    """The manifest holds a learner's attributes, so renaming one would make old stores another experiment."""
    folder = Path(__file__).parent / "data" / "store-format-1-learners"
    (source := tmp_path / "source.toml").write_text(json.loads((folder / "manifest.json").read_text())["source"])
    assert main(["run", str(source), "--out", str(folder), "--dry-run"]) == 0
    assert "to do    0 runs" in capsys.readouterr().out
    assert jl.load(folder)["leapt"].sel(epoch=2).all()


def test_store_of_format_1_opens_and_extends(tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / "store-format-1", tmp_path, dirs_exist_ok=True)
    stored = jl.load(tmp_path)
    assert dict(stored["regret"].sizes) == {"learner": 1, "variance": 2, "seed": 5, "time": 2}
    assert stored["done"].all()
    (source := tmp_path / "source.toml").write_text(json.loads((tmp_path / "manifest.json").read_text())["source"])
    shutil.rmtree(tmp_path / "chunks")
    assert main(["run", str(source), "--out", str(tmp_path), "--seeds", "6"]) == 0
    # The normals are float32, so another compiler may round them differently.
    xr.testing.assert_allclose(jl.load(tmp_path).isel(seed=slice(5)), stored, rtol=1e-4)

    (tmp_path / "manifest.json").write_text('{"format": "jaxlqr store", "version": 99}')
    with pytest.raises(ValueError, match="Upgrade"):
        jl.load(tmp_path)


@pytest.mark.parametrize("version", ["1", "1-learners", "2", "3"])
def test_every_format_has_the_excess_costs_of_its_gains(version):
    folder = Path(__file__).parent / "data" / f"store-format-{version}"
    data, stored = jl.load(folder), json.loads((folder / "manifest.json").read_text())["experiment"]
    plant = jl.Plant(**stored["plants"][stored["points"][0]["plant"]])
    gains, excess = (data[name].values[(0,) * data["status"].ndim] for name in ("gains", "excess_cost"))
    exact = [np.sum((cost_to_go(plant, K[: plant.du, : plant.dx]) - plant.P) * plant.noise_cov) for K in gains]
    assert excess == pytest.approx(exact, rel=1e-6)
    assert jl.summarise(folder)["unstable_rate"].notnull().all()


def test_store_of_format_3_opens_extends_and_pools(tmp_path, capsys):
    shutil.copytree(Path(__file__).parent / "data" / "store-format-3", tmp_path, dirs_exist_ok=True)
    stored = jl.load(tmp_path).drop_vars("abort_regret")
    (source := tmp_path / "source.toml").write_text(json.loads((tmp_path / "manifest.json").read_text())["source"])
    shutil.rmtree(tmp_path / "chunks")
    assert main(["run", str(source), "--out", str(tmp_path), "--seeds", "100"]) == 0
    assert "pooled over direction" in capsys.readouterr().out
    xr.testing.assert_allclose(jl.load(tmp_path).isel(seed=slice(2)).drop_vars("abort_regret"), stored, rtol=1e-4)
    assert main(["plot", str(tmp_path), "--pool"]) == 0
    assert (tmp_path / "summary.csv").read_text().startswith("learner,direction,time,mean,ci_low,ci_high,q20")


def test_a_mistyped_count_of_seeds_costs_nothing_and_can_be_trimmed(
    experiment, finished, tmp_path, monkeypatch, capsys
):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    command, write = ["run", str(experiment), "--out", str(tmp_path), "--seeds"], Store.write

    def write_one_and_stop(store, chunk, outcome):
        if chunk.start == 0:
            write(store, chunk, outcome)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", write_one_and_stop)
        assert main([*command, "3000000"]) == 130
    tracemalloc.start()
    assert main([*command, "1000"]) == 0
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 8 * 3_000_000, "it listed the seeds"
    assert "\n0 runs were missing" in "\n" + capsys.readouterr().out
    xr.testing.assert_identical(jl.load(tmp_path, seeds=1024)["regret"], jl.load(finished)["regret"])

    assert main(["trim", str(tmp_path)]) == 0
    assert f"Removed {3_000_000 - 1280:,} seeds" in capsys.readouterr().out
    assert jl.load(tmp_path)["done"].sum() == 4 * 1024 + 256 and jl.trim(tmp_path) == 0
    assert main([*command, "1300"]) == 0
    data = jl.load(tmp_path)
    assert data["seed"].values.tolist() == list(range(1300)) and data["done"].all()
    learner = jl.CertaintyEquivalent(jl.plants.cartpole_basis(), jl.plants.initial_gain("cartpole"), 0.5, 12)
    direct = jl.simulate(jl.plants.cartpole(), learner, range(1024, 1300), epochs=5)
    assert data["regret"].values[0, -1, 1024:] == pytest.approx(direct.regret, rel=1e-9)


@given(
    st.lists(st.integers(0, 30), min_size=1, unique=True), st.lists(st.integers(0, 30)), st.integers(1, 9), st.data()
)
def test_the_chunks_of_some_seeds_are_those_that_hold_them(seeds, wanted, size, data):
    kept = data.draw(st.integers(0, len(seeds)))
    seed_set = SeedSet(ranges_of(np.array(seeds)), [size], kept)
    plan = Plan({"a": [0, 1, 2]}, None, [Group(np.arange(3), 1, 1)], [seed_set], False, [], None)
    runs = [seed in wanted and i < kept for i, seed in enumerate(seeds)] * 3
    expected = [start for start in range(0, len(runs), size) if any(runs[start : start + size])]
    assert [chunk.start for chunk in plan.chunks(np.array(wanted, int))] == expected
    assert plan.seeds.tolist() == seeds[:kept]


def test_file_systems_with_stale_answers_or_no_fsync(tmp_path, monkeypatch):
    def refuse(code):
        def call(*_):
            raise OSError(code, os.strerror(code))

        return call

    write_once(path := tmp_path / "first.json", 1)
    monkeypatch.setattr(Path, "exists", lambda *_, **__: False)
    monkeypatch.setattr(os, "fsync", refuse(errno.EINVAL))
    for link in (os.link, refuse(errno.EPERM)):
        monkeypatch.setattr(os, "link", link)
        write_once(path, 2)
        assert path.read_text() == "1"
    write_once(tmp_path / "second.json", 2)
    assert (tmp_path / "second.json").read_text() == "2"
    monkeypatch.setattr(os, "fsync", refuse(errno.EIO))
    with pytest.raises(OSError, match="third"):
        write_once(tmp_path / "third.json", 3)


def test_store_of_format_4_opens_with_its_fleets_and_its_trimmed_lot(tmp_path, capsys):
    folder = Path(__file__).parent / "data" / "store-format-4"
    data = jl.load(folder)
    assert dict(data["regret"].sizes) == {"learner": 2, "seed": 2, "plant": 3, "time": 2} and data["done"].all()
    assert (jl.summarise(folder)["runs"] == 6).all() and data["record_basis"].sel(learner="shared").notnull().all()
    (source := tmp_path / "source.toml").write_text(json.loads((folder / "manifest.json").read_text())["source"])
    assert main(["run", str(source), "--out", str(folder), "--dry-run", "--seeds", "3"]) == 0
    assert "to do    2 runs" in capsys.readouterr().out
