"""A store is never mixed with, or taken for, runs that would come out otherwise today."""

import contextlib
import json
import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from released_in_0_3 import STORED, stored

import jaxlqr as jl
from jaxlqr.sweeps import changed_code
from jaxlqr.sweeps.store import Store

DATA = Path(__file__).parent / "data"
SCALAR = jl.Plant(1.2, 1.0)


class Descending(jl.Learner):
    """Its rate is hidden in a library's object."""

    static = ("optimiser",)

    def __init__(self, rate):
        super().__init__(-0.4)
        self.optimiser = optax.sgd(rate)

    def init(self, epoch):
        return self.K0, jl.Policy(self.K0)

    def update(self, gain, statistics, epoch, key):
        gain += self.optimiser.update(gain + 0.8, self.optimiser.init(gain))[0]
        return gain, jl.Policy(gain)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("seeds", [4, 6], ids=["reused", "extended"])
def test_an_edit_is_seen_by_the_record_and_without_one_by_the_runs(tmp_path, seeds):
    def sweep(rate, seeds):
        learners = {"fixed": jl.FixedGain(-0.5), "descending": Descending(rate)}
        return jl.sweep(lambda learner: (SCALAR, learner), {"learner": learners}, seeds, 32, 2, tmp_path)

    first = sweep(0.9, 4)
    with pytest.raises(ValueError, match="another experiment: the code of Descending"):
        sweep(0.89, seeds)
    shutil.rmtree(tmp_path / "code")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"4 of 4 runs.*learner = 'descending', seed 0, the gain of epoch 2 differs"):
        sweep(0.89, seeds)
    assert contents(tmp_path) == before
    xr.testing.assert_identical(jl.load(tmp_path), first)
    with pytest.warns(UserWarning, match="cannot be compared"):
        xr.testing.assert_identical(sweep(0.9, seeds).regret.isel(seed=slice(4)), first.regret)
    with pytest.raises(ValueError, match="the code of Descending"):  # it is guarded from then on
        sweep(0.89, seeds)


@pytest.mark.parametrize("rare", ["huge", "thorough"])
def test_an_edit_that_no_stored_run_feels(tmp_path, rare):
    space = {"huge": -0.5, "thorough": -0.5}

    class Mine(jl.FixedGain):
        def update(self, state, statistics, epoch, key):
            usual = space["thorough"] if epoch.thorough else self.K0
            return None, jl.Policy(jnp.where(statistics.V > 1e9, space["huge"], usual))

    jl.sweep(lambda: (SCALAR, Mine(-0.5)), {}, 4, 32, 2, tmp_path)
    space[rare] = -0.6
    with pytest.raises(ValueError, match="the code of Mine"):
        jl.sweep(lambda: (SCALAR, Mine(-0.5)), {}, 6, 32, 2, tmp_path)


def test_code_that_calls_back_is_said_not_to_be_compared(tmp_path):
    class Calling(jl.FixedGain):
        def update(self, state, statistics, epoch, key):
            return None, jl.Policy(jax.pure_callback(np.asarray, self.K0, self.K0, vmap_method="sequential"))

    jl.sweep(lambda: (SCALAR, Calling(-0.5)), {}, 2, 32, 2, tmp_path)
    with pytest.warns(UserWarning, match="cannot be compared .* calls back into Python") as seen:
        jl.sweep(lambda: (SCALAR, Calling(-0.5)), {}, 4, 32, 2, tmp_path)
    assert seen[0].filename == __file__


def spoil(folder, points):
    for path in (folder / "chunks").iterdir():
        arrays = dict(np.load(path))
        arrays["regret"][np.isin(arrays["point"], points)] += 1
        np.savez(path, **arrays)


@pytest.mark.parametrize(("seeds", "independent"), [(1, None), (3, "K"), (20, None)])
def test_a_run_is_redone_at_every_point(tmp_path, seeds, independent, monkeypatch):
    def sweep():
        grid, options = {"K": np.linspace(-0.9, -0.5, 30)}, {"task_size": 16, "independent": independent}
        return jl.sweep(lambda K: (SCALAR, jl.FixedGain(K)), grid, seeds, 32, 2, tmp_path, **options)

    monkeypatch.setattr(changed_code, "_BLOCK", 1000)
    xr.testing.assert_identical(sweep(), sweep())
    spoil(tmp_path, [29])
    with pytest.raises(ValueError, match=r"At K = -0\.5, seed 0, regret"):
        sweep()


def test_a_huge_grids_sample_covers_every_value_of_every_axis(tmp_path, monkeypatch):
    def sweep():
        grid = {"K": np.linspace(-0.9, -0.5, 12), "bound": np.arange(100, 110)}
        return jl.sweep(lambda K, bound: (SCALAR, jl.FixedGain(K, bound)), grid, 2, 32, 2, tmp_path)

    monkeypatch.setattr(changed_code, "MOST_POINTS", 4)
    sweep()
    chosen = changed_code._sample(Store(tmp_path)).reshape(12, 10)
    assert chosen.any(0).all() and chosen.any(1).all() and chosen.sum() <= 4 + 12 + 10
    spoil(tmp_path, np.arange(7, 120, 10))
    with pytest.raises(ValueError, match="bound = 107"):
        sweep()


@pytest.mark.parametrize(("strays", "refused"), [(1, False), (2, True)])
def test_one_in_very_many_points_of_one_seed_may_stray(tmp_path, strays, refused):
    def sweep():
        return jl.sweep(lambda K: (SCALAR, jl.FixedGain(K)), {"K": np.linspace(-0.9, -0.5, 130)}, 1, 32, 2, tmp_path)

    sweep()
    spoil(tmp_path, np.arange(strays))
    with pytest.raises(ValueError, match="1 of 1 runs") if refused else contextlib.nullcontext():
        assert sweep()["done"].all()


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("restarting-self-tuning", "send the others of its chunk back to K0"),
        ("restarting-thompson", "other random draws"),
        ("restarting-by-default", "pass first_epoch=1024 to Restarting"),
        ("self-tuning-probes", "round-off decide"),
        ("self-tuning-delayed", "began too high"),
        ("through-features", "its features did the regulating"),
    ],
)
def test_a_store_whose_runs_0_3_got_wrong_opens_and_is_not_extended(tmp_path, name, reason):
    store = shutil.copytree(DATA / "stores-d1f66d3" / name, tmp_path / "old")
    before = contents(store)
    with pytest.raises(ValueError, match=reason):
        stored(name, store, 6)
    assert contents(store) == before and jl.load(store)["done"].all()


def test_the_remedy_for_restartings_first_epoch(tmp_path):
    def build(a):
        plant, learner = STORED["restarting-by-default"](a)
        return plant, jl.Restarting(learner.learner, first_epoch=1024)

    store = shutil.copytree(DATA / "stores-d1f66d3" / "restarting-by-default", tmp_path / "old")
    assert jl.sweep(build, {"a": [0.5, 1.0]}, 6, 128, 4, store)["done"].all()


def test_a_store_without_the_records_of_alone_extends_without_them(tmp_path):
    store = shutil.copytree(DATA / "stores-d1f66d3" / "alone", tmp_path / "old")
    with pytest.warns(UserWarning, match="dropped the records|cannot be compared") as said:
        extended = stored("alone", store, 6)
    assert len(said) == 2
    xr.testing.assert_allclose(extended, stored("alone", None, 6).drop_vars("record_steps"), rtol=1e-4)


def test_store_of_format_7_opens_and_extends(tmp_path):
    store = shutil.copytree(DATA / "store-format-7", tmp_path / "old")
    assert jl.load(store)["record_steps"].notnull().all()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be compared")  # its record is for the source that made it
        xr.testing.assert_allclose(stored("alone", store, 6), stored("alone", None, 6), rtol=1e-4)


@pytest.mark.parametrize(("gain", "spoilt", "refused"), [(-0.5, 1, False), (-0.5, 2, True), (0.0, 8, False)])
def test_a_stray_run_or_an_unstable_loop_is_no_reason(tmp_path, gain, spoilt, refused):
    def sweep():
        return jl.sweep(
            lambda: (SCALAR, jl.protocols.cold_start(jl.FixedGain(gain))), {}, 8, 32, 2, tmp_path, task_size=8
        )

    sweep()
    (path,) = (tmp_path / "chunks").iterdir()
    arrays = dict(np.load(path))
    arrays["regret"][:spoilt, -1] += 1 + 0.01 * abs(arrays["regret"][:spoilt, -1])
    np.savez(path, **arrays)
    if refused:
        with pytest.raises(ValueError, match="regret at T = 64 was"):
            sweep()
    else:
        np.testing.assert_array_equal(sweep().regret, arrays["regret"])


@pytest.fixture
def store(tmp_path):
    jl.sweep(lambda: (SCALAR, jl.protocols.cold_start(jl.FixedGain(0.0))), {}, 8, 32, 2, tmp_path)
    return tmp_path


def test_each_variable_loads_alone_as_it_does_with_the_others(store):
    whole = jl.load(store)
    assert (whole["unstable_time"] == 1).all()
    for name in whole:
        xr.testing.assert_identical(jl.load(store, variables=[name])[name], whole[name])


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("seeds/0.json", {"chunk_runs": [0]}),
        ("seeds/0.json", {"chunk_runs": [-4]}),
        ("seeds/0.json", {"chunk_runs": []}),
        ("seeds/0.json", {"chunk_runs": ["8"]}),
        ("seeds/0.json", {"ranges": [[0, -8]]}),
        ("seeds/0.json", {"ranges": [[0, 2**70]]}),
        ("seeds/0.json", {"ranges": None}),
        ("seeds/0.kept.json", {"kept": -1}),
        ("seeds/0.kept.json", {}),
        ("manifest.json", {"experiment": {}}),
        ("manifest.json", {"experiment": 3}),
    ],
)
def test_a_damaged_file_is_named(store, name, change):
    path = store / name
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | change))
    with pytest.raises(ValueError, match="is damaged") as refusal:
        jl.load(store)
    assert str(path) in str(refusal.value)
