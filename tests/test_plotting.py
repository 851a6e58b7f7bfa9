import io

import matplotlib
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxlqr as jl

LABELS = ["_first", "$5 <b> & $x_$"]
TIMES = np.array([10, 20, 40])


def result_of(regret, abort_time):
    runs = len(regret)
    unused = dict.fromkeys(["gains", "estimation_error", "leapt"], np.zeros(runs))
    numbers = {"regret": regret, "denoised_regret": regret, "abort_time": abort_time, "status": 1 * (abort_time > 0)}
    return jl.Result(seeds=np.arange(runs), times=TIMES, epoch_ends=TIMES, **numbers, **unused)


def drawn_text(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue().replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")


@given(st.integers(2, 40), st.integers(0, 100))
def test_summary_against_scipy(runs, seed):
    rng = np.random.default_rng(seed)
    regret, abort_time = rng.normal(size=(runs, 3)) * 50, rng.choice([-1, 10, 11], runs)
    table = result_of(regret, abort_time).summary(confidence=0.9, quantiles=[0.025, 0.5])
    np.testing.assert_allclose(
        table[["ci_low", "ci_high"]].T, scipy.stats.ttest_1samp(regret, 0).confidence_interval(0.9)
    )
    np.testing.assert_allclose(table[["q2.5", "q50"]].T, np.quantile(regret, [0.025, 0.5], axis=0))
    np.testing.assert_allclose(table["abort_rate"], [np.mean(abort_time == 10), *[np.mean(abort_time > 0)] * 2])


def test_quantiles_beside_infinite_values():
    regret = np.outer([-np.inf, 1, 3, np.inf], np.ones(3))
    table = result_of(regret, np.full(4, -1)).summary(quantiles=[0.1, 0.5, 0.9])
    assert table[["q10", "q50", "q90", "mean", "not_finite"]].values[0].tolist() == [-np.inf, 2, np.inf, 2, 2]


@pytest.mark.parametrize("shift", [0, -25])
def test_result_plot(shift):
    regret = np.outer([1, 2, 3, 4], TIMES) + shift * 1.0
    result, ax = result_of(regret, np.array([-1, -1, -1, 15])), Figure().subplots()
    for label in LABELS:
        assert result.plot(ax, label=label) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), regret.mean(0))
    assert ax.get_ylim()[0] <= np.quantile(regret, 0.2, axis=0).min()
    assert all(text in drawn_text(ax) for text in [*(f"{label} (25% aborted)" for label in LABELS), "20% to 80%"])
    assert "1 of 4 (25.00%), 1 STATE_BOUND" in repr(result)


def test_the_line_takes_a_style_and_the_band_follows_it():
    ax = result_of(np.outer([1.0, 2], TIMES), np.full(2, -1)).plot(Figure().subplots(), c="red", ls=":", lw=3)
    assert (ax.lines[0].get_color(), ax.lines[0].get_linestyle(), ax.lines[0].get_linewidth()) == ("red", ":", 3)
    assert ax.collections[0].get_facecolor()[0, :3].tolist() == [1, 0, 0]


def test_sweep_plots():
    dims, regret = (
        ("who", "$d$", "seed"),
        np.ones((2, 2, 4, 1)) * np.array([TIMES * 1.0, [30, 30, 30]])[:, None, None],
    )
    aborts = np.resize([-1, -1, -1, 5], (2, 2, 4))
    variables = {"regret": ((*dims, "time"), regret), "abort_time": (dims, aborts), "done": (dims, aborts < 9)}
    data = xr.Dataset(variables, {"who": LABELS, "$d$": [0.1, 0.2], "time": TIMES})
    a, b, c, d = (Figure().subplots() for _ in range(4))
    jl.plotting.curves(data.sel({"$d$": 0.1}), "who", a)
    jl.plotting.heatmap(data, "$d$", "who", b)
    jl.plotting.crossing(data, "who", *LABELS, c, along="$d$")
    jl.plotting.crossing(data.sel({"$d$": 0.1}), "who", *LABELS, d)
    assert all(text in drawn_text(ax) for ax in (a, b, c, d) for text in [*LABELS, "25%"])
    assert b.images[0].get_array().tolist() == [[40, 40], [30, 30]]
    assert list(c.lines[0].get_ydata()) == list(d.lines[-1].get_xdata()) == [30, 30]
    near = jl.plotting.crossing(data.sel(who=LABELS[0]), "$d$", 0.3 - 0.2, 0.2, Figure().subplots())
    assert "$d$ = 0.1 " in drawn_text(near)
    with pytest.raises(ValueError, match="Pick one value"):
        jl.plotting.curves(data, "who", a)
