import numpy as np
import pytest
from reference import K0, algorithm1, assert_close, noise_for, paper_learner

import jaxlqr as jl

RUNS = 12


def check(plant, learner, variances, ends, runs=RUNS, **options):
    w, g = noise_for(plant, runs, ends[-1])
    result = jl.replay(plant, learner, w, g, **{"epoch_ends": ends} | options)
    assert result.epoch_ends.tolist() == ends
    for run in range(runs):
        expected = algorithm1(plant, learner, variances, ends, w[run], g[run])
        for name, value in expected.items():
            value = value[result.times - 1] if "regret" in name else value
            assert_close(getattr(result, name)[run], value, name=f"{name} of run {run}")
    return result


@pytest.mark.parametrize("basis", ["full", "lumped", "scale", "extended"])
def test_cartpole_bases(cartpole, basis):
    variances = 2 ** (-np.arange(4) / 2) * (basis in ("full", "extended"))
    check(cartpole, paper_learner(basis), variances, [301, 602, 1204, 2100], first_epoch=301, epoch_ends=None)


def test_singular_fit_takes_the_minimum_norm_answer(cartpole):
    result = check(cartpole, paper_learner("full", 0.0), [0, 0, 0], [200, 400, 800])
    assert np.isfinite(result.estimation_error[:, 0]).all()


def test_aborts_in_mid_epoch_and_on_the_gain(cartpole):
    learner = paper_learner("full", [0.5, 0.3, 0.2, 0.1], state_bound=9, gain_bound=12)
    result = check(cartpole, learner, [0.5, 0.3, 0.2, 0.1], [37, 90, 91, 400], runs=24, checkpoints=[1, 2, 50, 333])
    assert {jl.Status.STATE_BOUND, jl.Status.GAIN_BOUND} <= set(result.status)
    assert set(result.abort_time) - {-1, 38, 91, 92}


def test_an_unstable_gain_is_denoised_with_k0(cartpole):
    learner = paper_learner("full", 0.5, state_bound=1e3, gain_bound=np.inf)
    result = check(cartpole, learner, [0.5] * 2, [20, 60], checkpoints=[25, 40])
    assert 0 < sum(cartpole.cost(K) == np.inf for K in result.gains[:, 1]) < RUNS


def test_start_beyond_the_bound_aborts_at_step_one(cartpole):
    result = check(cartpole.replace(x0=[60, 0, 0, 0]), paper_learner("full"), [1], [50])
    assert (result.abort_time == 1).all()


@pytest.mark.parametrize("runs", [2, RUNS])
def test_several_inputs_correlated_noise_and_an_offset(runs):
    rng = np.random.default_rng(1)
    factor = rng.normal(size=(4, 4))
    plant = jl.plants.boeing747().replace(noise_cov=factor @ factor.T / 9, R=[[2, 0.5], [0.5, 1]], x0=[1, 0, -2, 0])
    mask = rng.random((4, 6)) < 0.6
    learner = jl.CertaintyEquivalent(jl.Basis.from_mask(mask, plant.model), 0.8 * plant.K, 0.3, state_bound=8)
    result = check(plant, learner, [0.3] * 3, [130, 700, 1500], runs=runs, block_size=6)
    assert result.aborted.any()


def test_large_plant_takes_matrix_products():
    rng = np.random.default_rng(2)
    plant = jl.Plant(rng.normal(size=(18, 18)) / 7, rng.normal(size=(18, 3)) / 4)
    learner = jl.CertaintyEquivalent(jl.Basis.known_A(plant.A, 3), np.zeros((3, 18)), 1.0, state_bound=8.5)
    assert 0 < check(plant, learner, [1, 1], [75, 150], runs=6).aborted.sum() < 6


@pytest.mark.parametrize("options", [{"data": "all"}, {"ridge": 3.0}, {"data": "all", "ridge": 0.5}])
def test_all_data_and_ridge(cartpole, options):
    learner = paper_learner("full", 0.5, prior=1.05 * cartpole.model, **options)
    check(cartpole, learner, [0.5] * 3, [100, 200, 400])


def test_theorem1_schedule(cartpole):
    learner = paper_learner("full", jl.exploration.theorem1(distance=0.04, gamma=1.5, scale=2))
    ends = [100, 200, 400]
    check(cartpole, learner, [2 * max(np.sqrt(20 / end), 0.3) for end in ends], ends)


def test_estimate_without_a_stabilising_solution_aborts(cartpole):
    unreachable = np.hstack([2 * np.eye(4), np.zeros((4, 1))])
    learner = jl.CertaintyEquivalent(jl.Basis.from_mask([[0, 0, 0, 0, 1]] * 4, unreachable), K0, 0.0)
    w, g = noise_for(cartpole, RUNS, 40)
    with pytest.warns(UserWarning, match="covariance is 0"):
        result = jl.replay(cartpole, learner, 0 * w, g, first_epoch=20)  # no data, so the fit is the offset
    assert (result.status == jl.Status.NO_SOLUTION).all()
    assert (result.abort_time == 21).all()


@pytest.mark.parametrize(
    ("w", "g", "message"),
    [
        (np.zeros((5, 4)), np.zeros((5, 1)), "w must have shape"),
        (np.zeros((1, 5, 4)), np.zeros((1, 4, 1)), "g must have shape"),
        (np.full((1, 5, 4), np.nan), np.zeros((1, 5, 1)), "w must be finite"),
    ],
)
def test_bad_noise(cartpole, w, g, message):
    with pytest.raises(ValueError, match=message):
        jl.replay(cartpole, paper_learner(), w, g)
