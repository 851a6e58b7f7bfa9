"""`diagnose` and what it returns."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxlqr import _checks
from jaxlqr._display import Described, Rows, show_matrix
from jaxlqr.diagnostics.long_run import LongRun, long_runs
from jaxlqr.learners.base import Learner
from jaxlqr.model.basis import Basis, excitation, project
from jaxlqr.model.plant import Plant, cost_to_go
from jaxlqr.runner.batch import Point, check_on_host

_NEGLIGIBLE = 1e-10
_OUTCOMES = {
    "settles": "the gain settles",
    "cycles": "the gain never settles; the excess cost is a mean over its last values",
    "unstable": "the loop goes unstable",
    "state_bound": "the state is likely to reach state_bound, and the run aborts",
    "gain_bound": "the gain reaches gain_bound, and the run aborts",
    "no_solution": "the estimate has no stabilising gain, and the run aborts",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis(Described):
    """What to expect. The fields about the basis are None for a learner that has no `basis`.

    Attributes:
        excitation_initial, excitation_optimal: alpha^2 of the paper's Assumption 3, at K0 and at K*.
        excitation_required: 1 / (9 |P*|^3).
        needs_exploration: whether either falls short of that.
        misfit: the Frobenius distance from [A B] to the nearest model in the basis.
        distance: misfit over |[A B] - offset|. No basis that holds the plant is nearer in subspace distance.
        outcome: "settles", "cycles", "unstable", "state_bound", "gain_bound" or "no_solution".
        gain: the long-run gain, or the one that went wrong.
        excess_cost: the long-run regret per step, lasting exploration included; infinite if the loop
            would go unstable or abort.
        regime: "constant", "log T", "sqrt T", "linear", or another power such as "T^0.75".
        assumptions: those quantities of the paper's assumptions that hold no unknown constant.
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

    def _describe(self) -> tuple[str, Rows]:
        rows = []
        if self.misfit is not None:
            levels = f"{self.excitation_initial:.3g} at K0, {self.excitation_optimal:.3g} at K*"
            rows += [
                ("excitation", f"{levels}; the theory asks for {self.excitation_required:.3g}"),
                ("exploration", "needed" if self.needs_exploration else "not needed"),
                ("plant to basis", f"{self.misfit:.3g} away, or {self.distance:.3g} of its size"),
            ]
        theory = [f"{name:<20}{value:.4g}" for name, value in self.assumptions.items()]
        theory.append(
            "The theory takes unit noise, R = I and Q >= I. Its limits on the distance and\n"
            "on the first epoch hold unknown constants, so they are not given."
        )
        rows += [
            ("long run", _OUTCOMES[self.outcome]),
            ("gain", show_matrix(self.gain)),
            ("excess cost", f"{self.excess_cost:.4g} per step"),
            ("assumptions", "\n".join(theory)),
        ]
        return f"Diagnosis: expect {self.regime} regret", rows


def diagnose(plant: Plant, learner: Learner, *, horizon: int = 2**17) -> Diagnosis:
    """Predict how the learner fares on the plant, by running its epochs on expected statistics.

    This is the limit of long epochs: sampling error can still abort a run early on. Gaussian noise
    reaches any state_bound in the end, so that counts only if it is expected within `horizon` steps.
    """
    check_on_host(plant, learner, 1)
    return diagnose_all([(plant, learner)], _checks.integer("horizon", horizon))[0]


def diagnose_all(points: Sequence[Point], horizon: int) -> list[Diagnosis]:
    """For checked points of one shape, at little more than the cost of one."""
    return [_diagnosis(*point, run) for point, run in zip(points, long_runs(points, horizon), strict=True)]


def _diagnosis(plant: Plant, learner: Learner, run: LongRun) -> Diagnosis:
    size, first, reach = (float(np.linalg.norm(a, 2)) for a in (plant.P, cost_to_go(plant, learner.K0), plant.B))
    with np.errstate(divide="ignore", over="ignore"):
        required, epsilon = 1 / (9 * np.float64(size) ** 3), 1 / (2916 * np.float64(size) ** 10)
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
        unknown = plant.model - basis.offset
        assumptions["norm of theta*"] = norm = float(np.linalg.norm(unknown))
        misfit = float(np.linalg.norm(unknown - project(basis, unknown)))
        misfit *= misfit > 1e-14 * norm
        initial, optimal = excitation(basis, learner.K0), excitation(basis, plant.K)
        about = {
            "excitation_initial": initial,
            "excitation_optimal": optimal,
            "needs_exploration": bool(min(initial, optimal) < required),
            "misfit": misfit,
            "distance": misfit / norm if misfit else 0.0,
        }
    negligible = run.excess_cost <= _NEGLIGIBLE * plant.optimal_cost
    return Diagnosis(
        **about,  # type: ignore[arg-type]
        excitation_required=float(required),
        outcome=run.outcome,
        gain=run.gain,
        excess_cost=0.0 if negligible else run.excess_cost,
        regime=_regime(run, basis) if negligible else "linear",
        assumptions=assumptions,
    )


def _regime(run: LongRun, basis: Basis | None) -> str:
    """Of a learner whose gain tends to K*. Exploring costs T^(1 - decay); relying on it, T^decay."""
    identified = not isinstance(basis, Basis) or excitation(basis, run.gain) > _NEGLIGIBLE
    if run.decay is None:
        return "constant" if basis is None else "log T" if identified else "linear"
    power = max(1 - run.decay, 0 if identified else run.decay)
    if power < 0.01:
        return "log T"
    if power > 0.99:
        return "linear"
    return "sqrt T" if abs(power - 0.5) < 0.01 else f"T^{power:.2f}"
