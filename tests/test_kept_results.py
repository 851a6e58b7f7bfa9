"""A Result can be saved, labelled, summarised and compared."""

import dataclasses
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from reference import MANY, assert_close, paper_learner

import jaxlqr as jl

DATA, OPTIONS = Path(__file__).parent / "data", {"seeds": MANY, "epochs": 3}
LEARNERS = {"close": paper_learner(state_bound=8), "probing": paper_learner(exploration=0.1)}


@pytest.fixture(scope="module")
def results(cartpole):
    return {name: jl.simulate(cartpole, learner, **OPTIONS) for name, learner in LEARNERS.items()}


def test_results_give_what_a_sweep_gives(cartpole, results):
    data = jl.sweep(lambda learner: (cartpole, learner), {"learner": LEARNERS}, **OPTIONS)
    close, probing = results.values()
    assert close.aborted.any()
    xr.testing.assert_allclose(jl.combine(results), data)
    xr.testing.assert_allclose(jl.summarise(close), jl.summarise(data).sel(learner="close", drop=True))
    xr.testing.assert_allclose(jl.paired_difference(close, probing), jl.paired_difference(data, "learner", *LEARNERS))
    assert_close(jl.paired_difference(close, probing)["mean"], (close.regret - probing.regret).mean(0))
    assert (close.to_xarray()["gains"].sel(seed=3) == close.gains[3]).all()
    assert_close(jl.plotting.curves(close).lines[0].get_ydata(), close.regret.mean(0))
    plt.close("all")


def test_a_comparison_pairs_seeds_and_keeps_shared_times(cartpole, results):
    other = jl.simulate(cartpole, LEARNERS["probing"], np.arange(MANY)[::-1], epoch_ends=[1024, 3000])
    gap = jl.paired_difference(results["probing"], other)
    assert gap["time"].values.tolist() == [1024] and abs(gap["q80"].item()) < 1e-6
    with pytest.raises(ValueError, match="same seeds"):
        jl.paired_difference(results["probing"], dataclasses.replace(other, seeds=other.seeds + 1))


def test_tidy_tables(results):
    result = results["close"]
    by_time, by_epoch = result.to_dataframe(), result.to_dataframe("epoch")
    assert (by_time.pivot(index="seed", columns="time", values="regret") == result.regret).all(axis=None)
    assert by_epoch["excess_cost"].tolist() == result.excess_cost.ravel().tolist()
    assert {"status", "aborted", "epoch_end"} <= set(by_epoch) and "gains" not in by_epoch


@pytest.mark.parametrize("name", ["result-format-1.npz", "result-format-1-fleet.npz", "result-format-2.npz"])
def test_each_format_opens_whole_and_saves_again(name, tmp_path):
    stored, result = np.load(DATA / name), jl.load_result(DATA / name)
    assert isinstance(result, jl.FleetResult) == ("fleet" in name) and result.records
    assert bool(result.warning_sign) == ("format-2" in name)
    result.save(tmp_path / "again")
    again = np.load(tmp_path / "again")
    assert set(again) == set(stored)
    for key in stored:
        np.testing.assert_array_equal(again[key], stored[key], strict=True)
    assert_close(jl.summarise(result)["ci_high"], result.summary()["ci_high"])
    assert len(result.to_dataframe()) == result.regret.size


def test_other_files_are_refused(tmp_path):
    stored, path = dict(np.load(DATA / "result-format-1.npz")), tmp_path / "changed.npz"
    for change, message in (
        ({"version": 3}, "Upgrade"),
        ({"regret": np.zeros(3)}, "damaged"),
        ({"seeds": None}, "damaged"),
    ):
        np.savez(path, **stored | change)
        with pytest.raises(ValueError, match=message):
            jl.load_result(path)
    for other, message in ((DATA / "basis-format-1.npz", "not a saved"), (DATA / "store-format-1", "jaxlqr.load")):
        with pytest.raises(ValueError, match=message):
            jl.load_result(other)
