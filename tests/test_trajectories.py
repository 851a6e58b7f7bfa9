"""What a run keeps besides its regret: states, inputs and a learner's records; and variances for each input."""

import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from reference import algorithm1, assert_close, lyapunov, noise_for, rig_numbers

import jaxlqr as jl

RIG = jl.Plant(**rig_numbers())
GAIN = RIG.replace(R=5 * RIG.R).K
COVARIANCE = np.array([[1e-4, 0.03], [0.03, 50]])


class Recording(jl.CertaintyEquivalent):
    def record(self, state):
        return {"steps": state.steps, "diagonal": jnp.diag(state.G), "enough": state.steps > 100}


def recording(bound=9e3, exploration=COVARIANCE):
    return Recording(jl.Basis.full(3, 2), GAIN, exploration, bound, data="all")


def costs(plant, states, inputs):
    x = states[..., :-1, :]
    return np.sum(x @ plant.Q * x, -1) + np.sum(inputs @ plant.R * inputs, -1) - plant.optimal_cost


def test_a_trajectory_is_the_run_that_made_the_regret_and_the_records():
    plain, result = (jl.simulate(RIG, recording(), 12, 61, 5, trajectory=kept) for kept in (False, True))
    assert plain.states is None
    assert 0 < result.aborted.sum() < 12
    assert_close(result.regret, plain.regret, 1e-12)
    assert_close(costs(RIG, result.states, result.inputs).cumsum(1)[:, result.times - 1], result.regret)
    for x, u, time in zip(*(a[result.aborted] for a in (result.states, result.inputs, result.abort_time)), strict=True):
        assert np.argmax(np.linalg.norm(x, axis=1) >= 9e3) + 1 == time
        np.testing.assert_allclose(u[time - 1 :], x[time - 1 : -1] @ GAIN.T, rtol=1e-9)

    live = np.where(result.aborted[:, None] & (result.abort_time[:, None] <= result.times), np.nan, 1)
    squares = (np.concatenate([result.states[:, :-1], result.inputs], axis=2) ** 2).cumsum(1)[:, result.times - 1]
    np.testing.assert_allclose(result.records["diagonal"], squares * live[..., None], rtol=1e-9)
    np.testing.assert_array_equal(result.records["steps"], result.times * live)
    np.testing.assert_array_equal(result.records["enough"], (result.times > 100) * live)


def test_leapt_steps_are_gaps():
    result = jl.simulate(RIG, recording(np.inf), 12, epoch_ends=[61, 2**14], method="leap", trajectory=True)
    assert result.leapt.all(0).tolist() == [False, True]
    assert_close(costs(RIG, result.states, result.inputs)[:, :61].sum(1), result.regret[:, 0])
    assert np.isnan(result.inputs[:, 61:]).all()
    assert np.isfinite(result.states).all((0, 2)).nonzero()[0].tolist() == [*range(62), 2**14]
    assert (result.records["steps"] == result.times).all()
    # Each input's mean square is the stationary one.
    G, K = np.diff(result.records["diagonal"], axis=1)[:, 0] / (2**14 - 61), result.gains[:, 1]
    state = [lyapunov(RIG.A + RIG.B @ k, RIG.noise_cov + RIG.B @ COVARIANCE @ RIG.B.T) for k in K]
    ratio = G[:, 3:] / np.diagonal(K @ state @ K.mT + COVARIANCE, axis1=1, axis2=2)
    assert (abs(ratio.mean(0) - 1) < 4 * ratio.std(0, ddof=1) / np.sqrt(12)).all()


@pytest.mark.parametrize("variance", [COVARIANCE, np.diag(COVARIANCE)], ids=["matrix", "each input"])
def test_variances_for_each_input(variance):
    learner, ends = recording(exploration=jl.exploration.geometric(variance, 0.5)), [61, 122, 244]
    w, g = noise_for(RIG, 2, 244)
    result = jl.replay(RIG, learner, w, g, 61)
    controller, x = jl.Controller(learner, RIG.Q, RIG.R, 61), RIG.x0
    np.testing.assert_array_equal(controller.variance, variance)
    for t in range(244):
        x = RIG.A @ x + RIG.B @ controller.act(x, g[1, t]) + w[1, t]
    np.testing.assert_allclose(x, result.states[1, -1], rtol=1e-7)
    # The reference works in units of order one, where SciPy keeps its digits. The run does not depend on units.
    s, t = np.diag(RIG.Q) ** -0.5, np.diag(RIG.R) ** -0.5
    unit = jl.Plant(RIG.A * s / s[:, None], RIG.B * t / s[:, None], 1, 1, RIG.noise_cov / np.outer(s, s), x0=RIG.x0 / s)
    same = jl.CertaintyEquivalent(jl.Basis.full(3, 2), GAIN * s / t[:, None], data="all")
    variance = variance / (np.outer(t, t) if variance.ndim == 2 else t**2)
    for run in range(2):
        expected = algorithm1(unit, same, [variance, variance / 2, variance / 4], ends, w[run] / s, g[run])
        np.testing.assert_allclose(result.inputs[run], expected["inputs"] * t, rtol=1e-5)
        assert_close(result.denoised_regret[run], expected["denoised_regret"][result.times - 1], 1e-6)


def test_the_diagnosis_prices_a_lasting_covariance():
    expected = np.sum(COVARIANCE * (RIG.R + RIG.B.T @ RIG.P @ RIG.B))
    assert jl.diagnose(RIG, recording(np.inf)).excess_cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("variance", "status"),
    [
        ([[1, 1], [1, 1]], "OK"),
        ([[0, 0], [0, 1]], "OK"),
        ([[1, 2], [2, 1]], "NO_SOLUTION"),
        ([[1, 0.5], [0, 1]], "NO_SOLUTION"),
        ([[0, 1e-3], [1e-3, 1]], "NO_SOLUTION"),
        ([[-1, 0], [0, 1]], "NO_SOLUTION"),
    ],
)
def test_a_matrix_that_is_no_covariance_aborts(variance, status):
    assert jl.Controller(Exploring(variance)).status.name == status


class Exploring(jl.FixedGain):
    def __init__(self, variance):
        super().__init__(GAIN)
        self.variance = np.array(variance, float)

    def init(self, epoch):
        return None, jl.Policy(self.K0, self.variance)


def test_mistakes_are_named():
    class Listing(jl.FixedGain):
        def record(self, state):
            return {"two words": 1}

    with pytest.raises(ValueError, match=r"variance of shape \(3,\), not \(\) or \(2,\) or \(2, 2\)"):
        jl.simulate(RIG, Exploring([1, 1, 1]))
    with pytest.raises(ValueError, match="variances for 3 inputs, not 2"):
        recording(exploration=jl.exploration.geometric([1, 1, 1]))
    with pytest.raises(ValueError, match="two words"):
        jl.simulate(RIG, Listing(GAIN))
    with pytest.raises(ValueError, match="fewer seeds or epochs"):
        jl.simulate(RIG, recording(), 1000, epochs=21, method="leap", trajectory=True)
    with pytest.raises(ValueError, match="cannot be called 'step'"):
        jl.sweep(lambda step: (RIG, recording()), {"step": [1]}, 1, 8, 1, trajectory=True)


def test_a_learner_may_use_the_name_record_for_something_else_and_grow_its_state():
    class Diary(jl.FixedGain):
        def record(self, past, statistics):
            return (*past, statistics.steps)

        def update(self, state, statistics, epoch, key):
            state = self.record(state or (), statistics)
            return state, jl.Policy(self.K0 * sum(state) / 100)

    with pytest.warns(UserWarning, match="nothing is recorded"):
        result = jl.simulate(jl.Plant(0.5, 1), Diary(-0.5), 1, epoch_ends=[10, 30, 35, 90])
    assert result.records == {}
    assert_close(result.gains.ravel(), [-0.5, -0.05, -0.15, -0.175])


def build(learner):
    return RIG, recording() if learner == "recording" else jl.FixedGain(GAIN)


def sweep(seeds=12, **options):
    return jl.sweep(build, {"learner": ["recording", "fixed"]}, seeds, 61, 2, **{"trajectory": True} | options)


def test_sweeps_and_stores_keep_both(tmp_path):
    data, result = sweep(out=tmp_path), jl.simulate(RIG, recording(), 12, 61, 2, trajectory=True)
    xr.testing.assert_identical(jl.load(tmp_path), data)
    point = data.sel(learner="recording")
    assert_close(point["states"].values, result.states)
    assert_close(point["inputs"].sel(step=slice(1, 122)).values, result.inputs)
    assert_close(point["record_diagonal"].values, result.records["diagonal"])
    assert data["record_steps"].sel(learner="fixed").isnull().all()
    assert "states" not in jl.load(tmp_path, variables="record_steps")
    with pytest.raises(ValueError, match="another experiment: trajectory"):
        sweep(out=tmp_path, trajectory=False)


def test_store_of_format_2_opens_and_extends(tmp_path):
    shutil.copytree(Path(__file__).parent / "data" / "store-format-2", tmp_path, dirs_exist_ok=True)
    assert json.loads((tmp_path / "manifest.json").read_text())["version"] == 2
    stored = jl.load(tmp_path)
    assert stored["done"].all()
    assert {"states", "inputs", "record_diagonal"} < set(stored)
    runs = [name for name in stored if "seed" in stored[name].dims]
    xr.testing.assert_identical(sweep(12, out=tmp_path)[runs].isel(seed=slice(2)), stored[runs])
    xr.testing.assert_allclose(sweep(12)[runs].isel(seed=slice(2)), stored[runs], rtol=1e-4)


def test_the_plot_shows_the_seed_that_aborted():
    states = np.arange(2 * 9 * 4.0).reshape(2, 9, 4) + 1
    numbers = dict.fromkeys(["regret", "denoised_regret", "gains", "estimation_error", "leapt"], np.zeros(2))
    fate = {"status": np.array([0, 1]), "abort_time": np.array([-1, 6]), "states": states}
    result = jl.Result(seeds=np.array([4, 110]), times=np.array([4, 8]), epoch_ends=np.array([4, 8]), **numbers, **fate)
    ax = jl.plotting.trajectory(result, ax=Figure().subplots(), labels=["_p", "$v$", "a", "w"], steps=(2, 7))
    assert ax.get_title("left") == "seed 110: STATE_BOUND at step 6"
    assert_close(ax.lines[1].get_xydata(), np.c_[2:8, states[1, 1:7, 1]])
    assert [text.get_text() for text in ax.get_legend().texts] == ["_p", r"\$v\$", "a", "w", "end of an epoch", "abort"]
    assert ax.get_yscale() == "linear"
    states[0, 5:] = [1e100, 1e300, np.inf, np.nan]
    ax = jl.plotting.trajectory(result, 4, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_yscale() == "symlog"
    for options, message in (({"seed": 5}, "no seed 5"), ({"of": "inputs"}, "trajectory=True")):
        with pytest.raises(ValueError, match=message):
            jl.plotting.trajectory(result, **options)
