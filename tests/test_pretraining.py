import numpy as np
import optax
import pytest
from reference import K0, assert_close

import jaxlqr as jl
from jaxlqr.paper.learned_basis import RELATIVES

PLANTS = [jl.plants.cartpole(*parameters) for parameters in RELATIVES]


@pytest.fixture(scope="module")
def logs():
    return jl.simulate_logs(PLANTS, K0, 1199)


def separate(*pairs):
    z = np.vstack([np.hstack([x[:-1], u]) for x, u in pairs])
    return np.linalg.lstsq(z, np.vstack([x[1:] for x, _ in pairs]))[0].T


def loss(logs, models):
    return sum(np.sum((x[1:] - np.hstack([x[:-1], u]) @ M.T) ** 2) for (x, u), M in zip(logs, models, strict=True))


def test_logs_obey_the_plant(logs):
    for plant, (x, u) in zip(PLANTS, logs, strict=True):
        for values, variance in ((x[1:] - x[:-1] @ plant.A.T - u @ plant.B.T, 0.01), (u - x[:-1] @ K0.T, 1)):
            assert np.mean(values**2) == pytest.approx(variance, rel=4 * np.sqrt(2 / values.size))


@pytest.mark.parametrize(("init", "seed"), [("svd", 0), ("random", 0), ("random", 1), ("random", 2)])
def test_closed_form_optimum(logs, init, seed):
    fit, models = jl.pretrain(logs, 5, init=init, seed=seed), [separate(log) for log in logs]
    assert fit.converged
    assert jl.subspace_distance(fit.basis, jl.Basis.from_matrices(models)) < 1e-4
    assert_close([fit.basis.model(theta) for theta in fit.weights], models, 1e-4)
    assert fit.loss[-1] == pytest.approx(loss(logs, models), rel=1e-9)
    assert_close(fit.spectrum, np.linalg.svd(np.reshape(models, (5, -1)))[1], 1e-8)
    assert init == "svd" or fit.loss[0] > 2 * fit.loss[-1]


def test_offset_unequal_lengths_and_several_logs(logs):
    offset = np.eye(4, 5)
    more = jl.simulate_logs(PLANTS, K0, 300, seed=1)
    mixed = [[logs[0], more[0]], [more[1]], *([log] for log in logs[2:])]
    fit = jl.pretrain([mixed[0], more[1], *logs[2:]], 5, offset=offset, init="random", held_out=0)
    assert_close([fit.basis.model(theta) for theta in fit.weights], [separate(*pairs) for pairs in mixed], 1e-4)


def test_users_optimiser_and_the_warning(logs):
    adam = optax.adam(optax.exponential_decay(0.05, 500, 0.3))
    best, fit = jl.pretrain(logs, 3), jl.pretrain(logs, 3, optimizer=adam, tolerance=1e-10)
    assert fit.converged
    assert fit.loss[-1] == pytest.approx(best.loss[-1], rel=1e-6)
    with pytest.warns(UserWarning, match="did not converge in 2 iterations"):
        early = jl.pretrain(logs, 3, optimizer=adam, max_iterations=2)
    assert not early.converged
    assert "NOT converged" in repr(early)


def alternating_least_squares(logs, dim):
    z = [np.hstack([x[:-1], u]) for x, u in logs]
    H = np.array([np.kron(a.T @ a, np.eye(4)) for a in z])
    b = np.array([(x[1:].T @ a).ravel("F") for (x, _), a in zip(logs, z, strict=True)])
    Phi, last = np.linalg.svd(np.linalg.solve(H, b[..., None])[..., 0])[2][:dim].T, np.inf
    for _ in range(20000):
        theta = np.linalg.solve(Phi.T @ H @ Phi, (b @ Phi)[..., None])[..., 0]
        normal = np.einsum("ia,ib,ipq->apbq", theta, theta, H, optimize=True).reshape(20 * dim, -1)
        Phi = np.linalg.solve(normal, (theta.T @ b).ravel()).reshape(dim, 20).T
        value = loss(logs, (theta @ Phi.T).reshape(-1, 5, 4).mT)
        if last - value < 1e-13 * value:
            return value
        Phi, last = np.linalg.qr(Phi)[0], value
    raise AssertionError("the reference did not converge")


@pytest.fixture(scope="module")
def fifty():
    plants = [jl.plants.cartpole(*p) for p in np.random.default_rng(0).uniform(0.4, 2, (50, 3))]
    return plants, [plant.K for plant in plants]


def test_no_worse_than_alternating_least_squares(fifty):
    logs = jl.simulate_logs(*fifty, 1000)
    fit = jl.pretrain(logs, 5)
    assert fit.converged
    assert loss(logs, map(fit.basis.model, fit.weights)) <= alternating_least_squares(logs, 5) * (1 + 1e-10)
    assert (np.diff(fit.held_out_error[:4]) < 0).all()
    assert fit.held_out_error.min() == pytest.approx(0.04, rel=4 * np.sqrt(2 / (50 * 200 * 4)))


def test_other_lengths_counts_and_dimensions_compile_nothing(compilations):
    rng = np.random.default_rng(0)
    for count, steps, dim in ((1, 90, 1), (2, 150, 2), (3, 70, 1), (8, 200, 3), (50, 60, 4), (1000, 30, 2)):
        x, u = rng.normal(size=(count, steps, 2)), rng.normal(size=(count, steps - 1, 1))
        with compilations() as compiled:
            assert jl.pretrain(list(zip(x, u, strict=True)), dim, validate=False).converged
        assert not compiled


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_the_default_optimiser_agrees_with_optaxs_in_any_size_of_units(logs, size):
    scaled = [(size * x, size * u) for x, u in logs]
    own, optaxs = (jl.pretrain(scaled, 3, optimizer=each, validate=False) for each in (None, optax.lbfgs()))
    assert own.converged and optaxs.converged and (np.diff(own.loss) <= 1e-14 * own.loss[0]).all()
    assert own.loss[-1] == pytest.approx(optaxs.loss[-1], rel=1e-10, abs=0)
    with pytest.warns(UserWarning, match="did not converge in 3 iterations"):
        np.testing.assert_array_equal(jl.pretrain(scaled, 3, max_iterations=3, validate=False).loss, own.loss[:4])


def test_error_falls_like_the_root_of_the_data(fifty):
    lumped = jl.plants.cartpole_basis()
    fits = [jl.pretrain(jl.simulate_logs(*fifty, steps), 5, held_out=0) for steps in (1000, 4000, 16000)]
    distances = [jl.subspace_distance(fit.basis, lumped) for fit in fits]
    assert distances[0] > distances[1] > distances[2]
    assert 2 < distances[0] / distances[2] < 8  # 4, to within a factor of two


def test_logs_that_cannot_identify_a_basis(logs):
    quiet = jl.simulate_logs(PLANTS, K0, 300, exploration=0)
    with pytest.raises(ValueError, match="no excitation"):
        jl.pretrain(quiet, 5)
    with pytest.raises(ValueError, match="fewer systems"):
        jl.pretrain(logs[:3], 5)
    with pytest.raises(ValueError, match="span 1 directions"):
        jl.pretrain([logs[0]] * 5, 2)
    with pytest.warns(UserWarning, match="number 5"):
        jl.pretrain([*logs[:4], quiet[4]], 3)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([], "empty"),
        ([np.zeros((9, 4))], "pair"),
        ([(np.ones((9, 4)), np.ones((5, 1)))], "inputs of shape"),
        ([(np.full((9, 4), np.nan), np.ones(8))], "finite"),
        ([(np.ones((9, 4)), np.ones(8)), (np.ones((9, 3)), np.ones(8))], r"logs\[1\] has"),
    ],
)
def test_bad_logs(bad, message):
    with pytest.raises(ValueError, match=message):
        jl.pretrain(bad, 1)
