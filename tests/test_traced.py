"""Plants, bases, schedules and learners that are built from traced numbers, or passed as pytrees."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import K0, assert_close, cost_to_go, lqr, lyapunov, quick_jit, rig_numbers

import jaxlqr as jl
from jaxlqr.linalg.semidefinite import psd_root

RIG = jl.Plant(**rig_numbers())
LUMPED = jl.plants.cartpole_basis()


def test_a_plant_is_a_pytree_whose_solution_follows_its_leaves(x64):
    assert len(jax.tree.leaves(RIG)) == 6
    (cost, K), slope = quick_jit(jax.value_and_grad(lambda plant: (plant.optimal_cost, plant.K), has_aux=True))(RIG)
    np.testing.assert_allclose(K, lqr(RIG.A, RIG.B, RIG.Q, RIG.R)[1], rtol=1e-7)
    assert cost == pytest.approx(RIG.optimal_cost, rel=1e-12)
    loop = RIG.A + RIG.B @ RIG.K
    stationary = lyapunov(loop, RIG.noise_cov)
    np.testing.assert_allclose(slope.A, 2 * RIG.P @ loop @ stationary, rtol=1e-7)
    np.testing.assert_allclose(slope.noise_cov, RIG.P, rtol=1e-9)
    doubled = jax.tree.map(lambda a: 2 * a, jl.Plant(0.5, 0.5, 0.5, 0.5, 0.5))
    assert doubled.optimal_cost == pytest.approx((1 + 5**0.5) / 2)
    assert pickle.loads(pickle.dumps(doubled)).optimal_cost == doubled.optimal_cost


def test_cost_takes_a_batch_of_gains_traced_or_not(x64):
    gains = RIG.K * np.array([[1, 0.7, 1.2], [-9, 0.9, 0.5]])[..., None, None]
    expected = [
        [np.inf if (P := cost_to_go(RIG, K)) is None else np.sum(P * RIG.noise_cov) for K in row] for row in gains
    ]
    assert np.isinf(expected).sum() == 1
    np.testing.assert_allclose(RIG.cost(gains), expected, rtol=1e-9)

    def total(scale):
        costs = RIG.cost(scale * gains)
        return jnp.where(costs < np.inf, costs, 0).sum(), costs

    (_, costs), slope = quick_jit(jax.value_and_grad(total, has_aux=True))(1.0)
    np.testing.assert_allclose(costs, expected, rtol=1e-9)
    assert float(slope) == pytest.approx(float(total(1 + 1e-6)[0] - total(1 - 1e-6)[0]) / 2e-6, rel=1e-6)
    with pytest.raises(ValueError, match=r"\(\.\.\., 2, 3\)"):
        RIG.cost(np.zeros((5, 3, 2)))


def everything(s):
    """Each constructor, on numbers that depend on s."""
    plant, gain = jl.plants.cartpole(s, 1.0, s), K0 * s
    basis = jl.Basis.from_matrices([s * LUMPED.matrices[0] + LUMPED.matrices[1], *LUMPED.matrices[2:]], plant.model)
    return (
        plant,
        jl.Plant([[s, 1], [0, 1]], [0, s], s, 2 * s, [[s, 0], [0, 1]], x0=[s, 0]),
        basis.perturb(0.1 * s, 2, keep=1),
        jl.subspace_distance(basis, LUMPED),
        jl.Basis.known_A(plant.A, 1),
        jl.Basis.known_up_to_scale(B=plant.B),
        jl.exploration.theorem1(0.1 * s, s, s),
        jl.CertaintyEquivalent(basis, gain, [s, 0], 50 * s, 15 * s, ridge=s, prior=plant.model),
        jl.ThompsonSampling(basis, gain, scale=s),
        jl.ThompsonSampling(jl.Basis.full(4, 1), gain),
        jl.Hedged(basis, gain),
        jl.FixedGain(gain),
    )


def test_traced_constructors_give_what_the_host_gives(x64):
    traced, plain = quick_jit(jax.vmap(everything))(np.array([1.0, 1.3])), everything(1.3)
    assert jax.tree.structure(traced) == jax.tree.structure(plain)
    for ours, theirs in zip(jax.tree.leaves(traced), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(np.asarray(ours)[1].astype(float), np.asarray(theirs, float), atol=1e-13)
    with pytest.raises(ValueError, match="stack of plants"):
        _ = traced[0].K


def test_the_distance_of_a_perturbed_basis_has_slope_one(x64):
    """Also with more columns than there are directions to tilt toward, where angles coincide."""
    for basis in (LUMPED, jl.Basis.known_up_to_scale(B=np.ones((4, 1)))):
        slope = jax.jit(jax.grad(lambda d, basis: jl.subspace_distance(basis, basis.perturb(d))))(0.3, basis)
        assert slope == pytest.approx(1, rel=1e-9)


def test_labels_in_place_of_a_learners_numbers_keep_its_structure():
    learner = jl.CertaintyEquivalent(LUMPED, K0, 0.5)
    for label in (True, "frozen"):
        assert jax.tree.structure(jax.tree.map(lambda _, label=label: label, learner)) == jax.tree.structure(learner)
    optax.masked(optax.sgd(0.1), jax.tree.map(lambda a: np.ndim(a) == 1, learner)).init(learner)


ROOT = jax.jit(lambda matrix, change: jax.jvp(psd_root, (matrix,), (change,)))


@given(st.integers(0, 1000), st.booleans())
def test_the_square_root_and_its_derivative(seed, repeated):
    factor, change = np.random.default_rng(seed).normal(size=(2, 3, 3))
    matrix, change = 2 * np.eye(3) if repeated else factor @ factor.T + 0.1 * np.eye(3), change + change.T
    with jl.enable_x64():
        root, moved = map(np.asarray, ROOT(matrix, change))
    assert_close(root, scipy.linalg.sqrtm(matrix))
    assert_close(root @ moved + moved @ root, change)
