"""A plant on which a signal acts that depends on the time alone."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Rows
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced
from jaxlqr.compiling.stamps import one_call
from jaxlqr.model.changing import ChangingPlant, Fixed
from jaxlqr.model.functions import TIME, Applied, checked_params, result_shape, values_at
from jaxlqr.model.plant import FrozenPlant, Plant
from jaxlqr.model.signals import CONSTANT_HINT, BuiltIn, Following, Padded, Signal, as_signal, name_of, steps_in


class DrivenPlant(FrozenPlant):
    """A plant whose next state also gets signal(t, params), with t from 0. The learner is not told the signal.

    Regret up to a time T is against the best controller that knows the signal up to then: the cost, less T J*, less
    what that controller pays from x0 without noise. For a nonlinear plant that is found on the linearisation.
    That controller also minds the state in which it ends, so regret may be negative by an amount that does not grow.
    `excess_cost` is that of the gain alone, as if there were no signal.

    Args:
        plant: of any kind. If it is driven already, the signals add up.
        signal: one from `jaxlqr.signals`; or a JAX function of the whole number t and the parameters, which returns
            (dx,); or a recording (T, dx), which must last as long as the run.
        params: any pytree of numbers. It is traced, so changing it compiles nothing, and gradients reach it.

    Example:
        >>> loaded = jl.DrivenPlant(jl.Plant(1, 1, noise_cov=0), lambda t, load: jnp.ones(1) * load, params=2.0)
        >>> jl.simulate(loaded, jl.FixedGain(-0.5), seeds=1, horizon=3, trajectory=True).states.ravel().tolist()
        [0.0, 2.0, 3.0, 3.5]
    """

    plant: Any
    signal: Signal
    params: Any
    _called, _arguments = "A DrivenPlant", ("plant", "params", "signal")

    def __init__(
        self, plant: Fixed | ChangingPlant | DrivenPlant, signal: Signal | ArrayLike, params: Any = None
    ) -> None:
        if not isinstance(plant, Fixed | ChangingPlant | DrivenPlant):
            raise ValueError(f"plant must be a jaxlqr.Plant, or another kind, but is of type {type(plant).__name__}.")
        signal, params = as_signal("signal", signal), checked_params(params)
        if params is not None and isinstance(signal, BuiltIn) and not isinstance(signal, Following | Padded):
            raise ValueError("This signal holds its own numbers, and takes no params.")
        if isinstance(signal, Following) and not _is_for(signal, undriven(plant)):
            raise ValueError("This reference was made for another plant. Make one for this, with signals.reference.")
        with one_call():
            shape = result_shape("signal", signal, params, t=TIME)
        if shape != (plant.dx,):
            raise ValueError(
                f"signal must give one number for each state at each time, of shape ({plant.dx},), but gives {shape}."
                + CONSTANT_HINT
            )
        vars(self).update(plant=plant, signal=signal, params=params)

    def _static(self) -> tuple[str, ...]:
        return () if isinstance(self.signal, Node) else ("signal",)

    def replace(self, **changes: Any) -> Self:
        """Copy the plant, with changes.

        Args:
            changes: new values for the last `signal` and its `params`, or for the `plant` that it drives, which holds
                any earlier signals. Other names go to that plant's own `replace`.

        Returns:
            The new `DrivenPlant`.

        Example:
            >>> jl.DrivenPlant(jl.Plant(1, 1), jl.signals.step(1)).replace(signal=[7, 8]).signal_over(2).tolist()
            [[7.0], [8.0]]
        """
        plant, signal, params = (changes.pop(name, getattr(self, name)) for name in ("plant", "signal", "params"))
        if changes and isinstance(plant, ChangingPlant):
            raise ValueError(f"A ChangingPlant has no {min(changes)} to replace. Build another, and pass it as plant.")
        return type(self)(plant.replace(**changes) if changes else plant, signal, params)

    def delayed(self, steps: int) -> Self:
        """Make the input act some steps late, as `Plant.delayed` does. The signal acts as before.

        Args:
            steps: the delay.

        Returns:
            A `DrivenPlant` of the delayed plant.

        Example:
            >>> jl.DrivenPlant(jl.Plant(1, 1), jl.signals.step(3)).delayed(1).signal_over(1).tolist()
            [[3.0, 0.0]]
        """
        late = self.plant.delayed(steps)
        return type(self)(late, Padded(self.signal, late.dx - self.dx), self.params)

    @one_call()
    def signal_over(self, steps: int) -> np.ndarray:
        """Evaluate all that drives the plant.

        Args:
            steps: for t from 0 to one less than this.

        Returns:
            An array (steps, dx).

        Example:
            >>> jl.DrivenPlant(jl.DrivenPlant(jl.Plant(1, 1), [1, 2]), jl.signals.step(10)).signal_over(2).tolist()
            [[11.0], [12.0]]
        """
        _checks.concrete("The plant", self)
        check_lasts(self, steps := _checks.integer("steps", steps))
        _checks.fits_in_memory("The signal", 24 * steps * self.dx, "Ask for fewer steps.")
        return np.sum([values_at(signal, np.arange(steps)) for signal in signals_of(self)], axis=0)

    dx = property(lambda self: self.plant.dx)
    du = property(lambda self: self.plant.du)
    Q = property(lambda self: self.plant.Q)
    R = property(lambda self: self.plant.R)
    noise = property(lambda self: self.plant.noise)

    def _describe(self) -> tuple[str, Rows]:
        title, rows = self.plant._describe()
        own = [("signal", name_of(self.signal)), *[("params", str(self.params))] * (self.params is not None)]
        return f"DrivenPlant, of a {title.removeprefix('DrivenPlant, of a ')}", [*own, *rows]


def _is_for(reference: Following, plant: Any) -> bool:
    return isinstance(plant, Plant) and (is_traced(reference.A, plant.A) or np.array_equal(reference.A, plant.A))


def undriven(plant: Any) -> Fixed | ChangingPlant:
    return undriven(plant.plant) if isinstance(plant, DrivenPlant) else plant


def signals_of(plant: Any) -> tuple[Applied, ...]:
    """All the signals that drive a plant of any kind, the innermost first."""
    return (*signals_of(plant.plant), Applied(plant.signal, plant.params)) if isinstance(plant, DrivenPlant) else ()


def check_lasts(plant: Any, steps: int) -> None:
    """Refuse a plant whose recorded signal is shorter than this."""
    for signal in signals_of(plant):
        if (recorded := steps_in(signal.function)) < steps:
            raise ValueError(
                f"The recorded signal lasts for {recorded:,} steps, but {steps:,} are needed. Pass horizon={recorded}, "
                "or a longer recording."
            )
