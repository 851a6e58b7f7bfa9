"""What became of a run."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The first thing that went wrong in a run, as `Result.status` holds it.

    Example:
        >>> jl.Status(1).name, jl.Status(1).message
        ('STATE_BOUND', 'The state reached state_bound, and the run played K0 from then on.')
    """

    OK = 0
    STATE_BOUND = 1
    GAIN_BOUND = 2
    NO_SOLUTION = 3
    OVERFLOW = 4
    STEP_BUDGET = 5
    INVALID_INPUT = 6
    UNDEFINED = 7

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The run went to its end.",
    Status.STATE_BOUND: "The state reached state_bound, and the run played K0 from then on.",
    Status.GAIN_BOUND: "A gain reached gain_bound, and the run played K0 from then on.",
    Status.NO_SOLUTION: (
        "The learner gave no finite policy, as when its estimate has no stabilising Riccati solution, "
        "and the run played K0 from then on. Explore more, or lengthen the first epoch."
    ),
    Status.OVERFLOW: "The run overflowed, and its regret is infinite from then on. Set a state_bound.",
    Status.STEP_BUDGET: (
        "Leaping was not valid and the run used up its steps, so its regret is NaN from then on. Raise step_budget."
    ),
    Status.INVALID_INPUT: (
        "A traced argument of rollout was not valid, as when K0 does not stabilise the plant, so regret is NaN. "
        "Build the plant and the learner from plain numbers for a message that names the cause."
    ),
    Status.UNDEFINED: (
        "The plant's function, the learner's features or a StepLearner's input gave NaN, as for the root of a negative "
        "number, so regret is NaN from then on. Simulate this seed with trajectory=True to see where."
    ),
}


def code(happened: Array | bool, status: Status) -> Array:
    """This status if that has happened, and OK if not."""
    return jnp.where(happened, np.int8(status), np.int8(Status.OK))
