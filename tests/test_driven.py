"""Plants that a signal drives, against plain loops and the backward recursion."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from reference import assert_close, noise_for, rig_numbers, standard_error

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.experiments.experiment import Experiment
from jaxlqr.loop import walk

RIG = jl.Plant(**rig_numbers())
UNITS = np.sqrt(np.diag(RIG.noise_cov))
PLANT = jl.Plant([[1, 0.2], [0, 0.9]], [0, 0.5], noise_cov=0.1)


def chirp(t, size):
    return size * jnp.cos(0.001 * t.astype(float) ** 2)


def feedforward(plant, signal):
    """What the best controller that knows the signal adds to K* x, by the recursion backward in time."""
    q, inputs = np.zeros(plant.dx), []
    for d in signal[::-1]:
        pull = plant.P @ d + q
        inputs.append(-np.linalg.solve(plant.R + plant.B.T @ plant.P @ plant.B, plant.B.T @ pull))
        q = (plant.A + plant.B @ plant.K).T @ pull
    return np.array(inputs[::-1])


def costs_of(plant, pushes, K, added=None):
    x, costs = plant.x0, []
    for t, push in enumerate(pushes):
        u = K @ x + (0 if added is None else added[t])
        costs.append(x @ plant.Q @ x + u @ plant.R @ u)
        x = plant.A @ x + plant.B @ u + push
    return np.array(costs)


def best_cost(plant, signal):
    return costs_of(plant, signal, plant.K, feedforward(plant, signal)).sum()


class Foreseeing(jl.StepLearner):
    def __init__(self, K, added):
        super().__init__(K)
        self.added = added

    def start(self, Q, R):
        return jnp.zeros((), int)

    def act(self, t, x, noise):
        return self.K0 @ x + self.added[t]

    def observe(self, t, x, u, following):
        return t + 1


@pytest.mark.parametrize("kind", ["function", "recording"])
def test_regret_at_each_time_is_against_the_backward_recursion(kind):
    signal = np.cos(0.001 * np.arange(200) ** 2)[:, None] * UNITS
    plant = jl.DrivenPlant(RIG, chirp, UNITS) if kind == "function" else jl.DrivenPlant(RIG, signal)
    K, (w, g) = RIG.replace(R=5 * RIG.R).K, noise_for(RIG, 2, 200)
    result = jl.replay(plant, jl.FixedGain(K), w, g, 64, checkpoints=[1, 2, 7])
    best = [best_cost(RIG, signal[:T]) + T * RIG.optimal_cost for T in result.times]
    assert_close(result.regret, [costs_of(RIG, signal + each, K).cumsum()[result.times - 1] - best for each in w])
    assert_close(plant.signal_over(200) / UNITS, signal / UNITS)


def test_the_best_controller_has_no_regret_and_denoising_takes_out_the_signals_share_of_the_noise():
    signal = jl.signals.sinusoid([1, 2], 25)
    oracle = Foreseeing(PLANT.K, feedforward(PLANT, jl.DrivenPlant(PLANT, signal).signal_over(2000)))
    quiet = jl.DrivenPlant(PLANT.replace(noise_cov=0, x0=[3, 1]), signal)
    assert abs(jl.simulate(quiet, oracle, 1, horizon=2000).regret[0, -1]) < 1e-8
    result = jl.simulate(jl.DrivenPlant(PLANT, signal), oracle, 256, horizon=2000)
    realised, denoised = result.regret[:, -1], result.denoised_regret[:, -1]
    assert abs(np.mean(realised - denoised)) < 4 * standard_error(realised - denoised)
    assert denoised.std() < realised.std() / 10
    # As for K* without a signal, what is left is the cost-to-go of the last state's scatter.
    plain = jl.simulate(PLANT, jl.FixedGain(PLANT.K), 256, horizon=2000).denoised_regret[:, -1]
    assert abs(np.mean(denoised - plain)) < 4 * standard_error(denoised - plain)


def test_denoising_follows_the_gain_and_keeps_the_mean_when_runs_learn_and_abort():
    plant = jl.DrivenPlant(PLANT, jl.signals.step([1, 2]))
    fixed = jl.simulate(plant, jl.best_fixed_gain(plant, 2000), 64, horizon=2000)
    assert fixed.denoised_regret[:, -1].std() < fixed.regret[:, -1].std() / 5
    learner = jl.CertaintyEquivalent(
        jl.Basis.full(2, 1), PLANT.K, 1.0, [4, 4], trigger=jl.triggers.determinant(dwell=10)
    )
    result = jl.simulate(jl.DrivenPlant(PLANT, jl.signals.sinusoid([0.1, 0.3], 25)), learner, 2000, 32, 4)
    assert 0.1 < result.aborted.mean() < 0.9
    gaps = (result.regret - result.denoised_regret)[:, -1]
    assert abs(gaps.mean()) < 4 * standard_error(gaps)


def test_from_rest_a_signal_of_zero_changes_nothing_on_any_kind_of_plant():
    learner, zero = jl.CertaintyEquivalent(jl.Basis.full(2, 1), PLANT.K, 0.3), jl.signals.step([0, 0])
    bent = jl.NonlinearPlant(lambda x, u, _: PLANT.A @ jnp.tanh(x) + PLANT.B @ u, 2, 1, noise_cov=0.1, sensor_cov=0.01)
    for plant in (PLANT, bent, jl.ChangingPlant([PLANT, PLANT.replace(B=0.8 * PLANT.B)], [100])):
        plain, driven = (jl.simulate(each, learner, 3, 64, 3) for each in (plant, jl.DrivenPlant(plant, zero)))
        for name in ("regret", "denoised_regret", "gains"):
            assert_close(getattr(driven, name), getattr(plain, name), 1e-7)


def test_after_a_switch_regret_is_against_the_best_controller_of_the_new_plant():
    later, signal = PLANT.replace(B=0.5 * PLANT.B, noise_cov=0), jl.signals.sinusoid([1, 2], 25)
    changing = jl.ChangingPlant([PLANT.replace(noise_cov=0), later], [130])
    runs = (jl.simulate(jl.DrivenPlant(each, signal), jl.FixedGain(later.K), 1, 512, 2) for each in (changing, later))
    assert_close(*(np.diff(run.regret) for run in runs))


def test_a_reference_makes_the_state_the_error():
    path = np.c_[np.sin(np.arange(51) / 5), np.zeros(51)]
    quiet = PLANT.replace(noise_cov=0, x0=-path[0])
    function = jl.signals.reference(quiet, jl.signals.sinusoid([1, 0], 10 * np.pi))
    for signal in (jl.signals.reference(quiet, path), function):
        run = jl.simulate(jl.DrivenPlant(quiet, signal), jl.FixedGain(PLANT.K), 1, horizon=50, trajectory=True)
        x = run.states[0] + path
        assert_close(x[1:], x[:-1] @ PLANT.A.T + run.inputs[0] @ PLANT.B.T)
    with pytest.raises(ValueError, match="lasts for 50 steps, but 51 are needed"):
        jl.simulate(jl.DrivenPlant(quiet, jl.signals.reference(quiet, path)), jl.FixedGain(PLANT.K), horizon=51)


@pytest.mark.parametrize("generated", [False, True])
def test_gradients_reach_the_signal_and_the_plant(generated, x64, monkeypatch):
    monkeypatch.setattr(walk, "WORTH_A_BUILD", 1 if generated else 2**30)

    def regret(numbers):
        plant = jl.DrivenPlant(
            PLANT.replace(B=numbers[3] * PLANT.B), jl.signals.sinusoid([0.5, 1], numbers[0], [numbers[1], 0])
        )
        learner = jl.GPC(PLANT, PLANT.K, 2, numbers[2])
        return jl.rollout(jl.DrivenPlant(plant, chirp, numbers[1] * np.ones(2)), learner, 0, 64, 2).denoised_regret[-1]

    at, both = np.array([25, 0.3, 1e-3, 1.1]), jax.jit(jax.value_and_grad(regret))
    differences = [(both(at + h)[0] - both(at - h)[0]) / (2 * h.sum()) for h in 1e-6 * np.diag(at)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-5)


@pytest.mark.parametrize("noise", [0, 1])
def test_the_best_fixed_gain_against_a_plain_search(noise):
    linear, signal = PLANT.replace(noise_cov=0.1 * noise, x0=[1, 0]), jl.signals.sinusoid([1, 0.5], 15)
    plant = jl.DrivenPlant(linear, signal)

    def cost(K):
        stable = abs(np.linalg.eigvals(linear.A + linear.B @ K[None])).max() < 1
        return 100 * linear.cost(K) + costs_of(linear, values, K[None]).sum() if stable else np.inf

    values = plant.signal_over(100)
    expected = scipy.optimize.minimize(cost, linear.K[0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    np.testing.assert_allclose(jl.best_fixed_gain(plant, 100).K0[0], expected.x, rtol=1e-4)
    assert expected.fun < 0.9 * cost(linear.K[0])


def test_the_best_fixed_gain_is_the_same_in_any_units():
    states, inputs = np.array([1e-3, 1, 1e3]), np.array([1e-2, 10])
    A, B = RIG.A * states / states[:, None], RIG.B * inputs / states[:, None]
    plain = jl.Plant(A, B, noise_cov=RIG.noise_cov / np.outer(states, states), x0=RIG.x0 / states)
    found = [
        jl.best_fixed_gain(jl.DrivenPlant(*each), 300).K0
        for each in ((RIG, jl.signals.step(states)), (plain, np.ones((300, 3))))
    ]
    assert_close(found[0] * states / inputs[:, None], found[1], 1e-5)


def test_a_signal_that_gives_nan_ends_the_run():
    plant = jl.DrivenPlant(PLANT, lambda t, _: jnp.sqrt(20.0 - t.astype(float)) * jnp.ones(2))
    result = jl.simulate(plant, jl.FixedGain(PLANT.K), 1, 16, 3)
    assert (result.status[0], result.abort_time[0]) == (jl.Status.UNDEFINED, 22)
    assert np.isfinite(result.regret[0]).tolist() == [True, False, False]


def test_a_store_opens_and_notices_another_signal(tmp_path):
    def sweep(function):
        def build(size):
            return jl.DrivenPlant(jl.DrivenPlant(PLANT, np.ones((64, 2))), function, size), jl.FixedGain(
                PLANT.K, [9, 50]
            )

        return jl.sweep(build, {"size": [0.1, 1.0]}, 4, 16, 3, out=tmp_path)

    assert sweep(lambda t, size: size * jnp.ones(2) * (t == 5).astype(float)).identical(jl.load(tmp_path))
    with pytest.raises(ValueError, match="the plant's signal"):
        sweep(lambda t, size: size * jnp.ones(2) * (t == 500).astype(float))


def driven_store(folder, seeds):
    plant = jl.DrivenPlant(jl.DrivenPlant(PLANT, np.ones((32, 2))), jl.signals.sinusoid([1, 0], 9))
    return jl.sweep(lambda: (plant, jl.GPC(PLANT, PLANT.K, 2, state_bound=[30, np.inf])), {}, seeds, 16, 2, folder)


def test_a_store_of_format_8_opens_and_extends(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "data" / "store-format-8", tmp_path / "old")
    xr.testing.assert_allclose(jl.load(store), driven_store(None, 3), rtol=1e-4)
    xr.testing.assert_allclose(driven_store(store, 5), driven_store(None, 5), rtol=1e-4)


def test_a_long_recording_takes_the_jax_body_and_says_so():
    assert "recording" in jl.which_kernels(jl.DrivenPlant(PLANT, np.ones((2**17, 2))), jl.FixedGain(PLANT.K))["steps"]
    assert jl.which_kernels(jl.DrivenPlant(PLANT, chirp, np.ones(2)), jl.FixedGain(PLANT.K))["steps"] == "generated C++"
    found = jl.diagnose(jl.DrivenPlant(PLANT, chirp, np.ones(2)), jl.FixedGain(PLANT.K))
    assert (found.regime, found.plant_used) == ("unknown", "the plant without its signal")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jl.DrivenPlant(PLANT, jl.signals.step(1)), r"of shape \(2,\), but gives \(1,\)"),
        (lambda: jl.DrivenPlant(PLANT, np.ones((2, 100))), r"but gives \(100,\)"),
        (lambda: jl.DrivenPlant(PLANT, lambda t: t), r"signal\(t, params\) fails for a whole number t"),
        (lambda: jl.DrivenPlant(PLANT, lambda t, _: np.sin(t)), "jax.numpy"),
        (lambda: jl.DrivenPlant(PLANT, [[1, np.nan]]), "signal"),
        (lambda: jl.ChangingPlant([jl.DrivenPlant(PLANT, np.ones((2, 2)))], []), "as a whole"),
        (lambda: jl.signals.reference(jl.plants.true_cartpole(), np.ones((3, 4))), "needs a linear Plant"),
        (lambda: jl.DrivenPlant(PLANT, jl.signals.reference(PLANT, [1, 2])), "path must give"),
        (lambda: jl.signals.sinusoid([1, 1], 0), "period"),
        (lambda: jl.DrivenPlant(PLANT, jl.signals.step([1, 1]), 3.0), "takes no params"),
        (
            lambda: jl.DrivenPlant(PLANT, jl.signals.reference(PLANT, np.ones((3, 2)))).replace(A=PLANT.A / 2),
            "another plant",
        ),
        (lambda: jl.best_fixed_gain(PLANT, 10), "needs a DrivenPlant"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


FILE = """
[run]
seeds = 2
horizon = 20
[plant]
A = [[1, 0.2], [0, 0.9]]
B = [0, 0.5]
delay = 1
signal = [
    { kind = "step", size = [0, "$load"], at = 3 },
    { kind = "recording", values = "gusts.csv" },
    { kind = "reference", path = { kind = "sinusoid", amplitude = [1, 0], period = 8 } },
]
[all_learners]
K0 = "optimal"
state_bound = [100, inf]
[learners.hindsight]
kind = "fixed_gain"
K0 = "hindsight"
[learners.gpc]
kind = "gpc"
memory = 2
[learners.regulator]
kind = "self_tuning_regulator"
basis = "full"
exploration = 0.1
[learners.minimax]
kind = "minimax"
models = [[[1, 0.2, 0], [0, 0.9, 0.5]], [[1, 0.2, 0], [0, 0.9, 1]]]
gamma = 100
[grid]
load = [2.0]
"""


def test_an_experiment_file_has_the_signals_and_the_learners(tmp_path):
    gusts = np.arange(40.0).reshape(20, 2) / 100
    np.savetxt(tmp_path / "gusts.csv", gusts, delimiter=",")
    (path := tmp_path / "driven.toml").write_text(FILE)
    points = Experiment(path).job().grid.points
    r = np.c_[np.sin(np.pi / 4 * np.arange(21)), np.zeros(21)]
    expected = gusts + np.outer(np.arange(20) >= 3, [0, 2]) + r[:-1] @ PLANT.A.T - r[1:]
    assert_close(points[0][0].signal_over(20), np.c_[expected, np.zeros(20)])
    assert [type(learner) for _, learner in points] == [jl.FixedGain, jl.GPC, jl.SelfTuningRegulator, jl.Minimax]
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 0
    assert np.isfinite(jl.load(tmp_path / "out")["regret"]).all()
