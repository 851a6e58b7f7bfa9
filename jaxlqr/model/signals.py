"""The built-in signals of a `DrivenPlant`. Their numbers are traced, so gradients reach them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.model.plant import Plant

Signal = Callable[[Array, Any], Any]  # of the time and the parameters
CONSTANT_HINT = " An array has a row for each time; for a constant, use jaxlqr.signals.step."


class BuiltIn(Node):
    """A signal that holds its own numbers."""

    def __call__(self, t: Array, params: Any = None) -> Array:
        raise NotImplementedError

    def __repr__(self) -> str:
        return type(self).__name__.lower()


class Sinusoid(BuiltIn):
    def __init__(self, amplitude: Any, period: Any, phase: Any) -> None:
        self.amplitude, self.period, self.phase = amplitude, period, phase

    def __call__(self, t: Array, params: Any = None) -> Array:
        return self.amplitude * jnp.sin(2 * np.pi / self.period * jnp.asarray(t, float) + self.phase)


class Step(BuiltIn):
    def __init__(self, size: Any, at: int) -> None:
        self.size, self.at = size, at

    def __call__(self, t: Array, params: Any = None) -> Array:
        return jnp.where(t >= self.at, self.size, 0)


class Recording(BuiltIn):
    def __init__(self, values: Any) -> None:
        self.values = values

    def __call__(self, t: Array, params: Any = None) -> Array:
        return jnp.asarray(self.values).at[t].get(mode="clip")


class Following(BuiltIn):
    """The signal of `reference`."""

    def __init__(self, A: Any, path: Signal) -> None:
        self.A, self.path = A, path

    def __call__(self, t: Array, params: Any = None) -> Array:
        now, following = (jnp.asarray(self.path(time, params), float) for time in (t, t + 1))
        if now.shape != (len(self.A),):
            raise ValueError(
                f"path must give one number for each of {len(self.A)} states, but has shape {now.shape}.{CONSTANT_HINT}"
            )
        return self.A @ now - following


class Padded(BuiltIn):
    """A signal for a plant with further states, on which it does not act."""

    def __init__(self, signal: Signal, more: int) -> None:
        self.signal, self.more = signal, more

    def __call__(self, t: Array, params: Any = None) -> Array:
        return jnp.pad(jnp.asarray(self.signal(t, params), float), (0, self.more))

    def _static(self) -> tuple[str, ...]:
        return ("more",)

    def __repr__(self) -> str:
        return name_of(self.signal)


def name_of(signal: Signal) -> str:
    return repr(signal) if isinstance(signal, BuiltIn) else getattr(signal, "__name__", "a function")


def as_signal(name: str, given: Any) -> Signal:
    """A function as it is, and an array as a recording."""
    if callable(given):
        return given
    values = _checks.array(name, given)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{name} must be a function (t, params), or an array (T, dx), but has shape {values.shape}.")
    return Recording(values.reshape(len(values), -1))


def steps_in(signal: Signal) -> float:
    """The steps that a signal lasts for."""
    if isinstance(signal, Recording):
        return len(signal.values)
    if isinstance(signal, Following):
        return steps_in(signal.path) - 1
    return steps_in(signal.signal) if isinstance(signal, Padded) else np.inf


def _entries(name: str, given: ArrayLike) -> Any:
    values = _checks.array(name, given)
    return _checks.vector(name, values, max(values.size, 1))


def sinusoid(amplitude: ArrayLike, period: float, phase: ArrayLike = 0.0) -> Signal:
    """The signal amplitude * sin(2 pi t / period + phase).

    Args:
        amplitude: one number for each state.
        period: in steps. It need not be a whole number.
        phase: in radians: one number, or one for each state.

    Returns:
        A signal for a `DrivenPlant`, or a path for `signals.reference`.

    Example:
        >>> jl.DrivenPlant(jl.Plant(1, 1), jl.signals.sinusoid(2, period=8)).signal_over(3).round(3).ravel().tolist()
        [0.0, 1.414, 2.0]
    """
    amplitude = _entries("amplitude", amplitude)
    angles = _checks.array("phase", phase)
    angles = _checks.vector("phase", angles, len(amplitude)) if angles.ndim else angles
    return Sinusoid(amplitude, _checks.number("period", period, positive=True), angles)


def step(size: ArrayLike, at: int = 0) -> Signal:
    """A signal that is 0 at first, and then constant.

    Args:
        size: one number for each state.
        at: the first t at which it acts.

    Returns:
        A signal for a `DrivenPlant`, or a path for `signals.reference`.

    Example:
        >>> jl.DrivenPlant(jl.Plant(1, 1), jl.signals.step(5, at=2)).signal_over(4).ravel().tolist()
        [0.0, 0.0, 5.0, 5.0]
    """
    return Step(_entries("size", size), _checks.integer("at", at, 0, 2**62))


def reference(plant: Plant, path: Signal | ArrayLike) -> Signal:
    """The signal A r[t] - r[t+1], under which the plant's state is its error x - r from a path r.

    The cost is then that of the error and of the whole input, and the plant's `x0` is the first error.

    Args:
        plant: the linear plant that is to follow.
        path: r, with one number for each state: a signal, a function (t, params), or an array (T + 1, dx).

    Returns:
        A signal for a `DrivenPlant` of that plant.

    Example:
        >>> plant = jl.Plant(0.5, 1)
        >>> jl.DrivenPlant(plant, jl.signals.reference(plant, [0, 2, 2])).signal_over(2).ravel().tolist()
        [-2.0, -1.0]
    """
    if not isinstance(plant, Plant):
        raise ValueError(
            "reference needs a linear Plant that does not change, since only then does the error follow the plant's "
            f"own dynamics. This is of type {type(plant).__name__}. Of a DrivenPlant, pass the plant within."
        )
    return Following(plant.A, as_signal("path", path))
