"""Scores features on whole stretches of the logs that were left out, beside a force that is affine in the state.

Neighbouring steps share their gusts, so a score on scattered steps would credit features for remembering those.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxlqr.pretraining.regression import least_squares
from jaxlqr.pretraining.steps import Steps

QUARTERS = 4
_LUCK = 0.25  # over the held-out systems: by so much good features may lose, since a force may be near affine
_LUCK_OF_ONE = 3.0


class Score(NamedTuple):
    """The mean errors over a group of systems."""

    group: str
    error: float
    baseline: float
    allowance: float  # the share by which the error may exceed the baseline's without a warning


def quarters_of(steps: Steps) -> np.ndarray:
    """For each step, the quarter of its log that it lies in. Logs that are too short to divide count as one."""
    logs = np.where(np.bincount(steps.pair)[steps.pair] < QUARTERS, -1, steps.pair)
    order = np.argsort(logs, kind="stable")
    lengths = np.unique(logs, return_counts=True)[1]
    quarters = np.empty_like(logs)
    quarters[order] = np.concatenate([QUARTERS * np.arange(length) // length for length in lengths])
    return quarters


def affine(states: np.ndarray) -> np.ndarray:
    """The baseline's features."""
    return np.column_stack([np.ones(len(states)), states - states.mean(0)])


def error_of(features: np.ndarray, force: np.ndarray, stretches: Iterable[np.ndarray]) -> float:
    """The squared error on these stretches over that of a constant force, as a mean over the inputs.

    Each stretch is a mask of steps. Its weights, and its constant, are fitted to the other steps.
    """
    left, by_constant = np.zeros((2, force.shape[1]))
    for stretch in stretches:
        weights = least_squares(features[~stretch], force[~stretch])[0]
        left += np.sum((force[stretch] - features[stretch] @ weights.T) ** 2, axis=0)
        by_constant += np.sum((force[stretch] - force[~stretch].mean(0)) ** 2, axis=0)
    return float(np.mean(np.divide(left, by_constant, out=np.ones_like(left), where=by_constant > 0)))


def summary_of(errors: np.ndarray, baseline: np.ndarray, held_out: np.ndarray) -> list[Score]:
    """The score of the trained systems, and of the held-out ones if there are any."""
    trained = np.delete(np.arange(len(errors)), held_out)
    group = f"new stretches of the {len(trained)} trained system{'s' * (len(trained) > 1)}"
    scores = [Score(group, errors[trained].mean(), baseline[trained].mean(), 0)]
    if count := len(held_out):
        allowance = _LUCK / count if count > 1 else _LUCK_OF_ONE
        scores.append(Score(f"the {count} held out", errors[held_out].mean(), baseline[held_out].mean(), allowance))
    return scores


def doubt_of_scores(scores: list[Score]) -> str | None:
    """The warning, if the features do no better than the baseline or a constant."""
    for group, error, baseline, allowance in scores:
        if not error < min(baseline, 1) * (1 + allowance):
            rival, degree = ("an affine", 1) if baseline < 1 else ("a constant", 0)
            return (
                f"On {group}, the features do no better than {rival} force: their error is {error:.3g}, against "
                f"{min(baseline, 1):.3g}. The force may be that simple where the logs go, or depend on more than the "
                f"state. Use Features.polynomial(dx, {degree}), or give more iterations, or logs that go further."
            )
    return None
