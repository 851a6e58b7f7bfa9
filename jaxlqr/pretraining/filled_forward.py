"""Recognises a log whose states were filled forward, so that they repeat from one sample to the next."""

import numpy as np


def moves(values: np.ndarray) -> np.ndarray:
    """Whether each row differs from the one before. The first does."""
    return np.append(True, (values[1:] != values[:-1]).any(1))


def is_filled(states: np.ndarray, times: np.ndarray) -> bool:
    """A coarse sensor repeats its readings too, but at no steady rate, and between them it moves by a few counts."""
    count = (is_new := moves(states)).sum() - 1
    if count < 20 or (share := count / len(states)) > 0.85:
        return False
    moved = np.flatnonzero(is_new)[1:]
    sizes = abs(states[moved] - states[moved - 1])
    if not any(len(np.unique(np.round(size / size.max(), 3))) > 10 for size in sizes.T if size.max() > 0):
        return False
    waits, rows = np.diff(times[moved]), np.diff(moved)
    usual = np.median(waits)
    on_time = np.mean(abs(waits - usual) < 0.2 * usual) > 0.85 and np.mean(rows > 1) > 0.15
    # Readings that repeat by chance would make the waits vary by (1 - share) / share^2 rows squared.
    return bool(
        (on_time and usual > 1.15 * np.diff(times).clip(0, usual).mean()) or rows.var() < 0.4 * (1 - share) / share**2
    )
