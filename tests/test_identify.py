"""`identify` against the plants that made its logs, and against plain loops."""

import warnings
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.identification.errors import Errors, LoggedSignals
from scripts.studies import physical_plants
from scripts.studies.validation import Rig

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
A, B = np.array([[0.9, 0.25, 0], [-0.25, 0.9, 0.1], [0, 0, 0.6]]), np.array([[0, 0.3], [0.5, 0], [1, -1.0]])
C, W, V = np.array([[1.0, 0, 0], [0, 0.5, 1]]), np.diag([0.01, 0.02, 0.01]), np.diag([0.04, 0.01])
RIG = jl.OutputPlant(A, B, C, noise_cov=W, sensor_cov=V)
SMALL = jl.OutputPlant(A[:2, :2], B[:2, :1], [1, 0], noise_cov=0.003, sensor_cov=0.01)


def record(plant, steps, seed=0, feedback=0.0, D=0.0, u=None):
    rng, x, (dy, du) = np.random.default_rng(seed), np.zeros(plant.dx), (plant.dy, plant.du)
    u, y = rng.normal(size=(steps, du)) if u is None else u.copy(), np.zeros((steps, dy))
    w, v = (rng.multivariate_normal(np.zeros(len(cov)), cov, steps) for cov in (plant.noise_cov, plant.sensor_cov))
    for t in range(steps):
        y[t] = plant.C @ x + D * u[t].sum() + v[t]
        u[t] += feedback * y[t].sum()
        x = plant.A @ x + plant.B @ u[t] + w[t]
    return y, u


def response(model, through="B", steps=30):
    return np.array([model.C @ np.linalg.matrix_power(model.A, i) @ getattr(model, through) for i in range(steps)])


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def doubt_of(*given, **options):
    with pytest.warns(jl.FitWarning, match="should not be believed"):
        fit = jl.identify(*given, **options)
    assert "DO NOT BELIEVE" in str(fit)
    return fit.doubt


@pytest.fixture(scope="module")
def fit():
    y, u = record(RIG, 6000)
    return jl.identify((y + np.array([20, -5]), u + np.array([3, 0])))


def test_it_finds_the_order_the_plant_and_its_kalman_filter(fit):
    P = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    S = C @ P @ C.T + V
    assert fit.order == fit.suggested_order == 3 and fit.converged and fit.focus == "prediction" and not fit.D.any()
    assert (abs(fit.static_gain - C @ np.linalg.solve(np.eye(3) - A, B)) < 4 * fit.static_gain_error).all()
    assert gap(response(fit), response(RIG)) < 0.02
    np.testing.assert_allclose(np.diag(fit.innovation_cov), np.diag(S), rtol=4 * np.sqrt(2 / 6000))
    filtered = np.array([C @ np.linalg.matrix_power(A, i) @ A @ P @ C.T @ np.linalg.inv(S) for i in range(30)])
    assert gap(response(fit, "L"), filtered) < 0.1
    [(y0, u0)] = fit.operating_points
    np.testing.assert_allclose(y0 - [20, -5], fit.static_gain @ (u0 - [3, 0]), atol=0.04)


def test_its_plant_and_its_system(fit):
    plant, system = fit.plant(Q=2, R=0.5), fit.system()
    true = RIG.replace(Q=2, R=0.5)
    assert plant.optimal_cost == pytest.approx(true.optimal_cost, rel=4 * np.sqrt(2 / 6000))
    assert true.cost(plant.gain(8)) < 1.01 * true.optimal_cost
    np.testing.assert_allclose(control.dcgain(system), fit.static_gain, rtol=1e-8)
    np.testing.assert_allclose(plant.arx(3).noise_cov[:2, :2], fit.innovation_cov, rtol=1e-6)


def test_a_comparison_is_that_of_plain_loops():
    (y, u), fit = record(SMALL, 300, 1), jl.identify(record(SMALL, 1000), 2, centre=False)
    found = fit.compare((y, u))
    for L, ours, share in (
        (fit.L, found.predicted, found.prediction_fit),
        (0 * fit.L, found.simulated, found.simulation_fit),
    ):
        x, free, forced = np.zeros(2), [], []
        for t in range(299):
            forced.append(fit.C[0] @ x), free.append(fit.C[0] @ np.linalg.matrix_power(fit.A - L @ fit.C, t))
            x = fit.A @ x + fit.B @ u[t] + L @ (y[t] - fit.C @ x)
        theirs = forced + free @ np.linalg.lstsq(free, y[:-1, 0] - forced)[0]
        np.testing.assert_allclose(ours[:, 0], theirs, atol=1e-9)
        assert share == pytest.approx([1 - np.sqrt(np.mean((y[:-1, 0] - theirs) ** 2)) / y[:-1].std()])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_gradient_and_curvature_against_differences(seed, from_rest):
    """On three stretches of two logs. Gauss and Newton's curvature is exact where the errors are 0."""
    rng, age = np.random.default_rng(seed), np.r_[:30, :9, :41]
    known = {
        "log": np.repeat([0, 1], [39, 41]),
        "from_rest": np.repeat([1, 0, 1], [30, 9, 41]) > 0 if from_rest else None,
    }
    model, step, weights = (
        0.3 * rng.normal(size=(4, 5)),
        1e-5 * rng.normal(size=(4, 5)),
        np.triu(rng.uniform(1, 2, (2, 2))),
    )
    model[2:, 2:4] = step[2:, 2:4] = 0  # no output predicts itself
    signals = LoggedSignals(rng.normal(size=(80, 3)), 2, age, **known)
    up, down = (Errors(model + each, signals, weights).loss for each in (step, -step))
    assert np.sum(Errors(model, signals, weights).gradient() * step) == pytest.approx((up - down) / 2, rel=1e-5)

    model[:, 2:4] = 0
    signals.values[:, :2] -= Errors(model, signals, weights).errors
    exact = step.ravel() @ Errors(model, signals, weights).curvature() @ step.ravel() / 2
    assert Errors(model + step, signals, weights).loss == pytest.approx(exact, rel=1e-3)


def test_an_unstable_plant_in_closed_loop():
    plant = jl.OutputPlant([[1.05, 0.2], [0, 0.5]], [1, 0.5], [1, 0], noise_cov=0.05, sensor_cov=0.2)
    fit = jl.identify(log := record(plant, 5000, feedback=-0.5), 2)
    assert gap(response(fit, steps=15), response(plant, steps=15)) < 0.05
    assert fit.held_out.horizon and np.isnan(fit.static_gain).all() and "unstable" in str(fit)
    with pytest.raises(ValueError, match="no free run"):
        jl.identify(log, 2, focus="simulation")
    assert doubt_of(log, 2, feedthrough=True).kind == "feedback"


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_the_static_gains_error_is_its_spread_over_logs(focus):
    fits = [jl.identify(record(SMALL, 600, seed), 2, focus=focus, held_out=0) for seed in range(16)]
    gains, errors = np.array([[each.static_gain.item(), each.static_gain_error.item()] for each in fits]).T
    true = (SMALL.C @ np.linalg.solve(np.eye(2) - SMALL.A, SMALL.B)).item()
    assert scipy.stats.chi2.ppf(1e-4, 16) < np.sum((gains - true) ** 2 / errors**2) < scipy.stats.chi2.ppf(1 - 1e-4, 16)


@settings(max_examples=4)
@given(st.lists(st.floats(-9, 9), min_size=4, max_size=4))
def test_the_fit_is_the_same_in_any_units(exponents):
    (y, u), (of_y, of_u) = record(RIG, 500), np.split(10 ** np.array(exponents), 2)
    plain, scaled = jl.identify((y, u), 3, held_out=0), jl.identify(((y + 1000) * of_y, u * of_u), 3, held_out=0)
    np.testing.assert_allclose(response(scaled) / of_y[:, None] * of_u, response(plain), atol=1e-4)


def test_a_log_without_noise_gives_the_plant():
    fit = jl.identify(record(RIG.replace(noise_cov=0, sensor_cov=0), 300))
    assert fit.order == 3 and gap(response(fit), response(RIG)) < 1e-6 and fit.held_out.simulation_fit.min() > 0.9999


def test_stretches_and_logs_at_other_levels_are_of_one_system():
    logs = [record(SMALL, 400, seed) for seed in range(3)]
    fit = jl.identify([(y[:, 0] + 50 * i, u[:, 0]) for i, (y, u) in enumerate(logs)], 2)
    assert gap(response(fit), response(SMALL)) < 0.06
    np.testing.assert_allclose(
        [y0 - fit.static_gain @ u0 for y0, u0 in fit.operating_points], [[0], [50], [100]], atol=0.1
    )
    table = pd.DataFrame(np.hstack(record(SMALL, 2000)), columns=["y", "u"])
    with pytest.warns(UserWarning, match="gap"):
        pieces = jl.read_log(table.mask((table.index % 50 == 0)[:, None] & [True, False]))
    fit = jl.identify(pieces, 2)
    assert len(pieces) == 40 and gap(response(fit), response(SMALL)) < 0.05
    marks = fit.plot(pieces[:3]).axes[0].collections[0].get_segments()
    assert [each[0, 0] + 0.5 for each in marks] == np.cumsum([len(each[0]) - 1 for each in pieces[:2]]).tolist()
    plt.close()


def test_faults_of_the_model_are_named():
    assert doubt_of(record(SMALL, 2000), 1)[::2] == ("order", "Order 2 does as well as that.")
    log = record(SMALL, 2000, D=0.25)
    assert doubt_of(log, 2).kind == "feedthrough"
    fit = jl.identify(log, 2, True)
    assert fit.D.item() == pytest.approx(0.25, abs=0.02) and gap(response(fit), response(SMALL)) < 0.04
    np.testing.assert_allclose(response(fit.plant()), np.concatenate([fit.D[None], response(fit)[:-1]]), atol=1e-12)
    assert doubt_of(record(SMALL, 2000, feedback=-0.1, u=np.zeros((2000, 1))), 2).kind == "unclear"
    faint = 0.002 * np.random.default_rng(1).normal(size=(2000, 1))
    assert doubt_of(record(SMALL, 2000, u=faint), 2).kind == "weak"
    y, u = record(SMALL, 2000)
    assert doubt_of((np.where(np.arange(2000)[:, None] == 700, 9999, y), u), 2).kind == "glitch"


def test_faults_of_the_log_are_named():
    (y, u), (other, v) = record(SMALL, 2000), record(SMALL, 2000, 1)
    assert "log 1, counted" in doubt_of([(y, u), (3 * other, v)], 2).cause
    assert "halves" in doubt_of((np.vstack([y, 3 * other]), np.vstack([u, v])), 2).cause
    assert doubt_of((y.clip(-1, 1), u), 2).kind == "clipped" and "swapped" in doubt_of((np.sign(u), y), 1).remedy
    assert doubt_of((y[:-30], u[30:]), 2).remedy == "Use outputs[30:] and inputs[:-30]."
    switching = record(SMALL, 2000, D=0.6, u=np.sign(u[np.arange(2000) // 5]))
    assert doubt_of(switching, 2).kind == "feedthrough"
    with pytest.raises(ValueError, match="any model"):
        jl.identify((y, u), 2).compare((y[:4], u[:4]))


def test_an_input_that_is_held_for_a_fixed_time_is_not_taken_for_feedback():
    u = np.sign(np.random.default_rng(0).normal(size=(375, 1))).repeat(8, axis=0)
    log = record(SMALL, 3000, D=0.6, u=u)
    assert doubt_of(log, 2).kind == "feedthrough" and jl.identify(log, 2, True).D.item() == pytest.approx(0.6, abs=0.02)


def test_a_delay_is_named_with_the_order_that_it_needs():
    y, u = record(SMALL, 2000)
    assert "30 rows late. With that, order 2" in doubt_of((y[:-30], u[30:]), 1).cause


def test_one_log_of_many_with_the_wrong_sign_is_named():
    logs = [record(SMALL, 300, seed) for seed in range(12)]
    logs[7] = -logs[7][0], logs[7][1]
    assert "log 7, counted" in doubt_of(logs, 2).cause


def test_many_short_logs_share_a_level_or_else_the_bias_of_their_own_is_named():
    slow = jl.OutputPlant(0.95, 0.05, 1, noise_cov=0.0025, sensor_cov=1e-6)
    logs = [[each[60:] for each in record(slow, 85, seed)] for seed in range(150)]
    fit = jl.identify(logs, 1, held_out=0)
    assert abs(fit.static_gain.item() - 1) < 3 * fit.static_gain_error.item() < 0.5
    assert doubt_of([(y + 5 * i, u) for i, (y, u) in enumerate(logs)], 1, held_out=0).kind == "short"


def test_levels_slivers_and_copies_of_logs_flatter_nothing():
    logs = [record(SMALL, 300, seed) for seed in range(4)]
    fit = jl.identify(apart := [(y + 100 * i, u) for i, (y, u) in enumerate(logs)], 2)
    junk = [(np.random.default_rng(i).normal(size=300) + 100 * i, u) for i, (_, u) in enumerate(logs)]
    assert fit.compare(junk).simulation_fit < 0 < fit.compare(apart).simulation_fit < 0.95
    other = jl.identify([(logs[0][0][:3], logs[0][1][:3]), *apart, *apart], 2)
    assert len(other.operating_points) == 9 and abs(other.operating_points[0][0]) < 10
    np.testing.assert_allclose(other.static_gain_error, fit.static_gain_error, rtol=0.02)


def test_inputs_that_move_in_turn_in_a_long_log_are_all_seen():
    rng, u = np.random.default_rng(0), np.zeros((25_000, 5))
    for j in range(5):
        u[5000 * j + 2500 :, j][:200] = rng.normal(size=20).repeat(10)
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], u.sum(1)) + 0.02 * rng.normal(size=len(u))
    fit = jl.identify((y, u), 1, held_out=0)
    assert (abs(fit.static_gain - 1) < 4 * fit.static_gain_error).all() and fit.static_gain_error.max() < 0.01


def test_a_coarse_sensor_on_a_plant_that_settles_is_not_called_clipped():
    u = np.tile(np.repeat([0.0, 0, 5], 50), 12)
    y = (20 + scipy.signal.lfilter([0, 0.2], [1, -0.8], u)).round(1)
    assert jl.identify((y, u), 1).static_gain.item() == pytest.approx(1, abs=0.01)


def test_a_step_test_for_each_input():
    logs = [record(RIG, 200, i, u=np.tile(step, (200, 1))) for i, step in enumerate(50 * np.eye(2))]
    fit = jl.identify(logs, 3, input_before=0)
    assert gap(fit.static_gain, C @ np.linalg.solve(np.eye(3) - A, B)) < 0.01
    with pytest.raises(ValueError, match="'u2' never moves"):
        jl.identify(logs[0], input_before=0)


def under_feedback(name, kind):
    (plant, K0, _), rng = physical_plants.case(name), np.random.default_rng(0)
    rig = Rig.of(plant, K0 if K0.any() else plant.K, rng)
    return rig, rig.record(kind, rng)[0]


def test_under_feedback_a_smaller_model_that_predicts_as_well_but_responds_otherwise_is_not_believed():
    rig, log = under_feedback("flexible_drive_1", "steps")
    with warnings.catch_warnings(action="ignore"):
        fit, small = jl.identify(log, held_out=0), jl.identify(log, 3, held_out=0)
    assert fit.errors_by_order[3] < 1.015 * fit.errors_by_order[4]
    assert fit.order == 4 and rig.error_of(fit) < 0.5 < rig.error_of(small) and small.doubt.kind == "order"


def test_feedback_is_not_taken_for_a_feedthrough_and_a_slow_pole_that_it_hides_is_called_open():
    fit = jl.identify(under_feedback("hot_plate_1", "smooth")[1], held_out=0)
    assert fit.open_beyond >= 20 and "leaves the rest open" in " ".join(str(fit).split())
    assert jl.identify(record(SMALL, 2000), held_out=0).open_beyond is None


def test_a_log_that_did_not_start_at_rest_is_named():
    y, u = record(SMALL.replace(noise_cov=0), 200, u=0.2 * np.random.default_rng(1).normal(size=(200, 1)))
    assert jl.identify((y, u), 2, input_before=0).doubt is None
    assert doubt_of((y, u), 2, input_before=10).kind == "rest"


def test_the_focus_of_a_model_that_is_too_small():
    log, other = record(SMALL, 2000), record(SMALL, 2000, 1)
    with warnings.catch_warnings(action="ignore"):
        for_one_step, for_runs = (
            jl.identify(log, 1, focus=each).compare(other) for each in ("prediction", "simulation")
        )
    assert (
        for_runs.simulation_fit > for_one_step.simulation_fit and for_one_step.prediction_fit > for_runs.prediction_fit
    )
    assert gap(response(jl.identify(log, 2, focus="simulation")), response(SMALL)) < 0.05


def test_a_quiet_log_of_a_larger_plant_is_fitted_for_its_free_run_unless_that_is_declined():
    """Three modes under a smooth input, for a model with room for two."""
    poles = [0.99 * np.exp(side * 1j * angle) for angle in (0.1, 0.25, 0.6) for side in (1, -1)]
    plant = jl.OutputPlant(*scipy.signal.zpk2ss([0.5], poles, 1)[:3], noise_cov=0, sensor_cov=0)
    u = scipy.signal.lfilter(*scipy.signal.butter(6, 0.15), np.random.default_rng(0).normal(size=(1000, 1)), axis=0)
    with warnings.catch_warnings(action="ignore"):
        chosen, plain = (jl.identify(record(plant, 1000, u=u), 4, focus=each) for each in (None, "prediction"))
    assert (chosen.focus, plain.focus) == ("simulation", "prediction")
    assert 1 - chosen.held_out.simulation_fit < (1 - plain.held_out.simulation_fit) / 2


def test_a_step_test_needs_the_input_before_it():
    heater = jl.OutputPlant([[0.99, 0], [0.1, 0.9]], [0.006, 0], [0, 1], noise_cov=0, sensor_cov=0.003)
    y, u = record(heater, 600, u=np.full((600, 1), 40.0))
    with pytest.raises(ValueError, match="input_before=0"):
        jl.identify(log := (y + 21, u + 10))
    fit = jl.identify(log, input_before=10)
    assert fit.static_gain.item() == pytest.approx(0.6, rel=0.01) and fit.operating_points[0][1] == [10]
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(fit.A)), [0.9, 0.99], atol=0.01)
    np.testing.assert_allclose(fit.compare(log).measured, y[:-1] + 21)


def test_the_error_of_a_step_tests_gain_allows_for_the_noise_on_its_first_row():
    quiet, u = SMALL.replace(noise_cov=0), np.r_[np.zeros((2, 1)), np.ones((300, 1))]
    fits = [jl.identify(record(quiet, 302, seed, u=u), 2, input_before=0, held_out=0) for seed in range(10)]
    true = (SMALL.C @ np.linalg.solve(np.eye(2) - SMALL.A, SMALL.B)).item()
    statistic = sum(((each.static_gain - true) / each.static_gain_error).item() ** 2 for each in fits)
    assert scipy.stats.chi2.ppf(1e-4, 10) < statistic < scipy.stats.chi2.ppf(1 - 1e-4, 10)


@pytest.mark.parametrize("first", [1300, 8500])
def test_a_long_log_that_is_mostly_at_rest(first):
    u = np.zeros((10_000, 1))
    u[first : first + 400] = 5 * np.random.default_rng(1).normal(size=(400, 1))
    y, _ = record(SMALL.replace(noise_cov=0, sensor_cov=1e-4), 10_000, u=u)
    fit = jl.identify((y.round(1), u), 2)
    assert gap(response(fit), response(SMALL)) < 0.01 and (fit.held_out is None) == (first > 8000)


def test_exact_logs_of_an_integrator_and_for_a_free_run_and_in_lists():
    y, u = record(jl.OutputPlant(1, 0.1, 1).replace(noise_cov=1e-30, sensor_cov=1e-30), 300)
    assert jl.identify((y, u + 1)).held_out.simulation_fit > 0.9999
    y, u = record(SMALL.replace(noise_cov=0, sensor_cov=0), 300)
    fit = jl.identify([(y[:, 0].tolist(), u[:, 0].tolist())] * 2, 2, focus="simulation")
    assert gap(response(fit), response(SMALL)) < 1e-6


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        ([], {}, "empty"),
        (pd.DataFrame({"y": [1, 2]}), {}, "read_log"),
        ((np.ones(9), np.ones(5)), {}, r"shapes \(9,\) and \(5,\)"),
        ((np.full(50, np.nan), np.ones(50)), {}, "outputs"),
        ((np.ones(50), np.arange(50)), {}, "the output 'y1' never moves"),
        (record(SMALL, 8), {}, "too few for a model of order 1"),
        (record(SMALL, 50), {"order": 9}, "too few for a model of order 9"),
        (record(SMALL, 50), {"order": 60}, "the limit is 1600"),
        (record(SMALL, 50), {"focus": "run"}, "focus"),
    ],
)
def test_bad_input_is_named(logs, options, message):
    with pytest.raises(ValueError, match=message):
        jl.identify(logs, **options)


def test_other_sizes_of_log_and_model_compile_nothing(fit, compilations):
    with compilations() as compiled:
        jl.identify(record(SMALL, 333))
    assert not compiled


def test_the_command_saves_the_model_and_the_evidence(tmp_path, capsys):
    y, u = record(SMALL, 800)
    table = pd.DataFrame({"time": np.arange(800) / 50, "$y^$": y[:, 0], "u": u[:, 0]})
    table.to_csv(path := tmp_path / "rig.csv", index=False)
    assert main(command := ["identify", str(path), "--outputs=$y^$", f"--out={tmp_path}/model.npz"]) == 0
    assert "no fault found" in capsys.readouterr().out and (tmp_path / "model-validation.png").exists()
    fit = jl.identify(jl.read_log(path, outputs="$y^$"))
    with np.load(tmp_path / "model.npz") as saved, np.load(Path(__file__).parent / "data/model-format-1.npz") as old:
        assert sorted(saved) == sorted(old) and saved["version"] == old["version"] == 1
        assert saved["period"] == pytest.approx(0.02) == fit.system().dt
        assert all(np.allclose(saved[name], getattr(fit, name)) for name in "ABCDL")
        assert gap(response(control.ss(*(old[name] for name in "ABCD"), True)), response(fit)) < 1e-3
    assert main([*command[:3], f"--out={path}"]) == 1 and "not overwritten" in capsys.readouterr().err
    with pytest.raises(ValueError, match="period"):
        fit.compare(jl.read_log(table.assign(time=2 * table.time), outputs="$y^$"))
    fit.plot((y, u)).canvas.draw()
    plt.close("all")
