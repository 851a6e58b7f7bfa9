"""Logs whose rows are not simply one step after another."""

import decimal
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from test_log_formats import cells
from test_validation import advice, assert_right, fit_of, motor

import jaxlqr as jl
from jaxlqr.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOG = motor(600).assign(time=0.01 * np.arange(600))
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path, index=False),
    "feather": lambda table, path: table.reset_index(drop=True).to_feather(path),
    "npz": lambda table, path: np.savez(path, **{name: column.to_numpy() for name, column in table.items()}),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(table):
        WRITERS[request.param](table, path := tmp_path / f"log.{request.param}")
        return path

    return save


def assert_whole(logs, table=LOG):
    ((x, u),) = logs
    np.testing.assert_allclose(x, table[["x1", "x2"]], atol=1e-12)
    np.testing.assert_allclose(u, table[["u1"]][:-1], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "origin", "tick", "period"),
    [("TimeUS", 0, 10_000, 0.01), ("%time", 17 * 10**17, 10**7, 0.01), ("tick", 0, 4, 4), ("packet", 0, 1, None)],
)
def test_a_clock_is_known_though_many_rows_are_lost(saved, name, origin, tick, period):
    table = motor()[np.random.default_rng(1).random(3000) > 0.4]
    table.insert(0, name, origin + tick * table.index)
    with pytest.warns(UserWarning, match=f"jump in time.*The clock is '{name}'"):
        logs = jl.read_log(saved(table))
    assert logs[0].period == (period and pytest.approx(period, rel=1e-4))
    assert_right(fit_of(logs))


def test_a_counter_that_rises_unevenly_is_no_clock():
    counts = np.cumsum(np.random.default_rng(0).integers(1, 4, 600))
    assert_whole(jl.read_log(LOG.drop(columns="time").assign(encoder=counts)))


def topics(offset=5e-4, commands=LOG):
    parts = [LOG[["time", "x1", "x2"]], commands[["time", "u1"]].assign(time=commands.time + offset)]
    return pd.concat(parts).sort_values("time", kind="stable")


@pytest.mark.parametrize("offset", [5e-4, 0])
@pytest.mark.parametrize("filled", [False, True])
def test_topics_are_aligned_on_the_states(saved, offset, filled):
    path = saved(topics(offset).ffill() if filled else topics(offset))
    with pytest.warns(UserWarning, match="filled forward" if filled else "apart"):
        assert_whole(jl.read_log(path))
    assert_whole(jl.read_log(path, align=True))


def test_aligning_averages_fast_commands_interpolates_states_and_knows_lost_commands():
    fast = pd.DataFrame({"time": 0.0025 * np.arange(2400), "u1": np.arange(2400.0) ** 2})
    ((_, u),) = jl.read_log(topics(0, fast), align=True)
    np.testing.assert_allclose(u[:, 0], fast.u1.values.reshape(-1, 4).mean(1)[:-1], rtol=1e-9)

    second = pd.DataFrame({"time": 0.004 * np.arange(1600) - 0.001}).assign(x3=lambda table: 3 * table.time)
    ((x, _),) = jl.read_log(pd.concat([topics(), second]).sort_values("time"), align=True)
    np.testing.assert_allclose(x[:, 2], 3 * LOG.time, atol=1e-12)

    with pytest.warns(UserWarning, match="missing value"):
        first, rest = jl.read_log(topics(commands=LOG.drop(300)), align=True)
    assert_whole([first], LOG[:301]), assert_whole([rest], LOG[301:])
    with pytest.raises(ValueError, match="needs a clock"):
        jl.read_log(topics(), time="none")


def test_a_fast_logger_is_noticed_and_a_coarse_sensor_is_not():
    thrice = LOG.loc[LOG.index.repeat(3)].assign(time=np.arange(1800) / 300)
    with pytest.warns(UserWarning, match="filled forward"):
        assert_whole(jl.read_log(thrice))
    coarse = LOG.assign(x1=LOG.x1.round(1), x2=LOG.x2.round())
    assert_whole(jl.read_log(coarse), coarse)


@pytest.mark.parametrize("later", [0.0103, 0.015, 0.02, 0.002])
def test_a_change_of_period_is_refused_as_between_files(tmp_path, later):
    LOG.assign(time=np.cumsum(np.repeat([0.01, later], 300))).to_csv(path := tmp_path / "log.csv", index=False)
    with (
        pytest.warns(UserWarning, match="change of period"),
        pytest.raises(ValueError, match="differ within") as caught,
    ):
        fit_of(jl.read_log(path))
    option, flags = advice(str(caught.value))
    assert_whole(jl.read_log(path, **option), LOG[:300] if later > 0.01 else LOG[300:])
    assert main(["pretrain", str(path), *flags, "--dim=1", "--centre", "--weighting=noise", f"--out={tmp_path}/b"]) == 0


@given(st.integers(0, 1000), st.floats(0, 0.1), st.floats(0, 0.6), st.integers(1, 200))
def test_jitter_and_bursts_of_lost_rows_are_no_change_of_period(seed, jitter, lost, burst):
    rng = np.random.default_rng(seed)
    table = motor().assign(time=np.arange(3000) + jitter * rng.uniform(-1, 1, 3000))
    stormy = rng.random(3000)[np.arange(3000) // burst] < 0.5
    with warnings.catch_warnings(action="ignore"):
        logs = jl.read_log(table[rng.random(3000) > lost * stormy])
    assert len({log.period for log in logs}) == 1


@pytest.mark.parametrize("other", [LOG, motor(600, seed=1).assign(time=LOG.time)], ids=["copy", "another"])
def test_units_that_share_each_time(saved, other, tmp_path):
    table = pd.concat([LOG.assign(unit=3), other.assign(unit=7)]).sort_values(["time", "unit"])
    with pytest.raises(ValueError, match="'unit' tells them apart") as caught:
        jl.read_log(path := saved(table))
    option, flags = advice(str(caught.value))
    assert_whole(jl.read_log(path, **option)), assert_whole(jl.read_log(path, select={"unit": 7.0}), other)
    assert main(["pretrain", str(path), *flags, "--dim=1", "--centre", "--weighting=noise", f"--out={tmp_path}/b"]) == 0
    with pytest.raises(ValueError, match="no row has 5 under 'unit'"):
        jl.read_log(path, select={"unit": 5})


def test_another_spelling_of_the_selected_label_is_reported():
    with pytest.warns(UserWarning, match="rows with 'Left.' under 'side' are left out"):
        jl.read_log(LOG.assign(side=["Left."] + ["left"] * 599), select={"side": "left"})


def test_ignoring_the_clock_is_advised_only_if_it_is_coarse():
    coarse = LOG.assign(time=LOG.index // 10, hundredths=LOG.index % 10)
    with pytest.raises(ValueError, match="--time none"):
        jl.read_log(coarse)
    with pytest.raises(ValueError, match="Keep one row for each time"):
        jl.read_log(pd.concat([LOG, motor(600, seed=1).assign(time=LOG.time)]).sort_values("time", kind="stable"))


def test_each_cell_has_its_own_clock(tmp_path):
    x, u, steps = LOG[["x1", "x2"]].values, LOG[["u1"]].values, np.arange(600)[:, None]
    for name in ("t", "ticks"):
        content = {"x": cells(x, x), "u": cells(u, u), name: cells(0.01 * steps, 0.02 * steps)}
        scipy.io.savemat(path := tmp_path / "runs.mat", content)
        (log,) = jl.read_log(path, states="x{2}", inputs="u{2}")
        assert (log.clock, log.period) == (name + "{2}", pytest.approx(0.02))


def test_a_cell_beside_the_signals_may_be_the_clock(tmp_path):
    kept = LOG.drop(range(100, 105))
    scipy.io.savemat(
        path := tmp_path / "log.mat", {"data": cells(kept[["time"]].values, kept[["x1", "x2", "u1"]].values)}
    )
    with pytest.warns(UserWarning, match="jump in time"):
        assert len(jl.read_log(path, states="data{2}(:,1:2)", inputs="data{2}(:,3)")) == 2


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_other_columns_of_any_type_do_no_harm(tmp_path, suffix):
    others = {
        "nothing": None,
        "mode": pd.Categorical(["a", "b"] * 300),
        "lists": [[1, 2]] * 600,
        "raw": b"\xff",
        "bins": pd.cut(LOG.x2, 3).astype("interval"),
        "month": pd.Period("2024-01"),
        "day": pd.Timestamp("2024-01-01").date(),
        "exact": decimal.Decimal("1.5"),
    }
    WRITERS[suffix](LOG.rename(columns={"time": "ticks"}).assign(**others), path := tmp_path / f"log.{suffix}")
    assert_whole(logs := jl.read_log(path))
    assert logs[0].clock == "ticks"


@pytest.mark.parametrize("words", [("True", "False"), ("TRUE", "FALSE"), ("on", "off")])
def test_a_relay_is_one_and_zero(tmp_path, words):
    LOG.assign(u1=np.where(LOG.u1 > 0, *words)).to_csv(path := tmp_path / "log.csv", index=False)
    for picks in ({}, {"states": [1, 2], "inputs": 3}):
        assert_whole(jl.read_log(path, **picks), LOG.assign(u1=1.0 * (LOG.u1 > 0)))


@given(st.integers(-3, 5), st.sets(st.integers(0, 39), max_size=6))
def test_a_delay_pairs_only_rows_that_are_so_far_apart_in_time(delay, lost):
    table = pd.DataFrame({"x1": np.arange(60.0), "u1": np.arange(60.0), "time": np.arange(60)}).drop(list(lost))
    with warnings.catch_warnings(action="ignore"):
        x, u = (
            np.vstack(part) for part in zip(*((x[:-1], u) for x, u in jl.read_log(table, delay=delay)), strict=True)
        )
    whole = [t for t in range(60) if all(s in table.index for s in range(min(t, t - delay), max(t + 1, t - delay) + 1))]
    assert x.ravel().tolist() == whole and (x - u == delay).all()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"unwrap": "x1"}, "full turn"),
        ({"unwrap": {"x1": "radians"}}, "Did you mean 'rad'"),
        ({"unwrap": {"time": 1}}, "a state or an input"),
        ({"delay": 0.5}, "whole number"),
        ({"delay": [1, 2]}, "there are 1 inputs"),
        ({"delay": 900}, "after that delay"),
        ({"select": "unit"}, "a value for each column"),
        ({"period": 3}, "It has 0.01"),
    ],
)
def test_a_wrong_option_is_named(option, message):
    with pytest.raises(ValueError, match=message):
        jl.read_log(LOG, **option)
