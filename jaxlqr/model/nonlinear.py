"""A plant whose next state is any JAX function of the state and the input."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._display import Rows, show_matrix
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.compiling.stamps import one_call, stamp_of
from jaxlqr.linalg import host
from jaxlqr.linalg.semidefinite import psd_root
from jaxlqr.model.delay import checked_steps
from jaxlqr.model.dynamics import Delayed, Dynamics
from jaxlqr.model.functions import Applied, checked_params, result_shape
from jaxlqr.model.plant import NOISE_KINDS, FrozenPlant, Plant, solve_together
from jaxlqr.model.responses import NoisySensorResponse, NonlinearResponse

_ARGUMENTS = ("dynamics", "dx", "du", "Q", "R", "noise_cov", "params", "input_limit", "sensor_cov", "noise", "x0")
_AT_REST = 1e-4  # of a state's deviation under K*: how far a step from 0 may go
_ROUND_OFF = 1e-12  # and so far in any case
_MOVE_IT = "Use jaxlqr.around(dynamics, x, u), with the state and the input of an operating point for these params."


class NonlinearPlant(FrozenPlant):
    """x[t+1] = dynamics(x[t], u[t], params) + w[t], with cost x'Qx + u'Ru.

    Regret is measured against the optimal cost of the linearisation at 0, and so is `excess_cost`. Even the best gain
    may therefore have linear regret: compare learners seed by seed.

    Args:
        dynamics: a JAX function of one state (dx,) and one input (du,), for which 0 is an equilibrium.
            `runge_kutta` makes one from a differential equation, and `around` moves its equilibrium to 0.
        dx, du: the sizes of the state and the input.
        Q, R, noise_cov, noise, x0: as for `Plant`.
        params: any pytree of numbers. It is traced, so changing it compiles nothing, and gradients reach it.
        input_limit: each input is clipped to this size. One number, one for each input, or two rows with the least
            and the greatest of each. The cost and the learner's data use the clipped input.
        sensor_cov: the gain and the learner see x plus Gaussian noise of this covariance. The cost is that of x.

    Example:
        >>> plant = jl.NonlinearPlant(lambda x, u, a: a * jnp.sin(x) + u, 1, 1, params=1.2)
        >>> plant.linearised().model.tolist()
        [[1.2, 1.0]]
    """

    dynamics: Dynamics
    params: Any
    dx: int
    du: int
    Q: np.ndarray
    R: np.ndarray
    noise_cov: np.ndarray
    input_limit: np.ndarray
    sensor_cov: np.ndarray
    noise: str
    x0: np.ndarray
    _has_sensor_noise: bool
    _called, _arguments = "A NonlinearPlant", _ARGUMENTS

    def __init__(
        self,
        dynamics: Dynamics,
        dx: int,
        du: int,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        params: Any = None,
        input_limit: ArrayLike = math.inf,
        sensor_cov: ArrayLike = 0,
        *,
        noise: str = "gaussian",
        x0: ArrayLike | None = None,
    ) -> None:
        dx, du, params = _checks.integer("dx", dx), _checks.integer("du", du), checked_params(params)
        _checks.model_fits(dx, du)
        sensor_cov = _checks.semidefinite("sensor_cov", 0 if sensor_cov is None else sensor_cov, dx)
        vars(self).update(
            dynamics=dynamics,
            dx=dx,
            du=du,
            Q=_checks.semidefinite("Q", Q, dx),
            R=_checks.semidefinite("R", R, du),
            noise_cov=_checks.semidefinite("noise_cov", noise_cov, dx),
            params=params,
            input_limit=_checked_limits(input_limit, du),
            sensor_cov=sensor_cov,
            noise=_checks.choice("noise", noise, NOISE_KINDS),
            x0=_checks.vector("x0", np.zeros(dx) if x0 is None else x0, dx),
            _has_sensor_noise=is_traced(sensor_cov) or bool(sensor_cov.any()),
        )
        with one_call():
            if (shape := result_shape("dynamics", dynamics, params, x=dx, u=du)) != (dx,):
                raise ValueError(
                    f"dynamics must return the next state, of shape ({dx},), but returns the shape {shape}."
                )
            if not is_traced(self):
                self.linearised()

    def _static(self) -> tuple[str, ...]:
        fixed = "dx", "du", "noise", "_has_sensor_noise"
        return fixed if isinstance(self.dynamics, Node) else (*fixed, "dynamics")

    def replace(self, **changes: Any) -> Self:
        """Copy the plant, with changes.

        Args:
            changes: new values for any of the constructor's arguments.

        Returns:
            The new `NonlinearPlant`.

        Example:
            >>> jl.plants.true_cartpole().replace(input_limit=2).input_limit.tolist()
            [[-2.0], [2.0]]
        """
        return self._rebuilt_with(changes)

    def delayed(self, steps: int) -> Self:
        """Make the input act some steps late, as `Plant.delayed` does. The waiting inputs are known exactly.

        Args:
            steps: the delay.

        Returns:
            A larger `NonlinearPlant`. `plant.linearised().delayed_gain` carries a gain over.

        Example:
            >>> jl.NonlinearPlant(lambda x, u, _: jnp.sin(x) + 2 * u, 1, 1).delayed(1).linearised().model.tolist()
            [[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]]
        """
        steps, xp = checked_steps(steps, self.dx, self.du), namespace(self)
        names = "Q", "noise_cov", "x0", *["sensor_cov"] * self._has_sensor_noise
        padded = {"sensor_cov": 0} | {name: xp.pad(getattr(self, name), (0, steps * self.du)) for name in names}
        return self.replace(dynamics=Delayed(self.dynamics, steps), dx=self.dx + steps * self.du, **padded)

    def linearised(self) -> Plant:
        """Differentiate the dynamics at x = 0 and u = 0.

        Returns:
            The `Plant` with those A and B. It has no input limit and no sensor noise.

        Example:
            >>> np.allclose(jl.plants.true_cartpole().linearised().model, jl.plants.cartpole().model)
            True
        """
        dynamics = self._dynamics_now()
        code, known = vars(self).get("_linearisation", (None, None))
        if known is not None and code == stamp_of(dynamics):
            return known
        step, (A, B) = found = self._at_origin(dynamics)
        if is_traced(self, found):
            return Plant(A, B, self.Q, self.R, self.noise_cov, noise=self.noise, x0=self.x0)
        if not all(np.isfinite(part).all() for part in (step, A, B)):
            raise ValueError(
                "dynamics has no finite value or derivative at x = 0 and u = 0. Smooth a root or a norm, as in "
                "jnp.sqrt(v @ v + 1e-12), or move to an operating point with jaxlqr.around."
            )
        try:
            plant = Plant(A, B, self.Q, self.R, self.noise_cov, noise=self.noise, x0=self.x0)
        except ValueError as error:
            _check_at_rest(step, self.noise_cov)
            raise ValueError(f"Linearised at 0: {error}") from None
        _check_at_rest(step, host.lyapunov((A + B @ plant.K).T, self.noise_cov))
        if _outruns_its_noise(np.where(abs(step) <= _ROUND_OFF, step, 0), self.noise_cov):  # it may yet be round-off
            warnings.warn(f"With x = 0 and u = 0, dynamics moves further than the noise does. {_MOVE_IT}", stacklevel=1)
        vars(self)["_linearisation"] = stamp_of(dynamics), plant
        return plant

    @property
    def optimal_cost(self) -> float:
        """The optimal cost of the linearisation, against which regret is measured."""
        return self.linearised().optimal_cost

    def _describe(self) -> tuple[str, Rows]:
        linear = self.linearised()
        rows = [(f"{name} at 0", show_matrix(getattr(linear, name))) for name in ("A", "B")]
        rows += [(name, show_matrix(getattr(self, name))) for name in ("Q", "R", "noise_cov", "sensor_cov", "x0")]
        rows += [("input_limit", show_matrix(self.input_limit)), ("optimal_cost", f"{self.optimal_cost:.6g}")]
        return f"NonlinearPlant: dx = {self.dx}, du = {self.du}, {self.noise} noise", rows

    def _at_origin(self, dynamics: Applied) -> Any:
        with enable_x64():
            found = _step_and_slopes(dynamics, np.zeros(self.dx), np.zeros(self.du))
        return found if is_traced(found) else jax.tree.map(np.asarray, found)

    def _dynamics_now(self) -> Applied:
        return Applied(self.dynamics, self.params).as_now(self.dx, self.du)

    def _response(self) -> NonlinearResponse:
        if not self._has_sensor_noise:
            return NonlinearResponse(self._dynamics_now(), self.input_limit)
        root = psd_root if is_traced(self.sensor_cov) else host.psd_root
        return NoisySensorResponse(self._dynamics_now(), self.input_limit, root(self.sensor_cov))


@jax.jit
def _step_and_slopes(dynamics: Applied, x: Any, u: Any) -> tuple[Any, tuple[Any, Any]]:
    return dynamics(x, u), jax.jacfwd(dynamics, (0, 1))(x, u)


def linearise_together(plants: Sequence[NonlinearPlant]) -> bool:
    """Linearise plants that are alike, far sooner than one by one. False if some need the checks of `linearised`."""
    functions = [plant._dynamics_now() for plant in plants]
    found = [plant._at_origin(dynamics) for plant, dynamics in zip(plants, functions, strict=True)]
    if is_traced(found):
        return False
    for plant, (step, _) in zip(plants, found, strict=True):
        if not (abs(step) <= _ROUND_OFF).all() or _outruns_its_noise(step, plant.noise_cov):
            return False
    kind = jax.tree.structure(Plant(0, 1, noise=plants[0].noise))
    linear = [
        jax.tree.unflatten(kind, [*map(_checks.frozen, slopes), plant.Q, plant.R, plant.noise_cov, plant.x0])
        for plant, (_, slopes) in zip(plants, found, strict=True)
    ]
    if solved := solve_together(linear):
        for plant, dynamics, own in zip(plants, functions, linear, strict=True):
            vars(plant)["_linearisation"] = stamp_of(dynamics), own
    return solved


def _outruns_its_noise(step: np.ndarray, noise_cov: np.ndarray) -> bool:
    """Whether the step from 0 moves some state further than its own noise does. In tiny units, even a small one may."""
    deviations = np.sqrt(abs(np.diag(noise_cov)))
    return bool(((abs(step) > deviations) & (deviations > 0)).any())


def _check_at_rest(step: np.ndarray, covariance: np.ndarray) -> None:
    if (abs(step) > _AT_REST * np.sqrt(abs(np.diag(covariance))) + _ROUND_OFF).any():
        raise ValueError(
            f"0 is no equilibrium of dynamics: with x = 0 and u = 0 the next state is {step.tolist()}. {_MOVE_IT}"
        )


def _checked_limits(given: Any, du: int) -> Any:
    """Two rows: the least and the greatest of each input."""
    xp = namespace(given)
    try:
        limits = xp.asarray(given, float)
    except (TypeError, ValueError):
        raise ValueError(f"input_limit must be a number, or numbers, but is {given!r}.") from None
    if limits.shape not in ((), (du,), (2, du)):
        raise ValueError(
            f"input_limit must be one number, one for each input, or the least and the greatest as two rows, of shape "
            f"(2, {du}); but it has shape {limits.shape}."
        )
    limits = limits if limits.ndim == 2 else xp.stack([-limits * np.ones(du), limits * np.ones(du)])
    if not is_traced(limits) and not ((limits[0] < 0) & (limits[1] > 0)).all():
        raise ValueError(f"input_limit must leave room on both sides of 0, but allows {limits.T.tolist()}.")
    return _checks.frozen(xp.array(limits))
