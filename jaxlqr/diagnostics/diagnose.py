"""`diagnose` and what it returns."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr.diagnostics import forces
from jaxlqr.diagnostics.fit_of_basis import about_basis, required_excitation
from jaxlqr.diagnostics.limits import DOUBLING_FACTOR, Limits
from jaxlqr.diagnostics.long_run import BAYESIAN, LAST_LENGTH, LongRun, long_runs
from jaxlqr.diagnostics.regimes import UNKNOWN, Growth, growth
from jaxlqr.learners.base import Learner, features_of, trigger_of
from jaxlqr.learners.cancelling import Cancelling
from jaxlqr.learners.protocols import start_of
from jaxlqr.model.basis import Basis
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.kinds import AnyPlant, first_linear, parts_of, switches_of
from jaxlqr.model.nonlinear import NonlinearPlant
from jaxlqr.model.plant import Plant, cost_to_go, curvature, excess_cost
from jaxlqr.runner.batch import Point, check_on_host

_NEGLIGIBLE = 1e-10  # of J*
_FADING = 1e-6  # what a learner that weighs exploring against its errors may still lose when the iteration ends
_OTHER_RULES = "Only doubling epochs from a stabilising gain are predicted, and no trigger or cold start. Simulate it."
_OTHER_FEATURES = "With features, only Cancelling is predicted, with the true model, no trigger and no exploration."
_HIDDEN = (
    "The closed loop hardly shows the basis's error. From about T = 2^{} to 2^{}, that adds more regret than learning "
    "from scratch does. SelfTuning(..., check_basis=True) explores to find it."
)
_LASTING_LOSSES = {
    "settles": "It settles on a policy that costs more than K*.",
    "cycles": "Its gain never settles. The excess cost is a mean over its last values.",
    "unstable": "It comes to play an unstable gain. The run then aborts at state_bound, or overflows if there is none.",
    "state_bound": "The state is likely to reach state_bound. The run then aborts, and pays for K0 from there on.",
    "gain_bound": "The gain reaches gain_bound. The run then aborts, and pays for K0 from there on.",
    "no_solution": "The estimate has no stabilising gain. The run then aborts, and pays for K0 from there on.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis(Described):
    """What to expect. The fields about the basis are None for a learner that has no `basis`.

    If the basis is weighted, they are measured in units in which its weighting and R have unit diagonals.

    Attributes:
        excitation_initial, excitation_optimal: alpha^2 of the paper's Assumption 3, at K0 and at K*.
        excitation_required: 1 / (9 |P*|^3).
        needs_exploration: whether either falls short of that.
        misfit: the Frobenius distance from [A B] to the nearest model in the basis.
        distance: misfit over |[A B] - offset|. No basis that holds the plant is nearer in subspace distance.
        outcome: "settles", "cycles", "unstable", "state_bound", "gain_bound" or "no_solution".
        gain: the long-run gain, or the one that went wrong.
        excess_cost: the long-run regret per step, lasting exploration included; infinite if the loop
            would go unstable or abort, and NaN for a learner with a trigger or a cold start.
        regime: "constant", "log T", "sqrt T", "linear", another power such as "T^0.75", or "unknown".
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

    def _describe(self) -> tuple[str, Rows]:
        rows = [*[("this is for", self.plant_used)] * bool(self.plant_used), ("why", textwrap.fill(self.reason, 96))]
        if 0 < self.excess_cost < np.inf:
            rows.append(("regret", f"grows by {self.excess_cost:.4g} at each step"))
        if self.per_doubling is not None:
            rows.append(("regret", f"grows by {self.per_doubling:.4g} each time that T doubles"))
        if self.yardstick is not None and self.best_exploration is not None:
            rows.append(("yardstick", f"the best exploration would give about {self.yardstick:.4g} sqrt(T)"))
            rows.append(
                ("best exploration", f"for T = {self.horizon}, a covariance of\n{_shown(self.best_exploration)}")
            )
        if self.misfit is not None:
            away = f"misses the plant by {self.misfit:.3g}, or {self.distance:.3g} of its size"
            rows.append(("the basis", away if self.misfit else "holds the plant"))
            levels = f"{self.excitation_initial:.3g} at K0 and {self.excitation_optimal:.3g} at K*"
            verdict = "needed" if self.needs_exploration else "not needed"
            asked = f"it asks for an excitation of {self.excitation_required:.3g}"
            rows.append(("exploration", f"{verdict} by the paper's theory: {asked},\nand there is {levels}"))
        if self.hidden_error:
            rows.append(
                ("hidden error", textwrap.fill(_HIDDEN.format(*(T.bit_length() - 1 for T in self.hidden_error)), 96))
            )
        if not np.isnan(self.excess_cost):
            rows.append(("last gain" if self.excess_cost == np.inf else "long-run gain", show_matrix(self.gain)))
        expected = "the growth of regret is unknown" if self.regime == UNKNOWN else f"expect {self.regime} regret"
        return f"Diagnosis: {expected}", rows


def _shown(covariance: np.ndarray) -> str:
    return np.array2string(covariance, formatter={"float_kind": "{:.3g}".format}, threshold=100)


def _why_linear(plant: Plant, run: LongRun) -> str:
    reason = _LASTING_LOSSES[run.outcome]
    if run.excess_cost < np.inf and run.decay is not None and run.decay > 0.01:
        ratio = np.sum(run.last_exploration * curvature(plant)) / LAST_LENGTH / run.excess_cost
        if 10 < (until := np.log2(LAST_LENGTH) + np.log2(ratio) / run.decay) < 100:
            return f"{reason} Until about T = 2^{until:.0f} its fading exploration costs more, and hides that."
    return reason


def _hidden_error(plant: Plant, gains: np.ndarray, yardstick: float) -> tuple[int, int] | None:
    """The gains are those of expected statistics. So one that stays short of K* does so for the basis's error alone."""
    ends, excess = 1024 << np.arange(len(gains)), excess_cost(plant, gains)
    from_scratch = yardstick * (np.sqrt(ends) - np.sqrt(ends / 2)) / (ends / 2)
    stays = (excess > 0.8 * np.append(np.inf, excess[:-1])) & (gains != gains[0]).any((1, 2))
    misled = ends[stays & (excess > from_scratch)]
    return (int(misled[0]) // 2, int(misled[-1])) if misled.size else None


def diagnose(plant: AnyPlant, learner: Learner, *, horizon: int = 2**17) -> Diagnosis:
    """Predict how the learner fares on the plant, by running its epochs on expected statistics.

    This is the limit of long epochs: sampling error can still abort a run early on. Gaussian noise
    reaches any state_bound in the end, so that counts only if it is expected within `horizon` steps.
    Of a nonlinear plant it takes the linearisation, and of one that changes the first; `plant_used` then says so.
    """
    check_on_host(plant, learner, 1)
    return diagnose_all([(plant, learner)], _checks.integer("horizon", horizon))[0]


def diagnose_all(points: Sequence[Point], horizon: int) -> list[Diagnosis]:
    """For checked points of one shape, at little more than the cost of one."""
    if features_of(points[0][1]):
        return [_with_features(*point, horizon) for point in points]
    linear = [(first_linear(plant), learner) for plant, learner in points]
    found = (_diagnosis(*point, run, horizon) for point, run in zip(linear, long_runs(linear, horizon), strict=True))
    return [dataclasses.replace(each, plant_used=_used(plant)) for each, (plant, _) in zip(found, points, strict=True)]


def _used(plant: AnyPlant, with_force: bool = False) -> str:
    first, words = parts_of(plant)[0], ["the first plant, as if it never changed"] * bool(switches_of(plant))
    words += ["the linearisation at 0, without input limits or sensor noise"] * isinstance(first, NonlinearPlant)
    return "; ".join(words + ["the plant without its force"] * (isinstance(first, DisturbedPlant) and not with_force))


def _with_features(plant: AnyPlant, learner: Learner, horizon: int) -> Diagnosis:
    linear, first, outcome = first_linear(plant), parts_of(plant)[0], "settles"
    expected, slope = Growth(UNKNOWN, _OTHER_FEATURES), np.nan
    if isinstance(learner, Cancelling) and forces.is_predictable(linear, learner):
        force = first._nonlinearity().force if isinstance(first, DisturbedPlant) else None
        per_doubling, slope = forces.predict(linear, force, learner, horizon)
        if slope <= _NEGLIGIBLE * linear.optimal_cost:
            expected, slope = (
                Growth("log T", "The features hold the force, so only their weights' error costs.", per_doubling),
                0.0,
            )
        elif slope < np.inf:
            when = f" Their prior still counts, so these figures are for T = {horizon}." * bool(learner.features.prior)
            expected = Growth("linear", f"The features miss a part of the force.{when}", per_doubling)
        else:
            expected, outcome = (
                Growth("linear", "Cancelling with these features drives the state to overflow."),
                "unstable",
            )
    return Diagnosis(
        **expected._asdict(),
        outcome=outcome,
        gain=linear.K,
        excess_cost=slope,
        excitation_required=required_excitation(linear.P),
        assumptions={},
        horizon=horizon,
        plant_used=_used(plant, with_force=True),
    )


def _diagnosis(plant: Plant, learner: Learner, run: LongRun, horizon: int) -> Diagnosis:
    size, reach = (float(np.linalg.norm(a, 2)) for a in (plant.P, plant.B))
    first = float(np.linalg.norm(cost_to_go(plant, learner.K0), 2)) if plant.cost(learner.K0) < np.inf else np.inf
    with np.errstate(divide="ignore", over="ignore"):
        epsilon = 1 / (2916 * np.float64(size) ** 10)
    assumptions = {
        "norm of P*": size,
        "norm of P at K0": first,
        "Psi_B": max(1.0, reach),
        "epsilon": float(epsilon),
        "least x_b / sigma": 400 * first**2 * max(1.0, reach) * (plant.dx + plant.du) ** 0.5,
        "least gain_bound": (2 * first) ** 0.5,
    }
    basis, about = getattr(learner, "basis", None), {}
    if isinstance(basis, Basis):
        assumptions["norm of theta*"] = float(np.linalg.norm(plant.model - basis.offset))
        about = about_basis(plant, basis, learner.K0)
    # The basis that holds the plant, if the learner has one or outgrows its own.
    exact = basis if about and not about["misfit"] else None
    if about and exact is None and isinstance(learner, BAYESIAN):
        exact = Basis.full(plant.dx, plant.du)
    limits = exact and Limits.of(plant, exact)
    best: dict[str, Any] = {}
    if limits and not limits.identified:
        energy = limits.exploration()
        yardstick = DOUBLING_FACTOR * 2 * float(np.sum(energy * curvature(plant)))
        best = {"yardstick": yardstick, "best_exploration": energy / np.sqrt(horizon)}
        if about["misfit"] and not (getattr(learner, "check_basis", False) or trigger_of(learner)):
            best["hidden_error"] = _hidden_error(plant, run.gains, yardstick)

    negligible = run.excess_cost <= (_FADING if isinstance(learner, BAYESIAN) else _NEGLIGIBLE) * plant.optimal_cost
    expected = growth(plant, learner, run, exact, limits) if negligible else Growth("linear", _why_linear(plant, run))
    lasting = 0.0 if negligible else run.excess_cost
    if trigger_of(learner) or start_of(learner).cold:
        expected, lasting = Growth(UNKNOWN, _OTHER_RULES), np.nan
    about.setdefault("excitation_required", required_excitation(plant.P))
    return Diagnosis(
        **about | best | expected._asdict(),
        outcome=run.outcome,
        gain=run.gain,
        excess_cost=lasting,
        assumptions=assumptions,
        horizon=horizon,
    )
