"""A model's predictions and its free run beside a log, as MATLAB's `compare` shows them."""

import dataclasses

import numpy as np

from jaxlqr._display import Described, Rows
from jaxlqr.identification.errors import Errors, LoggedSignals
from jaxlqr.identification.models import as_free_run
from jaxlqr.identification.search import MOST_GROWTH
from jaxlqr.linalg import host


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Described):
    """A model beside a log. Each stretch's first state is fitted to that log, and so is its level, if it has one.

    A fit is 1 - rms(error) / rms(output - its mean): 1 if the model is exact, and 0 if it is no better than the mean.
    A log that has a level of its own has its own mean too.

    Attributes:
        names: of the outputs.
        measured: (steps, dy), the outputs.
        predicted: the same, from the Kalman filter, one step ahead.
        simulated: the same, from the inputs alone.
        gaps: the steps that follow a gap, or begin another log.
        horizon: None; or, if the model is unstable, the steps after which its free run starts afresh.
    """

    names: tuple[str, ...]
    measured: np.ndarray
    predicted: np.ndarray
    simulated: np.ndarray
    gaps: np.ndarray
    horizon: int | None
    _spread: np.ndarray

    @property
    def prediction_fit(self) -> np.ndarray:
        """Of each output, one step ahead; NaN for one that does not move."""
        return self._fit(self.predicted)

    @property
    def simulation_fit(self) -> np.ndarray:
        """The same in the free run."""
        return self._fit(self.simulated)

    def _fit(self, values: np.ndarray) -> np.ndarray:
        spread = np.where(self._spread > 1e-14 * abs(self.measured).max(0), self._spread, np.nan)
        return 1 - np.sqrt(np.mean((self.measured - values) ** 2, axis=0)) / spread

    @property
    def _free_run(self) -> str:
        return f"free runs of {self.horizon} steps" if self.horizon else "free run"

    def _describe(self) -> tuple[str, Rows]:
        fits = zip(self.names, self.prediction_fit, self.simulation_fit, strict=True)
        rows = [(name, f"one step ahead {percent(one)}, {self._free_run} {percent(run)}") for name, one, run in fits]
        return f"Comparison: the fit on {len(self.measured)} steps", rows


def comparison_of(
    model: np.ndarray, signals: LoggedSignals, names: tuple[str, ...], centres: np.ndarray, units: np.ndarray
) -> Comparison:
    """Set a model beside some signals. Both are in these `units`, about each step's `centres`."""
    dy, run = signals.dy, as_free_run(model, signals.dy)
    n, y = len(model) - dy, signals.values[:, :dy]
    filtered, horizon = Errors.weighted(model, signals), None
    growth = np.log(host.spectral_radius(run[:n, :n]) + 1e-9)
    about = signals._replace(values=signals.values - filtered.operating_points())  # or an integrator would drift
    if growth * signals.age.max() > np.log(MOST_GROWTH):
        horizon = max(int(np.log(MOST_GROWTH) / growth), 2 * n + 2)
        about = LoggedSignals(about.values, dy, signals.age % horizon)
    misses = Errors(run, about).errors
    measured, predicted, simulated = (
        each * units[:dy] + centres[:, :dy] for each in (y, y - filtered.errors, y - misses)
    )
    gaps = np.flatnonzero(signals.age == 0)[1:]
    return Comparison(
        names=names[:dy],
        measured=measured,
        predicted=predicted,
        simulated=simulated,
        gaps=gaps,
        horizon=horizon,
        _spread=signals.spread() * units[:dy],
    )


def percent(fit: float) -> str:
    return "not told, as it is at rest" if np.isnan(fit) else f"{fit:.2%}" if fit > -10 else "under -1000%"
