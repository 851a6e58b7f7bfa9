"""Seeds that are added until an interval is narrow enough. scripts/studies/precision_coverage.py has the coverage."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from reference import result_of

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.results.precision import rounds
from jaxlqr.results.wording import percent
from jaxlqr.sweeps import job

BRIEF = {"first_epoch": 64, "epochs": 3}
GRID = {"variance": [0.02, 0.1, 3.0]}
STORED = Path(__file__).parent / "data" / "store-precision-1"


def build(variance):
    return jl.Plant(0.9, 1), jl.CertaintyEquivalent(jl.Basis.known_B([[1]]), -0.3, variance)


def width(result):
    last = result.summary(denoised=True).iloc[-1]
    return (last["ci_high"] - last["ci_low"]) / last["mean"]


def counts(data):
    return data["done"].sum("seed").values.tolist()


@given(st.integers(1, 10**7))
def test_rounds_rise_to_the_most_seeds_and_at_most_double(most):
    sizes = np.array(rounds(most))
    assert sizes[-1] == most and sizes[0] == min(most, 128)
    assert ((sizes[:-1] < sizes[1:]) & (sizes[1:] <= 2 * sizes[:-1])).all()


def test_simulate_stops_at_the_first_round_that_is_precise():
    seeds = np.arange(9000)[::-1]
    result = jl.simulate(*build(0.1), seeds, precision=0.03, trajectory=True, **BRIEF)
    used = len(result.seeds)
    assert 128 < used < len(seeds)
    same, fewer = (jl.simulate(*build(0.1), seeds[:n], trajectory=True, **BRIEF) for n in (used, used // 2))
    assert width(result) <= 0.03 < width(fewer)
    xr.testing.assert_allclose(result.to_xarray(), same.to_xarray(), rtol=1e-9)


def test_too_few_seeds_warn_and_the_number_that_is_named_would_do():
    with pytest.warns(UserWarning, match="precision=0.02 was not reached: after all 300 seeds") as seen:
        assert len(jl.simulate(*build(0.1), 300, precision=0.02, **BRIEF).seeds) == 300
    assert seen[0].filename == __file__
    needed = int(re.search(r"about ([\d,]+),", str(seen[0].message))[1].replace(",", ""))
    assert width(jl.simulate(*build(0.1), needed, **BRIEF)) == pytest.approx(0.02, rel=0.2)


def test_one_seed_is_too_few():
    with pytest.warns(UserWarning, match="one seed gives no interval, so raise seeds"):
        jl.simulate(*build(0.1), 1, precision=0.01, **BRIEF)


def test_an_interval_without_an_end_stops_at_once():
    point = jl.Plant(50, 1), jl.protocols.cold_start(jl.FixedGain(0))
    with pytest.warns(UserWarning, match="after 128 seeds the mean has no finite interval"):
        assert len(jl.simulate(*point, 10_000, precision=0.01, **BRIEF).seeds) == 128


def test_each_point_of_a_sweep_stops_for_itself_and_stays_paired():
    data = jl.sweep(build, GRID, 20_000, precision=0.03, **BRIEF)
    alone = {v: jl.simulate(*build(v), 20_000, precision=0.03, **BRIEF) for v in GRID["variance"]}
    assert counts(data) == [len(result.seeds) for result in alone.values()]
    assert len(set(counts(data))) > 1 and data.sizes["seed"] == max(counts(data))
    first, last = (alone[v].denoised_regret[: min(counts(data)[::2]), -1] for v in (0.02, 3.0))
    for gap in (
        jl.paired_difference(data, "variance", 0.02, 3.0, denoised=True),
        jl.paired_difference(alone[0.02], alone[3.0], denoised=True),
    ):
        assert (gap["runs"][-1], gap["mean"][-1]) == (len(first), pytest.approx(np.mean(first - last)))


@pytest.mark.parametrize("stored", [False, True])
def test_pooled_points_count_alike_whatever_their_seeds(tmp_path, stored):
    data = jl.sweep(
        build, GRID, 20_000, precision=0.03, independent="variance", out=tmp_path if stored else None, **BRIEF
    )
    common = data["denoised_regret"].values[:, : min(counts(data)), -1]
    for source in [data, *([tmp_path, jl.load(tmp_path)] if stored else [])]:
        assert jl.summarise(source, pool="variance", denoised=True)["mean"][-1] == pytest.approx(common.mean())


def test_combined_results_are_pooled_alike_too():
    results = {str(v): jl.simulate(*build(v), 20_000, precision=0.03, **BRIEF) for v in (0.02, 3.0)}
    expected = np.mean([result.denoised_regret[:256, -1] for result in results.values()])
    assert jl.summarise(jl.combine(results), pool="learner", denoised=True)["mean"][-1] == pytest.approx(expected)
    assert jl.combine(results).attrs == {"uneven_seeds": 1}
    assert not jl.combine(dict.fromkeys("ab", results["3.0"])).attrs


def test_no_point_gets_runs_that_it_did_not_need(tmp_path):
    data = jl.sweep(build, GRID, 1001, precision=0.03, out=tmp_path, task_size=100, **BRIEF)
    assert counts(jl.load(tmp_path)) == counts(data) == [1001, 256, 256]


def test_the_rounds_end_before_the_result_outgrows_the_memory(monkeypatch):
    assert max(counts(jl.sweep(build, {"variance": np.linspace(1, 3, 100)}, 10**7, precision=0.5, **BRIEF))) == 128
    monkeypatch.setattr("jaxlqr._machine.memory", lambda: 2**20)
    with pytest.warns(UserWarning, match="would not fit in memory"):
        assert max(counts(jl.sweep(build, GRID, 4000, precision=0.001, **BRIEF))) == 512


def test_a_store_resumes_and_does_only_the_runs_that_are_needed(tmp_path, monkeypatch):
    done, run_here = [], job.run_here

    def counted(batch, *others):
        if len(done) == limit:
            raise KeyboardInterrupt
        done.append(len(batch.seeds))
        return run_here(batch, *others)

    expected = jl.sweep(build, GRID, 20_000, precision=0.03, **BRIEF)
    monkeypatch.setattr(job, "run_here", counted)
    limit = 4
    with pytest.raises(KeyboardInterrupt):
        jl.sweep(build, GRID, 20_000, precision=0.03, out=tmp_path, **BRIEF)
    limit, before = -1, jl.load(tmp_path)["done"].sum().item()
    done.clear()
    data = jl.sweep(build, GRID, 20_000, precision=0.03, out=tmp_path, **BRIEF)
    assert before > 0 and before + sum(done) == sum(counts(expected))
    xr.testing.assert_identical(data, expected)
    xr.testing.assert_identical(jl.load(tmp_path), data)

    assert jl.sweep(build, GRID, 1000, out=tmp_path, **BRIEF)["done"].all()
    assert counts(jl.sweep(build, GRID, 20_000, precision=0.03, out=tmp_path, **BRIEF)) == counts(expected)


def test_a_sweep_names_the_point_that_fell_short(capsys):
    with pytest.warns(UserWarning, match=r"at \d of 3 points. At variance = 0.02: after all 200 seeds") as seen:
        jl.sweep(build, GRID, 200, precision=0.03, progress=True, **BRIEF)
    assert seen[0].filename == __file__
    assert "runs that make 200 seeds" in capsys.readouterr().err


def test_a_fleet_counts_its_seeds_and_not_its_plants():
    plants, learner = [jl.Plant(0.9, 1)] * 2, jl.Alone([build(0.1)[1]] * 2)
    result = jl.simulate_fleet(plants, learner, 20_000, precision=0.015, **BRIEF)
    data = jl.sweep(lambda: (plants, learner), {}, 20_000, precision=0.015, **BRIEF)
    assert width(result) <= 0.015 and 128 < data.sizes["seed"] == len(result.seeds) < 20_000


def test_the_first_store_with_a_precision_opens_and_extends(tmp_path):
    data = jl.load(folder := shutil.copytree(STORED, tmp_path / "store"))
    assert data.attrs["precision"] == 0.5 and counts(data) == [512, 128]
    assert jl.summarise(folder, pool="variance")["runs"].values.tolist() == [256]
    finer = jl.sweep(build, {"variance": [0.02, 3.0]}, 20_000, 16, 1, precision=0.12, out=folder)
    xr.testing.assert_equal(finer["regret"][:, :128], data["regret"][:, :128])
    assert min(counts(finer)) > 128
    (folder / "precision.json").write_text('{"version": 2}')
    with pytest.raises(ValueError, match="Upgrade"):
        jl.load(folder)


@pytest.mark.parametrize("precision", [0, -0.1, 1, np.nan, "1%", True])
def test_a_precision_must_be_a_share(precision):
    for run in (
        lambda: jl.simulate(*build(0.1), precision=precision),
        lambda: jl.sweep(build, GRID, precision=precision),
    ):
        with pytest.raises(ValueError, match="precision"):
            run()


def test_shards_are_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match="shards"):
        jl.sweep(build, GRID, precision=0.01, out=tmp_path / "store", shard=(0, 2))
    assert not list(tmp_path.iterdir())


def test_the_example_file_runs_to_its_precision(tmp_path):
    example = Path(__file__).parent.parent / "examples" / "worst.toml"
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert main(["run", str(example), "--out", str(tmp_path)]) == 0
    last = jl.summarise(tmp_path, denoised=True).isel(time=-1).sel(learner="trusting")
    assert ((last["ci_high"] - last["ci_low"]) / last["mean"]).max() <= 0.05
    assert last["mean"].sel(distance=0.003).idxmax() == "worst"
    assert (tmp_path / "plots" / "against.png").exists()


def test_an_interval_that_is_mostly_an_allowance_says_how_many_seeds_settle_it():
    def result(seeds, abort_regret):
        regret = np.outer(1000 + np.resize([-1.0, 1], seeds), np.ones(3))
        found = result_of(regret, np.full(seeds, -1))
        return jl.Result(**vars(found) | {"abort_regret": np.full(3, abort_regret)})

    text = " ".join(repr(result(500, 1e5)).split())
    needed = int(re.search(r"about ([\d,]+) seeds narrow it to 1% of the mean", text)[1].replace(",", ""))
    assert needed == pytest.approx(np.log(40) * 99_000 / 10, rel=0.03)
    assert width(result(needed, 1e5)) == pytest.approx(0.01, rel=0.03)
    assert "narrow it" not in repr(result(500, np.nan))


@given(st.integers(1, 10**9), st.sampled_from([None, 0, 1, 2]))
def test_no_rare_share_prints_as_none_or_as_all(runs, decimals):
    rare, common = (float(percent(share, decimals)[:-1]) for share in (1 / (runs + 1), runs / (runs + 1)))
    assert rare > 0 and common < 100 and rare == pytest.approx(100 / (runs + 1), rel=1)
    assert (percent(0, 1), percent(1, 1), percent(3e-5, 2), percent(0.014, 2)) == ("0.0%", "100.0%", "0.003%", "1.40%")
