"""How each kind of plant responds to an input, and what is seen of its state. A new kind adds a class here.

Vectors are those of one run. Where a method calls no function of the user's, they may also have the runs last.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlqr._pytree import record
from jaxlqr.linalg.products import times_vector
from jaxlqr.model.functions import Applied
from jaxlqr.model.plant import SolvedPlant


@record
class Response:
    """That of a linear plant whose state is measured. The others depart from it."""

    has_sensor_noise: ClassVar[bool] = False

    @property
    def function(self) -> Applied | None:
        """The user's, if there is one. The plant is then not linear."""
        return None

    def measured(self, x: Array, noise: Array) -> Array:
        return x

    def limited(self, u: Array) -> Array:
        return u

    def force_at(self, x: Array) -> Array | None:
        """What is added to the input."""
        return None

    def mean(self, linear: SolvedPlant, x: Array, u: Array) -> Array:
        """Of the next state."""
        return times_vector(linear.A, x) + times_vector(linear.B, u)


@record
class Forced(Response):
    force: Applied

    @property
    def function(self) -> Applied:
        return self.force

    def force_at(self, x: Array) -> Array:
        return self.force(x)


@record
class Nonlinear(Response):
    dynamics: Applied
    limits: Any  # the least and the greatest of each input

    @property
    def function(self) -> Applied:
        return self.dynamics

    def limited(self, u: Array) -> Array:
        return jnp.clip(u, self.limits[0], self.limits[1])

    def mean(self, linear: SolvedPlant, x: Array, u: Array) -> Array:
        return self.dynamics(x, u)


@record
class WithSensorNoise(Nonlinear):
    sensor_factor: Any  # the symmetric root of sensor_cov
    has_sensor_noise: ClassVar[bool] = True

    def measured(self, x: Array, noise: Array) -> Array:
        return x + times_vector(self.sensor_factor, noise)
