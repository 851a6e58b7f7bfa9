import dataclasses
import io

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from reference import TIMES, result_of

import jaxlqr as jl
from jaxlqr.cli import plot

LABELS = ["_first", "$5 <b> & $x_$"]


def drawn_text(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue().replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")


def test_quantiles_beside_infinite_values():
    regret = np.outer([-np.inf, 1, 3, np.inf], np.ones(3))
    table = result_of(regret, np.full(4, -1)).summary(quantiles=[0.1, 0.5, 0.9])
    assert table[["q10", "q50", "q90", "mean", "not_finite"]].values[0].tolist() == [-np.inf, 2, np.inf, 2, 2]


def legend_text(ax):
    return " ".join(text.get_text() for text in ax.get_legend().texts).replace("\n", " ").replace("\\$", "$")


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
    assert "(95%: 30 to 30); $5 <b> & $x_$ ends lower" in legend_text(d)
    pooled = jl.plotting.curves(data, "who", Figure().subplots(), pool="$d$")
    assert "mean over seeds and $d$" in drawn_text(pooled)
    near = jl.plotting.crossing(data.sel(who=LABELS[0]), "$d$", 0.3 - 0.2, 0.2, Figure().subplots())
    assert "$d$ = 0.1 " in drawn_text(near)
    with pytest.raises(ValueError, match="Pick one value"):
        jl.plotting.curves(data, "who", a)


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("blown", [1e16, 1e307, np.inf])
def test_a_run_that_blows_up_leaves_the_others_readable(blown, log):
    ax, calm = Figure().subplots(), np.outer(np.linspace(-0.2, 1, 20), TIMES)
    wild = 1e3 * abs(calm) + 1
    wild[0, 1:] = blown
    for regret, band in ((calm, "quantiles"), (wild, "quantiles"), (wild, "ci")):
        result_of(regret, np.full(20, -1)).plot(ax, log=log, band=band)
    drawn_text(ax)
    low, high = ax.get_ylim()
    assert low <= np.quantile(calm, 0.2, axis=0).min()
    assert np.quantile(wild[:, -1], 0.8) < high < (1e13 if log else 1e7)
    assert ("1 not finite" if blown == np.inf else "1 run makes most of the mean") in legend_text(ax)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_covers_nothing_and_keeps_every_label(layout):
    ax = Figure(layout=layout).subplots()
    for i, label in enumerate(["_first", "_child", "_nolegend_", "a long name " * 12]):
        result_of(np.outer([1.0, 2], TIMES[:: 1 if i % 2 else -1]), np.full(2, -1)).plot(ax, label=label)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.bbox)
    assert not box.overlaps(ax.xaxis.label.get_window_extent())
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
    assert len(ax.get_legend().texts) == len(ax.legend().texts) == 4


def test_no_winner_within_the_noise():
    ends = {"mean": 0, "ci_low": -1, "ci_high": 1}
    means = np.array([[[9000, 30000, 60729], [20000, 40000, end]] for end in (60804, 70000, 60700, 40000)], float)
    columns = {key: (("d", "who", "time"), means + side * np.array([[656], [889]])) for key, side in ends.items()}
    summary = xr.Dataset(columns, {"d": [1, 2, 3, 4], "who": ["a", "b"], "time": TIMES})
    summary = summary.assign(abort_rate=0 * summary["mean"], not_finite=0 * summary["mean"], runs=summary["mean"])
    when, error = jl.crossing_time(summary, "who", "a", "b"), np.hypot(656, 889)
    assert when["ahead"].values.tolist() == [0, 1, 0, 2]
    assert when["latest"][2] == np.inf
    ours = [when[3], when["earliest"][3], when["latest"][3]]
    np.testing.assert_allclose(ours, 20 + 20 * (10000 + np.array([0, -error, error])) / 30729)
    ax = jl.plotting.crossing(summary, "who", "a", "b", Figure().subplots(), along="d")
    shown = {line.get_label(): np.ravel(line.get_xdata()).tolist() for line in ax.lines[1:]}
    assert shown == {
        "a crossing that may be chance": [3],
        "no crossing: a stays lower": [2],
        "no crossing, and too close to call": [1],
    }


def of_kind(ax, gid):
    return [line for line in ax.lines if line.get_gid() == gid]


def test_excess_cost_is_drawn_as_steps_and_a_band_with_no_end_is_not_shaded():
    result = result_of(np.ones((10, 3)), np.full(10, -1))
    excess = np.arange(1.0, 11)[:, None] * np.array([[4, 2, 1]])
    excess[7:, 1] = np.inf
    ax = jl.plotting.excess_cost(dataclasses.replace(result, excess_cost=excess), label="mine")
    (line,), (mark,) = of_kind(ax, "regret"), of_kind(ax, "open")
    assert line.get_drawstyle() == "steps-post"
    assert line.get_xydata().tolist() == [[1, 22], [11, 11], [21, 5.5], [41, 5.5]]
    assert mark.get_xydata()[0] == pytest.approx([11, 5.6])
    shaded = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in ax.collections[0].get_paths()]
    assert shaded == [(1, 11), (21, 41)] and ax.get_ylim()[1] < 50
    assert "aborted" not in drawn_text(ax)


def test_a_mean_far_outside_its_band_gets_the_median():
    regret = np.arange(1.0, 21)[:, None] * np.ones((1, 3))
    assert not of_kind(result_of(regret, np.full(20, -1)).plot(), "median")
    assert of_kind(jl.plotting.regret(result_of(regret, np.full(20, -1)), median=True), "median")
    regret[-1, 1:] = 1e30
    ax = result_of(regret, np.full(20, -1)).plot()
    assert of_kind(ax, "median")[0].get_ydata().tolist() == [10.5] * 3
    assert "median" in drawn_text(ax) and ax.get_ylim()[1] < 100


def test_crossings_of_many_learners_on_an_axis_that_suits_the_values():
    gains = {"a": -0.3, "b": -0.5, "c": -0.7}

    def build(learner, start):
        return jl.Plant(0.9, 1, x0=start), jl.FixedGain(learner)

    data = jl.sweep(build, {"learner": gains, "start": [0, 1, 10, 20, 30, 100]}, 8, 8, 6)
    text = drawn_text(jl.plotting.crossing(data.sel(start=10), "learner"))
    assert all(pair in text for pair in ("1. a and b", "2. a and c", "3. b and c"))
    text = drawn_text(jl.plotting.crossing(data, "learner", "c", along="start"))
    assert "c crosses a" in text and "c crosses b" in text and "a crosses b" not in text
    for starts, scale in (([10, 20, 30], "linear"), ([1, 10, 100], "log"), ([0, 1, 10, 100], "symlog")):
        ax = jl.plotting.crossing(data.sel(start=starts), "learner", "a", ["b"], along="start")
        assert ax.get_xscale() == scale
    with pytest.raises(ValueError, match="two labels"):
        jl.plotting.crossing(data.sel(learner=["a"], start=0), "learner")


def test_a_learner_that_mostly_overflows_flattens_no_other_and_the_warning_sign_is_named(tmp_path, capsys, monkeypatch):
    def build(learner, noise):
        bounded = jl.FixedGain(-0.7, state_bound=6.5)
        return jl.Plant(1.2, 1.0, noise_cov=noise), jl.protocols.cold_start(
            jl.FixedGain(0.0)
        ) if learner == "idle" else bounded

    jl.sweep(build, {"learner": ["steady", "idle"], "noise": [0.01, 1.0]}, 32, 16, 6, out=tmp_path)
    figures = []
    monkeypatch.setattr(plot, "save", lambda figure, *_: figures.append(figure))
    plot.report(tmp_path)
    assert jl.load(tmp_path)["regret"].sel(learner="idle").median() > 1e12
    assert all(1e3 < ax.get_ylim()[1] < 1e10 for ax in figures[0].axes)
    assert "At learner = 'steady', noise = 1.0: In epoch 1, state_bound was under" in capsys.readouterr().out


def test_a_shared_axis_is_logarithmic_until_some_panel_reaches_zero():
    """A panel that is still empty must not bring in a linear part, which no tick would show."""
    regret, aborts = np.outer([400.0, 500], TIMES), np.full(2, -1)
    left, middle, right = Figure().subplots(1, 3, sharey=True)
    for ax in (left, middle):
        assert result_of(regret, aborts).plot(ax).get_yscale() == "log"
    result_of(-regret, aborts).plot(right)
    assert left.get_yscale() == "symlog" and left.get_ylim()[0] <= -regret.mean(0).max()
