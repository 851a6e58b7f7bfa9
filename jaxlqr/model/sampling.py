"""Samples a continuous linear system whose input is held over each period."""

import math
from typing import Any

import jax
import numpy as np
import scipy

from jaxlqr import _checks
from jaxlqr._tracing import is_traced, namespace

_TRACED_HALVINGS = 16  # enough for modes that are 100,000 times as fast as the sampling


@jax.default_matmul_precision("highest")
def sampled(A: Any, B: Any, density: Any, period: Any) -> tuple[Any, Any, Any]:
    """The discrete A and B, and the covariance that white noise of this density builds up in one period.

    Van Loan's exponential holds exp(-A t), which overflows for a fast mode. So it is taken over a fraction of the
    period, which is then doubled.
    """
    dx, xp = len(A), namespace(A, B, density, period)
    if is_traced(A, B, density, period):
        expm, units, halvings = jax.scipy.linalg.expm, np.ones(dx), _TRACED_HALVINGS
    else:
        expm, units = scipy.linalg.expm, scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]
        halvings = int(np.log2(1 + period * abs(A / units[:, None] * units).sum(0).max())) + 1
    A, step = A / units[:, None] * units[None], period / 2**halvings
    integrated = expm(step * xp.block([[A, xp.eye(dx)], [xp.zeros((dx, 2 * dx))]]))
    density = density / np.outer(units, units)
    size = xp.where(density.any(), abs(density).max(), 1)
    paired = expm(xp.block([[-step * A, density / size], [xp.zeros((dx, dx)), step * A.T]]))
    transition, held = integrated[:dx, :dx], integrated[:dx, dx:] @ (B / units[:, None])
    change, diagonal = integrated[:dx, dx:] @ A, np.eye(dx, dtype=bool)  # transition - I, without cancellation
    covariance = size * step * transition @ paired[:dx, dx:]
    for _ in range(halvings):
        held, covariance = held + transition @ held, covariance + transition @ covariance @ transition.T
        # Over so short a time a slow mode's entry rounds to 1, in float32 above all, and would stay 1 when squared.
        change = change + transition @ change
        transition = xp.where(diagonal & (abs(change) < 0.5), 1 + change, transition @ transition)
    covariance = (covariance + covariance.T) / 2 * np.outer(units, units)
    return transition * units[:, None] / units[None], held * units[:, None], covariance


def checked_sampling(A: Any, B: Any, period: Any, noise_density: Any, options: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The discrete A, B and noise_cov of a user's continuous plant, whose other `options` pass through."""
    if "noise_cov" in options:
        raise TypeError("from_continuous takes noise_density, the covariance that a unit of time adds, for noise_cov.")
    _checks.model_fits(2 * math.isqrt(getattr(A, "size", 0)), 1)
    B = _checks.matrix("B", B, rows=len(A := _checks.square("A", A)))
    density = _checks.semidefinite("noise_density", noise_density, len(A))
    with np.errstate(all="ignore"):
        A, B, noise_cov = sampled(A, B, density, _checks.number("period", period, positive=True))
    if not is_traced(A) and not (np.isfinite(A).all() and np.isfinite(noise_cov).all()):
        raise ValueError("The state overflows within one period. Check that A and period use one unit of time.")
    return A, B, noise_cov
