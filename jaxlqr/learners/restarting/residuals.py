"""Notices, step by step, that a plant is no longer the one that the earlier steps came from.

The errors of a least-squares fit to the steps before, each scaled for that fit's own uncertainty, are independent and
alike under any policy (Brown, Durbin and Evans's recursive residuals, 1975). A large change makes them grow. A small
one makes them correlate with the state or the input. Neither test depends on units.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_VAGUE = 1e5  # the prior deviation of a coefficient, in units of the noise and of its regressor's first value
_ENOUGH = 50  # errors, before their variance is trusted
_GROWTH = 6  # of that variance, for which the cumulative sum is tuned
_EVIDENCE = 30  # that sum's log likelihood ratio, at which it is believed
_MEMORIES = 1 - 2.0 ** -np.array([8, 12])  # for each step, of the correlations
_DEVIATIONS = 6  # of a correlation, at which it is believed
_RESOLVED = 1e-7  # of a state's largest square: the least variance that its errors count as having


class Residuals(NamedTuple):
    """A recursive least-squares fit, with the sums that test its errors for a change."""

    units: Array  # the size of each regressor when it first moved; 0 until then
    root: Array  # of the inverse of the sum of z z'
    model: Array
    squares: Array  # of each state's errors, summed
    steps: Array
    peaks: Array  # each state's largest square of late
    growth: Array  # for each state, Page's cumulative sum
    products: Array  # of each error and each whitened regressor, summed with each memory
    spreads: Array  # their squares likewise

    @classmethod
    def none(cls, dx: int, du: int) -> Self:
        dz, each = dx + du, jnp.zeros(dx)
        sums = jnp.zeros((len(_MEMORIES), dx, dz))
        return cls(jnp.zeros(dz), _VAGUE * jnp.eye(dz), sums[0], each, jnp.zeros(()), each, each, sums, sums)

    @jax.jit  # so that tracing a learner of the user's at each call does not repeat this
    def with_step(self, z: Array, following: Array) -> "Residuals":
        """Take in one step by Potter's update, which stays definite when the state explodes."""
        units = jnp.where(self.units > 0, self.units, abs(z))
        z = z / jnp.where(units > 0, units, 1)
        seen = jnp.sum(self.root * z[:, None], axis=0)
        ratio, toward = 1 + jnp.sum(seen * seen), jnp.sum(self.root * seen[None], axis=1)
        miss = following - jnp.sum(self.model * z[None], axis=1)
        error = miss / jnp.sqrt(ratio)

        peaks = jnp.maximum(_MEMORIES[0] * self.peaks, following**2)
        variances = self.squares / jnp.maximum(self.steps, 1) + _RESOLVED * peaks + 1e-300
        evidence = (error**2 / variances * (1 - 1 / _GROWTH) - np.log(_GROWTH)) / 2
        # A fading start, or a state without noise, gives errors that are too small to mean anything, but not random.
        real = jnp.where(error**2 > _RESOLVED * peaks, error, 0)
        product = jnp.outer(real, seen * jnp.sqrt(self.steps / ratio))[None]
        memories = _MEMORIES[:, None, None]
        return Residuals(
            units=units,
            root=self.root - jnp.outer(toward, seen / (ratio + jnp.sqrt(ratio))),
            model=self.model + jnp.outer(miss, toward / ratio),
            squares=self.squares + error**2,
            steps=self.steps + jnp.minimum(100 / ratio, 1),  # an error tells nothing while the prior rules the fit
            peaks=peaks,
            growth=jnp.where(self.steps >= _ENOUGH, jnp.maximum(self.growth + evidence, 0), 0),
            products=memories * self.products + product,
            spreads=memories**2 * self.spreads + product**2,
        )

    @property
    def has_changed(self) -> Array:
        return (self.growth > _EVIDENCE).any() | (self.products**2 > _DEVIATIONS**2 * self.spreads).any()
