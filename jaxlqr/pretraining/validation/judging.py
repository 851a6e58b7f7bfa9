"""Judges a fit, system by system: gathers the evidence, and finds the likeliest reason not to believe it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import threadpoolctl

from jaxlqr.pretraining.instruments import Instrumented
from jaxlqr.pretraining.regression import (
    MATTERS,
    Significance,
    improvement,
    inverse_of,
    resolution,
    response_gap,
    standard_errors,
)
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation import causes
from jaxlqr.pretraining.validation.causes import idle_columns
from jaxlqr.pretraining.validation.evidence import Evidence
from jaxlqr.pretraining.validation.remedies import Remedies
from jaxlqr.pretraining.validation.verdict import OFF_CENTRE, Doubt, Validation

_FALSE_ALARMS = 1e-3  # for each test, over all systems together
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

    @property
    def steps(self) -> Steps:
        return self.raw if self.means is None else self.raw.less(self.means)


def validate(systems: Sequence[Fitted], held_out: float, off_centre: bool, from_rest: bool) -> tuple[Validation, ...]:
    """Judge each system's fit. `off_centre` says that an operating point was found which the fit ignores."""
    with threadpoolctl.threadpool_limits(1, "blas"):  # on such small matrices its threads only wait
        judged = [_judge(fitted, held_out, off_centre, len(systems)) for fitted in systems]
    logs = [fitted.steps if from_rest else fitted.raw for fitted in systems]
    from_rest = from_rest or all(fitted.means is None and fitted.raw.starts_at_zero() for fitted in systems)
    idle = _idle(logs, np.sum([effects for _, effects in judged], axis=0), from_rest)
    return tuple(dataclasses.replace(each, doubt=each.doubt or idle) for each, _ in judged)


def _judge(fitted: Fitted, held_out: float, off_centre: bool, systems: int) -> tuple[Validation, np.ndarray]:
    """The validation, and how clearly each input shows."""
    significance = significance_for(systems)
    steps = fitted.steps
    cut, thin, found = steps.first_held_out(held_out), steps.thinned(systems).distinct(), fitted.instrumented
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

    evidence = Evidence.of(late, fitted.early_model, leverage, significance, thin.following.var(0))
    remedies = Remedies(on_thin, found, significance)
    # Each of the earlier faults makes the later tests fail too.
    doubt = (
        (OFF_CENTRE if off_centre else None)
        or causes.repeated_rows(fitted.raw.thinned(systems))
        or causes.clipped_sensors(fitted.raw)
        or causes.wrapped_angles(fitted.raw)
        or causes.wild_steps(on_all)
        or remedies.cause()
        or causes.changing_system(on_thin, significance)
        or remedies.something_missing()
        or _narrow_basis(thin, fitted.model, own, significance)
    )
    validation = Validation(
        source=steps.source,
        names=steps.names,
        model=fitted.model,
        standard_errors=errors,
        evidence=evidence,
        free_run=remedies.free_run,
        held_out=is_held_out,
        doubt=doubt,
    )
    return validation, causes.effect_of_inputs(on_thin)


def _narrow_basis(steps: Steps, model: np.ndarray, own: np.ndarray, significance: Significance) -> Doubt | None:
    """Doubt a basis whose `model` of a system is far worse than that system's `own`."""
    lost = improvement(steps.following - steps.z @ model.T, steps.following - steps.z @ own.T, resolution(steps))
    freedom = len(steps.z) - sum(own.shape)
    if lost < np.log(2) or not significance.exceeds_chance(freedom * lost, own.size):
        return None
    if (size := response_gap(own, model, steps.z)) < 2 * MATTERS:
        return None
    cause = f"the basis cannot express this system, and misses its own model's response by {size:.0%}"
    return Doubt("basis", cause, "Raise dim, or leave the log out if it is of another kind of system.")


def _idle(systems: Sequence[Steps], effects: np.ndarray, from_rest: bool) -> Doubt | None:
    """Doubt a column that never moves, or an input that does nothing in any system."""
    if idle := idle_columns(systems, from_rest):
        return Doubt("idle", *idle)
    is_short = sum(len(steps.z) for steps in systems) < _LONG
    if is_short or effects.min() > scipy.special.chdtri(len(systems) * systems[0].dx, 0.05):
        return None
    name = systems[0].names[systems[0].dx + effects.argmin()]
    remedy = "Log with larger inputs. If each row holds the input that led to its own state, read it with delay=-1."
    return Doubt("idle", f"{name!r} has no effect that stands out from the noise", remedy)
