"""Looks in one system's logs for the everyday reasons why a fit is wrong, and words the remedy for each.

A fault counts only if it is beyond chance, and if mending it changes the model by a share that matters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlqr.pretraining.logs import is_filled, is_new_row
from jaxlqr.pretraining.regression import MATTERS, Significance, improvement, least_squares, resolution, response_gap
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation.free_run import Simulator, compared, falls_short, longer_model
from jaxlqr.pretraining.validation.verdict import Doubt

_WILD = 15  # deviations of the other errors
_FEW = 0.02  # the share of steps that may be wild
_USUAL_TURNS = (2 * math.pi, 360.0, 1.0, *(2.0**bits for bits in range(7, 33)))
UNEXCITED = 1e-8  # an eigenvalue of the regressors' correlation matrix that rounding a log could explain
_STEP_TEST = (
    "If this is a step test that starts at rest, name the input before the step: pass input_before=0, or "
    "--input-before 0, if that was 0. Or else log again with noise added to the input."
)


class OwnFit(NamedTuple):
    """Plain least squares on one system's steps, with no basis. Each test compares something with it."""

    steps: Steps
    model: np.ndarray
    misses: np.ndarray

    @classmethod
    def of(cls, steps: Steps) -> "OwnFit":
        return cls(steps, *least_squares(steps.z, steps.following))


def remedy_by_option(steps: Steps, keyword: str, flag: str, for_arrays: str) -> str:
    """A remedy in words: an option of `read_log` if the logs came from there, or else what to do to the arrays."""
    return f"Pass {keyword} to read_log, or {flag}." if steps.log else for_arrays


def repeated_rows(steps: Steps) -> Doubt | None:
    """Doubt a log whose states were filled forward."""
    moved = np.flatnonzero(is_new_row(steps.z[:, : steps.dx]))[1:]
    states = steps.z[moved[0] : moved[-1] + 1, : steps.dx] if moved.size else steps.z  # without the rest at either end
    if not is_filled(states, np.arange(len(states))):
        return None
    cause = f"the {steps.noun}s repeat from row to row, as if filled forward or logged for several units"
    remedy = "Let read_log see the clock, with time= or --time. It then aligns the rows, or names the units."
    return Doubt("repeats", cause, remedy if steps.log and not steps.log.clock else "Keep one row for each sample.")


def clipped_sensors(raw: Steps) -> Doubt | None:
    """Doubt a state that often jumps to an extreme and stays there, or that has only two values.

    A coarse sensor repeats its extremes too where the plant settles, but it comes to them from the reading beside them.
    """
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
    if not (found := _find_turns(raw)):
        return None
    units = {2 * math.pi: "rad", 360.0: "deg"}
    turns = {raw.names[i]: units.get(turn) or float(f"{turn:.10g}") for i, (turn, _) in found.items()}
    turns = {name: int(turn) if isinstance(turn, float) and turn.is_integer() else turn for name, turn in turns.items()}
    index, (turn, step) = next(iter(found.items()))
    cause = f"{raw.names[index]!r} wraps around, by {turn:.6g} at {raw.place(step)}"
    cause += f", and so does {' and '.join(map(repr, list(turns)[1:]))}" * (len(turns) > 1)
    flags = " ".join(f"--unwrap {f'{name}={turn}'!r}" for name, turn in turns.items())
    for_arrays = " ".join(f"Use np.unwrap({raw.noun}s[:, {i}], period={turn:.10g})." for i, (turn, _) in found.items())
    remedy = remedy_by_option(raw, f"unwrap={turns}", flags, for_arrays)
    unusual = any(turn not in units for turn, _ in found.values())
    return Doubt("wrap", cause, remedy + " Check that turn against the sensor's." * unusual)


def _find_turns(steps: Steps) -> dict[int, tuple[float, int]]:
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


def wild_steps(own: OwnFit) -> Doubt | None:
    """Doubt a fit that a few outliers decide."""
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
    if response_gap(model, better, steps.z[tame]) < MATTERS:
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
    if not significance.parts_differ(gained, count - 2 * dz - steps.dx, steps.dx * dz):
        return None
    if (size := response_gap(models[0], models[1], steps.z)) < 2 * MATTERS:
        return None
    for half, model in zip(halves, models, strict=True):  # a model that lacks something differs as the input does
        if falls_short(compared(half, Simulator.of_states(model), longer_model(half, significance))):
            return None
    cause = f"the two halves of the log give models whose responses differ by {size:.0%}"
    return Doubt("change", cause, "If the system changed or is nonlinear, fit each part of the log as a system.")


def effect_of_inputs(own: OwnFit) -> np.ndarray:
    """For each input, a statistic that is chi-squared with dx degrees of freedom if the input does nothing."""
    steps, _, misses = own
    (count, dz), floor = steps.z.shape, resolution(steps)
    without = (least_squares(np.delete(steps.z, i, axis=1), steps.following)[1] for i in range(steps.dx, dz))
    return max(count - dz, 0) * np.array([improvement(each, misses, floor) for each in without])


def idle_columns(logs: Sequence[Steps], from_rest: bool = False) -> tuple[str, str] | None:
    """The cause and the remedy, in words, if a column never moves in these logs, or moves only with another.

    Logs `from_rest` are measured from where they rested.
    """
    names, dx = logs[0].names, logs[0].dx
    z = np.vstack([steps.thinned(len(logs)).z - steps.z[0] for steps in logs])
    still = np.all([np.ptp(steps.z, axis=0) == 0 for steps in logs], axis=0)
    is_held = all(not np.diff(steps.z[:, dx:], axis=0)[steps.age[1:] > 0].any() for steps in logs)
    if from_rest and is_held:  # step tests, whose inputs moved before the first row
        z[:, dx:] = np.vstack([steps.thinned(len(logs)).z[:, dx:] for steps in logs])
        still[dx:] &= ~z[:, dx:].any(0)
    unit = z / (np.linalg.norm(z, axis=0) + 1e-300)
    copies = [(i, j) for i, j in np.argwhere(np.triu(abs(unit.T @ unit), 1) > 1 - UNEXCITED) if (i < dx) == (j < dx)]
    if still.any():
        idle, fault = int(still.argmax()), "never moves"
    elif copies and len(z) > 2 * len(names):
        idle, fault = copies[0][1], f"moves only with {names[copies[0][0]]!r}"
    else:
        return None
    kind, group = (logs[0].noun, range(dx)) if idle < dx else ("input", range(dx, len(names)))
    cause = f"the {kind} {names[idle]!r} {fault}"
    if not (rest := [names[i] for i in group if i != idle and not still[i]]):
        return cause, _STEP_TEST if kind == "input" and len(group) == 1 else "Log again with noise added to the input."
    how = f": pass {kind}s={rest} to read_log, or --{kind}s {','.join(rest)!r}" if logs[0].log else ""
    return cause, f"Leave it out{how}."
