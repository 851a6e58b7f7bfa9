"""Triggers and protocols, against a plain NumPy loop on the same noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from reference import assert_close, fit, noise_for, rig_numbers, standard_error

import jaxlqr as jl
from jaxlqr.cli import main

RIG, UAV = jl.Plant(**rig_numbers()), jl.field.protocol(1)
RIG_GAIN, SCALAR = RIG.replace(R=100 * RIG.R).K, jl.Plant(1.2, 1.0)


def loop(plant, learner, w, g, is_due, variance=0.0):
    """IR-LQR, or with no bonus certainty equivalence. `is_due` sees the growth of log det, the wait, and x."""
    (dx, du), Phi, H = plant.B.shape, learner.basis.matrix, scipy.linalg.block_diag(plant.Q, plant.R)
    V, K, x, zs, xs, updates, aborted = learner.ridge * np.eye(dx + du), learner.K0, plant.x0, [], [], [0], False

    def log_det():
        return np.linalg.slogdet(Phi.T @ np.kron(V, np.eye(dx)) @ Phi)[1] / dx

    reference = log_det()
    for t in range(len(w)):
        aborted = aborted or np.linalg.norm(x) >= learner.state_bound
        zs.append(z := np.append(x, learner.K0 @ x if aborted else K @ x + variance**0.5 * g[t]))
        xs.append(x := plant.model @ z + w[t])
        V = V + np.outer(z, z)
        if not aborted and is_due(log_det() - reference, t + 1 - updates[-1], x):
            reference, updates = log_det(), [*updates, t + 1]
            model = fit(learner.basis, np.array(zs), np.array(xs), learner.ridge, learner.prior)[1]
            g1, g2 = getattr(learner, "bonus", (0, 0))
            reward = (g1 + g2 * np.linalg.norm(V, 2) ** 0.5) * np.linalg.inv(V)
            if np.linalg.norm(reward, 2) < 0.95 * np.linalg.eigvalsh(H)[0]:
                C, A, B = H - (reward + reward.T) / 2, model[:, :dx], model[:, dx:]
                P = scipy.linalg.solve_discrete_are(A, B, C[:dx, :dx], C[dx:, dx:], s=C[:dx, dx:])
                K = -np.linalg.solve(C[dx:, dx:] + B.T @ P @ B, B.T @ P @ A + C[dx:, :dx])
    zs = np.array(zs)
    return zs[:, dx:], np.cumsum(np.sum(zs @ H * zs, axis=1) - plant.optimal_cost), np.array(updates[1:]), aborted


def assert_replays(plant, learner, is_due, variance=0.0, steps=120):
    w, g = noise_for(plant, 6, steps)
    result = jl.replay(plant, learner, w, g, 25, checkpoints=[7, 33])
    for i in range(len(w)):
        inputs, regret, updates, aborted = loop(plant, learner, w[i], g[i], is_due, variance)
        assert_close(result.inputs[i] / abs(inputs).max(0), inputs / abs(inputs).max(0), 1e-6)
        assert_close(result.regret[i], regret[result.times - 1], 1e-6)
        assert result.records["updates"][i].tolist() == [(updates <= end).sum() for end in result.epoch_ends]
        assert result.aborted[i] == aborted
    return result, w, g


@pytest.mark.parametrize(("dwell", "most", "bound"), [(0, None, np.inf), (5, 12, np.inf), (0, None, 1.3)])
def test_the_determinant_rule(dwell, most, bound):
    trigger = jl.triggers.determinant(2, dwell, most)
    learner = jl.IntrinsicReward(UAV.basis, UAV.K0, 0.0, bound, ridge=5, prior=UAV.prior, trigger=trigger)

    def is_due(growth, since, x):
        return (growth > np.log(2) and since >= dwell) or since == most

    result, *_ = assert_replays(UAV.plant, learner, is_due)
    assert result.aborted.any() == np.isfinite(bound)


def test_a_smaller_basis_in_bad_units_and_a_live_controller():
    basis = jl.Basis.known_A(RIG.A, 2)
    learner = jl.RidgeLearner(basis, RIG_GAIN, ridge=1e-4, prior=RIG.model, trigger=jl.triggers.determinant(1.5))
    result, w, _ = assert_replays(RIG, learner, lambda growth, *_: growth > np.log(1.5))
    controller, x = jl.Controller(learner, RIG.Q, RIG.R), RIG.x0
    for expected, shock in zip(result.inputs[0], w[0], strict=True):
        np.testing.assert_allclose(u := controller.act(x), expected, rtol=1e-6)
        x = RIG.model @ np.append(x, u) + shock


class WhenFar(jl.triggers.Trigger):
    def init(self, learner):
        return jnp.zeros(())

    def observe(self, state, x, u, following):
        return following @ following

    def is_due(self, state, time, since):
        return state > 2


@pytest.mark.parametrize(
    ("trigger", "is_due"),
    [
        pytest.param(WhenFar(), lambda growth, since, x: x @ x > 2, id="own"),
        pytest.param(jl.triggers.periodic(7), lambda growth, since, x: since == 7, id="periodic"),
        pytest.param(jl.triggers.every_step(), lambda *_: True, id="every step"),
    ],
)
def test_other_triggers(trigger, is_due):
    learner = jl.RidgeLearner(jl.Basis.full(1, 1), -0.7, 0.3, prior=[[1.1, 0.9]], trigger=trigger)
    _, w, _ = assert_replays(SCALAR, learner, is_due, 0.3)
    learner = jl.RidgeLearner(jl.Basis.full(1, 1), -0.7, prior=[[1.1, 0.9]], trigger=trigger)
    controller, x = jl.Controller(learner), SCALAR.x0
    for expected, shock in zip(loop(SCALAR, learner, w[0], 0 * w[0], is_due)[0], w[0], strict=True):
        np.testing.assert_allclose(u := controller.act(x), expected, rtol=1e-7)
        x = 1.2 * x + u + shock


def test_a_trigger_at_the_epochs_ends_changes_nothing_in_simulate_or_rollout(x64):
    def learner(**trigger):
        return jl.CertaintyEquivalent(jl.Basis.full(1, 1), -0.7, jl.exploration.geometric(), 4.5, **trigger)

    timed, options = learner(trigger=jl.triggers.at([30, 60, 100])), {"first_epoch": 30, "horizon": 100}
    plain, triggered = (jl.simulate(SCALAR, each, 64, **options) for each in (learner(), timed))
    rolled = jax.jit(jax.vmap(lambda seed: jl.rollout(SCALAR, timed, seed, **options)))(np.arange(64))
    assert plain.times.tolist() == [30, 60, 100] and 0 < plain.aborted.sum() < 64
    for name in ("regret", "denoised_regret", "gains", "excess_cost", "estimation_error", "status", "abort_time"):
        assert_close(getattr(triggered, name), getattr(plain, name), name=name)
        assert_close(getattr(rolled, name), getattr(plain, name), 1e-5, name)


class Counting(jl.Learner):
    """Keeps K0, and records the data that it has seen."""

    def init(self, epoch):
        return jnp.zeros(2), jl.Policy(self.K0)

    def update(self, state, statistics, epoch, key):
        return state + jnp.array([statistics.steps, statistics.G[0, 0]]), jl.Policy(self.K0)

    def record(self, state):
        return {"steps": state[0], "squares": state[1]}


def test_a_warm_up_gives_data_and_costs_nothing():
    warm = jl.simulate(SCALAR, jl.protocols.warm_up(Counting(-0.7), 50, 3.0), 512, 20, 2, trajectory=True)
    x = warm.states[..., 0]
    assert (x[:, 0] == 0).all() and (warm.records["steps"] == [70, 90]).all()
    assert_close(warm.regret[:, -1], np.sum(1.49 * x[:, :-1] ** 2 - SCALAR.optimal_cost, axis=1))
    squares = warm.records["squares"][:, 0] - np.sum(x[:, :20] ** 2, axis=1)
    assert abs(squares.mean() - np.sum(4 * (1 - 0.25 ** np.arange(50)) / 0.75)) < 4 * standard_error(squares)


def test_a_cold_start_has_no_gain_to_fall_back_on():
    w, g = noise_for(SCALAR, 6, 40)
    with pytest.raises(ValueError, match="Stabilising"):
        jl.replay(SCALAR, jl.FixedGain(0.0), w, g, 10)
    result = jl.replay(SCALAR, jl.protocols.cold_start(jl.FixedGain(0.0, state_bound=300)), w, g, 10)
    x = np.zeros((6, 41))
    for t in range(40):
        x[:, t + 1] = 1.2 * x[:, t] + w[:, t, 0]
    regret = np.cumsum(x**2 - SCALAR.optimal_cost, axis=1)[:, result.times - 1]
    ended = np.maximum.accumulate(abs(x) >= 300, axis=1)[:, result.times - 1]
    noise = np.cumsum(SCALAR.P * (x[:, 1:] ** 2 - (1.2 * x[:, :-1]) ** 2 - 1), axis=1)[:, result.times - 1]
    assert ended.any() and (result.aborted == ended[:, -1]).all() and result.unstable.all()
    assert_close(result.regret, np.where(ended, np.inf, regret))
    assert_close(result.denoised_regret, np.where(ended, np.inf, regret - noise))


def test_what_is_refused():
    learner = jl.RidgeLearner(jl.Basis.full(1, 1), -0.7, trigger=jl.triggers.determinant())
    for call, message in [
        (lambda: jl.simulate(SCALAR, learner, 4, method="leap"), "trigger"),
        (lambda: jl.Controller(jl.protocols.warm_up(learner, 5)), "warm-up"),
        (lambda: jl.triggers.determinant(0.5), "at least 1"),
        (lambda: jl.triggers.determinant(dwell=5, max_dwell=3), "max_dwell"),
        (lambda: jl.triggers.at([5, 5]), "increase"),
        (lambda: jl.RidgeLearner(jl.Basis.full(1, 1), -0.7, trigger="determinant"), "triggers.determinant"),
        (lambda: jl.field.run(UAV, rivals=["IRLQR"]), "IR-LQR"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_protocol_1_gives_the_medians_of_an_independent_trial():
    data = jl.field.run(UAV, {"twin": UAV.learners["IR-LQR"]}, rivals=["IR-LQR", "CE with noise"])
    rows = jl.field.table(UAV, data)
    for name, theirs in (("IR-LQR", 13.11), ("CE with noise", 16.30)):
        row = rows.loc[name]
        error = 2**0.5 * (row["median_high"] - row["median_low"]) / (2 * 1.96)  # theirs had 2000 seeds too
        assert abs(row["median"] - theirs) < 3 * error
    assert rows.index[-1] == "CE with noise"
    assert rows["median_ties"].to_dict() == {"IR-LQR": ("twin",), "twin": ("IR-LQR",), "CE with noise": ()}
    assert "cannot tell it from" in jl.field.report(UAV, rows)


EXPERIMENT = """
run = {seeds = 8, first_epoch = 20, horizon = 50}
plant = {A = 1.2, B = 1}
all_learners = {basis = "full", K0 = "prior", prior = [[1.1, 0.9]], radius = {noise = 1, bound = 2, scale = 0.1}}
[learners.mine]
kind = "KIND"
trigger = {rule = "determinant", dwell = 3}
warm_up = 10
"""


@pytest.mark.parametrize(
    "kind", ["ridge", "intrinsic_reward", "ofulq", "stabl", "rbmle", "oslo", "laglq", "policy_gradient"]
)
def test_experiment_files_name_each_learner(kind, tmp_path):
    (path := tmp_path / "field.toml").write_text(EXPERIMENT.replace("KIND", kind))
    assert main(["run", str(path), "--dry-run"]) == 0


def test_an_experiment_file_stores_what_simulate_gives(tmp_path):
    (path := tmp_path / "field.toml").write_text(EXPERIMENT.replace("KIND", "ofulq"))
    for seeds in ("4", "8"):
        assert main(["run", str(path), "--out", str(tmp_path / "store"), "--seeds", seeds]) == 0
    options = {"prior": [[1.1, 0.9]], "radius": jl.Radius(1, 2, scale=0.1), "trigger": jl.triggers.determinant(dwell=3)}
    learner = jl.OFULQ(jl.Basis.full(1, 1), jl.protocols.prior_gain([[1.1, 0.9]]), **options)
    expected, stored = (
        jl.simulate(SCALAR, jl.protocols.warm_up(learner, 10), 8, 20, horizon=50),
        jl.load(tmp_path / "store"),
    )
    assert_close(stored["regret"][0], expected.regret)
    assert_close(stored["record_updates"][0], expected.records["updates"])
