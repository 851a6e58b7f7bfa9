"""Runs on an `OutputPlant`, against a plain loop in NumPy and against what `diagnose` predicts."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from reference import Kalman, assert_close, history_of, lqr, noise_of, standard_error

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.experiments.experiment import Experiment
from jaxlqr.io.reports import check_report
from jaxlqr.paper import outputs as study

ROHRS, K0, FADING = jl.plants.rohrs(), np.zeros((1, 15)), jl.exploration.geometric()
ARX = jl.Basis.arx(1, 1, 8)
TWO = jl.OutputPlant(
    [[0.9, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0.1, 0.5]], [[0, 1], [1, 0], [0.5, 0.5]], [[1, 0, 0], [0, 1, 1]],
    Q=[[2, 0.5], [0.5, 1]], noise_cov=np.diag([0.1, 0, 0.3]), sensor_cov=[[0.1, 0.05], [0.05, 0.1]], x0=[1, -1, 0.5],
)  # fmt: skip


def plain_run(plant, lags, ends, w, v, g, bound=np.inf):
    """Least squares on all data, and the LQR gain of that ARX model. It gives regrets, gains and the abort's time."""
    (dy, du), x, outputs, inputs, rows = (plant.dy, plant.du), plant.x0, [plant.C @ plant.x0], [], []
    K, cost, regrets, gains, aborted = np.zeros((du, lags * (dy + du) - du)), 0, [], [], -1
    for t in range(ends[-1]):
        s = history_of(outputs, inputs, t, lags)
        gains += [K] * (t in (0, *ends))
        if aborted < 0 and np.linalg.norm(s) >= bound:
            K, aborted = 0 * K, t + 1
        inputs.append(u := K @ s + g[t] * (aborted < 0))
        cost += outputs[t] @ plant.Q @ outputs[t] + u @ plant.R @ u - plant.optimal_cost
        x = plant.A @ x + plant.B @ u + w[t]
        outputs.append(plant.C @ x + v[t])
        rows += [(np.append(s, u), history_of(outputs, inputs, t + 1, lags))] * (t >= lags - 1)
        regrets += [cost] * (t + 1 in ends)
        if t + 1 in ends and aborted < 0:
            model = np.linalg.lstsq(*map(np.array, zip(*rows, strict=True)))[0].T
            K = lqr(model[:, : len(s)], model[:, len(s) :], np.pad(plant.Q, (0, len(s) - dy)), plant.R)[1]
    return np.array(regrets), np.array(gains), aborted, np.array(outputs)


def seeds_noise(plant, seeds, steps):
    w, v, g = np.split(noise_of(np.arange(seeds), steps, plant.dx + plant.dy, plant.du), [plant.dx, -plant.du], axis=2)
    roots = (
        vectors * np.sqrt(values) @ vectors.T
        for values, vectors in map(np.linalg.eigh, (plant.noise_cov, plant.sensor_cov))
    )
    return *(a @ root for a, root in zip((w, v), roots, strict=True)), g


@pytest.mark.parametrize("lags", [1, 4])
def test_a_run_is_the_plain_loop_on_the_same_noise_whatever_the_lags(lags):
    (w, v, g), ends, bound = seeds_noise(TWO, 8, 400), [100, 200, 400], {1: 8, 4: 15.4}[lags]
    basis = jl.Basis.arx(2, 2, lags)
    learner = jl.CertaintyEquivalent(basis, np.zeros((2, basis.dx)), 1.0, bound, data="all")
    expected = [
        np.array(each)
        for each in zip(*(plain_run(TWO, lags, ends, *a, bound) for a in zip(w, v, g, strict=True)), strict=True)
    ]
    assert 0 < (expected[2] > 0).sum() < 8
    for result in (
        jl.simulate(TWO, learner, 8, 100, 3, trajectory=True),
        jl.replay(TWO, learner, w, g, 100, v=v),
        jl.replay(TWO, learner, w, g, 100),
    ):
        np.testing.assert_array_equal(result.abort_time, expected[2])
        assert_close(result.regret, expected[0], 1e-5), assert_close(result.gains, expected[1], 1e-5)
        assert_close(result.states[..., :2], expected[3], 1e-5)
        assert_close(result.excess_cost, TWO.cost(result.gains) - TWO.optimal_cost)


def test_a_start_far_off_centre_does_not_spoil_the_fit():
    """Its first histories hold zeros for a past that was as far off."""
    plant, basis = jl.OutputPlant(0.9, 1, 1, noise_cov=1, sensor_cov=0.1), jl.Basis.arx(1, 1, 4)
    learner = jl.CertaintyEquivalent(basis, np.zeros((1, basis.dx)), 1.0, data="all")
    near, far = (jl.simulate(plant.replace(x0=x0), learner, 8, 400, 2).estimation_error[:, -1] for x0 in (0, 3000))
    assert far.mean() < 2 * near.mean()


def test_the_lqg_controller_has_no_regret_and_denoising_keeps_the_mean():
    for gain, method in ((ROHRS.gain(8), "step"), (0.8 * ROHRS.gain(8), "step"), (0.8 * ROHRS.gain(8), "leap")):
        result = jl.simulate(ROHRS, jl.FixedGain(gain), 400, 2**14, 2, method)
        slope = ROHRS.cost(gain) - Kalman(ROHRS).cost
        for added in (np.diff(result.regret)[:, 0], np.diff(result.denoised_regret)[:, 0]):
            assert abs(added.mean() - 2**14 * slope) < 4 * standard_error(added)
        assert added.std() < np.diff(result.regret).std() / 20 and result.leapt.all() == (method == "leap")


def test_leaping_learns_as_stepping_does():
    learner = jl.CertaintyEquivalent(ARX, K0, FADING, 1000, data="all")
    stepped, leapt = (jl.simulate(ROHRS, learner, 200, 2**14, 2, method) for method in ("step", "leap"))
    assert leapt.leapt.all()
    for name in ("excess_cost", "estimation_error"):
        a, b = (getattr(each, name)[:, -1] for each in (stepped, leapt))
        assert abs(a.mean() - b.mean()) < 4 * np.hypot(standard_error(a), standard_error(b))


@pytest.mark.parametrize(
    "learner",
    [
        jl.SelfTuning(ARX, K0),
        jl.Hedged(ARX, K0),
        jl.AdaptiveLQG(3, K0, FADING),
        jl.SelfTuning(jl.Basis.from_matrices([ROHRS.arx(8).model[:1], np.eye(1, 16, 15)], lags=8), K0),
    ],
    ids=["SelfTuning", "Hedged", "AdaptiveLQG", "SelfTuning in a basis"],
)
def test_learners_come_near_the_lqg_controller(learner):
    result = jl.simulate(ROHRS, learner, 16, epochs=6)
    assert not result.unstable.any() and np.median(result.excess_cost[:, -1]) < 0.01 * ROHRS.optimal_cost


def test_self_tuning_is_safe_with_too_few_lags():
    plant = jl.plants.two_masses()
    result = jl.simulate(plant, jl.SelfTuning(ARX, K0), 16, epochs=6)
    assert not result.unstable.any()
    assert result.denoised_regret[:, -1].mean() < 2**15 * (plant.cost(K0) - 0.8 * plant.optimal_cost)
    found = jl.diagnose(TWO, jl.SelfTuning(jl.Basis.arx(2, 2, 8), np.zeros((2, 30))))
    assert found.excess_cost < 1e-3 * TWO.optimal_cost  # though K0 uses no input, nor any of its lags


def test_adaptive_lqg_finds_the_exact_controller_from_exact_data_in_any_units():
    """With so many lags, cutting the filter off hardly matters."""
    y, u = np.array([1e-3, 1e2]), np.array([1e4, 1e-2])
    scaled = TWO.replace(
        B=TWO.B / u,
        C=TWO.C * y[:, None],
        Q=TWO.Q / np.outer(y, y),
        R=np.diag(u**-2),
        sensor_cov=TWO.sensor_cov * np.outer(y, y),
    )
    for plant, variance in ((TWO, np.eye(2)), (scaled, np.diag(u**2))):
        found = jl.diagnose(plant, jl.AdaptiveLQG(3, np.zeros((2, 78)), variance))
        assert found.bias_loss < 1e-7 * plant.optimal_cost and found.needs_exploration


def test_a_step_learner_sees_the_output():
    class Integrating(jl.StepLearner):
        def start(self, Q, R):
            return jnp.zeros(1)

        def act(self, state, y, noise):
            return -0.5 * y - 0.02 * state

        def observe(self, state, y, u, following):
            return state + y

    run = jl.simulate(ROHRS, Integrating(0), 1, horizon=50, trajectory=True)
    (w, v, _), x, total, y = seeds_noise(ROHRS, 1, 50), np.zeros(3), 0, np.zeros(1)
    for t in range(50):
        x, total = ROHRS.A @ x + ROHRS.B @ (-0.5 * y - 0.02 * total) + w[0, t], total + y
        y = ROHRS.C @ x + v[0, t]
    assert_close(run.states[0, -1], y, 1e-5)


def test_a_change_and_a_signal_leave_the_best_controller_without_lasting_regret():
    later = ROHRS.replace(B=0.5 * ROHRS.B, C=2 * ROHRS.C, sensor_cov=0.01)
    result = jl.simulate(
        jl.ChangingPlant([ROHRS, later], [1000]), jl.FixedGain(later.gain(8)), 200, epoch_ends=[2000, 8000]
    )
    for added in map(np.diff, (result.regret, result.denoised_regret)):
        assert abs(added.mean()) < 4 * standard_error(added[:, 0])
    # Sensors that show the whole state give the runs of a plant whose state is measured.
    sharp = ROHRS.replace(C=np.eye(3), Q=np.diag([1, 0, 0]), sensor_cov=0)
    push, measured = np.eye(3000, 3) * 50, jl.Plant(ROHRS.A, ROHRS.B, sharp.Q, ROHRS.R, ROHRS.noise_cov)
    found, expected = (
        jl.simulate(jl.DrivenPlant(plant, push), jl.FixedGain(measured.K), 4, epoch_ends=[1000, 3000])
        for plant in (sharp, measured)
    )
    assert_close(found.regret, expected.regret, 1e-7)
    assert_close(found.denoised_regret, expected.denoised_regret, 1e-7)
    assert jl.ChangingPlant.drift(ROHRS, later, 100, pieces=4).at(50).C.tolist() == [[1.5, 0, 0]]


@pytest.mark.usefixtures("x64")
def test_gradients_are_the_differences():
    def regret(size):
        plant = ROHRS.replace(C=size * ROHRS.C, sensor_cov=0.001 * size)
        learner = jl.CertaintyEquivalent(jl.Basis.arx(1, 1, 4), np.zeros((1, 7)), 10 * size, data="all")
        return jl.rollout(plant, learner, 0, 256, 3).denoised_regret[-1]

    both = jax.jit(jax.value_and_grad(regret))
    assert both(1.0)[1] == pytest.approx(float(both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


def test_diagnose_predicts_the_loss_of_too_few_lags_and_its_cures():
    few, zeros = jl.Basis.arx(1, 1, 3), np.zeros((1, 5))
    lasting, fading = (
        jl.CertaintyEquivalent(few, zeros, 1.0, 1000, data="all"),
        jl.CertaintyEquivalent(few, zeros, FADING, 1000),
    )
    found, result = (
        jl.diagnose(ROHRS, lasting, horizon=2**24),
        jl.simulate(ROHRS, lasting, 32, epochs=15, method="leap"),
    )
    assert np.median(result.excess_cost[:, -1]) == pytest.approx(found.bias_loss, rel=0.05)
    assert np.median(np.diff(result.denoised_regret)[:, -1]) / 2**23 == pytest.approx(found.excess_cost, rel=0.05)
    assert (found.regime, found.unstable_from, found.needs_exploration) == ("linear", None, True)

    found = jl.diagnose(ROHRS, fading, horizon=2**24)
    assert 2**20 < found.unstable_from < 2**24 and "unstable" in str(found)
    assert jl.simulate(ROHRS, fading, 32, epochs=15, method="leap").unstable.mean() > 0.5
    enough = jl.Basis.arx(1, 1, found.suggested_lags)
    cured = jl.diagnose(ROHRS, jl.CertaintyEquivalent(enough, np.zeros((1, enough.dx)), FADING), horizon=2**24)
    assert cured.regime == "sqrt T" and cured.bias_loss < 1e-3 * ROHRS.optimal_cost


def test_diagnose_blames_no_bias_that_hardly_counts():
    for gain in (K0, ROHRS.replace(Q=0.01).gain(8)):  # it takes some epochs to leave the second
        assert jl.diagnose(ROHRS, jl.SelfTuning(ARX, gain)).regime == "sqrt T"
    once = jl.CertaintyEquivalent(ARX, K0, jl.exploration.burst(1, 1), data="all")
    assert jl.diagnose(ROHRS, once).regime == "unknown"
    assert "keeps playing K0" in jl.diagnose(ROHRS, jl.CertaintyEquivalent(ARX, K0)).reason
    assert [jl.diagnose(ROHRS, jl.FixedGain(gain)).regime for gain in (K0, ROHRS.gain(8))] == ["linear", "constant"]


def test_the_study_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(study, "_LOG_STEPS", 2000)
    assert main(["reproduce", "output", "--seeds", "2", "--out", str(tmp_path)]) == 0
    assert "0.137406026" in capsys.readouterr().out and (tmp_path / "output.png").exists()
    check_report(tmp_path / "output.csv", [tmp_path / "output"])  # so that it can be run again


def test_physical_parameters_give_log_t_and_sensitivity_finds_their_worst_basis():
    def model(given):
        return ROHRS.replace(A=ROHRS.A * given[0], B=ROHRS.B * given[1])

    basis, gain = (
        jl.Basis.from_function(model, np.ones(2), 12),
        ROHRS.gain(12),
    )  # the constant is for data under that gain
    learner = jl.CertaintyEquivalent(basis, gain, data="all")
    found = jl.diagnose(ROHRS, learner)
    assert (found.regime, found.needs_exploration) == ("log T", False)
    losses = jl.simulate(ROHRS, learner, 400, 2**15, 3, "leap").excess_cost[:, -1] * 2**16
    assert abs(losses.mean() - found.per_doubling) < 4 * standard_error(losses)

    worst = jl.sensitivity(ROHRS, learner, by="missing")
    wrong = basis.missing(ROHRS, 0.002, direction=worst.direction)
    predicted = jl.diagnose(ROHRS, jl.CertaintyEquivalent(wrong, gain, data="all")).excess_cost
    assert predicted == pytest.approx(worst.worst * 0.002**2, rel=0.1) and "ARX" in worst.plant_used


def output_store(folder, seeds):
    def build(lags):
        plant = jl.ChangingPlant([ROHRS, ROHRS.replace(sensor_cov=0.01)], [100])
        return plant, jl.AdaptiveLQG(1, np.zeros((1, 2 * lags - 1)), 10.0, 1000)

    return jl.sweep(build, {"lags": [2, 3]}, seeds, 64, 2, folder)


def test_a_store_of_format_9_opens_and_extends(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "data" / "store-format-9", tmp_path / "old")
    xr.testing.assert_allclose(jl.load(store), output_store(None, 3), rtol=1e-4, atol=1e-6)
    xr.testing.assert_allclose(output_store(store, 5), output_store(None, 5), rtol=1e-4, atol=1e-6)


def test_an_experiment_file(tmp_path):
    (path := tmp_path / "own.toml").write_text("""
        plant = { A = 0.9, B = 1, C = 2, sensor_cov = 0.5, delay = 1, coloured = { pole = 0.8, cov = 0.1 } }
        grid = { lags = [4, 6] }
        all_learners = { lags = "$lags", exploration = 1.0 }
        learners.arx = { basis = "arx" }
        learners.lqg = { kind = "adaptive_lqg", order = 3, K0 = { input_cost = 10 } }
        learners.best = { kind = "fixed_gain", K0 = "optimal" }
    """)
    points, plant = (
        Experiment(path).job().grid.points,
        jl.OutputPlant(0.9, 1, 2, sensor_cov=0.5).coloured(0.8, 0.1).delayed(1),
    )
    assert [each.optimal_cost for each, _ in points] == pytest.approx([plant.optimal_cost] * 6)
    assert [learner.K0.size for _, learner in points] == [7, 11] * 3 and points[1][1].basis.lags == 6
    np.testing.assert_allclose(points[-1][1].K0, plant.gain(6))
    path.write_text(path.read_text().replace('lags = "$lags", exploration = 1.0', 'exploration = "$lags"'))
    with pytest.raises(ValueError, match="lags must be given"):
        Experiment(path).job()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jl.simulate(jl.plants.double_integrator(), jl.FixedGain(K0)), r"does not stabilise.*gain\(lags\)"),
        (lambda: jl.simulate(plant := jl.plants.double_integrator(), jl.FixedGain(-plant.gain(4))), "Flip the sign"),
        (lambda: jl.simulate(ROHRS, jl.FixedGain(np.zeros(4))), r"K0 has shape \(1, 4\)"),
        (lambda: jl.simulate(ROHRS, jl.AdaptiveLQG(8, K0, 1.0)), "8 lags, which is too few for a model of order 8"),
        (lambda: jl.simulate(ROHRS, jl.SelfTuning(jl.Basis.arx(3, 1, 4), K0)), "is for 3 outputs and 4 lags"),
        (lambda: jl.replay(ROHRS, jl.FixedGain(K0), np.ones((1, 9, 15)), np.ones((1, 9, 1))), r"\(runs, T, 3\)"),
        (lambda: jl.replay(jl.Plant(0, 1), jl.FixedGain(0), *[e := np.ones((1, 9, 1))] * 2, v=e), "v is the sensor"),
        (lambda: jl.Controller(jl.SelfTuning(ARX, K0)).act(np.ones(15)), "vector of 1 entries"),
        (lambda: jl.ChangingPlant([TWO, TWO.replace(C=TWO.C[:1], Q=1, sensor_cov=1)], [5]), "the same outputs"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
