"""Benchmark plants, with a stabilising first gain for each, and the paper's cart-pole bases."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.model.basis import Basis
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.dynamics import runge_kutta
from jaxlqr.model.nonlinear import NonlinearPlant
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant
from jaxlqr.model.sampling import sampled

__all__ = [
    "boeing747",
    "cartpole",
    "cartpole_basis",
    "cartpole_outputs",
    "double_integrator",
    "initial_gain",
    "integrator_chain",
    "laplacian",
    "large_transient",
    "rohrs",
    "true_cartpole",
    "two_masses",
    "uav",
    "uncontrollable",
    "wang_janson",
    "windy_drone",
    "windy_pendulum",
]

CARTPOLE_BASES = ("full", "scale", "lumped", "extended")
_STEP = 0.25


def cartpole(cart_mass: float = 1.0, pole_mass: float = 1.0, length: float = 1.0) -> Plant:
    """The paper's linearised cart-pole: unit gravity, Euler steps of 0.25, and a noise covariance of 0.01 I.

    Args:
        cart_mass, pole_mass, length: its parameters, which may be traced.

    Returns:
        A `Plant` whose state is the position, its rate, the angle and its rate.

    Example:
        >>> round(jl.plants.cartpole().optimal_cost, 2)
        5.26
    """
    M = _checks.number("cart_mass", cart_mass, positive=True)
    m = _checks.number("pole_mass", pole_mass)
    length = _checks.number("length", length, positive=True)
    xp = namespace(M, m, length)
    rates = xp.array([[0, 1, 0, 0], [0, 0, -m / M, 0], [0, 0, 0, 1], [0, 0, (M + m) / (M * length), 0]])
    return Plant(np.eye(4) + _STEP * rates, _STEP * xp.array([0, 1 / M, 0, -1 / (M * length)]), noise_cov=0.01)


def true_cartpole(
    cart_mass: float = 1.0, pole_mass: float = 1.0, length: float = 1.0, substeps: int = 0
) -> NonlinearPlant:
    """The cart-pole with its sines and cosines: a point mass on a light pole, with the angle measured from upright.

    The paper's noise topples it, so lower `noise_cov` with `replace`.

    Args:
        cart_mass, pole_mass, length: as for `plants.cartpole`.
        substeps: with 0 it takes one Euler step, so that its linearisation is `plants.cartpole`. Otherwise it takes so
            many Runge-Kutta steps in each period.

    Returns:
        A `NonlinearPlant`.

    Example:
        >>> round(jl.plants.true_cartpole().replace(noise_cov=1e-5).optimal_cost, 4)
        0.0053
    """
    params = {
        "cart_mass": _checks.number("cart_mass", cart_mass, positive=True),
        "pole_mass": _checks.number("pole_mass", pole_mass),
        "length": _checks.number("length", length, positive=True),
    }
    substeps = _checks.integer("substeps", substeps, 0)
    dynamics = runge_kutta(_cartpole_rates, _STEP, max(substeps, 1), 4 if substeps else 1)
    return NonlinearPlant(dynamics, 4, 1, noise_cov=0.01, params=params)


def _cartpole_rates(x: Array, u: Array, params: dict[str, Array]) -> Array:
    M, m, length = params["cart_mass"], params["pole_mass"], params["length"]
    sin, cos = jnp.sin(x[2]), jnp.cos(x[2])
    acceleration = (u[0] + m * sin * (length * x[3] ** 2 - cos)) / (M + m * sin**2)
    return jnp.stack([x[1], acceleration, x[3], (sin - acceleration * cos) / length])


def windy_pendulum(wind: ArrayLike = (0, 0)) -> DisturbedPlant:
    """The pendulum of Shi et al. (2021), of 1 kg on 0.5 m, held upright in a wind.

    Gravity, drag and damping make up the force. The Euler steps of 0.05 s, the costs and the noise are our own.

    Args:
        wind: its two components.

    Returns:
        A `DisturbedPlant` whose state is the angle from upright and its rate.

    Example:
        >>> plant = jl.plants.windy_pendulum(wind=[2, 0])
        >>> plant.force(jnp.zeros(2), plant.params).round(3).tolist()
        [1.0]
    """
    plant = Plant([[1.0, 0.05], [0.0, 1.0]], [0, 0.05 / 0.5**2], np.diag([25, 1]), 1, np.diag([0.0025, 0.25]))
    return DisturbedPlant(plant, _torque_in_wind, _checks.vector("wind", wind, 2))


def _torque_in_wind(x: Array, wind: Array) -> Array:
    (angle, rate), length = x, 0.5
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    along, across = wind[0] * cos + wind[1] * sin - length * rate, wind[1] * cos - wind[0] * sin  # the air's speed
    return jnp.stack([9.81 * length * sin + 0.5 * length * _speed(along, across) * along - rate])


def windy_drone(wind: ArrayLike = (0, 0)) -> DisturbedPlant:
    """A point mass that hovers in a vertical plane, with quadratic drag from a wind that grows with height.

    Args:
        wind: its horizontal and vertical components.

    Returns:
        A `DisturbedPlant`. The state is the horizontal position and speed, and then the vertical ones. The inputs are
        the two accelerations.

    Example:
        >>> plant = jl.plants.windy_drone(wind=[2, 0])
        >>> plant.dx, plant.du
        (4, 2)
    """
    A, B = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.kron(np.eye(2), [[0.005], [0.1]])
    plant = Plant(A, B, np.diag([10, 1, 10, 1]), 1, np.diag([1e-4, 0.04, 1e-4, 0.04]))
    return DisturbedPlant(plant, _drag_in_wind, _checks.vector("wind", wind, 2))


def _drag_in_wind(x: Array, wind: Array) -> Array:
    air = wind * (1 + 0.5 * jnp.tanh(x[2])) - x[1::2]
    return 0.3 * _speed(air[0], air[1]) * air


def _speed(a: Array, b: Array) -> Array:
    return jnp.sqrt(a * a + b * b + 1e-30)  # which has a derivative in still air


def laplacian() -> Plant:
    """The marginally unstable chain of Dean et al. (2018).

    Returns:
        A `Plant` with 3 states and 3 inputs.

    Example:
        >>> round(jl.plants.laplacian().optimal_cost, 1)
        32.8
    """
    return Plant([[1.01, 0.01, 0], [0.01, 1.01, 0.01], [0, 0.01, 1.01]], np.eye(3), Q=10)


def boeing747() -> Plant:
    """Longitudinal flight of a Boeing 747, as in Kargin et al. (2022).

    Returns:
        A `Plant` with 4 states and 2 inputs.

    Example:
        >>> round(jl.plants.boeing747().optimal_cost, 1)
        33.2
    """
    A = [[0.99, 0.03, -0.02, -0.32], [0.01, 0.47, 4.7, 0], [0.02, -0.06, 0.4, 0], [0.01, -0.04, 0.72, 0.99]]
    return Plant(A, [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]])


def uav() -> Plant:
    """A point mass in the plane: two double integrators.

    Returns:
        A `Plant` with 4 states and 2 inputs.

    Example:
        >>> round(jl.plants.uav().optimal_cost, 1)
        16.2
    """
    A, B = np.kron(np.eye(2), [[1, 0.5], [0, 1]]), np.kron(np.eye(2), [[0.125], [0.5]])
    return Plant(A, B, Q=np.diag([1, 0.1, 2, 0.2]))


def uncontrollable() -> Plant:
    """A plant that can be stabilised although no input reaches its third state.

    Returns:
        A `Plant` with 3 states and 2 inputs.

    Example:
        >>> round(jl.plants.uncontrollable().optimal_cost, 1)
        11.4
    """
    return Plant([[-2, 0, 1.1], [1.5, 0.9, 1.3], [0, 0, 0.5]], [[1, 0], [0, 1], [0, 0]])


def large_transient() -> Plant:
    """The plant of Dean et al. (2018) that is unstable, and far from normal.

    Returns:
        A `Plant` with 3 states and 3 inputs.

    Example:
        >>> jl.plants.large_transient().A.tolist()
        [[2.0, 0.0, 0.0], [4.0, 2.0, 0.0], [0.0, 4.0, 2.0]]
    """
    return Plant(2 * np.eye(3) + 4 * np.eye(3, k=-1), np.eye(3), Q=10)


def wang_janson() -> Plant:
    """Wang and Janson's stable plant, whose K0 is 0.

    Returns:
        A `Plant` with 2 states and 1 input.

    Example:
        >>> jl.plants.wang_janson().model.tolist()
        [[0.8, 0.1, 0.0], [0.0, 0.8, 1.0]]
    """
    return Plant([[0.8, 0.1], [0, 0.8]], [[0], [1]])


def integrator_chain(states: int = 4, inputs: int = 1) -> Plant:
    """Integrators in a row, sampled with a period of 0.1. Q falls from 10 to 0.1 along the row.

    Args:
        states: the number of integrators, from 2 to 20.
        inputs: so many of the last ones have an input each, up to 4.

    Returns:
        A `Plant`.

    Example:
        >>> jl.plants.integrator_chain(states=2).model.round(6).tolist()
        [[1.0, 0.1, 0.005], [0.0, 1.0, 0.1]]
    """
    dx = _checks.integer("states", states, 2, 20)
    du = _checks.integer("inputs", inputs, 1, min(dx, 4))
    rates = np.block([[np.eye(dx, k=1), np.eye(dx)[:, dx - du :]], [np.zeros((du, dx + du))]])
    held = scipy.linalg.expm(0.1 * rates)[:dx]
    return Plant(held[:, :dx], held[:, dx:], np.diag(np.geomspace(10, 0.1, dx)), 0.1)


def cartpole_outputs(cart_mass: float = 1.0, pole_mass: float = 1.0, length: float = 1.0) -> OutputPlant:
    """The paper's cart-pole, of which only the position and the angle are measured, with a variance of 0.01.

    Args:
        cart_mass, pole_mass, length: as for `plants.cartpole`.

    Returns:
        An `OutputPlant` with 4 states, 1 input and 2 outputs.

    Example:
        >>> round(jl.plants.cartpole_outputs().optimal_cost, 4)
        12.8226
    """
    plant = cartpole(cart_mass, pole_mass, length)
    return OutputPlant(plant.A, plant.B, np.eye(4)[::2], noise_cov=0.01, sensor_cov=0.01)


def two_masses(stiffness: float = 1.0, mass: float = 1.0, damping: float = 0.1) -> OutputPlant:
    """A wall, a spring, a unit mass that is pushed, a second spring, and a mass whose position is measured.

    The input is held for 0.5. It is stable, but rings.

    Args:
        stiffness, mass: of the second spring and the second mass. Like the damping, they may be traced.
        damping: of each mass.

    Returns:
        An `OutputPlant` with 4 states, 1 input and 1 output.

    Example:
        >>> round(jl.plants.two_masses().optimal_cost, 6)
        0.137406
    """
    k, m = _checks.number("stiffness", stiffness, positive=True), _checks.number("mass", mass, positive=True)
    c = _checks.number("damping", damping)
    rates = namespace(k, m, c).array([[0, 1, 0, 0], [-1 - k, -c, k, 0], [0, 0, 0, 1], [k / m, 0, -k / m, -c / m]])
    A, B, _ = sampled(rates, np.eye(4, 1, -1), np.zeros((4, 4)), 0.5)
    return OutputPlant(A, B, [0, 0, 1, 0], R=0.1, noise_cov=0.01, sensor_cov=0.01)


def rohrs() -> OutputPlant:
    """The plant of Rohrs, Valavani, Athans and Stein (1985): 2 / (s + 1), behind a fast pair of poles.

    The input is held for 0.05. A model with too few lags leaves the fast poles out.

    Returns:
        An `OutputPlant` with 3 states, 1 input and 1 output.

    Example:
        >>> round(jl.plants.rohrs().optimal_cost, 6)
        0.02363
    """
    rates = np.array([[-1.0, 2, 0], [0, 0, 1], [0, -229, -30]])
    A, B, _ = sampled(rates, 229 * np.eye(3, 1, -2), np.zeros((3, 3)), 0.05)
    return OutputPlant(A, B, [1, 0, 0], R=0.001, noise_cov=np.diag([0.01, 0, 0]), sensor_cov=0.001)


def double_integrator() -> OutputPlant:
    """A double integrator whose position is measured. All costs and covariances are the identity.

    Returns:
        An `OutputPlant` with 2 states, 1 input and 1 output.

    Example:
        >>> round(jl.plants.double_integrator().optimal_cost, 4)
        23.1157
    """
    return OutputPlant([[1, 1], [0, 1]], [0, 1], [1, 0])


BENCHMARKS: dict[str, Callable[..., Plant]] = {
    make.__name__: make for make in (cartpole, laplacian, boeing747, uav, uncontrollable)
}
NAMED = BENCHMARKS | {make.__name__: make for make in (large_transient, wang_janson, integrator_chain)}
NONLINEAR: dict[str, Callable[..., Any]] = {"true_cartpole": true_cartpole}
WITH_OUTPUTS: dict[str, Callable[..., OutputPlant]] = {
    make.__name__: make for make in (cartpole_outputs, two_masses, rohrs, double_integrator)
}


def initial_gain(name: str, **sizes: int) -> np.ndarray:
    """A stabilising, suboptimal K0 for a benchmark plant.

    For "cartpole" and "wang_janson" it is their papers'. For the others it is the LQR gain with inputs 100 times as
    costly.

    Args:
        name: that of the plant's function, such as "cartpole".
        sizes: `states` and `inputs`, for "integrator_chain".

    Returns:
        The gain, for u = K0 x.

    Example:
        >>> jl.plants.initial_gain("cartpole").tolist()
        [[0.37, 1.64, 4.49, 3.89]]
    """
    if sizes and name != "integrator_chain":
        raise ValueError(f'{min(sizes)} belongs to "integrator_chain" only.')
    if _checks.choice("name", name, NAMED) in ("cartpole", "wang_janson"):
        return np.array([[0.37, 1.64, 4.49, 3.89]]) if name == "cartpole" else np.zeros((1, 2))
    plant = NAMED[name](**sizes)
    return np.array(plant.replace(R=100 * plant.R).K)


def cartpole_basis(name: str = "lumped") -> Basis:
    """One of the four bases of the paper's Figure 1, each of which contains the true cart-pole.

    Args:
        name: "full" knows nothing. "scale" knows A up to a factor, and not B. "lumped" has the part that no parameter
            touches, and then the four entries that depend on the masses and the length. "extended" is "lumped" with one
            more direction, which the optimal gain does not excite.

    Returns:
        The `Basis`.

    Example:
        >>> [jl.plants.cartpole_basis(name).dim for name in ("full", "scale", "lumped", "extended")]
        [20, 5, 5, 6]
    """
    if _checks.choice("name", name, CARTPOLE_BASES) == "full":
        return Basis.full(4, 1)
    if name == "scale":
        return Basis.known_up_to_scale(cartpole().A, du=1)
    matrices = np.zeros((6, 4, 5))
    matrices[0, :, :4] = np.eye(4)
    matrices[0, [0, 2], [1, 3]] = _STEP
    matrices[[1, 2, 3, 4], [1, 3, 1, 3], [2, 2, 4, 4]] = 1
    if name == "lumped":
        return Basis.from_matrices(matrices[:5])
    matrices[5, 0] = [*-cartpole().K[0], 1]
    return Basis.from_matrices(matrices)
