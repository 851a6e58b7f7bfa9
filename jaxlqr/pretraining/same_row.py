"""An input may move with the states of its own row because it acts on them at once, or because it answers to them.

Only the past tells those apart: under feedback, the earlier states say something of the input that its own past does
not. That trace is faint if little noise is added to the feedback, or noise as smooth as the states. So a loop counts
as open only if the input also looks designed: it switches between a few levels; or it is mostly new at each step, and
moves with its own row far more than with the next.
"""

from typing import Literal, NamedTuple

import numpy as np

from jaxlqr.pretraining.arx import most_lags
from jaxlqr.pretraining.instruments import fading_mean
from jaxlqr.pretraining.regression import Significance, improvement, least_squares, resolution
from jaxlqr.pretraining.steps import Steps

_NEW, _FEW_LEVELS = 0.75, 10  # the share of a designed input that its past leaves open, or else its values
_LAGS, _MEMORIES = 8, (0.9, 0.98)
# These are twice the log of the likelihood ratio of one step.
_MATTERS = 0.2
_NEARLY_ALL = 5
_MAINLY = 5  # times what it tells of the next row
_FAINT = 0.1  # of the trace that feedback would leave


class SameRow(NamedTuple):
    delays: list[int]  # -1 for each input that moves so, and 0 for the others
    loop: Literal["open", "closed", "either"]


def same_row(steps: Steps, significance: Significance, least: float = _MATTERS) -> SameRow | None:
    """None if no input moves so, by more than the `least`."""
    lags, dx = min(most_lags(steps), _LAGS), steps.dx
    rows, fewest = np.flatnonzero(steps.age >= max(lags, 2)), 5 * lags * steps.z.shape[1] + 10
    if len(rows) < fewest:
        return None
    if len(ticks := np.intersect1d(rows, _ticks(steps))) >= fewest:
        rows = ticks
    past, now = steps.z[rows[:, None] - np.arange(1, lags + 1)], steps.z[rows]
    # The states remember the input's level for longer than these lags, which must not pass for feedback.
    levels = np.hstack([fading_mean(steps.z[:, dx:], memory)[rows - 2] for memory in _MEMORIES])

    def surprise(known: np.ndarray, values: np.ndarray) -> np.ndarray:
        known = np.hstack([known.reshape(len(rows), -1), levels])
        return least_squares(known - known.mean(0), values - values.mean(0))[1]

    (of_x, of_u), floor = np.split(surprise(past, now), [dx], axis=1), 1e-8 * now[:, dx:].var(0) + 1e-200
    of_u = of_u * (of_u.var(0) > floor)
    together = np.array([improvement(of_x, least_squares(u[:, None], of_x)[1], resolution(steps)) for u in of_u.T])
    moves = [each > least and significance.exceeds_chance(len(rows) * each / 2, dx, steps.du) for each in together]
    if not any(moves):
        return None

    freedom, most = lags * dx * steps.du, together.max()
    trace = improvement(surprise(past[..., dx:], now[:, dx:]), of_u, floor) - freedom / len(rows)
    error, faint = 3 * np.sqrt(2 * freedom) / len(rows), _FAINT * min(most, np.exp(-most))
    delays = [-int(each) for each in moves]
    if trace > max(error, faint):
        return SameRow(delays, "closed")
    others = np.delete(past.reshape(len(rows), -1), np.flatnonzero(moves) + dx, axis=1)
    is_main_effect = most > _MAINLY * improvement(surprise(others, now[:, :dx]), of_x, resolution(steps))
    inputs = list(zip(now[:, dx:].T[moves], of_u.T[moves], strict=True))
    switches = all(len(np.unique(u)) <= _FEW_LEVELS for u, _ in inputs)
    is_new = is_main_effect and all(new.var() > _NEW * u.var() for u, new in inputs)
    if is_new and not switches and trace > error:  # in open loop, nothing could predict such an input
        return SameRow(delays, "closed")
    if switches or (is_new and error < 1.5 * faint):
        return SameRow(delays, "open")
    return (
        SameRow(delays, "either")
        if most > _NEARLY_ALL or (is_new and most > _NEARLY_ALL / 3 and error < _MATTERS / 4)
        else None
    )


def _ticks(steps: Steps) -> np.ndarray:
    """The rows at which inputs that are held for a fixed time can change.

    Between those, the states would help to tell how long a value has been held, which must not pass for feedback.
    """
    rows, inputs = np.arange(len(steps.z)), steps.z[:, steps.dx :]
    changes = (np.diff(inputs, axis=0, prepend=inputs[:1]) != 0).any(1) & (steps.age > 0)
    since = rows - np.maximum.accumulate(np.where(changes, rows, 0))
    follows_one = since < steps.age
    hold = np.gcd.reduce((since[:-1] + 1)[changes[1:] & follows_one[:-1]], initial=0)
    return rows[follows_one & (since % hold == 0)] if hold > 1 else rows
