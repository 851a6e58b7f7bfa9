"""An input that acts some steps late. The state grows to [x; u[t - steps]; ...; u[t - 1]]."""

from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import namespace


def checked_steps(steps: Any, dx: int, du: int) -> int:
    steps = _checks.integer("steps", steps, 0, 2**20)
    _checks.model_fits(dx + steps * du, du)
    return steps


def spread(models: Any, steps: int) -> Any:
    """Place each [A B] in the larger model, with zeros around it. B then multiplies the oldest input."""
    waiting = steps * (models.shape[-1] - models.shape[-2])
    return namespace(models).pad(models, [(0, 0)] * (models.ndim - 2) + [(0, waiting)] * 2)


def delayed_model(model: Any, steps: int) -> Any:
    """The larger [A B], in which each waiting input moves up by one place."""
    dx, du = len(model), model.shape[1] - len(model)
    queue = np.eye(dx + steps * du, dx + (steps + 1) * du, du)
    queue[:dx] = 0
    return spread(model, steps) + queue


def predictor(model: Any, steps: int) -> Any:
    """The matrix that takes the larger state to the x that is expected when the next input acts."""
    dx, xp = len(model), namespace(model)
    ahead = xp.eye(dx)
    for _ in range(steps):
        ahead = xp.hstack([model[:, :dx] @ ahead, model[:, dx:]])
    return ahead
