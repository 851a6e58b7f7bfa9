"""The verdict on one system's fit, and its wording in tables and warnings."""

from __future__ import annotations

import dataclasses
import textwrap
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxlqr._display import Described, Rows
from jaxlqr.pretraining.validation.evidence import Evidence
from jaxlqr.pretraining.validation.free_run import FreeRun

UNKNOWN = 1 / 3  # the relative standard error of an entry that is not told from 0


class FitWarning(UserWarning):
    """A fit should not be believed: one of `pretrain`, `identify` or `pretrain_features`. The message says why."""


class Doubt(NamedTuple):
    """A reason not to believe a fit."""

    kind: str  # one word, for programs
    cause: str
    remedy: str


OFF_CENTRE = Doubt(
    "centre", "the operating point is not 0, and is taken for dynamics", "Pass centre=True, or --centre."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Described):
    """Whether to believe the fit of one system.

    Attributes:
        source: its logs' files, or their place in `logs`.
        names: of the states, and then of the inputs.
        model: the fitted [A B].
        standard_errors: of its entries, from this system's logs alone. Sharing a basis can only narrow them.
        evidence: on the held-out steps, of the model that the earlier steps give.
        free_run: of the system's own model on all steps, beside a longer ARX model; None if none predicts better.
        held_out: false if no steps were held out, so that the evidence is on those that were fitted.
        doubt: None, or the `kind`, `cause` and `remedy` of a reason not to believe the fit.
    """

    source: str
    names: tuple[str, ...]
    model: np.ndarray
    standard_errors: np.ndarray
    evidence: Evidence
    free_run: FreeRun | None = None
    held_out: bool
    doubt: Doubt | None

    def least_known_input(self) -> tuple[str, float]:
        """Find the input whose effect the log shows least clearly.

        Returns:
            Its name, and the relative standard error of the entry of B that shows it best.

        Example:
            >>> [validation] = jl.pretrain(jl.simulate_logs([jl.Plant(0.9, 1)], K0=0, steps=5000), dim=1).validation
            >>> name, share = validation.least_known_input()
            >>> name, round(share, 2)
            ('u1', 0.01)
        """
        dx = len(self.model)
        shown = np.max(abs(self.model[:, dx:]) / np.maximum(self.standard_errors[:, dx:], 1e-200), axis=0)
        return self.names[dx + shown.argmin()], 1 / max(float(shown.min()), 1e-200)

    def findings(self) -> Rows:
        """Put the evidence into words, as printing does.

        Returns:
            Pairs of a topic and a sentence.

        Example:
            >>> [validation] = jl.pretrain(jl.simulate_logs([jl.Plant(0.9, 1)], K0=0, steps=5000), dim=1).validation
            >>> validation.findings()[0]
            ('residuals', 'white')
        """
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
            ("longer model", self.free_run.words(self.names) if self.free_run else "none predicts better"),
        ]

    def _describe(self) -> tuple[str, Rows]:
        verdict = disbelief(self.doubt) if self.doubt else "no fault found"
        entries = zip(self.model, self.standard_errors, strict=True)
        table = ("  ".join(f"{a:10.4g} ± {e:<8.2g}" for a, e in zip(*row, strict=True)).rstrip() for row in entries)
        rows = [("verdict", wrapped(verdict)), *self.findings(), ("[A B]", "\n".join(table))]
        kind = "held-out" if self.held_out else "fitted"
        return f"Validation of {self.source}, on {self.evidence.steps} {kind} steps", rows


def disbelief(doubt: Doubt) -> str:
    """The verdict on a fit that is in doubt, as a table shows it."""
    return f"DO NOT BELIEVE IT: {doubt.cause}. {doubt.remedy}"


def wrapped(text: str) -> str:
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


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
    """Warn of each doubt, except an operating point: `pretrain` warns of that whether or not it validates."""
    for complaint in complaints([each for each in validations if each.doubt != OFF_CENTRE]):
        warnings.warn(f"The fit should not be believed. {complaint}", FitWarning, stacklevel=3)
