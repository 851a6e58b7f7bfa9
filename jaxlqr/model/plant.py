"""The true system, its cost and its noise."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.linalg import host
from jaxlqr.linalg.riccati import dare
from jaxlqr.linalg.semidefinite import psd_root
from jaxlqr.model import delay
from jaxlqr.model.costs import cost_of, loop_of
from jaxlqr.model.history import WHOLE, View
from jaxlqr.model.sampling import checked_sampling

AnyClass = TypeVar("AnyClass", bound="Plant")
ARGUMENTS = ("A", "B", "Q", "R", "noise_cov", "noise", "x0")
NOISE_KINDS = ("gaussian", "uniform", "rademacher")


def lqr(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The stabilising P and K, verified; None if there are none."""
    return _remembered_lqr(*B.shape, *(a.tobytes() for a in (A, B, Q, R)))


@functools.lru_cache(maxsize=64)  # a sweep's `build` often makes the same plant for every point
def _remembered_lqr(dx: int, du: int, *data: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    A, B, Q, R = (np.frombuffer(a).reshape(rows, -1) for a, rows in zip(data, (dx, dx, dx, du), strict=True))
    return host.riccati(A, B, Q, R)


class SolvedPlant(NamedTuple):
    """A linear plant's arrays with its optimal P, K and cost, as compiled code takes them."""

    A: Any
    B: Any
    Q: Any
    R: Any
    noise_cov: Any
    noise_factor: Any  # the symmetric square root of noise_cov
    x0: Any
    P: Any
    K: Any
    optimal_cost: Any
    view: View = WHOLE


class FrozenPlant(Node, Described):
    """What most kinds of plant share: each is a pytree of its constructor's arguments, and cannot be changed.

    All else that a plant holds is derived from those, and stays out of the pytree.
    """

    _called: ClassVar[str]  # in a message, with its article
    _arguments: ClassVar[tuple[str, ...]]  # they are traced in this order, but for those in `_static()`

    def _traced_and_fixed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        fixed = {name: getattr(self, name) for name in self._static()}
        return {name: getattr(self, name) for name in self._arguments if name not in fixed}, fixed

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{self._called} cannot be changed. Use plant.replace({name}=...) for a changed copy.")

    def _rebuilt_with(self, changes: dict[str, Any]) -> Self:
        current = {name: getattr(self, name) for name in self._arguments}
        return type(self)(**_checks.with_changes(current, changes))


class Plant(FrozenPlant):
    """The true system: x[t+1] = A x[t] + B u[t] + w[t], with the cost x'Qx + u'Ru at each step.

    Gains act as u = K x. A plant is a pytree of A, B, Q, R, `noise_cov` and `x0`, and may be built from traced numbers.
    All else is derived from those, so a derivative sees P, K and `optimal_cost` move.

    Args:
        A, B: in discrete time, of shapes (dx, dx) and (dx, du).
        Q, R: the costs. They default to the identity, and a scalar means that multiple of it.
        noise_cov: the covariance of w, likewise.
        noise: "gaussian", "uniform" or "rademacher". w is the symmetric square root of `noise_cov` times independent
            entries of this kind, with unit variance.
        x0: the first state; zero by default.

    Example:
        >>> round(jl.Plant(A=1, B=1).optimal_cost, 6)  # the golden ratio
        1.618034
    """

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    noise_cov: np.ndarray
    noise: str
    x0: np.ndarray
    _called, _arguments = "A Plant", ARGUMENTS

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        *,
        noise: str = "gaussian",
        x0: ArrayLike | None = None,
    ) -> None:
        _checks.model_fits(math.isqrt(getattr(A, "size", 0)), 1)  # before it is copied
        A = _checks.square("A", A)
        B = _checks.matrix("B", B, rows=len(A))
        dx, du = B.shape
        _checks.model_fits(dx, du)
        Q, R = _checks.semidefinite("Q", Q, dx), _checks.semidefinite("R", R, du)
        noise_cov = _checks.semidefinite("noise_cov", noise_cov, dx)
        noise = _checks.choice("noise", noise, NOISE_KINDS)
        x0 = _checks.vector("x0", np.zeros(dx) if x0 is None else x0, dx)
        vars(self).update(A=A, B=B, Q=Q, R=R, noise_cov=noise_cov, noise=noise, x0=x0)
        if not is_traced(A, B, Q, R):
            if (solution := lqr(A, B, Q, R)) is None:
                raise ValueError(why_unsolvable(A, B, Q))
            vars(self)["_lqr"] = solution

    def _static(self) -> tuple[str, ...]:
        return ("noise",)

    @classmethod
    def from_system(
        cls,
        system: Any,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Take A and B from a discrete state-space system of python-control or SciPy.

        The whole state is taken as measured, and a warning says so if C shows less. For that, see `OutputPlant`.

        Args:
            system: that system, or the tuple that `scipy.signal.cont2discrete` returns.
            Q, R, noise_cov: as for `Plant`.
            options: `noise` and `x0`, as for `Plant`.

        Returns:
            The `Plant`.

        Example:
            >>> import scipy.signal
            >>> jl.Plant.from_system(scipy.signal.StateSpace(0.9, 2, 1, 0, dt=0.1)).model.tolist()
            [[0.9, 2.0]]
        """
        if isinstance(system, tuple | list) and len(system) == 5:
            return _warned_if_hidden(system[2], cls(system[0], system[1], Q, R, noise_cov, **options))
        if (hasattr(system, "dt") and not system.dt) or (isinstance(system, tuple | list) and len(system) == 4):
            raise ValueError(
                "system is continuous-time, or has no time step. Use Plant.from_continuous(A, B, period), which "
                "samples the noise too."
            )
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise ValueError(
                "system must be a discrete state-space system, since Q and K refer to its states. "
                "Convert a transfer function with control.ss(system) or system.to_ss()."
            )
        return _warned_if_hidden(getattr(system, "C", 0), cls(system.A, system.B, Q, R, noise_cov, **options))

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        period: float,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        noise_density: ArrayLike | None = None,
        **options: Any,
    ) -> Self:
        """Sample dx/dt = A x + B u + w, with the input held over each period.

        Args:
            A, B: in continuous time.
            period: the time between samples.
            Q, R: the cost of each step, as for `Plant`.
            noise_density: the covariance that the white noise w adds in a unit of time. It is sampled exactly.
            options: `noise` and `x0`, as for `Plant`.

        Returns:
            The `Plant` in discrete time.

        Example:
            >>> mass = jl.Plant.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1, noise_density=np.diag([0, 3]))
            >>> mass.B.ravel().round(6).tolist(), mass.noise_cov.round(6).tolist()
            ([0.005, 0.1], [[0.001, 0.015], [0.015, 0.3]])
        """
        A, B, noise_cov = checked_sampling(A, B, period, noise_density, options)
        return cls(A, B, Q, R, noise_cov, **options)

    def delayed(self, steps: int) -> Self:
        """Make the input act some steps late.

        The waiting inputs have no cost and no noise of their own. `Plant.delayed_gain` and `Basis.delayed` carry a gain
        and a basis over.

        Args:
            steps: the delay.

        Returns:
            A larger `Plant`, whose state is [x; u[t - steps]; ...; u[t - 1]].

        Example:
            >>> jl.Plant(0.9, 2).delayed(1).model.tolist()
            [[0.9, 2.0, 0.0], [0.0, 0.0, 1.0]]
        """
        steps, xp = delay.checked_steps(steps, self.dx, self.du), namespace(self)
        model = delay.delayed_model(self.model, steps)
        padded = {name: xp.pad(getattr(self, name), (0, steps * self.du)) for name in ("Q", "noise_cov", "x0")}
        return self.replace(A=model[:, : len(model)], B=model[:, len(model) :], **padded)

    def delayed_gain(self, K: ArrayLike, steps: int) -> np.ndarray:
        """Carry a gain over to `self.delayed(steps)`, by applying it to the state that this plant's model predicts.

        Args:
            K: a gain for this plant.
            steps: the delay.

        Returns:
            The gain for the larger state. It stabilises that plant if K stabilises this one, and is optimal if K is.

        Example:
            >>> jl.Plant(0.9, 2).delayed_gain(-0.25, 1).tolist()
            [[-0.225, -0.5]]
        """
        ahead = delay.predictor(self.model, delay.checked_steps(steps, self.dx, self.du))
        return _checks.matrix("K", K, self.du, self.dx) @ ahead

    def replace(self, **changes: Any) -> Self:
        """Copy the plant, with changes.

        Args:
            changes: new values for any of the constructor's arguments.

        Returns:
            The new `Plant`.

        Example:
            >>> jl.plants.cartpole().replace(R=100).R.tolist()
            [[100.0]]
        """
        return self._rebuilt_with(changes)

    @property
    def dx(self) -> int:
        """The number of states."""
        return self.B.shape[-2]

    @property
    def du(self) -> int:
        """The number of inputs."""
        return self.B.shape[-1]

    @property
    def model(self) -> np.ndarray:
        """[A B]."""
        return namespace(self.A, self.B).concatenate([self.A, self.B], axis=-1)

    @property
    def P(self) -> np.ndarray:
        """The solution of the Riccati equation."""
        return solved(self).P

    @property
    def K(self) -> np.ndarray:
        """The optimal gain, for u = K x."""
        return solved(self).K

    @property
    def optimal_cost(self) -> float:
        """J* = tr(P W), the mean cost of a step under the optimal gain."""
        return solved(self).optimal_cost

    def cost(self, K: ArrayLike) -> Any:
        """The long-run cost of a step under u = K x, which the literature calls J(K).

        Args:
            K: a gain, or a stack of them along leading axes.

        Returns:
            The cost of each; infinite if its loop is unstable.

        Example:
            >>> jl.Plant(A=1, B=1).cost(np.reshape([-1, 1], (2, 1, 1))).round(6).tolist()
            [2.0, inf]
        """
        gains = _checks.array("K", K)
        if gains.ndim <= 2:
            gains = _checks.matrix("K", gains, self.du, self.dx)
        elif gains.shape[-2:] != (self.du, self.dx):
            raise ValueError(f"K must have shape (..., {self.du}, {self.dx}), but has shape {gains.shape}.")
        return cost_of(self, gains)

    def _describe(self) -> tuple[str, Rows]:
        rows = [(name, show_matrix(getattr(self, name))) for name in ("A", "B", "Q", "R", "noise_cov", "x0", "K")]
        title = f"Plant: dx = {self.dx}, du = {self.du}, {self.noise} noise"
        return title, [*rows, ("optimal_cost", f"{self.optimal_cost:.6g}")]


def _warned_if_hidden(C: Any, plant: AnyClass) -> AnyClass:
    """Return the plant, after a warning if C hides some of its states. A C of zeros is a mere placeholder."""
    if not is_traced(C) and np.any(C) and (rank := np.linalg.matrix_rank(np.atleast_2d(C))) < plant.dx:
        warnings.warn(
            f"The system's C shows only {rank} of its {plant.dx} states, but a Plant ignores C and measures them all. "
            "For output feedback, use jaxlqr.OutputPlant.from_system. If all are measured, pass jaxlqr.Plant(A, B).",
            stacklevel=3,
        )
    return plant


def solved(plant: Plant) -> SolvedPlant:
    """The plant with its P, K and optimal cost.

    They are found on the host and only once, unless it is traced. P, K and the cost are NaN if no optimal gain
    stabilises it.
    """
    if (known := vars(plant).get("_solved")) is not None:
        return known
    if np.ndim(plant.A) != 2:
        raise ValueError("This is a stack of plants. Map over it with jax.vmap.")
    xp = namespace(plant)
    A, B, Q, R, W, x0 = (xp.asarray(a, float) for a in jax.tree.leaves(plant))
    Q, R, W = ((a + a.T) / 2 for a in (Q, R, W))
    if is_traced(plant):
        P, K, ok, _ = dare(A, B, Q, R)
        cost = _checks.nan_unless(ok, jnp.sum(jnp.where(ok, P, 0) * W))
        return SolvedPlant(A, B, Q, R, W, psd_root(W), x0, P, K, cost)
    P, K = map(_checks.frozen, vars(plant).get("_lqr") or lqr(A, B, Q, R) or (np.nan * A, np.nan * B.T))
    found = SolvedPlant(A, B, Q, R, W, host.psd_root(W), x0, P, K, float(np.sum(P * W)))
    return vars(plant).setdefault("_solved", found)


def solve_together(plants: Sequence[Plant]) -> bool:
    """Solve plants that are alike and share their costs, far sooner than one by one. False if that fails for some."""
    A, B = (np.stack([getattr(plant, name) for plant in plants]) for name in "AB")
    if found := host.riccati_of_stack(A, B, plants[0].Q, plants[0].R):
        for plant, *solution in zip(plants, *found, strict=True):
            vars(plant)["_lqr"] = solution
    return bool(found)


def check_stabilises(plant: Any, K0: np.ndarray) -> None:
    """Refuse a K0 that does not fit or stabilise a `Plant` or an `OnHistory`."""
    if K0.shape != (plant.du, plant.dx):
        raise ValueError(f"K0 has shape {K0.shape}, but this plant needs (du, dx) = {(plant.du, plant.dx)}.")
    if is_traced(plant.A, plant.B, K0):
        return
    if host.is_stable(loop := np.asarray(loop_of(plant, K0 := np.asarray(K0, float)), float)):
        return
    remedy = "Pass a stabilising gain, for u = K0 x, or wrap the learner in jaxlqr.Stabilising."
    if not isinstance(plant, Plant):
        remedy = f"It was read as a gain on a history of {plant.lags} lags, and not on the state. "
        remedy += "Pass gain(lags) of an OutputPlant that is near this one."
    if host.is_stable(np.asarray(loop_of(plant, -K0), float)):
        remedy = "-K0 would: jaxlqr uses u = K x, where python-control and MATLAB use u = -K x. Flip the sign."
    raise ValueError(
        f"K0 does not stabilise the plant (A + B K0 has spectral radius {host.spectral_radius(loop):.4g}). {remedy}"
    )


def why_unsolvable(A: np.ndarray, B: np.ndarray, Q: np.ndarray) -> str:
    if lqr(A, B, np.diag(np.where(np.diag(Q) > 0, np.diag(Q), 1)), np.eye(B.shape[1])) is None:
        return (
            "The plant cannot be stabilised: A has a mode on or outside the unit circle that B does not reach. "
            "Check A and B, and that they are in discrete time."
        )
    return (
        "No optimal gain stabilises the plant: Q misses a mode of A on the unit circle, or R + B'PB is "
        "singular. Give those states a cost in Q, and every input a cost in R."
    )
