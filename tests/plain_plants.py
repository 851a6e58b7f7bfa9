"""A run on any kind of plant, as a plain NumPy loop."""

import numpy as np
import scipy.linalg
from reference import cost_to_go, lqr

import jaxlqr as jl
from jaxlqr.loop import noise


def draws(seed, steps, tags):
    with jl.enable_x64():
        return np.asarray(
            noise.rows(noise.keys(np.int64(seed)), np.int64(0), tags, steps=steps, kind="gaussian"), float
        )


def plain_run(plant_at, K0, variance, ends, seed, step=None, limits=(-np.inf, np.inf), sensor=None, forgetting=0.0):
    """Certainty equivalence with a full basis. `plant_at(t)` is linear, and `step(t, x, u)` the true mean if not."""
    first, T = plant_at(0), ends[-1]
    w, g = np.split(draws(seed, T, noise.step_tags(first.dx, first.du)), [first.dx], axis=1)
    v = draws(seed, T + 1, noise.sensor_tags(first.dx)) @ (
        0 * first.A if sensor is None else scipy.linalg.sqrtm(sensor)
    )
    x, K, regret, denoised, G, Y = first.x0, K0, 0.0, 0.0, 0, 0
    found = {"regret": [], "denoised_regret": [], "gains": [], "excess_cost": [], "estimation_error": []}
    for start, end in zip([0, *ends], ends, strict=False):
        G, Y, excess = forgetting ** (end - start) * G, forgetting ** (end - start) * Y, []
        for t in range(start, end):
            plant = plant_at(t)
            if t == start or plant is not plant_at(t - 1):
                best, W = lqr(plant.A, plant.B, plant.Q, plant.R)[0], plant.noise_cov
                own, root = cost_to_go(plant, K), np.real(scipy.linalg.sqrtm(W))
                P = next(each for each in (own, cost_to_go(plant, K0), best) if each is not None)
            u = np.clip(K @ (x + v[t]) + np.sqrt(variance) * g[t], *limits)
            mean = plant.model @ [*x, *u] if step is None else step(t, x, u)
            following, z = mean + root @ w[t], np.append(x + v[t], u)
            cost = x @ plant.Q @ x + u @ plant.R @ u - np.sum(best * W)
            regret += cost
            denoised += cost - (following @ P @ following - mean @ P @ mean - np.sum(P * W))
            excess.append(np.inf if own is None else np.sum((own - best) * W))
            x, G, Y = following, G + np.outer(z, z), Y + np.outer(following + v[t + 1], z)
        model = Y @ np.linalg.inv(G)
        for name, value in zip(
            found, (regret, denoised, K, np.mean(excess), np.linalg.norm(model - plant.model)), strict=True
        ):
            found[name].append(value)
        K = lqr(model[:, : first.dx], model[:, first.dx :], first.Q, first.R)[1]
    return found


def assert_follows(result, row, plain):
    for name, values in plain.items():
        np.testing.assert_allclose(getattr(result, name)[row], values, rtol=1e-6, atol=1e-9, err_msg=name)


def assert_same(result, other, rtol=1e-7):
    for name in ("regret", "denoised_regret", "gains", "excess_cost", "estimation_error", "status", "abort_time"):
        np.testing.assert_allclose(getattr(result, name), getattr(other, name), rtol=rtol, atol=1e-8, err_msg=name)
