"""Plants in their own units and about their own operating points. scripts/studies/self_tuning.py measures more."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import K0, MANY, assert_close, noise_for, standard_error

import jaxlqr as jl
from jaxlqr.runner.advice import advise
from scripts.studies import rigs

LUMPED = jl.plants.cartpole_basis()
STATES, INPUTS = np.array([1000, 1, 1e-2, 30]), np.array([1e-3])
X0, U0 = np.array([2, 0, np.pi, 0]), 3
ENTRIES = np.outer(STATES, 1 / np.append(STATES, INPUTS))
OWN_K0 = INPUTS[:, None] * K0 / STATES


@pytest.fixture(scope="module")
def logs():
    plants = [jl.plants.cartpole(*sizes) for sizes in np.random.default_rng(0).uniform(0.5, 2, (8, 3))]
    return jl.simulate_logs(plants, [plant.K for plant in plants], 3000)


@pytest.fixture(scope="module")
def fits(logs):
    own = [((x + i * X0) * STATES, (u + U0) * INPUTS) for i, (x, u) in enumerate(logs)]
    with warnings.catch_warnings(action="error"):
        return [jl.pretrain(each, 5, centre=True, weighting="noise") for each in (logs, own)]


def test_a_fit_is_the_same_in_any_units_and_about_any_point(fits):
    clean, own = fits
    assert jl.subspace_distance(clean.basis, jl.Basis.from_matrices(own.basis.matrices / ENTRIES)) < 1e-4
    assert_close(own.held_out_error, clean.held_out_error, 1e-5)
    assert_close(own.spectrum, clean.spectrum, 1e-8)
    assert clean.held_out_error.min() == pytest.approx(4, rel=4 * np.sqrt(2 / (8 * 600 * 4)))
    assert_close(own.basis.weighting * np.outer(STATES, STATES), 100 * np.eye(4), 4 * np.sqrt(2 / 24000))


def test_intercepts_are_those_of_a_regression_with_a_constant(logs):
    shifted = [[(x[:1500] + X0, u[:1499] + U0), (x[1500:] - X0, u[1500:])] for x, u in logs[:2]]
    fit = jl.pretrain(shifted, 2, centre=True, held_out=0)
    for pairs, theta, intercepts in zip(shifted, fit.weights, fit.intercepts, strict=True):
        z = np.vstack([np.hstack([x[:-1], u, np.tile(np.eye(2)[i], (len(u), 1))]) for i, (x, u) in enumerate(pairs)])
        exact = np.linalg.lstsq(z, np.vstack([x[1:] for x, _ in pairs]))[0].T
        assert_close(np.hstack([fit.basis.model(theta), intercepts.T]), exact, 1e-6)
    assert_close(fit.operating_points[1][1], z[1499:, :5].mean(0))


def test_the_defaults_warn_only_where_the_logs_need_more(logs):
    with pytest.warns(UserWarning, match="centre=True"):
        jl.pretrain([(x + X0, u + U0) for x, u in logs], 5, held_out=0)
    with pytest.warns(UserWarning, match='state 1 is .* state 3.*weighting="noise"'):
        jl.pretrain([(x * STATES, u) for x, u in logs], 5, held_out=0)
    exact = jl.simulate_logs([jl.plants.cartpole(1 + i / 30).replace(noise_cov=0) for i in range(8)], K0, 100)
    with warnings.catch_warnings(action="error"):
        jl.pretrain(logs, 5, held_out=0)
        for weighting in (None, "noise"):
            assert jl.subspace_distance(jl.pretrain(exact, 2, held_out=0, weighting=weighting).basis, LUMPED) < 1e-6


def test_regret_and_diagnosis_in_the_rigs_units_are_those_of_clean_logs(cartpole, logs, fits):
    own = rigs.rescaled(cartpole, STATES, INPUTS), jl.CertaintyEquivalent(fits[1].basis, OWN_K0)
    clean = cartpole, jl.CertaintyEquivalent(fits[0].basis, K0)
    plain = cartpole, jl.CertaintyEquivalent(jl.pretrain(logs, 5, held_out=0).basis, K0)
    ours, same, papers = (jl.simulate(*point, MANY, epochs=6).denoised_regret[:, -1] for point in (own, clean, plain))
    assert_close(ours, same, 1e-3)
    assert np.median(ours) == pytest.approx(np.median(papers), rel=0.05)
    first, second = jl.diagnose(*own), jl.diagnose(*clean)
    for name in ("excess_cost", "missing", "misfit", "excitation_optimal", "excitation_required"):
        assert getattr(first, name) == pytest.approx(getattr(second, name), rel=1e-2)


@given(st.integers(0, 1000), st.sampled_from(["dense", "mask"]))
def test_weighted_least_squares_against_the_kronecker_form(seed, kind):
    rng = np.random.default_rng(seed)
    x, u, root = rng.normal(size=(31, 2)), rng.normal(size=(30, 1)), rng.normal(size=(2, 2)) + 3 * np.eye(2)
    mask, offset = [[1, 0, 1], [0, 1, 0]], rng.normal(size=(2, 3))
    basis = (
        jl.Basis.from_mask(mask, offset)
        if kind == "mask"
        else jl.Basis.from_matrices(rng.normal(size=(3, 2, 3)), offset)
    )
    z = np.hstack([x[:-1], u])
    exact = np.linalg.lstsq(np.kron(z, root) @ basis.matrix, ((x[1:] - z @ basis.offset.T) @ root.T).ravel())[0]
    with jl.enable_x64():
        assert_close(jl.least_squares(basis.weighted(root.T @ root), x, u), exact)


def test_weighting_lowers_the_predicted_constant_to_that_of_the_posterior(cartpole):
    plant = cartpole.replace(noise_cov=np.diag([1e-4, 1e-2, 1e-2, 1e-4]))
    basis = jl.Basis.known_up_to_scale(plant.A, plant.B)  # each weight shows in states of unlike noise
    best = jl.CertaintyEquivalent(basis.weighted(1 / np.diag(plant.noise_cov)), K0, data="all")
    expected = jl.diagnose(plant, best).per_doubling
    assert expected < 0.8 * jl.diagnose(plant, jl.CertaintyEquivalent(basis, K0, data="all")).per_doubling
    gains = jl.simulate(plant, best, 2048, epochs=21, method="leap").denoised_regret[:, [10, 20]] @ [-0.1, 0.1]
    assert abs(gains.mean() - expected) < 4 * standard_error(gains)


@pytest.mark.parametrize("bad", [[1, 1, 0, 1], [1, 2], np.ones((4, 4)), np.triu(np.ones((4, 4))), "noise"])
def test_bad_weights(bad):
    with pytest.raises(ValueError, match="weighting"):
        LUMPED.weighted(bad)


def test_weights_are_saved_and_survive_a_tilt(tmp_path):
    stored = jl.load_basis(Path(__file__).parent / "data" / "basis-format-2.npz")
    assert stored.perturb(0.1).weighting.tolist() == [1, 2, 3, 4]
    assert jl.subspace_distance(stored, LUMPED) < 1e-14
    for basis in (stored, jl.Basis.full(2, 1).weighted([[2, 1], [1, 2]]), stored.weighted(None)):
        jl.save_basis(basis, tmp_path / "basis")
        np.testing.assert_array_equal(jl.load_basis(tmp_path / "basis").weighting, basis.weighting)


def test_self_tuning_does_the_same_in_any_units(cartpole):
    tilted = LUMPED.perturb(0.05, keep=1)
    own = jl.SelfTuning(jl.Basis.from_matrices(tilted.matrices * ENTRIES), OWN_K0)
    first = jl.simulate(cartpole, jl.SelfTuning(tilted, K0), MANY, epochs=6)
    second = jl.simulate(rigs.rescaled(cartpole, STATES, INPUTS), own, MANY, epochs=6)
    gap = (first.denoised_regret - second.denoised_regret)[:, -1]
    assert abs(gap.mean()) <= 4 * standard_error(gap) + 1e-6 * first.denoised_regret[:, -1].mean()
    assert not second.unstable.any()


def test_self_tuning_is_safe_on_the_slow_integrator():
    plant, gain = rigs.slow_integrator()
    result = jl.simulate(plant, jl.SelfTuning(jl.Basis.full(1, 1), gain), 2048, epochs=21, method="leap")
    assert result.unstable.mean() <= 1e-3
    keeping, mean = plant.cost(gain) - plant.optimal_cost, result.denoised_regret.mean(0)
    assert mean[4] <= 2**14 * (keeping + plant.optimal_cost / 10)
    assert mean[20] <= 2**30 * keeping / 4


def test_costly_exploration_is_named_and_the_suggestion_is_taken_well():
    (plant, gain), full = rigs.mass_chain(), jl.Basis.full(6, 2)
    geometric = jl.exploration.geometric
    plant = rigs.rescaled(plant, np.ones(6), np.array([1e-3, 1]))
    gain = gain * [[1e-3], [1]]
    for learner in (
        jl.CertaintyEquivalent(full, gain, geometric()),
        jl.ThompsonSampling(full, gain),
        jl.Hedged(full, gain),
    ):
        with pytest.warns(UserWarning, match="exploration costs") as caught:
            advise([(plant, learner)], 1024, 2)
        advice = str(caught[0].message).partition("Try ")[2].partition(", which")[0]
        better = type(learner)(full, gain, **eval(f"dict({advice})", {"jaxlqr": jl}))
        with warnings.catch_warnings(action="error"):
            advise([(plant, better)], 1024, 2)


def test_simulate_and_sweep_give_that_warning(cartpole):
    point = cartpole, jl.CertaintyEquivalent(LUMPED, K0, 1e4)
    for run in (lambda: jl.simulate(*point, MANY, 64, 1), lambda: jl.sweep(lambda: point, {}, MANY, 64, 1)):
        with pytest.warns(UserWarning, match=r"costs 5.2e\+03 times") as caught:  # (9075.2 - 4111.7) / 1024 / 9.42
            run()
        assert caught[0].filename == __file__


def test_a_controller_about_an_operating_point(cartpole):
    learner, ((w,), _) = jl.CertaintyEquivalent(LUMPED, K0, 0.1, 50), noise_for(cartpole, 1, 300)
    plain, about = (jl.Controller(learner, first_epoch=100, operating_point=at) for at in (None, (100 * X0, U0)))
    x = np.zeros(4)
    for disturbance in w:
        u = plain.act(x)
        assert about.act(x + 100 * X0) == pytest.approx(u + U0, abs=1e-8)
        x = cartpole.A @ x + cartpole.B @ u + disturbance
    assert about.status == jl.Status.OK


def test_hedged_is_warned_of_a_first_variance_that_makes_most_of_its_regret():
    plant, gain = rigs.quadrotor()
    with pytest.warns(UserWarning, match="Hedged's exploration costs .* Try first_variance="):
        advise([(plant, jl.Hedged(jl.Basis.full(plant.dx, plant.du), gain))], 1024, 2)


@pytest.mark.parametrize("strength", [2e4, 1e6])
def test_self_tunings_first_probe_does_no_harm_where_an_input_is_far_stronger_than_its_cost_suggests(strength):
    plant, K0 = jl.Plant([[0.9, 0.05], [0, 0.8]], [[0], [strength]], 1, 1e-4, 1e-4), np.zeros((1, 2))
    learners = jl.SelfTuning(jl.Basis.full(2, 1), K0), jl.FixedGain(K0)
    tuned, kept = (jl.simulate(plant, each, 200, 256, 3).denoised_regret[:, -1] for each in learners)
    assert np.median(tuned - kept) < 0


def with_tiny_state(unit):
    """One plant, whatever the unit of its second state."""
    A, Q, W = [[0.9, 0.1 / unit], [0, 0.8]], np.diag([1, unit**-2]), np.diag([1, unit**2])
    return jl.Plant(A, [0, unit], Q, noise_cov=W)


@pytest.mark.parametrize("unit", [1, 1e-14])
def test_a_wrong_basis_is_diagnosed_in_any_units(unit):
    plant = with_tiny_state(unit)
    exact = jl.Basis.known_B(plant.B)
    right, wrong = (jl.diagnose(plant, jl.SelfTuning(b, np.zeros((1, 2)))) for b in (exact, exact.missing(plant, 0.01)))
    assert (right.regime, right.missing) == ("log T", 0)
    assert (wrong.regime, wrong.missing) == ("sqrt T", pytest.approx(0.01))


def test_a_ridge_that_outweighs_all_data_is_warned_of():
    full, gain, rule = jl.Basis.full(1, 1), np.zeros((1, 1)), jl.triggers.determinant
    tiny, usual = (jl.Plant(0.6, size, size**-2, noise_cov=size**2) for size in (1e-9, 1))
    for learner, effect in (
        (jl.SelfTuning(full, gain, trigger=rule()), "hardly sees the states"),
        (jl.RidgeLearner(full, gain), "keeps to its prior"),
    ):
        with pytest.warns(UserWarning, match=f"a ridge of 1 outweighs .*{effect}. Try ridge=2e-18"):  # 1e-18 / 0.64
            advise([(tiny, learner)], 1024, 2)
        with warnings.catch_warnings(action="error"):
            advise([(usual, learner), (tiny, jl.SelfTuning(full, gain, trigger=rule(ridge=2e-18)))], 1024, 2)


def test_a_ridge_is_not_warned_of_if_some_state_outweighs_it():
    each = jl.RidgeLearner(jl.Basis.full(2, 1), np.zeros((1, 2)), 1.0)
    each.ridge = np.array([1, 1, 0.1])  # as a subclass may have it
    quiet = jl.Plant(0.9, 1, noise_cov=1e-8)
    driven = jl.DrivenPlant(quiet, jl.signals.sinusoid(1, 60))
    with warnings.catch_warnings(action="error"):
        advise([(jl.Plant(np.diag([0.9, 0.5]), [1, 0], noise_cov=np.diag([1, 1e-8])), each)], 1024, 2)
        advise([(driven, jl.FixedGain(-0.5, trigger=jl.triggers.determinant()))], 1024, 2)


def test_a_small_entry_is_printed_beside_a_large_one_in_other_units():
    assert "1.e-06" in str(jl.Plant([[0.9, 1e-6], [1e10, 0.5]], [0, 1]))
    assert "e-17" not in str(jl.Plant([[0.9, 1e-17], [0.1, 0.5]], [0, 1]))


def test_a_tiny_state_that_drifts_is_warned_of():
    def plant(drift):
        return jl.NonlinearPlant(lambda x, u, d: 0.9 * x + 1e-12 * u + d, 1, 1, 1e24, noise_cov=1e-28, params=drift)

    with pytest.warns(UserWarning, match="further than the noise does"):
        plant(1e-12).linearised()
    with warnings.catch_warnings(action="error"):
        plant(1e-20).linearised()
