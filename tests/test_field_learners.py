"""Each learner's gain against its formula or its optimality conditions, written out in NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from reference import assert_close, fit, lqr, lyapunov, rig_numbers

import jaxlqr as jl

pytestmark = pytest.mark.usefixtures("x64")
PLANT, FULL, K0, RIDGE = jl.plants.wang_janson(), jl.Basis.full(2, 1), np.array([[0.0, -0.1]]), 2.0
SMALLER = jl.Basis.from_matrices([PLANT.model * [1, 1, 0], PLANT.model * [0, 0, 1], np.eye(2, 3, 1)])
H, EPOCH = np.eye(3), jl.Epoch(np.int64(1), np.int64(40), np.int64(80), PLANT.Q, PLANT.R)
rng = np.random.default_rng(0)
Z = rng.normal(size=(40, 3)) * [1, 2, 0.7]
NEXT = Z @ PLANT.model.T + rng.normal(size=(40, 2))
DATA = jl.Statistics(Z.T @ Z, NEXT.T @ Z, NEXT.T @ NEXT, 40.0)
V = DATA.G + RIDGE * np.eye(3)
BASES = pytest.mark.parametrize("basis", [FULL, SMALLER], ids=["full", "smaller"])


@jax.jit
def policy(learner, key, data=DATA):
    return learner.update(learner.init(EPOCH)[0], data, EPOCH, key)[1]


def gain(learner, data=DATA):
    return np.asarray(policy(learner, jax.random.key(0), data).gain)


def estimate(basis):
    """The fit, Lambda, and what stands for the inverse of V."""
    Phi, information = basis.matrix, basis.matrix.T @ np.kron(V, np.eye(2)) @ basis.matrix
    spread = (Phi @ np.linalg.solve(information, Phi.T)).reshape(3, 2, 3, 2)
    return fit(basis, Z, NEXT, RIDGE, basis.offset)[1], information, np.einsum("aibi->ab", spread) / 2


def solve(model, cost=H):
    A, B = model[:, :2], model[:, 2:]
    P = scipy.linalg.solve_discrete_are(A, B, cost[:2, :2], cost[2:, 2:], s=cost[:2, 2:])
    return P, -np.linalg.solve(cost[2:, 2:] + B.T @ P @ B, B.T @ P @ A + cost[2:, :2])


def covariance(model, K):
    lift = np.vstack([np.eye(2), K])
    return lift @ lyapunov(model @ lift, np.eye(2)) @ lift.T


@BASES
def test_the_estimate_and_the_usual_radius(basis):
    (model, information, inverse), found = estimate(basis), jl.Estimate.of(basis, DATA, basis.offset, RIDGE)
    log_det = np.linalg.slogdet(information / RIDGE)[1] / 2
    assert_close(found.model, model)
    assert_close(found.inverse, inverse)
    assert_close(jl.Radius(3, 7, 0.1)(found), 3 * np.sqrt(4 * (log_det / 2 - np.log(0.1))) + 7 * RIDGE**0.5)
    if basis is FULL:
        assert_close(found.inverse, np.linalg.inv(V))
        assert_close(found.log_det, np.linalg.slogdet(V / RIDGE)[1])


@pytest.mark.parametrize("solver", ["lqr", "try_lqr"])
def test_a_cost_with_cross_terms(solver):
    cost = np.array([[2, 0.3, 0.5], [0.3, 1, -0.4], [0.5, -0.4, 1.5]])
    for found, expected in zip(
        jax.jit(getattr(EPOCH, solver))(PLANT.model, cost), solve(PLANT.model, cost), strict=True
    ):
        assert_close(found, expected)


@BASES
def test_intrinsic_reward(basis):
    model, _, inverse = estimate(basis)
    reward = (2 + 0.5 * np.linalg.norm(V, 2) ** 0.5) * inverse
    assert_close(gain(jl.IntrinsicReward(basis, K0, ridge=RIDGE, bonus=(2, 0.5))), solve(model, H - reward)[1])
    edge = 0.95 / np.linalg.norm(inverse, 2)
    assert (gain(jl.IntrinsicReward(basis, K0, ridge=RIDGE, bonus=(1.001 * edge, 0))) == K0).all()
    assert (gain(jl.IntrinsicReward(basis, K0, ridge=RIDGE, bonus=(0.999 * edge, 0))) != K0).all()


def best_gain(basis, misfit, bias, radius, W=PLANT.Q):
    """By SLSQP over the weights, with numerical gradients."""
    model, information, _ = estimate(basis)

    def moved(e):
        return model + np.tensordot(e, basis.matrices, 1)

    found = scipy.optimize.minimize(
        lambda e: misfit * e @ information @ e + bias * np.trace(solve(moved(e))[0] @ W),
        np.zeros(basis.dim),
        constraints={"type": "ineq", "fun": lambda e: radius**2 - e @ information @ e},
        method="SLSQP",
        jac="3-point",
        tol=1e-12,
    )
    assert abs(solve(moved(found.x))[1] - solve(model)[1]).max() > 1e-3
    return solve(moved(found.x))[1]


@BASES
def test_ofulq_takes_the_cheapest_model_in_the_ellipsoid(basis):
    assert_close(gain(jl.OFULQ(basis, K0, ridge=RIDGE, radius=1.5)), best_gain(basis, 0, 1, 1.5), 1e-4)


@pytest.mark.parametrize("radius", [None, 0.2], ids=["RBMLE", "ARBMLE"])
def test_rbmle_minimises_the_biased_error(radius):
    learner = jl.RBMLE(FULL, K0, ridge=RIDGE, bias=0.1, horizon=400, radius=radius)
    assert_close(gain(learner), best_gain(FULL, 1, 2, radius or 100), 1e-4)


def test_rbmle_weighs_the_cost_by_a_stated_noise():
    W = np.array([[0.2, -0.3], [-0.3, 2]])
    learner = jl.RBMLE(FULL, K0, ridge=RIDGE, bias=0.1, horizon=400, noise_cov=W)
    assert_close(gain(learner), best_gain(FULL, 1, 2, 100, W), 1e-4)


OF_SCALE = {
    "LagLQ": lambda s: jl.LagLQ(FULL, K0, ridge=RIDGE, radius=1, kappa=3),
    "OFULQ": lambda s: jl.OFULQ(FULL, K0, ridge=RIDGE, radius=1.5),
    "OSLO": lambda s: jl.OSLO(FULL, K0, ridge=RIDGE, mu=1.5),
    "RBMLE": lambda s: jl.RBMLE(FULL, K0, ridge=RIDGE, bias=0.1 / s, horizon=400),
    "IR-LQR": lambda s: jl.IntrinsicReward(FULL, K0, ridge=RIDGE, bonus=(s, 0.5 * s)),
    "policy gradient": lambda s: jl.PolicyGradient(FULL, K0, ridge=RIDGE),
    "TSAC": lambda s: jl.ThompsonSampling(FULL, K0, ridge=RIDGE, radius=1.0, cost_bound=6 * s),
}


@pytest.mark.parametrize("name", OF_SCALE)
def test_no_gain_depends_on_the_unit_of_cost(name):
    @jax.jit
    def found(learner, scale):
        epoch = jl.Epoch(EPOCH.index, EPOCH.start, EPOCH.end, scale * PLANT.Q, scale * PLANT.R)
        return learner.update(learner.init(epoch)[0], DATA, epoch, jax.random.key(0))[1].gain

    small, usual, large = (np.asarray(found(OF_SCALE[name](scale), scale)) for scale in (2.0**-30, 1.0, 2.0**30))
    assert abs(usual - K0).max() > 0.01
    assert_close(np.stack([small, large]), np.stack([usual, usual]))


def test_thompson_can_draw_uniformly_in_the_ellipsoid():
    """Then the share of the ellipsoid's volume that lies nearer to the fit than a draw is uniform on (0, 1)."""
    learner = jl.ThompsonSampling(FULL, K0, ridge=RIDGE, radius=0.7, draw="ellipsoid")
    model, keys = estimate(FULL)[0], jax.random.split(jax.random.key(0), 4000)
    changes = np.asarray(jax.jit(jax.vmap(lambda key: learner._draw(model, DATA, EPOCH, key)))(keys)) - model
    white = (changes @ np.linalg.cholesky(V)).reshape(-1, 6) / 0.7
    assert scipy.stats.kstest(np.linalg.norm(white, axis=1) ** 6, "uniform").pvalue > 1e-3
    assert abs(white.mean(0)).max() < 4 * white.std() / len(white) ** 0.5
    with pytest.raises(ValueError, match="radius"):
        jl.ThompsonSampling(FULL, K0, draw="ellipsoid")


def test_ofulq_leaves_a_gain_of_zero_that_told_it_nothing_of_b():
    z = Z * [1, 1, 0]
    blind = jl.Statistics(z.T @ z, NEXT.T @ z, DATA.V, 40.0)
    assert abs(gain(jl.OFULQ(FULL, 0 * K0, ridge=RIDGE, radius=1.5), blind)).max() > 0.05


@BASES
def test_oslo_closes_the_gap_between_its_programme_and_the_dual(basis):
    (model, _, inverse), mu = estimate(basis), 1.5
    S = covariance(model, gain(jl.OSLO(basis, K0, ridge=RIDGE, mu=mu)))
    S /= 1 + mu * np.sum(inverse * S)
    assert_close(S[:2, :2], model @ S @ model.T + (1 - mu * np.sum(inverse * S)) * np.eye(2))
    dual = scipy.optimize.brentq(lambda p: np.trace(solve(model, H - mu * p * inverse)[0]) - p, 0, 8, xtol=1e-13)
    assert_close(np.sum(H * S), dual)


def test_laglq_bisects_its_multiplier():
    model, _, inverse = estimate(FULL)
    model, g = np.hstack([model, np.eye(2)]), scipy.linalg.block_diag(-inverse, 3 * np.eye(2))
    low, high, expected = 0, 1e6, None
    while high - low > 0.01:
        mu = (low + high) / 2
        try:
            K = solve(model, scipy.linalg.block_diag(H, np.zeros((2, 2))) + mu * g)[1]
            stable = abs(np.linalg.eigvals(model[:, :2] + model[:, 2:] @ K)).max() < 1
        except np.linalg.LinAlgError:
            stable = False
        if stable and np.sum(g * covariance(model, K)) > 0:
            low = mu
        else:
            high, expected = mu, K[:1] if stable else expected
    assert_close(gain(jl.LagLQ(FULL, K0, ridge=RIDGE, radius=1, kappa=3)), expected, 1e-7)


def test_policy_gradient_steps():
    model = estimate(FULL)[0]
    A, B = model[:, :2], model[:, 2:]
    slope = scipy.optimize.approx_fprime(K0[0], lambda k: np.sum(H * covariance(model, k[None])), 1e-8)
    assert_close(gain(jl.PolicyGradient(FULL, K0, ridge=RIDGE, rate=1e-3, step="gradient")), K0 - 1e-3 * slope, 1e-6)
    P = lyapunov((A + B @ K0).T, PLANT.Q + K0.T @ K0)
    improved = -np.linalg.solve(PLANT.R + B.T @ P @ B, B.T @ P @ A)
    assert_close(gain(jl.PolicyGradient(FULL, K0, ridge=RIDGE, rate=0.5)), improved)
    assert (gain(jl.PolicyGradient(FULL, K0, ridge=RIDGE, rate=50)) == K0).all()


@pytest.mark.parametrize("bound", [None, 5.0], ids=["Thompson", "TSAC"])
def test_thompson_draws_with_the_peers_radius(bound):
    draws, model = 800, estimate(FULL)[0]
    learner = jl.ThompsonSampling(FULL, K0, 0.0, ridge=RIDGE, radius=0.3, cost_bound=bound)
    ours = np.asarray(jax.vmap(policy, (None, 0))(learner, jax.random.split(jax.random.key(0), draws)).gain)
    noise = np.random.default_rng(1).normal(size=(draws, 2, 3)) @ np.linalg.inv(scipy.linalg.sqrtm(V))
    solved = [solve(model + 0.3 * E) for E in noise]
    theirs = np.array([K for P, K in solved if np.trace(P) < (bound or np.inf)])
    assert bound is None or 0.05 < len(theirs) / draws < 0.8
    for a, b in ((ours, theirs), ((ours - theirs.mean(0)) ** 2, (theirs - theirs.mean(0)) ** 2)):
        assert (abs(a.mean(0) - b.mean(0)) < 4 * np.sqrt(a.var(0) / len(a) + b.var(0) / len(b))).all()


def test_the_ridge_fit_and_its_gain_in_bad_units():
    plant, draws = jl.Plant(**rig_numbers()), np.random.default_rng(2)
    z = draws.normal(size=(200, 5)) * [1e-3, 1, 1e3, 1e-2, 10]
    following = z @ plant.model.T + draws.multivariate_normal(np.zeros(3), plant.noise_cov, 200)
    learner, epoch = (
        jl.RidgeLearner(jl.Basis.full(3, 2), plant.K, ridge=1e-7),
        jl.Epoch(*np.array([1, 200, 400]), plant.Q, plant.R),
    )
    data = jl.Statistics(z.T @ z, following.T @ z, following.T @ following, 200.0)
    found = jax.jit(learner.update)(learner.init(epoch)[0], data, epoch, None)[1]
    model = fit(learner.basis, z, following, 1e-7, learner.prior)[1]
    np.testing.assert_allclose(found.gain, lqr(model[:, :3], model[:, 3:], plant.Q, plant.R)[1], rtol=1e-6)
