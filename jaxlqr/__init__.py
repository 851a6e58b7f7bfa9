"""A JAX Monte Carlo engine for adaptive LQR with a pre-trained, possibly wrong, basis.

Names load on first use, so that importing is instant and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlqr._version import __version__

if TYPE_CHECKING:
    from jaxlqr import exploration as exploration
    from jaxlqr import field as field
    from jaxlqr import plants as plants
    from jaxlqr import plotting as plotting
    from jaxlqr import protocols as protocols
    from jaxlqr import triggers as triggers
    from jaxlqr._compat import enable_x64 as enable_x64
    from jaxlqr.core.rollout import Rollout as Rollout
    from jaxlqr.core.rollout import rollout as rollout
    from jaxlqr.core.status import Status as Status
    from jaxlqr.diagnostics.diagnose import diagnose as diagnose
    from jaxlqr.diagnostics.diagnosis import Diagnosis as Diagnosis
    from jaxlqr.io.basis_file import load_basis as load_basis
    from jaxlqr.io.basis_file import save_basis as save_basis
    from jaxlqr.io.features_file import load_features as load_features
    from jaxlqr.io.features_file import save_features as save_features
    from jaxlqr.io.logs.read import read_log as read_log
    from jaxlqr.learners.base import Learner as Learner
    from jaxlqr.learners.cancelling import Cancelling as Cancelling
    from jaxlqr.learners.certainty_equivalent import CertaintyEquivalent as CertaintyEquivalent
    from jaxlqr.learners.epoch import Epoch as Epoch
    from jaxlqr.learners.epoch import Policy as Policy
    from jaxlqr.learners.estimate import Estimate as Estimate
    from jaxlqr.learners.estimate import Radius as Radius
    from jaxlqr.learners.fixed_gain import FixedGain as FixedGain
    from jaxlqr.learners.fleet import Alone as Alone
    from jaxlqr.learners.fleet import FleetLearner as FleetLearner
    from jaxlqr.learners.hedged import Hedged as Hedged
    from jaxlqr.learners.intrinsic_reward import IntrinsicReward as IntrinsicReward
    from jaxlqr.learners.lagrangian import LagLQ as LagLQ
    from jaxlqr.learners.optimism import OFULQ as OFULQ
    from jaxlqr.learners.optimism import RBMLE as RBMLE
    from jaxlqr.learners.oslo import OSLO as OSLO
    from jaxlqr.learners.policy_gradient import PolicyGradient as PolicyGradient
    from jaxlqr.learners.restarting import Restarting as Restarting
    from jaxlqr.learners.ridge import RidgeLearner as RidgeLearner
    from jaxlqr.learners.self_tuning import SelfTuning as SelfTuning
    from jaxlqr.learners.shared_basis import SharedBasis as SharedBasis
    from jaxlqr.learners.thompson import ThompsonSampling as ThompsonSampling
    from jaxlqr.linalg.lyapunov import dlyap as dlyap
    from jaxlqr.linalg.riccati import dare as dare
    from jaxlqr.linalg.status import SolverStatus as SolverStatus
    from jaxlqr.model.basis import Basis as Basis
    from jaxlqr.model.changing import ChangingPlant as ChangingPlant
    from jaxlqr.model.disturbed import DisturbedPlant as DisturbedPlant
    from jaxlqr.model.dynamics import around as around
    from jaxlqr.model.dynamics import runge_kutta as runge_kutta
    from jaxlqr.model.features import Features as Features
    from jaxlqr.model.least_squares import least_squares as least_squares
    from jaxlqr.model.nonlinear import NonlinearPlant as NonlinearPlant
    from jaxlqr.model.plant import Plant as Plant
    from jaxlqr.model.statistics import Statistics as Statistics
    from jaxlqr.model.subspaces import subspace_distance as subspace_distance
    from jaxlqr.pretraining.features import FeatureFit as FeatureFit
    from jaxlqr.pretraining.features import pretrain_features as pretrain_features
    from jaxlqr.pretraining.fit import Fit as Fit
    from jaxlqr.pretraining.pretrain import pretrain as pretrain
    from jaxlqr.pretraining.simulated_logs import simulate_logs as simulate_logs
    from jaxlqr.pretraining.validation import FitWarning as FitWarning
    from jaxlqr.pretraining.validation import Validation as Validation
    from jaxlqr.results.combining import combine as combine
    from jaxlqr.results.fleet import FleetResult as FleetResult
    from jaxlqr.results.loading import load_result as load_result
    from jaxlqr.results.result import Result as Result
    from jaxlqr.runner.controller import Controller as Controller
    from jaxlqr.runner.fleet import simulate_fleet as simulate_fleet
    from jaxlqr.runner.jax_cache import cache_compilations as cache_compilations
    from jaxlqr.runner.simulate import replay as replay
    from jaxlqr.runner.simulate import simulate as simulate
    from jaxlqr.sweeps.analysis import crossing_time as crossing_time
    from jaxlqr.sweeps.analysis import paired_difference as paired_difference
    from jaxlqr.sweeps.analysis import summarise as summarise
    from jaxlqr.sweeps.dataset import load as load
    from jaxlqr.sweeps.store import trim as trim
    from jaxlqr.sweeps.sweep import sweep as sweep

_HOMES = {
    "Alone": "learners.fleet",
    "Basis": "model.basis",
    "Cancelling": "learners.cancelling",
    "CertaintyEquivalent": "learners.certainty_equivalent",
    "ChangingPlant": "model.changing",
    "Controller": "runner.controller",
    "Diagnosis": "diagnostics.diagnosis",
    "DisturbedPlant": "model.disturbed",
    "Epoch": "learners.epoch",
    "Estimate": "learners.estimate",
    "FeatureFit": "pretraining.features",
    "Features": "model.features",
    "Fit": "pretraining.fit",
    "FitWarning": "pretraining.validation",
    "FixedGain": "learners.fixed_gain",
    "FleetLearner": "learners.fleet",
    "FleetResult": "results.fleet",
    "Hedged": "learners.hedged",
    "IntrinsicReward": "learners.intrinsic_reward",
    "LagLQ": "learners.lagrangian",
    "Learner": "learners.base",
    "NonlinearPlant": "model.nonlinear",
    "OFULQ": "learners.optimism",
    "OSLO": "learners.oslo",
    "Plant": "model.plant",
    "Policy": "learners.epoch",
    "PolicyGradient": "learners.policy_gradient",
    "RBMLE": "learners.optimism",
    "Radius": "learners.estimate",
    "Restarting": "learners.restarting",
    "Result": "results.result",
    "RidgeLearner": "learners.ridge",
    "Rollout": "core.rollout",
    "SelfTuning": "learners.self_tuning",
    "SharedBasis": "learners.shared_basis",
    "SolverStatus": "linalg.status",
    "Statistics": "model.statistics",
    "Status": "core.status",
    "ThompsonSampling": "learners.thompson",
    "Validation": "pretraining.validation",
    "around": "model.dynamics",
    "cache_compilations": "runner.jax_cache",
    "combine": "results.combining",
    "crossing_time": "sweeps.analysis",
    "dare": "linalg.riccati",
    "diagnose": "diagnostics.diagnose",
    "dlyap": "linalg.lyapunov",
    "enable_x64": "_compat",
    "least_squares": "model.least_squares",
    "load": "sweeps.dataset",
    "load_basis": "io.basis_file",
    "load_features": "io.features_file",
    "load_result": "results.loading",
    "paired_difference": "sweeps.analysis",
    "pretrain": "pretraining.pretrain",
    "pretrain_features": "pretraining.features",
    "read_log": "io.logs.read",
    "replay": "runner.simulate",
    "rollout": "core.rollout",
    "runge_kutta": "model.dynamics",
    "save_basis": "io.basis_file",
    "save_features": "io.features_file",
    "simulate": "runner.simulate",
    "simulate_fleet": "runner.fleet",
    "simulate_logs": "pretraining.simulated_logs",
    "subspace_distance": "model.subspaces",
    "summarise": "sweeps.analysis",
    "sweep": "sweeps.sweep",
    "trim": "sweeps.store",
}
_MODULES = ("exploration", "field", "plants", "plotting", "protocols", "triggers")
__all__ = ["__version__", *_HOMES, *_MODULES]


def __dir__() -> list[str]:
    return sorted(__all__)


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULES or name in _HOMES:  # on a new machine, the C++ builds while JAX loads
            importlib.import_module("jaxlqr.kernels.libraries").prepare_usual()
        if name in _MODULES:
            return importlib.import_module(f"jaxlqr.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxlqr.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxlqr' has no attribute {name!r}")
