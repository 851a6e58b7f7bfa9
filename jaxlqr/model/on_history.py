"""An `OutputPlant` together with a learner's history, which is a linear plant of which the learner sees a part."""

import functools
from typing import Any

import numpy as np

from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced, namespace
from jaxlqr.linalg import host
from jaxlqr.linalg.semidefinite import psd_root
from jaxlqr.model.history import History, HistoryView
from jaxlqr.model.plant import Plant, SolvedPlant
from jaxlqr.model.responses import HistoryResponse


class OnHistory(Node):
    """An `OutputPlant` as the engine takes it: a linear plant whose state is the hidden one and then the history.

    Its matrices are those of that whole state, which `view` lays out. But dx is the size of the learner's history.
    P and K are those of a controller that sees the whole state. So J* exceeds tr(P W), by the price of not seeing it.
    """

    def __init__(self, plant: Any, lags: int) -> None:
        self.plant, self.lags = plant, lags

    def _traced_and_fixed(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"plant": self.plant}, {"lags": self.lags}

    history = property(lambda self: History(self.plant.dy, self.plant.du, self.lags))
    view = property(lambda self: HistoryView(self.plant.dx, self.history))
    dx = property(lambda self: self.history.size)
    du = property(lambda self: self.plant.du)
    noise = property(lambda self: self.plant.noise)
    A, B, Q, R, noise_cov, P, K, optimal_cost = (
        property(lambda self, name=name: getattr(self.solved, name))  # type: ignore[misc]
        for name in ("A", "B", "Q", "R", "noise_cov", "P", "K", "optimal_cost")
    )

    @functools.cached_property
    def solved(self) -> SolvedPlant:
        """The matrices of the whole state.

        The noise is [w; the next v], and then zeros. So a seed's draws do not depend on the lags.
        """
        plant, lqg, xp = self.plant, self.plant._lqg, namespace(self)
        (n, du), dy, size = plant.B.shape, plant.dy, plant.dx + self.dx
        root, lift = psd_root if is_traced(self) else host.psd_root, xp.vstack([np.eye(n), plant.C])

        def placed(block: Any, row: int = 0, column: int = 0, columns: int = size) -> Any:
            return xp.pad(block, ((row, size - row - len(block)), (column, columns - column - block.shape[1])))

        shift = np.eye(size, k=-dy - du) * (np.arange(size) >= n)[None]
        A, B = placed(lift @ plant.A) + shift, placed(lift @ plant.B, columns=du) + np.eye(size, du, -n - dy)
        factor = placed(lift @ root(plant.noise_cov)) + placed(root(plant.sensor_cov), n, n)
        W = placed(lift @ plant.noise_cov @ lift.T) + placed(plant.sensor_cov, n, n)
        Q, x0 = placed(plant.Q, n, n), xp.pad(lift @ plant.x0, (0, size - n - dy))
        P, K = Q + placed(lqg.P - plant.C.T @ plant.Q @ plant.C), xp.pad(lqg.K, ((0, 0), (0, self.dx)))
        cost = xp.sum(P * W) + lqg.price
        return SolvedPlant(A, B, Q, plant.R, W, factor, x0, P, K, cost if is_traced(cost) else float(cost), self.view)

    @functools.cached_property
    def model(self) -> Any:
        """The [A B] of the history, were the Kalman filter cut off after its lags."""
        return self.history.model(self.plant._lqg.predictor.rows(self.lags))

    @functools.cached_property
    def modelled(self) -> Plant:
        """The `Plant` that has that model, with the filter's innovations as its noise."""
        Q, noise_cov = map(self.history.for_outputs, (self.plant.Q, self.plant._lqg.innovation_cov))
        A, B = self.model[:, : self.dx], self.model[:, self.dx :]
        try:
            return Plant(A, B, Q, self.plant.R, (noise_cov + noise_cov.T) / 2, noise=self.noise)
        except ValueError:
            raise ValueError(f"lags is {self.lags}, which is too few for a model that has an optimal gain.") from None

    @functools.cached_property
    def best_gain(self) -> Any:
        """The LQG controller; or what is left of it, if the lags are too few."""
        return self.plant._lqg.gain(self.lags)[0]

    def linearised(self) -> "OnHistory":
        return self

    def _response(self) -> HistoryResponse:
        return HistoryResponse(self.view, self.plant.C, self.model)
