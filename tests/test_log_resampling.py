"""Logs whose clock drifts."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxlqr as jl
from jaxlqr.pretraining.logs import check_periods

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def loop(ticks, seed=0):
    """A lag of 50 ms with gain 2, driven by a loop whose steps last these milliseconds."""
    rng = np.random.default_rng(seed)
    u, x = np.repeat(rng.normal(size=len(ticks)), 20)[: len(ticks)], np.zeros(len(ticks))
    for t, tick in enumerate(ticks[:-1]):
        x[t + 1] = 2 * u[t] + (x[t] - 2 * u[t]) * np.exp(-tick / 50)
    return pd.DataFrame({"time": np.append(0, np.cumsum(ticks[:-1])) / 1000, "x1": x, "u1": u})


def quietly(table, **options):
    with warnings.catch_warnings(action="ignore"):
        return jl.read_log(table, **options)


def refusal(logs):
    with pytest.raises(ValueError, match="periods differ") as caught:
        check_periods([logs])
    return str(caught.value)


DRIFTING = loop(np.repeat([5, 4.5, 5, 5.5, 5], [400, 100, 1000, 100, 400]))


def test_the_advised_period_holds_most_rows_and_works():
    message = refusal(quietly(DRIFTING))
    assert "90% of the rows, pass period=0.005 to" in message and "resample=0.005 to" in message
    check_periods([kept := quietly(DRIFTING, period=0.005)])
    assert sum(len(u) for _, u in kept) == pytest.approx(1800, abs=3)


def test_the_advised_period_works_though_it_keeps_others_on_either_side():
    table = loop(np.repeat([4.92, 6, 5, 6, 5.08], [300, 100, 300, 100, 300]))
    period = float(re.search(r"period=([\d.]+)", refusal(quietly(table)))[1])
    check_periods([kept := quietly(table, period=period)])
    assert (period, len(kept)) == (0.005, 3)


@pytest.mark.parametrize("table", [DRIFTING, loop(np.linspace(4.75, 5.25, 2000))], ids=["in steps", "steadily"])
@pytest.mark.parametrize(("resample", "period"), [(True, 0.005), (0.004, 0.004)])
def test_a_resampled_log_gives_the_model_of_its_period(table, resample, period):
    (log,) = jl.read_log(table, resample=resample)
    assert log.period == pytest.approx(period, rel=0.02 if resample is True else 1e-9)
    x, u = log
    a, b = np.linalg.lstsq(np.hstack([x[:-1], u]), x[1:, 0])[0]
    assert (-log.period / np.log(a), b / (1 - a)) == pytest.approx((0.05, 2), rel=0.005)


def test_states_are_interpolated_and_held_inputs_averaged():
    table = pd.DataFrame({"time (ms)": [0, 10, 22, 30, 40], "x1": [0, 1, 7, 3, 4], "u1": [1, 2, 7, 0.1, np.nan]})
    (log,) = jl.read_log(table, resample=0.01)
    np.testing.assert_allclose(np.hstack([log[0][:-1], log[1]]), [[0, 1], [1, 2], [6, 6], [3, 0.1]], atol=1e-12)
    assert (log.period, log.places.tolist()) == (pytest.approx(0.01), [1, 2, 2, 4, 5])
    assert jl.read_log(table, resample=0.02)[0][1].ravel() == pytest.approx([1.5, 3.05])
    ((x, u),) = jl.read_log(table, resample=0.005, delay=1)
    assert (x[0, 0], u[:4, 0].tolist()) == (0.5, [1, 1, 2, 2])


@pytest.mark.parametrize("resample", [True, 0.02])
def test_gaps_still_split_a_resampled_log(tmp_path, resample):
    with pytest.warns(UserWarning, match="jump in time, at row 801"):
        first, second = jl.read_log(DRIFTING.drop(800), resample=resample)
    assert first.places[-1] <= 800 and second[0][0, 0] == DRIFTING.x1[801]
    for column in ("x1", "u1"):
        with pytest.warns(UserWarning, match="missing value"):
            first, second = jl.read_log(DRIFTING.assign(**{column: DRIFTING[column].drop(802)}), resample=resample)
        assert first.places[-1] <= 803 < second.places[0]
    (path := tmp_path / "log.csv").write_text(2 * DRIFTING.to_csv(index=False, lineterminator="\n"))
    with pytest.warns(UserWarning, match="repeated header|jump in time"):
        first, second = jl.read_log(path, resample=resample)
    assert first.experiment != second.experiment and first[0].tolist() == second[0].tolist()


def test_a_pause_at_a_change_of_period_is_a_gap():
    with pytest.warns(UserWarning, match="jump in time, at row 302"):
        assert len(jl.read_log(loop(np.repeat([5, 900, 5.5], [300, 1, 300])), resample=True)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resample": True, "time": "none"}, "needs a clock"),
        ({"resample": True, "period": 0.005}, "only one"),
        ({"resample": "yes"}, "resample"),
        ({"resample": -1}, "resample"),
        ({"resample": 1000}, "no stretch that lasts as long"),
        ({"resample": 1e-12}, "the limit is"),
    ],
)
def test_what_cannot_be_resampled_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jl.read_log(DRIFTING, **options)
