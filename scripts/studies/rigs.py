"""Plants in SI units, each with a first gain designed for a wrong model of it. The tests use them too."""

import numpy as np
import scipy.linalg

import jaxlqr as jl

Rig = tuple[jl.Plant, np.ndarray]


def sampled(rates: np.ndarray, drive: np.ndarray, period: float, **diagonals: list[float]) -> jl.Plant:
    """With the input held over each period."""
    dx, du = drive.shape
    held = scipy.linalg.expm(period * np.block([[rates, drive], [np.zeros((du, dx + du))]]))
    return jl.Plant(held[:dx, :dx], held[:dx, dx:], **{name: np.diag(d) for name, d in diagonals.items()})


def rescaled(plant: jl.Plant, states: np.ndarray, inputs: np.ndarray) -> jl.Plant:
    """The same plant, with the numbers of each state and input multiplied by these factors."""
    A, B, square = states[:, None] * plant.A / states, states[:, None] * plant.B / inputs, np.outer(states, states)
    return jl.Plant(A, B, plant.Q / square, plant.R / np.outer(inputs, inputs), plant.noise_cov * square)


def slow_integrator() -> Rig:
    return jl.Plant(1, 0.03), np.array([[-0.3]])


def mass_chain() -> Rig:
    """Three masses on springs from a wall, pushed at the first and the last."""

    def chain(mass: float, spring: float) -> jl.Plant:
        coupling = (np.diag([2, 2, 1]) - np.eye(3, k=1) - np.eye(3, k=-1)) / mass
        rates = np.eye(6, k=3)
        rates[3:] = -np.hstack([spring * coupling, coupling / 2])
        sizes = {"Q": 3 * [1e4] + 3 * [1e2], "R": [1.0, 1.0], "noise_cov": 3 * [1e-10] + 3 * [1e-6]}
        return sampled(rates, np.eye(6)[:, 3::2] / mass, 0.01, **sizes)

    return chain(1, 100), chain(1.3, 80).K


def quadrotor() -> Rig:
    """Of 33 g, at hover. Position, attitude and their rates; thrust and three torques."""

    def hovering(*inertias: float) -> jl.Plant:
        rates, drive = np.eye(12, k=6), np.zeros((12, 4))
        rates[[6, 7], [4, 3]], drive[8:] = (9.81, -9.81), np.diag(1 / np.array(inertias))
        costs = {"Q": 3 * [100] + 3 * [25] + 3 * [1] + 3 * [0.25], "R": [100, 1e6, 1e6, 1e6]}
        return sampled(rates, drive, 0.01, **costs, noise_cov=6 * [1e-8] + 6 * [1e-5])

    return hovering(0.033, 1.4e-5, 1.4e-5, 2.2e-5), hovering(0.045, 2e-5, 2e-5, 3e-5).K


def flexible_drive() -> Rig:
    """A motor that turns a load through a soft shaft. Current, twist, and the two speeds; a voltage."""

    def drive(load: float, shaft: float) -> jl.Plant:
        ohms, henries, torque, rotor = 2.0, 5e-3, 0.05, 2e-5
        rates = np.array(
            [
                [-ohms / henries, 0, -torque / henries, 0],
                [0, 0, 1, -1],
                [torque / rotor, -shaft / rotor, -0.5, 0],
                [0, shaft / load, 0, -0.2],
            ]
        )
        sizes = {"Q": [0.1, 100, 1e-3, 1], "R": [0.05], "noise_cov": [1e-5, 1e-9, 1e-2, 1e-3]}
        return sampled(rates, np.eye(4, 1) / henries, 2e-3, **sizes)

    return drive(1e-4, 0.4), drive(2e-4, 0.3).replace(R=0.5).K


def heated_rooms() -> Rig:
    """Three rooms in a row, in kelvin, with heaters in watts in the outer two. It starts with no control at all."""
    capacities, walls = np.array([2e5, 5e5, 3e5]), np.array([[160.0, -100, 0], [-100, 230, -80], [0, -80, 150]])
    sizes = {"Q": [1.0, 4, 1], "R": [1e-6, 2e-6], "noise_cov": [2e-3, 1e-3, 4e-3]}
    return sampled(-walls / capacities[:, None], np.diag(1 / capacities)[:, ::2], 120, **sizes), np.zeros((2, 3))


def ship() -> Rig:
    """Cross-track error, heading, yaw rate and the rudder's angle, sampled each second; the rudder's rate."""

    def steering(lag: float, turning: float) -> jl.Plant:
        rates = np.array([[0, 6.0, 0, 0], [0, 0, 1, 0], [0, 0, -1 / lag, turning / lag], [0, 0, 0, -0.05]])
        sizes = {"Q": [1e-2, 10, 100, 1], "R": [200.0], "noise_cov": [1e-2, 1e-6, 1e-7, 1e-6]}
        return sampled(rates, np.eye(4, 1, -3), 1.0, **sizes)

    return steering(25, 0.08), steering(18, 0.1).replace(R=1000).K
