"""Asks learners for their policies from the host, for `diagnose`, whose data do not come from a run."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlqr._compat import enable_x64
from jaxlqr.compiling.programs import call
from jaxlqr.compiling.stamps import stamped
from jaxlqr.core.decisions import Decision, decide, first_decision
from jaxlqr.core.tracing import MOST_SHAPES, trace_of_learner
from jaxlqr.learners.base import Learner
from jaxlqr.loop import noise
from jaxlqr.model.statistics import Statistics
from jaxlqr.runner.batch import stack
from jaxlqr.runner.strategy import Solvers


def _each(function: Callable[..., Decision], *stacks: Any) -> Decision:
    """Call the function for each learner in turn, since batched calls of LAPACK in a user's can hang a CPU."""
    return jax.lax.map(lambda given: function(*given), stacks)


def _first(span: Array, learners: Learner, Q: Array, R: Array) -> Decision:
    return _each(functools.partial(first_decision, span=span), learners, Q, R)


def _next(span: Array, *stacks: Any, thorough: bool) -> Decision:
    return _each(lambda live, learner, Q, R, *rest: decide(thorough, live, learner, Q, R, span, *rest), *stacks)


class HostLearners:
    """Some learners of one shape, and their latest `decision`. The first axis of every array runs over them."""

    def __init__(self, learners: Sequence[Learner], Q: np.ndarray, R: np.ndarray, first: tuple[int, ...]) -> None:
        self._given = (stamped(stack(learners), trace_of_learner(learners[0], MOST_SHAPES, thorough=True)), Q, R)
        self._solvers = Solvers()
        with enable_x64():
            self.decision: Decision = jax.device_get(call(_first, np.array(first), *self._given))

    def update(self, statistics: Statistics, span: tuple[int, ...], live: np.ndarray, seeds: np.ndarray) -> None:
        """Learn from an epoch. Only `live` learners are worth the thorough solvers."""
        given = np.array(span), live, *self._given, noise.keys(seeds), self.decision.state, statistics
        with enable_x64():
            self.decision = self._solvers.call(
                lambda thorough: jax.device_get(call(_next, *given, thorough=thorough)),
                lambda found: (live & found.failed).any(),
            )
