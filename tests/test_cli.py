import csv
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from reference import K0, assert_close

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.experiments.experiment import Experiment

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("**/*.toml"))
BASE = """
[run]
seeds = 16
epochs = 2
[plant]
name = "cartpole"
[learners.mine]
basis = "lumped"
"""


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_examples_are_valid(example, tmp_path):
    assert main(["run", str(example), "--dry-run", "--out", str(tmp_path / "out")]) == 0
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("example", [pytest.param(p, id=p.stem) for p in EXAMPLES])
def test_examples_run(example, tmp_path, capsys):
    seeds = {"directions": "8", "misspecified": "64", "fleet": "8"}.get(
        example.stem, "256"
    )  # the shapes of other tests
    if example.stem == "learners":  # each further plant would compile every learner again
        text = re.sub(r"plant = \[.*", 'plant = ["cartpole"]', example.read_text())
        (example := tmp_path / "learners.toml").write_text(text)
    assert main(["run", str(example), "--out", str(tmp_path), "--seeds", seeds]) == 0
    assert re.sub(r"jaxlqr is (compiling|building).*\n", "", capsys.readouterr().err) == ""  # no bar into a pipe
    data, table = jl.load(tmp_path), rows(tmp_path / "summary.csv")
    pooled = data["noise_seed"].dims if "noise_seed" in data else ("seed",)
    pooled += ("plant",) * ("in_fleet" in data.coords)
    assert_close([float(row["mean"]) for row in table], data["regret"].mean(pooled).values.ravel())
    assert (tmp_path / "plots" / "regret.pdf").read_bytes().startswith(b"%PDF")


def test_files_of_every_kind_and_text_that_stays_text(tmp_path, cartpole, capsys):
    np.save(tmp_path / "A.npy", cartpole.A)
    scipy.io.savemat(tmp_path / "rig.mat", {"B": cartpole.B, "gain": K0})
    (tmp_path / "W.csv").write_text("0.01\n")
    jl.save_basis(jl.plants.cartpole_basis(), tmp_path / "basis.npz")
    text = BASE.replace('name = "cartpole"', 'A = "A.npy"\nB = "rig.mat"\nnoise_cov = "W.csv"')
    text = text.replace('"lumped"', '{file = "basis.npz", distance = 0.1}\nK0 = {file = "rig.mat", variable = "gain"}')
    (path := tmp_path / "e.toml").write_text(text.replace("mine", '"=1+$\u00e9$"'), "utf-16")
    ((plant, learner),) = Experiment(path).job().grid.points
    assert plant.optimal_cost == cartpole.optimal_cost
    assert_close(learner.basis.matrix, jl.plants.cartpole_basis().perturb(0.1).matrix)
    assert_close(learner.K0, K0)
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    assert rows(tmp_path / "out" / "summary.csv")[0]["learner"] == "'=1+$\u00e9$"
    assert main(["diagnose", str(path)]) == 0
    assert "expect linear regret" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "run: unknown key 'seed'. Did you mean 'seeds'?"),
        ("[plant]", "[plnt]", "unknown key 'plnt'. Did you mean 'plant'?"),
        ('"cartpole"', '"cartpol"', "plant: name cannot be 'cartpol'. Did you mean 'cartpole'?"),
        ("basis =", "basiss =", "learners.mine: unknown key 'basiss'. Did you mean 'basis'?"),
        ('"lumped"', '"lumpd"', "learners.mine: basis: name cannot be 'lumpd'. Did you mean 'lumped'?"),
        ('"lumped"', '{name = "lumped", distnce = 0.1}', "basis: unknown key 'distnce'. Did you mean 'distance'?"),
        ('"lumped"', '"lumped"\nexploration = {schedule = "geometric", frist = 1}', "Did you mean 'first'?"),
        ('"lumped"', '"lumped"\nkind = "hedge"', "Did you mean 'hedged'?"),
        ('"lumped"', '"lumped"\nK0 = [-0.37, -1.64, -4.49, -3.89]', "python-control"),
        ('"lumped"', '"lumped"\nridge = "$r"\n[grid]\nrr = [1]', "names no axis of [grid]. Did you mean 'rr'?"),
        ('"lumped"', '"lumped"\n[grid]\nr = [1]', "grid.r is not used"),
        ('"lumped"', '{file = "nowhere.npz"}', "nowhere.npz: No such file"),
        ('basis = "lumped"', "", "'basis' is missing"),
        ("seeds = 16", 'seeds = "16"', "seeds must be a whole number"),
        ("epochs = 2", "method = 2", "'method' must be text"),
        ("epochs = 2", "epochs 2", "line 4"),
        ("[run]", 'version = "1"\n[run]', "'version' must be a whole number"),
        ('"lumped"', r'{file = "C:\data\basis.npz"}', "Write paths with /"),
        ('"lumped"', "\u201clumped\u201d", "straight quotes"),
        ('"lumped"', '"basis.npz"', 'write basis = {file = "basis.npz"}'),
        ("[run]", "version = 2\n[run]", "reads version 1"),
    ],
)
def test_a_mistake_gets_one_plain_message(tmp_path, capsys, old, new, message):
    (tmp_path / "e.toml").write_text(BASE.replace(old, new), "utf-8")
    assert main(["run", str(tmp_path / "e.toml"), "--out", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert "e.toml" in line
    assert not (tmp_path / "out").exists()


def test_no_break_spaces_and_a_code_page(tmp_path):
    (path := tmp_path / "e.toml").write_text(BASE.replace("mine", '"caf\u00e9 1"').replace(" ", "\u00a0"), "cp1252")
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        job = Experiment(path).job()
    assert (job.plan.axes, len(job.seeds)) == ({"learner": ["caf\u00e9\u00a01"]}, 16)


def test_diagnose_on_a_grid_gives_each_points_own_diagnosis(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxlqr.cli.diagnose._AT_ONCE", 8)
    tilted = '{name = "lumped", distance = "$d", direction = "$i"}\n[grid]\nd = [0, 0.03, 0.1]\ni = [0, 1, 2]'
    (path := tmp_path / "e.toml").write_text(BASE.replace('"lumped"', tilted))
    assert main(["diagnose", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    for line, point in zip(lines, Experiment(path).job().grid.points, strict=True):
        alone = jl.diagnose(*point)
        assert line.endswith(f": {alone.regime}, {alone.outcome}, excess cost {alone.excess_cost:.4g}")


def test_help_and_version_do_not_load_jax(python):
    code = """
import sys
from jaxlqr.cli import main
for arguments, expected in (["--version"], 0), (["--help"], 0), (["run", "--help"], 0), (["run", "--shard", "2/2"], 2):
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == expected
print({"jax", "numpy"} & set(sys.modules))
"""
    output = python(code)
    assert output.startswith(f"jaxlqr {jl.__version__}")
    assert output.endswith("set()\n")


def test_compilations_are_kept_in_the_users_cache_folder(python, tmp_path):
    code = """
import jaxlqr
jaxlqr.cache_compilations()
import jax
print(jax.config.jax_compilation_cache_dir)
"""
    assert Path(python(code, HOME=str(tmp_path), XDG_CACHE_HOME=str(tmp_path)).strip()).is_relative_to(tmp_path)


def test_reproduce_writes_every_figure(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxlqr.paper.tilted_bases.DIRECTIONS", 8)
    monkeypatch.setattr("jaxlqr.paper.worst_basis.DIRECTIONS", 8)
    monkeypatch.setattr("jaxlqr.paper.learned_basis.DRAWS", 3)
    assert main(["reproduce", "--seeds", "16", "--out", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert all(published in output for published in ("62690", "99380", "0.2041"))
    stems = ("figure1", "figure2a", "figure2b", "figure3", "directions", "worst", "regimes")
    assert {path.name for path in tmp_path.iterdir()} == {f"{s}.{e}" for s in stems for e in ("png", "pdf", "csv")}
    assert {row["published"] for row in rows(tmp_path / "figure1.csv")} >= {"9030.0", "4120.0"}
    for row in rows(tmp_path / "worst.csv"):
        assert float(row["simulated_worst"]) == pytest.approx(float(row["predicted_worst"]), rel=0.05)


def test_a_search_for_a_first_gain_is_not_advised_a_state_bound(tmp_path, capsys):
    text = "[run]\nseeds = 100\nepochs = 3\n[plant]\nA = [[1.2]]\nB = [[1]]\n[learners.mine]\n"
    (tmp_path / "cold.toml").write_text(text + 'basis = "full"\nK0 = [[0]]\nexploration = 0.1\nstabilising = true\n')
    assert main(["run", str(tmp_path / "cold.toml"), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    assert "as on a cold start" in printed and "state_bound limits" not in printed
