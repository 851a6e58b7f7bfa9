"""A Controller balances the nonlinear cart-pole, and improves on its first gain as it does.

The simulator integrates the true equations between samples. The lumped basis describes Euler steps of
their linearisation, so it is wrong here, which is what Hedged is for.
"""

import numpy as np

import jaxlqr as jl

PERIOD, SUBSTEPS, NOISE = 0.25, 5, 0.002


def rates(x: np.ndarray, force: float) -> np.ndarray:
    """Unit masses, length and gravity. The angle is measured from upright."""
    _, velocity, angle, spin = x
    sin, cos = np.sin(angle), np.cos(angle)
    acceleration = (force + spin**2 * sin - sin * cos) / (1 + sin**2)
    return np.array([velocity, acceleration, spin, sin - acceleration * cos])


def step(x: np.ndarray, force: float) -> np.ndarray:
    h = PERIOD / SUBSTEPS
    for _ in range(SUBSTEPS):
        x = x + h * rates(x + h / 2 * rates(x, force), force)
    return x


def balance(learner: jl.Learner, steps: int = 8192) -> tuple[jl.Controller, float, float]:
    """The controller, its mean cost over the second half, and the largest angle."""
    controller, rng = jl.Controller(learner), np.random.default_rng(0)
    x, costs, angles = np.array([0, 0, 0.05, 0]), [], []
    for _ in range(steps):
        (force,) = controller.act(x)
        costs.append(x @ x + force**2)
        angles.append(abs(x[2]))
        x = step(x, force) + NOISE * rng.standard_normal(4)
    return controller, float(np.mean(costs[steps // 2 :])), max(angles)


K0 = jl.plants.initial_gain("cartpole")
# The forces here are small, so the first epoch's exploration is scaled down to match.
HEDGED = jl.Hedged(jl.plants.cartpole_basis(), K0, state_bound=2, gain_bound=15, first_variance=1e-4)
LEARNERS = {"K0 alone": jl.FixedGain(K0), "Hedged": HEDGED}

if __name__ == "__main__":
    for name, learner in LEARNERS.items():
        controller, cost, angle = balance(learner)
        print(f"{name}: {controller.status.name}, cost {cost:.5f} a step, largest angle {angle:.3f} rad")
