"""SelfTuning on plants that are no benchmarks, and its parts against NumPy."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import K0, assert_close, cost_to_go, lyapunov, rig_numbers

import jaxlqr as jl
from jaxlqr.learners.beliefs import safe_step
from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.learners.beliefs.posterior import posterior
from jaxlqr.model import costs
from jaxlqr.model.statistics import statistics_of
from scripts.studies import physical_plants
from scripts.studies import self_tuning as study

LUMPED = jl.plants.cartpole_basis()


@pytest.mark.parametrize(
    "name",
    [
        *("ball_and_beam_1", "ball_and_beam_2", "flexible_drive_1", "flexible_drive_2"),
        *("satellite_2", "reactor_2", "buck_converter_1", "hot_plate_1"),
    ],
)
def test_it_does_little_harm_to_a_physical_plant(name):
    """The whole study is scripts/studies/self_tuning.py."""
    unstable, beyond = study.against_keeping(*physical_plants.case(name)[:2], 256, 256, 2**13)
    assert unstable == 0
    assert beyond <= 0.1


@pytest.mark.parametrize("R", [0, 1e-6, 1e-2, 1e2])
def test_it_feels_for_the_size_of_an_input_that_k0_does_not_use(R):
    plant = jl.Plant(0.9, 20.0, R=R)
    assert study.against_keeping(plant, np.zeros((1, 1)), 256, 256, 2**13)[1] <= 0.1
    result = jl.simulate(plant, study.from_scratch(plant, np.zeros((1, 1))), 256, 256, 4)
    assert not result.unstable.any()
    assert np.median(result.excess_cost[:, -1]) < 0.05 * (plant.cost(0) - plant.optimal_cost)


@pytest.mark.parametrize("case", [("ball_and_beam_2", 0), ("buck_converter_1", 1)], ids=["K0 poor", "K0 none"])
def test_a_start_off_centre_is_not_taken_for_noise(case):
    plant, gain, _ = physical_plants.case(*case)

    def explored(x0):
        moved = plant.replace(x0=x0)
        run = jl.simulate(moved, study.from_scratch(moved, gain), 64, 256, 1, trajectory=True)
        return np.median(np.sum((run.inputs - run.states[:, :-1] @ gain.T) ** 2, axis=(1, 2)))

    centred, far = explored(np.zeros(plant.dx)), explored(10 * np.eye(plant.dx)[0])  # 1000 times the noise's reach
    price = (plant.R + plant.B.T @ cost_to_go(plant, gain) @ plant.B).item()
    assert plant.cost(gain) / price < far < 2 * centred  # less than one step's cost would be lost in the noise


@pytest.mark.parametrize("known", [None, [[1, 1, 0], [1, 0, 0]]], ids=["full", "some entries known"])
def test_the_excess_cost_goes_on_falling_when_noise_enters_with_the_input(known, x64):
    B = np.array([[0.005], [0.1]])
    plant, basis = jl.Plant([[1, 0.1], [0, 0.9]], B, 1, 1, B @ B.T), jl.Basis.full(2, 1)
    if known:
        entries = np.eye(6)[~np.ravel(known).astype(bool)].reshape(-1, 2, 3)
        basis = jl.Basis.from_matrices(entries, offset=plant.model * known)
    learner, rng, excess = jl.SelfTuning(basis, plant.replace(R=100).K), np.random.default_rng(0), np.zeros((16, 28))
    update = jax.jit(learner.update)
    for run in excess:  # such noise cannot be leapt, so the sums are drawn here, to T = 2^36
        state, policy = learner.init(jl.Epoch(0, 0, 512, plant.Q, plant.R))
        for k in range(len(run)):
            K, variance, steps = np.asarray(policy.gain), np.asarray(policy.variance), 256.0 * 2 ** max(k, 1)
            lift, run[k] = np.vstack([np.eye(2), K]), costs.excess_cost(plant, K)
            states = lyapunov(plant.model @ lift, B @ (1 + variance) @ B.T)
            root = steps**0.5 * np.hstack([lift @ np.linalg.cholesky(states), np.eye(3, 1, -2) * variance**0.5])
            seen = plant.model @ root + B @ rng.normal(size=(1, 3))
            data = jl.Statistics(root @ root.T, seen @ root.T, seen @ seen.T + (steps - 3) * B @ B.T, steps)
            state, policy = update(
                state, data, jl.Epoch(*np.array([k + 1, 512 << k, 1024 << k]), plant.Q, plant.R), None
            )
    early, middle, late = excess.mean(0)[[11, 19, 27]]
    # Leaving K0 teaches so much that exploring hardly pays before 2^26. Then 1 / sqrt(T) would give 16 times less.
    assert middle < early and late < middle / 4


def test_fifty_states_with_a_full_basis_and_no_other():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, 50))
    plant = jl.Plant(0.8 * A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(50, 10)) / 4)
    none = np.zeros((10, 50))
    result = jl.simulate(plant, study.from_scratch(plant, none), 2, 4096, 6)
    assert not (result.unstable | result.aborted).any()
    assert (result.excess_cost[:, -1] < result.excess_cost[:, 0] / 4).all()
    with pytest.raises(ValueError, match="but the full one"):
        jl.SelfTuning(jl.Basis.known_B(plant.B), none)


def test_probes_are_the_same_wherever_a_learner_runs(cartpole, x64):
    """They need updates within the first epoch, which must not disturb what is recorded there."""
    learner, dense = jl.SelfTuning(jl.Basis.full(4, 1), K0), np.arange(1, 512)
    plain = jl.simulate(cartpole, learner, 4, 256, 2, trajectory=True)
    x, u = plain.states[:, :-1], plain.inputs
    probes = (u - x @ K0.T)[:, :256, 0]
    assert abs(probes[:, :48]).max() < 1e-12 < 3 * probes[:, 48:58].std() < probes[:, 200:].std()
    paid = np.cumsum(np.sum(x @ cartpole.Q * x, -1) + np.sum(u @ cartpole.R * u, -1) - cartpole.optimal_cost, 1)
    for asked in (dense, dense[(dense != 48) & (dense % 7 > 0)], [47, 48, 49, 100]):
        found = jl.simulate(cartpole, learner, 4, 256, 2, checkpoints=asked)
        assert_close(found.regret, paid[:, found.times - 1], 1e-7)
        assert_close(found.gains, plain.gains, 1e-7)
    one = jl.rollout(cartpole, learner, 3, 256, 2, checkpoints=[47, 48, 100])
    assert_close(one.regret, paid[3, np.asarray(one.times) - 1], 1e-4)  # another program rounds the noise otherwise
    assert_close(one.gains, plain.gains[3], 1e-4)


def test_a_subclass_is_still_updated_once_in_each_epoch():
    class Halving(jl.SelfTuning):
        def update(self, state, statistics, epoch, key):
            return state._replace(gain=state.gain / 2), jl.Policy(state.gain / 2)

    result = jl.simulate(jl.Plant(0.5, 1.0), Halving(jl.Basis.full(1, 1), -0.4), 1, 256, 3)
    assert_close(result.gains.ravel(), [-0.4, -0.2, -0.1])


def hiding_basis(plant):
    """Its one model has the plant's closed loop under its own optimal gain, but a B that is a fifth too small."""
    model = plant.model
    for _ in range(50):
        K = plant.replace(A=model[:, :-1], B=model[:, -1:]).K
        model = np.hstack([plant.A + 0.2 * plant.B @ K, 0.8 * plant.B])
    return jl.Basis.from_matrices([model]), K


def test_an_error_that_the_closed_loop_hides_is_diagnosed_and_can_be_found(cartpole):
    basis, settled = hiding_basis(cartpole)
    start, loss = settled * 1.001, cartpole.cost(settled) - cartpole.optimal_cost
    trusting, checking = (jl.SelfTuning(basis, start, check_basis=flag) for flag in (False, True))
    first, last = jl.diagnose(cartpole, trusting).hidden_error
    assert "check_basis=True" in repr(jl.diagnose(cartpole, trusting))
    for other in (checking, jl.SelfTuning(LUMPED, K0), jl.SelfTuning(LUMPED.perturb(0.1, keep=1), K0)):
        assert jl.diagnose(cartpole, other).hidden_error is None

    assert first < 2**24 <= last
    learners = trusting, checking, study.from_scratch(cartpole, start)
    runs = (jl.simulate(cartpole, each, 256, horizon=2**24, method="leap") for each in learners)
    trusted, checked, scratch = (np.median(run.denoised_regret[:, -1]) for run in runs)
    assert trusted > 2 * scratch and trusted > 0.1 * 2**24 * loss
    assert checked < 1.2 * scratch


def data_of(plant, rng, steps=400):
    z = rng.normal(size=(steps, 5)) * np.sqrt(1 / np.append(np.diag(plant.Q), np.diag(plant.R)))
    return statistics_of(z, z @ plant.model.T + rng.multivariate_normal(np.zeros(3), plant.noise_cov, steps))


@pytest.mark.parametrize("dim", [15, 4])
def test_the_belief_is_hedgeds_posterior_in_another_form(x64, dim):
    plant, rng = jl.Plant(**rig_numbers()), np.random.default_rng(0)
    others = plant.model * rng.normal(size=(3, 3, 5))
    tilted = plant.model * (1 + 0.2 * rng.normal(size=(3, 5)))
    basis, data = jl.Basis.full(3, 2) if dim == 15 else jl.Basis.from_matrices([tilted, *others]), data_of(plant, rng)
    ours, theirs = Belief.of(data).within(basis, data, False)[0], posterior(data, basis, unit_free=True)
    root = np.kron(ours.data_root.T, ours.noise_root) @ (np.eye(15) if ours.kept is None else ours.kept)
    deviations = np.linalg.norm(theirs.root(), axis=1)
    # Their lists of spreads are offset from each other, by less than a step of 1.8 in the variance.
    np.testing.assert_allclose(np.linalg.norm(root, axis=1), deviations, rtol=1e-6 if dim == 15 else 0.02)
    assert abs((ours.model - theirs.model).ravel("F") / deviations).max() < (1e-6 if dim == 15 else 0.1)


@pytest.fixture(scope="module")
def is_robustly_stable():
    return jax.jit(safe_step.is_robustly_stable)


@settings(max_examples=40)
@given(st.integers(0, 2**20))
def test_a_sure_gain_has_the_margin_that_a_frequency_sweep_finds(is_robustly_stable, seed):
    plant, rng = jl.Plant(**rig_numbers()), np.random.default_rng(seed)
    gain, steps = plant.K * rng.uniform(0, 1.5), int(10 ** rng.uniform(1.3, 4))
    with jl.enable_x64():
        belief = jax.device_get(Belief.of(data_of(plant, rng, steps)))
        sure = is_robustly_stable(belief, float(steps), gain)
    lift, circle = np.vstack([np.eye(3), gain]), np.exp(1j * np.linspace(0, np.pi, 2000))[:, None, None]
    loop = belief.model @ lift
    response = belief.data_root @ lift @ np.linalg.inv(circle * np.eye(3) - loop) @ belief.noise_root
    margin = (abs(scipy.linalg.eigvals(loop)).max() < 1) / np.linalg.norm(response, 2, axis=(1, 2)).max()
    assert margin > safe_step.deviations_for(3) or not sure
    assert sure or margin < 6 or steps < 100


def test_a_released_store_opens_and_is_not_extended(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "data" / "stores-7371cf9" / "self-tuning", tmp_path / "old")
    before = jl.load(store)
    assert before["done"].all() and before.sizes["seed"] == 12
    with pytest.raises(ValueError, match="let SelfTuning explore far too much"):
        jl.sweep(lambda: (jl.Plant(1.2, 1.0), jl.SelfTuning(jl.Basis.full(1, 1), -0.5)), {}, 16, 64, 3, out=store)
    xr.testing.assert_identical(jl.load(store), before)


@pytest.mark.parametrize("name", ["delayed", "suspension_1"])
def test_round_off_does_not_decide_its_probes(name):
    """Both have K0 = 0, so that the first probes are tiny. Checkpoints change the sums by round-off."""
    late = jl.Plant([[0.95, 0.1], [0, 0.9]], [[0], [0.5]], R=0.1, noise_cov=0.01).delayed(2)
    plant = late if name == "delayed" else physical_plants.case(name).plant
    learner = jl.SelfTuning(jl.Basis.full(4, 1), np.zeros((1, 4)))
    a, b = (jl.simulate(plant, learner, 256, epochs=2, checkpoints=times).gains for times in (None, [50, 200, 450]))
    assert (a != b).any() and (abs(a - b) <= 1e-7 * abs(a).max((0, 1))).all()
