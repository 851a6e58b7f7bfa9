"""Two-stage least squares, which noise on the measured states does not bias.

That noise enters both a step's regressors and its error, and feedback passes it on to the input. Instruments are
signals that tell of the regressors but not of the noise: the log's past, and the part of the input that neither that
nor the present state explains, which is the excitation.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxlqr.pretraining.regression import (
    Significance,
    improvement,
    least_squares,
    resolution,
    response_gap,
    standard_errors,
    whitener,
)
from jaxlqr.pretraining.steps import Steps

_MEMORIES = (0.0, 0.6, 0.9, 0.98)  # of the averages of the past that serve as instruments
_STEPS_PER_INSTRUMENT = 8
_MOST_STEPS = 50_000  # that are projected at once
_LONGEST_NOISE = 3  # steps for which a sensor's error may last, as in a speed from differenced positions
_STRONG = 10  # Staiger and Stock's rule for the first stage's F
_LEFT_OVER = 0.03  # the share of an error's variance that valid instruments may seem to explain
_UNSURE = 0.3  # the `response_gap` that a standard error may make


def fading_mean(values: np.ndarray, memory: float) -> np.ndarray:
    """m[t] = memory m[t - 1] + (1 - memory) values[t]. SciPy's filters take seconds to import."""
    bands = np.repeat([[1], [-memory]], len(values), axis=1)
    return scipy.linalg.lapack.dtbtrs(bands, (1 - memory) * values, uplo="L")[0]


class Projection(NamedTuple):
    """The first stage: the regressors z, projected on the instruments."""

    steps: Steps  # those that have a past
    instruments: np.ndarray
    explained: np.ndarray  # the part of z that they explain

    @classmethod
    def of(cls, steps: Steps, gap: int) -> "Projection":
        """Project z on instruments from the past, up to `gap` steps before each step."""
        rows, dz = np.flatnonzero(steps.age >= gap), steps.z.shape[1]
        memories = _MEMORIES[: max(len(rows) // (_STEPS_PER_INSTRUMENT * dz) - 1, 1)]
        # Across a gap in the log the averages go stale. That weakens them, but they are still of the past.
        past = [fading_mean(steps.z, memory) for memory in memories]
        past += [np.vstack([np.zeros(dz), steps.z[:-1]])] * (len(memories) > 1)
        known, fresh = np.hstack(past)[rows - gap], []
        recent = known
        for lag in reversed(range(gap)):
            x, u = np.split(steps.z[rows - lag], [steps.dx], axis=1)
            surprise = least_squares(np.hstack([recent, x]), u)[1]
            # If the input holds no excitation, what is left is the rounding of the log.
            fresh.append(surprise * (np.sum(surprise**2, axis=0) > 1e-8 * np.sum(u**2, axis=0)))
            recent = np.hstack([recent, x, u])
        instruments, z = np.hstack([known, *fresh]), steps.z[rows]
        return cls(steps.take(rows), instruments, z - least_squares(instruments, z)[1])

    def fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The model, and its errors on the measured steps."""
        model = least_squares(self.explained, self.steps.following)[0]
        return model, self.steps.following - self.steps.z @ model.T


class Instrumented(NamedTuple):
    """What a fit by instruments finds in one system's logs."""

    gap: int  # the steps by which the instruments lie in the past
    model: np.ndarray
    errors: np.ndarray  # standard errors
    valid: bool  # the instruments are unrelated to the fit's errors
    strong: bool  # they say enough of the regressors
    needed: bool  # least squares differs by more than chance

    @classmethod
    def of(cls, steps: Steps, significance: Significance) -> "Instrumented | None":
        """Fit with the least gap that makes the instruments valid. None if too few steps have a past."""
        gaps = [gap for gap in range(1, _LONGEST_NOISE + 1) if np.sum(steps.age >= gap) > 6 * steps.z.shape[1] + 10]
        first = None
        for gap in gaps:
            if (found := cls._at(Projection.of(steps, gap), gap, significance)).valid:
                return found
            first = first or found
        return first

    @classmethod
    def _at(cls, projection: Projection, gap: int, significance: Significance) -> "Instrumented":
        steps, instruments, explained = projection
        (count, dz), dx, width, floor = steps.z.shape, steps.dx, instruments.shape[1], resolution(steps)
        model, misses = projection.fit()
        errors = standard_errors(explained, misses)

        # Sargan's test, with a margin for errors that last for some steps.
        left = least_squares(instruments, misses)[1]
        told = 1 - (np.sum(left**2, axis=0) + count * floor) / (np.sum(misses**2, axis=0) + count * floor)
        invalid = told.max() > _LEFT_OVER and significance.exceeds_chance(count * told.max() / 1.5, width - dz, dx)

        # Durbin's test.
        plain = least_squares(steps.z, steps.following)[1]
        gained = improvement(plain, least_squares(np.hstack([steps.z, explained]), steps.following)[1], floor)
        needed = significance.exceeds_chance((count - 2 * dz - dx) * gained, dx * dz)

        # Cragg and Donald's statistic: the first stage's F in the direction that is explained least.
        unit = whitener(steps.z.T @ steps.z / count + np.diag(1e-12 * np.mean(steps.z**2, axis=0) + 1e-200))
        share = np.linalg.eigvalsh(unit.T @ explained.T @ explained @ unit / count)[0]
        strong = share * (count - width) > _STRONG * (width - dz + 1) * (1 - share) and np.isfinite(errors).all()
        unsure = np.hstack([np.zeros((dx, dx)), np.nan_to_num(errors[:, dx:], posinf=0)])
        strong = strong and response_gap(model, model + unsure, steps.z) < _UNSURE
        return cls(gap, model, errors, not invalid, bool(strong), needed)


def projected(steps: Steps, gap: int) -> Steps:
    """Steps whose least-squares fit, and whose residuals, are those of the fit by instruments."""
    parts = np.array_split(np.arange(len(steps.z)), -(-len(steps.z) // _MOST_STEPS))
    explained = np.vstack([Projection.of(steps.take(part), gap).explained for part in parts])
    kept = steps.take(np.concatenate([part[steps.take(part).age >= gap] for part in parts]))
    model = least_squares(explained, kept.following)[0]
    return kept._replace(z=explained, following=kept.following - (kept.z - explained) @ model.T)
