"""Nonlinear bases: a plant with an unknown force, and learners that cancel it."""

import doctest
import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from plain_plants import assert_same, draws
from reference import paper_learner, standard_error
from released_in_0_3 import Through

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.learners.cancelling.force_fit import fit_force
from jaxlqr.loop import noise
from jaxlqr.model.statistics import statistics_of
from jaxlqr.paper import winds

WIND = np.array([1.0, -2.0])
PENDULUM = jl.plants.windy_pendulum(WIND)
LINEAR, QUADRATIC = PENDULUM.plant, jl.Features.polynomial(2, 2)
STIFF = LINEAR.replace(Q=10 * LINEAR.Q).K
PSI = (LINEAR.R + LINEAR.B.T @ LINEAR.P @ LINEAR.B).item()


def torque(x, wind=WIND):
    along = np.array([np.cos(x[0]), np.sin(x[0])])
    air = wind - 0.5 * x[1] * along
    return 9.81 * 0.5 * np.sin(x[0]) + 0.25 * np.linalg.norm(air) * (air @ along) - x[1]


def waves(x, xp=np):
    return xp.array([1, xp.sin(x[0]), xp.tanh(x[1]), xp.cos(x[0]), xp.sin(x[0] * x[1]), xp.cos(x[1])])


def test_it_follows_a_plain_loop():
    mean, ends, seed = np.array([[0.5, 4, -1, 0, 0, 0]]), [200, 400, 800], 2
    features = jl.Features(lambda x, _: waves(x, jnp), prior=(mean, 0.3))
    result = jl.simulate(PENDULUM, jl.Cancelling(features, LINEAR.model, STIFF, data="last"), 4, epoch_ends=ends)
    w = draws(seed, 800, noise.step_tags(2, 1))[:, :2] * [0.05, 0.5]
    x, K, weights, regret, denoised = np.zeros(2), STIFF[0], mean[0], 0.0, 0.0
    for epoch, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        rows = []
        for t in range(start, end):
            u = K @ x - weights @ waves(x)
            v = u + torque(x)
            following = LINEAR.model @ [*x, v] + w[t]
            regret += x @ LINEAR.Q @ x + v**2 - LINEAR.optimal_cost
            denoised += PSI * (v - K @ x) ** 2 - (following @ LINEAR.P @ following - x @ LINEAR.P @ x)
            rows.append([*x, u, *waves(x), *following])
            x = following
        z, y = np.split(np.array(rows), [9], axis=1)
        errors = y - z @ np.linalg.lstsq(z, y, rcond=1e-9)[0]
        seen = np.linalg.solve(errors.T @ errors / (len(z) - 9), LINEAR.B)[:, 0]
        f, precision = z[:, 3:], seen @ LINEAR.B[:, 0]
        weights = np.linalg.solve(
            precision * f.T @ f + np.eye(6) / 0.3, f.T @ (y - z[:, :3] @ LINEAR.model.T) @ seen + mean[0] / 0.3
        )
        np.testing.assert_allclose(result.records["weights"][seed, epoch, 0], weights, rtol=1e-5, atol=1e-6)
        assert result.regret[seed, epoch] == pytest.approx(regret, rel=1e-5)
        if epoch:  # it plays K*, so each step's denoised regret is e' Psi e, but for a sum that telescopes
            assert np.diff(result.denoised_regret[seed])[epoch - 1] == pytest.approx(denoised, rel=1e-5)
        K, denoised = LINEAR.K[0], 0.0
    assert LINEAR.optimal_cost == pytest.approx(3.3706, abs=5e-5)


def test_without_a_force_it_is_the_plant(cartpole):
    calm, learner = jl.DisturbedPlant(cartpole, lambda x, _: 0 * x[:1]), paper_learner("full", 0.5, 9, 15)
    assert_same(*(jl.simulate(plant, learner, 16, 200, 3) for plant in (calm, cartpole)), 1e-6)
    assert "without its force" in str(jl.diagnose(calm, learner))


@pytest.mark.parametrize(("data", "factor"), [("last", 2), ("all", 1)])
def test_the_force_as_its_own_feature_gives_the_logarithm(data, factor):
    learner = jl.Cancelling(jl.Features(PENDULUM.force, WIND), LINEAR, STIFF, data=data)
    found = jl.diagnose(PENDULUM, learner)
    assert found.regime == "log T" and found.per_doubling == pytest.approx(factor * PSI * 0.25 / 0.2**2)
    last = np.diff(jl.simulate(PENDULUM, learner, 512, 256, 7).denoised_regret)[:, -1]
    assert abs(last.mean() - found.per_doubling) < 4 * standard_error(last)


def test_the_prediction_allows_for_a_prior_that_still_counts():
    learner = jl.Cancelling(jl.Features(PENDULUM.force, WIND, prior=([[0.98]], 1e-4)), LINEAR, STIFF)
    found = jl.diagnose(PENDULUM, learner, horizon=16384)
    last = np.diff(jl.simulate(PENDULUM, learner, 512, 256, 7).denoised_regret)[:, -1]
    assert abs(last.mean() - found.per_doubling - 8192 * found.excess_cost) < 4 * standard_error(last)
    assert found.per_doubling < 0.5 * PSI * 0.25 / 0.2**2


def test_the_predicted_slope_and_a_users_learner_with_a_trigger():
    constant = jl.Features.polynomial(2, 0)
    mild = jl.DisturbedPlant(LINEAR, lambda x, _: 1 + 3 * x[:1] * x[1:] - x[1:])
    found = jl.diagnose(mild, jl.Cancelling(constant, LINEAR, LINEAR.K))
    rates = (
        np.diff(jl.simulate(mild, jl.Cancelling(constant, LINEAR, LINEAR.K), 16, epochs=5).denoised_regret)[:, -1]
        / 8192
    )
    assert found.regime == "linear" and abs(rates.mean() - found.excess_cost) < 4 * standard_error(rates) * np.sqrt(2)

    class Mean(jl.Learner):
        features = constant

        def init(self, epoch):
            return None, jl.Policy(self.K0)

        def update(self, state, statistics, epoch, key):
            force = (statistics.Y[1, 3] - LINEAR.model[1] @ statistics.G[:3, 3]) / statistics.steps / 0.2
            return None, jl.Policy(jnp.append(self.K0, -force)[None])

    load = jl.DisturbedPlant(LINEAR.replace(noise_cov=1e-12), lambda x, _: jnp.array([2.0]))
    run = jl.simulate(
        load, jl.protocols.warm_up(Mean(LINEAR.K, trigger=jl.triggers.periodic(50)), 20), 2, 100, 1, trajectory=True
    )
    np.testing.assert_allclose(run.inputs[:, :, 0], -2, atol=1e-3)


@given(st.integers(0, 1000), st.floats(0, 8))
def test_constant_repeated_and_wildly_sized_features_do_no_harm(seed, spread):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(2000, 2)), rng.normal(size=(2000, 1))
    force, sizes = 1 + np.sin(x[:, :1]), 10 ** (spread * rng.uniform(-1, 1, 6))
    f = (
        np.column_stack([np.ones(2000), np.ones(2000), np.zeros(2000), np.sin(x[:, 0]), np.sin(x[:, 0]), x[:, 1]])
        * sizes
    )
    y = np.hstack([x, u + force]) @ LINEAR.model.T + 1e-3 * rng.normal(size=(2000, 2))
    with jl.enable_x64():
        weights = FIT(statistics_of(np.hstack([x, u, f]), y), np.zeros((1, 6))).weights
    assert np.std(f @ np.asarray(weights).T - force) < 4 * (1e-3 / 0.2) * np.sqrt(3 / 2000)


FIT = jax.jit(lambda data, start: fit_force(data, LINEAR.model, None, None, start))


def test_it_learns_the_model_too_on_two_inputs_in_odd_units():
    states, inputs, drone = np.array([1e3, 1, 1e-2, 10]), np.array([1e-3, 1e2]), jl.plants.windy_drone().plant
    A, B, square = states[:, None] * drone.A / states, states[:, None] * drone.B / inputs, np.outer(states, states)
    plant = jl.Plant(A, B, drone.Q / square, np.diag(inputs**-2), drone.noise_cov * square)
    features, weights = jl.Features(lambda x, _: jnp.array([1, jnp.sin(x[1])])), inputs[:, None] * [[1, 0.5], [-1, 2]]
    pushed = jl.DisturbedPlant(plant, lambda x, weights: weights @ features(x), weights)
    basis = jl.Basis.from_mask(np.hstack([0 * A, B]) != 0, plant.model)
    learner = jl.Cancelling(features, basis, plant.replace(R=5 * plant.R).K, jl.exploration.geometric(inputs**2))
    result = jl.simulate(pushed, learner, 16, 256, 7)
    found = result.records["weights"][:, -1]
    assert (abs(found.mean(0) - weights) < 4 * standard_error(found)).all() and (
        found.std(0) < 0.2 * abs(weights)
    ).all()
    assert np.median(result.excess_cost[:, -1]) < 0.01 * plant.optimal_cost


def test_gradients_reach_the_wind_and_the_features(x64):
    def point(numbers):
        features = jl.Features(lambda x, scale: jnp.array([1, jnp.sin(scale * x[0]), x[1]]), numbers[1])
        return jl.plants.windy_pendulum(jnp.stack([numbers[0], 1.0])), jl.Cancelling(features, LINEAR, STIFF)

    at = np.array([0.7, 1.2])
    value, slopes = jax.jit(
        jax.value_and_grad(lambda numbers: jl.rollout(*point(numbers), 0, 200, 2).denoised_regret[-1])
    )(at)
    grid = {"numbers": dict(enumerate([at, *(at + 1e-5 * np.vstack([np.eye(2), -np.eye(2)]))]))}
    shared = point(at)[1].features.function

    def build(numbers):
        return point(numbers)[0], jl.Cancelling(jl.Features(shared, numbers[1]), LINEAR, STIFF)

    regrets = jl.sweep(build, grid, 1, 200, 2)["denoised_regret"].values[:, 0, -1]
    assert value == pytest.approx(regrets[0], rel=1e-6)
    np.testing.assert_allclose(slopes, (regrets[1:3] - regrets[3:]) / 2e-5, rtol=1e-4)


@pytest.fixture(scope="module")
def logs():
    return winds.logs_of(winds.windy(jl.plants.windy_pendulum, 8, 0), 4000)


@pytest.fixture(scope="module")
def fit(logs):
    return jl.pretrain_features(logs, LINEAR, 6, iterations=1500, held_out=0.25)


def test_simulated_logs_obey_the_plant():
    ((x, u),) = jl.simulate_logs([PENDULUM.replace(noise_cov=0)], STIFF, 50)
    np.testing.assert_allclose(
        x[1:], [LINEAR.model @ [*a, b[0] + torque(a)] for a, b in zip(x, u, strict=False)], atol=1e-12
    )
    with pytest.raises(ValueError, match="stiffer gain"):
        jl.simulate_logs([jl.DisturbedPlant(LINEAR, lambda x, _: 99 * x[:1] ** 3)], STIFF, 500)


def test_pretrained_features_carry_over_to_a_new_wind_and_to_a_store(fit, tmp_path):
    assert len(fit.held_out) == 2 and fit.held_out_error < 0.6 and "held out" in str(fit)

    def build(kind):
        return PENDULUM, jl.Cancelling(fit.features, LINEAR, LINEAR.K) if kind == "network" else jl.FixedGain(LINEAR.K)

    data = jl.sweep(build, {"kind": ["network", "none"]}, 16, 256, 5, tmp_path)
    with_network, without = data["denoised_regret"].isel(time=-1).median("seed")
    assert with_network < 0.02 * without
    xr.testing.assert_identical(jl.load(tmp_path), data)


def test_pretraining_is_the_same_in_any_units(fit, logs):
    states, push = np.array([1e4, 1e-3]), 1e-5
    scaled = [[(x * states, u * push) for x, u in own] for own in logs]
    model = states[:, None] * LINEAR.model / [*states, push]
    other = jl.pretrain_features(scaled, model, 6, iterations=1500, held_out=0.25)
    np.testing.assert_allclose(other.errors, fit.errors, rtol=1e-3)
    np.testing.assert_allclose(other.baseline_errors, fit.baseline_errors, rtol=1e-6)


def cart_logs(seed, control, systems=6, steps=1000, gusts=0.0, bend=2.0):
    """A cart's speed under a force that bends with it, in several winds. `control(v, estimate, noise)` gives u."""
    rng, wind = np.random.default_rng(seed), np.linspace(-1, 1, systems)
    (v, u), (gust, estimate) = np.zeros((2, steps + 1, systems)), np.zeros((2, systems))
    for t in range(steps):
        u[t] = control(v[t], estimate, rng.normal(size=systems))
        gust = 0.99 * gust + gusts * rng.normal(size=systems)
        force = bend * np.cos(2 * v[t] + wind) + gust + 0.5 * rng.normal(size=systems)
        v[t + 1], estimate = 0.8 * v[t] + 0.1 * (u[t] + force), 0.7 * estimate + 0.3 * force
    return [(v[:, [i]], u[:, [i]]) for i in range(systems)]


CONTROLS = {
    "open loop": lambda v, estimate, noise: 4 * noise,
    "feedback": lambda v, estimate, noise: -3 * v + 4 * noise,
    "weak exploration": lambda v, estimate, noise: -3 * v + 0.5 * noise,
    "an observer of the force": lambda v, estimate, noise: -3 * v - estimate + 0.5 * noise,
    "no exploration": lambda v, estimate, noise: -3 * v,
    "saturation alone": lambda v, estimate, noise: np.clip(-9 * v, -2, 2),
}


def cart_fit(logs, B=0.1, **options):
    """It warns of just its doubts."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = jl.pretrain_features(logs, [[0.8, B]], 4, iterations=400, **options)
    assert [(each.category, str(each.message)) for each in said] == [(jl.FitWarning, each) for each in fit.doubts]
    return fit


def suggested_factor(fit):
    return np.array(json.loads(fit.doubts[0].partition("B @ ")[2].partition(". Check")[0]))


def test_the_scores_are_those_of_new_logs():
    logs, fresh = (cart_logs(seed, CONTROLS["feedback"], steps=4000) for seed in (0, 1))
    fit, ratios = cart_fit(logs), []
    assert not fit.doubts and len(fit.held_out) == 1 and str(fit).count("for an affine force") == 2
    for (v, u), (old_v, old_u), weights in zip(fresh, logs, fit.weights, strict=True):
        force, old = ((x[1:, 0] - 0.8 * x[:-1, 0]) / 0.1 - push[:-1, 0] for x, push in ((v, u), (old_v, old_u)))
        line = np.polyval(np.polyfit(old_v[:-1, 0], old, 1), v[:-1, 0])
        left = force - [np.asarray(jax.vmap(fit.features)(v[:-1])) @ weights[0], line]
        ratios.append(np.mean(left**2, axis=1) / np.mean((force - old.mean()) ** 2))
    gaps = np.column_stack([fit.errors, fit.baseline_errors]) - ratios
    assert (abs(gaps.mean(0)) < 4 * standard_error(gaps)).all()
    assert fit.errors.max() < fit.baseline_errors.min()


def test_features_get_no_credit_for_remembering_slow_gusts():
    """The state tells the time, and the force does not depend on it."""
    rng, t, gusts = np.random.default_rng(0), np.linspace(0, 1, 801)[:, None], np.zeros((800, 12))
    for k in range(799):
        gusts[k + 1] = 0.98 * gusts[k] + rng.normal(size=12)
    fit = cart_fit([(t, (t[1:] - 0.8 * t[:-1]) / 0.1 - gust[:, None]) for gust in gusts.T])
    values = np.asarray(jax.vmap(fit.features)(t[:-1]))
    assert np.mean((gusts - values @ fit.weights[:, 0].T) ** 2) < 0.8 * gusts.var(0).mean()  # they do remember
    assert fit.training_error > 1
    assert "the features do no better than" in fit.doubts[-1] and "doubt" in str(fit)


def test_features_that_do_not_carry_over_or_that_add_nothing_are_doubted():
    logs = cart_logs(0, CONTROLS["open loop"])
    (odd,) = cart_fit(logs).held_out
    v, u = logs[odd]
    logs[odd] = v, u + 2 * np.cos(2 * v + np.linspace(-1, 1, 6)[odd]) - 50 * v
    (doubt,) = cart_fit(logs).doubts
    assert doubt.startswith("On the 1 held out, the features do no better than an affine force")
    (doubt,) = cart_fit(cart_logs(0, CONTROLS["open loop"], systems=40, steps=100, bend=0)).doubts
    assert "no better than a constant force" in doubt


@pytest.mark.parametrize("control", list(CONTROLS)[:4])
@pytest.mark.parametrize("B", [-0.1, 0.05, 0.2])
def test_a_wrong_B_is_named_with_its_correction(control, B):
    logs = cart_logs(0, CONTROLS[control])
    suggested = suggested_factor(cart_fit(logs, B)).item()
    error = 0.5 / 0.5 / np.sqrt(6000)  # the force's noise over the weakest exploration; and it is rounded to 2 digits
    assert suggested == pytest.approx(0.1 / B, rel=4 * error + 0.025)


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("gusts", [0, 0.2])
def test_a_right_B_is_not_doubted(control, gusts):
    assert not any("B seems wrong" in each for each in cart_fit(cart_logs(0, CONTROLS[control], gusts=gusts)).doubts)


@pytest.mark.filterwarnings("ignore::jaxlqr.FitWarning")
def test_swapped_inputs_are_found_in_odd_units():
    drones, states, inputs = winds.windy(jl.plants.windy_drone, 4, 0), np.array([1e4, 1, 1e-3, 10]), [1e-4, 1e3]
    logs = [[(x * states, u * inputs) for x, u in own] for own in winds.logs_of(drones, 2000)]
    right, swapped = (
        jl.pretrain_features(logs, states[:, None] * model / [*states, *inputs], 4, iterations=400)
        for model in (drones[0].plant.model, drones[0].plant.model[:, [0, 1, 2, 3, 5, 4]])
    )
    assert not any("B seems wrong" in each for each in right.doubts)
    np.testing.assert_allclose(suggested_factor(swapped), [[0, 1e-7], [1e7, 0]], rtol=0.05)  # it has two digits


def test_a_system_that_is_spared_for_the_score_still_trains_the_features():
    logs = cart_logs(0, CONTROLS["feedback"])
    spared, none = cart_fit(logs), cart_fit(logs, held_out=0)
    assert len(spared.held_out) == 1 and not len(none.held_out) and np.isnan(none.held_out_error)
    jax.tree.map(np.testing.assert_array_equal, spared.features, none.features)
    assert not len(cart_fit(logs[:2]).held_out)


def test_a_seed_gives_the_features_of_version_0_3():
    features = cart_fit(cart_logs(0, CONTROLS["feedback"], systems=11)).features
    with jl.enable_x64():
        np.testing.assert_allclose(features([0.5]), [1.0, 1.153817464105, 1.142519531684, 1.819040008917], rtol=1e-9)


def test_other_lengths_and_counts_of_logs_compile_nothing(compilations):
    cart_fit(cart_logs(0, CONTROLS["feedback"]))
    for systems, steps in ((1, 5000), (2, 700), (3, 16), (8, 333), (50, 100), (500, 20)):
        with compilations() as compiled:
            assert np.isfinite(cart_fit(cart_logs(0, CONTROLS["feedback"], systems, steps)).errors).all()
        assert not compiled


def test_logs_of_single_steps_are_scored():
    logs = cart_logs(0, CONTROLS["open loop"], steps=300)
    fit = cart_fit([[(v[t : t + 2], u[t : t + 1]) for t in range(300)] for v, u in logs])
    np.testing.assert_allclose(fit.errors, cart_fit(logs).errors)


def test_a_network_of_ones_own(logs):
    rng = np.random.default_rng(0)
    plants = [
        jl.DisturbedPlant(LINEAR, lambda x, size: size * jnp.sin(2 * x[1:]), size) for size in rng.uniform(2, 5, 4)
    ]
    own = jl.Features(lambda x, params: jnp.sin(params["rate"] * x[1:]), {"rate": 1.7})
    found = jl.pretrain_features(
        jl.simulate_logs(plants, STIFF, 5000), LINEAR, 1, network=own, optimizer=optax.adam(0.01), iterations=600
    )
    assert found.features.params["rate"] == pytest.approx(2, abs=0.05)
    with pytest.raises(ValueError, match="built-in network"):
        jl.save_features(found.features, "unused")
    with pytest.raises(ValueError, match=r"Feature 0 is NaN or infinite at x = .*logs\[0\]"):
        jl.pretrain_features(logs, LINEAR, 1, network=jl.Features(lambda x, a: jnp.sqrt(a + x[:1]), 0.1))


def test_features_on_disk(fit, tmp_path):
    jl.save_features(fit.features, path := tmp_path / "features")
    jax.tree.map(np.testing.assert_array_equal, jl.load_features(path), fit.features)
    stored = jl.load_features(Path(__file__).parent / "data" / "features-format-1.npz")
    arrays = dict(np.load(Path(__file__).parent / "data" / "features-format-1.npz"))
    hidden = np.tanh(arrays["weights_0"] @ (([0.3, -1] - arrays["centre"]) / arrays["scale"]) + arrays["biases_0"])
    np.testing.assert_allclose(stored([0.3, -1]), [1, *arrays["weights_1"] @ hidden + arrays["biases_1"]], rtol=1e-5)
    for change, message in (
        ({"version": 2}, "Upgrade"),
        ({"biases_0": np.ones(7)}, "damaged"),
        ({"format": "x"}, "does not hold"),
    ):
        np.savez(tmp_path / "other.npz", **arrays | change)
        with pytest.raises(ValueError, match=message):
            jl.load_features(tmp_path / "other.npz")
    with pytest.raises(ValueError, match="not overwritten"):
        jl.save_features(stored, tmp_path / "other.npz")


@pytest.mark.filterwarnings("error::jaxlqr.FitWarning")
@pytest.mark.parametrize("name", ["pretrain_features", "save_features", "load_features"])
def test_the_docstrings_examples_give_a_fit_that_is_believed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(jl, name).__doc__, {"jl": jl}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_a_policy_is_not_judged_by_its_linear_part_alone():
    """It plays K* through a feature, on a plant that is unstable without that."""
    plant = jl.Plant([[1.1, 0.1], [0, 1]], [0, 0.1], noise_cov=0.01)
    result, best = (jl.simulate(plant, it, 8, 128, 3) for it in (Through(plant.K, plant.K), jl.FixedGain(plant.K)))
    assert not result.unstable.any()
    assert_same(result, best)


def test_a_controller_gives_the_inputs_of_a_replay():
    learner, (w, g) = (
        jl.Cancelling(jl.Features.fourier(2, 4, 3.0), LINEAR, STIFF, 0.1),
        np.split(draws(0, 300, noise.step_tags(2, 1)), [2], axis=1),
    )
    run = jl.replay(PENDULUM, learner, (w * [0.05, 0.5])[None], g[None], 64)
    controller = jl.Controller(learner, LINEAR.Q, LINEAR.R, 64)
    inputs = [controller.act(x, each) for x, each in zip(run.states[0], g, strict=False)]
    np.testing.assert_allclose(inputs, run.inputs[0], rtol=1e-7, atol=1e-8)
    assert controller.gain[:, 2:].all()


def test_restarting_relearns_the_weights_after_a_change():
    """A linear feature stands for the change of A."""
    before = jl.Plant(0.5, 1.0, noise_cov=0.01)
    fault = jl.ChangingPlant([before, before.replace(A=-0.3)], [3000])
    learner = jl.Cancelling(jl.Features(lambda x, _: x), before, 0.0)
    kept, fresh = (jl.simulate(fault, each, 16, 256, 6) for each in (learner, jl.Restarting(learner)))
    assert (fresh.records["restarts"][:, [3, -1]] == [0, 1]).all()
    np.testing.assert_allclose(fresh.regret[:, :4], kept.regret[:, :4], rtol=1e-8)
    weights = fresh.records["weights"][:, -1].ravel()
    assert abs(weights.mean() + 0.8) < 4 * standard_error(weights) < abs(kept.records["weights"][:, -1].mean() + 0.8)


def test_mistakes_are_named():
    learner = jl.Cancelling(QUADRATIC, LINEAR, STIFF)
    for call, message in (
        (lambda: jl.DisturbedPlant(LINEAR, lambda x, _: x), r"shape \(1,\), but returns \(2,\)"),
        (lambda: jl.DisturbedPlant(LINEAR, lambda x, _: 1 / x[:1]), "NaN or infinity at x = 0"),
        (lambda: jl.Cancelling(jl.Features(lambda x, _: x[0]), LINEAR, STIFF), "must return a vector"),
        (lambda: jl.Cancelling(jl.Features(lambda x, _: np.sin(x)), LINEAR, STIFF), "jax.numpy"),
        (
            lambda: jl.Cancelling(jl.Features(lambda x, _: jnp.log(x + jnp.array([1.0, 0.0]))), LINEAR, STIFF),
            "in entry 1",
        ),
        (
            lambda: jl.Cancelling(jl.Features(QUADRATIC.function, prior=([[1, 2]], 1)), LINEAR, STIFF),
            "prior has a mean",
        ),
        (lambda: jl.Cancelling(jl.Features.polynomial(3, 1), LINEAR, STIFF), "of 3 states"),
        (lambda: jl.Features.polynomial(20, 9), "number of features"),
        (lambda: jl.simulate(LINEAR, learner, method="leap"), "linear loop"),
        (lambda: PENDULUM.delayed(1), "cannot be delayed"),
        (lambda: jl.Alone([learner]), "with features"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    rooted = jl.Cancelling(jl.Features(lambda x, _: jnp.sqrt(x[:1] + 0.3)), LINEAR, STIFF)
    assert (jl.simulate(LINEAR, rooted, 2, epochs=1).status == jl.Status.UNDEFINED).all()


def test_the_study_runs(tmp_path, monkeypatch, capsys):
    small = {"EPOCHS": 7, "EPOCHS_FOR_SLOPE": 3, "SYSTEMS": (2, 3), "WINDS": 2, "LOG_STEPS": 1000, "ITERATIONS": 100}
    for name, value in small.items():
        monkeypatch.setattr(winds, name, value)
    kinds = winds._kinds
    monkeypatch.setattr(winds, "_kinds", lambda *given: {k: v for k, v in kinds(*given).items() if k.startswith("8")})
    assert main(["reproduce", "features", "--seeds", "2", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("predicted") == 4 and (tmp_path / "features.png").exists()


def drag(x, current):
    flow = current - x[2:]
    return 0.5 * jnp.sqrt(flow @ flow + 0.04) * flow


@pytest.mark.parametrize("prior", [None, (np.eye(2), 100 * np.eye(4))])
def test_weights_that_the_data_hardly_show_make_no_run_overflow(prior):
    """Played in full, they make a quarter of these runs overflow."""
    plant = jl.Plant(np.eye(4) + 0.1 * np.eye(4, k=2), 0.1 * np.eye(4, 2, -2), 2, 1, np.diag([4e-4, 4e-4, 0.02, 0.02]))
    current = np.array([0.1, 0.2])
    learner = jl.Cancelling(jl.Features(drag, current, prior=prior), plant, plant.K)
    run = jl.simulate(jl.DisturbedPlant(plant, drag, current), learner, 1000, 128, 10)
    added = np.diff(run.denoised_regret)[:, -1]
    expected = jl.diagnose(jl.DisturbedPlant(plant, drag, current), learner).per_doubling
    assert not run.aborted.any() and abs(added.mean() - expected) < 4 * standard_error(added)


def test_polynomials_are_held_back_only_far_from_the_data():
    plant = jl.Plant(0.9, 1, noise_cov=0.01)
    loaded = jl.DisturbedPlant(plant, lambda x, load: load + 0 * x, params=0.3)
    learners = jl.Cancelling(jl.Features.polynomial(1, 5), plant, plant.K), jl.FixedGain(plant.K)
    cancelled, kept = (jl.simulate(loaded, each, 100, 64, 8) for each in learners)
    assert not cancelled.aborted.any()
    assert np.diff(cancelled.denoised_regret)[:, -1].max() < 0.01 * np.diff(kept.denoised_regret)[:, -1].mean()
