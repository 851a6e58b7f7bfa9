"""Judges a fit, system by system: gathers the evidence, and finds the likeliest reason not to believe it."""

import dataclasses
import textwrap
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxlqr._display import Described, Rows
from jaxlqr.pretraining import causes
from jaxlqr.pretraining.causes import Doubt
from jaxlqr.pretraining.data import idle_columns, inverse_of
from jaxlqr.pretraining.evidence import Evidence
from jaxlqr.pretraining.instruments import Instrumented
from jaxlqr.pretraining.regression import (
    MATTERS,
    Doubting,
    change,
    improvement,
    least_squares,
    resolution,
    standard_errors,
)
from jaxlqr.pretraining.steps import Steps

_FALSE_ALARMS = 1e-3  # for each test, over all systems together
_CORRELATED = 0.3  # a correlation of residuals that matters
_GOOD_FIT = 0.9  # of the predictions, at which residuals are too small to matter whatever they are like
UNKNOWN = 1 / 3  # the relative standard error of an entry that is not told from 0
_LONG = 2000  # steps, in which an input should show. With fewer, the verdict only says that it is not known
_OFF_CENTRE = Doubt(
    "centre", "the operating point is not 0, and is taken for dynamics", "Pass centre=True, or --centre."
)


class FitWarning(UserWarning):
    """`pretrain` made a fit that should not be believed. The message names the log, the likely cause and the remedy."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Described):
    """Whether to believe the fit of one system.

    Attributes:
        source: its logs' files, or their place in `logs`.
        names: of the states, and then of the inputs.
        model: the fitted [A B].
        standard_errors: of its entries, from this system's logs alone. Sharing a basis can only narrow them.
        evidence: on the held-out steps, of the model that the earlier steps give.
        held_out: false if no steps were held out, so that the evidence is on those that were fitted.
        doubt: None, or the `kind`, `cause` and `remedy` of a reason not to believe the fit.
    """

    source: str
    names: tuple[str, ...]
    model: np.ndarray
    standard_errors: np.ndarray
    evidence: Evidence
    held_out: bool
    doubt: Doubt | None

    def least_known_input(self) -> tuple[str, float]:
        """Its name, and the relative standard error of the entry of B that shows it best."""
        dx = len(self.model)
        shown = np.max(abs(self.model[:, dx:]) / np.maximum(self.standard_errors[:, dx:], 1e-200), axis=0)
        return self.names[dx + shown.argmin()], 1 / max(float(shown.min()), 1e-200)

    def findings(self) -> Rows:
        evidence, dx = self.evidence, len(self.model)
        own, (lag, state) = evidence.largest(evidence.autocorrelation)
        white = f"not white: those of {self.names[state]!r} correlate by {own:.2f} at lag {lag + 1}"
        cross, (lag, state, by) = evidence.largest(evidence.input_correlation)
        related = f"{self.names[dx + by]!r} correlates by {cross:.2f} with the residuals of {self.names[state]!r}"
        untold = f"cannot be told from {evidence.steps} steps" * (not (evidence.chance < 1).any())
        fits, (least_known, share) = evidence.prediction[-1], self.least_known_input()
        allowed = evidence.expected[-1, worst := evidence.worst_state]
        ahead = f"{len(evidence.prediction)} step{'s' * (len(evidence.prediction) > 1)} ahead"
        known = f"known to {100 * share:.2g}%" if share < UNKNOWN else "not known from this log"
        return [
            ("residuals", white if own else untold or "white"),
            ("earlier inputs", f"{related} at lag {lag + 1}" if cross else untold or "unrelated to the residuals"),
            (
                "predictions",
                f"{ahead}, {self.names[worst]!r} fits {fits[worst]:.0%}; white residuals would allow {allowed:.0%}",
            ),
            ("uncertainty", f"the effect of {least_known!r} is {known}"),
        ]

    def _describe(self) -> tuple[str, Rows]:
        verdict = f"DO NOT BELIEVE IT: {self.doubt.cause}. {self.doubt.remedy}" if self.doubt else "no fault found"
        entries = zip(self.model, self.standard_errors, strict=True)
        table = ("  ".join(f"{a:10.4g} ± {e:<8.2g}" for a, e in zip(*row, strict=True)).rstrip() for row in entries)
        rows = [("verdict", wrapped(verdict)), *self.findings(), ("[A B]", "\n".join(table))]
        return (
            f"Validation of {self.source}, on {self.evidence.steps} {'held-out' if self.held_out else 'fitted'} steps",
            rows,
        )


def wrapped(text: str) -> str:
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


def doubting_for(systems: int) -> Doubting:
    return Doubting(_FALSE_ALARMS / systems)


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
    doubting = doubting_for(systems)
    steps = fitted.raw if fitted.means is None else fitted.raw.less(fitted.means)
    cut, thin, found = steps.first_held_out(held_out), steps.thinned(systems), fitted.instrumented
    if is_held_out := cut < len(steps.z):
        late, early = steps.take(np.s_[cut:]).thinned(systems), steps.z[:cut]
        leverage = np.sum(late.z @ inverse_of(early.T @ early) * late.z) / len(late.z)
    else:
        late, leverage = thin, 0
    own, misses = least_squares(steps.z, steps.following)
    if found:  # which was made on the thinned steps
        own, errors = found.model, found.errors * np.sqrt(len(thin.z) / len(steps.z))
    else:
        errors = standard_errors(steps.z, misses)

    evidence = Evidence.of(late, fitted.early_model, leverage, doubting)
    sensors = found or Instrumented.of(thin, doubting)
    # Each of the earlier faults makes the later tests fail too.
    doubt = (
        (_OFF_CENTRE if off_centre else None)
        or causes.repeated_rows(fitted.raw.thinned(systems))
        or causes.wrapped_angles(fitted.raw)
        or causes.wild_steps(steps)
        or causes.late_inputs(thin, doubting)
        or (causes.weak_instruments(found) if found else causes.noisy_sensors(thin, sensors))
        or _narrow_basis(thin, fitted.model, own, doubting)
        or causes.changing_system(thin, doubting)
        # A pattern that the system's own model does not leave is due to the basis, and was too small to matter above.
        or _unexplained(Evidence.of(thin, own, 0, doubting), steps.names, sensors, by_instruments=bool(found))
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
    return validation, causes.effect_of_inputs(thin)


def _narrow_basis(steps: Steps, model: np.ndarray, own: np.ndarray, doubting: Doubting) -> Doubt | None:
    lost = improvement(steps.following - steps.z @ model.T, steps.following - steps.z @ own.T, resolution(steps))
    freedom = len(steps.z) - sum(own.shape)
    if lost < np.log(2) or not doubting.exceeds_chance(freedom * lost, own.size):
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
        cause, _, remedy = idle.partition(". ")
        return Doubt("idle", cause, remedy)
    is_short = sum(len(steps.z) for steps in systems) < _LONG
    if is_short or effects.min() > scipy.special.chdtri(len(systems) * systems[0].dx, 0.05):
        return None
    name = systems[0].names[systems[0].dx + effects.argmin()]
    remedy = "Log with larger inputs. If each row holds the input that led to its own state, read it with delay=-1."
    return Doubt("idle", f"{name!r} has no effect that stands out from the noise", remedy)


def complaints(validations: Sequence[Validation]) -> list[str]:
    """One sentence for each remedy, which names the first log that needs it."""
    groups: dict[tuple[str, str], list[Validation]] = {}
    for each in validations:
        if each.doubt:
            groups.setdefault((each.doubt.kind, each.doubt.remedy), []).append(each)

    def complaint(first: Validation, *others: Validation) -> str:
        assert first.doubt
        more = ", ".join(each.source for each in others[:3]) + f" and {len(others) - 3} more" * (len(others) > 3)
        return f"In {first.source}, {first.doubt.cause}.{f' Likewise in {more}.' * bool(others)} {first.doubt.remedy}"

    return [complaint(*group) for group in groups.values()]


def warn_of(validations: Sequence[Validation]) -> None:
    """`pretrain` itself warns of an operating point, whether or not it validates."""
    for complaint in complaints([each for each in validations if each.doubt != _OFF_CENTRE]):
        warnings.warn(f"The fit should not be believed. {complaint}", FitWarning, stacklevel=3)
