"""Sets a model's free run beside that of a longer ARX model. If that is far better, something is missing.

Both run from the logged inputs alone, for some times the plant's slowest time constant. Each run's first state is
fitted afterwards, so that noise on the measured one is not held against the model.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.special

from jaxlqr.model.history import through
from jaxlqr.pretraining.arx import Arx, most_lags
from jaxlqr.pretraining.regression import HORIZON, MATTERS, Significance, horizon_of, least_squares, resolution
from jaxlqr.pretraining.steps import Steps

_RUNS = 60
_FIRST_LAGS = 4  # if no more than one of these is needed, no longer model is tried
_BRIEF = 6  # steps in the shortest runs, over which even an unstable longer model is of use
_BETTER, _FAR_BETTER = 1.25, 2  # the ratios of squared errors that count at all, and that need no test
_BY_CHANCE = 20  # more, over the number of runs that do not overlap
_FALSE_ALARMS = 1e-4  # of the test of a smaller ratio


class Simulator(NamedTuple):
    """A model that runs from the logged inputs alone: x+ = A x + B u, and what follows each step is C x + D u."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    is_measured: bool = False  # its x is the log's state
    delays: Any = 0  # the rows by which each input acts late

    @classmethod
    def of_states(cls, model: np.ndarray, delays: list[int] | None = None) -> Self:
        A, B = np.split(model, [len(model)], axis=1)
        return cls(A, B, A, B, True, delays or 0)

    def run(self, steps: Steps, rows: np.ndarray) -> np.ndarray:
        """Predict these (runs, horizon) steps from x = 0."""
        u = steps.z[rows[..., None] - self.delays, np.arange(steps.dx, steps.z.shape[1])]
        states = np.zeros((*rows.shape, len(self.A)))
        pushes = u @ self.B.T + (steps.drift(rows[:, 0])[:, None] if self.is_measured else 0)
        for t in range(1, rows.shape[1]):
            states[:, t] = states[:, t - 1] @ self.A.T + pushes[:, t - 1]
        return states @ self.C.T + u @ self.D.T


@dataclasses.dataclass(frozen=True, eq=False)
class FreeRun:
    """A model's free runs beside those of a longer ARX model, for the signal and the length that show it worst.

    Attributes:
        signal: that signal's place.
        horizon: the steps in each run.
        lags: of the longer model.
        error, longer_error: the root mean square errors, as shares of the motion that the first state does not explain.
        falls_short: whether the longer model is far better, and by enough to matter.
    """

    signal: int
    horizon: int
    lags: int
    error: float
    longer_error: float
    falls_short: bool

    @property
    def missed(self) -> float:
        """What the model misses and the longer one does not."""
        return max(self.error**2 - self.longer_error**2, 0) ** 0.5

    def words(self, names: tuple[str, ...]) -> str:
        return (
            f"free runs of {self.horizon} steps miss {names[self.signal]!r} by {self.error:.0%}, and those of an ARX "
            f"model with {self.lags} lags by {self.longer_error:.0%}"
        )


def falls_short(run: FreeRun | None) -> bool:
    return bool(run and run.falls_short)


def longer_model(steps: Steps, significance: Significance) -> Arx | None:
    """An ARX model to set a fit beside. None if the earlier steps add nothing to what the last one says."""
    if (most := most_lags(steps)) < 2:
        return None
    first = Arx.of(steps, min(most, _FIRST_LAGS))
    if not significance.exceeds_chance(first.gained, (_FIRST_LAGS - 1) * first.taps[:, 0].size):
        return None
    return Arx.of(steps, most) if most > _FIRST_LAGS else first


def compared(steps: Steps, simulator: Simulator, longer: Arx | None, instead: Arx | None = None) -> FreeRun | None:
    """The model's free run beside the longer model's, for the signal and the length that show it worst.

    None if there is no longer model, or the steps hold no run. Another model may run `instead`, over the same lengths.
    """
    if longer is None:
        return None
    past = max(longer.lags - 1, np.max(simulator.delays), 1)
    longest = min(horizon_of(simulator.A, len(steps.z) // 4), int(np.quantile(steps.age, 0.75)) + 1 - past)
    horizons = {min(each, longest) for each in (_BRIEF, HORIZON, longest)}
    found = [
        run
        for horizon in horizons
        if horizon * steps.dx > 2 * len(simulator.A)
        for run in _runs_of_length(steps, simulator, longer, instead or simulator, horizon, past)
    ]
    return max(found, key=lambda run: (run.falls_short, run.missed, run.horizon), default=None)


def _runs_of_length(
    steps: Steps, simulator: Simulator, longer: Arx, model: Simulator | Arx, horizon: int, past: int
) -> list[FreeRun]:
    """For each signal, the comparison over runs of `horizon` steps that have so many steps of `past`."""
    ends = np.flatnonzero(steps.age >= horizon - 1 + past)
    ends = ends[np.linspace(0, len(ends) - 1, min(_RUNS, 1 + 4 * len(ends) // horizon)).astype(int)]
    rows = ends[:, None] + np.arange(1 - horizon, 1)
    logged, floor = steps.following[rows], resolution(steps)
    with np.errstate(all="ignore"):  # the longer model may be unstable
        theirs, ours = (np.nan_to_num(logged - each.run(steps, rows)).clip(-1e120, 1e120) for each in (longer, model))
    units = np.sqrt(np.minimum(np.mean(theirs**2, axis=(0, 1)), steps.following.var(0)) + floor)
    free = (through(simulator.C, simulator.A, horizon) / units[:, None]).reshape(-1, len(simulator.A))

    def squares(values: np.ndarray) -> np.ndarray:
        """(runs, dx): the mean square of what no first state explains."""
        left = least_squares(free, (values / units).reshape(len(rows), -1).T)[1]
        return np.mean(left.T.reshape(values.shape) ** 2, axis=1) * units**2

    ours, theirs, motion = squares(ours), squares(theirs), squares(logged - logged.mean((0, 1))).mean(0) + floor
    gained, apart = ours - theirs, min(len(rows), len(steps.z) / horizon)
    certain = scipy.special.stdtrit(max(apart - 1, 1), 1 - _FALSE_ALARMS)
    is_far_better = ours.mean(0) > (_FAR_BETTER + _BY_CHANCE / apart) * theirs.mean(0)
    is_clear = is_far_better | (gained.mean(0) > certain * gained.std(0) / apart**0.5)
    is_short = is_clear & (gained.mean(0) > np.maximum(MATTERS**2 * motion, (_BETTER - 1) * theirs.mean(0)))
    errors = np.sqrt([ours.mean(0) / motion, theirs.mean(0) / motion]).T.tolist()
    return [FreeRun(i, horizon, longer.lags, errors[i][0], errors[i][1], bool(is_short[i])) for i in range(steps.dx)]
