"""Getting a model in: continuous time, a delay, and a basis from a function."""

import math

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from reference import K0, lqr, rig_numbers

import jaxlqr as jl


@given(st.integers(0, 1000), st.floats(0.01, 2), st.floats(0, 6))
def test_sampling_agrees_with_scipy_and_with_quadrature_in_any_units(seed, period, spread):
    rng = np.random.default_rng(seed)
    A, B, root, units = (
        rng.normal(size=(3, 3)),
        rng.normal(size=(3, 2)),
        rng.normal(size=(3, 2)),
        10 ** (spread * np.arange(-1, 2)),
    )
    square, density = np.outer(units, units), root @ root.T
    plant = jl.Plant.from_continuous(
        units[:, None] * A / units, units[:, None] * B, period, np.diag(units**-2), 1, density * square
    )
    held = scipy.signal.cont2discrete((A, B, np.eye(3), np.zeros((3, 2))), period)
    np.testing.assert_allclose(plant.A / units[:, None] * units, held[0], atol=1e-10)
    np.testing.assert_allclose(plant.B / units[:, None], held[1], atol=1e-10)
    built_up = scipy.integrate.quad_vec(
        lambda t: scipy.linalg.expm(A * t) @ density @ scipy.linalg.expm(A * t).T, 0, period
    )[0]
    np.testing.assert_allclose(plant.noise_cov / square, built_up, atol=1e-9 * abs(built_up).max())
    np.testing.assert_array_equal(jl.Plant.from_system(held).B, held[1])


@pytest.mark.parametrize("rate", [1e-3, 1e4])
def test_a_stiff_mode_and_the_derivative_have_their_closed_forms(x64, rate):
    def variance(rate):
        return jl.Plant.from_continuous(-rate, 1, 1.0, noise_density=3).noise_cov[0, 0]

    assert variance(rate) == pytest.approx(-3 * math.expm1(-2 * rate) / (2 * rate), rel=1e-10)
    slope = 3 * math.exp(-2 * rate) / rate + 3 * math.expm1(-2 * rate) / (2 * rate**2)
    assert jax.jit(jax.grad(variance))(rate) == pytest.approx(slope, rel=1e-6)


def test_a_continuous_system_is_sent_to_from_continuous():
    for system in (control.ss(-1, 1, 1, 0), scipy.signal.lti([[-1]], [[1]], [[1]], [[0]]), (-1, 1, 1, 0)):
        with pytest.raises(ValueError, match="from_continuous"):
            jl.Plant.from_system(system)
    with pytest.raises(ValueError, match="one unit of time"):
        jl.Plant.from_continuous(1e3, 1, 1)
    with pytest.raises(TypeError, match="takes noise_density"):
        jl.Plant.from_continuous(-1, 1, 1, noise_cov=1)


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_delayed_plant_is_the_plant_with_late_inputs(steps):
    plant, rng = jl.Plant(**rig_numbers()), np.random.default_rng(0)
    late, inputs = plant.delayed(steps), rng.normal(size=(8, 2))
    x, state = plant.x0, late.x0
    for t, u in enumerate(inputs):
        x, state = plant.A @ x + plant.B @ (inputs[t - steps] * (t >= steps)), late.model @ [*state, *u]
        np.testing.assert_allclose(state[:3], x, rtol=1e-12)
    np.testing.assert_allclose(plant.delayed_gain(plant.K, steps), late.K, rtol=1e-7)

    weighted = jl.Basis.from_plants([plant]).weighted(np.linalg.inv(plant.noise_cov))
    for basis in (jl.Basis.full(3, 2), jl.Basis.known_B(plant.B), weighted):
        carried = basis.delayed(steps)
        theta = carried.matrix.T @ (late.model - carried.offset).ravel("F")
        assert carried.dim == basis.dim
        np.testing.assert_allclose(carried.model(theta), late.model, rtol=1e-9, atol=1e-12)


def test_a_learner_finds_the_optimal_gain_of_a_delayed_plant(cartpole):
    late, basis = cartpole.delayed(2), jl.plants.cartpole_basis().delayed(2)
    learner = jl.CertaintyEquivalent(basis, cartpole.delayed_gain(K0, 2))
    assert np.median(jl.simulate(late, learner, 16, epochs=4).excess_cost[:, -1]) < 0.01 * late.optimal_cost
    np.testing.assert_allclose(late.K, lqr(late.A, late.B, late.Q, late.R)[1], rtol=1e-7)


def test_a_basis_from_a_function_is_its_tangent_space():
    nominal = np.array([1.0, 2.0, 0.5])
    basis = jl.Basis.from_function(lambda sizes: jl.plants.cartpole(*sizes), nominal)
    steps = 1e-6 * np.eye(3)
    slopes = [jl.plants.cartpole(*nominal + h).model - jl.plants.cartpole(*nominal - h).model for h in steps]
    assert jl.subspace_distance(basis, jl.Basis.from_matrices(slopes)) < 1e-8
    np.testing.assert_allclose(basis.offset, jl.plants.cartpole(*nominal).model)

    def circuit(p):  # two parameters act only together, one is tiny, and one is idle
        return jl.Plant.from_continuous(-1 / (p["ohms"] * p["farads"]), p["gain"], 1e-3)

    assert jl.Basis.from_function(circuit, {"ohms": 1e6, "farads": 1e-9, "gain": 1, "idle": 3}).dim == 2
    assert jl.Basis.from_function(lambda m: (jnp.eye(2), jnp.array([0, 1 / m])), 2).dim == 1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda m: np.array([[1, 1 / m]]), "jax.numpy"),
        (lambda m: jnp.array([[1, 1 / m if m > 0 else 0]]), "Python `if`"),
        (lambda m: m * jnp.eye(2), r"shape \(2, 2\)"),
        (lambda m: jnp.ones((1, 2)), "does not depend"),
        (lambda m: jnp.sqrt(m - 2) * jnp.ones((1, 2)), "derivative must be finite"),
    ],
)
def test_a_wrong_model_function_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        jl.Basis.from_function(model, 2.0)
