"""The gradient perturbation controller of Agarwal, Bullins, Hazan, Kakade and Singh (2019)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import is_traced
from jaxlqr.learners.base import takes_no
from jaxlqr.learners.stepwise import EPOCH_OPTIONS, StepLearner
from jaxlqr.linalg.semidefinite import safe_sqrt
from jaxlqr.model.kinds import AnyPlant, first_modelled

_MOST_MEMORY = 200  # steps. The work of a step grows as its square


class GPCState(NamedTuple):
    """The weights, and all that their gradient needs."""

    weights: Array  # N
    disturbances: Array  # (2 memory, dx): the latest first
    time: Array
    Q: Array
    R: Array


class GPC(StepLearner):
    """The gradient perturbation controller: it knows the model, and learns to counter the disturbances.

    It recovers w[t] = x[t+1] - A x[t] - B u[t], and plays u[t] = K0 x[t] + N h[t], where h[t] stacks the m disturbances
    before t. After each step it replays the last m disturbances from y = 0 under the present N:

        y <- (A + B K0) y + B N h[s] + w[s],   for s = t - m + 1, ..., t

    Then it moves N, which starts at 0, against the gradient of y'Qy + v'Rv, with v = K0 y + N h[t+1].
    A gradient depends on the units, so scale the states and the inputs to like sizes.

    Args:
        model: the matrix [A B], or a plant that has them.
        K0: a gain that stabilises the plant.
        memory: m.
        rate: the size of a gradient step. It must be small against 1 / (m |w|^2 |R + B'PB|), with the P of K0.
        state_bound: as for `StepLearner`.
        decay: the rate at step t = 1, 2, ... is rate / t^decay.
        weight_bound: N is scaled back whenever its Frobenius norm passes this.

    Example:
        >>> plant = jl.DrivenPlant(jl.Plant(1, 1, noise_cov=0), jl.signals.step(1.0))
        >>> gpc = jl.GPC(plant, K0=-0.6, memory=5, rate=0.01)
        >>> run = jl.simulate(plant, gpc, seeds=1, horizon=1000, trajectory=True)
        >>> round(run.states[0, -1].item(), 1), round(run.inputs[0, -1].item(), 1)  # K0 alone would leave x at 1.7
        (0.0, -1.0)
    """

    static = ("memory",)

    @takes_no(forgetting="Its gradient sees only the last few disturbances anyway.", **EPOCH_OPTIONS)
    def __init__(
        self,
        model: ArrayLike | AnyPlant,
        K0: ArrayLike,
        memory: int = 10,
        rate: float = 1e-3,
        state_bound: ArrayLike = math.inf,
        *,
        decay: float = 0.0,
        weight_bound: float = math.inf,
    ) -> None:
        if isinstance(model, AnyPlant):
            model = first_modelled(model, _checks.matrix("K0", K0, model.du).shape).model
        self.model = _checks.model(model)
        dx, dz = self.model.shape
        super().__init__(_checks.matrix("K0", K0, dz - dx, dx), state_bound)
        self.memory = _checks.integer("memory", memory, 1, _MOST_MEMORY)
        self.rate, decay = _checks.number("rate", rate), _checks.number("decay", decay)
        weight_bound = _checks.number("weight_bound", weight_bound, positive=True, high=math.inf)
        # None spares each step a power, and a root.
        self.decay = decay if is_traced(decay) or decay else None
        self.weight_bound = weight_bound if is_traced(weight_bound) or weight_bound < math.inf else None

    def start(self, Q: Array, R: Array) -> GPCState:
        du, dx = self.K0.shape
        return GPCState(jnp.zeros((du, self.memory * dx)), jnp.zeros((2 * self.memory, dx)), jnp.zeros(()), Q, R)

    def act(self, state: GPCState, x: Array, noise: Array) -> Array:
        return self.K0 @ x + state.weights @ state.disturbances[: self.memory].ravel()

    def observe(self, state: GPCState, x: Array, u: Array, following: Array) -> GPCState:
        m, (A, B) = self.memory, jnp.split(self.model, [len(x)], axis=1)
        w = jnp.vstack([following - A @ x - B @ u, state.disturbances[:-1]])  # w[i] is that of step t - i
        h = jnp.stack([w[i : i + m].ravel() for i in range(m + 1)])  # h[i] is that of step t + 1 - i

        def replayed_cost(N: Array) -> Array:
            y, inputs = jnp.zeros_like(x), h @ N.T
            for i in reversed(range(m)):
                y = (A + B @ self.K0) @ y + B @ inputs[i + 1] + w[i]
            v = self.K0 @ y + inputs[0]
            return y @ state.Q @ y + v @ state.R @ v

        time = state.time + 1
        rate = self.rate if self.decay is None else self.rate * time**-self.decay
        N = state.weights - rate * jax.grad(replayed_cost)(state.weights)
        if self.weight_bound is not None:
            N = N / jnp.maximum(safe_sqrt(jnp.sum(N * N)) / self.weight_bound, 1)
        return state._replace(weights=N, disturbances=w, time=time)

    def record(self, state: GPCState) -> dict[str, Any]:
        return {"weights": state.weights}
