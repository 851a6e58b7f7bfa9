"""A plant of which only some noisy outputs are measured."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Rows, show_matrix
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.linalg import host
from jaxlqr.model import delay
from jaxlqr.model.costs import cost_of
from jaxlqr.model.history import History
from jaxlqr.model.lqg import LQG, solve_lqg
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.plant import NOISE_KINDS, FrozenPlant, Plant
from jaxlqr.model.sampling import checked_sampling

ARGUMENTS = ("A", "B", "C", "Q", "R", "noise_cov", "sensor_cov", "noise", "x0")
_EXACT = 1e-6  # the share of the controller that a gain may miss, and of J* that it may lose to round-off


class OutputPlant(FrozenPlant):
    """x[t+1] = A x[t] + B u[t] + w[t], of which y = C x + v is measured. Each step costs y'Qy + u'Ru.

    A learner sees the history s[t] = [y[t]; ...; y[t-p+1]; u[t-1]; ...; u[t-p+1]] in place of a state, and plays
    u = K s. Its number of lags p follows from the shape of its K0. With one lag, s is y. A run starts with y = C x0,
    and with zeros before that. Like a `Plant`, this may be built from traced numbers.

    Args:
        A, B, C: in discrete time, of shapes (dx, dx), (dx, du) and (dy, dx).
        Q, R: the costs of the outputs and the inputs. They default to the identity, and a scalar means a multiple.
        noise_cov, sensor_cov: the covariances of w and v, likewise. They may be singular, or 0.
        noise: the kind of both, as for `Plant`.
        x0: the first state; zero by default.

    Example:
        >>> plant = jl.OutputPlant([[1, 1], [0, 1]], B=[0, 1], C=[1, 0])
        >>> round(plant.optimal_cost, 4), round(plant.cost(plant.gain(lags=3)), 4)
        (23.1157, 23.1157)
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    noise_cov: np.ndarray
    sensor_cov: np.ndarray
    noise: str
    x0: np.ndarray
    _called, _arguments = "An OutputPlant", ARGUMENTS

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        sensor_cov: ArrayLike | None = None,
        *,
        noise: str = "gaussian",
        x0: ArrayLike | None = None,
    ) -> None:
        _checks.model_fits(math.isqrt(getattr(A, "size", 0)), 1)  # before it is copied
        A = _checks.square("A", A)
        B, C = _checks.matrix("B", B, rows=len(A)), _checks.matrix("C", C, columns=len(A))
        (dx, du), dy = B.shape, len(C)
        _checks.model_fits(dx + dy, du)
        given = {"Q": (Q, dy), "R": (R, du), "noise_cov": (noise_cov, dx), "sensor_cov": (sensor_cov, dy)}
        squares = {name: _checks.semidefinite(name, *each) for name, each in given.items()}
        x0 = _checks.vector("x0", np.zeros(dx) if x0 is None else x0, dx)
        vars(self).update(A=A, B=B, C=C, **squares, noise=_checks.choice("noise", noise, NOISE_KINDS), x0=x0)
        if not is_traced(self):
            self._lqg  # noqa: B018

    def _static(self) -> tuple[str, ...]:
        return ("noise",)

    @classmethod
    def from_system(
        cls,
        system: Any,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        sensor_cov: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Take A, B and C from a discrete state-space system of python-control or SciPy, whose D is 0.

        Args:
            system: that system, or the tuple that `scipy.signal.cont2discrete` returns.
            Q, R, noise_cov, sensor_cov: as for `OutputPlant`.
            options: `noise` and `x0`, as for `OutputPlant`.

        Returns:
            The `OutputPlant`.

        Example:
            >>> import scipy.signal
            >>> jl.OutputPlant.from_system(scipy.signal.StateSpace(0.9, 2, 3, 0, dt=0.1)).C.tolist()
            [[3.0]]
        """
        is_tuple = isinstance(system, tuple | list)
        if (hasattr(system, "dt") and not system.dt) or (is_tuple and len(system) == 4):
            raise ValueError(
                "system is continuous-time, or has no time step. Use OutputPlant.from_continuous(A, B, C, period), "
                "which samples the noise too."
            )
        if not (len(system) == 5 if is_tuple else all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt"))):
            raise ValueError(
                "system must be a discrete state-space system, since noise_cov refers to its states. "
                "Convert a transfer function with control.ss(system) or system.to_ss()."
            )
        A, B, C, D = system[:4] if is_tuple else (getattr(system, name) for name in "ABCD")
        if np.any(D):
            raise ValueError(
                "system has a feedthrough D. But u[t] may use y[t], so y[t] cannot depend on u[t]. Measure the outputs "
                "just before the input changes: that adds the last input to the state, and D to C."
            )
        return cls(A, B, C, Q, R, noise_cov, sensor_cov, **options)

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        period: float,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_density: ArrayLike | None = None,
        sensor_cov: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Sample dx/dt = A x + B u + w, with the input held over each period.

        Args:
            A, B, period, noise_density: as for `Plant.from_continuous`.
            C, Q, R: as for `OutputPlant`.
            sensor_cov: the covariance of each sample's error.
            options: `noise` and `x0`, as for `OutputPlant`.

        Returns:
            The `OutputPlant` in discrete time.

        Example:
            >>> jl.OutputPlant.from_continuous([[0, 1], [0, 0]], [0, 1], [1, 0], 0.1).B.ravel().round(6).tolist()
            [0.005, 0.1]
        """
        A, B, noise_cov = checked_sampling(A, B, period, noise_density, options)
        return cls(A, B, C, Q, R, noise_cov, sensor_cov, **options)

    def delayed(self, steps: int) -> Self:
        """Make the input act some steps late. The waiting inputs are hidden, so the learner is not told.

        Args:
            steps: the delay.

        Returns:
            An `OutputPlant` with the same outputs, whose state is [x; u[t - steps]; ...; u[t - 1]].

        Example:
            >>> jl.OutputPlant(0.9, 2, 1).delayed(1).A.tolist()
            [[0.9, 2.0], [0.0, 0.0]]
        """
        steps, xp = delay.checked_steps(steps, self.dx, self.du), namespace(self)
        model, more = delay.delayed_model(xp.hstack([self.A, self.B]), steps), (0, steps * self.du)
        padded = {name: xp.pad(getattr(self, name), more) for name in ("noise_cov", "x0")}
        A, B = model[:, : len(model)], model[:, len(model) :]
        return self.replace(A=A, B=B, C=xp.pad(self.C, ((0, 0), more)), **padded)

    def coloured(self, pole: ArrayLike, cov: ArrayLike, through: ArrayLike | None = None) -> Self:
        """Add a hidden disturbance that drifts, as d[t+1] = pole d[t] + white noise.

        Args:
            pole: one number between -1 and 1, or a stable matrix. Near 1 the disturbance is slow.
            cov: the covariance of d in the long run: a matrix, or a multiple of the identity.
            through: the next state gets through d[t]. By default that is B, so that d adds to the input.

        Returns:
            An `OutputPlant` with the same outputs, whose state is [x; d].

        Example:
            >>> loaded = jl.OutputPlant(0.5, 2, 1).coloured(pole=0.8, cov=1)
            >>> loaded.A.tolist(), loaded.noise_cov.round(6).tolist()
            ([[0.5, 2.0], [0.0, 0.8]], [[1.0, 0.0], [0.0, 0.36]])
        """
        through = self.B if through is None else _checks.matrix("through", through, rows=self.dx)
        count, pole = through.shape[1], _checks.array("pole", pole)
        pole = pole * np.eye(count) if pole.ndim == 0 else _checks.matrix("pole", pole, count, count)
        if not is_traced(pole) and not host.is_stable(pole):
            raise ValueError("pole must lie inside the unit circle, or the disturbance has no lasting covariance.")
        cov = _checks.semidefinite("cov", cov, count)
        white = _checks.semidefinite("cov - pole cov pole'", cov - pole @ cov @ pole.T, count)
        xp, zeros = namespace(self, pole, cov, through), np.zeros((count, self.dx))
        return self.replace(
            A=xp.block([[self.A, through], [zeros, pole]]),
            B=xp.pad(self.B, ((0, count), (0, 0))),
            C=xp.pad(self.C, ((0, 0), (0, count))),
            noise_cov=xp.block([[self.noise_cov, zeros.T], [zeros, white]]),
            x0=xp.pad(self.x0, (0, count)),
        )

    def replace(self, **changes: Any) -> Self:
        """Copy the plant, with changes.

        Args:
            changes: new values for any of the constructor's arguments.

        Returns:
            The new `OutputPlant`.

        Example:
            >>> jl.plants.two_masses().replace(sensor_cov=0).sensor_cov.tolist()
            [[0.0]]
        """
        return self._rebuilt_with(changes)

    @property
    def dx(self) -> int:
        """The number of hidden states."""
        return self.B.shape[-2]

    @property
    def du(self) -> int:
        """The number of inputs."""
        return self.B.shape[-1]

    @property
    def dy(self) -> int:
        """The number of outputs."""
        return self.C.shape[-2]

    @property
    def optimal_cost(self) -> float:
        """J*, the mean cost of a step under the LQG controller."""
        return on_history(self, 1).optimal_cost

    def gain(self, lags: int) -> np.ndarray:
        """Write the LQG controller as a gain on the history. That of a nominal plant makes a K0.

        Args:
            lags: dx + 1 suffice, unless the plant is sampled so fast that round-off spoils so short a gain.

        Returns:
            The gain, of shape (du, lags * (dy + du) - du). Its cost is J*, with no error from cutting the history off.

        Example:
            >>> jl.OutputPlant(1, 1, 1, sensor_cov=0).gain(lags=1).round(3).tolist()  # y is x
            [[-0.618]]
        """
        lags = History.checked(self.dy, self.du, lags).lags
        gain, lost = self._lqg.gain(lags)
        if is_traced(gain):
            return _checks.nan_unless(lost <= _EXACT, gain)
        if not self._are_enough(lags):
            more = (*range(lags + 1, self.dx + 2), *(max(lags, self.dx) << i for i in (1, 2, 3)))
            enough = next((f"That takes {each}" for each in more if self._are_enough(each)), "Sample more slowly")
            raise ValueError(f"lags is {lags}, which is too few to hold the LQG controller. {enough}.")
        return gain

    def _are_enough(self, lags: int) -> bool:
        gain, lost = self._lqg.gain(lags)
        with np.errstate(all="ignore"):
            return lost <= _EXACT and self.cost(gain) <= (1 + _EXACT) * self.optimal_cost

    def cost(self, gain: ArrayLike) -> Any:
        """The long-run cost of a step under u = gain s.

        Args:
            gain: one for any number of lags, or a stack of them along leading axes.

        Returns:
            The cost of each; infinite if its loop is unstable.

        Example:
            >>> jl.OutputPlant(0, 1, 1).cost(0)  # the variances of w and v
            2.0
        """
        gains = _checks.array("gain", gain)
        gains = _checks.matrix("gain", gains, self.du) if gains.ndim <= 2 else gains
        return cost_of(on_history(self, History.of_gain("gain", gains.shape, self.dy, self.du).lags), gains)

    def arx(self, lags: int) -> Plant:
        """The plant as a learner with so many lags would model it: the Kalman filter's prediction, cut off.

        Args:
            lags: what is cut off fades like the filter's slowest pole to this power.

        Returns:
            A `Plant` whose state is the history, and whose noise is the filter's innovation. Its `model` serves as a
            learner's `prior`, and is what `Result.estimation_error` is measured from.

        Example:
            >>> jl.OutputPlant(0.9, 2, 1, sensor_cov=0).arx(lags=2).model.round(6).tolist()
            [[0.9, 0.0, 0.0, 2.0], [1.0, 0.0, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0]]
        """
        return on_history(self, History.checked(self.dy, self.du, lags).lags).modelled

    @property
    def _lqg(self) -> LQG:
        """The LQG solution. A traced one is not kept, since it may have been asked for within an inner trace."""
        if "_solution" in vars(self):
            return vars(self)["_solution"]
        if np.ndim(self.A) != 2:
            raise ValueError("This is a stack of plants. Map over it with jax.vmap.")
        found = solve_lqg(*(namespace(self).asarray(getattr(self, name), float) for name in ARGUMENTS[:7]))
        return found if is_traced(self) else vars(self).setdefault("_solution", found)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ARGUMENTS}

    def _describe(self) -> tuple[str, Rows]:
        rows = [(name, show_matrix(getattr(self, name))) for name in ARGUMENTS if name != "noise"]
        rows.append(("the filter's slowest pole", f"{host.spectral_radius(self._lqg.predictor.loop):.3g}"))
        title = f"OutputPlant: dx = {self.dx}, du = {self.du}, dy = {self.dy}, {self.noise} noise"
        return title, [*rows, ("optimal_cost", f"{self.optimal_cost:.6g}")]


def on_history(plant: OutputPlant, lags: int) -> OnHistory:
    """The plant with a history of these lags. Each is made once, so that the points of a sweep share it."""
    made = {} if is_traced(plant) else vars(plant).setdefault("_on_history", {})
    return made[lags] if lags in made else made.setdefault(lags, OnHistory(plant, lags))
