"""Wrong bases, and the worst of them."""

import copy
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import K0, lqr, lyapunov, paper_learner, rig_numbers, standard_error

import jaxlqr as jl
from jaxlqr.cli import main
from jaxlqr.io.experiments.experiment import Experiment

LUMPED, EXTENDED = jl.plants.cartpole_basis(), jl.plants.cartpole_basis("extended")
RIG = jl.Plant(**rig_numbers())


def long_run_loss(plant, basis, variance=0.0, rounds=8):
    """Least squares on the stationary covariance, with Kronecker products and SciPy, iterated from K*."""
    K, dx = plant.K, plant.dx
    weighting = np.eye(dx) if basis.weighting is None else basis.weighting
    for _ in range(rounds):
        S = lyapunov(plant.A + plant.B @ K, plant.noise_cov + variance * plant.B @ plant.B.T)
        F = np.vstack([np.eye(dx), K])
        G = np.kron(F @ S @ F.T + np.pad(variance * np.eye(plant.du), (dx, 0)), weighting)
        sizes = np.sqrt(np.diag(G))[:, None]
        Phi = np.linalg.qr(sizes * basis.matrix)[0] / sizes  # the same span, well conditioned in any units
        theta = np.linalg.solve(Phi.T @ G @ Phi, Phi.T @ G @ (plant.model - basis.offset).ravel("F"))
        K = lqr(*np.hsplit(basis.offset + (Phi @ theta).reshape(-1, dx).T, [dx]), plant.Q, plant.R)[1]
    return np.trace((K - plant.K).T @ (plant.R + plant.B.T @ plant.P @ plant.B) @ (K - plant.K) @ S)


def in_other_units(plant, basis, states, inputs):
    entries = np.outer(states, 1 / np.append(states, inputs))
    A, B = np.hsplit(plant.model * entries, [plant.dx])
    Q, R = plant.Q / np.outer(states, states), plant.R / np.outer(inputs, inputs)
    other = jl.Plant(A, B, Q, R, plant.noise_cov * np.outer(states, states))
    moved = jl.Basis.from_matrices(basis.matrices * entries, basis.offset * entries)
    return other, moved.weighted(np.linalg.inv(other.noise_cov)), entries


@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5), st.floats(0, 0.5), st.integers(0, 9))
def test_missing_is_the_same_in_any_units(powers, distance, seed):
    plant, units = jl.plants.cartpole(), 10.0 ** np.array(powers)
    other, basis, entries = in_other_units(plant, LUMPED, units[:4], units[4:])
    here, there = LUMPED.missing(plant, distance, seed), basis.missing(other, distance, seed)
    np.testing.assert_allclose(there.offset / entries, here.offset, atol=1e-6)
    assert there.distance_to(other) == pytest.approx(distance, abs=1e-6)
    assert there.weighting is not None


def test_the_distance_of_missing_against_its_definition(cartpole):
    S = lyapunov(cartpole.A + cartpole.B @ cartpole.K, cartpole.noise_cov)
    sizes = np.sqrt(np.append(np.diag(S), cartpole.K @ S @ cartpole.K.T))
    scale = np.outer(1 / sizes[:4], sizes).ravel("F")
    for basis in (LUMPED.perturb(0.1), jl.Basis.known_B(2 * cartpole.B), jl.Basis.known_A(cartpole.A, 1)):
        for wrong in (basis, basis.missing(cartpole, 0.02, 3)):
            span, target = scale[:, None] * wrong.matrix, scale * (cartpole.model - wrong.offset).ravel("F")
            away = np.linalg.norm(target - span @ np.linalg.lstsq(span, target)[0])
            expected = away / np.linalg.norm(scale * cartpole.model.ravel("F"))
            assert wrong.distance_to(cartpole) == pytest.approx(expected, abs=1e-12)
        assert expected == pytest.approx(0.02)
        assert jl.diagnose(cartpole, paper_learner(wrong)).missing == pytest.approx(0.02)


def test_an_input_that_is_never_used_still_has_a_unit():
    idle = jl.Plant(np.diag([0.5, 0.9]), np.eye(2), Q=np.diag([1, 0]))
    assert not idle.K[1].any()
    assert jl.Basis.known_B(idle.B).missing(idle, 0.1).distance_to(idle) == pytest.approx(0.1)


@pytest.mark.parametrize("states", [[1, 1, 1, 1], [3, 7, 1e3, 1], [1e-3, 0.3, 1, 50]])
def test_states_that_only_round_off_moves_have_the_unit_of_their_cost(states):
    """The third is driven by the difference of two that are equal, and the fourth by the third."""
    A = [[0.6, 0.3, 0, 0], [0.3, 0.6, 0, 0], [0.7, -0.7, 0.5, 0], [0, 0, 1, 0.2]]
    plant, states = jl.Plant(A, [0.1, 0.1, 0, 0], noise_cov=np.pad(np.full((2, 2), 0.01), (0, 2))), np.array(states)
    other = plant.replace(
        A=states[:, None] * plant.A / states,
        B=states[:, None] * plant.B,
        Q=np.diag(states**-2.0),
        noise_cov=np.outer(states, states) * plant.noise_cov,
    )
    here, there = (
        jl.Basis.known_B(each.B).missing(each, 0.01).offset - [0, 0, 0, 0, 1] * each.B for each in (plant, other)
    )
    assert abs(here).max() < 0.1
    np.testing.assert_allclose(there / states[:, None], here, atol=1e-9)


def test_a_sweep_keeps_each_state_of_a_basis_that_build_changes():
    learner = jl.CertaintyEquivalent(jl.Basis.known_B([[1]]), -0.5)

    def build(B):
        learner.basis.offset = np.array([[0.0, B]])
        return jl.Plant(1, 1), learner

    assert len(set(jl.sweep(build, {"B": [1, 1.5, 3]}, 1, 16, 2)["gains"].values[:, 0, -1].ravel())) == 3


def test_a_symmetric_plant_has_one_worst_direction_whatever_the_round_off():
    twins = [jl.Plant(np.kron(np.eye(2), [[1, 0.1 + e], [0, 1]]), np.kron(np.eye(2), [[0], [0.1]])) for e in (0, 1e-14)]
    found = [
        jl.sensitivity(each, jl.CertaintyEquivalent(jl.Basis.known_B(each.B), each.K), by="missing") for each in twins
    ]
    np.testing.assert_allclose(*(each.basis(0.001).offset for each in found), atol=1e-12)


def test_a_ridge_that_dominates_the_run_is_named(cartpole):
    heavy, light = paper_learner(ridge=1e4, prior=jl.plants.cartpole(pole_mass=1.3).model), paper_learner(ridge=1e-3)
    simulated = np.median(jl.simulate(cartpole, heavy, 32).excess_cost[:, -1])
    for predict in (jl.diagnose, jl.sensitivity):
        said = re.search(r"its ridge still costs it (\S+)", " ".join(repr(predict(cartpole, heavy)).split()))
        assert float(said[1]) == pytest.approx(simulated, rel=0.1)
        assert "ridge" not in repr(predict(cartpole, light))


def test_a_direction_in_place_of_a_seed(cartpole):
    drawn = np.random.default_rng(7).standard_normal((20, 4))
    columns = 1e200 * np.hstack([np.ones((20, 1)), drawn])
    for direction in (columns, columns.T.reshape(5, 5, 4).mT):
        tilted = LUMPED.perturb(0.3, keep=1, direction=direction)
        np.testing.assert_allclose(tilted.matrix, LUMPED.perturb(0.3, 7, keep=1).matrix, atol=1e-14)
    moved = LUMPED.missing(cartpole, 0.1, 7)
    again = LUMPED.missing(cartpole, 0.1, direction=5 * moved.offset + LUMPED.matrices[2])
    np.testing.assert_allclose(again.offset, moved.offset, atol=1e-14)


def test_the_distance_of_missing_may_be_traced(cartpole, x64):
    slope = jax.jacfwd(lambda distance: LUMPED.missing(cartpole, distance).offset)(0.1)
    np.testing.assert_allclose(slope, LUMPED.missing(cartpole, 1).offset, atol=1e-12)


def cart(parameters):
    mass, friction = parameters
    A, B = jnp.array([[0, 1], [0, -friction / mass]]), jnp.array([0, 1 / mass])
    return jl.Plant.from_continuous(A, B, 0.1, noise_density=np.diag([1e-4, 0.1]))


@pytest.mark.parametrize("nominal", [[2.0, 0.5], [3.0, 0.7]], ids=["equal", "equal in float32"])
def test_a_tilt_that_does_nothing_warns(nominal):
    plant, basis = cart(nominal), jl.Basis.from_function(cart, nominal)
    exact = jl.diagnose(plant, jl.CertaintyEquivalent(basis, 0.5 * plant.K))
    assert exact.regime == "log T"
    assert exact.missing == exact.distance == 0
    assert jl.diagnose(plant, jl.CertaintyEquivalent(basis.missing(plant, 1e-9), 0.5 * plant.K)).regime == "log T"

    def point(basis):
        return plant, jl.CertaintyEquivalent(basis.weighted([1, 2]), 0.5 * plant.K)

    for run in (
        lambda basis: jl.diagnose(*point(basis)),
        lambda basis: jl.simulate(*point(basis), 2, 16, 2),
        lambda basis: jl.sweep(point, {"basis": [basis]}, 2, 16, 2),
    ):
        with pytest.warns(UserWarning, match="no tilt makes the basis wrong") as seen:
            run(copy.deepcopy(basis.perturb(0.1)))
        assert [each.filename for each in seen] == [__file__]
        with warnings.catch_warnings(action="error"):
            run(basis.perturb(0))
            run(basis.missing(plant, 0.1).perturb(0.1))
    with pytest.warns(UserWarning, match='pass by="missing"'):
        assert jl.sensitivity(*point(basis)).worst < 1e-10


def test_a_weighted_basis_has_the_distance_that_it_was_tilted_by():
    exact = jl.Basis.from_matrices([0.1 * RIG.model], 0.9 * RIG.model).weighted(np.linalg.inv(RIG.noise_cov))
    assert jl.diagnose(RIG, jl.CertaintyEquivalent(exact.perturb(0.01), RIG.K)).distance == pytest.approx(0.01)


def rig_basis():
    others = np.random.default_rng(1).normal(size=(2, 3, 5)) * RIG.model
    basis = jl.Basis.from_matrices([others[0], others[1]], RIG.model - 0.2 * others[0] + 0.1 * others[1])
    return basis.weighted(np.linalg.inv(RIG.noise_cov))


CASES = {
    "the paper's": (jl.plants.cartpole(), LUMPED, K0, 0.0, {}),
    "a kept column": (jl.plants.cartpole(), LUMPED, K0, 0.0, {"keep": 1}),
    "exploring": (jl.plants.cartpole(), EXTENDED, K0, 0.1, {}),
    "a mask": (jl.plants.cartpole(), jl.Basis.known_B(jl.plants.cartpole().B), K0, 0.0, {"by": "missing"}),
    "affine and weighted, in bad units": (RIG, rig_basis(), RIG.replace(R=5 * RIG.R).K, 0.0, {"by": "missing"}),
    "tilted in bad units": (RIG, rig_basis(), RIG.replace(R=5 * RIG.R).K, 0.0, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_factors_against_a_plain_iteration(name):
    plant, basis, first, variance, options = CASES[name]
    found = jl.sensitivity(plant, jl.CertaintyEquivalent(basis, first, variance), **options)
    d = np.sqrt(1e-8 * plant.optimal_cost / found.worst)

    def factor(**which):
        if options.get("by"):
            return long_run_loss(plant, basis.missing(plant, d, **which), variance) / d**2
        return long_run_loss(plant, basis.perturb(d, keep=options.get("keep", 0), **which), variance) / d**2

    assert factor(direction=found.direction) == pytest.approx(found.worst, rel=0.01)
    assert long_run_loss(plant, found.basis(d), variance) / d**2 == pytest.approx(found.worst, rel=0.01)
    factors = np.array([factor(seed=seed) for seed in range(64)])
    assert factors.max() < found.worst
    assert abs(factors.mean() - found.mean) < 4 * standard_error(factors)
    assert abs(np.mean(factors < found.typical) - 0.5) < 4 * 0.5 / np.sqrt(len(factors))


def test_a_learner_that_no_tilt_makes_fail():
    """The offset's own gain is stable, and the fit falls back on that."""
    plant, basis, first, *_ = CASES["tilted in bad units"]
    found = jl.sensitivity(plant, jl.CertaintyEquivalent(basis, first))
    assert found.margin == np.inf and "no failure" in repr(found)
    assert long_run_loss(plant, found.basis(0.5), rounds=48) == pytest.approx(found.loss(0.5), rel=1e-3)


@pytest.mark.parametrize("name", [name for name in CASES if name != "tilted in bad units"])
def test_the_margin_is_where_diagnose_sees_the_learner_fail(name):
    plant, basis, first, variance, options = CASES[name]
    found = jl.sensitivity(plant, jl.CertaintyEquivalent(basis, first, variance), **options)
    inside, at = (
        jl.diagnose(plant, jl.CertaintyEquivalent(found.basis(share * found.margin), first, variance))
        for share in (0.9, 1)
    )
    assert at.excess_cost == np.inf == found.loss(found.margin)
    # So near the margin, a gain may still ring in the search's last epochs. diagnose goes on until it has settled.
    assert inside.excess_cost == pytest.approx(found.exploration_cost + found.loss(0.9 * found.margin), rel=1e-3)
    assert "leading order" in repr(found) and "local search" in found._repr_html_()


@pytest.mark.parametrize(("basis", "variance", "data"), [(LUMPED, 0.0, "last"), (EXTENDED, 0.01, "all")])
def test_the_worst_loss_is_the_simulated_one(cartpole, basis, variance, data):
    found = jl.sensitivity(cartpole, paper_learner(basis, variance, data=data))
    for distance, expected in ((1e-5, found.worst * 1e-10), (3e-3, found.loss(3e-3))):
        learner = paper_learner(found.basis(distance), variance, data=data)
        result = jl.simulate(cartpole, learner, 32, epochs=32, method="leap")
        slope = np.median(np.diff(result.denoised_regret)[:, -1]) / np.diff(result.times)[-1]
        assert slope - found.exploration_cost == pytest.approx(expected, rel=0.05)
    assert jl.simulate(cartpole, paper_learner(found.basis(1.2 * found.margin), variance), 32).aborted.mean() > 0.9


def test_it_says_how_far_the_leading_order_holds(cartpole):
    found = jl.sensitivity(cartpole, paper_learner(EXTENDED, 0.01))
    reach = float(re.search(r"within 5% up to about d = (\S+)", repr(found))[1])
    near, far = (long_run_loss(cartpole, found.basis(d), 0.01) / found.worst / d**2 for d in (reach, 2.5 * reach))
    assert 1 < near < 1.05 < far


def test_the_search_beats_the_leading_direction_and_heeds_the_bounds(cartpole):
    free = jl.sensitivity(cartpole, jl.CertaintyEquivalent(LUMPED, K0))
    plain, other = (long_run_loss(cartpole, LUMPED.perturb(0.003, direction=s * free.direction)) for s in (1, -1))
    assert free.loss(0.003) > 1.01 * plain > 1.01 * other
    for bound, outcome in (({"gain_bound": 11}, "gain_bound"), ({"state_bound": 12}, "state_bound")):
        found = jl.sensitivity(cartpole, paper_learner(**bound))
        assert 0 < found.margin < free.margin
        assert jl.diagnose(cartpole, paper_learner(found.basis(found.margin), **bound)).outcome == outcome
    assert "aborts even with the exact basis" in repr(jl.sensitivity(cartpole, paper_learner(state_bound=3)))


def test_missing_has_the_same_sensitivity_in_any_units(cartpole):
    states = np.array([100, 1e3, 1, 1e-2])
    other, basis, _ = in_other_units(cartpole, LUMPED, states, np.array([1e3]))
    here = jl.sensitivity(cartpole, jl.CertaintyEquivalent(LUMPED, K0), by="missing")
    there = jl.sensitivity(other, jl.CertaintyEquivalent(basis, 1e3 * K0 / states), by="missing")
    assert (there.worst, there.typical) == pytest.approx((here.worst, here.typical), rel=1e-6)
    assert there.margin == pytest.approx(here.margin, rel=0.01)


def test_the_trade_has_a_best_exploration_that_grows_with_the_distance(cartpole):
    found = jl.sensitivity(cartpole, paper_learner(EXTENDED, jl.exploration.geometric()), horizon=2**14)
    assert found.exploration.item() == pytest.approx(0.25)
    near, far = (found.trade(distance, [1e-3, 1e-2, 0.1, 1]) for distance in (5e-4, 3e-3))
    assert near["worst"].idxmin() < far["worst"].idxmin() < 1
    assert (far["exploring"] < far["typical"]).all() and (far["typical"] < far["worst"]).all()
    worst = jl.sensitivity(cartpole, paper_learner(EXTENDED, 0.025)).basis(3e-3)
    assert far.loc[0.1, "worst"] == pytest.approx(
        jl.diagnose(cartpole, paper_learner(worst, 0.025)).excess_cost, rel=0.01
    )


def test_a_basis_that_misses_the_plant_is_first_moved_to_hold_it(cartpole):
    exact, moved = (jl.sensitivity(cartpole, paper_learner(b)) for b in (LUMPED, LUMPED.missing(cartpole, 0.02)))
    assert moved.worst == pytest.approx(exact.worst)
    assert "missed the plant by 0.02" in repr(moved) and "missed" not in repr(exact)
    assert "linearisation" in repr(jl.sensitivity(jl.plants.true_cartpole(), paper_learner(), by="missing"))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda plant: jl.sensitivity(plant, jl.Hedged(LUMPED, K0)), "outgrows"),
        (lambda plant: jl.sensitivity(plant, jl.FixedGain(K0)), "not that of FixedGain"),
        (lambda plant: jl.sensitivity(plant, paper_learner(trigger=jl.triggers.determinant())), "no trigger"),
        (lambda plant: jl.sensitivity(plant, paper_learner("full")), "spans everything"),
        (lambda plant: jl.sensitivity(plant, paper_learner("full"), by="missing"), "spans everything"),
        (lambda plant: jl.sensitivity(plant, paper_learner(EXTENDED)), "lasting exploration"),
        (lambda plant: jl.sensitivity(plant, paper_learner(), by="missing", keep=1), "keep goes with"),
        (lambda plant: jl.sensitivity(plant, paper_learner(), keep=5), "no column"),
        (lambda plant: jl.sensitivity(plant, paper_learner()).trade(0.01), "does not explore"),
        (lambda plant: jl.sensitivity(plant, paper_learner()).basis(2), "distance"),
        (lambda plant: LUMPED.perturb(0.1, direction=3), "pass seed"),
        (lambda plant: LUMPED.perturb(0.1, direction=LUMPED.matrices), "within the basis"),
        (lambda plant: LUMPED.missing(plant, 0.1, 1, direction=np.ones((4, 5))), "not both"),
        (lambda plant: LUMPED.missing(plant.replace(noise_cov=0), 0.1), "some noise"),
        (lambda plant: LUMPED.distance_to(RIG), r"\(4, 1\), but the plant \(3, 2\)"),
    ],
)
def test_refusals(cartpole, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(cartpole)


FILE = """
[run]
seeds = 2
epochs = 2
[plant]
name = "cartpole"
[all_learners]
basis = { name = "lumped", %s = 0.002, direction = "$direction" }
[learners.trusting]
[learners.hedged]
kind = "hedged"
[grid]
direction = ["worst", 3]
"""


@pytest.mark.parametrize(("key", "by"), [("distance", "perturb"), ("missing", "missing")])
def test_an_experiment_file_asks_for_the_worst_basis(cartpole, tmp_path, capsys, key, by):
    (path := tmp_path / "worst.toml").write_text(FILE % key)
    worst = jl.sensitivity(cartpole, jl.CertaintyEquivalent(LUMPED, K0), by=by, horizon=2048).basis(0.002)
    drawn = LUMPED.perturb(0.002, 3) if by == "perturb" else LUMPED.missing(cartpole, 0.002, 3)
    for (_, learner), expected in zip(Experiment(path).job().grid.points, [worst, drawn] * 2, strict=True):
        np.testing.assert_array_equal(learner.basis.matrix, expected.matrix)
        np.testing.assert_array_equal(learner.basis.offset, expected.offset)
    for change, message in (("delay = 1", "without a delay"), ("fleet = 2", "single plant")):
        path.write_text((FILE % key).replace("[plant]", f"[plant]\n{change}"))
        assert main(["run", str(path), "--dry-run"]) == 1
        assert message in capsys.readouterr().err
    path.write_text((FILE % key).replace("[plant]", 'independent = "direction"\n[plant]'))
    with pytest.raises(ValueError, match="no random draw"):
        Experiment(path)


def test_a_file_gives_the_worst_extended_basis_to_a_learner_that_explores_by_itself(cartpole, tmp_path):
    text = (FILE % "missing").replace("lumped", "extended").replace("[learners.trusting]", "")
    (path := tmp_path / "worst.toml").write_text(text)
    assert Experiment(path).job().grid.points[0][1].basis.distance_to(cartpole) == pytest.approx(0.002)


def test_a_files_axis_may_be_a_range(tmp_path):
    text = (FILE % "missing").replace("0.002", '"$distance"').replace('["worst", 3]', "{ count = 3 }")
    (path := tmp_path / "range.toml").write_text(text + "distance = { between = [1e-3, 0.1], count = 3, log = true }")
    assert Experiment(path).axes == {"direction": [0, 1, 2], "distance": pytest.approx([1e-3, 1e-2, 0.1])}
    for wrong, message in (("{ between = [0, 1], count = 3, log = true }", "positive"), ("3", "must be a list")):
        path.write_text(f"{text}distance = {wrong}")
        with pytest.raises(ValueError, match=f"grid.distance.*{message}"):
            Experiment(path)
