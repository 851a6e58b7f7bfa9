"""The learners, schedules and triggers that an experiment file can name, and the keys that each takes."""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

from jaxlqr import _checks, exploration, protocols, triggers
from jaxlqr.io.experiments.schema import Keys, check_keys, keys_of, made
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.shared_basis import SharedBasis
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.paper.fixed_gain import FixedGain
from jaxlqr.learners.per_step.gpc import GPC
from jaxlqr.learners.per_step.minimax import Minimax
from jaxlqr.learners.per_step.regulator import SelfTuningRegulator
from jaxlqr.learners.rivals.adaptive_lqg import AdaptiveLQG
from jaxlqr.learners.rivals.estimate import Radius
from jaxlqr.learners.rivals.optimism import OFULQ, RBMLE
from jaxlqr.learners.rivals.policy_gradient import PolicyGradient
from jaxlqr.learners.rivals.rewards import OSLO, IntrinsicReward, LagLQ
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.learners.rivals.robust import DomainRandomised, Robust
from jaxlqr.learners.rivals.thompson import ThompsonSampling
from jaxlqr.learners.self_tuning.hedged import Hedged
from jaxlqr.learners.self_tuning.learner import SelfTuning

LEARNERS: dict[str, Callable[..., Learner]] = {
    "certainty_equivalent": CertaintyEquivalent,
    "hedged": Hedged,
    "self_tuning": SelfTuning,
    "thompson_sampling": ThompsonSampling,
    "fixed_gain": FixedGain,
    "ridge": RidgeLearner,
    "intrinsic_reward": IntrinsicReward,
    "ofulq": OFULQ,
    "stabl": OFULQ.stabl,
    "rbmle": RBMLE,
    "oslo": OSLO,
    "laglq": LagLQ,
    "policy_gradient": PolicyGradient,
    "robust": Robust,
    "domain_randomised": DomainRandomised,
    "gpc": GPC,
    "self_tuning_regulator": SelfTuningRegulator,
    "minimax": Minimax,
    "adaptive_lqg": AdaptiveLQG,
}
FLEET_LEARNERS = {"shared_basis": SharedBasis}
KINDS = [*LEARNERS, *FLEET_LEARNERS]
WRAPPERS = ("warm_up", "cold_start", "stabilising", "restarting")  # keys that wrap a single plant's learner


@functools.cache
def learner_keys(kind: str) -> Keys:
    """The keys that this kind of learner takes, with those that it passes on to the class that it is built on."""
    if kind in FLEET_LEARNERS:
        return {key.replace("K0s", "K0"): required for key, required in keys_of(FLEET_LEARNERS[kind]).items()}
    make = LEARNERS[kind]
    keys = keys_of(OFULQ if kind == "stabl" else make) | keys_of(make) | dict.fromkeys([*WRAPPERS, "lags"], False)
    return keys_of(RidgeLearner) | keys if "options" in inspect.signature(make).parameters else keys


LEARNER_KEYS = ["kind", *dict.fromkeys(key for kind in KINDS for key in learner_keys(kind))]


def _one_of(module: ModuleType, key: str, value: str | dict[str, Any]) -> Any:
    """Call one of the module's functions, given its name, or a table with that name under `key` and its arguments."""
    makers = {name: getattr(module, name) for name in module.__all__ if name.islower()}
    table = {key: value} if isinstance(value, str) else dict(value)
    if key not in table:
        check_keys(table, [key, *(name for make in makers.values() for name in keys_of(make))])
    return made(makers[_checks.choice(key, table.pop(key, None), makers)], table)


PARTS: dict[str, Callable[[Any], Any]] = {
    "exploration": functools.partial(_one_of, exploration, "schedule"),
    "trigger": functools.partial(_one_of, triggers, "rule"),
    "radius": functools.partial(made, Radius),
}


def warmed_up(learner: Learner, value: Any) -> Learner:
    """Give the learner a warm-up, from a number of steps or a table."""
    return made(functools.partial(protocols.warm_up, learner), value if isinstance(value, dict) else {"steps": value})
