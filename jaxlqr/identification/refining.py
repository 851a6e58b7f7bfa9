"""Lowers a model's errors with Optax's L-BFGS, in coordinates in which their curvature is the identity.

Those are renewed after a few steps. So the first step of each round is Levenberg and Marquardt's, and the others learn
what that curvature leaves out, which is much if the model is too small for the log.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax
import scipy.linalg

from jaxlqr._compat import enable_x64
from jaxlqr.identification.errors import Errors, LoggedSignals, noise_of
from jaxlqr.pretraining.regression import whitener

CURVATURE_STEPS = 4000  # steps, which show the curvature well enough
_NEAR = 0.05  # the distance from the largest allowed pole at which the barrier begins
_STEPS = 6  # in a round
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-13, 1e4
_PADDED = 256  # Optax sees a multiple of so many numbers, so that small models share its program
_RULE = optax.scale_by_lbfgs(_STEPS, scale_init_precond=False)
_fresh, _direction = jax.jit(_RULE.init), jax.jit(_RULE.update)


def principal(curvature: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curvature's eigenvalues among the `free` directions, each scaled to 1; and their directions."""
    curvature = free.T @ curvature @ free
    scale = 1 / np.sqrt(abs(np.diag(curvature)) + 1e-14 * abs(curvature).max() + 1e-300)
    values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
    return values.clip(0), free * scale @ vectors


class _Candidate:
    """A model and its loss, with a barrier that keeps the poles of F within `largest`.

    A descent that were only stopped at that limit would stall there, where with the barrier it slides along. The
    barrier weighs about as much as one step of the log.
    """

    def __init__(self, model: np.ndarray, signals: LoggedSignals, weights: np.ndarray, largest: float) -> None:
        self.model, self.loss, n, self._weight = model, np.inf, len(model) - signals.dy, 0.5 / len(signals.age)
        poles, left, right = scipy.linalg.eig(model[:n, :n], left=True)
        if not (room := (largest - abs(poles)) / _NEAR).min() > 0:
            return
        self.errors, near = Errors(model, signals, weights), room < 1
        self._room, poles, left, right = room[near], poles[near], left[:, near].conj(), right[:, near]
        self.loss = self.errors.loss + self._weight * np.sum(self._room - 1 - np.log(self._room))
        self._slopes = np.zeros((len(poles), *model.shape))  # of each pole's room
        turns = -poles.conj() / abs(poles) / _NEAR / (np.sum(left * right, axis=0) + 1e-12)
        self._slopes[:, :n, :n] = np.einsum("k,ik,jk->kij", turns, left, right).real

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        return (self.errors.gradient() + self._weight * np.tensordot(1 - 1 / self._room, self._slopes, 1)).ravel()

    @property
    def barrier_curvature(self) -> np.ndarray:
        slopes = self._slopes.reshape(-1, self.model.size) / self._room[:, None]
        return self._weight * slopes.T @ slopes


def refined(
    model: np.ndarray, free: np.ndarray, signals: LoggedSignals, largest_pole: float, rounds: int, tolerance: float
) -> tuple[np.ndarray, bool]:
    """The better model, and whether a round came to gain under `tolerance` of the loss.

    It moves only along the columns of `free`. Each round weighs the outputs by their errors, so that the descent
    maximises the likelihood.
    """
    some, damping, is_resting = signals.part(CURVATURE_STEPS), _FIRST_DAMPING, False
    for _ in range(rounds):
        weights = whitener(noise_of(model, signals))
        candidate_at = functools.partial(_Candidate, signals=signals, weights=weights, largest=largest_pole)
        now = candidate_at(model)
        curvature = (now.errors if some is signals else Errors(model, some, weights)).curvature()
        values, directions = principal(curvature + now.barrier_curvature, free)
        slopes = now.gradient @ directions
        while (
            not candidate_at(model - (directions @ (slopes / (values + damping))).reshape(model.shape)).loss < now.loss
        ):
            if (damping := 5 * damping) > _MOST_DAMPING:
                return model, True
        better = _descended(now, directions / np.sqrt(values + damping), candidate_at)
        model, was_resting, is_resting = better.model, is_resting, now.loss - better.loss < tolerance * now.loss
        is_at_the_floor = now.errors.loss < 0.1 and better.errors.loss < 1e-3 * now.errors.loss
        if (is_resting and (was_resting or damping < _FIRST_DAMPING)) or is_at_the_floor:
            return model, True
        damping = max(damping / 20, _LEAST_DAMPING)
    return model, False


def _descended(
    start: _Candidate, directions: np.ndarray, candidate_at: Callable[[np.ndarray], _Candidate]
) -> _Candidate:
    """One round of L-BFGS."""
    directions = np.pad(directions, ((0, 0), (0, -directions.shape[1] % _PADDED)))
    now, at = start, np.zeros(directions.shape[1])
    with enable_x64(), jax.numpy_dtype_promotion("standard"):
        state = _fresh(at)
        for _ in range(_STEPS):
            step, state = _direction(now.gradient @ directions, state, at)
            for there in (at - length * np.nan_to_num(np.asarray(step)) for length in (1, 0.3)):
                if (
                    tried := candidate_at(start.model + (directions @ there).reshape(start.model.shape))
                ).loss < now.loss:
                    at, now = there, tried
                    break
            else:
                break
    return now
