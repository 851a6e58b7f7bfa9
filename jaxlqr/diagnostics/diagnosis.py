"""What `diagnose` returns, and how it prints."""

from __future__ import annotations

import dataclasses
import textwrap

import numpy as np

from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr.diagnostics.regimes import UNKNOWN

_HIDDEN = (
    "The closed loop hardly shows the basis's error. From about T = 2^{} to 2^{}, that adds more regret than learning "
    "from scratch does. SelfTuning(..., check_basis=True) explores to find it."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis(Described):
    """What to expect. The fields about the basis are None for a learner that has no `basis`.

    If the basis is weighted, its excitation and misfit are in units in which its weighting and R have unit diagonals.

    Attributes:
        excitation_initial, excitation_optimal: alpha^2 of the paper's Assumption 3, at K0 and at K*.
        excitation_required: 1 / (9 |P*|^3).
        needs_exploration: whether either falls short of that.
        misfit: the Frobenius distance from [A B] to the nearest model in the basis.
        distance: that over |[A B] - offset|, both in the plant's given units. No basis with this offset that holds the
            plant is nearer in `subspace_distance`.
        missing: `Basis.distance_to` the plant, which is the same in any units.
        outcome: "settles", "cycles", "wanders" at random, "unstable", "state_bound", "gain_bound" or "no_solution".
        gain: the long-run gain, or the one that went wrong.
        excess_cost: the long-run regret per step, lasting exploration included; infinite if the loop
            would go unstable or abort, and NaN for a learner with a trigger or a cold start.
        regime: "constant", "log T", "sqrt T", "linear", another power such as "T^0.75", or "unknown".
        regime_of_plant_used: for a plant that is not linear and fixed, `regime` is "unknown". This and all numbers are
            then those of the plant that stood in for it.
        reason: why, in words.
        per_doubling: in the regime "log T", the mean regret that each doubling of T adds. `Cancelling` has it beside
            a linear term too.
        yardstick: if the basis needs exploration, the best with doubling epochs gives about yardstick * sqrt(T).
            It is no bound: changes of gain teach something too.
        best_exploration: the covariance of the exploration that is then best for a run of `horizon` steps.
        hidden_error: for `SelfTuning` and `Hedged`, the first and the last T between which an error of the basis that
            the closed loop hardly shows adds regret faster than learning from scratch does; None if it never does.
        plant_used: what stood in for a plant that is not linear and fixed; otherwise empty.
        assumptions: those quantities of the paper's assumptions that hold no unknown constant. They take unit
            noise, R = I and Q >= I. "Psi_B" is max(1, |B|), and "epsilon" the error in [A B] below which its gain
            is sure to be near K*. "least x_b / sigma" and "least gain_bound" are the bounds that the proofs need.
        lags: the learner's, on an `OutputPlant`. `regime` is then that up to the horizon, `needs_exploration` says
            whether playing the LQG controller hides a weight that matters, and the paper's quantities are left out.
        bias_loss: there, what the gain at the horizon loses at each step without any sampling error: to too few lags,
            and to any error of the basis. None if that gain is still K0.
        unstable_from: there, about the step from which it plays an unstable gain; None if it never does.
        suggested_lags: there, the fewest at which the bias of `Basis.arx` loses under a tenth of what this learner's
            exploration costs at the horizon, or a usual one if it has none. None if 80 are too few, or too large.
    """

    excitation_initial: float | None = None
    excitation_optimal: float | None = None
    excitation_required: float
    needs_exploration: bool | None = None
    misfit: float | None = None
    distance: float | None = None
    outcome: str
    gain: np.ndarray
    excess_cost: float
    regime: str
    assumptions: dict[str, float]
    reason: str = ""
    per_doubling: float | None = None
    yardstick: float | None = None
    best_exploration: np.ndarray | None = None
    horizon: int = 2**17
    hidden_error: tuple[int, int] | None = None
    plant_used: str = ""
    regime_of_plant_used: str = ""
    missing: float | None = None
    lags: int | None = None
    bias_loss: float | None = None
    unstable_from: int | None = None
    suggested_lags: int | None = None

    def _describe(self) -> tuple[str, Rows]:
        rows = [("why", textwrap.fill(self.reason, 96))]
        if self.plant_used:
            rows = [("all below is for", self.plant_used), ("regime there", self.regime_of_plant_used), *rows]
        if 0 < self.excess_cost < np.inf:
            rows.append(
                ("regret", f"grows by {self.excess_cost:.4g} at each step{' in the long run' * bool(self.lags)}")
            )
        if self.per_doubling is not None:
            rows.append(("regret", f"grows by {self.per_doubling:.4g} each time that T doubles"))
        if self.yardstick is not None and self.best_exploration is not None:
            rows.append(("yardstick", f"the best exploration would give about {self.yardstick:.4g} sqrt(T)"))
            rows.append(
                ("best exploration", f"for T = {self.horizon}, a covariance of\n{_shown(self.best_exploration)}")
            )
        if self.misfit is not None:
            away = f"is, in these units, a subspace distance of {self.distance:.3g} or more from any that holds it"
            if self.missing is not None:
                away = f"misses the plant by {self.missing:.3g}, in any units.\nIt {away}"
            rows.append(("the basis", away if self.misfit else "holds the plant"))
            levels = f"{self.excitation_initial:.3g} at K0 and {self.excitation_optimal:.3g} at K*"
            verdict = "needed" if self.needs_exploration else "not needed"
            asked = f"it asks for an excitation of {self.excitation_required:.3g}"
            if self.needs_exploration and self.regime == "log T":
                levels += ". That test depends on the units, and the regime does not"
            rows.append(("exploration", f"{verdict} by the paper's theory: {asked},\nand there is {levels}"))
        if self.hidden_error:
            rows.append(
                ("hidden error", textwrap.fill(_HIDDEN.format(*(T.bit_length() - 1 for T in self.hidden_error)), 96))
            )
        if self.lags:
            rows += self._about_lags()
        elif not np.isnan(self.excess_cost):
            rows.append(("last gain" if self.excess_cost == np.inf else "long-run gain", show_matrix(self.gain)))
        expected = "the growth of regret is unknown" if self.regime == UNKNOWN else f"expect {self.regime} regret"
        return f"Diagnosis: {expected}{', since the plant is not linear and fixed' * bool(self.plant_used)}", rows

    def _about_lags(self) -> Rows:
        rows = []
        if self.bias_loss is not None and self.bias_loss < np.inf:
            rows.append(("bias", f"loses {self.bias_loss:.3g} at each step at T = {self.horizon}"))
        if self.unstable_from:
            cure = "Take more lags, or keep exploring."
            rows.append(("unstable", f"from about T = 2^{self.unstable_from.bit_length() - 1}. {cure}"))
        if self.missing:
            rows.append(("the basis", f"misses the plant's ARX model by {self.missing:.3g}, in any units"))
        if self.needs_exploration is not None:
            shows = "needed: the LQG controller hides" if self.needs_exploration else "not needed: playing shows all of"
            rows.append(("exploration", f"{shows} the weights that matter"))
        enough = f"Basis.arx needs about {self.suggested_lags}" if self.suggested_lags else "no number was found to do"
        return [*rows, ("lags", f"it has {self.lags}. Up to T = {self.horizon}, {enough}")]


def _shown(covariance: np.ndarray) -> str:
    return np.array2string(covariance, formatter={"float_kind": "{:.3g}".format}, threshold=100)
