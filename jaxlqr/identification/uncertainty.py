"""The standard errors of a state-space model."""

from typing import NamedTuple, Self

import numpy as np

from jaxlqr.identification.errors import Errors, LoggedSignals, noise_of
from jaxlqr.identification.models import as_free_run, matrices_of, step_response
from jaxlqr.identification.refining import CURVATURE_STEPS, principal
from jaxlqr.identification.search import ModelSearch
from jaxlqr.linalg import host
from jaxlqr.pretraining.regression import HORIZON, horizon_of, whitener

UNSURE = 0.3  # the standard error of a step response, as a share of it, that makes a model useless
_MOST_STEPS = 16_000  # from which the curvature is taken
_MOST_SLOPES = 2**26  # numbers, beyond which fewer steps serve
_BLOCKS = 20
_UNSEEN = 1e-13  # a curvature that is round-off


class Uncertainty(NamedTuple):
    """Standard errors, from the curvature of the likelihood. They are in the units of the search."""

    static_gain: np.ndarray  # (dy, du), NaN unless the model settles within the log
    gain_error: np.ndarray
    response_errors: np.ndarray  # (rows, du): as a share of the response to a step of each input, up to each row

    @classmethod
    def of(cls, model: np.ndarray, search: ModelSearch, for_simulation: bool) -> Self:
        signals, dy, n = search.signals, search.steps.dx, len(model) - search.steps.dx
        some = signals.part(max(min(_MOST_STEPS, _MOST_SLOPES // (dy * model.size)), CURVATURE_STEPS))
        curvature = Errors(model, some, whitener(noise_of(model, signals))).curvature()
        values, directions = principal(curvature, search.free(n))
        deviations = [(model, directions / np.sqrt((values + _UNSEEN) * len(some.age)))]
        if for_simulation:
            deviations.append(_by_blocks(as_free_run(model, dy), some, search.free(n, gain=False)))
        A = matrices_of(model, dy)[0]
        settles = host.spectral_radius(A) < 1 - 1 / len(signals.age)
        horizon = horizon_of(A, len(signals.age) // 4)

        def responses(model: np.ndarray) -> np.ndarray:
            """The responses to a step of each input, and last the static gain."""
            A, B, C, D = matrices_of(model, dy)
            static = C @ np.linalg.solve(np.eye(n) - A, B) if settles else np.nan * D
            return np.concatenate([step_response(model, dy, horizon), (D + static)[None]])

        def variances_of(model: np.ndarray, deviations: np.ndarray) -> np.ndarray:
            """A complex step gives each derivative without round-off, so a change of basis shows as none."""
            moved = (model + 1e-30j * each.reshape(model.shape) for each in deviations.T)
            return np.sum([(responses(each).imag * 1e30) ** 2 for each in moved], axis=0)

        found = responses(model)
        variances = np.max([variances_of(*each) for each in deviations], axis=0) * _share_in(some, signals)
        sizes = np.sum(found[:-1] ** 2, axis=1).cumsum(0)
        sizes = np.maximum(sizes, 0.1 * sizes.max(1, keepdims=True) + 1e-300)
        gain_error = np.where(settles, np.sqrt(variances[-1]), np.nan)
        return cls(found[-1], gain_error, np.sqrt(variances[:-1].sum(1).cumsum(0) / sizes))

    @property
    def sure_rows(self) -> int:
        """The most rows over which the log settles the step responses; 0 if it leaves even the first few open."""
        rows = np.flatnonzero(self.response_errors.max(1) < UNSURE) + 1
        return int(rows.max(initial=0, where=rows >= min(HORIZON, len(self.response_errors))))


def _by_blocks(run: np.ndarray, signals: LoggedSignals, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A free run's errors are not white, so its deviations are what each block of steps would move it by."""
    errors = Errors.weighted(run, signals)
    values, directions = principal(errors.curvature(), free)
    return run, directions / (values + _UNSEEN) @ (errors.scores(_BLOCKS) @ directions).T


def _share_in(some: LoggedSignals, signals: LoggedSignals) -> float:
    """The share of the whole log's information that `some` of it holds, by its length or by its inputs' moves."""
    part, whole = (np.sum(np.diff(each.values[:, each.dy :], axis=0) ** 2) for each in (some, signals))
    return min(max(len(some.age) / len(signals.age), part / (whole + 1e-300)), 1)
