"""A linear plant on which an unknown nonlinear force acts, where the input does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn, Self

from jax import Array

from jaxlqr import _checks
from jaxlqr._display import Rows
from jaxlqr._pytree import Node
from jaxlqr.compiling.stamps import one_call
from jaxlqr.model.functions import Applied, check_finite_at_0, checked_params, result_shape
from jaxlqr.model.plant import ARGUMENTS, FrozenPlant, Plant
from jaxlqr.model.responses import ForcedResponse


class DisturbedPlant(FrozenPlant):
    """x[t+1] = A x + B v + w, with v = u + force(x, params) and the cost x'Qx + v'Rv.

    One who knew the force would play u = K* x - force(x), and pay the plant's `optimal_cost`. Regret is measured
    against that. `excess_cost` is that of the gain alone, as if the force were cancelled.

    Args:
        plant: the linear part, with the costs and the noise.
        force: a JAX function of one state (dx,) and the parameters, which returns (du,). It need not be 0 at 0.
        params: any pytree of numbers. It is traced, so changing it compiles nothing, and gradients reach it.

    Example:
        >>> windy = jl.DisturbedPlant(jl.Plant(1, 1), lambda x, wind: jnp.abs(wind - x), params=2.0)
        >>> round(windy.optimal_cost, 3)
        1.618
    """

    plant: Plant
    force: Callable[[Array, Any], Any]
    params: Any
    _called, _arguments = "A DisturbedPlant", ("plant", "params", "force")

    def __init__(self, plant: Plant, force: Callable[[Array, Any], Any], params: Any = None) -> None:
        _checks.instance("plant", plant, Plant)
        params = checked_params(params)
        with one_call():
            if (shape := result_shape("force", force, params, x=plant.dx)) != (plant.du,):
                raise ValueError(
                    f"force must return one number for each input, of shape ({plant.du},), but returns {shape}."
                )
            check_finite_at_0("force", Applied(force, params), plant.dx)
        vars(self).update(plant=plant, force=force, params=params)

    def _static(self) -> tuple[str, ...]:
        return () if isinstance(self.force, Node) else ("force",)

    def replace(self, **changes: Any) -> Self:
        """Copy the plant, with changes.

        Args:
            changes: new values for the constructor's arguments, or for those of the linear plant.

        Returns:
            The new `DisturbedPlant`.

        Example:
            >>> jl.plants.windy_pendulum().replace(params=np.array([1.0, -2.0])).params.tolist()
            [1.0, -2.0]
        """
        own = {"plant": self.plant, "force": self.force, "params": self.params}
        for name in changes:
            _checks.choice("The argument to replace", name, [*own, *ARGUMENTS])
        plant, force, params = (changes.pop(name, value) for name, value in own.items())
        return type(self)(plant.replace(**changes) if isinstance(plant, Plant) else plant, force, params)

    def linearised(self) -> Plant:
        """Leave the force out.

        Returns:
            The linear part, as a `Plant`.

        Example:
            >>> jl.plants.windy_pendulum().linearised().A.tolist()
            [[1.0, 0.05], [0.0, 1.0]]
        """
        return self.plant

    def delayed(self, steps: int) -> NoReturn:
        """Refuse, since regret is measured against a controller that cancels the force at once.

        Args:
            steps: the delay.

        Example:
            >>> jl.plants.windy_pendulum().delayed(1)  # doctest: +ELLIPSIS
            Traceback (most recent call last):
            ValueError: A DisturbedPlant cannot be delayed: ...
        """
        raise ValueError(
            "A DisturbedPlant cannot be delayed: its regret is measured against a controller that cancels the force at "
            "once, which a late input cannot. Put the force into the dynamics of a NonlinearPlant, and delay that."
        )

    dx = property(lambda self: self.plant.dx)
    du = property(lambda self: self.plant.du)
    Q = property(lambda self: self.plant.Q)
    R = property(lambda self: self.plant.R)
    noise = property(lambda self: self.plant.noise)
    noise_cov = property(lambda self: self.plant.noise_cov)
    optimal_cost = property(lambda self: self.plant.optimal_cost)

    def _response(self) -> ForcedResponse:
        return ForcedResponse(Applied(self.force, self.params).as_now(self.dx))

    def _describe(self) -> tuple[str, Rows]:
        title, rows = self.plant._describe()
        name = getattr(self.force, "__name__", type(self.force).__name__)
        return f"Disturbed{title}", [("force", name), ("params", str(self.params)), *rows]
