"""The interface of a learner that acts, and learns, at every step."""

from __future__ import annotations

import math
from typing import Any

from jax import Array
from numpy.typing import ArrayLike

from jaxlqr.learners.base import Learner, takes_no
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.model.statistics import Statistics

EPOCH_OPTIONS = {  # of other learners, and why a StepLearner lacks each
    "trigger": "A StepLearner sees every step, so decide in `observe` when to update.",
    "gain_bound": "A StepLearner need not have a gain, so limit yours in `observe`.",
}


class StepLearner(Learner):
    """The base class of learners that choose each input themselves. Write `start`, `act` and `observe` in pure JAX.

    Its policy may have memory, and need not be linear. Epochs only say when results are recorded. As in a `Learner`,
    numbers among the attributes are traced, and those that set a shape are named in `static`.

    It may also define two methods that change no run. `record(self, state)` is as for a `Learner`. `gain(self, state)`
    returns the K of a policy that is u = K x plus exploration. Without it, `Result.gains` and `excess_cost` are NaN.

    Args:
        K0: a gain that stabilises the plant, for u = K0 x. A run that aborts plays it for ever.
        state_bound: as for `Learner`.

    Example:
        >>> class Cancels(jl.StepLearner):  # for x+ = x + u + load, it estimates the load by the last step's
        ...     def start(self, Q, R):
        ...         return jnp.zeros(1)
        ...
        ...     def act(self, load, x, noise):
        ...         return self.K0 @ x - load
        ...
        ...     def observe(self, load, x, u, following):
        ...         return following - x - u
        >>> plant = jl.DisturbedPlant(jl.Plant(1, 1, noise_cov=0), lambda x, load: load + 0 * x, params=8.0)
        >>> jl.simulate(plant, Cancels(K0=-0.5), seeds=1, horizon=4, trajectory=True).states.ravel().tolist()
        [0.0, 8.0, 4.0, 2.0, 1.0]
    """

    @takes_no(forgetting="Discount the old data in `observe`.", **EPOCH_OPTIONS)
    def __init__(self, K0: ArrayLike, state_bound: ArrayLike = math.inf) -> None:
        super().__init__(K0, state_bound)

    def start(self, Q: Array, R: Array) -> Any:
        """Begin a run.

        Args:
            Q, R: the costs.

        Returns:
            The learner's state: any pytree of arrays that keeps its shapes and types.
        """
        raise NotImplementedError(f"{type(self).__name__} must define start(self, Q, R).")

    def act(self, state: Any, x: Array, noise: Array) -> Array:
        """Choose an input.

        Args:
            state: the learner's.
            x: the plant's state, as it is measured.
            noise: du standard normal numbers to explore with. A `Learner` gets the same for this seed and step.

        Returns:
            The input, of shape (du,). If it is NaN, the run ends with the status UNDEFINED.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act(self, state, x, noise).")

    def observe(self, state: Any, x: Array, u: Array, following: Array) -> Any:
        """Learn from a step.

        Args:
            state: the learner's.
            x, u, following: the plant's state, the input after any clipping, and the next state.

        Returns:
            The learner's next state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define observe(self, state, x, u, following).")

    def init(self, epoch: Epoch) -> tuple[Any, Policy]:
        """Call `start`. Leave this and `update` as they are.

        Args:
            epoch: the first `Epoch`.

        Returns:
            The learner's state, and the policy after an abort.
        """
        return self.start(epoch.Q, epoch.R), Policy(self.K0)

    def update(self, state: Any, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Any, Policy]:
        """Change nothing at an epoch's end.

        Args:
            state, statistics, epoch, key: as for a `Learner`.

        Returns:
            The same state, and the policy after an abort.
        """
        return state, Policy(self.K0)


def has_gain(learner: object) -> bool:
    """Whether the policy has a gain to report. A number that is called `gain` is just one of the settings."""
    return not isinstance(learner, StepLearner) or callable(getattr(learner, "gain", None))


def refuse_stepwise(learner: object, reason: str) -> None:
    if isinstance(learner, StepLearner):
        raise ValueError(f"{type(learner).__name__} is a StepLearner, which acts at every step. {reason}")
