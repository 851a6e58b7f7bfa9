"""Slow, obviously right versions in NumPy and SciPy, and the cases that several test files share."""

import jax
import numpy as np
import scipy.linalg

import jaxlqr as jl
from jaxlqr.loop import noise

K0 = jl.plants.initial_gain("cartpole")
TIMES = np.array([10, 20, 40])
MANY = 512  # seeds: enough for the widest compiled shape, which most tests share


def paper_learner(basis="lumped", exploration=None, state_bound=50, gain_bound=15, **options):
    if exploration is None:
        exploration = jl.exploration.geometric() if basis in ("full", "extended") else 0.0
    basis = jl.plants.cartpole_basis(basis) if isinstance(basis, str) else basis
    return jl.CertaintyEquivalent(basis, K0, exploration, state_bound, gain_bound, **options)


def quick_jit(function):
    """It compiles sooner. It also rounds the float32 noise otherwise, so it is not for runs that are compared."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def default_jit(function):
    """As users compile it, without the flags of conftest.py."""
    emitters = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3} | emitters)


def rig_numbers():
    """A plant that is no benchmark, with states in units from 1e-3 to 1e3, and inputs from 1e-2 to 10."""
    rng, states, inputs = np.random.default_rng(5), np.array([1e-3, 1, 1e3]), np.array([1e-2, 10])
    A, B, mixing = 0.9 * np.eye(3) + 0.1 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 3))
    return {
        "A": states[:, None] * A / states,
        "B": states[:, None] * B / inputs,
        "Q": np.diag(states**-2),
        "R": np.diag(inputs**-2),
        "noise_cov": np.outer(states, states) * (np.eye(3) + 0.2 * mixing @ mixing.T),
        "x0": states * [1, -2, 0.5],
    }


def standard_error(values):
    return values.std(0, ddof=1) / np.sqrt(len(values))


def lqr(A, B, Q, R):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return P, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def cost_to_go(plant, K):
    loop = plant.A + plant.B @ K
    if abs(np.linalg.eigvals(loop)).max() >= 1:
        return None
    return lyapunov(loop.T, plant.Q + K.T @ plant.R @ K)


def lyapunov(A, Q):
    """X = A X A' + Q, solved in the units that balance A."""
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return scipy.linalg.solve_discrete_lyapunov(A, Q / np.outer(scale, scale)) * np.outer(scale, scale)


def fit(basis, z, following, ridge=0.0, prior=None):
    """Least squares on the stacked Kronecker regressors."""
    Phi = basis.matrix
    rows = np.kron(z, np.eye(basis.dx)) @ Phi
    targets = (following - z @ basis.offset.T).ravel()
    if ridge:
        rows = np.vstack([rows, np.sqrt(ridge) * Phi])
        targets = np.concatenate([targets, np.sqrt(ridge) * (prior - basis.offset).ravel("F")])
        theta = np.linalg.solve(rows.T @ rows, rows.T @ targets)  # lstsq's error is that of the largest units
    else:
        theta = np.linalg.lstsq(rows, targets, rcond=1e-9)[0]
    return theta, basis.offset + (Phi @ theta).reshape(basis.offset.shape, order="F")


def root(variance):
    """Of one variance, one for each input, or a covariance matrix."""
    if np.ndim(variance) < 2:
        return np.diag(np.sqrt(variance)) if np.ndim(variance) else np.sqrt(variance)
    scale = np.sqrt(np.diag(variance))
    return scale[:, None] * scipy.linalg.sqrtm(variance / np.outer(scale, scale))


def algorithm1(plant, learner, variances, ends, w, g):
    """One run of the paper's algorithm, step by step."""
    dx, M, W = plant.dx, plant.model, plant.noise_cov
    optimal = np.trace(lqr(plant.A, plant.B, plant.Q, plant.R)[0] @ W)
    states, inputs, costs, martingale, gains, errors = [plant.x0], [], [], [], [], []
    K, status, abort_time, start = learner.K0, "OK", -1, 0
    for variance, end in zip(variances, ends, strict=True):
        if status == "OK" and np.linalg.norm(K, 2) >= learner.gain_bound:
            status, abort_time = "GAIN_BOUND", start + 1
        gains.append(K if status == "OK" else learner.K0)
        P = cost_to_go(plant, gains[-1])
        P = cost_to_go(plant, learner.K0) if P is None else P
        for t in range(start, end):
            x = states[-1]
            if status == "OK" and np.linalg.norm(x) >= learner.state_bound:
                status, abort_time = "STATE_BOUND", t + 1
            u = K @ x + np.dot(root(variance), g[t]) if status == "OK" else learner.K0 @ x
            mean = plant.A @ x + plant.B @ u
            states.append(mean + w[t])
            inputs.append(u)
            costs.append(x @ plant.Q @ x + u @ plant.R @ u - optimal)
            martingale.append(states[-1] @ P @ states[-1] - mean @ P @ mean - np.trace(P @ W))
        errors.append(np.nan)
        if status == "OK":
            first = 0 if learner.data == "all" else start
            z = np.hstack([states[first:end], inputs[first:end]])
            model = fit(learner.basis, z, np.array(states[first + 1 :]), learner.ridge, learner.prior)[1]
            errors[-1] = np.linalg.norm(model - M)
            K = lqr(model[:, :dx], model[:, dx:], plant.Q, plant.R)[1]
        start = end
    return {
        "states": np.array(states),
        "inputs": np.array(inputs),
        "regret": np.cumsum(costs),
        "denoised_regret": np.cumsum(costs) - np.cumsum(martingale),
        "gains": np.array(gains),
        "estimation_error": np.array(errors),
        "status": jl.Status[status],
        "abort_time": abort_time,
    }


def noise_for(plant, runs, steps, seed=0):
    rng = np.random.default_rng(seed)
    return rng.multivariate_normal(np.zeros(plant.dx), plant.noise_cov, (runs, steps)), rng.normal(
        size=(runs, steps, plant.du)
    )


def noise_of(seeds, steps, dx, du, kind="gaussian", start=0):
    """What these seeds draw, as (seeds, steps, dx + du)."""
    with jl.enable_x64():
        draw = jax.jit(jax.vmap(lambda key, time: noise.NoiseSource(key).draw(time, steps, dx, du, kind), (0, None)))
        return np.asarray(draw(noise.keys(np.asarray(seeds)), np.int64(start)))


def assert_close(actual, expected, tolerance=1e-9, name=""):
    """Relative to the largest finite expected entry."""
    sizes = np.abs(np.append(expected, 0))
    scale = sizes[np.isfinite(sizes)].max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, err_msg=name)


def result_of(regret, abort_time):
    """At TIMES, and made up."""
    runs = len(regret)
    unused = dict.fromkeys(["gains", "estimation_error", "leapt"], np.zeros(runs))
    numbers = {"regret": regret, "denoised_regret": regret, "abort_time": abort_time, "status": 1 * (abort_time > 0)}
    return jl.Result(seeds=np.arange(runs), times=TIMES, epoch_ends=TIMES, **numbers, **unused)


def history_of(outputs, inputs, t, lags):
    """[y[t]; ...; y[t-lags+1]; u[t-1]; ...; u[t-lags+1]], with zeros before the start."""
    du = len(inputs[0]) if len(inputs) else len(outputs[0])
    past = [outputs[t - i] if i <= t else 0 * outputs[0] for i in range(lags)]
    return np.concatenate(past + [inputs[t - i] if i <= t else np.zeros(du) for i in range(1, lags)])


class Kalman:
    """The textbook's LQG controller, from SciPy."""

    def __init__(self, plant):
        A, B, C, W, V = plant.A, plant.B, plant.C, plant.noise_cov, plant.sensor_cov
        (P, self.K), before = lqr(A, B, C.T @ plant.Q @ C, plant.R), scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
        self.plant, self.gain = plant, before @ C.T @ np.linalg.inv(C @ before @ C.T + V)
        after = before - self.gain @ C @ before
        self.cost = (
            np.trace(P @ W) + np.trace(self.K.T @ (plant.R + B.T @ P @ B) @ self.K @ after) + np.trace(plant.Q @ V)
        )

    def corrected(self, estimate, y):
        return estimate + self.gain @ (y - self.plant.C @ estimate)

    def inputs(self, outputs):
        estimate, found = np.ones(self.plant.dx), []
        for y in outputs:
            found.append(self.K @ (estimate := self.corrected(estimate, y)))
            estimate = self.plant.A @ estimate + self.plant.B @ found[-1]
        return np.array(found)
