"""The standard errors of a state-space model."""

from typing import NamedTuple, Self

import numpy as np

from jaxlqr.identification.errors import Errors, Signals, as_free_run
from jaxlqr.identification.refining import noise_of, principal
from jaxlqr.identification.search import Search
from jaxlqr.linalg import host
from jaxlqr.model.history import through
from jaxlqr.pretraining.regression import HORIZON, horizon_of, whitener

_SURE_FROM = 16_000  # steps
_UNSEEN = 1e-13  # a curvature that is round-off


def step_response(model: np.ndarray, dy: int, horizon: int) -> np.ndarray:
    """(horizon, dy, du), for a step of each input."""
    n, run = len(model) - dy, as_free_run(model, dy)
    return run[n:, n + dy :] + np.cumsum(through(run[n:, :n], run[:n, :n], horizon) @ run[:n, n + dy :], axis=0)


class Sureness(NamedTuple):
    """Standard errors, from the curvature of the likelihood. They are in the units of the search."""

    static_gain: np.ndarray  # (dy, du), NaN unless the model settles within the log
    gain_error: np.ndarray
    response_error: np.ndarray  # for each input, as a share of its step response
    horizon: int  # of that response

    @classmethod
    def of(cls, model: np.ndarray, search: Search) -> Self:
        signals, dy, n = search.signals, search.steps.dx, len(model) - search.steps.dx
        some = signals.part(_SURE_FROM)
        curvature = Errors(model, some, whitener(noise_of(model, signals))).curvature()
        values, directions = principal(curvature, search.free(n))
        deviations = directions / np.sqrt((values + _UNSEEN) * len(some.age) / _share_in(some, signals))
        A = as_free_run(model, dy)[:n, :n]
        settles = host.spectral_radius(A) < 1 - 1 / len(signals.age)
        horizon = horizon_of(
            A, HORIZON if host.spectral_radius(A) > 1 - 4 / len(signals.age) else len(signals.age) // 4
        )

        def responses(model: np.ndarray) -> np.ndarray:
            """To a step of each input, and last the static gain."""
            run = as_free_run(model, dy)
            A, B, C, D = run[:n, :n], run[:n, n + dy :], run[n:, :n], run[n:, n + dy :]
            static = C @ np.linalg.solve(np.eye(n) - A, B) if settles else np.nan * D
            return np.concatenate([step_response(model, dy, horizon), (D + static)[None]])

        # A complex step gives each derivative without round-off, so a change of the states' basis shows as none.
        slopes = [responses(model + 1e-30j * each.reshape(model.shape)).imag * 1e30 for each in deviations.T]
        found, variances = responses(model), np.sum(np.square(slopes), axis=0)
        sizes = np.sum(found[:-1] ** 2, axis=(0, 1))
        shares = np.sqrt(variances[:-1].sum((0, 1)) / np.maximum(sizes, 0.1 * sizes.max() + 1e-300))
        return cls(found[-1], np.sqrt(variances[-1]) + 0 * found[-1], shares, horizon)


def _share_in(some: Signals, signals: Signals) -> float:
    """Of what the whole log tells, as its length or its inputs' moves suggest."""
    part, whole = (np.sum(np.diff(each.values[:, each.dy :], axis=0) ** 2) for each in (some, signals))
    return min(max(len(some.age) / len(signals.age), part / (whole + 1e-300)), 1)
