"""A JAX Monte Carlo engine for adaptive LQR with a pre-trained, possibly wrong, basis.

Names load on first use, so that importing is instant and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxlqr._version import __version__

if TYPE_CHECKING:
    from jaxlqr import plants as plants
    from jaxlqr import plotting as plotting
    from jaxlqr.learners import exploration as exploration
    from jaxlqr.model.basis import Basis as Basis
    from jaxlqr.learners.certainty_equivalent import CertaintyEquivalent as CertaintyEquivalent
    from jaxlqr.learners.base import Epoch as Epoch
    from jaxlqr.learners.base import Learner as Learner
    from jaxlqr.model.plant import Plant as Plant
    from jaxlqr.learners.base import Policy as Policy
    from jaxlqr.engine.result import Result as Result
    from jaxlqr.linalg.status import SolverStatus as SolverStatus
    from jaxlqr.model.statistics import Statistics as Statistics
    from jaxlqr.engine.status import Status as Status
    from jaxlqr.linalg.riccati import dare as dare
    from jaxlqr.linalg.lyapunov import dlyap as dlyap
    from jaxlqr.model.least_squares import least_squares as least_squares
    from jaxlqr.engine.simulate import replay as replay
    from jaxlqr.engine.simulate import simulate as simulate
    from jaxlqr.model.basis import subspace_distance as subspace_distance

_HOMES = {
    "Basis": "model.basis",
    "CertaintyEquivalent": "learners.certainty_equivalent",
    "Epoch": "learners.base",
    "Learner": "learners.base",
    "Plant": "model.plant",
    "Policy": "learners.base",
    "Result": "engine.result",
    "SolverStatus": "linalg.status",
    "Statistics": "model.statistics",
    "Status": "engine.status",
    "dare": "linalg.riccati",
    "dlyap": "linalg.lyapunov",
    "least_squares": "model.least_squares",
    "replay": "engine.simulate",
    "simulate": "engine.simulate",
    "subspace_distance": "model.basis",
}
_MODULES = {"exploration": "learners.exploration", "plants": "plants", "plotting": "plotting"}
__all__ = ["__version__", *_HOMES, *_MODULES]


def __dir__() -> list[str]:
    return sorted(__all__)


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"jaxlqr.{_MODULES[name]}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"jaxlqr.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxlqr' has no attribute {name!r}")
