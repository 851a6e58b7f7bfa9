"""Continuous, delayed, changing and nonlinear plants in experiment files, in stores and on Dask."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from reference import K0
from test_dask import LOOPBACK

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.experiments.experiment import Experiment

STORE = Path(__file__).parent / "data" / "store-format-6"


def point(tmp_path, plant, learner='basis = "full"\nK0 = "optimal"'):
    (path := tmp_path / "experiment.toml").write_text(f"[plant]\n{plant}\n[learners.own]\n{learner}\n")
    return Experiment(path).job().grid.points[0]


def test_a_continuous_plant_with_a_delay(tmp_path):
    plant, learner = point(tmp_path, "A = [[0, 1], [0, 0]]\nB = [0, 1]\nperiod = 0.1\nnoise_density = 3\ndelay = 2")
    expected = jl.Plant.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1, noise_density=3).delayed(2)
    np.testing.assert_allclose([plant.A, plant.noise_cov], [expected.A, expected.noise_cov])
    np.testing.assert_allclose(learner.K0, expected.K)
    assert (learner.basis.dim, learner.basis.dx) == (6, 4)


def test_changes_build_on_each_other(tmp_path):
    changes = "[{ at = 50, pole_mass = 2 }, { at = 100, over = 40, pieces = 4, length = 2 }]"
    plant, learner = point(
        tmp_path, f'name = "true_cartpole"\ninput_limit = 3\nchanges = {changes}', 'basis = "lumped"\nrestarting = true'
    )
    assert plant.times == (50, 110, 120, 130, 140) and isinstance(learner, jl.Restarting)
    assert plant.at(120).params == {"cart_mass": 1, "pole_mass": 2, "length": 1.5}
    assert plant.at(120).input_limit.tolist() == [[-3], [3]] and (learner.K0 == K0).all()


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ('name = "cartpole"\nperiod = 1', "your own continuous"),
        ("A = 1\nB = 1\nnoise_density = 1", "needs a period"),
        ('name = "cartpole"\ninput_limit = 1', "needs a nonlinear plant"),
        ('name = "true_cartpole"\ndelay = 1', "needs a linear plant"),
        ('name = "cartpole"\nchanges = [{ pole_mass = 2 }]', "change 1: 'at' is missing"),
        ('name = "cartpole"\nchanges = [{ at = 5, pole_mas = 2 }]', "Did you mean 'pole_mass'"),
        ('name = "cartpole"\nchanges = [{ at = 5, R = 2 }]', "another Q or R"),
        ("dynamics = \"__import__('os')\"", "unknown key 'dynamics'"),
    ],
)
def test_mistakes_are_named(tmp_path, plant, message):
    with pytest.raises(ValueError, match=message):
        point(tmp_path, plant)


def test_store_of_format_6_opens_extends_and_plots(tmp_path, capsys):
    store, stored = shutil.copytree(STORE, tmp_path / "old"), jl.load(STORE).drop_vars("abort_regret")
    assert stored["done"].all()
    (source := tmp_path / "source.toml").write_text(json.loads((store / "manifest.json").read_text())["source"])
    assert main(["run", str(source), "--out", str(store), "--seeds", "6"]) == 0
    fresh = tmp_path / "new"
    assert main(["run", str(source), "--out", str(fresh)]) == 0
    for folder in (store, fresh):
        xr.testing.assert_allclose(jl.load(folder).isel(seed=slice(2)).drop_vars("abort_regret"), stored, rtol=1e-4)
    assert main(["diagnose", str(source)]) == 0 and "linearisation" in capsys.readouterr().out


def building(bend):
    def dynamics(x, u, a):
        return a * x + u + bend * jnp.sin(x) ** 3

    def build(kind, a):
        fixed = jl.NonlinearPlant(dynamics, 1, 1, params=a) if kind == "nonlinear" else jl.Plant(a, 1)
        return fixed if kind == "nonlinear" else jl.ChangingPlant([fixed, jl.Plant(0.1, 1)], [30]), jl.FixedGain(-0.2)

    return build, {"kind": ["nonlinear", "changing"], "a": [0.5, 0.8]}


def test_a_users_function_on_dask_and_in_a_store_that_refuses_an_edit(tmp_path):
    here = jl.sweep(*building(0.1), 4, 50, 2)
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        xr.testing.assert_allclose(jl.sweep(*building(0.1), 4, 50, 2, tmp_path, client=client), here)
    xr.testing.assert_allclose(jl.load(tmp_path), here)
    assert jl.sweep(*building(0.1), 8, 50, 2, tmp_path)["done"].all()
    with pytest.raises(ValueError, match="the code of the plant's function"):
        jl.sweep(*building(0.2), 8, 50, 2, tmp_path)
