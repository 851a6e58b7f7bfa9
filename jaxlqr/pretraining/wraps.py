"""Finds the states of a log that are angles which wrap, and their full turns."""

import math

import numpy as np

from jaxlqr.pretraining.regression import least_squares
from jaxlqr.pretraining.steps import Steps

_USUAL_TURNS = (2 * math.pi, 360.0, 1.0, *(2.0**bits for bits in range(7, 33)))


def find_turns(steps: Steps) -> dict[int, tuple[float, int]]:
    """For each state that wraps: its turn, and the first step at which it does. The steps must not be centred."""
    moves = steps.following - steps.z[:, : steps.dx]
    jumps = abs(moves) > np.ptp(steps.following, axis=0) / 2
    found = {i: _turn_of(steps, i, moves[:, i], jumps[:, i]) for i in range(steps.dx) if jumps[:, i].any()}
    return {index: (turn, int(jumps[:, index].argmax())) for index, turn in found.items() if turn}


def _turn_of(steps: Steps, index: int, moves: np.ndarray, jumps: np.ndarray) -> float | None:
    """The full turn of a state that jumps, or None if it does not wrap.

    Each jump must be as large as the whole range, once the move that the other signals predict is taken out.
    """
    if np.sum(~jumps) < 4 * steps.z.shape[1]:
        return None
    centred = steps.z - steps.z.mean(0)
    others = np.column_stack([np.delete(centred, index, axis=1), np.ones(len(moves))])
    model, misses = least_squares(others[~jumps], moves[~jumps, None])
    sizes = abs(moves[jumps] - others[jumps] @ model[0])
    values = np.append(steps.following[:, index], steps.z[0, index])
    turn, noise, low, high = float(np.median(sizes)), misses.std(), values.min(), values.max()
    noise += 1e-6 * turn
    if turn < 7 * noise or turn < high - low - 4 * noise or np.mean(abs(sizes - turn) < 5 * noise) < 0.8:
        return None
    # A state that a linear model explains, such as one that settles in a step, jumps by itself.
    unexplained = least_squares(np.column_stack([others, centred[:, index]]), moves[:, None])[1]
    if np.mean(unexplained[jumps] ** 2) < (turn / 4) ** 2:
        return None

    slack = 5 * noise / math.sqrt(len(sizes)) + noise / 4
    for usual in _USUAL_TURNS:
        edges = ((0, usual), (-usual / 2, usual / 2))
        if abs(usual - turn) < slack and any(a - 1e-3 * usual <= low and high <= b + 1e-3 * usual for a, b in edges):
            return usual
    # A glitch jumps too, but seldom by the same amount, or else to one and the same value.
    landings = (steps.following[jumps & (sign * moves > 0), index] for sign in (1, -1))
    counts = (values == values.round()).all() and low in (0, -(high + 1) // 2)
    if not counts and (len(sizes) < 3 or any(len(each) > 1 and not np.ptp(each) for each in landings)):
        return None
    roundings = (float(f"{turn:.{digits}g}") for digits in range(1, 16))
    return next((each for each in roundings if abs(each - turn) < slack and each >= high - low), turn)
