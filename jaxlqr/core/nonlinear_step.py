"""What one step of a nonlinear plant is, and what is summed over many.

These functions take one run's arrays, or a batch's with the runs last, which is how XLA vectorises them best.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlqr.core import noise
from jaxlqr.core.noise import Source
from jaxlqr.core.types import Deviation, Gain, Input, Scalar, State, Time
from jaxlqr.model.nonlinear import Nonlinearity

SPELLED_OUT = 12  # the length of a vector up to which written-out sums beat matrix products


class System(NamedTuple):
    """The closed loop."""

    nonlinearity: Nonlinearity
    noise_factor: Float[Array, "dx dx"]
    gain: Gain
    deviation: Deviation
    bound: Scalar  # stepping halts once |x| reaches this, unless it is NO_BOUND


def draw(system: System, source: Source, time: Time, steps: int, kind: str) -> Array:
    """For one run: a row [w; g] for each of the next steps; or with noisy sensors [w; g; v; the next v]."""
    du, dx = system.gain.shape[:2]
    rows = source.draw(time, steps, dx, du, kind)
    if system.nonlinearity.sensor_factor is None:
        return rows
    v = noise.rows(source.key, time, noise.sensor_tags(dx), steps=steps + 1, kind=kind).astype(float)
    return jnp.hstack([rows, v[:-1], v[1:]])


def _times(matrix: Array, v: Array) -> Array:
    if len(v) > SPELLED_OUT:
        return jnp.sum(matrix * v[None], axis=1)
    return functools.reduce(jnp.add, (matrix[:, j] * v[j : j + 1] for j in range(len(v))))


def as_seen(system: System, x: State, e: Array, later: bool = False) -> State:
    """What the sensors make of x, at the start of the step whose noise is e, or `later` at its end."""
    factor, first = system.nonlinearity.sensor_factor, len(system.gain) + len(x) * (1 + later)
    return x if factor is None else x + _times(factor, e[first : first + len(x)])


def input_at(system: System, x: State, e: Array) -> Input:
    g, limits = e[len(x) : len(x) + len(system.gain)], system.nonlinearity.limits
    return jnp.clip(_times(system.gain, as_seen(system, x, e)) + _times(system.deviation, g), limits[0], limits[1])


def next_state(system: System, x: State, e: Array, dynamics: Callable[[State, Input], State]) -> State:
    return dynamics(x, input_at(system, x, e)) + _times(system.noise_factor, e[: len(x)])


class Terms(NamedTuple):
    """Of a step."""

    z: Array  # [the state as it was seen; u]
    y: Array  # the next state as it was seen
    mean: Array  # of the next state
    x: Array | None  # the true state, if the sensors are noisy

    @classmethod
    def of(cls, system: System, x: State, e: Array, following: State) -> Self:
        z = jnp.concatenate([as_seen(system, x, e), input_at(system, x, e)])
        mean = following - _times(system.noise_factor, e[: len(x)])
        return cls(
            z, as_seen(system, following, e, True), mean, None if system.nonlinearity.sensor_factor is None else x
        )


class Sums(NamedTuple):
    """Over steps, of the outer products of their `Terms`."""

    zz: Float[Array, "dz dz"]
    yz: Float[Array, "dx dz"]
    means: Float[Array, "dx dx"]
    xx: Float[Array, "dx dx"] | None

    @classmethod
    def zeros(cls, system: System, *runs: int) -> Self:
        du, dx = system.gain.shape[:2]
        square, dz = jnp.zeros((dx, dx, *runs)), dx + du
        true = None if system.nonlinearity.sensor_factor is None else square
        return cls(jnp.zeros((dz, dz, *runs)), jnp.zeros((dx, dz, *runs)), square, true)

    def plus(self, terms: Terms, product: Callable[[Array, Array], Array]) -> "Sums":
        """`product` sums the outer products of two of the terms over their steps."""
        z, y, mean, x = terms
        true = None if self.xx is None or x is None else self.xx + product(x, x)
        return Sums(self.zz + product(z, z), self.yz + product(y, z), self.means + product(mean, mean), true)
