"""The force that each step of a log shows, given the linear model."""

from typing import NamedTuple, Self

import numpy as np

from jaxlqr.pretraining.regression import covariance, resolution, whitener
from jaxlqr.pretraining.steps import Steps


class Forces(NamedTuple):
    """Each system's states, and the force at each with the noise of one step."""

    states: list[np.ndarray]
    forces: list[np.ndarray]

    @classmethod
    def of(cls, systems: list[Steps], model: np.ndarray) -> Self:
        """B^+ (x+ - A x - B u), with the pseudo-inverse weighted by the errors' covariance.

        The force's own share of that covariance lies along B, and so does not change the result.
        """
        misses, dx = [steps.following - steps.z @ model.T for steps in systems], len(model)
        white = whitener(
            np.mean([covariance(miss, resolution(steps)) for miss, steps in zip(misses, systems, strict=True)], 0)
        )
        sizes = np.linalg.norm(seen := white.T @ model[:, dx:], axis=0)
        if not sizes.all() or np.linalg.matrix_rank(seen / sizes, rtol=1e-9) < len(sizes):
            raise ValueError("The model's B has dependent columns, so the logs cannot show the force on each input.")
        to_force = white @ np.linalg.pinv(seen / sizes).T / sizes
        return cls([steps.z[:, :dx] for steps in systems], [miss @ to_force for miss in misses])

    def of_systems(self, indices: np.ndarray) -> "Forces":
        return Forces([self.states[i] for i in indices], [self.forces[i] for i in indices])

    def of_steps(self, masks: list[np.ndarray]) -> "Forces":
        return Forces(*([rows[mask] for rows, mask in zip(part, masks, strict=True)] for part in self))
