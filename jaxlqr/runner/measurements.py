"""What a `Controller`'s learner sees of the measurements: the state itself, or a history of outputs and inputs."""

from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.learners.base import Learner
from jaxlqr.learners.rivals.adaptive_lqg import AdaptiveLQG
from jaxlqr.learners.traits import basis_of, innermost
from jaxlqr.model.basis_rows import history_of
from jaxlqr.model.history import History


def history_for(learner: Learner, Q: Any, outputs: Any) -> History | None:
    """None if the state is measured. The number of outputs is the user's, or else the basis's, or else Q's."""
    inner, (du, dx) = innermost(learner), learner.K0.shape
    if outputs is None and (history := history_of(basis_of(inner))):
        return history
    if outputs is None and isinstance(inner, AdaptiveLQG):
        outputs = len(np.atleast_2d(_checks.array("Q", 1 if Q is None else Q)))
    if outputs is None:
        return None
    try:
        return History.of_gain("K0", (du, dx), _checks.integer("outputs", outputs), du)
    except ValueError as error:
        raise ValueError(f"{error} Pass the right number of outputs as outputs=.") from None


class Window:
    """The history, but for the outputs that are about to be measured."""

    def __init__(self, history: History) -> None:
        self._sources = history.shift[history.dy :].argmax(1)
        self._padding, self._dy = history.lags - 1, history.dy
        self.unfit_steps: int | None = None  # the first ones, as in core/run.py
        self._past = np.zeros(history.size - history.dy)

    def after(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate([y, self._past])

    def move(self, s: np.ndarray, u: np.ndarray) -> None:
        if self.unfit_steps is None:
            self.unfit_steps = self._padding * bool(s[: self._dy].any())
        self._past = np.concatenate([s, u])[self._sources]
