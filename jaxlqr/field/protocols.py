"""Three published experiments. docs/guides/field.md says which settings are theirs, and which are ours."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxlqr import _checks, exploration, plants, protocols, triggers
from jaxlqr.learners.base import Learner
from jaxlqr.learners.rivals.estimate import Radius
from jaxlqr.learners.rivals.optimism import OFULQ, RBMLE
from jaxlqr.learners.rivals.policy_gradient import PolicyGradient
from jaxlqr.learners.rivals.rewards import OSLO, IntrinsicReward, LagLQ
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.learners.rivals.robust import Robust
from jaxlqr.learners.rivals.thompson import ThompsonSampling
from jaxlqr.learners.self_tuning.learner import SelfTuning
from jaxlqr.learners.stabilising.learner import Stabilising
from jaxlqr.model.basis import Basis
from jaxlqr.model.plant import Plant

HORIZON = 200
# The prior model of lenarttreven/lqr_research: one draw of the UAV's [A B] + 0.1 E.
_PRIOR = (
    (0.7699488675, 0.5401717043, 0.1494118239, -0.0860000211, 0.1741909658, 0.0600983537),
    (0.1426802995, 0.8522751929, 0.1818182297, -0.3425498631, 0.5551361110, -0.0098582145),
    (-0.0571090171, 0.1658047944, 0.8973542373, 0.3622973985, -0.1322733066, 0.1246575288),
    (0.0588238978, 0.0168435995, -0.0955693882, 1.0896775061, -0.0308999071, 0.5016179585),
)
_DOUBLINGS = (16, 32, 64, 128)  # SelfTuning's epochs


@dataclasses.dataclass(frozen=True, eq=False)
class Protocol:
    """A plant, how its runs begin, and the learners that are usually compared on it.

    Attributes:
        basis, K0, ridge, prior: what each learner is given.
        warm_up, cold: the steps of the warm-up, and whether the start is cold. `run` applies them to every learner.
        published: each learner's published figure, and `measure` what that is.
    """

    title: str
    plant: Plant
    basis: Basis
    K0: np.ndarray
    ridge: float
    prior: np.ndarray
    learners: dict[str, Learner]
    published: dict[str, float]
    measure: str
    warm_up: int = 0
    cold: bool = False
    horizon: int = HORIZON

    def entered(self, learner: Learner) -> Learner:
        """Make a learner begin as this protocol says. `field.run` does that for you.

        Args:
            learner: any `Learner`.

        Returns:
            The learner, with the protocol's warm-up or cold start.

        Example:
            >>> protocol = jl.field.protocol(2)
            >>> protocol.entered(jl.FixedGain(protocol.K0)).protocol_start
            a warm-up of 100 steps
        """
        _checks.instance("Each learner", learner, Learner)
        learner = protocols.warm_up(learner, self.warm_up) if self.warm_up else learner
        return protocols.cold_start(learner) if self.cold else learner


def _prior_model() -> Protocol:
    plant, prior, full = plants.uav().replace(noise_cov=0.04), np.array(_PRIOR), Basis.full(4, 2)
    K0 = protocols.prior_gain(prior, plant.Q, plant.R)
    fit: dict[str, Any] = {"ridge": 5.0, "prior": prior, "trigger": triggers.determinant()}
    times = 2 ** np.arange(8) + 1
    noisy: dict[str, Any] = fit | {"trigger": triggers.at(times)}
    learners: dict[str, Learner] = {
        "IR-LQR": IntrinsicReward(full, K0, bonus=(0.01, 0.01), **fit),
        "Thompson": ThompsonSampling(full, K0, 0.0, radius=0.001, **fit),
        "CE with noise": RidgeLearner(full, K0, 0.01 / np.append(1, times), **noisy),
        "LagLQ": LagLQ(full, K0, radius=0.001, kappa=1e4, **fit),
        "OSLO": OSLO(full, K0, mu=0.001, **fit | {"trigger": triggers.determinant(also_at=1)}),
        "plain CE": RidgeLearner(full, K0, **fit),
        "RBMLE": RBMLE(full, K0, horizon=HORIZON, noise_cov=plant.noise_cov, **fit),
        "SelfTuning": SelfTuning(full, K0, trigger=triggers.at(_DOUBLINGS)),
    }
    published = {"IR-LQR": 14.21, "Thompson": 14.31, "CE with noise": 17.43, "LagLQ": 14.21, "OSLO": 13.85}
    return Protocol("Protocol 1: a prior model", plant, full, K0, 5.0, prior, learners, published, "median regret")


def _warm_up() -> Protocol:
    plant, full, ridge = plants.laplacian(), Basis.full(3, 3), 1e-5
    K0, epochs = plant.replace(Q=0.001).K, np.arange(1, 8)
    # The source takes the true error for the radius, which no learner here may see. Its mean square is 18.
    fit: dict[str, Any] = {"ridge": ridge, "trigger": triggers.determinant(dwell=10)}
    by_epochs: dict[str, Any] = fit | {"trigger": triggers.at(10 * epochs.cumsum())}
    variances = 0.01 * epochs ** (-2 / 3)
    learners: dict[str, Learner] = {
        "nominal": RidgeLearner(full, K0, variances, **by_epochs),
        "OFULQ": OFULQ(full, K0, radius=18**0.5, **fit),
        "Thompson": ThompsonSampling(full, K0, 0.0, radius=18**0.5, draw="ellipsoid", **fit),
        "policy gradient": PolicyGradient(full, K0, 0.01, ridge=ridge),
        "SelfTuning": SelfTuning(full, K0, trigger=triggers.at(_DOUBLINGS)),
        "robust": Robust(full, K0, variances, radius=18**0.5, **by_epochs),
    }
    published = {"nominal": 0.0078, "OFULQ": 0.017, "Thompson": 0.0135}
    title, measure = "Protocol 2: a warm-up that does not count", "median last excess cost over J*"
    return Protocol(title, plant, full, K0, ridge, full.offset, learners, published, measure, warm_up=100)


def _cold_start() -> Protocol:
    plant, full, K0, ridge = plants.boeing747(), Basis.full(4, 2), np.zeros((2, 4)), 0.1
    fit: dict[str, Any] = {"ridge": ridge, "trigger": triggers.determinant()}
    radius = Radius(noise=1, bound=7, scale=0.1)
    early: dict[str, Any] = fit | {"trigger": triggers.determinant(dwell=10, also_at=35)}
    learners: dict[str, Learner] = {
        "StabL": OFULQ.stabl(full, K0, radius=radius, ridge=ridge),
        "TSAC": ThompsonSampling(full, K0, exploration.burst(4.0, 35), radius=radius, cost_bound=1000, **early),
        "OFULQ": OFULQ(full, K0, radius=radius, ridge=ridge, trigger=triggers.determinant(dwell=10)),
        "OFULQ, no dwell": OFULQ(full, K0, radius=radius, **fit),
        "Thompson": ThompsonSampling(full, K0, 0.0, radius=radius, **fit),
        "ARBMLE": RBMLE(full, K0, horizon=HORIZON, radius=radius, **fit),
        "Stabilising": Stabilising(SelfTuning(full, K0, trigger=triggers.at(_DOUBLINGS))),
    }
    published = {"StabL": 1.34e4, "TSAC": 4.58e7, "OFULQ": 1.47e8, "Thompson": 5.63e11}
    title = "Protocol 3: a cold start"
    return Protocol(title, plant, full, K0, ridge, full.offset, learners, published, "mean regret", cold=True)


def protocol(number: int) -> Protocol:
    """One of the three published experiments.

    Args:
        number: 1 is the UAV from a prior model, 2 the Laplacian after a warm-up, and 3 the Boeing 747 from a cold
            start.

    Returns:
        The `Protocol`.

    Example:
        >>> list(jl.field.protocol(2).learners)
        ['nominal', 'OFULQ', 'Thompson', 'policy gradient', 'SelfTuning', 'robust']
    """
    return (_prior_model, _warm_up, _cold_start)[_checks.integer("number", number, 1, 3) - 1]()
