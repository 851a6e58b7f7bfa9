"""Looks in one system's logs for the everyday reasons why a fit is wrong, and words the remedy for each.

A fault counts only if it is beyond chance, and if mending it changes the model by a share that matters.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlqr.pretraining.filled_forward import is_filled, moves
from jaxlqr.pretraining.free_run import Response, compared, falls_short, longer_model
from jaxlqr.pretraining.regression import MATTERS, Significance, change, improvement, least_squares, resolution
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.wraps import find_turns

_WILD = 15  # deviations of the other errors
_FEW = 0.02  # the share of steps that may be wild


class Doubt(NamedTuple):
    """A reason not to believe a fit."""

    kind: str  # one word, for programs
    cause: str
    remedy: str


class OwnFit(NamedTuple):
    """Plain least squares on one system's steps, with no basis. Each test compares something with it."""

    steps: Steps
    model: np.ndarray
    misses: np.ndarray

    @classmethod
    def of(cls, steps: Steps) -> "OwnFit":
        return cls(steps, *least_squares(steps.z, steps.following))


def option(steps: Steps, keyword: str, flag: str, for_arrays: str) -> str:
    return f"Pass {keyword} to read_log, or {flag}." if steps.log else for_arrays


def repeated_rows(steps: Steps) -> Doubt | None:
    moved = np.flatnonzero(moves(steps.z[:, : steps.dx]))[1:]
    states = steps.z[moved[0] : moved[-1] + 1, : steps.dx] if moved.size else steps.z  # without the rest at either end
    if not is_filled(states, np.arange(len(states))):
        return None
    cause = f"the {steps.noun}s repeat from row to row, as if filled forward or logged for several units"
    remedy = "Let read_log see the clock, with time= or --time. It then aligns the rows, or names the units."
    return Doubt("repeats", cause, remedy if steps.log and not steps.log.clock else "Keep one row for each sample.")


def clipped_sensors(raw: Steps) -> Doubt | None:
    """A coarse sensor repeats its extremes too where the plant settles, but comes to them by the next reading."""
    steps = raw.thinned()
    misses = OwnFit.of(steps.less(steps.means())).misses
    for name, values, missed in zip(raw.names, steps.following.T, misses.std(0), strict=False):
        if missed < 1e-3 * values.std():  # such as a state that follows a switching input exactly
            continue
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) == 2 and np.count_nonzero(np.diff(values)) > 10:
            return Doubt("clipped", f"{name!r} takes only two values", f"Are the {raw.noun}s and the inputs swapped?")
        for end, inner in ((0, 1), (-1, -2)) if len(levels) > 4 else ():
            arrivals = abs(np.diff(values))[(values[1:] == levels[end]) & (values[:-1] != levels[end])]
            is_abrupt = len(arrivals) > 5 and np.median(arrivals) > 1.5 * abs(levels[end] - levels[inner])
            if is_abrupt and counts[end] > max(0.03 * len(values), 5 * counts[inner]):
                cause = f"{name!r} is clipped at {levels[end]:.6g}, in {counts[end] / len(values):.0%} of the rows"
                return Doubt(
                    "clipped", cause, "No linear model has a limit. Log smaller motions, or empty those cells."
                )
    return None


def wrapped_angles(raw: Steps) -> Doubt | None:
    if not (found := find_turns(raw)):
        return None
    units = {2 * math.pi: "rad", 360.0: "deg"}
    turns = {raw.names[i]: units.get(turn) or float(f"{turn:.10g}") for i, (turn, _) in found.items()}
    turns = {name: int(turn) if isinstance(turn, float) and turn.is_integer() else turn for name, turn in turns.items()}
    index, (turn, step) = next(iter(found.items()))
    cause = f"{raw.names[index]!r} wraps around, by {turn:.6g} at {raw.place(step)}"
    cause += f", and so does {' and '.join(map(repr, list(turns)[1:]))}" * (len(turns) > 1)
    flags = " ".join(f"--unwrap {f'{name}={turn}'!r}" for name, turn in turns.items())
    for_arrays = " ".join(f"Use np.unwrap({raw.noun}s[:, {i}], period={turn:.10g})." for i, (turn, _) in found.items())
    remedy = option(raw, f"unwrap={turns}", flags, for_arrays)
    unusual = any(turn not in units for turn, _ in found.values())
    return Doubt("wrap", cause, remedy + " Check that turn against the sensor's." * unusual)


def wild_steps(own: OwnFit) -> Doubt | None:
    steps, model, misses = own
    for _ in range(2):  # the first fit is drawn toward them
        usual = np.quantile(abs(misses), 1 - _FEW, axis=0, method="lower") / 2 + np.sqrt(resolution(steps))
        wild = (abs(misses) > _WILD * usual).any(1)
        tame = ~wild & ~(np.roll(wild, 1) & (steps.age > 0))  # a wrong state begins the next step too
        if not wild.any() or tame.sum() < 10 * steps.z.shape[1]:
            return None
        z, following = (a[tame] - a[tame].mean(0) for a in (steps.z, steps.following))
        better = least_squares(z, following)[0]
        misses = steps.following - steps.z @ better.T
        misses -= misses[tame].mean(0)
    if change(model, better, steps.z[tame]) < MATTERS:
        return None
    first = int(wild.argmax())
    name = steps.names[np.argmax(abs(misses[first]) / usual)]
    cause = f"{wild.sum()} steps are far from all others and decide the fit, first {name!r} at {steps.place(first)}"
    return Doubt("glitch", cause, "If those are glitches or resets, empty the cells or split the log there.")


def changing_system(own: OwnFit, significance: Significance) -> Doubt | None:
    """Doubt a log whose two halves disagree, by Chow's test."""
    steps, (count, dz) = own.steps, own.steps.z.shape
    if count < 20 * dz:
        return None
    halves = [steps.take(part) for part in (np.s_[: count // 2], np.s_[count // 2 :])]
    if not all(np.ptp(half.z[:, steps.dx :], axis=0).all() for half in halves):  # which then has no model of its own
        return None
    models, misses = zip(*(least_squares(half.z, half.following) for half in halves), strict=True)
    gained = improvement(own.misses, np.vstack(misses), resolution(steps))
    if gained < 0.1 or not significance.exceeds_chance((count - 2 * dz - steps.dx) * gained / 2, steps.dx * dz):
        return None
    if (size := change(models[0], models[1], steps.z)) < 2 * MATTERS:
        return None
    for half, model in zip(halves, models, strict=True):  # a model that lacks something differs as the input does
        if falls_short(compared(half, Response.of_states(model), longer_model(half, significance))):
            return None
    cause = f"the two halves of the log give models whose responses differ by {size:.0%}"
    return Doubt("change", cause, "If the system changed or is nonlinear, fit each part of the log as a system.")


def effect_of_inputs(own: OwnFit) -> np.ndarray:
    """For each input, a statistic that is chi-squared with dx degrees of freedom if the input does nothing."""
    steps, _, misses = own
    (count, dz), floor = steps.z.shape, resolution(steps)
    without = (least_squares(np.delete(steps.z, i, axis=1), steps.following)[1] for i in range(steps.dx, dz))
    return max(count - dz, 0) * np.array([improvement(each, misses, floor) for each in without])
