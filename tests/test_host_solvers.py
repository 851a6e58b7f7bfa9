"""Every P that the product uses is right, in any units."""

import jax
import numpy as np
import pytest
import riccati_problems as problems
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import lqr

import jaxlqr as jl
from jaxlqr.linalg import host, quick, semidefinite
from jaxlqr.model.plant import solved

KINDS = [kind for kind in problems.KINDS if kind not in (problems.cross_term, problems.near_unit_circle)]
HARD = (
    *(problems.singular_R, problems.zero_R, problems.unseen_unstable_mode),
    *(problems.spread_weights, problems.slow_integrator),
)
quick_riccati, psd_root = jax.jit(quick.riccati), jax.jit(semidefinite.psd_root)


def error(P, expected):
    """Each entry against the costs of its own two states."""
    scale = np.sqrt(np.diag(expected))
    return abs((P - expected) / np.outer(scale, scale)).max()


@given(st.floats(1.001, 30), st.floats(-14, 6), st.floats(-12, 12), st.floats(-12, 12))
def test_one_state_against_the_closed_form(a, b, q, r):
    b, q, r = 10.0 ** np.array([b, q, r])
    middle = r * (a * a - 1) + q * b * b
    P = (middle + np.sqrt(middle**2 + 4 * b * b * q * r)) / (2 * b * b)
    plant = jl.Plant(a, b, q, r)
    assert plant.optimal_cost == pytest.approx(P, rel=1e-10)
    assert plant.K.item() == pytest.approx(-a * b * P / (r + b * b * P), rel=1e-10)


@pytest.mark.parametrize(
    ("A", "B", "cost"),
    [
        (2, 1e-12, 3e24),
        ([[1, 0.001], [0.01, 1]], [[0], [1e-9]], 6.96801e16),
        ([[1, 0.01], [0.1, 1]], [[0], [1e-9]], 7.06701e17),
    ],
)
def test_weak_inputs(A, B, cost):
    plant = jl.Plant(A, B)
    assert plant.optimal_cost == pytest.approx(cost, rel=1e-6)
    # With so weak an input, the cheapest gain only mirrors the unstable pole.
    poles = np.linalg.eigvals(plant.A)
    mirrored = np.sort(np.minimum(abs(poles), 1 / abs(poles)))
    np.testing.assert_allclose(np.sort(abs(np.linalg.eigvals(plant.A + plant.B @ plant.K))), mirrored, rtol=1e-6)


@settings(max_examples=150)
@given(st.sampled_from(KINDS), st.integers(0, 1000), st.sampled_from([1, 6, 12]))
def test_at_any_scaling_of_states_inputs_and_costs(kind, seed, decades):
    rng = np.random.default_rng(seed)
    A, B, Q, R, _ = kind(rng)
    P, K = lqr(A, B, (Q + Q.T) / 2, R)
    d, e, c = (10 ** rng.uniform(-decades, decades, size) for size in (4, 2, ()))
    scaled = A * d / d[:, None], B * e / d[:, None], c * Q * d * d[:, None], c * R * e * e[:, None]
    plant, expected = jl.Plant(*scaled), c * P * d * d[:, None]
    assert error(plant.P, expected) < 1e-6  # SciPy's own error, in the good units
    assert plant.cost(K * d / e[:, None]) == pytest.approx(plant.optimal_cost, rel=1e-9)
    with jl.enable_x64():
        found = np.asarray(quick_riccati(*scaled)[0])
        if kind in HARD and np.isnan(found).all():  # a learner then asks the thorough solver
            found = np.asarray(jl.dare(*scaled).P)
    assert error(found, expected) < 1e-6


def test_the_quick_solver_sees_an_error_in_small_units(x64):
    A = np.zeros((4, 4))
    A[0, 1] = 1e-10
    problem = A, np.zeros((4, 2)), np.diag([1e20, 1, 1, 1]), np.eye(2)
    # Its A has decayed before the first doubling, which leaves P[1, 1] at 1.
    assert np.isnan(quick_riccati(*problem)[0]).all()
    np.testing.assert_allclose(jl.dare(*problem).P, np.diag([1e20, 2, 1, 1]), rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_what_has_no_solution_is_refused_in_any_units(unit):
    with pytest.raises(ValueError, match="cannot be stabilised"):
        jl.Plant([[1.1, 0], [unit, 0.5]], [0, unit], np.diag([1, unit**-2]))
    with pytest.raises(ValueError, match="Q misses"):
        jl.Plant([[1, unit], [0, 0.5]], [0, 1 / unit], np.diag([0, unit**2]))


@given(st.integers(0, 1000))
def test_correlated_noise_in_very_different_units(seed):
    rng = np.random.default_rng(seed)
    factor = 10 ** rng.uniform(-9, 9, (4, 1)) * rng.normal(size=(4, 6))
    root = solved(jl.Plant(np.zeros((4, 4)), np.ones(4), noise_cov=factor @ factor.T)).noise_factor
    assert error(root @ root.T, factor @ factor.T) < 1e-9


@given(st.integers(0, 1000))
def test_a_traced_root_in_very_different_units(seed):
    """Thompson's draws and a traced plant's noise rest on it."""
    rng = np.random.default_rng(seed)
    factor = 10 ** rng.uniform(-6, 6, (5, 1)) * rng.normal(size=(5, 8))
    with jl.enable_x64():
        root = np.asarray(psd_root(factor @ factor.T))
    assert error(root @ root, factor @ factor.T) < 1e-8


def test_a_stack_of_lyapunov_equations():
    poles = np.array([0, 0.5, -0.999, 1 - 1e-9])[:, None, None]
    np.testing.assert_allclose(host.lyapunov(poles, np.ones_like(poles)), 1 / (1 - poles) / (1 + poles), rtol=1e-7)
