"""What one step of a nonlinear loop is, and what is summed over many.

These functions take one run's arrays, or a batch's with the runs last, which is how XLA vectorises them best.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlqr.core import noise
from jaxlqr.core.noise import Source
from jaxlqr.core.types import Deviation, Gain, Input, Scalar, State, Time
from jaxlqr.linalg.products import times_vector
from jaxlqr.model.functions import Applied
from jaxlqr.model.nonlinear import Nonlinearity


class System(NamedTuple):
    """The closed loop."""

    nonlinearity: Nonlinearity
    model: Float[Array, "dx dz"]  # [A B], which counts only if the plant has no dynamics of its own
    noise_factor: Float[Array, "dx dx"]
    gain: Gain
    deviation: Deviation
    bound: Scalar  # stepping halts once |x| reaches this, unless it is NO_BOUND
    features: Applied | None = None
    on_features: Float[Array, "du p"] | None = None  # u = gain x + on_features features(x) + deviation g


class Values(NamedTuple):
    """What the user's functions give at one state."""

    features: Array | None
    force: Input | None


def draw(system: System, source: Source, time: Time, steps: int, kind: str) -> Array:
    """One run's noise: a row [w; g] for each of the next steps; or with noisy sensors [w; g; v; the next v]."""
    du, dx = system.gain.shape[:2]
    rows = source.draw(time, steps, dx, du, kind)
    if system.nonlinearity.sensor_factor is None:
        return rows
    v = noise.rows(source.key, time, noise.sensor_tags(dx), steps=steps + 1, kind=kind).astype(float)
    return jnp.hstack([rows, v[:-1], v[1:]])


def as_seen(system: System, x: State, e: Array, later: bool = False) -> State:
    """What the sensors make of x, at the start of the step whose noise is e, or `later` at its end."""
    factor, first = system.nonlinearity.sensor_factor, len(system.gain) + len(x) * (1 + later)
    return x if factor is None else x + times_vector(factor, e[first : first + len(x)])


def _input_at(system: System, x: State, e: Array, values: Values) -> Input:
    g, limits = e[len(x) : len(x) + len(system.gain)], system.nonlinearity.limits
    u = times_vector(system.gain, as_seen(system, x, e)) + times_vector(system.deviation, g)
    if system.on_features is not None and values.features is not None:
        u += times_vector(system.on_features, values.features)
    return u if limits is None else jnp.clip(u, limits[0], limits[1])


def next_state(
    system: System, x: State, e: Array, mapped: Callable[[Applied], Callable[..., Array]] = lambda function: function
) -> tuple[State, Values]:
    """Take one step on the noise e. For a batch, `mapped` makes each of the user's functions take the runs last."""
    dynamics, _, _, force = system.nonlinearity
    features = mapped(system.features)(as_seen(system, x, e)) if system.features else None
    values = Values(features, mapped(force)(x) if force else None)
    u = _input_at(system, x, e, values)
    v = u if values.force is None else u + values.force
    if dynamics:
        mean = mapped(dynamics)(x, v)
    else:
        mean = times_vector(system.model[:, : len(x)], x) + times_vector(system.model[:, len(x) :], v)
    return mean + times_vector(system.noise_factor, e[: len(x)]), values


class Terms(NamedTuple):
    """The vectors of one step whose outer products are summed."""

    z: Array  # [the state as it was seen; u; any features]
    y: Array  # the next state as it was seen
    mean: Array  # of the next state
    x: Array | None  # the true state, if the sensors are noisy
    v: Array | None  # the input with the force, if there is one

    @classmethod
    def of(cls, system: System, x: State, e: Array, following: State, values: Values) -> Self:
        u, more = _input_at(system, x, e, values), [] if values.features is None else [values.features]
        return cls(
            z=jnp.concatenate([as_seen(system, x, e), u, *more]),
            y=as_seen(system, following, e, later=True),
            mean=following - times_vector(system.noise_factor, e[: len(x)]),
            x=None if system.nonlinearity.sensor_factor is None else x,
            v=None if values.force is None else u + values.force,
        )


class Sums(NamedTuple):
    """Sums over steps of the outer products of their `Terms`."""

    zz: Array
    yz: Array
    means: Array
    xx: Array | None
    vv: Array | None

    @classmethod
    def zeros(cls, system: System, *runs: int) -> Self:
        (du, dx), (_, _, sensor_factor, force) = system.gain.shape[:2], system.nonlinearity
        dz = dx + du + (0 if system.on_features is None else system.on_features.shape[1])
        shapes = (dz, dz), (dx, dz), (dx, dx), None if sensor_factor is None else (dx, dx), force and (du, du)
        return cls._make(jnp.zeros((*shape, *runs)) if isinstance(shape, tuple) else None for shape in shapes)

    def plus(self, terms: Terms, product: Callable[[Array, Array], Array]) -> "Sums":
        """Add some steps. `product` sums the outer products of two of the terms over those steps."""
        z, y, mean, x, v = terms
        pairs = zip(self, (z, y, mean, x, v), (z, z, mean, x, v), strict=True)
        return Sums._make(
            None if total is None or a is None or b is None else total + product(a, b) for total, a, b in pairs
        )
