"""Plants that change, and the learners that follow them."""

import warnings
from functools import partial

import conformance
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain_plants import assert_follows, assert_same, plain_run
from reference import K0, paper_learner, rig_numbers, standard_error

import jaxlqr as jl
from jaxlqr.learners.restarting.residuals import Residuals
from scripts.studies import physical_plants

CARTPOLE, ENDS = jl.plants.cartpole(), [200, 400, 800]
HEAVY = jl.plants.cartpole(pole_mass=1.3).replace(noise_cov=0.02)
FAULTS = jl.ChangingPlant([CARTPOLE, HEAVY, jl.plants.cartpole(1.2), CARTPOLE], [123, 400, 401])


def learner(**options):
    return paper_learner("full", 0.5, np.inf, np.inf, **options)


@pytest.mark.parametrize("forgetting", [None, 0.99])
def test_it_follows_a_plain_loop(forgetting):
    result = jl.simulate(FAULTS, learner(forgetting=forgetting), 4, epoch_ends=ENDS)
    for seed in range(4):
        assert_follows(result, seed, plain_run(FAULTS.at, K0, 0.5, ENDS, seed, forgetting=forgetting or 0))


def test_a_ridge_learner_forgets_likewise():
    ridge = jl.RidgeLearner(jl.Basis.full(4, 1), K0, 0.5, ridge=1e-9, forgetting=0.99)
    assert_follows(
        jl.simulate(FAULTS, ridge, 4, epoch_ends=ENDS), 0, plain_run(FAULTS.at, K0, 0.5, ENDS, 0, forgetting=0.99)
    )


@pytest.mark.parametrize("kind", ["epochs", "trigger", "dense"])
def test_equal_plants_give_the_plants_numbers(kind):
    own = paper_learner(
        "full", 0.5, 9, 15, trigger=jl.triggers.determinant(3, dwell=200) if kind == "trigger" else None
    )
    options = {
        "epoch_ends": ENDS,
        "checkpoints": range(1, 800) if kind == "dense" else None,
        "trajectory": kind == "trigger",
    }
    fixed, same = (
        jl.simulate(plant, own, 16, **options) for plant in (CARTPOLE, jl.ChangingPlant([CARTPOLE] * 4, FAULTS.times))
    )
    assert_same(same, fixed, 1e-6)
    assert 0 < fixed.aborted.sum() < 16
    if kind == "trigger":
        np.testing.assert_allclose(same.states, fixed.states, atol=1e-6)


def test_replay_adds_the_noise_as_it_is_and_checks_each_stretch():
    rng, steps = np.random.default_rng(0), np.arange(800)
    w = rng.normal(size=(4, 800, 4)) * np.sqrt([FAULTS.at(t).noise_cov[0, 0] for t in steps])[:, None]
    run = jl.replay(FAULTS, learner(), w, rng.normal(size=(4, 800, 1)), epoch_ends=ENDS)
    z, models = np.concatenate([run.states[:, :-1], run.inputs], axis=2), [FAULTS.at(t).model for t in steps]
    np.testing.assert_allclose(run.states[:, 1:], np.einsum("tij,rtj->rti", models, z) + w, atol=1e-9)
    assert (run.regret != run.denoised_regret).all()
    with pytest.warns(UserWarning, match="covariance"):
        jl.replay(FAULTS, learner(), 0.1 * rng.normal(size=w.shape), np.zeros((4, 800, 1)), epoch_ends=ENDS)


def test_it_leaps_between_the_switches():
    plant, ends = jl.ChangingPlant([CARTPOLE, HEAVY], [3 * 10**8]), [10**8, 10**9]
    result = jl.simulate(plant, jl.FixedGain(K0), 200, method="leap", epoch_ends=ends)
    slopes = np.array([each.cost(K0) - each.optimal_cost for each in plant.plants])
    expected, final = slopes @ [3e8, 7e8], result.regret[:, -1]
    assert result.leapt.all() and abs(final.mean() - expected) < 4 * standard_error(final)
    np.testing.assert_allclose(result.excess_cost[:, 1], slopes @ [2 / 9, 7 / 9])


def test_a_fault_that_k0_cannot_hold_overflows_in_any_units():
    plant = jl.Plant(**rig_numbers())
    fault = jl.ChangingPlant([plant, plant.replace(B=-3 * plant.B)], [1000])
    result = jl.simulate(fault, jl.FixedGain(plant.K), 4, epoch_ends=[900, 5000])
    assert (result.status == jl.Status.OVERFLOW).all() and np.isfinite(result.regret[:, 0]).all()
    assert result.unstable.all() and np.isinf(result.abort_regret[-1])


def test_rollout_and_its_gradient(x64):
    def regret(mass):
        plant = jl.ChangingPlant([CARTPOLE, jl.plants.cartpole(pole_mass=mass)], [300])
        return jl.rollout(plant, learner(), 1, epoch_ends=ENDS).denoised_regret[-1]

    def on_host(mass):
        plant = jl.ChangingPlant([CARTPOLE, jl.plants.cartpole(pole_mass=mass)], [300])
        return jl.simulate(plant, learner(), [1], epoch_ends=ENDS).denoised_regret[0, -1]

    value, slope = jax.jit(jax.value_and_grad(regret))(1.2)
    assert value == pytest.approx(on_host(1.2), rel=1e-6)
    assert slope == pytest.approx((on_host(1.2 + 1e-5) - on_host(1.2 - 1e-5)) / 2e-5, rel=1e-4)


def test_a_drift_and_what_is_refused():
    drift = jl.ChangingPlant.drift(CARTPOLE, HEAVY, 1000, start=50, pieces=10)
    np.testing.assert_allclose(drift.at(350).A, 0.7 * CARTPOLE.A + 0.3 * HEAVY.A)
    assert drift.at(149) is CARTPOLE and drift.at(1050) is HEAVY and "11 plants" in str(drift)
    assert "first plant" in str(jl.diagnose(drift, paper_learner()))
    for plants, times, message in (
        ([CARTPOLE, HEAVY], [], "need 1 times"),
        ([CARTPOLE] * 3, [5, 5], "increase"),
        ([CARTPOLE, jl.plants.uav()], [5], "must agree"),
        ([CARTPOLE, jl.plants.true_cartpole()], [5], "must agree"),
        ([CARTPOLE, HEAVY.replace(R=2)], [5], "another Q or R"),
    ):
        with pytest.raises(ValueError, match=message):
            jl.ChangingPlant(plants, times)
    with pytest.raises(ValueError, match=r"At 50% of the drift.*cannot be stabilised"):
        jl.ChangingPlant.drift(jl.Plant(2, 1), jl.Plant(2, -1), 100)


@pytest.mark.parametrize("kind", ["epochs", "trigger", "early updates", "draws"])
def test_until_it_restarts_it_is_the_learner_that_it_wraps(kind):
    plant, first_gain, _ = physical_plants.case("ball_and_beam_1") if kind == "early updates" else (CARTPOLE, K0, "")
    own = learner(data="all", trigger=jl.triggers.determinant(dwell=100) if kind == "trigger" else None)
    own = jl.SelfTuning(jl.Basis.full(plant.dx, plant.du), first_gain) if kind == "early updates" else own
    own = jl.ThompsonSampling(jl.plants.cartpole_basis(), K0) if kind == "draws" else own
    alone, wrapped = (jl.simulate(plant, each, 16, 256, 5) for each in (own, jl.Restarting(own)))
    assert not wrapped.records["restarts"].any()
    np.testing.assert_allclose(wrapped.denoised_regret, alone.denoised_regret, rtol=1e-5)


class Told(jl.FixedGain):
    """It records its latest epoch, and a draw from its key."""

    def init(self, epoch):
        return jnp.zeros(4), jl.Policy(self.K0)

    def update(self, state, statistics, epoch, key):
        span = jnp.stack([epoch.index, epoch.start, epoch.end]).astype(float)
        return jnp.append(span, jax.random.uniform(key)), jl.Policy(self.K0)

    def record(self, state):
        return {"told": state}


def test_after_each_start_it_has_the_runs_epochs_and_new_draws():
    plant, ends = jl.Plant(0.5, 1), [70, 100, 190, 230, 300]
    fault = jl.ChangingPlant([plant, plant.replace(noise_cov=1e6)], [200])
    alone, wrapped, own_epochs = (
        jl.simulate(fault, each, 1, epoch_ends=ends).records["told"][0]
        for each in (Told(0), jl.Restarting(Told(0)), jl.Restarting(Told(0), 1024))
    )
    np.testing.assert_array_equal(wrapped[:3], alone[:3])
    assert wrapped[-1, :3].tolist() == alone[0, :3].tolist() == [1, 70, 100] and wrapped[-1, 3] != alone[0, 3]
    assert np.isnan(own_epochs[:3]).all()


def test_restarting_twice_over_may_be_an_argument_of_jit(x64):
    twice = jl.Restarting(jl.Restarting(jl.FixedGain(0)))
    assert jax.eval_shape(lambda own: jl.rollout(jl.Plant(0.5, 1), own, 0, 16, 2).regret, twice).shape == (2,)


def test_forgetting_says_that_it_overrules_data_last():
    with pytest.warns(UserWarning, match='data="last" is overruled'):
        assert learner(data="last", forgetting=0.9).data == "all"
    with warnings.catch_warnings(action="error"):
        assert learner(forgetting=0.9).data == learner(data="all", forgetting=0.9).data == "all"


@pytest.mark.parametrize("name", [*conformance.LEARNERS, "Restarting", "Alone", "SharedBasis"])
def test_every_learner_forgets_or_says_why_not(name):
    makers = conformance.LEARNERS | conformance.FLEET_LEARNERS
    makers |= {"Restarting": partial(jl.Restarting, learner()), "Alone": partial(jl.Alone, [learner()])}
    if name in (
        "CertaintyEquivalent",
        "forgetting",
        "ThompsonSampling",
        "Cancelling",
        "SelfTuningRegulator",
        "AdaptiveLQG",
    ) or issubclass(makers[name].func, jl.RidgeLearner):
        assert "0.9" in repr(makers[name](forgetting=0.9))
    else:
        with pytest.raises(ValueError, match=r"takes no forgetting\. \w+"):
            makers[name](forgetting=0.9)


@pytest.mark.filterwarnings("ignore:w is not the noise")
def test_a_delayed_plant_that_changes_acts_through_the_plant_of_the_moment():
    plant = jl.ChangingPlant([jl.Plant(0.9, 1, x0=1), jl.Plant(0.5, 2)], [5]).delayed(2)
    quiet = jl.replay(plant, jl.FixedGain([[-0.1, 0, 0]]), np.zeros((1, 10, 3)), np.zeros((1, 10, 1)))
    x, waiting = [1.0], [0.0, 0.0]
    for t in range(10):
        waiting.append(-0.1 * x[-1])
        x.append(0.9 * x[-1] + waiting[t] if t < 5 else 0.5 * x[-1] + 2 * waiting[t])
    np.testing.assert_allclose(quiet.states[0, :, 0], x, atol=1e-14)


@pytest.mark.parametrize("kind", ["badly scaled", "nonlinear", "disturbed"])
def test_the_pieces_of_a_drift_are_the_plants_that_one_would_build(kind):
    rig, windy = jl.Plant(**rig_numbers()), jl.plants.windy_pendulum((1, 0))
    first, last = {
        "badly scaled": (rig, rig.replace(A=1.2 * rig.A, B=1e-3 * rig.B, noise_cov=2 * rig.noise_cov)),
        "nonlinear": (jl.plants.true_cartpole(), jl.plants.true_cartpole(2.0)),
        "disturbed": (windy, windy.replace(params=np.array([0.0, 2.0]), B=2 * windy.plant.B)),
    }[kind]
    for piece in jl.ChangingPlant.drift(first, last, 1200, pieces=1200).plants[1::171]:
        found, built = (each if kind == "badly scaled" else each.linearised() for each in (piece, piece.replace()))
        np.testing.assert_allclose(found.K, built.K, rtol=1e-9)
        assert found.optimal_cost == pytest.approx(built.optimal_cost, rel=1e-12)


def test_a_drift_through_a_plant_that_is_not_at_rest():
    plant = jl.NonlinearPlant(lambda x, u, a: x / 2 + u + a * (1 - a), 1, 1, params=0.0)
    with pytest.raises(ValueError, match="At 25% of the drift: 0 is no equilibrium"):
        jl.ChangingPlant.drift(plant, plant.replace(params=1.0), 4)


@pytest.mark.parametrize("pole", [-0.25, -1e-3, 0.5, -3000.0])
def test_sampling_under_jit_in_float32(pole):
    def sample(pole):
        A = jnp.array([[0, 1e3], [0, pole]])
        plant = jl.Plant.from_continuous(A, jnp.array([0.0, 1]), 0.01, noise_density=np.diag([0, 1]))
        return plant.A[1, 1], plant.A[0, 1], plant.B[1, 0], plant.noise_cov[1, 1]

    held, found = np.expm1(0.01 * pole) / pole, jax.jit(sample)(pole)
    assert found[0].dtype == np.float32 and found[0] == pytest.approx(np.exp(0.01 * pole), rel=2e-7 * max(1, -pole))
    np.testing.assert_allclose(found[1:], [1e3 * held, held, np.expm1(0.02 * pole) / 2 / pole], rtol=1e-5)


@pytest.mark.parametrize("mass", [1.4, 2.0])
def test_it_restarts_once_and_then_learns_the_new_plant(mass):
    plant = jl.ChangingPlant([CARTPOLE, jl.plants.cartpole(pole_mass=mass)], [5000])
    own = jl.CertaintyEquivalent(jl.plants.cartpole_basis(), CARTPOLE.K, data="all")
    result = jl.simulate(plant, jl.Restarting(own, 256), 16, 256, 9)
    assert (result.records["restarts"][:, 4] == 0).all() and (result.records["restarts"][:, -1] == 1).all()
    stale = jl.simulate(plant, own, 16, 256, 9)
    assert result.estimation_error[:, -1].mean() < stale.estimation_error[:, -1].mean()


def test_the_residuals_are_those_of_least_squares(x64):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 3)) * [1e-6, 1, 1e6]
    y = z @ rng.normal(size=(3, 2)) / 1e6 + rng.normal(size=(200, 2))
    found = jax.lax.scan(lambda now, step: (now.with_step(*step), None), Residuals.none(2, 1), (z, y))[0]
    np.testing.assert_allclose(found.squares, np.linalg.lstsq(z / abs(z[0]), y)[1], rtol=1e-6)


def test_what_cannot_be_restarted_is_named():
    class Late(jl.Learner):
        def init(self, epoch):
            return None, jl.Policy(self.K0)

        def update(self, state, statistics, epoch, key):
            return statistics, jl.Policy(self.K0)

    with pytest.raises(ValueError, match="same shapes"):
        jl.simulate(CARTPOLE, jl.Restarting(Late(K0)), 2)
    with pytest.raises(ValueError, match="warm-up"):
        jl.Restarting(jl.protocols.warm_up(learner(), 10))
