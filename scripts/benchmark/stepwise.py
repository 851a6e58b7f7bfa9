"""The benchmark's loops that take the general walk. The first four are in cpp/single_steps.cpp too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlqr as jl

Point = tuple[Any, jl.Learner]


def _duffing(x: Array, u: Array, _: None) -> Array:
    return x + 0.1 * jnp.stack([x[1], x[0] - x[0] ** 3 + u[0]])


def _with_learner(plant: jl.NonlinearPlant, variance: float | Array) -> Point:
    return plant, jl.CertaintyEquivalent(jl.Basis.full(plant.dx, 1), plant.linearised().K, variance)


def duffing() -> Point:
    return _with_learner(jl.NonlinearPlant(_duffing, 2, 1, noise_cov=1e-3), 1e-3)


def cartpole(variance: float | Array = 1e-3) -> Point:
    return _with_learner(jl.plants.true_cartpole().replace(noise_cov=1e-5), variance)


def network() -> Point:
    """The pendulum in wind, with a briefly trained network of 16 and 16 units."""
    from jaxlqr.paper.winds import logs_of, windy

    plant = jl.plants.windy_pendulum([1, -2])
    fit = jl.pretrain_features(logs_of(windy(jl.plants.windy_pendulum, 16, 0), 1000), plant.plant, 8)
    return plant, jl.Cancelling(fit.features, plant.plant, plant.plant.K)


class Recursive(jl.StepLearner):
    """Recursive least squares and one round of value iteration at every step, for one input."""

    def __init__(self, guess: jl.Plant) -> None:
        super().__init__(guess.K)
        self.model, self.P, self.V, self.deviation = guess.model, guess.P, 0.01 * np.eye(guess.dx + 1), 0.3

    def start(self, Q: Array, R: Array) -> Any:
        return self.V, self.model, self.P, Q, R[0, 0]

    def gain(self, state: Any) -> Array:
        _, model, P, _, R = state
        pull = P @ model[:, -1]
        return -(pull @ model[:, :-1])[None] / (R + model[:, -1] @ pull)

    def act(self, state: Any, x: Array, noise: Array) -> Array:
        return self.gain(state) @ x + self.deviation * noise

    def observe(self, state: Any, x: Array, u: Array, following: Array) -> Any:
        (V, model, P, Q, R), z, K = state, jnp.concatenate([x, u]), self.gain(state)
        seen, loop = V @ z, model[:, :-1] + model[:, -1:] @ K
        pull = seen / (1 + z @ seen)
        model = model + jnp.outer(following - model @ z, pull)
        return V - jnp.outer(pull, seen), model, Q + R * (K.T @ K) + loop.T @ P @ loop, Q, R


def recursive() -> Point:
    return jl.plants.cartpole(), Recursive(jl.plants.cartpole())


def gpc() -> Point:
    """A double integrator under a sinusoid, with a memory of 10."""
    plant = jl.Plant([[1, 1], [0, 1]], [0, 1], noise_cov=0.01)
    return jl.DrivenPlant(plant, jl.signals.sinusoid([1, 1], 4 * np.pi**2)), jl.GPC(plant, plant.K)


def regulator(basis: str = "full") -> Point:
    K0 = jl.plants.initial_gain("cartpole")
    return jl.plants.cartpole(), jl.SelfTuningRegulator(jl.plants.cartpole_basis(basis), K0, 1.0, forgetting=0.9999)


def regulator_in_a_basis() -> Point:
    return regulator("lumped")


def minimax() -> Point:
    """Rantzer's example."""
    models = [jl.Plant([[2, -1, 1], [1, 0, 0], [0, 0, 0]], [0, 0, sign]) for sign in (1, -1)]
    return models[1], jl.Minimax(models, 19)


def mean_regret(point: Point, seeds: int) -> Array:
    return jax.vmap(lambda seed: jl.rollout(*point, seed).denoised_regret[-1])(np.arange(seeds)).mean()
