"""Makes the dynamics of a `NonlinearPlant` from a differential equation, or about an operating point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node

Dynamics = Callable[[Array, Array, Any], Any]  # of x, u and the parameters


class RungeKutta(Node):
    """The dynamics that `runge_kutta` returns. As a pytree, it lets the period be traced."""

    def __init__(self, rates: Dynamics, period: Any, substeps: int, order: int) -> None:
        self.rates, self.period, self.substeps, self.order = rates, period, substeps, order

    def _static(self) -> tuple[str, ...]:
        return "substeps", "order"

    def __call__(self, x: Array, u: Array, params: Any) -> Array:
        h = self.period / self.substeps

        def slope(x: Array) -> Array:
            if (found := jnp.asarray(self.rates(x, u, params), float)).shape != x.shape:
                raise ValueError(f"rates must return dx/dt, of shape {x.shape}, but returns {found.shape}.")
            return found

        def substep(_: Any, x: Array) -> Array:
            first = slope(x)
            if self.order == 1:
                return x + h * first
            second = slope(x + h / 2 * first)
            third = slope(x + h / 2 * second)
            return x + h / 6 * (first + 2 * (second + third) + slope(x + h * third))

        return substep(0, x) if self.substeps == 1 else lax.fori_loop(0, self.substeps, substep, x)


def runge_kutta(rates: Dynamics, period: float, substeps: int = 1, order: int = 4) -> Dynamics:
    """The dynamics of dx/dt = rates(x, u, params), with the input held over each period.

    Args:
        rates: a JAX function that returns dx/dt.
        period: the time between samples.
        substeps: how many steps of the integrator make one period.
        order: 4 for the classical method, or 1 for Euler's.

    Returns:
        A function (x, u, params) of the next state, for `NonlinearPlant`.

    Example:
        >>> decay = jl.runge_kutta(lambda x, u, rate: u - rate * x, period=1, substeps=10)
        >>> round(float(decay(jnp.ones(1), jnp.zeros(1), 1.0)[0]), 4)
        0.3679
    """
    if not callable(rates):
        raise ValueError("rates must be a function, rates(x, u, params).")
    if _checks.integer("order", order) not in (1, 4):
        raise ValueError(f"order must be 4, or 1 for Euler's method, but is {order}.")
    period = _checks.number("period", period, positive=True)
    return RungeKutta(rates, period, _checks.integer("substeps", substeps, 1, 10**4), int(order))


class Around(Node):
    """The dynamics that `around` returns. As a pytree, it lets the operating point be traced."""

    def __init__(self, dynamics: Dynamics, x: Any, u: Any) -> None:
        self.dynamics, self.x, self.u = dynamics, x, u

    def __call__(self, x: Array, u: Array, params: Any) -> Array:
        if (self.x.shape, self.u.shape) != (x.shape, u.shape):
            raise ValueError(f"The operating point has (dx, du) = {len(self.x), len(self.u)}, not {len(x), len(u)}.")
        return jnp.asarray(self.dynamics(self.x + x, self.u + u, params), float) - self.x


class Delayed(Node):
    """The dynamics of the state [x; u[t - steps]; ...; u[t - 1]]."""

    def __init__(self, dynamics: Dynamics, steps: int) -> None:
        self.dynamics, self.steps = dynamics, steps

    def _static(self) -> tuple[str, ...]:
        return ("steps",)

    def __call__(self, state: Array, u: Array, params: Any) -> Array:
        x, queue = jnp.split(jnp.concatenate([state, u]), [len(state) - self.steps * len(u)])
        return jnp.concatenate([jnp.asarray(self.dynamics(x, queue[: len(u)], params), float), queue[len(u) :]])


def around(dynamics: Dynamics, x: ArrayLike, u: ArrayLike) -> Dynamics:
    """Measure the state and the input from an equilibrium, so that it moves to 0.

    The cost, `x0`, `input_limit` and the results then all refer to these deviations.

    Args:
        dynamics: a JAX function (x, u, params) that returns the next state.
        x, u: the equilibrium.

    Returns:
        A function (x, u, params) of the next deviation, for `NonlinearPlant`.

    Example:
        >>> tank = jl.around(lambda x, u, _: x + u - jnp.sqrt(x), x=[4], u=[2])
        >>> tank(jnp.zeros(1), jnp.zeros(1), None).tolist()
        [0.0]
    """
    if not callable(dynamics):
        raise ValueError("dynamics must be a function, dynamics(x, u, params).")
    return Around(dynamics, _checks.array("x", x).ravel(), _checks.array("u", u).ravel())
