"""`dare` and `dlyap`, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
import pytest
import riccati_problems as problems
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close

import jaxlqr as jl
from jaxlqr.compiling import libraries
from jaxlqr.linalg import elimination, products

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 2000


def radius(A):
    return abs(np.linalg.eigvals(A)).max(-1)


def check_against_scipy(stacks):
    solution = jl.dare(*stacks)
    P, K = np.asarray(solution.P), np.asarray(solution.K)
    assert solution.ok.all()
    assert (radius(stacks[0] + stacks[1] @ K) < 1).all()
    ours = problems.residual(*stacks, P)
    assert np.isfinite(ours).all()
    # The bound is 100 times SciPy's residual or 1e-12, so SciPy is needed only where ours is above that.
    rough = [a[ours > 1e-12] for a in stacks]
    theirs = problems.residual(*rough, problems.scipy_solutions(*rough))
    assert (ours[ours > 1e-12] <= 100 * theirs).all()
    expected = problems.gain(*stacks, P)
    assert (np.linalg.norm(K - expected, axis=(1, 2)) <= 1e-6 * np.linalg.norm(expected, axis=(1, 2))).all()


@pytest.mark.parametrize("kind", problems.KINDS)
def test_hard_kinds(kind):
    check_against_scipy(problems.draw(kind, COUNT))


@pytest.mark.parametrize("kind", [problems.generic, problems.cross_term, problems.unseen_unstable_mode])
def test_the_solution_is_scipys(kind):
    stacks = problems.draw(kind, COUNT)
    for ours, theirs in zip(
        np.asarray(jl.dare(*stacks).P), problems.scipy_solutions(*(a[:200] for a in stacks)), strict=False
    ):
        assert_close(ours, theirs, 1e-8)


def test_a_hundred_states():
    check_against_scipy(problems.draw(problems.generic, 6, n=100, m=10))


@pytest.mark.parametrize(
    ("problem", "P"),
    [
        ((2, 1, 0, 1), 3),
        ((0.5, 1, 0, 1), 0),
        ((1, 1, 1, 1), (1 + 5**0.5) / 2),
        ((3, 1, 2, 0), 2),
        (([[0]], [[1]], [[5]], [[1]]), 5),
        ((0.5, 0, 3, 1), 4),
        ((2, 1e-9, 0, 1), 3e18),
        ((1, 1, 1e-14, 1), (1e-14 + (1e-28 + 4e-14) ** 0.5) / 2),
    ],
)
def test_scalar_closed_forms(problem, P):
    solution = jl.dare(*problem)
    assert solution.ok
    assert solution.P.item() == pytest.approx(P, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        ((2, 0, 1, 1), "UNSTABLE"),
        ((1, 0, 0, 1), "UNSTABLE"),
        ((1, 1, 0, 1), "UNSTABLE"),
        ((np.nan, 1, 1, 1), "NOT_FINITE"),
        ((1, 1, np.inf, 1), "NOT_FINITE"),
        ((0.5, 0, 1, 0), "SINGULAR"),
    ],
)
def test_failure_has_a_reason(problem, status):
    solution = jl.dare(*problem)
    assert not solution.ok
    assert np.isnan(solution.P).all()
    assert jl.SolverStatus(int(solution.status)).name == status


def test_never_ok_without_a_stabilising_solution(cartpole):
    A, B, Q, R, S = problems.draw(problems.generic, COUNT)
    A[:, 3], B[:, 3] = 0, 0
    A[:, 3, 3] = np.resize([1, -1, 1 + 1e-9, 1.5], COUNT)  # a mode that no input reaches
    A[0], B[0] = cartpole.A, cartpole.B
    A[0, 2, 3] = 0  # as the paper misprints it
    assert not jl.dare(A, B, Q, R, S).ok.any()


def test_ok_is_right_on_indefinite_problems():
    A, B, Q, R, S = problems.draw(problems.generic, COUNT)
    stacks = (A, B, Q - 3 * np.eye(4), R - np.eye(2), S)
    solution = jl.dare(*stacks)
    ok = np.asarray(solution.ok)
    assert 0 < ok.mean() < 1
    assert (problems.residual(*(a[ok] for a in stacks), np.asarray(solution.P)[ok]) < 1e-8).all()
    assert (radius((A + B @ np.asarray(solution.K))[ok]) < 1).all()


@pytest.mark.parametrize(
    "kind", [problems.generic, problems.zero_R, problems.unseen_unstable_mode, problems.badly_scaled]
)
def test_float32(kind):
    stacks = [a.astype(np.float32) for a in problems.draw(kind, COUNT)]
    solution = jl.dare(*stacks)
    assert solution.P.dtype == np.float32
    assert solution.ok.all()
    assert (problems.residual(*(a.astype(float) for a in stacks), np.asarray(solution.P, float)) < 1e-3).all()


def test_dlyap_against_scipy():
    rng = np.random.default_rng(0)
    A, Q = rng.normal(size=(2, COUNT, 4, 4))
    A *= ((1 - 10 ** rng.uniform(-7, 0, COUNT)) / radius(A))[:, None, None]
    solution = jl.dlyap(A, Q)
    theirs = np.array([scipy.linalg.solve_discrete_lyapunov(a.T, q) for a, q in zip(A, Q, strict=True)])

    def residual(P):
        return np.linalg.norm(A.mT @ P @ A + Q - P, axis=(1, 2)) / np.linalg.norm(P, axis=(1, 2))

    assert solution.ok.all()
    assert (residual(np.asarray(solution.P)) <= np.fmax(100 * residual(theirs), 1e-12)).all()


@pytest.mark.parametrize(("A", "Q"), [(1, 1), (-1.5, 1), (2, 0), (1, 0)])
def test_dlyap_refuses_an_unstable_matrix(A, Q):
    assert jl.dlyap(A, Q).status == jl.SolverStatus.UNSTABLE


@given(st.floats(-0.999, 0.999), st.floats(1e-6, 1e6))
def test_dlyap_scalar(a, q):
    assert jl.dlyap(a, q).P.item() == pytest.approx(q / (1 - a * a), rel=1e-11)


@given(st.floats(-5, 5), st.floats(0.01, 100), st.floats(1e-3, 1e3), st.floats(1e-3, 1e3))
def test_dare_scalar(a, b, q, r):
    root = max(np.roots([b * b, r - a * a * r - q * b * b, -q * r]))
    assert jl.dare(a, b, q, r).P.item() == pytest.approx(root, rel=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.dare(1j, 1, 1, 1), "A is complex"),
        (lambda: jl.dlyap(0.5, [[1 + 0j]]), "Q is complex"),
        (lambda: jl.dare(np.ones((2, 3)), 1, 1, 1), "A must be a square"),
        (lambda: jl.dare(np.eye(2), np.ones((3, 1)), 1, 1), "B must have 2 rows"),
        (lambda: jl.dare(np.eye(2), [0, 1], 1, np.eye(2)), "R must be 1-by-1"),
        (lambda: jl.dare(np.eye(2), [0, 1], 1, 1, np.eye(2)), "S must be 2-by-1"),
        (lambda: jl.dlyap(np.ones((2, 1, 1)), np.ones((3, 1, 1))), "broadcast"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_annotated_axes_are_checked_in_the_tests():
    with pytest.raises(jaxtyping.TypeCheckError):
        products.times(jnp.ones((2, 3)), jnp.ones((1, 2)))  # would broadcast


def test_derivatives_match_differences_of_scipy():
    """Forward and reverse, first and second order, under jit and vmap, along a line in all five inputs."""
    rng = np.random.default_rng(0)
    base = problems.cross_term(rng)
    slope = [rng.normal(size=a.shape) for a in base]
    slope[2:4] = [a + a.T for a in slope[2:4]]
    weights = rng.normal(size=(6, 4))

    def ours(t):
        A, B, Q, R, S = (a + t * d for a, d in zip(base, slope, strict=True))
        solution = jl.dare(A, B, Q, R, S)
        return jnp.sum(weights * jnp.vstack([solution.P + jl.dlyap(A / 4, Q @ A).P, solution.K]))

    def theirs(t):
        A, B, Q, R, S = (a + t * d for a, d in zip(base, slope, strict=True))
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
        return np.sum(
            weights
            * np.vstack([P + scipy.linalg.solve_discrete_lyapunov(A.T / 4, Q @ A), problems.gain(A, B, Q, R, S, P)])
        )

    def forward(t):
        return jax.jvp(ours, (t,), (1.0,))[1]

    def derivatives(t):
        return jax.jvp(jax.grad(ours), (t,), (1.0,)), jax.value_and_grad(forward)(t)

    points, h = np.array([0, 0.01]), 1e-3
    values = np.array([[theirs(t + k * h) for t in points] for k in range(-2, 3)])
    expected = (
        np.array([1, -8, 0, 8, -1]) @ values / (12 * h),
        np.array([-1, 16, -30, 16, -1]) @ values / (12 * h * h),
    )
    for orders in jax.jit(jax.vmap(derivatives))(points):
        for actual, difference in zip(orders, expected, strict=True):
            assert_close(actual, difference, 1e-6)


def test_a_failed_problem_does_not_spoil_shared_gradients():
    def loss(q, A, B):
        solution, gram = jax.vmap(lambda a, b: (jl.dare(a, b, q, 1), jl.dlyap(a, q)))(A, B)
        return jnp.where(solution.ok, solution.P[:, 0, 0] ** 2 + gram.P[:, 0, 0], 0).sum()

    A, B = np.array([0.5, 2, np.nan, 0.0]), np.array([0.0, 0, 1, 1])
    dq, dA, dB = jax.jit(jax.grad(loss, (0, 1, 2)))(3.0, A, B)
    assert dq == pytest.approx(2 * 3 / 0.75**2 + 1 / 0.75 + 2 * 3 + 1)
    assert dA[0] == pytest.approx((2 * 4 + 1) * 3 / 0.75**2)
    assert not np.any([dA[1:3], dB[1:3]])


def test_inverses_pivot(x64):
    matrices = np.random.default_rng(0).normal(size=(4, 12, 12)) + 8 * np.eye(12)
    matrices[1], matrices[2, 0, 0], matrices[3] = np.eye(12)[::-1], 1e-14, np.nan
    found = jax.vmap(elimination.inverse)(matrices)
    np.testing.assert_allclose(found[:3], np.linalg.inv(matrices[:3]), rtol=0, atol=1e-11)


def test_a_large_batch_is_shared_among_the_cores(x64, monkeypatch):
    monkeypatch.setattr(libraries.free_cores, "value", 4)
    a = np.linspace(0.5, 3, 15003).reshape(3, -1, 1, 1)
    np.testing.assert_allclose(jl.dare(a, 1, 1, 1).P, (a**2 + np.sqrt(a**4 + 4)) / 2, rtol=1e-12)
