"""`replay` denoises only noise that is what the plant describes."""

import warnings

import numpy as np
import pytest
import scipy.signal

import jaxlqr as jl
from jaxlqr.runner.replay import fault_of

UNITS = np.array([1e-4, 1e3])
ROOT = UNITS[:, None] * np.array([[1, 0], [0.6, 0.8]]) / 3
PLANT = jl.Plant(
    np.array([[0.99, 0.2], [0, 0.8]]) * UNITS[:, None] / UNITS, [[0], [500]], np.diag(UNITS**-2), 0.5, ROOT @ ROOT.T
)
SHAPE = (16, 4096, 2)


def replay(e, g):
    return jl.replay(PLANT, jl.CertaintyEquivalent(jl.Basis.full(2, 1), PLANT.K, 0.5), e @ ROOT.T, g, 1024)


def delayed(e, steps):
    return np.roll(e, steps, axis=1)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda e, g: e + np.array([0.05, 0]), "mean is 0.05"),
        (lambda e, g: 1.05 * e, "covariance is 1.(09|1)"),
        (lambda e, g: e @ np.array([[1, 0.6], [0, 0.8]]), "covariance is 0.(39|4)"),
        (lambda e, g: 0 * e, "covariance is 0 to 0"),
        (lambda e, g: scipy.signal.lfilter([0.19**0.5], [1, -0.9], e, axis=1), "from step to step"),
        (lambda e, g: 0.8 * e + 0.6 * delayed(e, 7), "the state or the input"),
        (lambda e, g: np.array([0.8, 1]) * e + np.array([0.6, 0]) * g, "the state or the input"),
    ],
)
def test_other_noise_is_named_and_not_denoised(spoil, words):
    e, g = np.split(np.random.default_rng(0).normal(size=(*SHAPE[:2], 3)), [2], axis=2)
    with pytest.warns(UserWarning, match=words):
        result = replay(spoil(e, g), g)
    np.testing.assert_array_equal(result.denoised_regret, result.regret)


def test_white_noise_is_denoised():
    e, g = np.split(np.random.default_rng(0).normal(size=(*SHAPE[:2], 3)), [2], axis=2)
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = replay(e, g)
    assert result.denoised_regret[:, -1].std() < result.regret[:, -1].std()


DRAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "signs": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
    "heavy": lambda rng, shape: rng.standard_t(5, shape) * 0.6**0.5,
    "repeated": lambda rng, shape: np.resize([1, 1, -1], shape[0])[:, None, None] * rng.normal(size=shape[1:]),
}


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize(("runs", "steps"), [(1, 1), (1, 40), (3, 100), (50, 200)])
def test_honest_noise_raises_no_alarm(kind, runs, steps):
    rng = np.random.default_rng(0)
    for _ in range(100):
        w = DRAWS[kind](rng, (runs, steps, 2)) @ ROOT.T
        states = scipy.signal.lfilter([0, 1], [1, -0.95], w, axis=1)
        assert fault_of(w, PLANT.noise_cov, states, states[..., :1]) is None


def test_singular_noise_few_steps_and_a_long_run():
    rng, line = np.random.default_rng(0), np.array([[1e-3, 2e3]])

    def fault(w, covariance):
        return fault_of(w, covariance, 0 * w, np.full_like(w, np.nan))

    w = rng.normal(size=(1, 150_000, 1)) @ line
    assert fault(w, line.T @ line) is None and fault(0 * w, np.zeros((2, 2))) is None
    assert "direction" in fault(w * np.array([1, -1]), line.T @ line)
    assert "covariance" in fault(10 * w[:, :10], line.T @ line)


def test_runs_of_random_signs_each_count_but_their_mirror_images_do_not():
    w = np.where(np.random.default_rng(0).random((64, 64, 1)) < 0.6, 1.0, -1.0)  # no one run shows its mean of 0.2
    assert all(fault_of(run[None], np.eye(1), 0 * run[None], 0 * run[None]) is None for run in w)
    assert "mean" in fault_of(w, np.eye(1), 0 * w, 0 * w)
    copies = np.concatenate([w[:1], -w[:1]] * 500)
    assert fault_of(copies, np.eye(1), 0 * copies, 0 * copies) is None
