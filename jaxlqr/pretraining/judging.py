"""Judges a fit, system by system: gathers the evidence, and finds the likeliest reason not to believe it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxlqr.pretraining import causes
from jaxlqr.pretraining.causes import Doubt
from jaxlqr.pretraining.data import idle_columns, inverse_of
from jaxlqr.pretraining.evidence import Evidence
from jaxlqr.pretraining.instruments import Instrumented
from jaxlqr.pretraining.regression import (
    MATTERS,
    Significance,
    change,
    improvement,
    resolution,
    standard_errors,
)
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation import OFF_CENTRE, Validation

_FALSE_ALARMS = 1e-3  # for each test, over all systems together
_CORRELATED = 0.3  # a correlation of residuals that matters
_GOOD_FIT = 0.9  # of the predictions, at which residuals are too small to matter whatever they are like
_LONG = 2000  # steps, in which an input should show. With fewer, the verdict only says that it is not known


def significance_for(systems: int) -> Significance:
    return Significance(_FALSE_ALARMS / systems)


class Fitted(NamedTuple):
    """What `pretrain` made of one system."""

    raw: Steps
    means: np.ndarray | None  # that were taken out
    model: np.ndarray
    early_model: np.ndarray  # from the steps that were not held out
    instrumented: Instrumented | None  # if the fit was by instruments


def validate(systems: Sequence[Fitted], held_out: float, off_centre: bool) -> tuple[Validation, ...]:
    judged = [_judge(fitted, held_out, off_centre, len(systems)) for fitted in systems]
    idle = _idle([fitted.raw for fitted in systems], np.sum([effects for _, effects in judged], axis=0))
    return tuple(dataclasses.replace(each, doubt=each.doubt or idle) for each, _ in judged)


def _judge(fitted: Fitted, held_out: float, off_centre: bool, systems: int) -> tuple[Validation, np.ndarray]:
    """The validation, and how clearly each input shows."""
    significance = significance_for(systems)
    steps = fitted.raw if fitted.means is None else fitted.raw.less(fitted.means)
    cut, thin, found = steps.first_held_out(held_out), steps.thinned(systems), fitted.instrumented
    if is_held_out := cut < len(steps.z):
        late, early = steps.take(np.s_[cut:]).thinned(systems), steps.z[:cut]
        leverage = np.sum(late.z @ inverse_of(early.T @ early) * late.z) / len(late.z)
    else:
        late, leverage = thin, 0
    on_all = causes.OwnFit.of(steps)
    on_thin = on_all if thin is steps else causes.OwnFit.of(thin)
    if found:  # which was made on the thinned steps
        own, errors = found.model, found.errors * np.sqrt(len(thin.z) / len(steps.z))
    else:
        own, errors = on_all.model, standard_errors(steps.z, on_all.misses)

    evidence = Evidence.of(late, fitted.early_model, leverage, significance)
    sensors = found or Instrumented.of(thin, significance)
    # Each of the earlier faults makes the later tests fail too.
    doubt = (
        (OFF_CENTRE if off_centre else None)
        or causes.repeated_rows(fitted.raw.thinned(systems))
        or causes.wrapped_angles(fitted.raw)
        or causes.wild_steps(on_all)
        or causes.late_inputs(on_thin, significance)
        or (causes.weak_instruments(found) if found else causes.noisy_sensors(on_thin, sensors))
        or _narrow_basis(thin, fitted.model, own, significance)
        or causes.changing_system(on_thin, significance)
        # A pattern that the system's own model does not leave is due to the basis, and was too small to matter above.
        or _unexplained(Evidence.of(thin, own, 0, significance), steps.names, sensors, by_instruments=bool(found))
    )
    validation = Validation(
        source=steps.source,
        names=steps.names,
        model=fitted.model,
        standard_errors=errors,
        evidence=evidence,
        held_out=is_held_out,
        doubt=doubt,
    )
    return validation, causes.effect_of_inputs(on_thin)


def _narrow_basis(steps: Steps, model: np.ndarray, own: np.ndarray, significance: Significance) -> Doubt | None:
    lost = improvement(steps.following - steps.z @ model.T, steps.following - steps.z @ own.T, resolution(steps))
    freedom = len(steps.z) - sum(own.shape)
    if lost < np.log(2) or not significance.exceeds_chance(freedom * lost, own.size):
        return None
    if (size := change(own, model, steps.z)) < 2 * MATTERS:
        return None
    cause = f"the basis cannot express this system, and misses its own model's response by {size:.0%}"
    return Doubt("basis", cause, "Raise dim, or leave the log out if it is of another kind of system.")


def _unexplained(
    evidence: Evidence, names: Sequence[str], sensors: Instrumented | None, by_instruments: bool
) -> Doubt | None:
    """Residuals with a pattern, where predictions are poor. A sensor's noise makes one too, which was judged before."""
    dx, first_lag = evidence.prediction.shape[1], 1
    if sensors and sensors.valid and (sensors.needed or by_instruments):
        first_lag = sensors.gap + 1
    if evidence.prediction[-1].min() >= _GOOD_FIT:
        return None
    cross, (lag, state, by) = evidence.largest(evidence.input_correlation, first_lag)
    own, (own_lag, own_state) = evidence.largest(evidence.autocorrelation, first_lag)
    if cross > max(own, _CORRELATED):
        cause = f"the residuals of {names[state]!r} correlate by {cross:.2f} with {names[dx + by]!r} at lag {lag + 1}"
        return Doubt("pattern", cause, "The input may act through a lag or a part of a row. Add that as a state.")
    if own > _CORRELATED:
        cause = f"the residuals of {names[own_state]!r} correlate by {own:.2f} with their own at lag {own_lag + 1}"
    elif by_instruments and sensors and not sensors.valid:
        cause = "the log's past predicts the residuals, so it is no valid instrument"
    else:
        return None
    remedy = "A state or an input may be missing, a sensor filtered, or the motion too large to be linear."
    return Doubt("pattern", cause, f"{remedy} Add what is missing, or log closer to one operating point.")


def _idle(systems: Sequence[Steps], effects: np.ndarray) -> Doubt | None:
    """An input that does nothing in any system."""
    if idle := idle_columns(systems):
        return Doubt("idle", *idle)
    is_short = sum(len(steps.z) for steps in systems) < _LONG
    if is_short or effects.min() > scipy.special.chdtri(len(systems) * systems[0].dx, 0.05):
        return None
    name = systems[0].names[systems[0].dx + effects.argmin()]
    remedy = "Log with larger inputs. If each row holds the input that led to its own state, read it with delay=-1."
    return Doubt("idle", f"{name!r} has no effect that stands out from the noise", remedy)
