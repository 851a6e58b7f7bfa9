import numpy as np
import pytest
from reference import K0, MANY, paper_learner, standard_error

import jaxlqr as jl
from scripts.studies import leap_error

LUMPED = jl.plants.cartpole_basis()


def leap(plant, learner, seeds=MANY, **options):
    return jl.simulate(plant, learner, seeds, method="leap", **options)


@pytest.mark.parametrize("case", leap_error.cases())
def test_agrees_with_stepping(case):
    found = leap_error.compare(*leap_error.cases()[case], 512)
    assert found["leapt"] > 0.1
    assert max(abs(found["z regret"]), abs(found["z denoised_regret"])) < 3
    assert min(value for name, value in found.items() if name.startswith("p ")) > 1e-3


def test_exact_moments_at_two_to_the_forty(cartpole):
    """Under a fixed gain the mean is known, and so is the variance of the realised regret."""
    result = leap(cartpole, jl.FixedGain(cartpole.K), 4096, epoch_ends=[2**12, 2**40])
    assert result.leapt[:, 1].all()
    assert result.times[-1] == 2**40
    loop, state = cartpole.A + cartpole.B @ cartpole.K, np.zeros((4, 4))
    for _ in range(1000):
        state = loop @ state @ loop.T + cartpole.noise_cov
    denoised, realised = result.denoised_regret[:, -1], result.regret[:, -1]
    assert abs(denoised.mean() + np.sum(cartpole.P * state)) < 4 * standard_error(denoised)
    PW = cartpole.P @ cartpole.noise_cov
    variance = 2**40 * (2 * np.trace(PW @ PW) + 4 * np.trace(loop.T @ PW @ cartpole.P @ loop @ state))
    assert abs(realised.mean()) < 4 * standard_error(realised)
    assert realised.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4096))


def test_logarithmic_regret_keeps_its_digits(cartpole):
    gained = np.diff(leap(cartpole, paper_learner(), epochs=31).denoised_regret[:, [10, 20, 30]])
    change = gained[:, 1] - gained[:, 0]
    assert abs(change.mean()) < 4 * standard_error(change) < 0.2 * gained.mean()


def test_square_root_and_linear_rates(cartpole):
    full = np.median(leap(cartpole, paper_learner("full"), epochs=21).denoised_regret, 0)
    assert np.log2(full[-1] / full[-2]) == pytest.approx(0.5, abs=0.01)
    learner = paper_learner(LUMPED.perturb(0.05, keep=1))
    slope = np.diff(leap(cartpole, learner, epochs=21).denoised_regret.mean(0))[-1] / 2**29
    assert slope == pytest.approx(jl.diagnose(cartpole, learner).excess_cost, rel=1e-3)


def test_short_epochs_are_stepped(cartpole):
    result = leap(cartpole, paper_learner(), first_epoch=64, epochs=3)
    assert not result.leapt.any()
    np.testing.assert_array_equal(result.regret, jl.simulate(cartpole, paper_learner(), MANY, 64, 3).regret)


def test_far_start_steps_and_then_leaps(cartpole):
    plant, learner = cartpole.replace(x0=[1e6, 0, 0, 0]), jl.FixedGain(K0)
    result = leap(plant, learner, epoch_ends=[2**30])
    assert result.leapt.all()
    assert not result.aborted.any()
    transient = jl.dlyap(plant.A + plant.B @ K0, plant.Q + K0.T @ K0).P[0, 0].item() * 1e12
    expected = transient + 2**30 * (plant.cost(K0) - plant.optimal_cost)
    assert result.regret.mean() == pytest.approx(expected, rel=1e-5)  # dlyap is in float32 here


def test_after_an_abort_it_leaps_under_k0(cartpole):
    learner = paper_learner(LUMPED.perturb(0.2, seed=5, keep=1))
    result = leap(cartpole, learner, epoch_ends=[4096, 2**30, 2**31])
    assert set(result.status) == {jl.Status.STATE_BOUND, jl.Status.GAIN_BOUND}
    assert result.leapt[:, 1:].all()
    np.testing.assert_allclose(np.diff(result.denoised_regret)[:, -1] / 2**30, 9.41972172 - 5.256992255, rtol=1e-5)


def test_a_state_near_the_bound_steps_until_the_budget_ends(cartpole):
    learner = paper_learner(state_bound=13)
    result = leap(cartpole, learner, epoch_ends=[4096, 2**30, 2**31], step_budget=20000)
    spent = result.status == jl.Status.STEP_BUDGET
    assert spent.any()
    assert (result.abort_time[spent] == 20001).all()
    assert np.isnan(result.regret[spent, 1:]).all()
    assert np.isfinite(result.regret[~spent]).all()
    assert "STEP_BUDGET" in repr(result)


def test_a_run_does_not_depend_on_its_chunk(cartpole):
    def build(bound):
        return cartpole, paper_learner("full", state_bound=bound, gain_bound=11)

    data = jl.sweep(build, {"bound": [15, 50]}, MANY, method="leap", epochs=6).sel(bound=15, seed=range(100, 400))
    alone = leap(*build(15), range(100, 400), epochs=6)
    np.testing.assert_array_equal(data["leapt"], alone.leapt)
    np.testing.assert_allclose(data["regret"], alone.regret, rtol=1e-9)


def test_a_timetable_of_the_epochs_ends_leaps_as_the_epochs_do(cartpole):
    ends, full = [2**12, 2**20, 2**30], jl.Basis.full(4, 1)
    learners = (jl.CertaintyEquivalent(full, K0, 0.1, trigger=each) for each in (None, jl.triggers.at(ends)))
    plain, timed = (leap(cartpole, learner, 16, epoch_ends=ends) for learner in learners)
    assert timed.leapt[:, 1:].all() and (timed.records["updates"] == [1, 2, 3]).all()
    np.testing.assert_allclose(timed.denoised_regret, plain.denoised_regret, rtol=1e-9)


@pytest.mark.parametrize("turn", [0, 0.7])
def test_a_leap_finds_no_excitation_where_there_is_no_noise(turn):
    """No noise reaches the second mode, and no input does. So the sums have a rank of 1, in any coordinates."""
    modes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    first, second = modes.T
    plant = jl.Plant(modes @ np.diag([0.9, 0.5]) @ modes.T, first, noise_cov=np.outer(first, first))

    class Keeps(jl.Learner):
        def init(self, epoch):
            return np.zeros((2, 2)), jl.Policy(self.K0)

        def update(self, state, statistics, epoch, key):
            return statistics.G[:2, :2] / statistics.steps, jl.Policy(self.K0)

        def record(self, state):
            return {"xx": state}

    result = leap(plant, Keeps(np.zeros((1, 2))), epoch_ends=[2**30])
    along, across = (mode @ result.records["xx"][:, 0] @ mode for mode in (first, second))
    assert result.leapt.all() and abs(across).max() < 1e-13
    assert abs(along.mean() - 1 / (1 - 0.81)) < 4 * standard_error(along)


def test_other_noise_is_refused(cartpole):
    with pytest.raises(ValueError, match="Gaussian"):
        leap(cartpole.replace(noise="uniform"), paper_learner())
