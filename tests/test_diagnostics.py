import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from reference import K0, MANY, cost_to_go, lqr, lyapunov, paper_learner, rig_numbers, standard_error

import jaxlqr as jl
from jaxlqr.diagnostics.limits import Limits
from scripts.studies import regimes

LUMPED = jl.plants.cartpole_basis()


@pytest.mark.parametrize(
    ("name", "regime"), [("lumped", "log T"), ("scale", "log T"), ("full", "sqrt T"), ("extended", "sqrt T")]
)
def test_the_papers_four_bases(cartpole, name, regime):
    learner = paper_learner(name)
    report, Phi = jl.diagnose(cartpole, learner), learner.basis.matrix
    assert (report.regime, report.needs_exploration) == (regime, regime == "sqrt T")
    assert report.excess_cost == report.distance == 0
    np.testing.assert_allclose(report.gain, cartpole.K, rtol=1e-5)
    for level, K in ((report.excitation_initial, K0), (report.excitation_optimal, cartpole.K)):
        F = np.vstack([np.eye(4), K])
        assert level == pytest.approx(np.linalg.eigvalsh(Phi.T @ np.kron(F @ F.T, np.eye(4)) @ Phi)[0], abs=1e-12)
    assert report.assumptions["least gain_bound"] == pytest.approx(
        np.sqrt(2 * np.linalg.norm(cost_to_go(cartpole, K0), 2))
    )
    assert regime in repr(report)
    assert "Psi_B" not in repr(report)
    assert "the paper&#x27;s theory" in report._repr_html_()


def slope(result):
    return np.diff(result.denoised_regret[:, -2:]).mean() / np.diff(result.times[-2:]).item()


@pytest.mark.parametrize(("distance", "exploration"), [(0.1, 0.0), (0.05, 0.0), (0.0, 0.3), (0.05, 0.1)])
def test_predicted_slope_is_the_simulated_one(cartpole, distance, exploration):
    learner = paper_learner(LUMPED.perturb(distance, keep=1), exploration)
    report, result = jl.diagnose(cartpole, learner), jl.simulate(cartpole, learner, MANY)
    assert report.regime == "linear"
    assert not result.aborted.any()
    assert report.excess_cost == pytest.approx(slope(result), rel=0.05)
    nearest = learner.basis.matrix @ np.linalg.lstsq(learner.basis.matrix, cartpole.model.ravel("F"))[0]
    assert report.misfit == pytest.approx(np.linalg.norm(nearest - cartpole.model.ravel("F")), abs=1e-12)
    assert report.distance <= distance


def test_predicted_aborts_happen(cartpole):
    learners = [paper_learner(LUMPED.perturb(0.2, seed)) for seed in range(6)]
    learners += [paper_learner(state_bound=4), paper_learner(gain_bound=8)]
    outcomes = set()
    for learner in learners:
        if (report := jl.diagnose(cartpole, learner)).excess_cost == np.inf:
            outcomes.add(report.outcome)
            assert jl.simulate(cartpole, learner, MANY, epochs=6).aborted.mean() > 0.5
    assert outcomes >= {"unstable", "state_bound", "gain_bound"}


@pytest.mark.parametrize(
    ("name", "exploration", "regime"),
    [
        ("full", 0.0, "linear"),
        ("extended", 0.0, "linear"),
        ("lumped", jl.exploration.geometric(1, 2**-0.25), "T^0.75"),
        ("full", jl.exploration.theorem1(), "sqrt T"),
        ("full", jl.exploration.geometric(1, 2**-0.7), "unknown"),
    ],
)
def test_other_regimes(cartpole, name, exploration, regime):
    report = jl.diagnose(cartpole, paper_learner(name, exploration))
    assert report.regime == regime
    assert (report.excess_cost > 0) == (regime == "linear")


def test_learners_that_explore_in_their_own_way(cartpole):
    assert jl.diagnose(jl.Plant(0.95, 0.05), jl.Hedged(jl.Basis.full(1, 1), [[0.0]])).regime == "sqrt T"
    assert jl.diagnose(cartpole, jl.ThompsonSampling(jl.Basis.full(4, 1), K0, None, 50, 15)).regime == "sqrt T"

    class Mine(jl.FixedGain):
        pass

    assert jl.diagnose(cartpole, jl.FixedGain(cartpole.K)).regime == "constant"
    assert "growth of regret is unknown" in repr(jl.diagnose(cartpole, Mine(cartpole.K)))


@pytest.mark.parametrize(
    "learner",
    [
        paper_learner("full"),
        paper_learner(LUMPED.perturb(0.05, keep=1)),
        paper_learner(exploration=jl.exploration.geometric(1, 0.6)),
    ],
    ids=["sqrt", "linear", "power"],
)
def test_the_regime_is_the_leapt_exponent(cartpole, learner):
    """scripts/studies/regimes.py does this for every learner and plant."""
    exponent, *_ = regimes.measured(jl.simulate(cartpole, learner, MANY, epochs=27, method="leap"))
    assert exponent == pytest.approx(regimes.exponent_of(jl.diagnose(cartpole, learner).regime), abs=0.02)


@pytest.mark.parametrize(
    ("noise", "exploration"),
    [(0.01, 0.0), (np.diag([1e-2, 1e-4, 1e-3, 4e-2]), 0.0), (0.01, jl.exploration.geometric(0.01, 0.5))],
)
def test_the_gain_for_each_doubling_is_the_simulated_one(cartpole, noise, exploration):
    plant, learner = cartpole.replace(noise_cov=noise), paper_learner(exploration=exploration)
    report, result = jl.diagnose(plant, learner), jl.simulate(plant, learner, 2 * MANY, epochs=27, method="leap")
    gains = np.diff(result.denoised_regret)[:, 6:].mean(1)
    assert report.regime == "log T"
    assert abs(gains.mean() - report.per_doubling) < 4 * standard_error(gains) < 0.05 * report.per_doubling
    ax = jl.plotting.prediction(report, result.plot(Figure().subplots(), denoised=True))
    (first, low), (last, high) = ax.lines[-1].get_xydata()[[100, -1]]
    assert (high - low) / np.log2(last / first) == pytest.approx(report.per_doubling)


def test_the_yardstick_of_a_full_basis_against_its_closed_form():
    plants = [make() for make in jl.plants.BENCHMARKS.values()]
    for plant in (*plants, jl.Plant(**rig_numbers())):
        energy = Limits.of(plant, jl.Basis.full(plant.dx, plant.du)).exploration()
        P, W, weight = plant.P, plant.noise_cov, plant.R + plant.B.T @ plant.P @ plant.B
        c = np.trace(W @ P @ (lyapunov(plant.A + plant.B @ plant.K, W) - W) @ P)
        np.testing.assert_allclose(energy, np.sqrt(c) * np.linalg.inv(weight), rtol=1e-6)
    report = jl.diagnose(plants[0], paper_learner("full"), horizon=10_000)
    assert report.yardstick == pytest.approx(3.11 * 7.573, rel=1e-3)
    assert report.best_exploration * (1 + plants[0].B.T @ plants[0].P @ plants[0].B) == pytest.approx(0.07573, rel=1e-3)


def test_the_best_exploration_for_another_basis_against_a_search():
    """With the sensitivity of K* by differences of SciPy's, and Kronecker products."""
    plant, rng = jl.plants.uav(), np.random.default_rng(0)
    F, W = np.vstack([np.eye(4), plant.K]), plant.noise_cov
    hidden = [B @ np.hstack([-plant.K, np.eye(2)]) for B in rng.normal(size=(3, 4, 2))]
    basis, weight = jl.Basis.from_matrices([*hidden, plant.model]), plant.R + plant.B.T @ plant.P @ plant.B
    gains = [[lqr(*np.hsplit(plant.model + h * M, [4]), plant.Q, plant.R)[1] for h in (1e-6, -1e-6)] for M in hidden]
    D = np.array([(a - b).ravel("F") / 2e-6 for a, b in gains]).T
    H, N = D.T @ np.kron(lyapunov(plant.model @ F, W), weight) @ D, np.array([M.ravel("F") for M in hidden]).T

    def regret(entries):
        E = (L := np.array([[entries[0], 0], entries[1:]])) @ L.T
        return np.sum(weight * E) + np.trace(H @ np.linalg.inv(N.T @ np.kron(np.pad(E, (4, 0)), np.linalg.inv(W)) @ N))

    found = 2 * np.sum(weight * Limits.of(plant, basis).exploration())
    assert found == pytest.approx(scipy.optimize.minimize(regret, [1, 0, 1]).fun, rel=1e-5)


def test_it_says_how_long_exploration_hides_a_linear_term(cartpole):
    basis = jl.plants.cartpole_basis().perturb(0.05, keep=1)
    found = jl.diagnose(cartpole, jl.CertaintyEquivalent(basis, K0, jl.exploration.geometric(), 50, 15))
    price = (cartpole.R + cartpole.B.T @ cartpole.P @ cartpole.B).item()
    assert f"T = 2^{9 + 2 * np.log2(price / found.excess_cost):.0f} " in found.reason  # epoch k starts at 2^(9 + k)


class Dither(jl.Learner):
    """Plays a gain that is off in a random direction: a new one for each epoch, or the first for ever."""

    def __init__(self, K, decay=0.0, renewal=1.0):
        super().__init__(K)
        self.decay, self.renewal = decay, renewal

    def init(self, epoch):
        return 0.0, jl.Policy(self.K0)

    def update(self, state, statistics, epoch, key):
        drawn = jax.random.uniform(key, minval=-0.3, maxval=0.3)
        state = jnp.where(epoch.index == 1, drawn, state + self.renewal * (drawn - state))
        return state, jl.Policy(self.K0 + state * epoch.end.astype(float) ** -self.decay)


@pytest.mark.parametrize(("renewal", "draws"), [(1.0, 64 * 12), (0.0, 64)])
def test_a_learner_whose_gain_is_random_loses_the_mean_over_its_draws(renewal, draws):
    plant = jl.Plant(1, 1)
    losses = plant.cost(plant.K + np.linspace(-0.3, 0.3, 2001)[:, None, None]) - plant.optimal_cost
    found = jl.diagnose(plant, Dither(plant.K, renewal=renewal))
    assert (found.outcome, found.regime) == ("wanders", "linear")
    assert abs(found.excess_cost - losses.mean()) < 4 * losses.std() / np.sqrt(draws)


def test_the_share_of_a_random_learners_runs_that_fail_is_named():
    """The loop 1 + K is unstable for a quarter of the draws."""
    reason = jl.diagnose(jl.Plant(1, 1), Dither(-0.15, renewal=0.0)).reason
    assert abs(float(re.search(r"But (\S+)% of its runs fail", reason)[1]) / 100 - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 64)


def test_random_gains_that_close_in_on_the_optimum_lose_nothing_in_the_end():
    found = jl.diagnose(jl.Plant(1, 1), Dither(jl.Plant(1, 1).K, decay=0.25))
    assert (found.outcome, found.regime, found.excess_cost) == ("settles", "unknown", 0)


def test_no_regime_carries_over_to_a_plant_that_is_not_linear_and_fixed(cartpole):
    changing = jl.ChangingPlant([cartpole, jl.plants.cartpole(pole_mass=1.2)], [5000])
    for plant in (jl.plants.true_cartpole(), changing):
        linear = plant.at(0) if plant is changing else plant.linearised()
        found = jl.diagnose(plant, paper_learner(LUMPED.missing(linear, 0)))
        assert (found.regime, found.regime_of_plant_used) == ("unknown", "log T")
        assert "log T" not in repr(found).splitlines()[0]
