"""`robust_gain` and the learners that play one gain for many models, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import assert_close, lqr, standard_error

import jaxlqr as jl
from jaxlqr.learners.rivals.robust import best_on_average, enclosing
from scripts.studies import robust_designs

pytestmark = pytest.mark.usefixtures("x64")
MODEL = np.array([[1.1, 0.5, 0.2], [0, 0.9, 1.0]])
D, Q, R = 300 * np.array([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 1]]), np.diag([1.0, 2]), np.eye(1)
H = scipy.linalg.block_diag(Q, R)


def cost(model, K):
    loop = model @ np.vstack([np.eye(2), K])
    is_stable = abs(np.linalg.eigvals(loop)).max() < 1
    return np.trace(scipy.linalg.solve_discrete_lyapunov(loop.T, Q + K.T @ R @ K)) if is_stable else np.inf


def plain_bound(K, noise, E):
    """By iterating the program's inequality as an equation."""
    X, F = noise * np.eye(2), np.vstack([np.eye(2), K])
    for _ in range(300):
        if np.linalg.eigvals((Z := F @ X @ F.T) @ E).real.max() >= 1:
            return 1e9
        X = noise * np.eye(2) + MODEL @ np.linalg.solve(np.eye(3) - Z @ E, Z) @ MODEL.T
    return np.sum(H * Z)


def least(bound_at, scalar):
    start = [*lqr(MODEL[:, :2], MODEL[:, 2:], Q, R)[1][0], scalar]
    found = scipy.optimize.minimize(lambda p: bound_at(p[None, :2], p[2]), start, method="Nelder-Mead", tol=1e-7)
    return found.x[None, :2], found.fun


def test_it_is_the_least_bound_of_either_program():
    K, bound = least(lambda K, t: plain_bound(K, 0.5 + np.exp(t), np.linalg.inv(D) / np.exp(t)), -1)
    found = jl.robust_gain(MODEL, D, Q, R, 0.5)
    assert_close(found.K, K, 1e-5), assert_close(found.bound, bound, 1e-8)

    def of_dean(K, t):
        shares = 1 / (1 + np.exp([-t, -t, t]))
        return plain_bound(K, 1, np.diag(np.array([0.05, 0.05, 0.1]) ** 2 / shares) / 0.9**2)

    (K, bound), found = least(of_dean, 0), jl.robust_gain(MODEL, jl.SpectralBounds(0.05, 0.1, 0.9), Q, R, 0.5)
    assert_close(found.K, K, 1e-5), assert_close(found.bound, 0.5 * bound / (1 - 0.9**2), 1e-8)


def test_a_gain_exists_exactly_where_a_closed_form_says():
    """For x+ = 2 x + u the best gain is deadbeat, which bears errors of a + 2 b < 1, or an ellipsoid with D > 5 I."""
    near = np.array([0.5, 0.99, 0.9999, 1.0001, 1.01, 2])
    ellipsoids = jl.robust_gain([[2.0, 1]], 5 / near[:, None, None] ** 2 * np.eye(2), 1, 1)
    boxes = jl.robust_gain([[2.0, 1]], jl.SpectralBounds(0.1 * near * 0.9, 0.45 * near * 0.9, 0.9), 1, 1)
    for found in (ellipsoids, boxes):
        assert found.status.tolist() == [jl.SolverStatus.OK] * 3 + [jl.SolverStatus.INFEASIBLE] * 3
        assert np.isnan(found.K[3:]).all() and np.isnan(found.bound[3:]).all()
        assert found.K[2].item() == pytest.approx(-2, abs=0.01)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(0, 3))
def test_no_model_at_the_edge_costs_more_than_the_bound(seed, exponent):
    rng = np.random.default_rng(seed)
    model, root = rng.normal(size=(2, 3)), np.linalg.inv(np.linalg.cholesky(wide := D * 10**exponent / 100))
    assume((found := jl.robust_gain(model, wide, Q, R)).ok)
    errors = (scipy.linalg.polar(rng.normal(size=(2, 3)))[0] @ root for _ in range(30))
    assert max(cost(model + error, np.asarray(found.K)) for error in errors) <= found.bound


def test_little_error_gives_the_lqr_gain_and_units_do_not_matter():
    P, K = lqr(MODEL[:, :2], MODEL[:, 2:], Q, R)
    for errors in (1e20, jl.SpectralBounds(0, 0)):
        assert_close(jl.robust_gain(MODEL, errors, Q, R).K, K, 1e-6)
    assert_close(jl.robust_gain(MODEL, 1e20, Q, R, 3).bound, 3 * np.trace(P), 1e-6)
    x, u, plain = 1e-5, 1e6, jl.robust_gain(MODEL, D, Q, R)
    z = np.array([x, x, u])
    scaled = jl.robust_gain(x * MODEL / z, D * np.outer(z, z) / x**2, Q / x**2, R / u**2, x**2)
    assert_close(scaled.K * x / u, plain.K, 1e-6), assert_close(scaled.bound, plain.bound, 1e-8)


def test_whether_a_gain_exists_does_not_depend_on_the_costs():
    for costs in ((0 * Q, R), (1e-12 * Q, R), (Q, 1e12 * R), (Q, 1e-12 * R)):
        assert jl.robust_gain(MODEL, D, *costs).ok and jl.robust_gain(MODEL, jl.SpectralBounds(0.05, 0), *costs).ok


def test_float32_stays_float32():
    found = jl.robust_gain(*(np.float32(each) for each in (MODEL, D, Q, R, 1)))
    assert found.K.dtype == np.float32
    assert_close(found.K, jl.robust_gain(MODEL, D, Q, R).K, 1e-2)


def test_derivatives_are_the_differences_and_zero_for_a_failure():
    def value(scale, model):
        found = jl.robust_gain(model, scale * D, Q, R)
        return found.K.sum() + found.bound / 100

    step, slopes = np.eye(2, 3, 1), jax.jit(jax.grad(value, (0, 1)))
    by_scale, by_model = slopes(1.0, MODEL)
    assert_close(by_scale, (value(1 + 1e-3, MODEL) - value(1 - 1e-3, MODEL)) / 2e-3, 1e-4)
    assert_close(np.sum(by_model * step), (value(1.0, MODEL + step / 1e3) - value(1.0, MODEL - step / 1e3)) * 500, 1e-4)
    assert not any(each.any() for scale in (1e-4, 0.0) for each in slopes(scale, MODEL))


def test_bad_input_is_named():
    assert jl.robust_gain(MODEL, -D, Q, R).status == jl.robust_gain(MODEL, D, Q, R, 0).status == jl.SolverStatus.INVALID
    assert jl.robust_gain(MODEL, D, -Q, R).status == jl.SolverStatus.INVALID
    assert jl.robust_gain(np.nan * MODEL, D, Q, R).status == jl.SolverStatus.NOT_FINITE
    for given_, message in (((Q, D, Q, R), "model must be"), ((MODEL, Q, Q, R), "D must be 3-by-3")):
        with pytest.raises(ValueError, match=message):
            jl.robust_gain(*given_)


def test_umenbergers_example_has_the_published_median():
    totals = robust_designs.umenberger_costs(100).sum(1)
    assert abs(np.median(totals) - 4766) < 3 * 1.26 * np.hypot(standard_error(totals), 793 / 100**0.5)


def estimate_in(basis):
    z = np.random.default_rng(0).normal(size=(200, 3)) * [1, 3, 0.5]
    y = z @ MODEL.T + np.random.default_rng(1).normal(size=(200, 2))
    return jl.Estimate.of(basis, jl.Statistics(z.T @ z, y.T @ z, y.T @ y, 200.0), basis.offset, 1.0)


SMALL = jl.Basis.from_matrices([MODEL, np.eye(2, 3), [[0, 0, 1], [0, 0, 1]]])


@pytest.mark.parametrize("basis", [SMALL, jl.Basis.known_B(MODEL[:, 2:]), jl.Basis.full(2, 1).weighted([1, 100])])
def test_the_set_encloses_the_ellipsoid_of_any_basis_and_not_by_much(basis):
    estimate = estimate_in(basis)
    _, left, right = enclosing(estimate)
    draws = np.random.default_rng(0).normal(size=(500, basis.dim))
    errors = np.tensordot(draws / np.linalg.norm(draws, axis=1, keepdims=True), estimate.axes, 1)
    sizes = np.linalg.norm(np.linalg.inv(left) @ errors @ np.linalg.inv(right), 2, (1, 2))
    assert 0.8 < sizes.max() <= 1 + 1e-9


def test_the_robust_learner_plays_that_gain_or_keeps_its_last():
    full, epoch = jl.Basis.full(2, 1), jl.Epoch(1, 1, 2, *map(jax.numpy.asarray, (Q, R)))
    estimate = estimate_in(full)
    found = jl.Robust(full, np.zeros((1, 2)), radius=0.7).gain(estimate, None, epoch, None)
    assert_close(found, jl.robust_gain(estimate.model, estimate.V / 0.7**2, Q, R).K, 1e-6)
    run = jl.simulate(jl.Plant(1, 1), jl.Robust(jl.Basis.full(1, 1), -1, 1, radius=1e4), 2, epochs=3)
    assert (run.gains == -1).all() and not run.aborted.any()


def test_domain_randomisation_minimises_the_mean_over_the_models_that_it_stabilises():
    models = MODEL + 0.17 * np.random.default_rng(0).normal(size=(20, 2, 3))
    start = lqr(MODEL[:, :2], MODEL[:, 2:], Q, R)[1]
    found = np.asarray(
        best_on_average(
            models, jax.numpy.asarray(start), jl.Epoch(1, 1, 2, *map(jax.numpy.asarray, (Q, R))), jax.numpy.eye(2)
        )
    )
    kept = [model for model in models if cost(model, found) < np.inf]
    assert sum(cost(model, start) < np.inf for model in models) < len(kept)
    best = scipy.optimize.minimize(
        lambda K: sum(cost(each, K[None]) for each in kept), found[0] + 0.005, method="Nelder-Mead", tol=1e-9
    )
    assert_close(found[0], best.x, 1e-5)
