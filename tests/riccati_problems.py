"""Seeded families of Riccati problems, each of a kind on which plain doubling is known to break."""

import warnings

import numpy as np
import scipy.linalg


def _gram(rng, size, rank):
    factor = rng.normal(size=(size, rank))
    return factor @ factor.T


def _rotated(rng, A, B, Q, R, S):
    U = np.linalg.qr(rng.normal(size=A.shape))[0]
    return U @ A @ U.T, U @ B, U @ Q @ U.T, R, U @ S


def generic(rng, n=4, m=2):
    A = rng.normal(size=(n, n)) * rng.uniform(0.5, 1.5) / np.sqrt(n)
    return A, rng.normal(size=(n, m)), _gram(rng, n, n + 2), _gram(rng, m, m + 2), np.zeros((n, m))


def singular_A(rng):
    A, *rest = generic(rng)
    A[:, 0] = A[:, 1]
    return A, *rest


def nilpotent_A(rng):
    A, *rest = generic(rng)
    return np.triu(3 * A, 1), *rest


def singular_R(rng):
    A, B, Q, _, S = generic(rng)
    return A, B, Q, _gram(rng, 2, 1), S


def zero_R(rng):
    A, B, Q, R, S = generic(rng)
    return A, B, Q, 0 * R, S


def cross_term(rng):
    A, B, *_ = generic(rng)
    cost = _gram(rng, 6, 7)
    return A, B, cost[:4, :4], cost[4:, 4:], cost[:4, 4:]


def singular_Q(rng):
    A, B, _, R, S = generic(rng)
    return A, B, _gram(rng, 4, 1), R, S


def indefinite_by_round_off(rng):
    A, B, Q, R, S = singular_Q(rng)
    return A, B, Q - 1e-15 * np.eye(4), R, S


def unseen_unstable_mode(rng):
    A, B, Q, R, S = generic(rng)
    A[:, 0], Q[0], Q[:, 0] = 0, 0, 0
    A[0, 0] = rng.uniform(1.05, 3)
    return _rotated(rng, A, B, Q, R, S) if rng.random() < 0.5 else (A, B, Q, R, S)


def uncontrollable(rng):
    A, B, Q, R, S = generic(rng)
    A[3], B[3] = 0, 0
    A[3, 3] = rng.uniform(-0.99, 0.99)
    return _rotated(rng, A, B, Q, R, S)


def badly_scaled(rng):
    A, B, Q, R, S = generic(rng)
    d, e = 10.0 ** rng.permutation([-3, 3, *rng.uniform(-3, 3, 2)]), 10.0 ** rng.uniform(-3, 3, 2)
    return A * d / d[:, None], B * e / d[:, None], Q * d * d[:, None], R * e * e[:, None], S


def spread_weights(rng):
    A, B, _, _, S = generic(rng)
    return A, B, np.diag(10.0 ** rng.uniform(-6, 6, 4)), np.diag(10.0 ** rng.uniform(-6, 6, 2)), S


def slow_integrator(rng):
    A, B, Q, R, S = generic(rng)
    step = 10 ** rng.uniform(-6, -3)
    A[:, 0], B[0] = 0, 0
    A[0] = [1, *(step * rng.normal(size=3))]
    return A, B, Q, R, S


def near_unit_circle(rng):
    A, B, Q, R, S = generic(rng)
    if rng.random() < 0.5:  # a pole that no input moves
        A[3], B[3] = 0, 0
        A[3, 3] = 1 - 10 ** rng.uniform(-7.3, -7)
        return A, B, Q, R, S
    angle = rng.uniform(0, np.pi)  # an undamped oscillator that is hardly worth damping
    turn = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return scipy.linalg.block_diag(turn, 0.5, -0.3), B, 1e-14 * np.eye(4), np.eye(2), S


KINDS = [
    generic,
    singular_A,
    nilpotent_A,
    singular_R,
    zero_R,
    cross_term,
    singular_Q,
    indefinite_by_round_off,
    unseen_unstable_mode,
    uncontrollable,
    badly_scaled,
    spread_weights,
    slow_integrator,
    near_unit_circle,
]


def draw(kind, count, seed=0, **sizes):
    rng = np.random.default_rng(seed)
    return [np.array(stack) for stack in zip(*(kind(rng, **sizes) for _ in range(count)), strict=True)]


def gain(A, B, Q, R, S, P):
    return -np.linalg.solve(R + B.mT @ P @ B, B.mT @ P @ A + S.mT)


def residual(A, B, Q, R, S, P):
    """The textbook residual, relative to P."""
    error = A.mT @ P @ A - P + Q + (A.mT @ P @ B + S) @ gain(A, B, Q, R, S, P)
    return np.linalg.norm(error, axis=(-2, -1)) / np.linalg.norm(P, axis=(-2, -1))


def scipy_solutions(*stacks):
    """SciPy's P for each problem, and NaN where it gives up."""
    solutions = np.full_like(stacks[0], np.nan)
    for i, (A, B, Q, R, S) in enumerate(zip(*stacks, strict=True)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                solutions[i] = scipy.linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, R, s=S)
            except (np.linalg.LinAlgError, ValueError):
                continue
    return solutions
