"""Forty-four plants in SI units, for studies of learners that must cope with whatever they are given.

There are 22 machines, each built twice with its constants drawn within a factor of 1.4. Their noise, their start and
their first gain take turns. A learner's constants may be tuned on the first half of the machines only.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

import jaxlqr as jl

Vary = Callable[..., np.ndarray]  # draws constants near these


class Machine(NamedTuple):
    """dx/dt = rates x + drive u, and disturbances."""

    rates: ArrayLike
    drive: ArrayLike
    period: float
    states: list[float]  # the largest that are tolerated, which set Q by Bryson's rule
    inputs: list[float]  # likewise for R
    shaken: int  # the state that a single disturbance acts on


def ball_and_beam(vary: Vary) -> Machine:
    roll, tilt, drag, motor = vary(7, 54, 5, 50)
    rates = [[0, 1, 0, 0], [0, 0, -roll, 0], [0, 0, 0, 1], [-tilt, 0, 0, -drag]]
    return Machine(rates, [0, 0, 0, motor], 0.02, [0.1, 1, 0.2, 3], [1], 3)


def satellite(vary: Vary) -> Machine:
    return Machine([[0, 1], [0, 0]], [0, 1 / vary(40)[0]], 0.5, [1e-3, 1e-3], [5e-3], 1)


def flexible_drive(vary: Vary) -> Machine:
    ohms, henries, torque, rotor, load, shaft = vary(2, 5e-3, 0.05, 2e-5, 1e-4, 0.4)
    rates = [
        [-ohms / henries, 0, -torque / henries, 0],
        [0, 0, 1, -1],
        [torque / rotor, -shaft / rotor, -0.5, 0],
        [0, shaft / load, 0, -0.2],
    ]
    return Machine(rates, [1 / henries, 0, 0, 0], 2e-3, [3, 0.1, 30, 1], [4], 3)


def quadrotor(vary: Vary) -> Machine:
    rates, drive = np.eye(12, k=6), np.zeros((12, 4))
    rates[[6, 7], [4, 3]], drive[8:] = (9.81, -9.81), np.diag(1 / vary(0.033, 1.4e-5, 1.4e-5, 2.2e-5))
    return Machine(rates, drive, 0.01, 3 * [0.1] + 3 * [0.2] + 3 * [1] + 3 * [2], [0.1, 1e-3, 1e-3, 1e-3], 6)


def heated_rooms(vary: Vary) -> Machine:
    capacities, (outer, first, second) = vary(2e5, 5e5, 3e5), vary(60, 100, 80)
    walls = np.array(
        [[outer + first, -first, 0], [-first, outer + first + second, -second], [0, -second, outer + second]]
    )
    return Machine(-walls / capacities[:, None], np.diag(1 / capacities)[:, ::2], 120, [1, 0.5, 1], [1e3, 700], 1)


def hot_plate(vary: Vary) -> Machine:
    """Its heater costs next to nothing."""
    capacity, loss = vary(50, 2)
    return Machine([[-loss / capacity]], [1 / capacity], 1, [0.1], [1e4], 0)


def reactor(vary: Vary) -> Machine:
    """Exothermic: the concentration and the temperature; the coolant's temperature."""
    reaction, heating, release, growth, cooling = vary(0.033, 0.6, 3.5e-3, 0.073, 0.035)
    return Machine([[-reaction, -heating], [release, growth]], [0, cooling], 2, [50, 2], [5], 0)


def buck_converter(vary: Vary) -> Machine:
    henries, farads, ohms, volts = vary(1e-4, 2.2e-4, 10, 24)
    rates = [[-0.05 / henries, -1 / henries], [1 / farads, -1 / ohms / farads]]
    return Machine(rates, [volts / henries, 0], 2e-5, [2, 0.05], [0.3], 1)


def grid_frequency(vary: Vary) -> Machine:
    inertia, turbine, governor = vary(4e8, 0.5, 0.08)
    rates = [[-0.1, 1 / inertia, 0], [0, -1 / turbine, 1 / turbine], [0, 0, -1 / governor]]
    return Machine(rates, [0, 0, 1 / governor], 0.25, [0.05, 5e7, 5e7], [5e7], 0)


def four_tanks(vary: Vary) -> Machine:
    drains, area = 1 / vary(63, 91, 39, 56), vary(3e-3)[0]
    rates = np.diag(-drains) + np.diag(drains[2:], 2)
    drive = np.array([[0.4, 0], [0, 0.35], [0, 0.65], [0.6, 0]]) / area
    return Machine(rates, drive, 3, [0.01, 0.01, 0.05, 0.05], [5e-6, 5e-6], 2)


def hydraulic_servo(vary: Vary) -> Machine:
    area, mass, stiffness, flow = vary(1e-3, 50, 4e12, 5e-4)
    rates = [[0, 1, 0], [0, -20, area / mass], [0, -stiffness * area, -30]]
    return Machine(rates, [0, 0, stiffness * flow], 2e-3, [1e-3, 0.2, 5e6], [0.5], 1)


def pendulum(vary: Vary) -> Machine:
    mass, length = vary(0.3, 0.4)
    return Machine([[0, 1], [9.81 / length, -0.1]], [0, 1 / mass / length**2], 0.01, [0.05, 1], [0.5], 1)


def levitation(vary: Vary) -> Machine:
    gap, amperes, ohms, henries = vary(0.01, 0.8, 10, 0.04)
    rates = [[0, 1, 0], [19.6 / gap, 0, -19.6 / amperes], [0, 0, -ohms / henries]]
    return Machine(rates, [0, 0, 1 / henries], 1e-3, [5e-4, 0.1, 0.5], [5], 1)


def crane(vary: Vary) -> Machine:
    trolley, load, rope = vary(1e3, 2e3, 10)
    rates = [
        [0, 1, 0, 0],
        [0, -0.1, 9.81 * load / trolley, 0],
        [0, 0, 0, 1],
        [0, 0.1 / rope, -9.81 * (1 + load / trolley) / rope, 0],
    ]
    return Machine(rates, [0, 1 / trolley, 0, -1 / trolley / rope], 0.2, [0.3, 1, 0.03, 0.1], [2e3], 3)


def suspension(vary: Vary) -> Machine:
    body, wheel, spring, tyre, damper = vary(300, 40, 1.6e4, 1.9e5, 500)
    force = np.array([-spring, -damper, 0, damper])
    rates = [[0, 1, 0, -1], force / body, [0, 0, 0, 1], (-force - [0, 0, tyre, 0]) / wheel]
    return Machine(rates, [0, 1 / body, 0, -1 / wheel], 0.01, [0.05, 0.05, 0.01, 1], [1e3], 2)


def mass_chain(vary: Vary) -> Machine:
    mass, spring = vary(1, 100)
    coupling, rates = (np.diag([2, 2, 1]) - np.eye(3, k=1) - np.eye(3, k=-1)) / mass, np.eye(6, k=3)
    rates[3:] = -np.hstack([spring * coupling, coupling / 2])
    return Machine(rates, np.eye(6)[:, 3::2] / mass, 0.01, 3 * [0.01] + 3 * [0.1], [1, 1], 4)


def ship(vary: Vary) -> Machine:
    speed, lag, turning = vary(6, 25, 0.08)
    rates = [[0, speed, 0, 0], [0, 0, 1, 0], [0, 0, -1 / lag, turning / lag], [0, 0, 0, -0.05]]
    return Machine(rates, [0, 0, 0, 1], 1, [10, 0.3, 0.1, 1], [0.07], 2)


def furnace(vary: Vary) -> Machine:
    """The element, the charge, and a quick thermocouple."""
    element, charge, contact, loss, lag = vary(2e3, 6e4, 80, 40, 1)
    rates = [
        [-contact / element, contact / element, 0],
        [contact / charge, -(contact + loss) / charge, 0],
        [0, 1 / lag, -1 / lag],
    ]
    return Machine(rates, [1 / element, 0, 0], 30, [100, 1, 1], [5e3], 1)


def servo_motor(vary: Vary) -> Machine:
    ohms, henries, torque, rotor = vary(4, 3e-5, 0.03, 3e-6)
    rates = [[0, 1, 0], [0, -1, torque / rotor], [0, -torque / henries, -ohms / henries]]
    return Machine(rates, [0, 0, 1 / henries], 1e-3, [0.01, 10, 2], [12], 1)


def constant_power_bus(vary: Vary) -> Machine:
    """A load that draws more current as the voltage falls."""
    henries, farads, conductance = vary(5e-3, 1e-3, 0.1)
    rates = [[-0.1 / henries, -1 / henries], [1 / farads, conductance / farads]]
    return Machine(rates, [1 / henries, 0], 2e-4, [10, 2], [20], 1)


def surge_tank(vary: Vary) -> Machine:
    area, drain = vary(3, 1 / 1500)
    return Machine([[-drain]], [1 / area], 10, [0.2], [2e-3], 0)


def compressor(vary: Vary) -> Machine:
    """In surge: the mass flow and the plenum's pressure; a bleed valve's flow."""
    duct, plenum, slope, throttle = vary(2e-3, 4e6, 3e4, 2e-6)
    return Machine([[duct * slope, -duct], [plenum, -plenum * throttle]], [0, -plenum], 2e-3, [0.05, 2e3], [0.03], 0)


TUNING = (
    *(ball_and_beam, satellite, flexible_drive, quadrotor, heated_rooms, hot_plate, reactor, buck_converter),
    *(grid_frequency, four_tanks, hydraulic_servo),
)
HELD_OUT = (
    *(pendulum, levitation, crane, suspension, mass_chain, ship, furnace, servo_motor, constant_power_bus),
    *(surge_tank, compressor),
)
NOISES = ("all states", "one state", "the inputs")
FIRST_GAINS = ("optimal", "poor", "wrong model", "none")  # where no control is unstable, it is poor instead


def sampled(machine: Machine, noise: str) -> jl.Plant:
    """The input is held over each period, and so are the disturbances."""
    dx, states, inputs = len(machine.states), np.array(machine.states, float), np.array(machine.inputs, float)
    rates = np.array(machine.rates, float) * states / states[:, None]  # in even units, for the exponential's sake
    held = scipy.linalg.expm(machine.period * np.block([[rates, np.eye(dx)], [np.zeros((dx, 2 * dx))]]))[:dx]
    A, pushed = (states[:, None] * part / states for part in (held[:, :dx], held[:, dx:]))
    B = pushed @ np.reshape(machine.drive, (dx, -1))
    shakes = pushed * states / machine.period / 100
    root = {"all states": shakes, "one state": shakes[:, [machine.shaken]], "the inputs": B * inputs / 10}[noise]
    return jl.Plant(A, B, np.diag(states**-2), np.diag(inputs**-2), root @ root.T)


class Case(NamedTuple):
    plant: jl.Plant
    K0: np.ndarray
    about: str


@functools.cache
def case(name: str, draw: int = 0) -> Case:
    """One of `names()`. Another `draw` has other constants, and pairs the machines with other noises and gains."""
    make, number = (*TUNING, *HELD_OUT)[names().index(name) // 2], names().index(name) + 101 * draw
    rng = np.random.default_rng(number)
    noise, first_gain, off_centre = NOISES[number % 3], FIRST_GAINS[(number + number // 4) % 4], number % 5 in (0, 3)

    def drawn() -> Machine:
        return make(lambda *usual: np.array(usual) * 1.4 ** rng.uniform(-1, 1, len(usual)))

    plant = sampled(machine := drawn(), noise)
    if off_centre:
        plant = plant.replace(x0=2 * np.array(machine.states) * (np.arange(plant.dx) == 0))
    K0 = plant.K if first_gain == "optimal" else np.zeros_like(plant.K)
    if first_gain == "wrong model":
        K0 = next(K for K in (sampled(drawn(), noise).K for _ in range(100)) if plant.cost(K) < np.inf)
    elif first_gain == "poor" or abs(np.linalg.eigvals(plant.A + plant.B @ K0)).max() > 1 - 1e-9:
        first_gain, K0 = "poor", plant.replace(R=300 * plant.R).K
    return Case(plant, K0, f"noise on {noise}, K0 {first_gain}" + ", off centre" * off_centre)


def names(machines: tuple[Callable[[Vary], Machine], ...] = (*TUNING, *HELD_OUT)) -> list[str]:
    return [f"{make.__name__}_{copy}" for make in machines for copy in (1, 2)]
