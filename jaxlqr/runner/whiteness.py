"""Checks that recorded noise is what denoising takes it for: white, with a mean of 0 and the plant's covariance.

Each test sums products that would have a mean of 0, and divides by the root of the sum of their squares. That is about
standard normal whatever the noise's distribution.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from jaxlqr.model.kinds import AnyPlant, parts_of, switches_of

_DEVIATIONS = 6  # a chance of 2e-9 for each entry that is tested
_GROSS, _CHANCE = 4, 1e-12  # for a few steps, a variance must be so many times off, and so unlikely under normal noise
_LAGS = 4
_AT_ONCE = 2**16  # steps


def fault_for(plant: AnyPlant, w: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> str | None:
    """The same as `fault_of`, for each stretch of steps in which the plant's noise_cov stays the same."""
    starts = zip(
        (0, *switches_of(plant)), (part.noise_cov[: w.shape[2], : w.shape[2]] for part in parts_of(plant)), strict=True
    )
    stretches = [next(same) for _, same in itertools.groupby(starts, lambda start: start[1].tobytes())]
    ends = [*(start for start, _ in stretches[1:]), w.shape[1]]
    for (start, noise_cov), end in zip(stretches, ends, strict=True):
        own, x, u = (a[:, start:end] for a in (w, states, inputs))
        if own.size and (fault := fault_of(own, noise_cov, x, u)):
            return fault
    return None


def fault_of(w: np.ndarray, noise_cov: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> str | None:
    """Say in words how w is not the noise of this covariance, if it is not.

    The arrays are (runs, steps, size), with the states and inputs that w led to.
    """
    units = np.sqrt(np.diag(noise_cov))
    units = np.where(units > 0, units, units.max() or 1)
    values, vectors = np.linalg.eigh(noise_cov / np.outer(units, units))
    noisy, axes = values > 1e-12, vectors / units[:, None]
    whitener = axes[:, noisy] / np.sqrt(values[noisy])
    dx, dz, count = whitener.shape[1], states.shape[2] + inputs.shape[2], 0
    sums, squares = np.zeros((2, 1 + dx + _LAGS * dx + dz, dx))
    for runs, first in _pieces(w):
        steps, lead = slice(first, min(first + _AT_ONCE, w.shape[1])), min(first, _LAGS)
        if abs(w[runs, steps] @ axes[:, ~noisy]).max(initial=0) > 1e-4:
            return "it has noise in a direction in which plant.noise_cov has none"
        e = np.pad(
            np.clip(w[runs, first - lead : steps.stop] @ whitener, -1e30, 1e30), ((0, 0), (_LAGS - lead, 0), (0, 0))
        )
        now, z = e[:, _LAGS:], np.concatenate([states[runs, steps], inputs[runs, steps]], axis=2)
        earlier = (e[:, _LAGS - lag : -lag] for lag in range(1, _LAGS + 1))
        others = np.concatenate([np.ones((*now.shape[:2], 1)), now, *earlier, np.sign(np.nan_to_num(z))], axis=2)
        count += (size := now.shape[0] * now.shape[1])
        others, now = others.reshape(size, -1), now.reshape(size, dx)
        sums, squares = sums + others.T @ now, squares + (others**2).T @ now**2
    return _judge(sums, squares, count)


def _pieces(w: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Cut the noise into pieces, each given as some runs and a first step.

    Runs that repeat another's noise, or mirror it, are no new evidence.
    """
    distinct = np.array(list({hash(_unmirrored(run).tobytes()): i for i, run in enumerate(w)}.values()))
    for first in range(0, w.shape[1], _AT_ONCE):
        for i in range(0, len(distinct), together := max(1, _AT_ONCE // w.shape[1])):
            yield distinct[i : i + together], first


def _unmirrored(run: np.ndarray) -> np.ndarray:
    return run * np.sign(run.flat[np.argmax(run != 0)]) + 0.0  # which makes -0 the same as 0


def _judge(sums: np.ndarray, squares: np.ndarray, count: int) -> str | None:
    """The columns are the whitened noise, and the rows what it is multiplied by: 1, itself, its past, and the signs
    of [x; u], which a run that blows up cannot swamp.
    """
    dx = sums.shape[1]
    own, found = np.s_[1 + np.arange(dx), np.arange(dx)], np.linalg.eigvalsh(sums[1 : 1 + dx]) / count
    total, sums, squares = sums[own], sums.copy(), squares.copy()
    sums[own], squares[own] = total - count, squares[own] - 2 * total + count  # of e^2 - 1
    wrong = (
        abs(sums) > _DEVIATIONS * np.sqrt(np.maximum(squares, 0)) + 1e-6 * count * (np.arange(len(sums)) <= dx)[:, None]
    )
    low, high = scipy.special.chdtri(count, [1 - _CHANCE, _CHANCE])
    gross = (total < min(low, count / _GROSS)) | (total > max(high, count * _GROSS))
    if wrong[0].any():
        return f"its mean is {np.linalg.norm(sums[0]) / count:.2g} deviations from 0"
    if wrong[1 + dx : 1 + dx + _LAGS * dx].any():
        return "it is not white: it is correlated from step to step"
    if wrong[1 : 1 + dx].any() or gross.any():
        return f"its covariance is {found[0]:.3g} to {found[-1]:.3g} times plant.noise_cov"
    return "it is not white: it is correlated with the state or the input" if wrong.any() else None
