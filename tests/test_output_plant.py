"""`OutputPlant` and the bases on its history, against SciPy, published costs and a Kalman filter in NumPy."""

import warnings
from pathlib import Path

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from reference import Kalman, history_of

import jaxlqr as jl

MASSES = jl.plants.two_masses()


def random_plant(seed, dx, du, dy):
    rng = np.random.default_rng(seed)
    A, B, C, root = (rng.normal(size=shape) for shape in ((dx, dx), (dx, du), (dy, dx), (dx, dx)))
    return jl.OutputPlant(A * 1.05 / abs(np.linalg.eigvals(A)).max(), B, C, noise_cov=root @ root.T, sensor_cov=0.3)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("cartpole_outputs", 12.8225931),
        ("two_masses", 0.137406026),
        ("rohrs", 0.023629811),
        ("double_integrator", 23.1156741),
    ],
)
def test_the_benchmarks_costs(name, cost):
    plant = getattr(jl.plants, name)()
    assert plant.optimal_cost == pytest.approx(cost, rel=2e-8)
    assert plant.optimal_cost == pytest.approx(Kalman(plant).cost, rel=1e-10)
    assert [plant.cost(plant.gain(lags)) for lags in (plant.dx + 1, 40)] == pytest.approx(
        [plant.optimal_cost] * 2, 1e-12
    )


@given(st.integers(0, 10**6), st.sampled_from([(1, 1, 1), (3, 1, 2), (3, 2, 1), (4, 2, 3)]), st.integers(1, 4))
def test_the_gain_gives_the_inputs_of_a_kalman_filter_and_lqr(seed, sizes, more):
    plant, rng = random_plant(seed, *sizes), np.random.default_rng(seed)
    filtered, lags = Kalman(plant), plant.dx + more
    outputs = rng.normal(size=(30, plant.dy))
    inputs = filtered.inputs(outputs)
    found = plant.gain(lags) @ history_of(outputs, inputs, 29, lags)
    np.testing.assert_allclose(found, inputs[29], rtol=0, atol=1e-4 * abs(inputs).max())
    assert plant.optimal_cost == pytest.approx(filtered.cost, rel=1e-8) == plant.cost(plant.gain(lags))


def test_the_arx_model_predicts_as_the_filter_does():
    plant, rng = random_plant(0, 3, 2, 2), np.random.default_rng(0)
    filtered, outputs, inputs, estimate = Kalman(plant), *rng.normal(size=(2, 6, 2)), np.zeros(3)
    for y, u in zip(outputs, inputs, strict=True):
        estimate = plant.A @ filtered.corrected(estimate, y) + plant.B @ u
    following = plant.arx(6).model @ np.append(history_of(outputs, inputs, 5, 6), inputs[5])
    np.testing.assert_allclose(following, history_of([*outputs, plant.C @ estimate], inputs, 6, 6), atol=1e-12)


def test_without_sensor_noise_it_may_be_state_feedback_or_have_a_singular_filter():
    plant = jl.plants.cartpole()
    whole = jl.OutputPlant(plant.A, plant.B, np.eye(4), noise_cov=plant.noise_cov, sensor_cov=0)
    np.testing.assert_allclose(whole.gain(1), plant.K)
    assert whole.optimal_cost == pytest.approx(plant.optimal_cost, rel=1e-12)
    once = MASSES.replace(sensor_cov=0)
    twice = once.replace(C=np.vstack([MASSES.C] * 2), Q=0.5, sensor_cov=0)
    assert twice.optimal_cost == pytest.approx(once.optimal_cost, rel=1e-9) == twice.cost(twice.gain(5))
    assert once.optimal_cost == pytest.approx(MASSES.replace(sensor_cov=1e-12).optimal_cost, rel=1e-7)
    assert once.replace(noise_cov=0).optimal_cost == 0


def test_units_do_not_matter():
    plant = random_plant(1, 3, 2, 2)
    x, u, y = np.array([1e-5, 1, 1e4]), np.array([1e6, 1e-3]), np.array([1e-4, 1e3])
    scaled = jl.OutputPlant(
        *(a * np.outer(rows, 1 / columns) for a, rows, columns in ((plant.A, x, x), (plant.B, x, u), (plant.C, y, x))),
        *(
            a * np.outer(b, b)
            for a, b in ((plant.Q, 1 / y), (plant.R, 1 / u), (plant.noise_cov, x), (plant.sensor_cov, y))
        ),
    )
    assert scaled.optimal_cost == pytest.approx(plant.optimal_cost, rel=1e-9) == scaled.cost(scaled.gain(5))
    np.testing.assert_allclose(scaled.gain(5) * np.append([y] * 5, [u] * 4) / u[:, None], plant.gain(5), atol=1e-7)


@pytest.mark.parametrize(("period", "lags"), [(0.005, 5), (0.001, 10)])
def test_a_plant_that_is_sampled_fast_gets_its_gain_or_a_refusal(period, lags):
    rates = [[0, 1, 0, 0], [-2, -0.1, 1, 0], [0, 0, 0, 1], [1, 0, -1, -0.1]]
    plant = jl.OutputPlant.from_continuous(rates, [0, 1, 0, 0], [0, 0, 1, 0], period, R=0.1, sensor_cov=0.01)
    assert plant.cost(plant.gain(lags)) == pytest.approx(Kalman(plant).cost, rel=1e-6)
    with pytest.raises(ValueError, match="too few"):
        plant.gain(lags // 2)


def test_a_delay_and_a_coloured_disturbance():
    def response(plant):
        return np.array([(plant.C @ np.linalg.matrix_power(plant.A, i) @ plant.B).item() for i in range(8)])

    np.testing.assert_allclose(response(MASSES.delayed(3)), np.append(np.zeros(3), response(MASSES)[:5]))
    loaded = MASSES.coloured(0.9, 2.0)
    np.testing.assert_allclose(response(loaded), response(MASSES))
    assert scipy.linalg.solve_discrete_lyapunov(loaded.A, loaded.noise_cov)[-1, -1] == pytest.approx(2)
    assert MASSES.optimal_cost < min(loaded.optimal_cost, MASSES.delayed(3).optimal_cost)


def test_from_systems_and_continuous_time():
    continuous = [[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], [[0]]
    held = scipy.signal.cont2discrete(tuple(map(np.array, continuous)), 0.1)
    expected = jl.OutputPlant.from_continuous(*continuous[:3], 0.1)
    for system in (held, control.ss(*held), scipy.signal.dlti(*held[:4], dt=0.1)):
        found = jl.OutputPlant.from_system(system, noise_cov=expected.noise_cov)
        assert found.optimal_cost == pytest.approx(expected.optimal_cost, rel=1e-10)
        with pytest.warns(UserWarning, match="shows only 1 of its 2 states.*OutputPlant.from_system"):
            jl.Plant.from_system(system)
    with warnings.catch_warnings(action="error"):
        jl.Plant.from_system(control.ss(*held[:2], np.eye(2), 0, 0.1))


@pytest.mark.usefixtures("x64")
def test_derivatives_reach_the_plant():
    def cost(stiffness):
        return jl.plants.two_masses(stiffness).cost(MASSES.gain(6)) + jl.plants.two_masses(stiffness).optimal_cost

    assert jax.jit(jax.grad(cost))(1.1) == pytest.approx((cost(1.1 + 1e-5) - cost(1.1 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.usefixtures("x64")
def test_a_traced_plant_may_be_asked_within_an_inner_trace():
    def twice(size):
        plant = jl.OutputPlant(0.5, size, 1)
        return jax.lax.map(lambda share: share * plant.optimal_cost, np.ones(1))[0] + plant.optimal_cost

    assert jax.jit(twice)(1.0) == pytest.approx(2 * jl.OutputPlant(0.5, 1, 1).optimal_cost)


def physical(lags):
    return jl.Basis.from_function(lambda given: jl.plants.two_masses(*given), np.array([1, 1, 0.1]), lags)


def test_bases_on_a_history_keep_its_shift(tmp_path):
    basis, shift = physical(6), MASSES.arx(6).model[1:]
    near, nearer = (basis.distance_to(jl.plants.two_masses(1 + step)) for step in (0.02, 0.01))
    assert basis.dim == 3 and basis.distance_to(MASSES) < 1e-12 and near / nearer == pytest.approx(4, rel=0.05)
    related = [jl.plants.two_masses(k) for k in (0.8, 1, 1.2)]
    bases = jl.Basis.arx(1, 1, 6), basis.perturb(0.1), basis.missing(MASSES, 0.1), jl.Basis.from_plants(related, lags=6)
    assert jl.subspace_distance(basis, bases[1]) == pytest.approx(0.1) == bases[2].distance_to(MASSES)
    for each in (*bases, basis.weighted([3]).perturb(0.1), bases[0].weighted([[3]])):
        jl.save_basis(each, tmp_path / "basis")
        again = jl.load_basis(tmp_path / "basis")
        jax.tree.map(np.testing.assert_array_equal, again, each)
        np.testing.assert_array_equal(again.model(np.ones(each.dim))[1:], shift)
    stored = jl.load_basis(Path(__file__).parent / "data" / "basis-format-3.npz")
    assert stored.lags == 6 and jl.subspace_distance(stored, basis) < 1e-8


def test_logs_and_pretraining_give_the_least_squares_arx_models():
    plants = [random_plant(0, 2, 1, 2).replace(B=[1, size]) for size in (0.5, 1, 2)]
    logs = jl.simulate_logs(plants, [plant.gain(3) for plant in plants], 3000)
    fit = jl.pretrain([[log, (log[0][:2], log[1][:1])] for log in logs], 3, lags=4, weighting="noise")
    for (outputs, inputs), weights in zip(logs, fit.weights, strict=True):
        z = [np.append(history_of(outputs, inputs, t, 4), inputs[t]) for t in range(3, 3000)]
        np.testing.assert_allclose(fit.basis.model(weights)[:2], np.linalg.lstsq(z, outputs[4:])[0].T, atol=1e-5)
    assert "not validated" in str(fit) and fit.basis.lags == 4

    [(outputs, inputs)] = jl.simulate_logs([MASSES], MASSES.gain(5), 200_000, exploration=0)
    costs = (outputs[1:] ** 2 + 0.1 * inputs**2).reshape(100, -1).mean(1)
    assert abs(costs.mean() - MASSES.optimal_cost) < 4 * costs.std() / 10


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jl.OutputPlant(np.diag([2, 0.5]), [0, 1], [1, 1]), "cannot be stabilised"),
        (lambda: jl.OutputPlant(np.diag([2, 0.5]), [1, 1], [0, 1]), "cannot be detected"),
        (lambda: jl.OutputPlant(np.diag([1, 0.5]), [1, 1], [0, 1]), "cannot be detected"),
        (lambda: jl.OutputPlant(1, 1, 1, noise_cov=0), "unit circle gets no noise"),
        (lambda: jl.OutputPlant(np.eye(2) / 2, [1, 1], [1, 0, 0]), r"C must be a matrix of shape \(any, 2\)"),
        (lambda: MASSES.replace(Q=np.eye(4)), r"Q must be a matrix of shape \(1, 1\)"),
        (lambda: MASSES.gain(3), "too few to hold the LQG controller. That takes 5"),
        (lambda: MASSES.gain(10**6), "would take"),
        (lambda: MASSES.cost(np.zeros(4)), r"\(1, 3\) for 2 or \(1, 5\) for 3 lags"),
        (lambda: MASSES.coloured(1, 1), "inside the unit circle"),
        (lambda: jl.OutputPlant.from_system(control.ss(0.5, 1, 1, 1, 0.1)), "feedthrough"),
        (lambda: jl.OutputPlant.from_system(control.ss(0.5, 1, 1, 0)), "from_continuous"),
        (lambda: jl.OutputPlant.from_system(control.tf(1, [1, 0.5], 0.1)), "control.ss"),
        (lambda: jl.Basis.from_function(jl.plants.two_masses, 1.0), "lags must be given"),
        (lambda: jl.Basis.from_matrices(np.ones((1, 1, 5)), lags=2), r"2 \* \(dy \+ du\) columns"),
        (lambda: jl.Basis.arx(1, 1, 3).delayed(1), "take more lags"),
        (lambda: jl.Basis.arx(1, 1, 3).perturb(0.1), "already spans everything"),
        (lambda: jl.pretrain(jl.simulate_logs([MASSES], 0, 5), 1, lags=9), "too short for so many lags"),
        (lambda: jl.simulate_logs([MASSES, jl.plants.cartpole()], 0, 5), "all of one size"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
