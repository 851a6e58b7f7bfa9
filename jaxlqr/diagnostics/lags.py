"""What cutting the history off does to a learner on an `OutputPlant`, and how many lags would do."""

import itertools
from typing import Any

import numpy as np

from jaxlqr.compiling.source import is_own
from jaxlqr.diagnostics.limits import Limits
from jaxlqr.diagnostics.long_run import BAYESIAN, NEGLIGIBLE, LongRun, epoch_of
from jaxlqr.diagnostics.regimes import UNKNOWN, Growth, by_exploration, growth
from jaxlqr.learners.base import Learner
from jaxlqr.learners.paper.fixed_gain import FixedGain
from jaxlqr.learners.rivals.adaptive_lqg import AdaptiveLQG
from jaxlqr.learners.traits import basis_of
from jaxlqr.linalg import host
from jaxlqr.model.basis import Basis
from jaxlqr.model.costs import curvature, excess_cost
from jaxlqr.model.history import History
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.output_plant import on_history
from jaxlqr.model.statistics import Statistics
from jaxlqr.model.subspaces import holds

_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80)  # the lags that may be suggested
_LARGEST = 160  # entries of the longest history that is tried
_SMALL = 0.1  # a bias is small if it adds under this share of the regret that a learner has anyway
_ROUNDS = 4  # epochs, after which the bias of a number of lags is read


def about_lags(plant: OnHistory, learner: Learner, run: LongRun, horizon: int) -> dict[str, Any]:
    """The fields of a `Diagnosis` that are particular to output feedback."""
    ends = 1024 * 2.0 ** np.arange(len(run.gains))
    lengths, last = np.diff(ends, prepend=0), epoch_of(horizon)
    bias, now = excess_cost(plant, np.nan_to_num(run.gains)), min(max(last, 1), len(ends) - 1)
    found: dict[str, Any] = {"lags": plant.lags, "bias_loss": float(bias[now])}
    if run.outcome == "unstable" and run.failed_in is not None and run.failed_in < len(ends):
        found["unstable_from"] = (512 << run.failed_in) * (run.failed_in > 0) + 1
    found["suggested_lags"] = _suggested_lags(plant, run.explorations[now], horizon)

    limits, basis = _limits(plant, learner), basis_of(learner)
    found["needs_exploration"] = True if isinstance(learner, AdaptiveLQG) else limits and not limits.identified
    if limits and basis:
        found["missing"] = 0.0 if holds(basis, limits.plant) else basis.distance_to(limits.plant)
    if run.outcome == "state_bound" or (run.failed_in is not None and run.failed_in <= last):
        return found

    expected = _without_bias(learner, run, now, lengths[now], limits)
    keeps = (run.gains == run.gains[0]).all((1, 2))  # K0, which is no model's gain
    found["bias_loss"] = None if keeps[now] else found["bias_loss"]
    if keeps[now] and bias[now] > NEGLIGIBLE * plant.optimal_cost and keeps[-1]:
        return found | Growth("linear", "It keeps playing K0, which costs more than the LQG controller.")._asdict()
    anyway = np.sum(run.explorations * curvature(plant), axis=(1, 2)) * lengths + (expected.per_doubling or 0)
    added = np.where(keeps, 0, bias) * lengths
    lasting = np.minimum(np.cumsum(added), bias * ends)  # what its first gains lost on their way from K0 is no bias
    with np.errstate(invalid="ignore"):
        paid = np.nan_to_num(np.cumsum(anyway + bias * lengths) - lasting)  # 0 from an unstable gain on
    shows = (added > anyway + NEGLIGIBLE * plant.optimal_cost * lengths) & (lasting > _SMALL * paid)
    cause = "the bias of its model" if limits or isinstance(learner, AdaptiveLQG) else "the loss of its gain"
    if shows[now]:
        since = 9 + np.flatnonzero(~shows[:now])[-1] + 1
        return found | Growth("linear", f"From about T = 2^{since}, {cause} shows.", expected.per_doubling)._asdict()
    later = f" From about T = 2^{9 + now + shows[now:].argmax()}, {cause} shows." * bool(shows[now:].any())
    return found | expected._replace(reason=f"{expected.reason} That holds up to T = {horizon}.{later}")._asdict()


def _limits(plant: OnHistory, learner: Learner) -> Limits | None:
    """The limits of the basis that the learner ends up using, as if the history were long enough."""
    if (basis := basis_of(learner)) is None:
        return None
    try:
        modelled = plant.modelled
    except ValueError:  # its lags are far too few
        return None
    if basis.dim == basis.offset.size or (isinstance(learner, BAYESIAN) and not holds(basis, modelled)):
        basis = Basis.arx(plant.history.dy, plant.du, plant.lags)
    return Limits.of(modelled, basis)


def _without_bias(learner: Learner, run: LongRun, now: int, length: float, limits: Limits | None) -> Growth:
    """How regret would grow, with the exploration fading as it does at the horizon."""
    before, then = (np.trace(each) for each in run.explorations[[now - 1, now]])
    decay = float(np.log2(before / then)) if before and then else None
    if isinstance(learner, AdaptiveLQG) and is_own(learner):
        return by_exploration(np.inf if decay is None else decay)
    if isinstance(learner, FixedGain) and is_own(learner):
        return Growth("constant", "It plays the LQG controller throughout.")
    if limits is None:
        return Growth(UNKNOWN, "How fast its errors fade depends on its own algorithm. Simulate it.")
    run = run._replace(decay=decay, last_exploration=run.explorations[now] * length)
    return growth(limits.plant, learner, run, basis_of(learner), limits)


def _suggested_lags(plant: OnHistory, exploration: np.ndarray, horizon: int) -> int | None:
    """The fewest lags at which least squares in `Basis.arx` loses little beside what exploring costs.

    The next number of the ladder must do so too, lest one be good by chance.
    """
    own, Psi = plant.plant, curvature(plant)
    if not own.optimal_cost:
        return None
    if not host.is_definite(exploration):  # about what would be best for learning from scratch
        exploration = own.optimal_cost * np.sqrt(own.dx / horizon) * np.linalg.inv(Psi) / own.du
    ladder = [lags for lags in _LADDER if History(own.dy, own.du, lags).size <= _LARGEST]
    tried = (
        (lags, _bias_of_arx(on_history(own, lags), exploration) <= _SMALL * np.sum(exploration * Psi))
        for lags in ladder
    )
    return next((lags for (lags, good), (_, also) in itertools.pairwise(tried) if good and also), None)


def _bias_of_arx(plant: OnHistory, exploration: np.ndarray) -> float:
    """What the gain loses after a few epochs on expected statistics, from the LQG controller on."""
    K, view, dx = plant.best_gain, plant.view, plant.dx
    for _ in range(_ROUNDS):
        if not host.is_stable(loop := plant.A + plant.B @ view.on_state(K)):
            return np.inf
        states = host.lyapunov(loop.T, plant.noise_cov + plant.B @ exploration @ plant.B.T)
        lift = np.vstack([np.eye(len(loop)), view.on_state(K)])
        G = lift @ states @ lift.T + np.pad(exploration, (len(loop), 0))
        G, Y, *_ = view.data(Statistics._make((G, np.hstack([plant.A, plant.B]) @ G, states, 1)))
        sizes = np.sqrt(np.diag(G) + 1e-300)
        rows = np.linalg.lstsq(G / np.outer(sizes, sizes), (Y[: plant.history.dy] / sizes).T)[0].T / sizes
        model = plant.history.model(rows)
        if (found := host.riccati(model[:, :dx], model[:, dx:], view.seen_of(plant.Q), plant.R)) is None:
            return np.inf
        K = found[1]
    return excess_cost(plant, K)
