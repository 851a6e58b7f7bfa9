"""The built-in learners that act at every step, against plain loops on the same noise and known figures."""

import json
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_close, noise_for, rig_numbers

import jaxlqr as jl

PLANT = jl.Plant(
    [[0.9, 0.3, 0], [0, 0.8, 0.2], [0.1, 0, 1]], [[0, 0.2], [1, 0], [0, 0.5]], R=np.diag([1, 2]), noise_cov=0.2
)
K0 = PLANT.replace(R=10).K
STEPS = 120
RANTZER = [jl.Plant([[2, -1, 1], [1, 0, 0], [0, 0, 0]], [0, 0, sign]) for sign in (1, -1)]


def replayed(plant, learner):
    w, g = noise_for(plant, 1, STEPS)
    run = jl.replay(plant, learner, w, g, STEPS)
    return run, w[0], g[0]


@pytest.mark.parametrize("options", [{}, {"decay": 0.5, "weight_bound": 0.05}])
def test_gpc_against_a_plain_loop(options):
    """The gradient is written out, by running the replay backward."""
    m, rate, (A, B, Q, R) = 4, 0.01, (PLANT.A, PLANT.B, PLANT.Q, PLANT.R)
    run, w, _ = replayed(PLANT, jl.GPC(PLANT, K0, m, rate, **options))

    def noise(s):
        return w[s] if s >= 0 else np.zeros(3)

    def before(s):
        return np.concatenate([noise(s - i) for i in range(1, m + 1)])

    x, N, sizes = np.zeros(3), np.zeros((2, 3 * m)), []
    for t in range(STEPS):
        assert_close(run.inputs[0, t], u := K0 @ x + N @ before(t))
        x, y = A @ x + B @ u + w[t], np.zeros(3)
        for s in range(t - m + 1, t + 1):
            y = (A + B @ K0) @ y + B @ N @ before(s) + noise(s)
        v = K0 @ y + N @ before(t + 1)
        slope, pull = 2 * np.outer(R @ v, before(t + 1)), 2 * (Q @ y + K0.T @ R @ v)
        for s in range(t, t - m, -1):
            slope, pull = slope + np.outer(B.T @ pull, before(s)), (A + B @ K0).T @ pull
        N = N - rate / (t + 1) ** options.get("decay", 0) * slope
        sizes.append(np.linalg.norm(N))
        N = N / max(1, sizes[-1] / options.get("weight_bound", np.inf))
    assert max(sizes) > 0.05
    assert_close(run.records["weights"][0, -1], N)


@pytest.mark.parametrize(("memory", "cost"), [(0, 14.734), (3, 3.637), (10, 1.752)])
def test_gpc_on_a_double_integrator_under_a_sinusoid(memory, cost):
    linear = jl.Plant([[1, 1], [0, 1]], [0, 1], noise_cov=0)
    learner = jl.GPC(linear.model, linear.K, memory) if memory else jl.FixedGain(linear.K)
    plant = jl.DrivenPlant(linear, lambda t, _: jnp.sin(t.astype(float) / (2 * np.pi)) * jnp.ones(2))
    run = jl.simulate(plant, learner, 1, horizon=500, trajectory=True)
    assert (np.sum(run.states[0, :-1] ** 2) + np.sum(run.inputs**2)) / 500 == pytest.approx(cost, abs=5e-4)


BASES = {
    "full": jl.Basis.full(3, 2),
    "columns": jl.Basis.known_B(PLANT.B),
    "entries": jl.Basis.from_mask(PLANT.model != 0),
    "dense and weighted": jl.Basis.from_matrices([PLANT.model, np.eye(3, 5)], np.eye(3, 5, 1) / 9).weighted(
        np.eye(3) + 1
    ),
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("forgetting", [None, 0.95])
def test_the_regulator_against_batch_least_squares(name, forgetting):
    basis, variances, prior, f = BASES[name], np.array([1, 0.5]), BASES[name].offset + 0.01, forgetting or 1
    ridge = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
    options = {"decay": 0.4, "forgetting": forgetting, "ridge": ridge, "prior": prior, "wait": 30}
    run, w, g = replayed(PLANT, jl.SelfTuningRegulator(basis, K0, variances, **options))
    Phi, weighting = basis.matrix, np.eye(3) if basis.weighting is None else basis.weighting
    x, K, P, G, Y = np.zeros(3), K0, PLANT.Q, np.zeros((5, 5)), np.zeros((3, 5))
    for t in range(1, STEPS + 1):
        assert_close(run.inputs[0, t - 1], u := K @ x + np.sqrt(variances / t**0.4) * g[t - 1], 1e-7)
        z = np.append(x, u)
        x = PLANT.model @ z + w[t - 1]
        G, Y = f * G + np.outer(z, z), f * Y + np.outer(x - prior @ z, z)
        normal = Phi.T @ (np.kron(G, weighting) + f**t * np.kron(np.diag(ridge), np.eye(3))) @ Phi
        model = prior + (Phi @ np.linalg.solve(normal, Phi.T @ (weighting @ Y).ravel("F"))).reshape(5, 3).T
        A, B = np.hsplit(model, [3])
        best = -np.linalg.solve(PLANT.R + B.T @ P @ B, B.T @ P @ A)
        K, P = best if t >= 30 else K0, PLANT.Q + A.T @ P @ (A + B @ best)
    assert_close(run.records["model"][0, -1], model, 1e-7)


def test_the_regulator_finds_the_optimal_gain_in_bad_units_and_follows_a_change():
    rig = jl.Plant(**rig_numbers())
    later = rig.replace(B=0.5 * rig.B)
    plant, first = jl.ChangingPlant([rig, later], [8192]), rig.replace(R=10 * rig.R).K

    def losses(forgetting):
        learner = jl.SelfTuningRegulator(BASES["full"], first, 1 / np.diag(rig.R), forgetting=forgetting, ridge=1e-9)
        result = jl.simulate(plant, learner, 16, epoch_ends=[8000, 8100, 16000, 16100])
        return np.median(result.excess_cost[:, [1, 3]], axis=0)

    (before, stale), (_, after) = losses(None), losses(0.9997)
    assert before < (rig.cost(first) - rig.optimal_cost) / 10
    assert after < stale / 2


def test_the_regulator_stays_finite_where_its_data_show_nothing():
    idle = jl.Plant(np.diag([0.9, 0.5]), [1, 0], noise_cov=np.diag([1, 0]))
    forgetful = jl.SelfTuningRegulator(jl.Basis.full(2, 1), idle.K, 1.0, forgetting=0.95)
    assert np.isfinite(jl.simulate(idle, forgetful, 2, horizon=20_000).regret).all()
    still = jl.Plant(2, 1, noise_cov=0)
    late = jl.DrivenPlant(still, jl.signals.step(1, at=600))
    result = jl.simulate(late, jl.SelfTuningRegulator(jl.Basis.known_A(2, 1), still.K, 0, 50), 1, horizon=2000)
    assert np.isfinite(result.regret).all()


def test_settings_in_the_wrong_units_warn_and_the_advice_works():
    rig = jl.Plant(**rig_numbers()).replace(x0=np.zeros(3))
    first, variances = rig.replace(R=10 * rig.R).K, 1 / np.diag(rig.R)
    for name, make, wrong in (
        ("ridge", lambda value: jl.SelfTuningRegulator(BASES["full"], first, variances, ridge=value), 1),
        ("rate", lambda value: jl.GPC(rig, first, 2, value), 1e-3),
    ):
        with pytest.warns(UserWarning, match=f"Try {name}=") as said:
            bad = jl.simulate(rig, make(wrong), 4, epochs=3)
        advice = json.loads(re.search(rf"{name}=(\[.*\]|[^,]+)", str(said[0].message))[1])
        with warnings.catch_warnings(action="error"):
            good = jl.simulate(rig, make(advice), 4, epochs=3)
        assert np.median(good.regret[:, -1]) < np.sort(np.where(np.isnan(bad.regret), np.inf, bad.regret)[:, -1])[1]


def test_minimax_lets_no_disturbance_into_a_delay_and_names_a_gamma_that_will_do():
    with pytest.raises(ValueError, match="Raise gamma, as to") as refusal:
        jl.Minimax([late := PLANT.replace(B=100 * PLANT.B).delayed(1)], 1)
    gamma = float(str(refusal.value).split()[-1][:-1])
    assert jl.Minimax([late], gamma).gains.shape == (1, 2, 5)
    with pytest.raises(ValueError, match="Raise gamma"):
        jl.Minimax([late.replace(noise_cov=1)], 10 * gamma)
    assert_close(jl.Minimax([PLANT], 1e160).gains[0], PLANT.K)


def test_minimax_on_rantzers_example():
    learner = jl.Minimax(RANTZER, 19)
    np.testing.assert_allclose(learner.gains[:, 0], np.outer([-1, 1], [1.7855, -1.2878, 1.2878]), atol=5e-5)
    for truth, plant in enumerate(RANTZER):
        run, w, _ = replayed(plant, learner)
        x, residuals = np.zeros(3), np.zeros(2)
        for t in range(STEPS):
            assert_close(run.inputs[0, t], u := learner.gains[residuals.argmin()] @ x)
            following = plant.A @ x + plant.B @ u + w[t]
            x, residuals = following, residuals + [np.sum((following - m.A @ x - m.B @ u) ** 2) for m in RANTZER]
        assert run.records["choice"][0, -1] == truth and not run.aborted.any()


def test_a_minimax_gain_keeps_its_bound_and_an_impossible_gamma_is_refused():
    """By the loop's frequency response, and by the value iteration of the game."""

    def is_reachable(gamma):
        P = np.zeros((3, 3))
        for _ in range(3000):
            if np.linalg.eigvalsh(P).max() >= gamma**2:
                return False
            both = PLANT.B @ np.linalg.solve(PLANT.R, PLANT.B.T) - np.eye(3) / gamma**2
            P = PLANT.Q + PLANT.A.T @ P @ np.linalg.solve(np.eye(3) + both @ P, PLANT.A)
        return True

    verdicts = [is_reachable(gamma) for gamma in np.geomspace(0.3, 30, 15)]
    assert 2 < sum(verdicts) < 13
    for gamma, reachable in zip(np.geomspace(0.3, 30, 15), verdicts, strict=True):
        if not reachable:
            with pytest.raises(ValueError, match="Raise gamma"):
                jl.Minimax([PLANT], gamma)
            continue
        K = jl.Minimax([PLANT], gamma).gains[0]
        outputs = np.vstack([np.eye(3), np.sqrt(PLANT.R) @ K])
        responses = outputs @ np.linalg.inv(
            np.exp(1j * np.linspace(0, np.pi, 200))[:, None, None] * np.eye(3) - PLANT.A - PLANT.B @ K
        )
        assert np.linalg.norm(responses, 2, axis=(1, 2)).max() < gamma


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jl.GPC(PLANT, K0, memory=0), "memory"),
        (lambda: jl.GPC(PLANT.A, K0), r"\[A B\]"),
        (lambda: jl.GPC(PLANT, K0, gain_bound=3), "takes no gain_bound"),
        (lambda: jl.SelfTuningRegulator(BASES["full"], K0, jl.exploration.geometric()), "pass decay"),
        (lambda: jl.SelfTuningRegulator(BASES["full"], K0, ridge=0), "ridge"),
        (lambda: jl.Minimax([PLANT.model], 10), "list of at least one jaxlqr.Plant"),
        (lambda: jl.Minimax([PLANT, RANTZER[0]], 10), "same numbers of states"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
