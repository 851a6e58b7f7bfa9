"""`diagnose`: it turns a learner's long run, and how its basis fits the plant, into a `Diagnosis`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.compiling.source import is_own
from jaxlqr.diagnostics import forces
from jaxlqr.diagnostics.diagnosis import Diagnosis
from jaxlqr.diagnostics.lags import about_lags
from jaxlqr.diagnostics.limits import DOUBLING_FACTOR, Limits
from jaxlqr.diagnostics.long_run import (
    BAYESIAN,
    LAST_LENGTH,
    NEGLIGIBLE,
    LongRun,
    epoch_of,
    has_other_schedule,
    long_runs,
)
from jaxlqr.diagnostics.regimes import UNKNOWN, Growth, growth
from jaxlqr.learners.base import Learner
from jaxlqr.learners.cancelling.learner import Cancelling
from jaxlqr.learners.stepwise import refuse_stepwise
from jaxlqr.learners.traits import features_of, trigger_of
from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.costs import cost_to_go, curvature, excess_cost
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.driven import DrivenPlant
from jaxlqr.model.kinds import AnyPlant, Linear, first_linear, first_modelled, parts_of, switches_of
from jaxlqr.model.misspecifying import natural_units
from jaxlqr.model.nonlinear import NonlinearPlant
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import excitation, holds, in_units, misfit
from jaxlqr.results.wording import percent
from jaxlqr.runner.advice import warn_of_idle_tilt
from jaxlqr.runner.arguments import Point, host_call, paired_on_host

_ALL_BUT_HELD = 1e-5  # a distance from the plant, such as float32 leaves in an offset
_FADING = 1e-6  # what a learner that weighs exploring against its errors may still lose when the iteration ends
_OTHER_RULES = "Only doubling epochs from a stabilising gain are predicted, and no trigger or cold start. Simulate it."
_OTHER_FEATURES = "With features, only Cancelling is predicted, with the true model, no trigger and no exploration."
_LASTING_LOSSES = {
    "settles": "It settles on a policy that costs more than K*.",
    "cycles": "Its gain never settles. The excess cost is a mean over its last values.",
    "wanders": "Its gain is random, and does not tend to K*. The excess cost is a mean over its draws.",
    "unstable": "It comes to play an unstable gain. The run then aborts at state_bound, or overflows if there is none.",
    "state_bound": "The state is likely to reach state_bound. The run then aborts, and pays for K0 from there on.",
    "gain_bound": "The gain reaches gain_bound. The run then aborts, and pays for K0 from there on.",
    "no_solution": "The estimate has no stabilising gain. The run then aborts, and pays for K0 from there on.",
}


def _why_linear(plant: Linear, run: LongRun) -> str:
    """Why a run that keeps losing does so, and for how long its exploration hides that."""
    reason = _LASTING_LOSSES[run.outcome]
    if run.excess_cost < np.inf and run.decay is not None and run.decay > 0.01:
        ratio = np.sum(run.last_exploration * curvature(plant)) / LAST_LENGTH / run.excess_cost
        if 10 < (until := np.log2(LAST_LENGTH) + np.log2(ratio) / run.decay) < 100:
            return f"{reason} Until about T = 2^{until:.0f} its fading exploration costs more, and hides that."
    return reason


def _caveats(plant: Linear, learner: Learner, run: LongRun, horizon: int) -> str:
    """What the long run's figures hide: runs that fail by chance, and a ridge that still counts at the horizon."""
    text = ""
    if run.failing:
        text += (
            f" But {percent(run.failing)} of its runs fail by their random choices, and the figures leave those out."
        )
    if getattr(learner, "ridge", 0) and is_own(learner) and run.excess_cost < np.inf:
        epoch = min(max(1, epoch_of(horizon)), len(run.gains) - 1)
        if note := ridge_note(plant, excess_cost(plant, run.gains[epoch]), run.excess_cost, horizon):
            text += f" {note}"
    return text


def ridge_note(plant: Linear, then: float, lasting: float, horizon: int) -> str:
    """Say so if the loss `then`, at the horizon, is still far above the `lasting` one. Otherwise the text is empty."""
    if not then > 2 * lasting + 1e-3 * plant.optimal_cost:
        return ""
    return (
        f"The long run is far off: at T = {horizon} its ridge still costs it {then:.3g} at each step. Lower the ridge."
    )


def _hidden_error(plant: Plant, gains: np.ndarray, yardstick: float) -> tuple[int, int] | None:
    """The first and the last T between which the basis's error costs more than learning from scratch would.

    The gains are those of expected statistics. So one that stays short of K* does so for the basis's error alone.
    """
    ends, excess = 1024 << np.arange(len(gains)), excess_cost(plant, gains)
    from_scratch = yardstick * (np.sqrt(ends) - np.sqrt(ends / 2)) / (ends / 2)
    stays = (excess > 0.8 * np.append(np.inf, excess[:-1])) & (gains != gains[0]).any((1, 2))
    misled = ends[stays & (excess > from_scratch)]
    return (int(misled[0]) // 2, int(misled[-1])) if misled.size else None


@host_call()
def diagnose(plant: AnyPlant, learner: Learner, *, horizon: int = 2**17) -> Diagnosis:
    """Predict how a learner fares on a plant, without simulating.

    It runs the learner's epochs on expected statistics, which is the limit of long epochs. Sampling error can still
    abort a run early on.

    Args:
        plant: as for `simulate`. Of a nonlinear one it takes the linearisation, and of one that changes the first.
            The regime of the plant itself is then unknown.
        learner: as for `simulate`.
        horizon: the length of the runs that you plan. Gaussian noise reaches any state_bound in the end, so that counts
            only if it is expected within so many steps.

    Returns:
        A `Diagnosis`. Print it to read it.

    Example:
        >>> basis = jl.plants.cartpole_basis("lumped").perturb(0.05, keep=1)
        >>> learner = jl.CertaintyEquivalent(basis, jl.plants.initial_gain("cartpole"))
        >>> found = jl.diagnose(jl.plants.cartpole(), learner)
        >>> found.regime, round(found.excess_cost, 2)
        ('linear', 0.12)
    """
    plant, learner = paired_on_host(plant, learner, 1)
    warn_of_idle_tilt([(plant, learner)], stacklevel=4)
    return diagnose_all([(plant, learner)], _checks.integer("horizon", horizon))[0]


def diagnose_all(points: Sequence[Point], horizon: int) -> list[Diagnosis]:
    """Diagnose checked points of one shape, at little more than the cost of one."""
    refuse_stepwise(points[0][1], "diagnose follows a learner from epoch to epoch, so simulate this one.")
    if features_of(points[0][1]):
        return [_with_features(*point, horizon) for point in points]
    linear = [(first_linear(plant), learner) for plant, learner in points]
    found = (_diagnosis(*point, run, horizon) for point, run in zip(linear, long_runs(linear, horizon), strict=True))
    return [_standing_in(each, plant_used(plant)) for each, (plant, _) in zip(found, points, strict=True)]


def _standing_in(found: Diagnosis, used: str) -> Diagnosis:
    """Mark a diagnosis as that of the stand-in `used` for the plant, if there was one.

    The least nonlinearity or change can turn log T into linear regret, so no regime carries over.
    """
    if not used:
        return found
    return dataclasses.replace(found, plant_used=used, regime=UNKNOWN, regime_of_plant_used=found.regime)


def plant_used(plant: AnyPlant, with_force: bool = False) -> str:
    """What stands in for a plant that is not linear and fixed, in words."""
    first, words = parts_of(plant)[0], ["the first plant, as if it never changed"] * bool(switches_of(plant))
    words += ["the linearisation at 0, without input limits or sensor noise"] * isinstance(first, NonlinearPlant)
    words += ["the plant without its signal"] * isinstance(plant, DrivenPlant)
    return "; ".join(words + ["the plant without its force"] * (isinstance(first, DisturbedPlant) and not with_force))


def _with_features(plant: AnyPlant, learner: Learner, horizon: int) -> Diagnosis:
    """Diagnose a learner that has features. Only `Cancelling` gets a prediction."""
    linear, first, outcome = first_modelled(plant, learner.K0.shape), parts_of(plant)[0], "settles"
    expected, slope = Growth(UNKNOWN, _OTHER_FEATURES), np.nan
    if isinstance(learner, Cancelling) and forces.is_predictable(linear, learner):
        force = first._response().force if isinstance(first, DisturbedPlant) else None
        per_doubling, slope = forces.predict(linear, force, learner, horizon)
        if slope <= NEGLIGIBLE * linear.optimal_cost:
            expected = Growth("log T", "The features hold the force, so only their weights' error costs.", per_doubling)
            slope = 0.0
        elif slope < np.inf:
            when = f" Their prior still counts, so these figures are for T = {horizon}." * bool(learner.features.prior)
            expected = Growth("linear", f"The features miss a part of the force.{when}", per_doubling)
        else:
            expected = Growth("linear", "Cancelling with these features drives the state to overflow.")
            outcome = "unstable"
    found = Diagnosis(
        **expected._asdict(),
        outcome=outcome,
        gain=linear.K,
        excess_cost=slope,
        excitation_required=_required_excitation(linear.P),
        assumptions={},
        horizon=horizon,
    )
    return _standing_in(found, plant_used(plant, with_force=True))


def _of_output_feedback(plant: OnHistory, learner: Learner, run: LongRun, horizon: int) -> Diagnosis:
    """Diagnose a learner on outputs.

    No history is quite long enough. So the regime is linear only if that shows by the horizon.
    """
    fields = {"regime": "linear", "reason": _why_linear(plant, run), "excess_cost": run.excess_cost}
    fields |= about_lags(plant, learner, run, horizon)
    fields["reason"] = f"{fields['reason']}{_caveats(plant, learner, run, horizon)}"
    if has_other_schedule(learner):
        fields |= Growth(UNKNOWN, _OTHER_RULES)._asdict() | {
            "excess_cost": np.nan,
            "bias_loss": None,
            "unstable_from": None,
        }
    known: Any = fields | {"outcome": run.outcome, "gain": run.gain, "horizon": horizon}
    return Diagnosis(**known, excitation_required=np.nan, assumptions={})


def _assumptions(plant: Plant, K0: np.ndarray) -> dict[str, float]:
    """The quantities of the paper's assumptions that do not depend on the basis."""
    size, reach = (float(np.linalg.norm(a, 2)) for a in (plant.P, plant.B))
    first = float(np.linalg.norm(cost_to_go(plant, K0), 2)) if plant.cost(K0) < np.inf else np.inf
    with np.errstate(divide="ignore", over="ignore"):
        epsilon = 1 / (2916 * np.float64(size) ** 10)
    return {
        "norm of P*": size,
        "norm of P at K0": first,
        "Psi_B": max(1.0, reach),
        "epsilon": float(epsilon),
        "least x_b / sigma": 400 * first**2 * max(1.0, reach) * (plant.dx + plant.du) ** 0.5,
        "least gain_bound": (2 * first) ** 0.5,
    }


def _diagnosis(plant: Linear, learner: Learner, run: LongRun, horizon: int) -> Diagnosis:
    """Diagnose a learner without features on a linear plant, from its long run."""
    if isinstance(plant, OnHistory):
        return _of_output_feedback(plant, learner, run, horizon)
    assumptions, basis, about = _assumptions(plant, learner.K0), getattr(learner, "basis", None), {}
    if isinstance(basis, Basis):
        assumptions["norm of theta*"] = float(np.linalg.norm(plant.model - basis.offset))
        about = _about_basis(plant, basis, learner.K0)
    # The basis that holds the plant, if the learner has one or outgrows its own.
    exact = basis if about and not about["misfit"] else None
    if about and exact is None and isinstance(learner, BAYESIAN):
        exact = Basis.full(plant.dx, plant.du)
    elif isinstance(basis, Basis) and holds(basis, plant, _ALL_BUT_HELD):
        exact = basis
    limits = None if exact is None else Limits.of(plant, exact)
    best: dict[str, Any] = {}
    if limits and not limits.identified:
        energy = limits.exploration()
        yardstick = DOUBLING_FACTOR * 2 * float(np.sum(energy * curvature(plant)))
        best = {"yardstick": yardstick, "best_exploration": energy / np.sqrt(horizon)}
        if about["misfit"] and not (getattr(learner, "check_basis", False) or trigger_of(learner)):
            best["hidden_error"] = _hidden_error(plant, run.gains, yardstick)

    negligible = run.excess_cost <= (_FADING if isinstance(learner, BAYESIAN) else NEGLIGIBLE) * plant.optimal_cost
    expected = growth(plant, learner, run, exact, limits) if negligible else Growth("linear", _why_linear(plant, run))
    lasting = 0.0 if negligible else run.excess_cost
    if has_other_schedule(learner):
        expected, lasting = Growth(UNKNOWN, _OTHER_RULES), np.nan
    else:
        expected = expected._replace(reason=expected.reason + _caveats(plant, learner, run, horizon))
    about.setdefault("excitation_required", _required_excitation(plant.P))
    return Diagnosis(
        **about | best | expected._asdict(),
        outcome=run.outcome,
        gain=run.gain,
        excess_cost=lasting,
        assumptions=assumptions,
        horizon=horizon,
    )


def _units(plant: Plant, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The units of the states and inputs in which a basis is judged.

    For a weighted basis they give its weights and R unit diagonals, as the paper's theory assumes.
    """
    if basis.weighting is None:
        return np.ones(plant.dx), np.ones(plant.du)
    prices = np.where(np.diag(plant.R) > 0, np.diag(plant.R), np.diag(curvature(plant)))
    return np.diag(weight_matrix(basis)) ** -0.5, prices**-0.5


def _required_excitation(P: np.ndarray) -> float:
    """What the paper's Assumption 3 asks for."""
    with np.errstate(divide="ignore", over="ignore"):
        return float(1 / (9 * np.linalg.norm(P, 2) ** 3))


def _about_basis(plant: Plant, basis: Basis, K0: np.ndarray) -> dict[str, Any]:
    """The fields of a `Diagnosis` that describe the basis."""
    states, inputs = _units(plant, basis)
    entries = np.outer(states, 1 / np.append(states, inputs))
    own, model = basis if basis.weighting is None else in_units(basis, entries), plant.model / entries
    is_held = holds(basis, plant)
    initial, optimal = (excitation(own, K * states / inputs[:, None]) for K in (K0, plant.K))
    required = _required_excitation(plant.P * np.outer(states, states))
    return {
        "excitation_initial": initial,
        "excitation_optimal": optimal,
        "excitation_required": required,
        "needs_exploration": bool(min(initial, optimal) < required),
        "misfit": 0.0 if is_held else misfit(own, model),
        "distance": 0.0 if is_held else misfit(basis, plant.model) / float(np.linalg.norm(plant.model - basis.offset)),
        "missing": 0.0 if is_held else None if natural_units(plant) is None else basis.distance_to(plant),
    }
