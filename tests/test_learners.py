"""The paper's learners, `Hedged` and a user's own, through `simulate`, `sweep`, `replay` and `Controller`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import K0, MANY, assert_close, fit, noise_for, paper_learner

import jaxlqr as jl
from jaxlqr.learners.beliefs import posterior, value_of_data
from jaxlqr.linalg import lapack
from jaxlqr.model.statistics import statistics_of
from scripts.studies import hedged_table

LUMPED = jl.plants.cartpole_basis()
MAKERS = {
    "certainty equivalent": lambda basis, bound: jl.CertaintyEquivalent(basis, K0, 0.1, bound, 15),
    "thompson": lambda basis, bound: jl.ThompsonSampling(basis, K0, state_bound=bound, gain_bound=15),
    "hedged": lambda basis, bound: jl.Hedged(basis, K0, state_bound=bound, gain_bound=15),
    "self-tuning": lambda basis, bound: jl.SelfTuning(basis, K0, state_bound=bound, gain_bound=15),
    "fixed": lambda _, bound: jl.FixedGain(K0, state_bound=bound),
}


def drive(controller, plant, w, g):
    x, inputs = plant.x0, []
    for disturbance, draw in zip(w, g, strict=True):
        inputs.append(controller.act(x, draw))
        x = plant.A @ x + plant.B @ inputs[-1] + disturbance
    return np.array(inputs)


@pytest.mark.parametrize("name", MAKERS)
def test_it_learns_aborts_leaps_and_replays_on_the_cartpole(cartpole, compilations, name):

    def build(distance=0.03, bound=50):
        return cartpole, MAKERS[name](LUMPED.perturb(distance, keep=1), bound)

    result = jl.simulate(*build(), MANY, epochs=4)
    assert not result.aborted.any()
    assert (result.gains[:, 0] == K0).all()
    assert name == "fixed" or np.median([cartpole.cost(K) for K in result.gains[:20, -1]]) < 1.1 * cartpole.optimal_cost
    with compilations() as seen:
        bounded = jl.simulate(*build(0.01, 4), MANY, epochs=2)
    assert seen == []
    assert (bounded.status == jl.Status.STATE_BOUND).all()

    data = jl.sweep(build, {"distance": [0.0, 0.03]}, MANY, epochs=4)
    assert_close(data["regret"].sel(distance=0.03), result.regret, 1e-7)
    far = jl.simulate(*build(), MANY, epochs=15, method="leap")
    assert far.leapt[:, -1].all()
    assert not far.aborted.any()

    w, g = noise_for(cartpole, 2, 1500)
    for run, bound in enumerate((50, 6.5)):
        replayed = jl.replay(*build(bound=bound), w, g, first_epoch=300)
        controller = jl.Controller(build(bound=bound)[1], first_epoch=300, seed=run)
        assert_close(drive(controller, cartpole, w[run], g[run]), replayed.inputs[run], 1e-8)
        assert (controller.status, controller.abort_time) == (replayed.status[run], replayed.abort_time[run])


@pytest.mark.parametrize("kind", ["Hedged", "SelfTuning"])
def test_at_most_twice_the_better_rival(kind):
    for distance, _, rival, ours, aborts in hedged_table.rows("cartpole", 300, directions=1, kind=kind):
        assert (ours <= 2 * rival).all(), distance
        assert aborts <= 0.01


def test_hedged_survives_where_the_basis_alone_aborts(cartpole):
    basis = LUMPED.perturb(0.2, seed=5, keep=1)
    assert jl.diagnose(cartpole, paper_learner(basis)).excess_cost == np.inf
    result = jl.simulate(cartpole, jl.Hedged(basis, K0, 50, 15), MANY, epochs=31, method="leap")
    assert result.aborted.mean() <= 0.01
    median = np.median(result.denoised_regret, 0)
    assert np.log2(median[-1] / median[-11]) / 10 < 0.6


def test_hedged_finds_an_error_that_k0_does_not_reveal():
    plant, gain = jl.plants.boeing747(), jl.plants.initial_gain("boeing747")
    basis = jl.Basis.known_up_to_scale(plant.A, du=2).perturb(0.1, seed=16, keep=1)
    default, unprobed = (
        jl.simulate(plant, jl.Hedged(basis, gain, 500, 50, first_variance=variance), MANY, epochs=3).aborted.mean()
        for variance in (None, 0)
    )
    assert default <= 0.01
    assert unprobed > 0.3


def test_hedgeds_loss_is_the_true_loss_to_leading_order(cartpole, x64):
    belief = posterior.Posterior(cartpole.model, cartpole.noise_cov, 10 * np.eye(4), None, None)
    curvature = cartpole.R + cartpole.B.T @ cartpole.P @ cartpole.B
    J = jax.jit(value_of_data.sensitivity_of)(belief, cartpole.P, cartpole.K, curvature)
    error = 1e-6 * np.random.default_rng(0).normal(size=(4, 5))
    K = cartpole.replace(A=cartpole.A + error[:, :4], B=cartpole.B + error[:, 4:]).K
    assert np.sum((J @ error.ravel("F")) ** 2) == pytest.approx(cartpole.cost(K) - cartpole.optimal_cost, rel=1e-3)


def test_thompson_draws_from_the_posterior(cartpole, x64):
    ((x, u),) = jl.simulate_logs([cartpole], K0, 20000)
    z, Phi, draws = np.hstack([x[:-1], u]), LUMPED.matrix, 4000
    theta, model = fit(LUMPED, z, x[1:])
    learner, epoch = (jl.ThompsonSampling(LUMPED, K0, scale=2), jl.Epoch(1, 1, 2, cartpole.Q, cartpole.R, False))
    draw = jax.jit(jax.vmap(lambda key: learner._belief(model, statistics_of(z, x[1:]), epoch, key)))
    weights = np.asarray(draw(jax.random.split(jax.random.key(0), draws))).mT.reshape(draws, -1) @ Phi
    white = (weights - theta) @ np.linalg.cholesky(Phi.T @ np.kron(z.T @ z, np.eye(4)) @ Phi / (4 * 0.01))
    assert abs(white.mean(0)).max() < 4 / np.sqrt(draws)
    assert abs(np.cov(white.T) - np.eye(5)).max() < 4 * np.sqrt(2 / draws + 2 / 20000)


@pytest.mark.parametrize("updates", [2, 70], ids=["outside the loop", "in the loop"])
def test_lapack_is_never_batched_on_a_cpu(cartpole, monkeypatch, updates):
    """Batched calls can hang XLA's thread pool, whether they are ours or a user's learner's."""

    class Eigenvalues(jl.FixedGain):
        def update(self, state, statistics, epoch, key):
            theirs = jax.lax.cond(statistics.steps > 0, jnp.linalg.eigvalsh, jnp.diag, statistics.G)
            return None, jl.Policy(self.K0, theirs[0] + lapack.eigh(statistics.G)[0][0])

    def lower(traced, **how):
        lowered = plain(traced, **how)
        calls.extend(line for line in lowered.as_text().splitlines() if "lapack" in line)
        return lowered

    calls, plain = [], jax.stages.Traced.lower
    monkeypatch.setattr(jax.stages.Traced, "lower", lower)
    jl.simulate(cartpole, Eigenvalues(K0), 64, epoch_ends=range(1, updates + 1), chunk_size=64)
    assert len(calls) >= 2
    assert not any("64x5x5" in line for line in calls)


def test_mistakes_in_a_learner_are_named(cartpole):
    class Stateless(jl.FixedGain):
        def init(self, epoch):
            return jl.Policy(self.K0)

    class Nominal(jl.FixedGain):
        def __init__(self):
            super().__init__(K0)
            self.plant = Path("plant.toml")

    with pytest.raises(ValueError, match="Stateless's init and update must return its state and"):
        jl.Controller(Stateless(K0))
    with pytest.raises(ValueError, match=r"Nominal\.plant holds something other than numbers"):
        jl.Controller(Nominal())
    Nominal.static = ("plant",)
    assert jl.Controller(Nominal()).act(np.ones(4)) == pytest.approx(K0.sum())


def test_controller_refuses_a_bad_state_and_stays_intact(cartpole):
    twin, controller = (jl.Controller(paper_learner("lumped", 0.5), first_epoch=50, seed=3) for _ in range(2))
    x, rng = np.zeros(4), np.random.default_rng(0)
    for _ in range(300):
        for bad in ([0, np.nan, 0, 0], [0, 0, 0], np.eye(2), "fine", None):
            with pytest.raises(ValueError, match="x must be"):
                controller.act(bad)
        u = controller.act(x.reshape(4, 1))
        np.testing.assert_array_equal(u, twin.act(x.tolist()))
        x = cartpole.A @ x + cartpole.B @ u + 0.1 * rng.normal(size=4)
    assert (controller.time, controller.status) == (300, jl.Status.OK)
    assert (controller.gain != K0).all()


def test_controller_explores_with_the_noise_of_simulate(cartpole):
    quiet, learner = cartpole.replace(noise_cov=0), paper_learner("lumped", 0.5)
    inputs = drive(jl.Controller(learner, seed=7), quiet, np.zeros((600, 4)), [None] * 600)
    x = np.zeros(4)
    cost = 0
    for u in inputs:
        cost += x @ x + u @ u
        x = quiet.A @ x + quiet.B @ u
    assert jl.simulate(quiet, learner, MANY, 600, 1).regret[7, 0] == pytest.approx(cost, rel=1e-9)


def test_a_learner_may_keep_a_key_and_an_empty_array_in_its_state():
    class Keeper(jl.FixedGain):
        def init(self, epoch):
            return (jax.random.key(0), jnp.zeros(0)), jl.Policy(self.K0)

        def update(self, state, statistics, epoch, key):
            return (key, state[1]), jl.Policy(self.K0 / epoch.end.astype(float))

    result = jl.simulate(jl.Plant(0.5, 1), Keeper(-0.5), 1, epoch_ends=range(1, 100))
    assert_close(result.gains.ravel(), -0.5 / np.arange(1, 100))


@pytest.mark.parametrize("wrap", [lambda same: same, jl.Restarting], ids=["bare", "wrapped"])
def test_a_record_that_cannot_be_called_is_not_passed_over_in_silence(wrap):
    class Mistaken(jl.FixedGain):
        def record(self, state, epoch):
            return {"index": epoch.index}

    with pytest.warns(UserWarning, match=r"Mistaken.record is not a method record\(self, state\)"):
        assert "index" not in jl.simulate(jl.Plant(0.5, 1), wrap(Mistaken(0)), 1, 16, 2).records


def test_hedged_keeps_its_digits_beside_states_without_noise():
    plant = jl.Plant([[0.95, 0.1], [0, 0.9]], [[0], [0.5]], R=0.1, noise_cov=0.01).delayed(2)
    learner = jl.Hedged(jl.Basis.full(2, 1).delayed(2).perturb(0.05), np.zeros((1, 4)))
    a, b = (jl.simulate(plant, learner, 64, 64, 4, checkpoints=times).gains for times in (None, [5, 77, 200]))
    assert (a != b).any()
    assert_close(a, b, 1e-11)
