import numpy as np
import pytest
from reference import K0, MANY, cost_to_go, paper_learner

import jaxlqr as jl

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
    assert "Q &gt;= I" in report._repr_html_()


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
    ],
)
def test_other_regimes(cartpole, name, exploration, regime):
    assert jl.diagnose(cartpole, paper_learner(name, exploration)).regime == regime
