"""Each learner of the three protocols against a plain loop on the same noise, with settings written out here."""

import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.linalg
from conformance import Scenario
from reference import assert_close, lyapunov, noise_of

import jaxlqr as jl
from jaxlqr.core.decisions import as_learner_key
from jaxlqr.loop import noise

SEEDS = 4
TOLERANCE = 1e-4  # the normals are float32, and the two bodies of a kernel may round them otherwise


class Fit(NamedTuple):
    """What a rule for the next gain is given."""

    model: np.ndarray
    V: np.ndarray
    H: np.ndarray  # the cost
    last: np.ndarray  # gain
    key: jax.Array


def solve(model, H):
    n = len(model)
    A, B = model[:, :n], model[:, n:]
    P = scipy.linalg.solve_discrete_are(A, B, H[:n, :n], H[n:, n:], s=H[:n, n:])
    return P, -np.linalg.solve(H[n:, n:] + B.T @ P @ B, B.T @ P @ A + H[n:, :n])


def is_stable(model, K):
    return abs(np.linalg.eigvals(model @ np.vstack([np.eye(len(model)), K]))).max() < 1


def covariance(model, K, W=1.0):
    lift = np.vstack([np.eye(len(model)), K])
    return lift @ lyapunov(model @ lift, W * np.eye(len(model))) @ lift.T


def whitener(V):
    return np.linalg.inv(np.linalg.cholesky(V))


def certain(fit):
    return solve(fit.model, fit.H)[1]


def rewarded(fit):
    bonus = (0.01 + 0.01 * np.linalg.norm(fit.V, 2) ** 0.5) * np.linalg.inv(fit.V)
    small = np.linalg.norm(bonus, 2) < 0.95 * np.linalg.eigvalsh(fit.H)[0]
    return solve(fit.model, fit.H - bonus)[1] if small else fit.last


def oslo(fit):
    p = 0
    for _ in range(12):
        P, K = solve(fit.model, fit.H - 0.001 * p * np.linalg.inv(fit.V))
        p = np.trace(P)
    return K


def lagrangian(fit):
    model, g = np.hstack([fit.model, np.eye(4)]), scipy.linalg.block_diag(-1e-6 * np.linalg.inv(fit.V), 1e4 * np.eye(4))
    low, high, gain = 0, 1e6 * np.median(np.diag(fit.H)[np.diag(fit.H) > 0]), fit.last
    for _ in range(27):
        K = solve(model, scipy.linalg.block_diag(fit.H, np.zeros((4, 4))) + (middle := (low + high) / 2) * g)[1]
        low, high, gain = (middle, high, gain) if np.sum(g * covariance(model, K)) > 0 else (low, middle, K[:2])
    return gain


def policy_step(fit):
    if not is_stable(fit.model, K := fit.last):
        return K
    A, B, Q, R = fit.model[:, :3], fit.model[:, 3:], fit.H[:3, :3], fit.H[3:, 3:]
    P = lyapunov((A + B @ K).T, Q + K.T @ R @ K)
    stepped = K - 0.2 * (K + np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
    return stepped if is_stable(fit.model, stepped) else K


def usual_radius(fit):
    log_ratio = np.linalg.slogdet(fit.V / 0.1)[1] / 2 - np.log(0.05)
    return 0.1 * (np.sqrt(2 * 4 * log_ratio) + 7 * 0.1**0.5)


def normal(key, shape):
    with jl.enable_x64(), jax.threefry_partitionable(True):
        return np.asarray(jax.random.normal(key, shape))


def sampled(radius):
    return lambda fit: solve(fit.model + radius(fit) * normal(fit.key, fit.model.shape) @ whitener(fit.V), fit.H)[1]


def sampled_uniformly(fit):
    point = normal(fit.key, (20,))
    return solve(fit.model + 18**0.5 * point[:18].reshape(3, 6) / np.linalg.norm(point) @ whitener(fit.V), fit.H)[1]


def sampled_until_cheap(fit):
    for attempt in range(100):
        draw = normal(jax.random.fold_in(fit.key, attempt), fit.model.shape)
        P, K = solve(fit.model + usual_radius(fit) * draw @ whitener(fit.V), fit.H)
        if np.trace(P) < 1000:
            return K
    return certain(fit)


def optimistic(radius, misfit=0.0, bias=1.0, W=1.0):
    """Projected descent with Barzilai and Borwein's rate. The problem has several local minima, so the path matters."""

    def rule(fit):
        root, most = whitener(fit.V), radius(fit)

        def at(e):
            try:
                P, K = solve(model := fit.model + e @ root, fit.H)
            except np.linalg.LinAlgError:
                return e, np.nan, e, None
            slope = 2 * misfit * e + 2 * bias * P @ model @ covariance(model, K, W) @ root.T
            return e, misfit * np.sum(e * e) + bias * W * np.trace(P), slope, K

        near = normal(fit.key, fit.model.shape) * (not fit.model[:, len(fit.model) :].any())
        best = at(0.1 * min(most, 1) * near / (np.linalg.norm(near) or 1))
        rate = min(0.5 / misfit if misfit else np.inf, most / np.linalg.norm(best[2]))
        for _ in range(50):
            aim = best[0] - rate * best[2]
            trial = at(aim * min(1, most / np.linalg.norm(aim)))
            move, curve = trial[0] - best[0], np.sum((trial[0] - best[0]) * (trial[2] - best[2]))
            if trial[1] < best[1]:
                best, rate = trial, np.sum(move * move) / curve if curve > 0 else 2 * rate
            else:
                rate /= 4
            if np.linalg.norm(move) <= 1e-6 * np.linalg.norm(trial[0]):
                break
        return best[3]

    return rule


def doubled(dwell=0, also_at=None):
    return lambda t, since, growth: (growth > 2 and since >= dwell) or t == also_at


def at(*times):
    return lambda t, *_: t in times


def never(epoch, start):
    return 0


def burst(epoch, start):
    return 4.0 * (start < 35)


# When it updates, its rule, and its variance in an epoch of this index and start.
LOOPS = {
    (1, "IR-LQR"): (doubled(), rewarded, never),
    (1, "Thompson"): (doubled(), sampled(lambda _: 0.001), never),
    (1, "CE with noise"): (at(2, 3, 5, 9, 17, 33, 65, 129), certain, lambda _, start: 0.01 / max(start, 1)),
    (1, "LagLQ"): (doubled(), lagrangian, never),
    (1, "OSLO"): (doubled(also_at=1), oslo, never),
    (1, "plain CE"): (doubled(), certain, never),
    (1, "RBMLE"): (doubled(), optimistic(lambda _: np.inf, 1, 0.01 * 200**0.5, 0.04), never),
    (2, "nominal"): (at(10, 30, 60, 100, 150), certain, lambda epoch, _: 0.01 * (epoch + 1) ** (-2 / 3)),
    (2, "OFULQ"): (doubled(10), optimistic(lambda _: 18**0.5), never),
    (2, "Thompson"): (doubled(10), sampled_uniformly, never),
    (2, "policy gradient"): (lambda *_: True, policy_step, lambda *_: 0.01),
    (3, "StabL"): (doubled(10, 35), optimistic(usual_radius), burst),
    (3, "TSAC"): (doubled(10, 35), sampled_until_cheap, burst),
    (3, "OFULQ"): (doubled(10), optimistic(usual_radius), never),
    (3, "OFULQ, no dwell"): (doubled(), optimistic(usual_radius), never),
    (3, "Thompson"): (doubled(), sampled(usual_radius), never),
    (3, "ARBMLE"): (doubled(), optimistic(usual_radius, 1, 0.01 * 200**0.5), never),
}


def plain_loop(protocol, seed, e, warm_noise, is_due, rule, variance, given=()):
    """The gain of each step and the regret after it, until the state passes 1000: then round-off takes over.

    It plays the `given` gains for as long as they last.
    """
    plant, key = protocol.plant, jax.numpy.asarray(noise.keys(np.int64(seed)))
    H, factor = scipy.linalg.block_diag(plant.Q, plant.R), np.linalg.cholesky(plant.noise_cov)
    V, Y = protocol.ridge * np.eye(len(H)), protocol.ridge * protocol.prior
    K, updates = protocol.K0, 0

    def step(x, deviation, e):
        nonlocal V, Y
        z = np.append(x, K @ x + deviation * e[plant.dx :])
        x = plant.model @ z + factor @ e[: plant.dx]
        V, Y = V + np.outer(z, z), Y + np.outer(x, z)
        return x, z @ H @ z - plant.optimal_cost

    def update():
        with jl.enable_x64(), as_learner_key(key, jax.numpy.asarray(updates + 1)) as own:
            return rule(Fit(np.linalg.solve(V, Y.T).T, V, H, K, own)), updates + 1

    x = plant.x0
    for draw in warm_noise:
        x = step(x, 1, draw)[0]
    if protocol.warm_up:
        K, updates = update()
    x, gains, costs, epoch, start, before = plant.x0, [], [], 0, 0, np.linalg.det(V)
    for t, draw in enumerate(e, 1):
        x, cost = step(x, variance(epoch, start) ** 0.5, draw)
        if np.linalg.norm(x) > 1000:
            break
        gains.append(K), costs.append(cost)
        if is_due(t, t - start, np.linalg.det(V) / before):
            (K, updates), epoch, start, before = update(), epoch + 1, t, np.linalg.det(V)
            K = given[t] if t < len(given) else K
    return np.array(gains), np.cumsum(costs)


def both(number, name, learner=None):
    """For each seed, the plain loop's gains and regrets, and ours."""
    protocol = jl.field.protocol(number)
    plant, learner = protocol.plant, protocol.entered(learner or protocol.learners[name])
    ours = jl.simulate(plant, learner, SEEDS, epoch_ends=range(1, 201))
    for seed, e in enumerate(noise_of(range(SEEDS), 200, plant.dx, plant.du)):
        with jl.enable_x64():
            source = noise.NoiseSource(noise.warm_up_key(jax.numpy.asarray(noise.keys(np.int64(seed)))))
            warm = (
                np.asarray(source.draw(jax.numpy.asarray(0), 100, plant.dx, plant.du, "gaussian"))
                if protocol.warm_up
                else []
            )
        # With only a few steps' data, descent magnifies round-off until it ends in another local minimum.
        given = ours.gains[seed, :20] if name in ("OFULQ, no dwell", "ARBMLE") else ()
        gains, regret = plain_loop(protocol, seed, e, warm, *LOOPS[number, name], given)
        yield gains, regret, ours.gains[seed, : len(gains)], ours.regret[seed, : len(gains)]


def test_a_users_learner_may_have_the_name_of_a_newer_entry():
    protocol = jl.field.protocol(2)
    mine = {"robust": jl.FixedGain(protocol.K0)}
    assert jl.field.run(protocol, mine, seeds=2, rivals=[])["learner"].values.tolist() == ["robust"]
    with pytest.raises(ValueError, match="another name"):
        jl.field.run(protocol, mine, seeds=2, rivals=["robust"])


def test_every_rival_has_a_loop():
    entered = {(number, name) for number in (1, 2, 3) for name in jl.field.protocol(number).learners}
    assert entered - LOOPS.keys() == {(1, "SelfTuning"), (2, "SelfTuning"), (2, "robust"), (3, "Stabilising")}


@pytest.mark.parametrize(("number", "name"), LOOPS)
def test_a_learner_against_its_plain_loop(number, name):
    steps = 0
    for gains, regret, our_gains, our_regret in both(number, name):
        assert_close(our_gains, gains, TOLERANCE)
        assert_close(our_regret, regret, TOLERANCE)
        steps += len(gains)
    assert steps >= 200


def test_that_comparison_fails_without_ir_lqrs_bonus():
    protocol = jl.field.protocol(1)
    for gains, _, without, _ in both(1, "IR-LQR", protocol.learners["plain CE"]):
        assert abs(gains - without).max() > 5 * TOLERANCE * abs(gains).max()


def test_the_table_has_the_cost_of_the_gain_that_was_played_last():
    protocol = jl.field.protocol(2)
    mine = jl.RidgeLearner(protocol.basis, protocol.K0, 0.01, ridge=protocol.ridge)
    data = jl.field.run(protocol, {"mine": mine}, SEEDS, rivals="policy gradient")
    rows, plant = jl.field.table(protocol, data), protocol.plant
    last, earlier = np.median([[plant.cost(K) for K in each[0][[199, 190]]] for each in both(2, "policy gradient")], 0)
    assert rows["last_excess_cost"]["policy gradient"] == pytest.approx(last / plant.optimal_cost - 1, rel=1e-4)
    assert (last - plant.optimal_cost) / (earlier - plant.optimal_cost) != pytest.approx(1, rel=1e-2)
    assert_close(
        rows["last_excess_cost"]["mine"] * plant.optimal_cost, np.median(data["excess_cost"].sel(learner="mine")[:, -1])
    )


def test_a_released_store_of_a_protocol_is_extended(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "data" / "stores-7371cf9" / "field", tmp_path / "old")
    protocol = jl.field.protocol(1)
    old, new = (jl.field.run(protocol, seeds=6, rivals="plain CE", out=out) for out in (store, tmp_path / "new"))
    assert_close(old["regret"], new["regret"], 1e-4)
    assert "record_last_excess_cost" in jl.field.run(protocol, seeds=8, rivals="plain CE", out=tmp_path / "new")
    assert np.isfinite(jl.field.table(protocol, old)["last_excess_cost"]).all()


@pytest.mark.parametrize("wrapper", ["determinant", "Restarting"])
def test_a_trigger_sees_each_step_once_in_a_trajectory_that_takes_several_calls(wrapper):
    plant, learner = Scenario("CertaintyEquivalent", wrapper, "linear").point(np.inf)
    plain, kept = (jl.simulate(plant, learner, 3, 64, horizon=30_000, trajectory=keep) for keep in (False, True))
    np.testing.assert_array_equal(kept.records["updates"], plain.records["updates"])
    np.testing.assert_allclose(kept.regret, plain.regret, rtol=1e-9)
