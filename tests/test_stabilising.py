"""`Stabilising`: its certificate, what it hands over, and where it runs."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close
from scipy.linalg import solve_discrete_lyapunov

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.core.checks import paired
from jaxlqr.learners.stabilising.exploring import error_bound
from jaxlqr.runner.advice import advise
from scripts.studies import physical_plants

UP, ZERO, FULL = jl.Plant([[1.2, 0.5], [0, 1.1]], [[0], [1.0]]), np.zeros((1, 2)), jl.Basis.full(2, 1)
TUNING, KEEPING = jl.Stabilising(jl.SelfTuning(FULL, ZERO)), jl.Stabilising(jl.FixedGain(ZERO))
SEEDS = 200


def test_its_bound_holds_the_error_of_nearly_all_fits_and_is_not_idle():
    rng = np.random.default_rng(0)
    for steps in (20, 200):
        z, noise = rng.normal(size=(2000, steps, 3)), rng.normal(size=(2000, steps, 2)) @ [[1, 0.9], [0, 0.01]]
        error = np.linalg.solve(z.mT @ z, z.mT @ noise)
        left = noise - z @ error
        white = (
            np.linalg.inv(np.linalg.cholesky(left.mT @ left / (steps - 3))) @ error.mT @ np.linalg.cholesky(z.mT @ z)
        )
        with jl.enable_x64():
            shares = np.linalg.norm(white, 2, (1, 2)) / float(error_bound(2, 3, jnp.array(float(steps))))
        assert 0.5 < np.quantile(shares, 0.999) < 1


@pytest.mark.parametrize(
    "plant",
    [
        UP,
        UP.replace(B=2e4 * UP.B, R=1e-4, noise_cov=1e-4),
        UP.replace(B=1e-4 * UP.B),
        UP.replace(R=1e12),
        UP.replace(A=[[3, 1], [0, 0.5]], x0=[100, 0]),
        UP.replace(noise_cov=np.diag([0, 1e-12])),
        *(physical_plants.case(name).plant for name in ("pendulum_2", "reactor_1", "compressor_1")),
    ],
)
def test_it_certifies_a_stable_gain_and_the_learner_goes_on_to_the_best(plant):
    kept, tuned = (jl.simulate(plant, each, SEEDS, epochs=4) for each in (KEEPING, TUNING))
    assert np.isfinite(kept.records["certified_at"][:, -1]).all() and np.isfinite(kept.excess_cost[:, -1]).all()
    assert not tuned.aborted.any() and np.isfinite(tuned.excess_cost[:, -1]).all()
    assert np.median(tuned.excess_cost[:, -1]) < max(np.median(kept.excess_cost[:, -1]) / 2, 1e-3 * plant.optimal_cost)


def test_its_first_fit_keeps_its_digits_where_the_first_gain_is_not_zero():
    """Only the probes tell that gain's input from the states."""
    learner, nudged = jl.Stabilising(jl.FixedGain(UP.K)), UP.replace(B=UP.B * (1 + 1e-15))
    first, second = (jl.simulate(plant, learner, SEEDS, epochs=4).gains[:, -1] for plant in (UP, nudged))
    assert np.median(abs(first - second)) < 1e-9


@pytest.mark.parametrize(
    ("plant", "learner", "later_B"),
    [
        (jl.ChangingPlant([UP, UP.replace(B=-UP.B)], [150]), jl.Restarting(KEEPING), -UP.B),
        (jl.NonlinearPlant(lambda x, u, _: UP.A @ x + UP.B @ u, 2, 1), KEEPING, UP.B),
    ],
)
def test_the_optimal_cost_to_go_denoises_the_exploring_and_the_gains_own_what_follows(plant, learner, later_B):
    run = jl.simulate(plant, learner, 1, epoch_ends=np.arange(1, 257), trajectory=True)
    exploring = np.append(True, np.isnan(run.records["certified_at"][0, :-1]))
    assert not exploring[[140, -1]].any() and exploring[150:].any() == isinstance(learner, jl.Restarting)
    luck, x = [], run.states[0]
    for t, (u, K) in enumerate(zip(run.inputs[0], run.gains[0], strict=True)):
        B, P = UP.B if t < 150 else later_B, UP.P  # which the sign of B does not change
        if not exploring[t] and abs(np.linalg.eigvals(UP.A + B @ K)).max() < 1:
            P = solve_discrete_lyapunov((UP.A + B @ K).T, UP.Q + K.T @ UP.R @ K)
        mean = UP.A @ x[t] + B @ u
        luck.append((x[t + 1] - mean) @ P @ (x[t + 1] + mean) - np.trace(P))
    np.testing.assert_allclose(run.regret[0] - run.denoised_regret[0], np.cumsum(luck), rtol=1e-6)


def test_the_gain_holds_the_models_at_the_edge_of_what_the_data_allow():
    run = jl.simulate(UP, KEEPING, 4, horizon=200, trajectory=True)
    rng = np.random.default_rng(0)
    for at, x, u in zip(run.records["certified_at"][:, -1].astype(int), run.states, run.inputs, strict=True):
        z, y, gain = np.hstack([x[:at], u[:at]]), x[1 : at + 1], np.linalg.lstsq(x[at:-1], u[at:])[0].T
        model = np.linalg.lstsq(z, y)[0].T
        left = np.linalg.cholesky((y - z @ model.T).T @ (y - z @ model.T) / (at - 3))
        right = float(error_bound(2, 3, float(at))) * np.linalg.inv(np.linalg.cholesky(z.T @ z))
        edge = model + left @ np.linalg.qr(rng.normal(size=(1000, 3, 2)))[0].mT @ right
        assert abs(np.linalg.eigvals(edge @ np.vstack([np.eye(2), gain]))).max() < 1


class Listening(jl.Learner):
    """Records what it is told."""

    def init(self, epoch):
        return jnp.zeros(4), jl.Policy(self.K0)

    def update(self, state, statistics, epoch, key):
        told = jnp.array([epoch.index, epoch.start, epoch.end], float)
        return jnp.append(told, state[3] + statistics.steps), jl.Policy(self.K0)

    def record(self, state):
        return {"told": state}


@pytest.mark.parametrize(
    ("trigger", "epoch"), [(None, [3, 256, 512]), (jl.triggers.at([5, 300, 1000]), [2, 300, 1000])]
)
def test_the_learner_gets_every_step_once_and_its_own_epochs_from_the_handover(trigger, epoch):
    run = jl.simulate(UP, jl.Stabilising(Listening(ZERO, trigger=trigger)), 8, 64, 4)
    for at, told in zip(run.records["certified_at"][:, -1], run.records["told"][:, -1], strict=True):
        assert told.tolist() == [*epoch, at + epoch[1]]


def test_it_runs_a_live_plant():
    controller, x, rng = jl.Controller(TUNING, first_epoch=256), np.zeros(2), np.random.default_rng(0)
    for _ in range(3000):
        x = UP.A @ x + UP.B @ controller.act(x) + rng.normal(size=2)
    assert controller.records["certified_at"] < 200 and UP.cost(controller.gain) < 1.02 * UP.optimal_cost


def test_it_leaps_and_a_longer_run_begins_as_a_shorter_one():
    short, long = (jl.simulate(UP, TUNING, SEEDS, epochs=epochs, method="leap") for epochs in (4, 16))
    assert_close(long.regret[:, :4], short.regret)
    warm = jl.simulate(UP, jl.SelfTuning(FULL, UP.replace(R=30).K), SEEDS, epochs=16, method="leap")
    assert long.leapt[:, -1].all() and long.excess_cost[:, -1].mean() < 2 * warm.excess_cost[:, -1].mean()


def test_under_restarting_it_finds_a_gain_for_each_plant():
    flipped = jl.ChangingPlant([UP, UP.replace(B=-UP.B)], [3000])
    run = jl.simulate(flipped, jl.Restarting(KEEPING), 20, epochs=4)
    assert not run.aborted.any() and (run.records["restarts"][:, -1] >= 1).all()
    assert np.isfinite(flipped.plants[1].cost(run.gains[:, -1])).all()


def test_it_stabilises_from_outputs():
    plant = jl.OutputPlant([[1.05, 0.3], [0, 0.7]], [0.3, 1], [1, 0], sensor_cov=0.1)
    run = jl.simulate(plant, jl.Stabilising(jl.FixedGain(np.zeros((1, 7)))), 20, epochs=3)
    assert np.isfinite(run.records["certified_at"][:, -1]).all() and np.isfinite(run.excess_cost[:, -1]).all()


def test_a_gain_bound_is_kept_and_an_abort_ends_the_run():
    run = jl.simulate(UP, jl.Stabilising(jl.FixedGain(ZERO, state_bound=1e4, gain_bound=1e-3)), SEEDS, epochs=4)
    assert (run.status == jl.Status.STATE_BOUND).all() and np.isinf(run.regret).all()


def test_what_it_refuses_and_what_points_to_it():
    cold = jl.protocols.cold_start(jl.SelfTuning(FULL, ZERO))
    for learner in (cold, jl.Restarting(cold), jl.FixedGain(ZERO)):
        with pytest.raises(ValueError, match=r"jaxlqr\.Stabilising"):
            jl.simulate(UP, learner, 1)
    for learner in (jl.Restarting(cold), TUNING):
        with pytest.raises(ValueError, match=r"Restarting\(Stabilising"):
            jl.Stabilising(learner)


def test_a_warm_up_lets_self_tuning_start_cold_and_exploration_within_is_warned_of():
    warmed = jl.protocols.cold_start(jl.protocols.warm_up(jl.SelfTuning(FULL, ZERO), 99))
    assert paired(UP, warmed, 1)[1] is warmed
    with pytest.warns(UserWarning, match="exploration costs"):
        advise([(UP.replace(noise_cov=1e-6), jl.Stabilising(jl.Hedged(FULL, ZERO)))], 1024, 2)


def test_an_experiment_file_can_ask_for_it(tmp_path):
    (path := tmp_path / "cold.toml").write_text(
        '[plant]\nA = 1.5\nB = 1\n[learners.cold]\nkind = "robust"\nradius = 3\nK0 = 0\nbasis = "full"\n'
        "stabilising = true\n[run]\nseeds = 4\nepochs = 2\n"
    )
    assert not main(["run", str(path), "--out", str(tmp_path / "store")])
    assert (jl.load(tmp_path / "store")["record_certified_at"] < 100).all()
