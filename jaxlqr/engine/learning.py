"""Asks the learners for their policies and applies the abort rule to them, however the data arose."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.engine import noise
from jaxlqr.engine.layout import program
from jaxlqr.engine.records import over_runs, to_host
from jaxlqr.engine.status import Status
from jaxlqr.learners.base import Epoch, Learner, Policy
from jaxlqr.model.statistics import Statistics

Span = tuple[int, int, int]  # an epoch's index, start and end


def _complete(learner: Learner, returned: Any) -> tuple[Any, Policy]:
    """What `init` or `update` returned, checked, with every part of the policy an array."""
    du, dx = learner.K0.shape
    if not (isinstance(returned, tuple | list) and len(returned) == 2 and isinstance(returned[1], Policy)):
        raise ValueError(f"{type(learner).__name__}'s init and update must return its state and a jaxlqr.Policy.")
    state, policy = returned
    model = jnp.full((dx, dx + du), jnp.nan) if policy.model is None else policy.model
    policy = Policy(*(jnp.asarray(a, float) for a in (policy.gain, policy.variance, model)))
    for name, part, shape in zip(Policy._fields, policy, [(du, dx), (), (dx, dx + du)], strict=True):
        if part.shape != shape:
            raise ValueError(f"{type(learner).__name__} gave a {name} of shape {part.shape}, not {shape}.")
    return state, policy


def first_policies(learner: Learner, Q: Array, R: Array, key: Array, span: Array) -> tuple[Any, Policy]:
    def one(learner: Learner, Q: Array, R: Array, _: Array) -> tuple[Any, Policy]:
        return _complete(learner, learner.init(Epoch(span[0], span[1], span[2], Q, R)))

    return over_runs(one, learner, Q, R, key)


def next_policies(
    learner: Learner, Q: Array, R: Array, key: Array, span: Array, state: Any, statistics: Statistics, thorough: bool
) -> tuple[Any, Policy]:
    def one(learner: Learner, Q: Array, R: Array, key: Array, state: Any, data: Statistics) -> tuple[Any, Policy]:
        words = noise.words(key, span[0], noise.tags(noise.Stream.LEARNER, 1)[0])
        own_key = jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")
        epoch = Epoch(span[0], span[1], span[2], Q, R, thorough)
        return _complete(learner, learner.update(state, data, epoch, own_key))

    return over_runs(one, learner, Q, R, key, state, statistics)


def _usable(policy: Policy) -> np.ndarray:
    return np.isfinite(policy.gain).all((0, 1)) & np.isfinite(policy.variance) & (policy.variance >= 0)


class Learners:
    """The learners of a chunk's runs, with their states and latest policies."""

    def __init__(self, learner: Learner, Q: Any, R: Any, key: np.ndarray, first: Span, platform: str) -> None:
        self._gain_bound = np.broadcast_to(learner.gain_bound, key.shape[1:])
        self._given = jax.device_put((learner, Q, R, key))
        self._next = program(next_policies, platform, "thorough")
        self._state, self.policy = to_host(program(first_policies, platform)(*self._given, np.array(first)))

    def propose(self, statistics: Statistics, span: Span, thorough: bool = False) -> tuple[Any, Policy]:
        return to_host(self._next(*self._given, np.array(span), self._state, statistics, thorough=thorough))

    def update(self, statistics: Statistics, span: Span, live: np.ndarray) -> None:
        """Learn from an epoch. Only `live` runs are worth the thorough solvers."""
        outcome = self.propose(statistics, span)
        if (retry := live & ~_usable(outcome[1])).any():
            again = self.propose(statistics, span, thorough=True)
            outcome = jax.tree.map(lambda quick, thorough: np.where(retry, thorough, quick), outcome, again)
        self._state, self.policy = outcome

    def verdict(self) -> np.ndarray:
        """For each run, OK or the reason not to play its policy."""
        usable = _usable(self.policy)
        gain = np.where(usable, self.policy.gain, 0)
        norm = abs(gain).sum((0, 1))  # an upper bound, which spares most runs the SVD
        near = norm >= self._gain_bound
        norm[near] = np.linalg.norm(gain[..., near], 2, axis=(0, 1))
        return np.select([~usable, norm >= self._gain_bound], [Status.NO_SOLUTION, Status.GAIN_BOUND], Status.OK)
