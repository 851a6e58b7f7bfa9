"""Finds the best model of an order: realises ARX models of several lengths, and refines the most promising.

The models are the matrices of models.py, for signals of unit size.
"""

import functools
from typing import Any

import numpy as np

from jaxlqr.identification.errors import Errors, LoggedSignals, misfit
from jaxlqr.identification.models import as_free_run, matrices_of, with_gain, with_one_more_state
from jaxlqr.identification.refining import CURVATURE_STEPS, refined
from jaxlqr.linalg import host
from jaxlqr.model.history import History
from jaxlqr.model.realisation import Target, realised
from jaxlqr.pretraining.arx import Arx, most_lags
from jaxlqr.pretraining.regression import Significance, whitener
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation.free_run import FreeRun, Simulator, compared, falls_short, longer_model

SLOWEST_FILTER = 1 - 1e-4  # the largest pole of a Kalman filter
MOST_GROWTH = 100  # the factor by which a free run may grow over a stretch
LEEWAY = 5  # a model that grows by under MOST_GROWTH**LEEWAY may still begin a fit of its free run, with smaller poles
_MOST_ENTRIES = 1600  # of a model's matrix
SIGNIFICANCE = Significance(1e-3)
_TRIAL = 4, 1e-3  # the rounds and the tolerance with which each start is tried
_ROUGH = 30, 1e-4
_FINE = 100, 1e-6


class ModelSearch:
    """Fits models to one system's steps, whose signals are of unit size."""

    def __init__(self, steps: Steps, feedthrough: bool, centre: bool, from_rest: bool) -> None:
        self.steps, self.feedthrough, self.centre, self.from_rest = steps, feedthrough, centre, from_rest
        self.signals = LoggedSignals.of(steps, centre, from_rest)
        self._some, self._rough = self.signals.part(CURVATURE_STEPS), dict[int, np.ndarray]()
        self._best: dict[tuple[int, bool], tuple[np.ndarray, bool]] = {}
        self.misfit = functools.cache(lambda order: misfit(self.rough(order), self._some))

    def changed(self, **changes: Any) -> "ModelSearch":
        """A new search, with some arguments replaced."""
        names = ("steps", "feedthrough", "centre", "from_rest")
        return ModelSearch(**{name: getattr(self, name) for name in names} | changes)

    def free(self, order: int, gain: bool = True) -> np.ndarray:
        """The directions in which a model may move, as columns."""
        dy, dz = self.steps.dx, self.steps.z.shape[1]
        is_free = np.ones((order + dy, order + dz), bool)
        is_free[:order, order : order + dy], is_free[order:, order : order + dy] = gain, False
        is_free[order:, order + dy :] = self.feedthrough
        return np.eye(is_free.size)[:, is_free.ravel()]

    def unknowns(self, order: int) -> int:
        """The number of a model's free parameters, less those that only change the basis of its states."""
        return order * (self.steps.dx + self.steps.z.shape[1]) + self.feedthrough * self.steps.dx * self.steps.du

    def obstacle(self, order: int) -> str | None:
        """Why no model of this order can be fitted, if so."""
        steps, lags = self.steps, self._least_lags(order)
        if (entries := (order + steps.dx) * (order + steps.z.shape[1])) > _MOST_ENTRIES:
            return f"(order + dy) (order + dy + du) is {entries}, and the limit is {_MOST_ENTRIES}."
        needed = max(2 * (lags + 1) * steps.z.shape[1], 3 * self.unknowns(order) // steps.dx)
        if (usable := np.sum(steps.thinned().age > lags + self.feedthrough)) < needed:
            return (
                f"{steps.source} has {len(steps.z)} steps, of which {usable} have enough of a past without a gap. "
                f"That is too few for a model of order {order}, which needs {needed}."
            )
        return None

    def can_fit(self, order: int) -> bool:
        return self.obstacle(order) is None

    def score(self, order: int) -> float:
        """Schwarz's criterion. Each stretch's first state counts too."""
        steps, stretches = len(self._some.age), np.count_nonzero(self._some.age == 0)
        return steps * self.misfit(order) + np.log(steps) * (self.unknowns(order) + order * stretches)

    @property
    def arx_misfit(self) -> float:
        """The misfit that a long ARX model would reach on other steps."""
        arx = self.long_arx
        return np.linalg.slogdet(arx.noise_cov)[1] + 2 * arx.taps.size / len(self.arx_steps.z)

    def free_run(self, model: np.ndarray) -> FreeRun | None:
        """The model's free run beside that of a longer ARX model."""
        steps, points = self.steps, Errors.weighted(model, self.signals).operating_points()
        about = self._for_arx(steps._replace(z=steps.z - points, following=steps.following - points[:, : steps.dx]))
        A, B, C, D = matrices_of(model, steps.dx)
        simulator = Simulator(A, B, C, D) if self.feedthrough else Simulator(A, B, C @ A, C @ B)
        return compared(about, simulator, longer_model(about, SIGNIFICANCE))

    def falls_short(self, model: np.ndarray) -> bool:
        return falls_short(self.free_run(model))

    def rough(self, order: int) -> np.ndarray:
        """A model that is good enough to compare orders by."""
        if order not in self._rough:
            starts = [self._realised(arx, order) for arx in self._arxs(order)]
            starts += [with_one_more_state(self._rough[order - 1], self.steps.dx)] if order - 1 in self._rough else []
            tried = [refined(start, self.free(order), self._some, SLOWEST_FILTER, *_TRIAL)[0] for start in starts]
            best = min(tried, key=functools.partial(misfit, signals=self._some))
            self._rough[order] = refined(best, self.free(order), self._some, SLOWEST_FILTER, *_ROUGH)[0]
        return self._rough[order]

    def best(self, order: int, for_simulation: bool = False) -> tuple[np.ndarray, bool]:
        """The model of the least errors on all steps, and whether the descent converged."""
        if (key := (order, for_simulation)) not in self._best:
            self._best[key] = (
                self._for_simulation(self.best(order)[0])
                if for_simulation
                else refined(self.rough(order), self.free(order), self.signals, SLOWEST_FILTER, *_FINE)
            )
        return self._best[key]

    @property
    def _largest_pole(self) -> float:
        return MOST_GROWTH ** (1 / (self.steps.age.max() + 1))

    def has_free_run(self, model: np.ndarray, leeway: float = 1) -> bool:
        """Whether the model grows slowly enough to run from the inputs alone over the longest stretch."""
        return bool(host.spectral_radius(matrices_of(model, self.steps.dx)[0]) < self._largest_pole**leeway)

    def _for_simulation(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """The model of the best free run, with the best Kalman gain for it."""
        dy, n, largest = self.steps.dx, len(start) - self.steps.dx, self._largest_pole
        run = as_free_run(start, dy)
        pole = host.spectral_radius(run[:n, :n])
        if not self.has_free_run(start, LEEWAY):
            fault = f"The model is unstable, with a pole of size {pole:.4g}, so it has no free run."
            raise ValueError(f'{fault} Leave out focus="simulation".')
        run[:n, :n] *= min(1, largest**0.9 / (pole + 1e-9))  # clear of the barrier
        run, converged = refined(run, self.free(n, gain=False), self.signals, largest, *_FINE)
        A, C = run[:n, :n], run[n:, :n]
        if (kalman := host.riccati(A.T, C.T, np.eye(n) / np.sum(C**2), np.eye(dy))) is None:
            raise ValueError("The best free run has a state that the outputs do not show. Lower order.")
        gains = np.array([(with_gain(run, L) - run).ravel() for L in np.eye(n * dy).reshape(-1, n, dy)]).T
        return refined(with_gain(run, -kalman[1].T), gains, self.signals, SLOWEST_FILTER, *_FINE)[0], converged

    def _for_arx(self, steps: Steps) -> Steps:
        """With a feedthrough, each step has the input of the row that it predicts."""
        return steps.thinned().with_delays([-self.feedthrough] * steps.du)

    @functools.cached_property
    def arx_steps(self) -> Steps:
        """The steps to which ARX models are fitted."""
        return self._for_arx(self.steps.less(self.steps.means()) if self.centre and not self.from_rest else self.steps)

    @functools.cached_property
    def long_arx(self) -> Arx:
        return Arx.of(self.arx_steps, most_lags(self.arx_steps))

    def _least_lags(self, order: int) -> int:
        return -(-order // self.steps.dx) + 1

    def _arxs(self, order: int) -> list[Arx]:
        """The ARX models to start from. A short one is better if there is little noise, and a long one if much."""
        least, long = self._least_lags(order), self.long_arx
        lengths = {least, least + 1, max(least, min(2 * least, most_lags(self.arx_steps)))} - {long.lags}
        return [Arx.of(self.arx_steps, lags, lags) for lags in sorted(lengths)] + [long] * (long.lags >= least)

    def _realised(self, arx: Arx, order: int) -> np.ndarray:
        """A model of this order that predicts nearly as the ARX model does, with a stable filter."""
        dy, taps, history = self.steps.dx, arx.taps.copy(), History(self.steps.dx, self.steps.du, arx.lags)
        last = np.zeros((dy, taps.shape[2]))
        if self.feedthrough:
            last[:, dy:], taps[:, :-1, dy:], taps[:, -1, dy:] = arx.taps[:, 0, dy:], arx.taps[:, 1:, dy:], 0
        places = np.argsort(history.by_lag.ravel())
        target = Target(history.laid_out(taps), arx.gram[places][:, places], whitener(arx.noise_cov).T)
        F, G, C = realised(target, history, order)
        F = F * min(1, 0.98 / (host.spectral_radius(F) + 1e-9))
        size = np.linalg.norm(C) or 1
        return np.block([[F, G * size], [C / size, last]])
