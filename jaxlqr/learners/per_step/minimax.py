"""Minimax adaptive control for a finite set of models, after Rantzer (2021)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import takes_no
from jaxlqr.learners.stepwise import EPOCH_OPTIONS, StepLearner
from jaxlqr.learners.traits import Start
from jaxlqr.linalg import host
from jaxlqr.model.plant import Plant


class Minimax(StepLearner):
    """It plays the H-infinity gain of the model whose sum of |x[t+1] - A x[t] - B u[t]|^2 is least so far.

    Of models that tie, it takes the first, so a run may begin with an unstable gain.

    A model's gain is the one that keeps the summed cost below gamma^2 times the
    summed |w|^2 on that model. That w acts on the states that have noise in the model, or on all if none has. Whether
    the switching loop keeps the bound too is not checked. Both sums depend on the units, so scale the states alike.

    Args:
        models: a list of `Plant`, whose A, B, Q and R give the gains.
        gamma: the bound, which must be within each model's reach.
        K0: a gain that stabilises the plant, to play after an abort. Often no gain suits all models. Without one, the
            learner makes a cold start, and an abort ends the run.
        state_bound: as for `StepLearner`.

    Attributes:
        gains: each model's, of shape (models, du, dx).

    Example:
        >>> A = [[2, -1, 1], [1, 0, 0], [0, 0, 0]]  # Rantzer's: a double integrator whose input has an unknown sign
        >>> models = [jl.Plant(A, [0, 0, sign]) for sign in (1, -1)]
        >>> jl.simulate(models[1], jl.Minimax(models, gamma=19), seeds=1, epochs=2).gains[0, :, 0].round(4).tolist()
        [[-1.7855, 1.2878, -1.2878], [1.7855, -1.2878, 1.2878]]
    """

    @takes_no(forgetting="Its choice rests on all residuals so far.", **EPOCH_OPTIONS)
    def __init__(
        self, models: Sequence[Plant], gamma: float, K0: ArrayLike | None = None, state_bound: ArrayLike = math.inf
    ) -> None:
        if not isinstance(models, list | tuple) or not models or not all(isinstance(each, Plant) for each in models):
            raise ValueError("models must be a list of at least one jaxlqr.Plant. Of an OutputPlant, pass arx(lags).")
        _checks.concrete("models and gamma", (models, gamma))
        if len({each.model.shape for each in models}) > 1:
            raise ValueError("The models must all have the same numbers of states and inputs.")
        gamma = _checks.number("gamma", gamma, positive=True)
        self.models = np.stack([each.model for each in models])
        self.gains = np.stack([_checked_gain(each, gamma, f"models[{i}]") for i, each in enumerate(models)])
        super().__init__(self.gains[0] if K0 is None else _checks.matrix("K0", K0, *self.gains.shape[1:]), state_bound)
        if K0 is None:
            self.protocol_start = Start(cold=True)

    def start(self, Q: Array, R: Array) -> Array:
        return jnp.zeros(len(self.models))

    def gain(self, residuals: Array) -> Array:
        return jnp.asarray(self.gains)[jnp.argmin(residuals)]

    def act(self, residuals: Array, x: Array, noise: Array) -> Array:
        return self.gain(residuals) @ x

    def observe(self, residuals: Array, x: Array, u: Array, following: Array) -> Array:
        return residuals + jnp.sum((following[None] - self.models @ jnp.concatenate([x, u])) ** 2, axis=1)

    def record(self, residuals: Array) -> dict[str, Any]:
        return {"choice": jnp.argmin(residuals)}


def _checked_gain(model: Plant, gamma: float, name: str) -> np.ndarray:
    if (K := _game_gain(model, gamma)) is not None:
        return K
    enough = next((each for each in gamma * 1.25 ** np.arange(1, 200) if _game_gain(model, each) is not None), None)
    remedy = f", as to {enough * 1.005:.3g}" if enough else ""
    raise ValueError(f"No gain keeps {name} within gamma = {gamma:g}. Raise gamma{remedy}.")


def _game_gain(model: Plant, gamma: float) -> np.ndarray | None:
    """The input's half of the saddle point of the cost x'Qx + u'Ru - gamma^2 w'w; None if there is none."""
    noisy = np.diag(model.noise_cov) > 0
    pushes = np.eye(model.dx)[:, noisy | ~noisy.any()] / gamma
    both, prices = np.hstack([model.B, pushes]), scipy.linalg.block_diag(model.R, -np.eye(pushes.shape[1]))
    try:
        P = scipy.linalg.solve_discrete_are(model.A, both, model.Q, prices)
        K = -np.linalg.solve(prices + both.T @ P @ both, both.T @ P @ model.A)
    except ValueError:  # which NumPy's LinAlgError is too
        return None
    loop, (least, most) = model.A + both @ K, np.linalg.eigvalsh(P)[[0, -1]]
    is_solution = abs(loop.T @ P @ loop + model.Q + K.T @ prices @ K - P).max() <= 1e-8 * most
    is_saddle = least >= -1e-10 * most and np.linalg.eigvalsh(pushes.T @ P @ pushes)[-1] < 1
    return K[: model.du] if is_solution and is_saddle and host.is_stable(loop) else None
