"""How each kind of plant responds to an input, and what is seen of its state. A new kind adds a class here.

Vectors are those of one run. Where a method calls no function of the user's, they may also have the runs last.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlqr._pytree import record
from jaxlqr.linalg.products import times_vector
from jaxlqr.model.functions import Applied
from jaxlqr.model.history import HistoryView
from jaxlqr.model.plant import SolvedPlant


@record
class Response:
    """The response of a linear plant whose state is measured. Each other kind overrides what differs."""

    has_sensor_noise: ClassVar[bool] = False  # which is drawn beside the process noise
    shows_state: ClassVar[bool] = True

    @property
    def function(self) -> Applied | None:
        """The user's dynamics or force, if there is one. The plant is then not linear."""
        return None

    def measured(self, x: Array, noise: Array) -> Array:
        return x

    def limited(self, u: Array) -> Array:
        return u

    def force_at(self, x: Array) -> Array | None:
        """What is added to the input."""
        return None

    def mean(self, linear: SolvedPlant, x: Array, u: Array) -> Array:
        """The next state, before noise and signals."""
        return times_vector(linear.A, x) + times_vector(linear.B, u)

    def noise(self, linear: SolvedPlant, w: Array) -> Array:
        """What these unit draws add to the next state."""
        return times_vector(linear.noise_factor, w)

    def pushed(self, signal: Array) -> Array:
        """What a `DrivenPlant`'s signal adds to the next state."""
        return signal

    def modelled(self, linear: SolvedPlant) -> SolvedPlant:
        """A plant with the A, B, Q and R that a learner is to find, or is told."""
        return linear


@record
class HistoryResponse(Response):
    """The response of an `OnHistory`. Most entries of its matrices only shift the history, so those are skipped."""

    view: HistoryView
    C: Any
    model: Any  # of the history
    shows_state: ClassVar[bool] = False

    def measured(self, x: Array, noise: Array) -> Array:
        return self.view.seen(x)

    def mean(self, linear: SolvedPlant, x: Array, u: Array) -> Array:
        n, (dy, du, lags) = self.view.hidden, dataclasses.astuple(self.view.history)
        new = times_vector(linear.A[: n + dy, :n], x[:n]) + times_vector(linear.B[: n + dy], u)
        return jnp.concatenate([new, u, x[n : -dy - du]]) if lags > 1 else new

    def noise(self, linear: SolvedPlant, w: Array) -> Array:
        count = self.view.hidden + self.view.history.dy
        return jnp.concatenate(
            [times_vector(linear.noise_factor[:count, :count], w[:count]), jnp.zeros_like(w[count:])]
        )

    def pushed(self, signal: Array) -> Array:
        history = self.view.history
        return jnp.pad(jnp.concatenate([signal, times_vector(self.C, signal)]), (0, history.size - history.dy))

    def modelled(self, linear: SolvedPlant) -> SolvedPlant:
        A, B = jnp.split(self.model, [len(self.model)], axis=1)
        return linear._replace(A=A, B=B, Q=self.view.seen_of(linear.Q))


@record
class ForcedResponse(Response):
    """The response of a `DisturbedPlant`."""

    force: Applied

    @property
    def function(self) -> Applied:
        return self.force

    def force_at(self, x: Array) -> Array:
        return self.force(x)


@record
class NonlinearResponse(Response):
    """The response of a `NonlinearPlant` whose state is measured exactly."""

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
class NoisySensorResponse(NonlinearResponse):
    """The response of a `NonlinearPlant` that has a `sensor_cov`."""

    sensor_factor: Any  # the symmetric root of sensor_cov
    has_sensor_noise: ClassVar[bool] = True
    shows_state: ClassVar[bool] = False

    def measured(self, x: Array, noise: Array) -> Array:
        return x + times_vector(self.sensor_factor, noise)
