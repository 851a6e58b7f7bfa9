"""L-BFGS on the host, for a loss that is a polynomial along every line (Nocedal and Wright 2006, algorithm 7.4)."""

import collections

import numpy as np

_MEMORY = 20  # steps


class Memory:
    """The latest steps, and how each changed the gradient. Together they stand for the loss's curvature."""

    def __init__(self) -> None:
        self._pairs = collections.deque[tuple[np.ndarray, np.ndarray, float]](maxlen=_MEMORY)

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        if (curvature := float(step @ change)) > 0:
            self._pairs.append((step, change, curvature))

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step, by that curvature."""
        direction, shares = -gradient, []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step @ direction / curvature)
            direction -= shares[-1] * change
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            direction *= curvature / (change @ change)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - change @ direction / curvature) * step
        return direction


def first_minimum(coefficients: np.ndarray) -> float:
    """Where a polynomial that falls at 0 first stops falling, or 0 if it never does. The highest power comes first."""
    # The roots of the reversed derivative are the reciprocals. They stay accurate as the high powers vanish.
    reciprocals = np.roots(np.polyder(coefficients)[::-1])
    largest = reciprocals.real[reciprocals.imag == 0].max(initial=0)
    return float(1 / largest) if largest > 0 else 0.0
