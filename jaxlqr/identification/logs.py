"""One system's logs of outputs, in whichever way they are given, as steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.pretraining.arx import Arx, most_lags
from jaxlqr.pretraining.logs import Log, check_periods
from jaxlqr.pretraining.steps import Steps

MANY_LOGS = 4  # from which a level for each may bias a model
_SHORT = 500  # steps in a log
_BY_CHANCE = 5  # twice the log of the likelihood that a needless level may gain, on a slow plant
_APART = 3  # times their own spread, from which the logs' levels differ in any case
_WANTED = "a pair (outputs, inputs), what jaxlqr.read_log gives, or a list of those"


def steps_of(logs: Any) -> Steps:
    """The steps of the `logs` of `identify`, whose outputs stand in the place of states."""
    if not (pairs := list(_pairs(logs))):
        raise ValueError("logs is empty.")
    check_periods([[log for log in pairs if isinstance(log, Log)]])
    steps = Steps.of(pairs, "logs")._replace(noun="output")
    for name, size in zip(steps.names, abs(steps.z).max(0), strict=True):
        if 0 < size < 1e-100:
            raise ValueError(f"In {steps.source}, {name!r} stays below 1e-100. Give it in other units.")
    return steps


def could_share_a_level(steps: Steps) -> bool:
    """Whether these are many short logs whose levels differ by little more than chance.

    A level for each would then take up the slow part of its noise, and make the plant seem faster than it is.
    """
    if (logs := steps.experiments().max() + 1) < MANY_LOGS or len(steps.z) > _SHORT * logs:
        return False
    thin = steps.thinned()
    lags, own = min(most_lags(thin), 4), thin.less(thin.means())
    if (thin.following.std(0) > _APART * own.following.std(0)).any():  # which a model would take for an integrator
        return False
    together, apart = (np.linalg.slogdet(Arx.of(each, lags, lags).noise_cov)[1] for each in (thin, own))
    return bool(len(steps.z) * (together - apart) < _BY_CHANCE * logs * steps.dx)


def _pairs(given: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if isinstance(given, Log):
        yield given
    elif not isinstance(given, list | tuple):
        raise ValueError(f"logs must be {_WANTED}, but holds a {type(given).__name__}.")
    elif len(given) == 2 and not _holds_pairs(given[0]):
        y, u = _checks.array("outputs", given[0]), _checks.array("inputs", given[1])
        if {y.ndim, u.ndim} - {1, 2} or len(y) - len(u) not in (0, 1) or len(y) < 2 or not (y.size and u.size):
            raise ValueError(
                f"outputs and inputs need a row for each step, but have the shapes {y.shape} and {u.shape}."
            )
        yield y.reshape(len(y), -1), u
    else:
        for each in given:
            yield from _pairs(each)


def _holds_pairs(value: Any) -> bool:
    """Whether this is a pair or a list of them, and so no signal that is written as lists of numbers."""
    if not isinstance(value, list | tuple) or not value:
        return False
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) > 0:
        return True
    return np.ndim(value[0]) > 0 if not isinstance(value[0], list | tuple) else _holds_pairs(value[0])
