"""The pictures and the table of a study: 30 distances, 20 directions and three learners."""

import itertools
import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from reference import K0, TIMES

import jaxlqr as jl
from jaxlqr.plotting.tables import rounded

DISTANCES = np.logspace(-3, -0.1, 30)
LEARNERS = ["trusting", "[a] 50% & $b_1$ | \\c--d", "from <scratch>"]


def study(distances=DISTANCES):
    """Regret is (learner + 1) (100 + T distance^2), times a factor from 0.5 to 1.5 for the direction."""
    dims, rng = ("learner", "distance", "direction", "seed"), np.random.default_rng(0)
    base = np.multiply.outer([1, 2, 3], 100 + np.multiply.outer(np.square(distances), TIMES))
    factors = np.linspace(0.5, 1.5, 20)[:, None, None] + 0.01 * rng.normal(size=(20, 4, 1))
    regret, aborts = base[:, :, None, None] * factors, np.full((3, len(distances), 20, 4), -1)
    aborts[0, -1, :2] = 5
    variables = {"regret": ((*dims, "time"), regret), "abort_time": (dims, aborts), "done": (dims, aborts < 9)}
    return xr.Dataset(variables, {"learner": LEARNERS, "distance": distances, "direction": range(20), "time": TIMES})


def lines(ax, gid):
    return [line for line in ax.lines if line.get_gid() == gid]


@pytest.fixture(autouse=True)
def closed_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


@pytest.mark.parametrize(
    "distances",
    [DISTANCES, DISTANCES[::-1], np.append(0, DISTANCES), np.linspace(0.00123, 0.00789, 30), np.roll(DISTANCES, 5)],
    ids=["log", "falling", "with 0", "linear", "unsorted"],
)
def test_a_heatmaps_ticks_are_apart_and_lie_where_their_numbers_do(distances):
    ax = jl.plotting.heatmap(study(distances).sel(learner="trusting"), "distance", "direction")
    ax.figure.draw_without_rendering()
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) >= 3 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    for place, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        assert float(label.get_text()) == pytest.approx(np.interp(place, range(len(distances)), distances), rel=0.01)


def test_a_heatmap_shows_every_long_name():
    names = [f"a learner with a long name {i}" for i in range(20)]
    ax = jl.plotting.heatmap(study().sel(learner="trusting").assign_coords(direction=names), "direction", "distance")
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == names
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_heatmaps_share_axes_and_a_few_blown_cells_leave_the_others_their_colours():
    data = study().assign(unstable_time=lambda data: 0 * data["abort_time"] - 1)
    data["regret"][:, -3:] *= 10.0 ** np.arange(5, 85, 4)[:, None, None]
    data["unstable_time"][:, -3:] = 1
    for ax, learner in zip(Figure().subplots(1, 3, sharey=True), LEARNERS, strict=True):
        assert jl.plotting.heatmap(data.sel(learner=learner), "distance", "direction", ax).images[0].norm.vmax < 1e5
    assert jl.plotting.against(data, "distance", "learner", pool="direction").get_ylim()[1] < 1e5


def test_many_curves_get_a_colour_each_and_a_colour_bar():
    ax = jl.plotting.curves(study().sel(learner="trusting"), "distance", pool="direction")
    assert len({to_hex(line.get_color()) for line in lines(ax, "regret")}) == 30
    bar = ax.figure.axes[1]
    assert (bar.get_ylabel(), bar.get_yscale()) == ("distance", "log")
    assert bar.get_ylim() == pytest.approx(DISTANCES[[0, -1]])
    assert len(lines(ax, "failed")) == 1 and "aborted" in ax.get_legend().get_title().get_text()
    assert not any(text.get_text() for text in ax.get_legend().texts)
    assert len(jl.plotting.curves(study().isel(learner=1), "distance", ax, pool="direction").figure.axes) == 2


def test_regret_against_a_parameter():
    data = study(DISTANCES[::-1])
    ax = jl.plotting.against(data, "distance", "learner", pool="direction", prediction={"trusting": DISTANCES[::-1]})
    runs = data["regret"].values[:, ::-1, ..., -1].reshape(3, 30, -1)
    for line, band, own in zip(lines(ax, "regret"), ax.collections, runs, strict=True):
        np.testing.assert_allclose(line.get_xydata(), np.c_[DISTANCES, own.mean(1)])
        edge = band.get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose([edge.min(), edge.max()], [np.quantile(own[0], 0.2), np.quantile(own[-1], 0.8)])
    np.testing.assert_allclose(lines(ax, "predicted")[0].get_xydata(), np.c_[DISTANCES, DISTANCES])
    assert ax.get_xscale() == "log" and ax.get_ylim()[0] > 10
    assert lines(ax, "aborted")[0].get_xdata().tolist() == [DISTANCES[0]]
    assert "trusting (up to 10% aborted)" in [text.get_text() for text in ax.get_legend().texts]
    named = jl.plotting.against(data.isel(distance=0), "learner", pool="direction")
    named.figure.draw_without_rendering()
    assert [label.get_text().replace("\\$", "$") for label in named.get_xticklabels()] == LEARNERS


def test_the_lines_of_a_sensitivity(cartpole):
    found = jl.sensitivity(cartpole, jl.CertaintyEquivalent(jl.plants.cartpole_basis(), K0))
    ax = jl.plotting.against(study().sel(learner="trusting"), "distance", pool="direction", prediction=found)
    (curve,), (typical, worst) = lines(ax, "regret"), lines(ax, "predicted")
    assert typical.get_xydata()[0] == pytest.approx(curve.get_xydata()[0])
    assert np.ptp(typical.get_ydata()) == pytest.approx(TIMES[-1] * found.mean * np.ptp(typical.get_xdata() ** 2))
    first, last = worst.get_xdata()[[0, -1]]
    assert np.ptp(worst.get_ydata()) == pytest.approx(TIMES[-1] * (found.loss(last) - found.loss(first)))
    assert 0.9 * found.margin < last <= found.margin
    with pytest.raises(ValueError, match="must be a dict"):
        jl.plotting.against(study(), "distance", "learner", pool="direction", prediction=found)


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((4314.27, 4307.6, 4320.94), ("4314.3", "6.7", "6.7", 0)),
        ((63730, 61512, 68284), ("63700", "2200", "4600", 0)),
        ((62.871, 62.2, 67727.3), ("62.87", "0.67", "68000", 0)),
        ((1.23456e9, 1.2e9, np.inf), ("1.235", "0.035", "\u221e", 9)),
        ((-2.5e-7, -2.6e-7, -2.4e-7), ("-2.50", "0.10", "0.10", -7)),
        ((-0.01, -99.61, 99.59), ("0", "100", "100", 0)),
        ((1772.3, 1772.3, 1e5), ("1772", "0", "98000", 0)),
        ((2.44e13, 2.11e13, 1.3e97), ("2.44", "0.33", "1.3e84", 13)),
        ((0.0, 0.0, 0.0), ("0.000", "0.000", "0.000", 0)),
        ((12.3456, np.nan, np.nan), ("12.35", "\u221e", "\u221e", 0)),
    ],
)
def test_rounding_to_the_uncertainty(numbers, expected):
    assert rounded(*numbers) == expected


@given(st.floats(-1e6, 1e6), st.floats(0.01, 1e4), st.floats(0.01, 1e4), st.integers(-200, 200))
def test_rounding_loses_little_beside_the_interval(value, down, up, power):
    found = rounded(*(number * 10.0**power for number in (value, value - down, value + up)))
    shown = [float(digits) * 10.0 ** (found.power - power) for digits in found[:3]]
    assert abs(shown[0] - value) <= 0.051 * min(down, up)
    assert shown[1:] == pytest.approx([down, up], rel=0.051)


def test_the_table_in_both_formats():
    data, options = study().isel(distance=[0, -1]), {"rows": "learner", "columns": "distance", "pool": "direction"}
    head, _, *rows, _, caption = jl.tabulate(data, **options).splitlines()
    assert head == "| learner | distance = 0.001 | distance = 0.794 |"
    cells = [re.split(r"(?<!\\)\|", row)[1:-1] for row in rows]
    assert [re.sub(r"\\(.)", r"\1", row[0].strip()) for row in cells] == LEARNERS
    assert not re.search(r"(?<!\\)[$<_\[&]", "".join(row[0] for row in cells))
    means = data["regret"].isel(time=-1).mean(["direction", "seed"]).values
    np.testing.assert_allclose([[float(cell.split()[0]) for cell in row[1:]] for row in cells], means, atol=0.5)
    assert (
        "(10%)" in cells[0][2]
        and "share of runs that aborted" in caption
        and "T = 40" in caption
        and "80 runs" in caption
    )
    latex = jl.tabulate(data, format="latex", **options)
    assert r"{[}a{]} 50\% \& \$b\_1\$ \textbar{} \textbackslash{}c-{}-d & $200 \pm 29$ & " in latex
    assert not re.search(r"(?<!\\)%", latex)
    assert jl.tabulate(data.isel(learner=0, distance=0), "time", pool="direction").count("\n| ") == len(TIMES)


def test_a_table_hides_no_overflow_and_sets_greek_letters():
    data = study().isel(distance=[0]).assign_coords(learner=["\u03c3 \u2264 \u039b", "b", "c"])
    data["regret"][1, 0, 0, 0] = np.inf
    first, second = jl.tabulate(data, "learner", pool="direction", format="latex").splitlines()[7:9]
    assert first.startswith(r"$\sigma$ $\le$ $\Lambda$ & $100") and second == r"b & not finite \\"
