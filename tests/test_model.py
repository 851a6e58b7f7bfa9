"""`Plant`, `Basis` and least squares, against SciPy and known constants."""

import control
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from reference import K0, assert_close, fit

import jaxlqr as jl


def test_cartpole_constants(cartpole):
    np.testing.assert_allclose(cartpole.K, [[0.61235925, 2.73947482, 7.47909807, 6.48206698]], atol=1e-8)
    assert cartpole.optimal_cost == pytest.approx(5.256992255, abs=1e-9)
    assert cartpole.cost(K0) == pytest.approx(9.41972172, abs=1e-8)
    assert cartpole.cost(-K0) == np.inf


@pytest.mark.parametrize(
    ("name", "trace"),
    [("laplacian", 32.804256995), ("boeing747", 33.193498048), ("uav", 16.170230939), ("uncontrollable", 11.439771878)],
)
def test_benchmark_plants(name, trace):
    plant = getattr(jl.plants, name)()
    assert plant.optimal_cost == pytest.approx(trace, abs=1e-9)
    assert trace < plant.cost(jl.plants.initial_gain(name)) < np.inf


@pytest.mark.parametrize("library", [control.ss, scipy.signal.StateSpace])
def test_systems_of_other_libraries(cartpole, library):
    matrices = (cartpole.A, cartpole.B, np.eye(4), np.zeros((4, 1)))
    np.testing.assert_array_equal(jl.Plant.from_system(library(*matrices, dt=0.25)).model, cartpole.model)
    with pytest.raises(ValueError, match="from_continuous"):
        jl.Plant.from_system(library(*matrices))


def test_plant_keeps_its_own_exact_copy():
    A = np.array([[0.1]])
    plant = jl.Plant(A, [1])
    A[0, 0] = 5
    assert plant.A[0, 0] == 0.1
    with pytest.raises(AttributeError, match="replace"):
        plant.Q = 2


@pytest.mark.parametrize(
    ("called", "make"),
    [
        ("A Plant", jl.plants.cartpole),
        ("An OutputPlant", jl.plants.rohrs),
        ("A NonlinearPlant", jl.plants.true_cartpole),
        ("A DisturbedPlant", jl.plants.windy_pendulum),
        ("A DrivenPlant", lambda: jl.DrivenPlant(jl.Plant(1, 1), jl.signals.step(1))),
    ],
)
def test_each_kind_of_plant_refuses_a_change_by_its_own_name(called, make):
    with pytest.raises(AttributeError, match=rf"^{called} cannot be changed. Use plant.replace\(R=\.\.\.\)"):
        make().R = 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Plant([[1, 2]], 1), "A must be a square"),
        (lambda: jl.Plant([[1, 2], [3]], 1), "A must be a rectangular"),
        (lambda: jl.Plant(np.eye(2), np.ones((3, 1))), "B must be a matrix"),
        (lambda: jl.Plant(np.nan, 1), "A must be finite"),
        (lambda: jl.Plant(1j, 1), "complex"),
        (lambda: jl.Plant(2, 0), "cannot be stabilised"),
        (lambda: jl.Plant(1, 1, Q=0), "Q misses"),
        (lambda: jl.Plant(np.eye(2), np.eye(2), [1, 2]), "np.diag"),
        (lambda: jl.Plant(1, 1, R=-1), "R must be positive"),
        (lambda: jl.Plant(np.eye(2), np.eye(2), [[1, 1], [0, 1]]), "Q must be symmetric"),
        (lambda: jl.Plant(1, 1, noise="gauss"), "Did you mean 'gaussian'"),
        (lambda: jl.Plant(1, 1, x0=[1, 2]), "x0"),
        (lambda: jl.Plant.from_system(control.tf(1, [1, 1], 0.1)), "state-space"),
        (lambda: jl.Basis.from_matrices([[[1, 2]], [[2, 4]]]), r"dependent: matrices\[1\]"),
        (lambda: jl.Basis.from_matrices([[[1, 0]], [[0, 1]], [[1, 1]]]), r"dependent: matrices\[2\]"),
        (lambda: jl.Basis.from_matrices(np.ones((1, 2, 2))), "dx \\+ du"),
        (lambda: jl.Basis.from_mask([[0, 0]]), "at least one"),
        (lambda: jl.Basis.full(2, 1).perturb(0.1), "spans everything"),
        (lambda: jl.plants.cartpole_basis().perturb(0.1, jax.random.key(0)), "seed must be a whole number"),
        (lambda: jl.plants.cartpole_basis().perturb(0.1, jax.numpy.array(-1)), "but is -1"),
        (lambda: jl.plants.cartpole_basis().perturb(1.5), "distance"),
        (lambda: jl.plants.cartpole_basis().perturb(0.1, keep=5), "no column"),
        (lambda: jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, gain_bound=5), "already breaks gain_bound"),
        (lambda: jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, -1), "negative"),
        (lambda: jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0, state_bound=np.nan), "state_bound"),
        (lambda: jl.CertaintyEquivalent(jl.Basis.full(4, 1), K0.T), "K0 must be a matrix"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def bases(plant):
    return {
        **{name: jl.plants.cartpole_basis(name) for name in ("full", "scale", "lumped", "extended")},
        "known A": jl.Basis.known_A(plant.A, 1),
        "known B": jl.Basis.known_B(plant.B),
        "B up to scale": jl.Basis.known_up_to_scale(B=plant.B),
        "both up to scale": jl.Basis.known_up_to_scale(plant.A, plant.B),
        "mask": jl.Basis.from_mask(plant.model > 0.3, plant.model),
        "plants": jl.Basis.from_plants(
            [jl.plants.cartpole(*p) for p in np.random.default_rng(0).uniform(0.5, 2, (9, 3))]
        ),
    }


def test_every_constructor_spans_the_plant(cartpole):
    assert [basis.dim for basis in bases(cartpole).values()] == [20, 5, 5, 6, 4, 16, 17, 2, 5, 5]
    for basis in bases(cartpole).values():
        assert_close(basis.matrix.T @ basis.matrix, np.eye(basis.dim), 1e-14)
        theta = basis.matrix.T @ (cartpole.model - basis.offset).ravel("F")
        assert_close(basis.model(theta), cartpole.model, 1e-13)


def test_columns_are_stacked_and_order_is_kept():
    first = np.arange(6.0).reshape(2, 3)
    basis = jl.Basis.from_matrices([first, np.ones((2, 3))])
    assert_close(basis.matrix[:, 0], first.ravel("F") / np.linalg.norm(first), 1e-14)


@given(st.floats(0, 1), st.integers(0, 100), st.integers(0, 4), st.sampled_from([5, 18]))
def test_perturb_goes_exactly_that_far(distance, seed, keep, dim):
    basis = jl.Basis.from_matrices(np.random.default_rng(seed).normal(size=(dim, 4, 5)), np.ones((4, 5)))
    tilted = basis.perturb(distance, seed=seed + 1, keep=keep)
    assert jl.subspace_distance(basis, tilted) == pytest.approx(distance, abs=1e-13)
    assert np.sin(scipy.linalg.subspace_angles(basis.matrix, tilted.matrix)[0]) == pytest.approx(distance, abs=1e-7)
    assert_close(tilted.matrix.T @ tilted.matrix, np.eye(dim), 1e-13)
    np.testing.assert_array_equal(tilted.matrix[:, :keep], basis.matrix[:, :keep])
    np.testing.assert_array_equal(tilted.offset, basis.offset)


@pytest.mark.parametrize("name", ["full", "extended", "known B", "mask"])
def test_least_squares_against_lstsq(cartpole, x64, name):
    basis, rng = bases(cartpole)[name], np.random.default_rng(0)
    states, inputs = rng.normal(size=(4, 31, 4)), rng.normal(size=(4, 30, 1))
    inputs[1] = states[1, :-1] @ cartpole.K.T  # singular for the full and the extended basis
    states[2, :, 1], inputs[2] = 0, 0
    states[3, :, 0] *= 1e-7  # merely in other units
    theta = jl.least_squares(basis, states, inputs)
    for i in range(4):
        assert_close(theta[i], fit(basis, np.hstack([states[i, :-1], inputs[i]]), states[i, 1:])[0], 1e-7)


def test_least_squares_follows_dtype_and_differentiates(x64):
    basis, rng = jl.plants.cartpole_basis(), np.random.default_rng(0)
    states, inputs, slope = rng.normal(size=(21, 4)), rng.normal(size=(20, 1)), rng.normal(size=(21, 4))
    assert jl.least_squares(basis, states.astype("f4"), inputs.astype("f4")).dtype == np.float32

    def theirs(x):
        return fit(basis, np.hstack([x[:-1], inputs]), x[1:])[0].sum()

    gradient = jax.jit(jax.grad(lambda x: jl.least_squares(basis, x, inputs).sum()))(states)
    difference = (theirs(states + 1e-6 * slope) - theirs(states - 1e-6 * slope)) / 2e-6
    assert np.sum(gradient * slope) == pytest.approx(difference, rel=1e-6)


def test_a_printed_plant_shows_small_entries_and_hides_round_off():
    shown = repr(jl.Plant([[0.5, 1e-17], [0, 0.5]], [0, 1], noise_cov=np.diag([3e-7, 1e-2])))
    assert "3.e-07" in shown and "e-17" not in shown
