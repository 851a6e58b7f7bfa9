"""What `identify` returns."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr.identification.comparison import Comparison, comparison_of
from jaxlqr.identification.errors import LoggedSignals
from jaxlqr.identification.logs import steps_of
from jaxlqr.identification.models import rescaled, with_gain
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.pretraining.logs import SAME_PERIOD
from jaxlqr.pretraining.validation.verdict import Doubt, disbelief, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StateSpaceFit(Described):
    """The model x[t+1] = A x + B u + L e, y = C x + D u + e, where y and u are measured from an operating point.

    Attributes:
        A, B, C, D: in the log's units. The states have no meaning of their own.
        L, innovation_cov: the Kalman gain, and the covariance of the prediction errors e.
        operating_points: for each log, a pair (y, u) at which the model is at rest. It is near the log's mean.
        static_gain, static_gain_error: (dy, du), with its standard error; NaN unless the model settles within the log.
        suggested_order: the least order that does nearly as well as any.
        errors_by_order: for each order that was tried, the size of its prediction errors over that of the outputs.
        held_out: a `Comparison` on the last steps, of the model that the earlier ones give. None if those
            are too few, or if either part is nearly at rest.
        doubt: None, or the `kind`, `cause` and `remedy` of a reason not to believe the fit.
        open_beyond: None; or the rows after which the log leaves the response to a step open by over 30%, as one
            under feedback often does. The model may serve for control, but its slowest pole is a guess.
        converged: whether the descent came to rest.
        focus: the errors that it minimised: those of "prediction" or of "simulation".
        names: of the outputs, and then of the inputs.
        period: between samples, if the log had a clock.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    L: np.ndarray
    innovation_cov: np.ndarray
    operating_points: list[tuple[np.ndarray, np.ndarray]]
    static_gain: np.ndarray
    static_gain_error: np.ndarray
    suggested_order: int
    errors_by_order: dict[int, float]
    held_out: Comparison | None
    doubt: Doubt | None
    open_beyond: int | None
    converged: bool
    focus: str
    names: tuple[str, ...]
    period: float | None
    _fitted: Comparison
    _centre: bool
    _input_before: Any

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def plant(self, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> OutputPlant:
        """The model as a plant to simulate, with the same noise. Its state is [x; e].

        A controller cannot see an output before it has chosen the input that acts on it. So with a feedthrough, this
        plant gives each output one step later, and its state is [x; that output].

        Args:
            Q, R: the costs of the outputs and the inputs, as for `OutputPlant`.

        Returns:
            The `OutputPlant`, whose outputs and inputs are measured from the operating point.

        Example:
            >>> fit = jl.identify(jl.simulate_logs([rig := jl.OutputPlant(0.9, 2, 1)], K0=0, steps=5000), order=1)
            >>> round(fit.plant().optimal_cost / rig.optimal_cost, 1)
            1.0
        """
        (dy, du), n = self.D.shape, self.order
        if self.D.any():
            A, B = np.block([[self.A, 0 * self.L], [self.C, np.zeros((dy, dy))]]), np.vstack([self.B, self.D])
            C, enters = np.eye(dy, n + dy, n), np.vstack([self.L, np.eye(dy)])
        else:
            A, B = np.block([[self.A, self.L], [np.zeros((dy, n + dy))]]), np.vstack([self.B, np.zeros((dy, du))])
            C, enters = np.hstack([self.C, np.eye(dy)]), np.eye(n + dy, dy, -n)
        return OutputPlant(A, B, C, Q, R, enters @ self.innovation_cov @ enters.T, sensor_cov=0)

    def system(self) -> Any:
        """The way from u to y as a system of python-control, which must be installed.

        Returns:
            A discrete `control.StateSpace`, with the log's period if it had a clock.

        Example:
            >>> logs = jl.simulate_logs([jl.OutputPlant(0.9, 2, 1)], K0=0, steps=5000)
            >>> jl.identify(logs, order=1).system().poles().real.round(1).tolist()
            [0.9]
        """
        try:
            import control
        except ImportError:
            raise ImportError("This needs python-control. Install it with pip install control.") from None
        names = [name.replace(".", "_") for name in self.names]  # python-control keeps dots for subsystems
        labels = {"outputs": names[: len(self.C)], "inputs": names[len(self.C) :]}
        return control.ss(self.A, self.B, self.C, self.D, self.period or True, **labels)

    def compare(self, logs: Any) -> Comparison:
        """Try the model on other logs of the same system.

        Args:
            logs: as for `identify`.

        Returns:
            A `Comparison`, with the fits of its predictions and of its free run.

        Example:
            >>> first, second = jl.simulate_logs([jl.OutputPlant(0.9, 2, 1)] * 2, K0=0, steps=5000)
            >>> jl.identify(first, order=1).compare(second).prediction_fit.round(1).tolist()
            [0.7]
        """
        steps, (dy, du) = steps_of(logs), self.D.shape
        if (steps.dx, steps.du) != (dy, du):
            raise ValueError(f"logs has {steps.dx} outputs and {steps.du} inputs, but the model has {dy} and {du}.")
        if steps.names != self.names and sorted(steps.names) == sorted(self.names):
            raise ValueError(f"logs has its signals in the order {steps.names}, but the model has {self.names}.")
        if (period := steps.log and steps.log.period) and self.period and abs(period / self.period - 1) > SAME_PERIOD:
            raise ValueError(f"logs has the sample period {period:.4g}, but the model has {self.period:.4g}.")
        if len(steps.z) < (least := 5 * (self.order + 1) * len(steps.pairs) // dy):
            raise ValueError(
                f"logs has {len(steps.z)} steps. With under {least}, any model's first states would fit it."
            )
        values = steps.z if self._input_before is None else steps.less(steps.rest(self._input_before)).z
        centres, spreads = values.mean(0) * (self._centre and self._input_before is None), self._fitted._spread
        units = np.append(spreads, np.ones(du))
        run = np.block([[self.A, np.zeros_like(self.L), self.B], [self.C, np.zeros((dy, dy)), self.D]])
        model = rescaled(with_gain(run, self.L), 1 / units, dy)
        signals = LoggedSignals.of(
            steps._replace(z=(values - centres) / units), self._centre, self._input_before is not None
        )
        return comparison_of(model, signals, steps.names, centres + steps.z - values, units)

    def plot(self, logs: Any = None, *, figure: Figure | None = None) -> Figure:
        """Draw each output beside its predictions and the free run, and the errors of each order.

        Args:
            logs: to `compare` with. By default the held-out steps, or else those that were fitted.
            figure: an empty one to draw in.

        Returns:
            The Matplotlib figure.

        Example:
            >>> logs = jl.simulate_logs([jl.OutputPlant(0.9, 2, 1)], K0=0, steps=5000)
            >>> jl.identify(logs).plot().get_suptitle()
            'Order 1: no fault found'
        """
        from jaxlqr.identification import drawing

        if figure is None:
            import matplotlib.pyplot as plt

            figure = plt.figure(figsize=drawing.size_for(self), layout="constrained")
        if logs is not None:
            return drawing.draw(self, self.compare(logs), "step", figure)
        if self.held_out:
            return drawing.draw(self, self.held_out, "held-out step", figure)
        return drawing.draw(self, self._fitted, "fitted step", figure)

    @property
    def _verdict(self) -> str:
        if self.doubt:
            return disbelief(self.doubt)
        if self.open_beyond:
            return f"no fault found in the first {self.open_beyond} rows of a response; the log leaves the rest open"
        return "no fault found" if self.converged else "no fault found, but the descent did not converge"

    def _describe(self) -> tuple[str, Rows]:
        (dy, du), shown = self.D.shape, self.held_out or self._fitted
        fits = "\n".join(f"{name!r}: {words}" for name, words in shown._describe()[1])
        poles = sorted((pole for pole in scipy.linalg.eigvals(self.A) if pole.imag >= 0), key=abs, reverse=True)
        entries = zip(self.static_gain, self.static_gain_error, strict=True)
        gains = "\n".join(", ".join(f"{a:.4g} ± {e:.2g}" for a, e in zip(*row, strict=True)) for row in entries)
        orders = ", ".join(f"{order}: {error:.3g}" for order, error in self.errors_by_order.items())
        rows = [
            ("verdict", wrapped(self._verdict)),
            (f"fit on {len(shown.measured)} {'held-out' if self.held_out else 'fitted'} steps", fits),
            ("errors by order", wrapped(f"{orders}. That suggests {self.suggested_order}")),
            (
                "poles, unstable" if abs(poles[0]) > 1 else "poles",
                wrapped(", ".join(f"{p.real:.4g}" + f" ± {p.imag:.4g}i" * bool(p.imag) for p in poles)),
            ),
            (
                "static gain",
                gains if np.isfinite(self.static_gain).all() else "none: it does not settle within the log",
            ),
            *[("D", show_matrix(self.D))] * bool(self.D.any()),
        ]
        return f"StateSpaceFit: order {self.order}, dy = {dy}, du = {du}, fitted for {self.focus}", rows
