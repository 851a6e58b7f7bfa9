import dataclasses
import functools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from reference import assert_close, paper_learner, standard_error

import jaxlqr as jl
from jaxlqr.core.timeline import Timeline
from jaxlqr.runner.arguments import Options
from jaxlqr.sweeps import analysis, grid, manifest
from jaxlqr.sweeps.job import Job

LUMPED = jl.plants.cartpole_basis()
GRID = {"learner": ["tilted", "full"], "distance": [0.0, 0.1, 0.2], "mass": [1.0, 1.2]}
SHORT = {"first_epoch": 512, "epochs": 4}


def build(learner, distance, mass):
    return jl.plants.cartpole(mass), paper_learner(LUMPED.perturb(distance, keep=1) if learner == "tilted" else "full")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def data(folder):
    return jl.sweep(build, GRID, 300, out=folder, **SHORT)


@pytest.mark.parametrize("at", [("tilted", 0.1, 1.2), ("full", 0.2, 1.0)])
def test_a_point_is_its_simulation(data, at):
    point, result = data.sel(dict(zip(GRID, at, strict=True))), jl.simulate(*build(*at), 300, **SHORT)
    assert data["regret"].dims == (*GRID, "seed", "time")
    for name in (
        "regret",
        "denoised_regret",
        "gains",
        "excess_cost",
        "abort_regret",
        "estimation_error",
        "status",
        "abort_time",
        "aborted",
    ):
        assert_close(point[name].values.astype(float), getattr(result, name).astype(float), name=name)
    assert_close(jl.summarise(point).to_dataframe()[list(result.summary())].values, result.summary().values)


def test_the_store_and_memory_agree(data, folder, monkeypatch):
    xr.testing.assert_identical(jl.sweep(build, GRID, 300, **SHORT), data)
    xr.testing.assert_identical(jl.load(folder), data)
    assert set(jl.load(folder, variables=["regret"])) == {"regret", "status", "aborted", "done"}
    for at_once in (700, 6000):  # a few times of one point, and a few whole points
        monkeypatch.setattr(analysis, "_AT_ONCE", at_once)
        xr.testing.assert_allclose(jl.summarise(folder, denoised=True), jl.summarise(data, denoised=True), rtol=1e-12)


@dataclasses.dataclass(frozen=True)
class Settings:
    pace: float


@pytest.mark.parametrize("make", [jl.plants.cartpole, Settings, functools.partial(functools.partial, max), jl.Status])
def test_what_a_learner_holds_tells_experiments_apart(cartpole, make):
    class Holder(jl.FixedGain):
        static = ("held",)

    def experiment(value):
        learner = Holder(cartpole.K)
        learner.held = make(value)
        return Job(lambda: (cartpole, learner), {}, 1, Timeline.of(8, 1), Options()).experiment

    assert manifest.difference(experiment(1), experiment(1)) is None
    assert "held" in manifest.difference(experiment(1), experiment(2))
    assert "98, 99] there" in (far := manifest.difference(list(range(100)), list(range(101)))) and "100] here" in far


def test_a_tilde_is_the_home_folder(data, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    stored = jl.sweep(build, GRID, 50, epochs=1, out="~/store")
    xr.testing.assert_identical(jl.load("~/store"), stored)
    jl.save_basis(LUMPED, "~/basis.npz")
    assert jl.load_basis("~/basis.npz").dim == 5
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_other_points_do_not_compile_again(data, compilations):
    with compilations() as seen:
        jl.sweep(build, GRID | {"distance": np.linspace(0, 0.05, 9), "mass": [0.9, 1.1]}, 50, epochs=2)
    assert seen == []


def test_plants_of_different_sizes_and_objects_as_values():
    def build(plant):
        return plant, jl.FixedGain(plant.K)

    data = jl.sweep(build, {"plant": {"one": jl.Plant(1, 1), "uav": jl.plants.uav()}}, 2, 16, 1)
    gains = data["gains"].isel(seed=0, epoch=0)
    assert gains.sel(plant="one").count() == 1
    assert_close(gains.sel(plant="uav"), jl.plants.uav().K)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (jnp.array([0.05, 1.0]), [0.05, 1.0]),
        (np.array([0.1 + 0.2]), [0.1 + 0.2]),
        (np.arange(2), [0, 1]),
        ([Fraction(1, 2), np.array(1.0)], [0.5, 1.0]),
        ([(np.float64(0.5), 1), None], ["(0.5, 1)", "None"]),
        ([len, np.eye(2)], ["len 0", "ndarray 1"]),
    ],
)
def test_numbers_of_any_library_label_an_axis(values, labels):
    assert repr(grid._axis("a", values)[0]) == repr(labels)


def test_a_summary_of_realised_regret_is_not_taken_for_denoised(data):
    with pytest.raises(ValueError, match="summarises realised"):
        jl.crossing_time(jl.summarise(data), "learner", "tilted", "full", denoised=True)


def test_paired_difference_uses_the_shared_noise(data, folder):
    part = data.sel(learner="tilted", mass=1.0)
    gap = part["regret"].sel(distance=0.1).values - part["regret"].sel(distance=0.0).values
    paired = jl.paired_difference(part, "distance", 0.1, 0.0)
    assert_close(paired["mean"], gap.mean(0))
    stored = jl.paired_difference(folder, "distance", 0.3 - 0.2, 0.0)  # not quite 0.1
    assert_close(stored["mean"].sel(learner="tilted", mass=1.0), gap.mean(0))
    shorter = np.minimum(paired["ci_high"] - paired["mean"], paired["mean"] - paired["ci_low"])
    assert_close(shorter[0], 0)  # the first epochs are the same
    kept = np.minimum(paired["kept_high"] - paired["mean"], paired["mean"] - paired["kept_low"])
    assert_close(kept, 1.96793 * standard_error(gap), 1e-5)  # Student's t, 299 degrees
    assert standard_error(gap)[-1] < standard_error(part["regret"].sel(distance=0.0).values)[-1]


def test_independent_noise_along_an_axis_and_pooling_it(tmp_path, monkeypatch):
    def build(learner, draw):
        return jl.plants.cartpole(1 + draw / 400), paper_learner(exploration=0.1 * learner)

    axes = {"draw": range(40), "learner": [0, 1]}
    data = jl.sweep(build, axes, 3, out=tmp_path, independent="draw", **SHORT)
    assert data["noise_seed"].dims == ("draw", "seed")
    assert len(np.unique(data["noise_seed"])) == 120
    for learner in axes["learner"]:
        alone = jl.simulate(*build(learner, 7), data["noise_seed"].sel(draw=7).values, **SHORT)
        assert_close(data["regret"].sel(draw=7, learner=learner), alone.regret, 1e-5)  # at another width

    pooled, means = jl.summarise(data, pool="draw"), data["regret"].mean("seed").transpose("draw", ...).values
    assert_close(pooled["mean"], means.mean(0))
    assert_close(
        np.minimum(pooled["kept_high"] - means.mean(0), means.mean(0) - pooled["kept_low"]),
        2.02269 * standard_error(means),
        1e-5,
    )
    monkeypatch.setattr(analysis, "_AT_ONCE", 300)
    xr.testing.assert_allclose(jl.summarise(tmp_path, pool=["draw"]), pooled)
    assert_close(
        jl.paired_difference(tmp_path, "learner", 1, 0, pool="draw")["mean"], np.diff(pooled["mean"], axis=0)[0]
    )
    with pytest.raises(ValueError, match="another experiment: independent"):
        jl.sweep(build, axes, 3, out=tmp_path, **SHORT)


def test_an_axis_may_keep_a_name_that_results_came_to_use(cartpole):
    axes = {"excess_cost": [0], "unstable": [0], "kept_mean": [0], "ahead": [0], "variance": [0.0, 0.1]}
    data = jl.sweep(lambda variance, **_: (cartpole, paper_learner(exploration=variance)), axes, 100, **SHORT)
    assert jl.summarise(data)["mean"].dims == (*axes, "time")
    assert jl.crossing_time(data, "variance", 0.0, 0.1).dims == tuple(axes)[:-1]


def test_crossing_time_of_straight_lines():
    time = np.array([10, 20, 40, 80])
    means = [[time * 1.0, 30 + 0 * time], [time * 1.0, np.maximum(10, time * 2.0 - 10)]]
    summary = xr.Dataset({"mean": (("case", "who", "time"), means)}, {"who": ["a", "b"], "time": time})
    np.testing.assert_array_equal(jl.crossing_time(summary, "who", "a", "b"), [30, np.nan])
    with pytest.raises(ValueError, match="Did you mean 'who'"):
        jl.crossing_time(summary, "whom", "a", "b")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": GRID | {"distance": [0.1, 7]}}, r"distance must be.*At learner = 'tilted', distance = 7"),
        ({"grid": GRID | {"distance": []}}, "at least one"),
        ({"grid": GRID | {"distance": [1, 1]}}, "repeated"),
        ({"grid": GRID | {"learner": "full"}}, "list of values"),
        ({"grid": {"seed": [1]}}, "direction"),
        ({"build": lambda **_: None}, "a plant and a learner"),
        ({"seeds": 10**7, "checkpoints": range(1, 1000)}, "collect=False"),
        ({"independent": "mas"}, "Did you mean 'mass'"),
        ({"shard": (0, 2)}, "Pass out"),
        ({"shard": (2, 2), "out": "never"}, "from 0 to 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        jl.sweep(**{"build": build, "grid": GRID} | change)
